// SPDX-License-Identifier: GPL-2.0

//! A workqueue with one owner. Unlike the system's, it can be emptied before that goes.

use super::{bindings, task::ReclaimLimits};
use core::{mem::MaybeUninit, ops::Deref, ptr::NonNull};
use kernel::{prelude::*, workqueue::Queue};

/// A queue whose work runs on any processor. Dropping it waits for all of that.
///
/// # Invariants
///
/// Owns the workqueue.
pub(crate) struct OwnedQueue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any thread may use or destroy a workqueue.
unsafe impl Send for OwnedQueue {}
// SAFETY: As above.
unsafe impl Sync for OwnedQueue {}

impl OwnedQueue {
    /// Makes a queue that memory reclaim may wait for.
    pub(crate) fn new(name: &CStr) -> Result<Self> {
        // Enough to keep the processors busy while some of the work waits for a device.
        Self::with_depth(name, 4 * kernel::cpu::nr_cpu_ids().min(64) as c_int)
    }

    /// The same, with at most `max_active` pieces of work under way.
    pub(crate) fn with_depth(name: &CStr, max_active: c_int) -> Result<Self> {
        let flags = bindings::wq_flags_WQ_UNBOUND | bindings::wq_flags_WQ_MEM_RECLAIM;
        // SAFETY: The name is a C string, which the function copies.
        let raw = unsafe { bindings::alloc_workqueue(name.as_char_ptr(), flags, max_active) };
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    /// Runs `work` on a worker, and so on an empty stack, and waits for it. It allocates nothing.
    ///
    /// Work that waits for other work has another `level`, of five, so that lockdep tells them apart.
    pub(crate) fn run(&self, level: usize, work: &mut (dyn FnMut() + Send)) {
        let header = MaybeUninit::uninit();
        let mut item = Awaited {
            header,
            limits: ReclaimLimits::current(),
            work,
        };
        // SAFETY: The queue is alive by the invariant. The helper initialises the header, with
        // which the item starts, and returns only when the worker has done with the item.
        unsafe {
            bindings::run_work(
                self.0.as_ptr(),
                (&raw mut item).cast(),
                Some(run_awaited),
                level,
            )
        };
    }
}

/// Work that lies on the stack of the task that waits for it.
#[repr(C)]
struct Awaited<'a> {
    header: MaybeUninit<bindings::work_struct>,
    limits: ReclaimLimits,
    work: &'a mut (dyn FnMut() + Send),
}

/// # Safety
///
/// `header` is that of an [`Awaited`], whose owner waits until this returns.
unsafe extern "C" fn run_awaited(header: *mut bindings::work_struct) {
    // SAFETY: By the caller's promise nobody else uses `work`, which is `Send`.
    let (limits, work) = unsafe {
        let item = header.cast::<Awaited<'_>>();
        ((*item).limits, &mut *(*item).work)
    };
    limits.apply(work);
}

impl Deref for OwnedQueue {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        // SAFETY: By the invariant it lives as long as `self`.
        unsafe { Queue::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for OwnedQueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}
