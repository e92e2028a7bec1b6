// SPDX-License-Identifier: GPL-2.0

//! Running closures on the kernel's workers.

use crate::alloc::{AllocError, Flags, KBox};
use crate::{bindings, types::Opaque};

/// A valid `struct workqueue_struct`.
#[repr(transparent)]
pub struct Queue(Opaque<bindings::workqueue_struct>);

/// `work` comes first, so that the pointer that a worker is given is one to the whole.
#[repr(C)]
struct Job<F> {
    work: Opaque<bindings::work_struct>,
    action: Option<F>,
}

impl Queue {
    /// # Safety
    ///
    /// `raw` must be valid for `'a`.
    pub unsafe fn from_raw<'a>(raw: *const bindings::workqueue_struct) -> &'a Self {
        // SAFETY: `Self` is transparent.
        unsafe { &*raw.cast() }
    }

    /// Has a worker run `action`.
    pub fn try_spawn<F: FnOnce() + Send + 'static>(
        &self,
        flags: Flags,
        action: F,
    ) -> Result<(), AllocError> {
        let (work, action) = (Opaque::uninit(), Some(action));
        let job = KBox::into_raw(KBox::new(Job { work, action }, flags)?);
        // SAFETY: The queue is valid, and the job stays in its place until `run` frees it.
        unsafe { bindings::queue_new_work(self.0.get(), job.cast(), Some(run::<F>)) };
        Ok(())
    }
}

/// # Safety
///
/// For a worker to call, once, on a `Job<F>` from `try_spawn`.
unsafe extern "C" fn run<F: FnOnce()>(work: *mut bindings::work_struct) {
    // SAFETY: By the caller's promise. A worker lets go of the work before it calls this.
    let mut job = unsafe { KBox::<Job<F>>::from_raw(work.cast()) };
    if let Some(action) = job.action.take() {
        action();
    }
}
