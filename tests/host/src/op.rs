// SPDX-License-Identifier: GPL-2.0

//! The operations of a workload, and how each calls the engine.

use crate::content::{Bytes, Data};
use crate::keys::keyed;
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::{Peb, BLOCK_SIZE};
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{
    Attributes, Defrag, Defragged, DirtyBlock, FileBlock, FileHandle, Layout, Milliseconds,
    NewInode, Options, Policy, QuotaKind, RenameMode, Result, Volume, XattrMode,
};
use std::ops::Range;

/// A directory, and a name in it.
pub type Path = (Ino, Bytes);

/// What an inode is created with.
#[derive(Clone, Debug)]
pub struct Template {
    /// The type.
    pub kind: FileType,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The owner and the group.
    pub owner: (u32, u32),
    /// A device file's number.
    pub device: u32,
    /// A symbolic link's target.
    pub target: Bytes,
    /// Extended attributes.
    pub xattrs: Vec<(Bytes, Bytes)>,
}

impl Template {
    /// An inode of root's, with nothing in it.
    pub fn bare(kind: FileType) -> Self {
        Self {
            kind,
            permissions: 0,
            owner: (0, 0),
            device: 0,
            target: "".into(),
            xattrs: vec![],
        }
    }

    fn with<T>(&self, call: impl FnOnce(&NewInode<'_>) -> T) -> T {
        let xattrs: Vec<_> = self
            .xattrs
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        let new = NewInode::new(self.kind, self.permissions, self.owner.0, self.owner.1);
        call(&NewInode {
            device: self.device,
            target: &self.target,
            xattrs: &xattrs,
            ..new
        })
    }
}

/// A [`RenameMode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
    Whiteout,
}

/// One operation. Those without a comment stand for the engine's call of the same name.
#[derive(Clone, Debug)]
#[expect(missing_docs)]
pub enum Op {
    Create(Path, Template),
    CreateUnnamed(Ino, Template),
    Link(Path, Ino),
    Unlink(Path),
    RemoveDirectory(Path),
    Rename(Path, Path, Rename),
    Release(Ino),
    SetAttributes(Ino, Attributes),
    SetXattr(Ino, Bytes, Option<Bytes>, XattrMode),
    /// Reserves blocks and writes them back, as a page cache does, for a file of this size.
    WriteBlocks(Ino, Vec<(u64, Data)>, u64),
    WriteAt(Ino, u64, Bytes),
    /// Writes into the page cache, at this offset or else at the end.
    Write(Ino, Option<u64>, Bytes),
    /// Writes these bytes of the page cache back.
    WriteBack(Ino, Range<u64>),
    /// Closes a file that was open for writing.
    Close(Ino),
    /// Seeks all of a file's data and holes.
    Seek(Ino),
    /// Lets time pass, in which the service has its ticks.
    Wait(Milliseconds),
    Truncate(Ino, u64),
    /// With the size that the file has at least afterwards.
    Preallocate(Ino, Range<u64>, Option<u64>),
    Punch(Ino, Range<u64>),
    Collapse(Ino, Range<u64>),
    InsertHole(Ino, Range<u64>),
    CloneRange {
        source: Ino,
        range: Range<u64>,
        target: Ino,
        to: u64,
        min_size: u64,
    },
    /// All steps of rewriting a file.
    Defrag(Ino, Defrag),
    EncryptFolder(Ino, Bytes),
    /// Stores the first block of a file's Merkle tree.
    WriteMerkle(Ino, Bytes),
    FinishVerity(Ino, Bytes),
    SetProject(Ino, u32),
    /// Sets the hard limits on space and on inodes.
    SetLimits(QuotaKind, u32, [u64; 2]),
    CreateSnapshot(Bytes),
    DeleteSnapshot(Bytes),
    RollBack(Bytes),
    Resize(u64),
    Sync,
    /// Writes a file or a folder back, and syncs it in the mode of the second, its folder.
    Fsync(Ino, Ino),
    Commit,
    Checkpoint,
    Trim(Range<u64>),
    /// Up to this many background steps, on a device that is idle or not.
    Background(u64, bool),
    ReclaimSpace,
    Shrink(usize),
    SetOptions(Options),
    SetPolicy(Policy),
    EnableParity,
    /// Tests the parity of an erase block, if the volume has so many.
    CheckParity(Peb),
    /// Up to this many steps of healing.
    Heal(u64),
    /// Up to this many discards.
    Discard(u64),
    /// Goes read-only and back, with the unnamed files still open.
    Remount,
    /// Unmounts and mounts.
    Reopen,
    /// Stops without a sync and mounts again, while the device keeps its power and its cache.
    Abandon,
}

impl Op {
    /// The file that this changes in several atomic steps, if it does.
    pub fn stepwise(&self) -> Option<Ino> {
        match *self {
            Self::WriteAt(ino, ..)
            | Self::Preallocate(ino, ..)
            | Self::Punch(ino, _)
            | Self::Collapse(ino, _)
            | Self::InsertHole(ino, _)
            | Self::CloneRange { target: ino, .. } => Some(ino),
            _ => None,
        }
    }

