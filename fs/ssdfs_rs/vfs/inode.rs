// SPDX-License-Identifier: GPL-2.0

//! Loading inodes, and keeping their attributes in step with the engine's.

use super::costs::LastAuthor;
use super::mount::Mount;
use super::space::with_space;
use super::{encryption, extents, quota, Inode, InodeRef, LockedInode, Ssdfs, SuperBlock};
use crate::engine::format::inode::{self as stored, flags, Ino};
use crate::engine::{self, Cipher, Emptied, Error as EngineError, Feature, FileBlock, FileView};
use crate::linux::fs::{
    AttributeChange, Attributes, BlankInode, CreatedInode, ExportOperations, ExtentMap, FileFlags,
    FileType, InodeOperations, Lookup, Stat,
};
use crate::linux::time::Timestamp;
use crate::platform::{new_mutex, Arc, Mutex};
use core::ops::Range;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Full, Relaxed, Release};

/// Direct I/O works at any alignment, but programs size their requests by what `statx` gives.
const DIRECT_ALIGNMENT: u32 = 512;

/// What an inode in memory has beyond the VFS's own fields.
pub(crate) struct InodeState {
    /// Only a regular file has one.
    file: Option<engine::FileHandle>,
    birth: Timestamp,
    flags: Atomic<u32>,
    /// The number of blocks that hold a credit, or that writeback is passing to the engine.
    dirty_blocks: Atomic<usize>,
    /// The engine's count of blocks, unless that has changed since it was read.
    ///
    /// The lock is also held from reading the attributes to storing them, so that older ones never
    /// overwrite newer.
    stored_blocks: Mutex<Option<u64>>,
    /// Held while the file is the source of a clone, which it can be read during but not changed.
    pub(super) cloning: Mutex<()>,
    /// Held through each pass of writeback, so that appended blocks reach the engine in order. It is
    /// taken before any folio's lock.
    pub(super) writing_back: Mutex<()>,
    /// The short reads since one was widened to a compressed run.
    pub(super) unwidened_reads: Atomic<u32>,
    /// The calls of `WILLNEED` that are under way.
    pub(super) advisers: Atomic<u32>,
    /// Set during a write that starts past the end.
    is_growing: AtomicFlag,
    /// Set while its Merkle tree is being built. The inode's lock guards it.
    pub(super) is_gaining_verity: AtomicFlag,
    /// Whether closing it has to write it back.
    pub(super) emptied: Emptied,
    /// Who is charged for its writeback.
    pub(super) last_author: LastAuthor,
}

impl InodeState {
    fn new(inode: &stored::Inode, cipher: Option<Arc<dyn Cipher>>) -> Result<Self> {
        let is_regular = inode.kind == stored::FileType::Regular;
        Ok(Self {
            file: is_regular
                .then(|| engine::FileHandle::new(inode.ino).map(|it| it.with_cipher(cipher)))
                .transpose()?,
            birth: inode.btime.into(),
            flags: Atomic::new(inode.flags),
            dirty_blocks: Atomic::new(0),
            stored_blocks: new_mutex!(Some(inode.blocks))?,
            cloning: new_mutex!(())?,
            writing_back: new_mutex!(())?,
            unwidened_reads: Atomic::new(0),
            advisers: Atomic::new(0),
            is_growing: AtomicFlag::new(false),
            is_gaining_verity: AtomicFlag::new(false),
            emptied: Emptied::default(),
            last_author: LastAuthor::new()?,
        })
    }
}

impl From<stored::Timestamp> for Timestamp {
    fn from(
        stored::Timestamp {
            seconds,
            nanoseconds,
        }: stored::Timestamp,
    ) -> Self {
        Self {
            seconds,
            nanoseconds,
        }
    }
}

impl From<Timestamp> for stored::Timestamp {
    fn from(
        Timestamp {
            seconds,
            nanoseconds,
        }: Timestamp,
    ) -> Self {
        Self {
            seconds,
            nanoseconds,
        }
    }
}

/// Only a rollback lets a number be used again, and then the time of birth differs.
fn generation(inode: &stored::Inode) -> u32 {
    inode.btime.seconds as u32 ^ inode.btime.nanoseconds
}

