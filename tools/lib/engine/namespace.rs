// SPDX-License-Identifier: GPL-2.0

//! Files and directories, on b-trees over logical blocks. Start at [`Volume`].

use super::convert::engine_device;
use super::device::Device;
use super::segment::{Budget, Store, Transaction, View};
use crate::engine::{self, FileBlock, Reservation};
use crate::format::anchor::{Features, Identity};
use crate::format::inode::{Ino, Inode, Timestamp};
use crate::format::{BlockNo, Geometry};
use crate::platform::{Arc, Block, Vec};
use crate::{Options, Result};
use core::ops::Range;

pub use crate::engine::offline::Inodes;
pub use crate::engine::{
    Attributes, Created, Credit, DirEntry, FileHandle as File, NewInode, RenameMode, Renamed,
    Unlinked, Usage, XattrMode, MAX_BATCH,
};

/// Takes a file block's index and the start of its contents. The rest of the block is zeros.
pub type BlockSink<'a> = dyn FnMut(u64, &[u8]) + 'a;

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

/// File blocks that are not a hole, and are all alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first file block.
    pub index: u64,
    /// The number of blocks.
    pub len: u64,
    /// The first logical block, or `None` for inline data.
    pub start: Option<BlockNo>,
    /// Whether they are pre-allocated, and so read as zeros.
    pub unwritten: bool,
    /// Whether another extent maps them too.
    pub shared: bool,
}

/// New contents for a file block.
pub struct DirtyBlock {
    /// The file block.
    pub index: u64,
    /// The contents, which are zeros past the end of the file.
    pub data: Arc<Block>,
    /// From [`Volume::reserve_block`].
    pub credit: Credit,
}

fn blocks(range: Range<u64>) -> Range<FileBlock> {
    FileBlock(range.start)..FileBlock(range.end)
}

/// An open volume.
pub struct Volume(pub(super) Store);

impl Volume {
    fn inner(&self) -> &engine::Volume {
        &self.0.volume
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
        let blueprint = engine::Blueprint {
            geometry,
            identity,
            features: Features::default(),
            root_owner,
            now,
        };
        let volume = engine::Volume::format(engine_device(device.clone()), &blueprint, options)?;
        Store::wrap(volume, device).map(Self)
    }