    /// Whether all is durable once this has succeeded.
    pub fn syncs(&self) -> bool {
        use Op::*;
        matches!(
            self,
            Sync | Checkpoint
                | Remount
                | Reopen
                | Resize(_)
                | CreateSnapshot(_)
                | DeleteSnapshot(_)
                | RollBack(_)
        )
    }

    /// The blocks that this stores, or `None` if it has to work on a full volume.
    pub fn blocks_needed(&self) -> Option<u64> {
        let blocks = |bytes: &Bytes| bytes.len().div_ceil(BLOCK_SIZE) as u64;
        match self {
            Self::Create(_, new) | Self::CreateUnnamed(_, new) => {
                Some(new.xattrs.iter().map(|(_, value)| blocks(value)).sum())
            }
            Self::SetXattr(_, _, Some(bytes), _) | Self::WriteAt(_, _, bytes) => {
                Some(blocks(bytes))
            }
            Self::Write(_, _, bytes) => Some(blocks(bytes) + 1),
            Self::WriteBlocks(_, blocks, _) => Some(blocks.len() as u64),
            Self::Preallocate(_, range, _) => Some(range.end - range.start),
            Self::Link(..) | Self::Rename(..) | Self::CloneRange { .. } => Some(0),
            Self::Punch(..) | Self::Collapse(..) | Self::InsertHole(..) => Some(0),
            Self::CreateSnapshot(_) | Self::EncryptFolder(..) => Some(0),
            Self::WriteMerkle(..) | Self::FinishVerity(..) => Some(1),
            Self::SetProject(..) | Self::SetLimits(..) => Some(0),
            // These may want all that is free.
            Self::Resize(_) | Self::EnableParity => Some(u32::MAX.into()),
            _ => None,
        }
    }

    /// Makes the calls. Of a new mount, that is only the end of the old one.
    pub fn run(&self, volume: &Volume, now: Timestamp) -> Result<()> {
        let (admin, modified) = (volume.admin(), Attributes::modified(now));
        match self {
            Self::Create((dir, name), new) => new
                .with(|new| volume.create(*dir, name, new, now))
                .map(drop),
            Self::CreateUnnamed(dir, new) => new
                .with(|new| volume.create_unnamed(*dir, new, now))
                .map(drop),
            Self::Link((dir, name), ino) => volume.link(*dir, name, *ino, now).map(drop),
            Self::Unlink((dir, name)) => volume.unlink(*dir, name, now).map(drop),
            Self::RemoveDirectory((dir, name)) => {
                volume.remove_directory(*dir, name, now).map(drop)
            }
            Self::Rename(old, new, mode) => Template::bare(FileType::CharDevice).with(|whiteout| {
                let mode = match mode {
                    Rename::Replace => RenameMode::Replace,
                    Rename::NoReplace => RenameMode::NoReplace,
                    Rename::Exchange => RenameMode::Exchange,
                    Rename::Whiteout => RenameMode::Whiteout(whiteout),
                };
                volume
                    .rename((old.0, &old.1), (new.0, &new.1), mode, now)
                    .map(drop)
            }),
            Self::Release(ino) => volume.release(*ino),
            Self::SetAttributes(ino, attributes) => {
                volume.set_attributes(*ino, attributes).map(drop)
            }
            Self::SetXattr(ino, name, value, mode) => volume
                .set_xattr(*ino, name, value.as_deref(), *mode, &modified)
                .map(drop),
            Self::WriteBlocks(ino, blocks, size) => {
                let blocks = blocks.iter().map(|(index, data)| (*index, &data.0[..]));
                write_back(volume, &hinted(*ino)?, blocks, *size)
            }
            Self::WriteAt(ino, offset, bytes) => volume.write_at(&hinted(*ino)?, *offset, bytes),
            Self::Write(..) => panic!("only a rig has a page cache"),
            // The rig has done all that there is to these.
            Self::WriteBack(..) | Self::Close(_) | Self::Seek(_) | Self::Wait(_) => Ok(()),
            Self::Truncate(ino, size) => volume.truncate(&keyed(*ino)?, *size, &modified).map(drop),
            Self::Preallocate(ino, range, min_size) => {
                let attributes = Attributes {
                    min_size: *min_size,
                    ..modified
                };
                volume
                    .preallocate(&keyed(*ino)?, file_blocks(range), &attributes)
                    .map(drop)
            }
            Self::Punch(ino, range) => volume
                .punch(&keyed(*ino)?, file_blocks(range), &modified)
                .map(drop),
            Self::Collapse(ino, range) => volume
                .collapse(&keyed(*ino)?, file_blocks(range), &modified)
                .map(drop),
            Self::InsertHole(ino, range) => volume
                .insert_hole(&keyed(*ino)?, file_blocks(range), &modified)
                .map(drop),
            Self::CloneRange {
                source,
                range,
                target,
                to,
                min_size,
            } => {
                let files = (keyed(*source)?, keyed(*target)?);
                let target = if source == target { &files.0 } else { &files.1 };
                let attributes = Attributes {
                    min_size: Some(*min_size),
                    ..modified
                };
                volume
                    .clone_range(
                        &files.0,
                        file_blocks(range),
                        target,
                        FileBlock(*to),
                        &attributes,
                    )
                    .map(drop)
            }
            Self::Defrag(ino, request) => defrag(volume, &keyed(*ino)?, *request).map(drop),
            Self::EncryptFolder(ino, context) => volume.encrypt_folder(*ino, context).map(drop),
            Self::WriteMerkle(ino, block) => volume.write_merkle_block(&keyed(*ino)?, 0, block),
            Self::FinishVerity(ino, descriptor) => volume.finish_verity(&keyed(*ino)?, descriptor),
            Self::SetProject(ino, project) => {
                volume.set_project(*ino, *project, &modified).map(drop)
            }
            Self::SetLimits(kind, id, [space, inodes]) => {
                volume.set_quota(*kind, *id, &|account| {
                    (account.space.hard, account.inodes.hard) = (*space, *inodes);
                })
            }
            Self::CreateSnapshot(name) => admin.create_snapshot(name, now),
            Self::DeleteSnapshot(name) => admin.delete_snapshot(name),
            Self::RollBack(name) => volume.admin().roll_back(name),
            Self::Resize(size) => volume.admin().resize(*size),
            Self::Sync => volume.sync(),
            Self::Fsync(_, folder) => volume.fsync(volume.sync_mode(*folder)),
            Self::Commit => volume.commit(),
            Self::Checkpoint => admin.checkpoint(),
            Self::Trim(bytes) => admin.trim(bytes.clone()).map(drop),
            Self::Background(steps, idle) => {
                repeat(*steps, || Ok(volume.background_step(*idle)? > 0))
            }
            Self::ReclaimSpace => volume.reclaim_space().map(drop),
            Self::Shrink(count) => {
                assert!(admin.shrink(*count) <= *count);
                Ok(())
            }
            Self::SetOptions(options) => {
                admin.set_options(*options);
                Ok(())
            }
            Self::SetPolicy(policy) => {
                admin.set_policy(*policy);
                Ok(())
            }
            Self::EnableParity => admin.enable_features(Layout::PARITY),
            Self::CheckParity(peb) if peb.0 >= admin.geometry().pebs => Ok(()),
            Self::CheckParity(peb) => admin.check_parity(*peb).map(drop),
            Self::Heal(steps) => repeat(*steps, || admin.heal_step()),
            Self::Discard(steps) => repeat(*steps, || admin.discard_step()),
            Self::Remount | Self::Reopen => volume.close(),
            Self::Abandon => {
                volume.shut_down();
                Ok(())
            }
        }
    }
}

