// SPDX-License-Identifier: GPL-2.0

//! Files and directories, on b-trees over logical blocks.
//!
//! # How a VFS calls it
//!
//! - **Mount**: [`Volume::open`] recovers into memory and writes nothing.
//!   [`Volume::make_writable`] starts a read-write mount, and [`Store::close`] ends one.
//! - **Operations** are atomic unless they say otherwise, and become durable in the order in
//!   which they returned, at the latest with the next [`Store::sync`]. The caller checks
//!   permissions, keeps changes to one directory or to one file's extents apart as the inode
//!   locks do, and never moves a directory into itself. Any call may read or write the device.
//! - **Writing data**: before a block is dirtied, [`Volume::reserve_block`] gives the [`Credit`]
//!   to write it with. Writeback hands copies to [`Volume::write_blocks`], which spends their
//!   credits and moves the stored size up. A dropped block's goes to [`Volume::return_credit`].
//!   Credits overestimate, so whatever needs space goes through [`Volume::with_writeback`].
//! - **`fsync`** is writeback, [`Volume::set_attributes`] for the times, and [`Store::sync`].
//! - **An inode with no links** lives until [`Volume::release`].
//! - **One thread** calls [`Volume::background_step`], and [`Store::sync`] every few seconds,
//!   which writes nothing if nothing changed.
//!
//! Lock order: the caller's locks, then a [`File`], then those of the [`segment`](super::segment)
//! layer. The engine takes none of the caller's.

mod candidates;
mod clone;
mod dedup;
mod dictionary;
mod directory;
mod extents;
mod inodes;
mod invalidation;
mod preallocate;
mod ranges;
mod read;
mod rename;
mod sharing;
mod shortage;
mod truncate;
mod write;
mod xattrs;

pub use directory::{Created, DirEntry, NewInode, Unlinked};
pub use inodes::{Attributes, Inodes};
pub use read::{BlockSink, Span};
pub use rename::{RenameMode, Renamed};
pub use write::{Credit, DirtyBlock, File, MAX_BATCH};
pub use xattrs::XattrMode;

use super::device::Device;
use super::error::insist;
use super::format::anchor::Identity;
use super::format::inode::{FileType, Ino, Timestamp, Totals, INODE_TREE_ROOT};
use super::format::{node, Geometry, BLOCK_SIZE};
use super::segment::{Budget, Store, Transaction, View, BLOCK_RESERVE};
use super::{Error, Options, Result};
use crate::platform::{Arc, Block};
use core::sync::atomic::AtomicBool;

/// What a new volume is made from. The same values give the same bytes.
pub struct Blueprint {
    /// The erase blocks.
    pub geometry: Geometry,
    /// The UUID and the label.
    pub identity: Identity,
    /// The root directory's owner and group.
    pub root_owner: (u32, u32),
    /// The root directory's times.
    pub now: Timestamp,
}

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
pub struct Volume {
    store: Store,
    /// Whether a writer that is short of space has the first claim to what comes free.
    is_short: AtomicBool,
}

impl Volume {
    fn new(store: Store) -> Self {
        Self {
            store,
            is_short: AtomicBool::new(false),
        }
    }

    /// Formats `device`, and returns the empty volume, writable. It is valid once it is closed.
    pub fn format(
        device: Arc<dyn Device>,
        blueprint: &Blueprint,
        options: Options,
    ) -> Result<Self> {
        let Blueprint {
            geometry,
            identity,
            root_owner,
            now,
        } = *blueprint;
        let volume = Self::new(Store::format(
            device,
            geometry,
            identity,
            options,
            node::verify,
        )?);
        volume.change(Budget::Paid, |txn| {
            if txn.add_node(Block::zeroed()?)? != INODE_TREE_ROOT {
                return Err(Error::Invalid("the store is not empty"));
            }
            txn.put_totals(&Totals {
                next_ino: Ino::ROOT.0.into(),
                ..Totals::default()
            })?;
            let root = NewInode::new(FileType::Directory, 0o755, root_owner.0, root_owner.1);
            let root = directory::add_inode(txn, &root, None, now)?;
            txn.put_inode(&root)
        })?;
        Ok(volume)
    }

