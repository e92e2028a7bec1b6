// SPDX-License-Identifier: GPL-2.0

//! Telling those who watch a file system with fanotify that it has met an error.

use crate::linux::{bindings, rwsem::RwSemaphore, task::NoFsScope};
use kernel::prelude::*;

/// A superblock that has been set up, and whose shutdown has not begun.
struct Watched(*mut bindings::super_block);

// SAFETY: It is only given to a function that any thread may call.
unsafe impl Send for Watched {}
// SAFETY: As above.
unsafe impl Sync for Watched {}

/// Sends `FAN_FS_ERROR` for each superblock that shares it. It can outlive them.
pub(crate) struct ErrorEvents(Pin<KBox<RwSemaphore<KVec<Watched>>>>);

impl ErrorEvents {
    /// One with no superblock yet.
    pub(crate) fn new() -> Result<Self> {
        let (name, class) = (kernel::optional_name!(), kernel::static_lock_class!());
        KBox::pin_init(RwSemaphore::new(KVec::new(), name, class), GFP_KERNEL).map(Self)
    }

    /// Sends `error`. It may sleep, but never calls into a file system.
    pub(crate) fn send(&self, error: Error) {
        let _scope = NoFsScope::enter();
        for watched in self.0.read().iter() {
            // SAFETY: It is not shut down before `remove`, which waits for this lock.
            unsafe { bindings::send_error_event(watched.0, error.to_errno()) };
        }
    }

    /// # Safety
    ///
    /// `raw` must be set up, and be given to [`remove`](Self::remove) before it is shut down.
    pub(super) unsafe fn add(&self, raw: *mut bindings::super_block) -> Result {
        // Reclaim can meet an error, and so wait for this lock.
        let _scope = NoFsScope::enter();
        Ok(self.0.write().push(Watched(raw), GFP_KERNEL)?)
    }

    /// Stops sending for `raw`, if it was added.
    pub(super) fn remove(&self, raw: *mut bindings::super_block) {
        self.0.write().retain(|watched| watched.0 != raw);
    }
}
