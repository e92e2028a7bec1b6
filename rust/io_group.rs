// SPDX-License-Identifier: GPL-2.0

//! The control groups that I/O is charged to and limited by.

use super::bindings;
use core::ptr::{self, NonNull};
use kernel::prelude::*;

/// A group of the `io` controller, other than the root.
///
/// # Invariants
///
/// Owns a reference to its `cgroup_subsys_state`.
#[derive(PartialEq, Eq)]
pub(crate) struct IoGroup(NonNull<c_void>);

// SAFETY: The count of references is atomic, and nothing else of the group is touched.
unsafe impl Send for IoGroup {}
// SAFETY: As above.
unsafe impl Sync for IoGroup {}

impl IoGroup {
    /// That of the current task.
    pub(crate) fn current() -> Option<Self> {
        // SAFETY: The function only looks at the current task, and gives null or a reference.
        NonNull::new(unsafe { bindings::get_task_io_group() }).map(Self)
    }

    /// That for which `control` writes back.
    ///
    /// # Safety
    ///
    /// `control` must be valid.
    pub(super) unsafe fn of_writeback(control: *mut bindings::writeback_control) -> Option<Self> {
        // SAFETY: By the caller's promise. The function gives null or a reference.
        NonNull::new(unsafe { bindings::get_writeback_io_group(control) }).map(Self)
    }

    pub(super) fn as_raw(&self) -> *mut c_void {
        self.0.as_ptr()
    }

    /// Runs `work`. On a kernel thread, the requests that it makes are those of `group`.
    #[inline(always)]
    pub(crate) fn act_for<R>(group: Option<&Self>, work: impl FnOnce() -> R) -> R {
        if let Some(group) = group {
            // SAFETY: The group is valid, and the thread takes a reference of its own.
            unsafe { bindings::act_for_io_group(group.as_raw()) };
        }
        let result = work();
        if group.is_some() {
            // SAFETY: Null ends that.
            unsafe { bindings::act_for_io_group(ptr::null_mut()) };
        }
        result
    }
}

impl Clone for IoGroup {
    fn clone(&self) -> Self {
        // SAFETY: By the invariant the group is valid. The copy owns the new reference.
        unsafe { bindings::get_io_group(self.as_raw()) };
        Self(self.0)
    }
}

impl Drop for IoGroup {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::put_io_group(self.as_raw()) };
    }
}