    /// Opens the volume on `device` as it was at its last commit, read-only.
    pub fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let volume = engine::Volume::open(engine_device(device.clone()), options)?;
        Store::wrap(volume, device).map(Self)
    }

    /// Starts a read-write mount.
    ///
    /// With `free_orphans` it also frees the inodes that have no name. A remount passes `false`
    /// if it may still have such inodes open.
    pub fn make_writable(&self, free_orphans: bool) -> Result<()> {
        self.inner().make_writable(free_orphans)
    }

    /// Makes the live volume what it was in a snapshot. No file may be open.
    pub fn roll_back(&self, snapshot: &[u8]) -> Result<()> {
        self.inner().admin().roll_back(snapshot)
    }

    /// Makes the volume `size` bytes, in whole erase blocks, while it is in use.
    ///
    /// `NoSpace` means that its contents would not fit. A shrink that is `Killed` keeps the old size.
    pub fn resize(&self, size: u64) -> Result<()> {
        self.inner().admin().resize(size)
    }

    /// The layer below: syncing, snapshots, counters, caches and the collector.
    pub fn store(&self) -> &Store {
        &self.0
    }

    /// The space and inodes in use.
    pub fn usage(&self, view: View) -> Result<Usage> {
        self.inner().usage(view)
    }

    /// Does one bounded piece of deferred work, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that nothing is left to do. An `idle` device gets work that could have waited.
    pub fn background_step(&self, idle: bool) -> Result<u64> {
        self.inner().background_step(idle)
    }

    /// Finishes freeing all that was deleted, and returns whether that gave any space.
    pub fn reclaim_space(&self) -> Result<bool> {
        self.inner().reclaim_space()
    }

    /// Runs `work` on the b-trees of `view`. It may be started several times.
    pub fn inspect<T>(
        &self,
        view: View,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.inner().inspect(view, work)
    }

    /// Runs `work` as one atomic change. It may be started several times.
    pub fn change<T>(
        &self,
        budget: Budget,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.inner().change(budget, work)
    }

    /// The stored attributes of `ino`.
    pub fn inode(&self, view: View, ino: Ino) -> Result<Inode> {
        self.inner().inode(view, ino)
    }

    /// Changes attributes. It needs no space, and writes nothing if they are as they were.
    pub fn set_attributes(&self, ino: Ino, attributes: &Attributes) -> Result<Inode> {
        self.inner().set_attributes(ino, attributes)
    }

    /// Deletes an inode that has no links and is no longer open. It works on a full volume.
    pub fn release(&self, ino: Ino) -> Result<()> {
        self.inner().release(ino)
    }

    /// Frees a bounded part of the invalidation queue, and returns whether there was any.
    pub fn invalidation_step(&self) -> Result<bool> {
        self.inner().invalidation_step()
    }

    /// The inode that has `name` in `dir`.
    pub fn lookup(&self, view: View, dir: Ino, name: &[u8]) -> Result<Inode> {
        self.inner().lookup(view, dir, name)
    }

    /// Some of the entries of `dir` from `position` on, without `.` and `..`. None means the end.
    pub fn list(&self, view: View, dir: Ino, position: u64) -> Result<Vec<DirEntry>> {
        self.inner().list(view, dir, position)
    }

    /// Makes an inode of any type, named `name` in `dir`.
    pub fn create(
        &self,
        dir: Ino,
        name: &[u8],
        new: &NewInode<'_>,
        now: Timestamp,
    ) -> Result<Created> {
        self.inner().create(dir, name, new, now)
    }

    /// Makes a file with no name, which inherits from `dir`. [`Volume::link`] can name it.
    pub fn create_unnamed(&self, dir: Ino, new: &NewInode<'_>, now: Timestamp) -> Result<Inode> {
        self.inner().create_unnamed(dir, new, now)
    }

    /// Gives `ino` the further name `name` in `dir`.
    pub fn link(&self, dir: Ino, name: &[u8], ino: Ino, now: Timestamp) -> Result<Created> {
        self.inner().link(dir, name, ino, now)
    }

    /// Removes a name of anything but a directory. It works on a full volume.
    pub fn unlink(&self, dir: Ino, name: &[u8], now: Timestamp) -> Result<Unlinked> {
        self.inner().unlink(dir, name, now)
    }

    /// Removes an empty directory. It works on a full volume.
    pub fn remove_directory(&self, dir: Ino, name: &[u8], now: Timestamp) -> Result<Unlinked> {
        self.inner().remove_directory(dir, name, now)
    }

    /// Renames `old` to `new`, each a directory and a name in it.
    ///
    /// To replace a file safely, write its dirty blocks first: they are then durable no later.
    pub fn rename(
        &self,
        (old_dir, old_name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        mode: RenameMode<'_>,
        now: Timestamp,
    ) -> Result<Renamed> {
        self.inner()
            .rename((old_dir, old_name), (new_dir, new_name), mode, now)
    }

    /// The value of the attribute `name`, such as `user.comment`.
    pub fn xattr(&self, view: View, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.inner().xattr(view, ino, name)
    }

    /// The names of an inode's attributes, each followed by NUL. It stops once past 64 KiB.
    pub fn list_xattrs(&self, view: View, ino: Ino) -> Result<Vec<u8>> {
        self.inner().list_xattrs(view, ino)
    }

    /// Sets an attribute, or with `None` removes it, and applies `attributes` to the inode.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        attributes: &Attributes,
    ) -> Result<Inode> {
        self.inner().set_xattr(ino, name, value, mode, attributes)
    }

    /// Gives `sink` each block of `range`, in any order, with no lock held.
    ///
    /// If the file is being changed, a block may come again, and the last is the right one. After
    /// an error, some blocks have not come.
    pub fn read_blocks(
        &self,
        view: View,
        ino: Ino,
        range: Range<u64>,
        sink: &mut BlockSink<'_>,
    ) -> Result<()> {
        self.inner()
            .read_blocks(view, ino, blocks(range), &mut |index, bytes| {
                sink(index.0, bytes)
            })
    }

    /// Fills `buffer` from byte `offset` of a file, and returns the length up to the stored size.
    pub fn read_at(&self, view: View, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.inner().read_at(view, ino, offset, buffer)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, view: View, ino: Ino) -> Result<Vec<u8>> {
        self.inner().read_link(view, ino)
    }

    /// The first span of a file from block `index` on, cut to start there at the earliest.
    pub fn next_span(&self, view: View, ino: Ino, index: u64) -> Result<Option<Span>> {
        let span = self.inner().next_span(view, ino, FileBlock(index))?;
        Ok(span.map(|it| Span {
            index: it.index.0,
            len: it.len,
            start: it.start,
            unwritten: it.unwritten,
            shared: it.shared,
        }))
    }

    /// Gets the right to write block `index` of a file, waiting for space that is being freed.
    ///
    /// On a full volume it still succeeds for a block that is pre-allocated, or whose old
    /// contents take as much room as any new ones can.
    pub fn reserve_block(&self, ino: Ino, index: u64) -> Result<Credit> {
        self.inner()
            .reserve_block(ino, FileBlock(index))
            .map(Reservation::park)
    }

    /// Like [`Volume::reserve_block`], for each of `count` blocks, but only if that needs no I/O.
    /// So it can be called with a folio locked.
    pub fn try_reserve_blocks(&self, count: usize) -> Option<Credit> {
        self.inner()
            .try_reserve_blocks(count)
            .map(Reservation::park)
    }

    /// Gives back the credit of a block that will not be written.
    pub fn return_credit(&self, credit: Credit) {
        drop(self.inner().redeem(credit));
    }

    /// Writes up to [`MAX_BATCH`] blocks, in rising order, of a file that is now `size` bytes long.
    ///
    /// The stored size rises to cover them. It never fails for lack of space. It spends the
    /// blocks' credits if it succeeds.
    pub fn write_blocks(&self, file: &File, blocks: &[DirtyBlock], size: u64) -> Result<Inode> {
        let redeem = |it: &DirtyBlock| engine::DirtyBlock {
            index: FileBlock(it.index),
            data: it.data.clone(),
            reservation: self.inner().redeem(it.credit),
        };
        let mut blocks: std::vec::Vec<_> = blocks.iter().map(redeem).collect();
        let written = self.inner().write_blocks(file, &mut blocks, size);
        // What has not been spent stays the caller's.
        for block in blocks {
            block.reservation.park();
        }
        written
    }

    /// Writes `data` at byte `offset`, for callers with no page cache. Only whole batches of
    /// blocks are atomic: after an error, a start of `data` may have been written.
    pub fn write_at(&self, file: &File, offset: u64, data: &[u8]) -> Result<()> {
        self.inner().write_at(file, offset, data)
    }

    /// Sets a file's size, drops all that lies past it, and applies `attributes`.
    ///
    /// The caller first drops its dirty blocks past `size`, and waits for their writeback. It
    /// works on a full volume. The space of a large file follows in the background.
    pub fn truncate(&self, file: &File, size: u64, attributes: &Attributes) -> Result<Inode> {
        self.inner().truncate(file, size, attributes)
    }

    /// Holds room for the holes in `range`, which go on reading as zeros.
    pub fn preallocate(
        &self,
        file: &File,
        range: Range<u64>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        self.inner().preallocate(file, blocks(range), attributes)
    }

    /// Makes `range` a hole.
    pub fn punch(&self, file: &File, range: Range<u64>, attributes: &Attributes) -> Result<Inode> {
        self.inner().punch(file, blocks(range), attributes)
    }

    /// Removes `range`, which ends before the file does, and closes the gap.
    pub fn collapse(
        &self,
        file: &File,
        range: Range<u64>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        self.inner().collapse(file, blocks(range), attributes)
    }

    /// Makes `range` a hole by moving up all from its start on, which is inside the file.
    pub fn insert_hole(
        &self,
        file: &File,
        range: Range<u64>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        self.inner().insert_hole(file, blocks(range), attributes)
    }

    /// Makes the blocks of `target` from `to` on the same as `range` of `source`, without a copy.
    ///
    /// The caller writes back both ranges, and keeps both files from being written meanwhile. It
    /// goes in bounded atomic steps, of which the last applies `attributes` to `target`, and
    /// each raises its size, as far as `attributes.min_size`, over what has been cloned.
    pub fn clone_range(
        &self,
        source: &File,
        range: Range<u64>,
        target: &File,
        to: u64,
        attributes: &Attributes,
    ) -> Result<Inode> {
        self.inner()
            .clone_range(source, blocks(range), target, FileBlock(to), attributes)
    }
}