/// Finds `ino` in the cache, or loads it. Fails with `ESTALE` if it has been deleted.
pub(super) fn load(super_block: &SuperBlock, ino: Ino) -> Result<InodeRef<'_>> {
    let new = match super_block.inode(ino.0)? {
        Lookup::Cached(inode) => return Ok(inode),
        Lookup::New(new) => new,
    };
    // Read only now: a copy from before could have missed the last changes of an evicted inode.
    let mount = super_block.data();
    let inode = match mount.reader()?.inode(mount.view(), ino) {
        Err(EngineError::NotFound) | Ok(stored::Inode { links: 0, .. }) => return Err(ESTALE),
        found => found?,
    };
    let attributes = Attributes {
        mode: inode.mode(),
        uid: inode.uid,
        gid: inode.gid,
        links: inode.links,
        size: inode.size,
        device: inode.device,
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
    };
    let key = Feature::Encryption.marks(&inode).then(|| new.content_key());
    let cipher = key.map(|key| encryption::cipher(key?)).transpose()?;
    new.finish(
        &attributes,
        generation(&inode),
        FileFlags(inode.flags),
        InodeState::new(&inode, cipher)?,
    )
}

/// Enters an inode that the engine has just created in the cache.
pub(super) fn adopt<'a>(
    blank: BlankInode<'a, Ssdfs>,
    inode: &stored::Inode,
) -> Result<CreatedInode<'a, Ssdfs>> {
    // The name exists by now, so a passing shortage must not make the call look as if it failed.
    let state = engine::retry_alloc(|| {
        let key = blank.is_encrypted().then(|| blank.content_key());
        (key.map(|key| encryption::cipher(key?)).transpose())
            .and_then(|cipher| InodeState::new(inode, cipher))
            .and_then(|state| Ok(KBox::new(state, GFP_KERNEL)?))
            .or(Err(EngineError::NoMemory))
    })?;
    let created = blank.insert(
        inode.ino.0,
        inode.size,
        generation(inode),
        FileFlags(inode.flags),
        state,
    )?;
    created.set_links(inode.links);
    Ok(created)
}

/// Makes a change durable at once, if `sync`, `dirsync` or the flags of those names ask for that on
/// any of the inodes that it `changed`.
pub(super) fn sync_if_asked(changed: &[&Inode]) {
    if changed.iter().any(|inode| inode.is_synchronous()) {
        sync(changed);
    }
}

fn sync(changed: &[&Inode]) {
    let stored = changed.iter().try_for_each(|it| it.store_attributes());
    // The change has been made, and the VFS would take an error to mean that it has not.
    if let Err(error) = stored.and(changed.first().map_or(Ok(()), |it| it.mount().sync_aside())) {
        changed.iter().for_each(|it| it.record_write_error(error));
    }
}

impl Inode {
    /// The inode's number.
    pub(super) fn ino(&self) -> Ino {
        Ino(self.number())
    }

    /// The mount that it is seen through.
    pub(super) fn mount(&self) -> &Mount {
        self.super_block().data()
    }

    /// The engine's handle for changing a regular file's contents.
    pub(super) fn file(&self) -> Result<&engine::FileHandle> {
        self.data().file.as_ref().ok_or(EINVAL)
    }

