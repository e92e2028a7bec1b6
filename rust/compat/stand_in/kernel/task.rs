// SPDX-License-Identifier: GPL-2.0

//! Threads.

use crate::{bindings, sync::aref::RefCounted, types::Opaque};
use core::ptr::NonNull;

/// A valid `struct task_struct`.
#[repr(transparent)]
pub struct Task(Opaque<bindings::task_struct>);

// SAFETY: Any thread may release a task.
unsafe impl Send for Task {}
// SAFETY: Any thread may wake one.
unsafe impl Sync for Task {}

impl Task {
    /// The task that is running.
    #[inline]
    pub fn current_raw() -> *mut bindings::task_struct {
        // SAFETY: The function has no requirements.
        unsafe { bindings::current_task() }
    }

    /// The task, for C.
    #[inline]
    pub fn as_ptr(&self) -> *mut bindings::task_struct {
        self.0.get()
    }

    /// Wakes it, if it sleeps.
    pub fn wake_up(&self) {
        // SAFETY: The task is valid.
        unsafe { bindings::wake_up_process(self.as_ptr()) };
    }
}

// SAFETY: A task is freed only when its count falls to zero.
unsafe impl RefCounted for Task {
    fn acquire(&self) {
        // SAFETY: The task is valid.
        unsafe { bindings::get_task_struct(self.as_ptr()) };
    }

    unsafe fn release(this: NonNull<Self>) {
        // SAFETY: By the caller's promise, and `Self` is transparent.
        unsafe { bindings::put_task_struct(this.as_ptr().cast()) };
    }
}