    /// Opens the volume on `device` as it was at its last commit, read-only.
    pub fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let volume = Self::new(Store::open(device, options, node::verify)?);
        // A volume whose totals are lost can still be read in part.
        match volume.count_preallocated() {
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(volume),
        }
    }

    fn count_preallocated(&self) -> Result<()> {
        let totals = self.inspect(View::LIVE, |txn| txn.totals())?;
        self.store
            .set_promised(totals.preallocated.get().saturating_mul(BLOCK_RESERVE));
        Ok(())
    }

    /// Starts a read-write mount.
    ///
    /// With `free_orphans` it also frees the inodes that have no name. A remount passes `false`
    /// if it may still have such inodes open.
    pub fn make_writable(&self, free_orphans: bool) -> Result<()> {
        self.store.make_writable()?;
        if free_orphans {
            self.release_orphans()?;
        }
        Ok(())
    }

    /// Makes the live volume what it was in a snapshot. No file may be open.
    ///
    /// `NoSpace` means that later snapshots leave no room to delete the files of this one.
    pub fn roll_back(&self, snapshot: &[u8]) -> Result<()> {
        self.store.roll_back(snapshot)?;
        // It has happened, so a passing shortage must not make it look as if it had not.
        insist(|| self.count_preallocated())
    }

    /// Makes the volume `size` bytes, in whole erase blocks, while it is in use.
    ///
    /// `NoSpace` means that its contents would not fit. A shrink that is `Killed` keeps the old size.
    pub fn resize(&self, size: u64) -> Result<()> {
        self.with_space(|| self.store.resize(size))
    }

    /// The layer below: syncing, snapshots, counters, caches and the collector.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The space and inodes in use.
    pub fn usage(&self, view: View) -> Result<Usage> {
        const INODE_FOOTPRINT: u64 = BLOCK_SIZE as u64 / 16;
        let inodes = self.inspect(view, |txn| txn.totals())?.inodes.get();
        let space = self.store.space();
        Ok(Usage {
            total_blocks: space.capacity / BLOCK_RESERVE,
            free_blocks: space.available() / BLOCK_RESERVE,
            inodes,
            free_inodes: space.available() / INODE_FOOTPRINT,
        })
    }

    /// Does one bounded piece of deferred work, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that nothing is left to do. An `idle` device gets work that could have waited.
    pub fn background_step(&self, idle: bool) -> Result<u64> {
        if !self.store.is_writable() {
            return Ok(0);
        }
        if self.invalidation_step()? {
            return Ok(BLOCK_SIZE as u64);
        }
        self.store.background_step(idle)
    }

    /// Does one bounded piece of the deferred work that copies nothing: freeing deleted files,
    /// sweeping deleted snapshots, erasing. Returns whether there was any.
    pub fn cleanup_step(&self) -> Result<bool> {
        Ok(self.store.is_writable() && (self.reclaim_step()? || self.store.erase_step()?))
    }

    /// Finishes freeing all that was deleted, and returns whether that gave any space.
    pub fn reclaim_space(&self) -> Result<bool> {
        let before = self.store.space().available();
        while self.reclaim_step()? {}
        self.store.commit()?;
        Ok(self.store.space().available() > before)
    }

    fn reclaim_step(&self) -> Result<bool> {
        Ok(self.invalidation_step()? || self.store.sweep_step()?)
    }

    /// Runs `work` on the b-trees of `view`. It may be started several times.
    pub fn inspect<T>(
        &self,
        view: View,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.store.inspect(view, &mut work)
    }

    /// Runs `work` as one atomic change. It may be started several times.
    pub fn change<T>(
        &self,
        budget: Budget,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.with_space(|| self.store.transact(budget, &mut work))
    }

    /// Names the inode in the report of any damage that `result` met.
    fn blame<T>(&self, ino: Ino, result: Result<T>) -> Result<T> {
        if let Err(error @ (Error::Damaged(_) | Error::Corrupt(_))) = &result {
            self.store
                .device()
                .report(format_args!("inode {}: {error}", ino.0));
        }
        result
    }

    fn inspect_inode<T>(
        &self,
        view: View,
        ino: Ino,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.blame(ino, self.inspect(view, work))
    }

    fn change_inode<T>(
        &self,
        budget: Budget,
        ino: Ino,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.blame(ino, self.change(budget, work))
    }
}