    /// A regular file, for reading its contents.
    pub(super) fn contents(&self) -> Result<FileView<'_>> {
        Ok(self.file()?.in_view(self.mount().view()))
    }

    /// Notes that the engine has marked it as using `feature`.
    pub(super) fn add_flag(&self, feature: Feature) {
        let flags = &self.data().flags;
        flags.store(flags.load(Relaxed) | feature.flag(), Relaxed);
    }

    /// The number of changed blocks that the engine does not have yet.
    pub(super) fn dirty_blocks(&self) -> usize {
        self.data().dirty_blocks.load(Acquire)
    }

    /// Counts blocks that are about to be changed.
    pub(super) fn add_dirty_blocks(&self, count: usize) {
        self.data().dirty_blocks.add(count, Relaxed);
    }

    /// Takes off blocks that the engine has been given, or that will not be written.
    pub(super) fn remove_dirty_blocks(&self, count: usize) {
        self.data().dirty_blocks.fetch_sub(count, Release);
        quota::note_dirty(self, None);
    }

    /// How far stores through a mapping can come to count, unless the page faults again first. The
    /// caller has that page locked.
    pub(super) fn mappable_size(&self) -> u64 {
        match self.data().is_growing.load(Acquire) {
            true => u64::MAX,
            false => self.size(),
        }
    }

    /// Waits for any pass of writeback that began before the stored size was lowered. It would not
    /// know that what is written next is appended.
    pub(super) fn finish_shrinking(&self) {
        drop(self.data().writing_back.lock());
    }

    /// Notes that the engine may have mapped or unmapped blocks.
    pub(super) fn forget_block_count(&self) {
        *self.data().stored_blocks.lock() = None;
    }

    /// Gives the engine the attributes as they are in memory. The size goes with the contents.
    pub(super) fn store_attributes(&self) -> Result {
        self.store_with(|engine, attributes| engine.set_attributes(self.ino(), attributes))
    }

    /// The attributes as they are in memory, to be read and stored under `stored_blocks`.
    fn current_attributes(&self) -> engine::Attributes {
        let current = self.attributes();
        engine::Attributes {
            permissions: Some(current.mode),
            uid: Some(current.uid),
            gid: Some(current.gid),
            flags: Some(Ssdfs::flags(self).0),
            atime: Some(current.atime.into()),
            mtime: Some(current.mtime.into()),
            ctime: Some(current.ctime.into()),
            min_size: None,
        }
    }

    /// Runs a change that stores the attributes along with something else.
    fn store_with(
        &self,
        change: impl Fn(&engine::Volume, &engine::Attributes) -> engine::Result<stored::Inode>,
    ) -> Result {
        let engine = self.mount().writer()?;
        let mut stored_blocks = self.data().stored_blocks.lock();
        let attributes = self.current_attributes();
        // Memory has changed already, so a passing shortage must not leave the two apart.
        *stored_blocks = Some(engine::retry_alloc(|| change(engine, &attributes))?.blocks);
        Ok(())
    }

    /// The blocks in use, counting those that wait for writeback.
    fn blocks(&self) -> Result<u64> {
        // Writeback updates these two in the opposite order, so a block is never missed by both.
        let waiting = self.dirty_blocks() as u64;
        // Whoever has the lock may be waiting for a commit. The engine can be asked meanwhile.
        let mut cached = self.data().stored_blocks.try_lock();
        let (mount, known) = (self.mount(), cached.as_ref().and_then(|it| **it));
        let stored = match known {
            Some(blocks) => blocks,
            None => mount.volume.engine.inode(mount.view(), self.ino())?.blocks,
        };
        if let Some(cached) = &mut cached {
            **cached = Some(stored);
        }
        // Some that wait only replace stored ones. The size bounds the overcount.
        Ok(stored
            .saturating_add(waiting)
            .min(self.size().div_ceil(FileBlock::SIZE))
            .max(stored))
    }
}

/// Runs a `write` that starts past the end of the file.
///
/// It may fault, so faults cannot be blocked as they are for other ways to grow. Those that come
/// between readying the last page and raising the size give credits to all of that page instead.
pub(super) fn while_growing<T>(inode: &LockedInode, write: impl FnOnce() -> T) -> T {
    // A fault that adds the page after it has been looked for must see this.
    inode.data().is_growing.xchg(true, Full);
    inode.prepare_growth();
    let outcome = write();
    inode.data().is_growing.store(false, Release);
    outcome
}

fn resize(inode: &LockedInode, size: u64, change: &AttributeChange<'_, Ssdfs>) -> Result {
    let file = (inode.file()?, &inode.data().emptied);
    let _faults = inode.block_faults();
    let engine = inode.mount().reader()?;
    engine.prepare_size::<Inode>(inode, Some(size))?;
    let old_size = inode.size();
    if size > old_size {
        inode.prepare_growth();
    }
    inode.truncate_cache(size);
    change.apply();
    // Unlike `ftruncate`, `truncate` leaves the times to the file system.
    if size != old_size && !change.sets_modification_time() {
        inode.mark_modified();
    }
    inode
        .store_with(|engine, attributes| engine.set_size(file, old_size, size, attributes))
        // What is stored past the new size is still there, and must not reappear by surprise.
        .inspect_err(|_| inode.truncate_cache(old_size))?;
    inode.finish_shrinking();
    Ok(())
}

/// Stores an ACL and the attributes in one transaction, or changes nothing.
fn change_with_acl(
    inode: &LockedInode,
    (name, value): (&[u8], Option<&[u8]>),
    change: &AttributeChange<'_, Ssdfs>,
) -> Result {
    with_space(inode.super_block(), |engine| {
        // Keeps `write_inode` from storing the new mode alone.
        let _storing = inode.data().stored_blocks.lock();
        change.apply_if(|| {
            let (mode, attributes) = (engine::XattrMode::Any, inode.current_attributes());
            engine
                .set_xattr(inode.ino(), name, value, mode, &attributes)
                .map(|_| ())
        })
    })
}

/// Moves the inode to the quotas of a new owner or group, or changes nothing.
#[inline(never)]
fn change_owner(inode: &LockedInode, change: &AttributeChange<'_, Ssdfs>) -> Result {
    let _faults = inode.block_faults();
    // What is dirty would be counted for the new owner unchecked.
    inode.write_back(0..u64::MAX)?;
    with_space(inode.super_block(), |engine| {
        let _storing = inode.data().stored_blocks.lock();
        change
            .apply_if(|| (engine.change_owner(inode.ino(), &inode.current_attributes())).map(drop))
    })
}

