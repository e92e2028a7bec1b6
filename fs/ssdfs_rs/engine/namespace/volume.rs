// SPDX-License-Identifier: GPL-2.0

//! An open volume, and the calls that pass straight to the store.

use super::Inodes;
use crate::engine::counters::Counter;
use crate::engine::format::inode::Ino;
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::transaction::keeping_result;
use crate::engine::segment::writer::Scheduler;
use crate::engine::segment::{healing, upkeep, Store, Transaction, View, BLOCK_RESERVE};
use crate::engine::{Error, Fallback, Result, Stack};
use crate::platform::AtomicFlag;

/// About what an empty file takes, with its name, in nodes that are half full.
const INODE_FOOTPRINT: u64 = BLOCK_SIZE as u64 / 16;

/// What `statfs` reports. Blocks are counted as if none compressed.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// The blocks that an empty volume holds.
    pub total_blocks: u64,
    /// The blocks that can still be written.
    pub free_blocks: u64,
    /// The inodes in use.
    pub inodes: u64,
    /// About how many more inodes there is room for.
    pub free_inodes: u64,
}

/// An open volume.
///
/// # How a VFS calls it
///
/// - **Mount**: [`Volume::open`] recovers into memory and writes nothing.
///   [`Volume::make_writable`] starts a read-write mount, and [`Volume::close`] ends one.
/// - **Operations** are atomic unless they say otherwise, and become durable in the order in
///   which they returned, at the latest with the next [`Volume::sync`]. The caller checks
///   permissions, keeps changes to one directory or to one file's extents apart as the inode
///   locks do, and never moves a directory into itself. Any call may read or write the device.
/// - **Writing data**: before a block is dirtied, [`Volume::reserve_block`] gives the reservation
///   to write it with. Writeback hands copies to [`Volume::write_blocks`], which spends those and
///   moves the stored size up. Reservations overestimate, so whatever needs space goes through
///   [`Volume::with_writeback`].
/// - **`fsync`** is writeback, [`Volume::set_attributes`] for the times, and [`Volume::fsync`].
/// - **An inode with no links** lives until [`Volume::release`].
/// - **One thread** calls [`Volume::background_step`], and [`Volume::sync`] every few seconds,
///   which writes nothing if nothing changed.
pub struct Volume {
    pub(in crate::engine) store: Store,
    /// Whether a writer that is short of space has the first claim to what comes free.
    pub(super) is_short: AtomicFlag,
}

impl Volume {
    pub(in crate::engine) fn new(store: Store) -> Self {
        Self {
            store,
            is_short: AtomicFlag::new(false),
        }
    }

    /// Whether changes are taken.
    pub fn is_writable(&self) -> bool {
        self.store.parts.status.check_writable().is_ok()
    }

    /// What stopped the volume, if anything has.
    pub fn failure(&self) -> Option<Error> {
        self.store.parts.status.failure()
    }

    /// Whether some change is not yet durable.
    pub fn is_dirty(&self) -> bool {
        self.store.is_dirty()
    }

    /// Whether a stream of writes is about to fill the running batch. A thread that commits it now
    /// spares the writer that work.
    pub fn is_nearly_full(&self) -> bool {
        let parts = &self.store.parts;
        parts
            .staging
            .lock_shared()
            .is_nearly_full(&parts.space.limits())
    }

    /// Hands all changes so far to the device, and does not wait for them to be durable.
    pub fn commit(&self) -> Result<()> {
        self.store.commit()
    }

    /// Waits until the device has accepted all changes so far, without flushing its cache.
    pub fn write_out(&self) -> Result<()> {
        self.store.as_writer(Scheduler::write_out)
    }

    /// Makes all changes so far durable. Callers who come together share a commit and a flush.
    pub fn sync(&self) -> Result<()> {
        self.store.sync()
    }

    /// Makes everything durable and ends the read-write mount, if this is one.
    ///
    /// The next open then has nothing to recover. No change may be under way.
    pub fn close(&self) -> Result<()> {
        healing::heal_before_closing(&self.store);
        self.store.close()
    }

    /// What recovery had to drop, until [`Volume::make_writable`] has recorded it.
    pub fn fallback(&self) -> Option<Fallback> {
        self.store.parts.status.fallback()
    }

    /// Writes the faults that the device does not know of yet, even if one has stopped the volume.
    pub fn save_health(&self) -> Result<()> {
        upkeep::save_health(&self.store)
    }

    /// Stops all writing, as a power cut would. It returns once no write can start.
    pub fn shut_down(&self) {
        self.store.shut_down();
    }

    /// Counts bytes that a program has written.
    pub fn count_user_bytes(&self, bytes: u64) {
        self.store.parts.flash.count(Counter::UserBytes, bytes);
    }

    /// The space and inodes in use.
    pub fn usage(&self, view: View) -> Result<Usage> {
        let inodes = self.inspect(view, |txn| txn.totals())?.inodes.get();
        let space = self.store.parts.space.space();
        Ok(Usage {
            total_blocks: space.capacity / BLOCK_RESERVE,
            free_blocks: space.available() / BLOCK_RESERVE,
            inodes,
            free_inodes: space.available() / INODE_FOOTPRINT,
        })
    }

    /// Runs `work` on the b-trees of `view`. It may be started several times.
    pub(in crate::engine) fn inspect<T>(
        &self,
        view: View,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.store.inspect(view, &mut work)
    }

    /// Runs a `step` of a rollback on an empty stack. It must not call this.
    pub(super) fn aside(&self, step: &mut (dyn FnMut() -> Result<()> + Send)) -> Result<()> {
        self.store.parts.flash.media.aside(Stack::Plan, step)
    }

    /// Names the inode in the report of any damage that `result` met.
    pub(super) fn blame<T>(&self, ino: Ino, result: Result<T>) -> Result<T> {
        if let Err(error @ (Error::Damaged(_) | Error::Corrupt(_))) = &result {
            self.report(ino, error);
        }
        result
    }

    #[cold]
    #[inline(never)]
    fn report(&self, ino: Ino, error: &Error) {
        let media = &self.store.parts.flash.media;
        media.report(format_args!("inode {}: {error}", ino.0));
    }

    pub(super) fn inspect_inode<T>(
        &self,
        view: View,
        ino: Ino,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        keeping_result(work, |work| {
            self.blame(ino, self.store.run(view, None, work))
        })
    }
}
