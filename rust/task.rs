// SPDX-License-Identifier: GPL-2.0

//! The current task: its privileges, its signals and how it allocates.

use super::bindings;
use kernel::{prelude::*, task::Task, types::NotThreadSafe};

/// Whether the task has `CAP_SYS_ADMIN`.
pub(crate) fn is_administrator() -> bool {
    // SAFETY: The function only looks at the current task.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}

/// Whether the task has `CAP_SYS_RESOURCE`.
pub(crate) fn may_exceed_limits() -> bool {
    // SAFETY: The function only looks at the current task.
    unsafe { bindings::capable(bindings::CAP_SYS_RESOURCE as c_int) }
}

/// Whether the task reaches files as `user`, or as a member of `group`. Group 0 stands for none.
pub(crate) fn caller_is(user: u32, group: u32) -> bool {
    // SAFETY: The function only looks at the current task.
    user_id() == user || group != 0 && unsafe { bindings::process_in_group(group) }
}

/// Whether the task is one of the kernel's own, and no thread of a program.
pub(crate) fn is_kernel_thread() -> bool {
    // SAFETY: The function only looks at the current task.
    unsafe { bindings::in_kernel_thread() }
}

/// The number of the task's process, outside any container.
pub(crate) fn process_id() -> u32 {
    // SAFETY: The function only looks at the current task.
    unsafe { bindings::process_id() }
}

/// The user as whom the task reaches files, outside any container.
pub(crate) fn user_id() -> u32 {
    // SAFETY: The function only looks at the current task.
    unsafe { bindings::process_user() }
}

/// The name of the task's process, padded with NUL.
pub(crate) fn process_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: The function writes no more than it is told.
    unsafe { bindings::process_name(name.as_mut_ptr().cast(), name.len()) };
    name
}

/// Fails with `EINTR` if the task is being killed.
pub(crate) fn check_not_killed() -> Result {
    // SAFETY: The current task is valid.
    let killed = unsafe { bindings::fatal_signal_pending(Task::current_raw()) };
    (!killed).then_some(()).ok_or(EINTR)
}

/// Lets other tasks run, in the middle of long work.
pub(crate) fn relax() {
    // SAFETY: The function has no requirements beyond those of any sleep.
    unsafe { bindings::cond_resched() };
}

/// Pauses before another try at an allocation that failed within a [`NoFsScope`].
pub(crate) fn wait_for_memory() {
    // SAFETY: The function has no requirements beyond those of any sleep.
    unsafe { bindings::memalloc_retry_wait(bindings::GFP_NOFS) };
}

/// Allocates a page and frees it. Outside a [`NoFsScope`] that runs every shrinker if it has to,
/// and then the OOM killer.
pub(crate) fn ask_for_page() {
    // SAFETY: The function has no requirements beyond those of any sleep.
    unsafe { bindings::ask_for_page() };
}

/// What a task's allocations may not do to reclaim memory. A loop device's may start no I/O.
#[derive(Clone, Copy)]
pub(super) struct ReclaimLimits(c_uint);

impl ReclaimLimits {
    /// Those of the current task.
    pub(super) fn current() -> Self {
        // SAFETY: The function only looks at the current task.
        Self(unsafe { bindings::reclaim_limits() })
    }

    /// Runs `work` under them, on a worker that acts for their task.
    #[inline(always)]
    pub(super) fn apply<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: The function only sets flags of the current task.
        let saved = unsafe { bindings::memalloc_flags_save(self.0) };
        let result = work();
        // SAFETY: It clears those that it has set.
        unsafe { bindings::memalloc_flags_restore(saved) };
        result
    }
}

/// While this lives, the task's allocations do not reclaim memory by calling into a file system,
/// which might need a lock that the task holds.
///
/// Scopes nest, and should end in the reverse order of their start.
pub(crate) struct NoFsScope {
    saved: c_uint,
    _this_task: NotThreadSafe,
}

impl NoFsScope {
    /// Starts a scope.
    pub(crate) fn enter() -> Self {
        Self {
            // SAFETY: The function only sets a flag of the current task.
            saved: unsafe { bindings::memalloc_nofs_save() },
            _this_task: NotThreadSafe,
        }
    }
}

impl Drop for NoFsScope {
    fn drop(&mut self) {
        // SAFETY: This is the task that `enter` ran on.
        unsafe { bindings::memalloc_nofs_restore(self.saved) };
    }
}