/// Runs `step` until it has nothing to do, and at most `steps` times.
fn repeat(steps: u64, step: impl Fn() -> Result<bool>) -> Result<()> {
    for _ in 0..steps {
        if !step()? {
            break;
        }
    }
    Ok(())
}

/// Rewrites a whole file, and returns the sums over the steps.
pub fn defrag(volume: &Volume, file: &FileHandle, request: Defrag) -> Result<Defragged> {
    let mut sum = Defragged {
        next: Some(FileBlock(0)),
        ..Defragged::default()
    };
    while let Some(from) = sum.next {
        let step = volume.defrag_step(file, from, request)?;
        sum = Defragged {
            next: step.next,
            blocks: sum.blocks + step.blocks,
            rewritten: sum.rewritten + step.rewritten,
            in_snapshots: sum.in_snapshots + step.in_snapshots,
            without_room: sum.without_room + step.without_room,
            written_bytes: sum.written_bytes + step.written_bytes,
            added_bytes: sum.added_bytes + step.added_bytes,
            freed_bytes: sum.freed_bytes + step.freed_bytes,
        };
    }
    Ok(sum)
}

/// The blocks of a file that have these numbers.
pub fn file_blocks(numbers: &Range<u64>) -> Range<FileBlock> {
    FileBlock(numbers.start)..FileBlock(numbers.end)
}

/// Reserves and writes `blocks` of a file of `size` bytes: all of them, or none.
pub fn write_back<'a>(
    volume: &Volume,
    file: &FileHandle,
    blocks: impl Iterator<Item = (u64, &'a [u8])>,
    size: u64,
) -> Result<()> {
    let mut dirty = Vec::new();
    for (index, bytes) in blocks {
        let index = FileBlock(index);
        dirty.push(DirtyBlock {
            index,
            data: Arc::new(Block::copy_of(bytes)?)?,
            reservation: volume.reserve_block(file.ino(), index)?,
        });
    }
    let written = volume.write_blocks(file, &mut dirty, size).map(drop);
    assert_ne!(
        written,
        Err(ssdfs_core::Error::NoSpace),
        "writeback met a full volume"
    );
    written
}

/// A handle for `ino`. Half of all files have a hint of their lifetime.
pub(crate) fn hinted(ino: Ino) -> Result<FileHandle> {
    use ssdfs_core::Lifetime::{Extreme, Long, Medium, Short};
    let file = keyed(ino)?;
    let hint = [Short, Medium, Long, Extreme]
        .get(ino.0 as usize % 8)
        .copied();
    file.set_lifetime(hint.unwrap_or_default());
    Ok(file)
}