/// Stores flags that the engine may refuse, before they are those in memory.
#[inline(never)]
fn set_feature_flags(inode: &LockedInode, new: u32) -> Result {
    let folds = new & Feature::CaseFolding.flag() != 0;
    // A volume that gains the feature while it is mounted has it from the next mount on.
    if !inode.is(FileType::Directory) || folds && !inode.super_block().folds_case() {
        return Err(EOPNOTSUPP);
    }
    let attributes = engine::Attributes {
        flags: Some(new),
        ..Default::default()
    };
    let _storing = inode.data().stored_blocks.lock();
    (inode.mount().writer()?).set_attributes(inode.ino(), &attributes)?;
    inode.data().flags.store(new, Relaxed);
    Ok(())
}

impl InodeOperations for Ssdfs {
    fn stat(inode: &Inode) -> Result<Stat> {
        // A directory's size is its number of entries, but programs take 0 for a special file.
        let least_size = inode.is(FileType::Directory).into();
        Ok(Stat {
            size: inode.size().max(least_size),
            direct_alignment: (inode.is(FileType::Regular) && !inode.has_verity())
                .then_some(DIRECT_ALIGNMENT),
            allocated_bytes: inode.blocks()?.saturating_mul(FileBlock::SIZE),
            birth: inode.data().birth,
        })
    }

    fn change_attributes(inode: &LockedInode, change: &AttributeChange<'_, Self>) -> Result {
        if inode.mount().writer()?.has_quotas() && change.changes_owner() {
            change_owner(inode, change)?;
        }
        if let Some(acl) = change.acl() {
            change_with_acl(inode, acl, change)?;
        }
        if let Some(size) = change.size() {
            resize(inode, size, change)?;
        } else if change.acl().is_none() {
            change.apply();
            inode.store_attributes()?;
        }
        sync_if_asked(&[inode]);
        Ok(())
    }

    fn flags(inode: &Inode) -> FileFlags {
        FileFlags(inode.data().flags.load(Relaxed))
    }

    fn set_flags(inode: &LockedInode, FileFlags(new): FileFlags) -> Result {
        const CONTRADICTORY: u32 = flags::COMPRESS | flags::NO_COMPRESS;
        let old = Self::flags(inode).0;
        let new = new & !Feature::FIXED_FLAGS | old & Feature::FIXED_FLAGS;
        let known = flags::ALL | Feature::FIXED_FLAGS | Feature::FOLDER_FLAGS;
        if new & !known != 0 || (new & flags::DIR_SYNC != 0 && !inode.is(FileType::Directory)) {
            return Err(EOPNOTSUPP);
        }
        if new & CONTRADICTORY == CONTRADICTORY {
            return Err(EINVAL);
        }
        inode.mount().writer()?;
        if new & flags::IMMUTABLE != 0 {
            if old != new {
                inode.check_mutable()?;
            }
            // This write-protects its mappings, so that the next store faults and is refused.
            inode.write_back(0..u64::MAX)?;
        }
        if (new ^ old) & Feature::FOLDER_FLAGS != 0 {
            set_feature_flags(inode, new)?;
        }
        inode.data().flags.store(new, Relaxed);
        inode.mark_changed();
        inode.store_attributes()?;
        // The new flags are not in force yet.
        if inode.is_synchronous() || new & (flags::SYNC | flags::DIR_SYNC) != 0 {
            sync(&[inode]);
        }
        Ok(())
    }

    fn project(inode: &Inode) -> Result<u32> {
        let (mount, engine) = (inode.mount(), &inode.mount().volume.engine);
        match engine.has_quotas() {
            true => Ok(engine.project(mount.view(), inode.ino())?),
            false => Ok(0),
        }
    }

    fn set_project(inode: &LockedInode, project: u32) -> Result {
        inode.check_mutable()?;
        inode.write_back(0..u64::MAX)?;
        with_space(inode.super_block(), |engine| {
            (engine.set_project(inode.ino(), project, &Default::default())).map(drop)
        })
    }

    fn map_extents(inode: &Inode, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result {
        extents::map(inode, range, map)
    }
}

impl ExportOperations for Ssdfs {
    fn inode_by_number(super_block: &SuperBlock, number: u64) -> Result<InodeRef<'_>> {
        load(super_block, Ino(number))
    }

    fn parent(directory: &Inode) -> Result<InodeRef<'_>> {
        let mount = directory.mount();
        let parent = mount.reader()?.inode(mount.view(), directory.ino())?.parent;
        load(directory.super_block(), parent)
    }
}
