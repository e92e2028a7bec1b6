// SPDX-License-Identifier: GPL-2.0

//! Writing a whole file system back, for a task that may be killed meanwhile.

use super::{FileSystem, SuperBlock};
use crate::linux::{bindings, task};
use kernel::sync::atomic::{Acquire, AtomicFlag, Release};
use kernel::{prelude::*, sync::Arc};

/// A superblock, for work on its own queue.
///
/// # Invariants
///
/// It is used only there. The queue is emptied before the superblock is freed.
struct Queued(*mut bindings::super_block);

// SAFETY: Any thread may take a superblock's lock and write it back.
unsafe impl Send for Queued {}

impl Queued {
    fn write_back(self) {
        let reason = bindings::wb_reason_WB_REASON_FS_FREE_SPACE;
        // Not `try_to_writeback_inodes_sb`, which returns at once if writeback is under way.
        // SAFETY: By the invariant the superblock is allocated. While `s_umount` is held, one that
        // has a root has not been shut down.
        unsafe {
            let lock = &raw mut (*self.0).s_umount;
            if bindings::down_read_trylock(lock) == 0 {
                return;
            }
            if !(*self.0).s_root.is_null() {
                bindings::writeback_inodes_sb_nr(self.0, c_long::MAX as c_ulong, reason);
            }
            bindings::up_read(lock);
        }
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// Passes the dirty folios of every file to writeback and waits for that, unless a remount,
    /// freeze or unmount is under way. The caller must not hold a folio's lock.
    ///
    /// The kernel's own wait cannot be killed, so a worker does it. This one ends with `EINTR`.
    pub(crate) fn try_write_back(&self) -> Result {
        let _scope = task::NoFsScope::enter();
        let is_done = Arc::new(AtomicFlag::new(false), GFP_KERNEL)?;
        let (queued, signal) = (Queued(self.as_raw()), is_done.clone());
        self.workers().try_spawn(GFP_KERNEL, move || {
            queued.write_back();
            signal.store(true, Release);
        })?;
        while !is_done.load(Acquire) {
            task::check_not_killed()?;
            task::wait_for_memory();
        }
        Ok(())
    }
}
