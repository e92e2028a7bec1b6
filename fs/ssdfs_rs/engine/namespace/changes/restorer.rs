// SPDX-License-Identifier: GPL-2.0

//! Making changes to the live volume exactly as they are given: with their inode numbers and times, and
//! with no key.
//!
//! It runs within a detour, so the states between need not make sense. An inode that has no name is
//! among the orphans. A directory that has none keeps its entries, and is its own parent.

use super::super::accounts::{decode_project, recharge};
use super::super::directory::{lookup, set_entry, Target};
use super::super::invalidation::first_record;
use super::super::orphans::{set_orphan, ORPHANS};
use super::super::{xattrs, Attributes, Inodes, Volume, XattrMode};
use crate::engine::format::change::{blocks_kept, SealedRun};
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{Ino, Inode, MAX_FILE_BLOCKS, MAX_LINKS};
use crate::engine::format::naming::Naming;
use crate::engine::format::piece::{Class, Form};
use crate::engine::format::record::Owner;
use crate::engine::format::xattr::Value;
use crate::engine::format::{Codec, Extent, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::engine::quota_holds::Share;
use crate::engine::segment::piece::Packed;
use crate::engine::segment::{Budget, Staged, Transaction, BLOCK_RESERVE};
use crate::engine::{private, Change, Error, FileBlock, Result, View};
use crate::platform::{relax, Arc, Block, Vec};
use core::ops::Range;

/// How far up a directory is followed, to see that it is not moved into itself.
const MAX_DEPTH: usize = 1 << 14;

fn is_detached(inode: &Inode) -> bool {
    match inode.is_directory() {
        true => inode.parent == inode.ino && inode.ino != Ino::ROOT,
        false => inode.links == 0,
    }
}

/// Makes `name` in `dir` lead to `target`, or to nothing, and leaves the directory's times alone.
#[inline(never)]
fn set_name(
    txn: &mut Transaction<'_>,
    dir: Ino,
    name: &[u8],
    target: Option<&Inode>,
) -> Result<()> {
    let (mtime, ctime) = txn.inode(dir).map(|it| (it.mtime, it.ctime))?;
    set_entry(txn, dir, name, target.map(Target::of), mtime)?;
    let directory = txn.inode(dir)?;
    txn.put_inode(&Inode { ctime, ..directory })
}

/// Stores `inode`, which has just gained or lost a name.
#[inline(never)]
fn store_named(txn: &mut Transaction<'_>, inode: &Inode) -> Result<()> {
    set_orphan(txn, inode.ino, is_detached(inode))?;
    txn.put_inode(inode)
}

/// The live volume, and how far its changes may grow it.
#[derive(Clone, Copy)]
pub(super) struct Restorer<'a> {
    pub(super) volume: &'a Volume,
    pub(super) budget: Budget,
}

impl Restorer<'_> {
    /// The inode `ino`, if there is one.
    #[inline(never)]
    pub(super) fn find(self, ino: Ino) -> Result<Option<Inode>> {
        match self.volume.inode(View::LIVE, ino) {
            Err(Error::NotFound) => Ok(None),
            inode => inode.map(Some),
        }
    }

    /// Whether `ino` could take the place of `image`, as nothing else needs it.
    pub(super) fn is_free_for(self, image: &Inode) -> Result<bool> {
        Ok((self.find(image.ino)?).is_none_or(|it| is_detached(&it) || it.links == 0))
    }

    /// Gives `ino` the attributes of `image`. It is made, with no name, unless it is there.
    #[inline(never)]
    pub(super) fn put_inode(self, ino: Ino, image: &Inode) -> Result<()> {
        let mut old = self.find(ino)?;
        if old.take_if(|old| old.kind != image.kind).is_some() {
            self.release(ino)?;
        }
        let kept = old
            .as_ref()
            .map_or(MAX_FILE_BLOCKS, |old| blocks_kept(old, image));
        if kept < MAX_FILE_BLOCKS && !image.is_directory() {
            self.punch(ino, kept..MAX_FILE_BLOCKS)?;
        }
        self.store_inode(ino, image, old.is_none())
    }

    #[inline(never)]
    fn store_inode(self, ino: Ino, image: &Inode, is_new: bool) -> Result<()> {
        self.volume.change_inode(self.budget, ino, |txn| {
            let mut new = Inode {
                ino,
                links: 0,
                blocks: 0,
                parent: ino,
                spare: Extent::default(),
                ..*image
            };
            let mut entries = 0;
            if is_new {
                let mut totals = txn.totals()?;
                totals.next_ino = totals.next_ino.get().max(ino.0 + 1).into();
                totals.inodes = totals.inodes.get().saturating_add(1).into();
                txn.put_totals(&totals)?;
            } else {
                let old = txn.inode(ino)?;
                (new.links, new.blocks, entries) = (old.links, old.blocks, old.size);
                new.parent = if old.links > 0 { old.parent } else { ino };
                if new.is_directory() && entries > 0 && Naming::of(&old) != Naming::of(&new) {
                    return Err(Error::Invalid(
                        "a folder that has names changes their rules",
                    ));
                }
            }
            if new.is_directory() {
                (new.size, new.links) = (entries, new.links.max(2));
            }
            store_named(txn, &new)
        })
    }

    /// Deletes `ino`, which has no name and holds none.
    #[inline(never)]
    fn release(self, ino: Ino) -> Result<()> {
        self.volume.change_inode(Budget::Paid, ino, |txn| {
            let inode = txn.inode(ino)?;
            if !is_detached(&inode) && inode.links > 0 {
                return Err(Error::Invalid("a file that has a name changes its type"));
            }
            if inode.is_directory() && inode.size > 0 {
                return Err(Error::Invalid("a folder that holds files has no name"));
            }
            txn.put_inode(&Inode { links: 0, ..inode })
        })?;
        self.volume.release(ino)
    }

    /// Deletes the inodes that are left with no name.
    #[inline(never)]
    pub(super) fn release_unnamed(self) -> Result<()> {
        let first = |txn: &mut Transaction<'_>| {
            let orphans = txn.tree(ORPHANS)?;
            first_record(txn, &orphans, 0)
        };
        while let Some((ino, _)) = self.volume.inspect(View::LIVE, first)? {
            self.release(Ino(ino))?;
            relax();
        }
        Ok(())
    }

    /// Takes `name` out of `dir`, and returns its inode.
    #[inline(never)]
    pub(super) fn detach(self, dir: Ino, name: &[u8]) -> Result<Ino> {
        self.volume.change_inode(Budget::Paid, dir, |txn| {
            let mut inode = lookup(txn, dir, name)?.ok_or(Error::NotFound)?;
            set_name(txn, dir, name, None)?;
            match inode.is_directory() {
                true => inode.parent = inode.ino,
                false => inode.links -= 1,
            }
            store_named(txn, &inode).map(|()| inode.ino)
        })
    }

    /// Fails if `dir` is `ino`, or is below it.
    #[inline(never)]
    fn check_outside(self, mut dir: Ino, ino: Ino) -> Result<()> {
        let inode = self.volume.inode(View::LIVE, ino)?;
        for _ in 0..MAX_DEPTH {
            if dir == ino {
                return Err(Error::Invalid("a folder is moved into itself"));
            }
            if !inode.is_directory() || inode.links <= 2 {
                return Ok(());
            }
            let parent = self.volume.inode(View::LIVE, dir)?.parent;
            if core::mem::replace(&mut dir, parent) == parent {
                return Ok(());
            }
        }
        Err(Error::Invalid("folders are more than 16,384 deep"))
    }

    /// Gives `ino` the name `name` in `dir`.
    #[inline(never)]
    pub(super) fn attach(self, dir: Ino, name: &[u8], ino: Ino) -> Result<()> {
        self.check_outside(dir, ino)?;
        self.volume.change_inode(self.budget, dir, |txn| {
            if lookup(txn, dir, name)?.is_some() {
                return Err(Error::Exists);
            }
            let mut inode = txn.inode(ino)?;
            match inode.is_directory() {
                true if is_detached(&inode) && inode.links > 0 => inode.parent = dir,
                false if inode.links < MAX_LINKS => inode.links += 1,
                _ => return Err(Error::TooManyLinks),
            }
            store_named(txn, &inode)?;
            set_name(txn, dir, name, Some(&inode))
        })
    }

    #[inline(never)]
    fn set_xattr(self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.volume.change_inode(self.budget, ino, |txn| {
            let inode = txn.inode(ino)?;
            if name == private::PROJECT {
                let project = value.map_or(Ok(0), |it| decode_project(Value::Inline(it)))?;
                let old = Share::of(txn, &inode)?;
                recharge(txn, ino, Some(&old), Some(&Share::new(&inode, project)))?;
            }
            xattrs::set(txn, ino, name, value, XattrMode::Any)
        })
    }

    #[inline(never)]
    pub(super) fn punch(self, ino: Ino, blocks: Range<u64>) -> Result<()> {
        let unchanged = Attributes::default();
        let punched =
            self.volume
                .in_steps(ino, Budget::Paid, blocks.start, &unchanged, |edit, at| {
                    Ok(Some(edit.punch(at..blocks.end)?).filter(|end| *end < blocks.end))
                });
        punched.map(drop)
    }

    #[inline(never)]
    fn preallocate(self, ino: Ino, blocks: Range<u64>) -> Result<()> {
        self.punch(ino, blocks.clone())?;
        let unchanged = Attributes::default();
        let held = self
            .volume
            .in_steps(ino, self.budget, 0, &unchanged, |edit, _| {
                let extent = edit.txn.allocate(blocks.end - blocks.start)?;
                edit.txn.count_preallocated(extent.len as i64)?;
                let (index, state) = (blocks.start, ExtentState::Preallocated);
                edit.remap(
                    blocks.clone(),
                    &[Mapping {
                        index,
                        extent,
                        state,
                    }],
                )
                .map(|()| None)
            });
        held.map(drop)
    }

    /// Stores a piece as it is. Its blocks read as zeros until they are committed.
    #[inline(never)]
    pub(super) fn put_piece(self, ino: Ino, run: &SealedRun<'_>) -> Result<()> {
        let (codec, blocks) = (Codec::Zstd, run.blocks);
        let packed = Packed::of(
            Form {
                codec,
                blocks,
                ..Form::PLAIN
            },
            Vec::copy_of(run.bytes)?,
        )?;
        let (zeros, unchanged) = (Arc::new(Block::zeroed()?)?, Attributes::default());
        let (first, last) = (run.used.trailing_zeros(), (run.used | 1).ilog2());
        let stored = self
            .volume
            .in_steps(ino, self.budget, 0, &unchanged, |edit, _| {
                let mut start = edit.txn.allocate(blocks.into())?.start;
                // A run lies in one segment.
                if u64::from(start.slot() + blocks) > SEGMENT_BLOCKS {
                    start = edit.txn.allocate(blocks.into())?.start;
                }
                for part in 0..u32::from(blocks) {
                    let index = (run.index + u64::from(part)).saturating_sub(first.into());
                    let (extent, owner) = (
                        Extent {
                            start: start.plus(part.into()),
                            len: 1,
                        },
                        Owner { ino: ino.0, index },
                    );
                    let mut write =
                        Staged::new(extent.start, zeros.clone(), Class::Data, owner, codec);
                    (write.packed, write.sealed_part) = (Some(packed.clone()), Some(part as u8));
                    edit.txn.put_block(write)?;
                    if run.used >> part & 1 == 0 {
                        edit.txn.free(extent)?;
                        continue;
                    }
                    if FileBlock(index) >= FileBlock::covering(0..edit.inode.size).end {
                        return Err(Error::Invalid("a block is past the end of its file"));
                    }
                    let state = match usize::from(run.kept) {
                        ..BLOCK_SIZE if part == last => ExtentState::Clipped(run.kept),
                        _ => ExtentState::Written,
                    };
                    edit.remap(
                        index..index + 1,
                        &[Mapping {
                            index,
                            extent,
                            state,
                        }],
                    )?;
                }
                edit.txn.charge(u64::from(blocks) * BLOCK_RESERVE);
                Ok(None)
            });
        stored.map(drop)
    }

    /// Makes any `change` to `ino` but one of plain data.
    #[inline(never)]
    pub(super) fn apply(self, ino: Ino, change: &Change<'_>) -> Result<()> {
        match change {
            Change::Inode(image) => self.put_inode(ino, image),
            Change::Unlink(name) => self.detach(ino, name).map(drop),
            Change::Link(name, target) => self.attach(ino, name, *target),
            Change::Xattr(name, value) => self.set_xattr(ino, name, *value),
            Change::Hole(blocks) | Change::Preallocated(blocks) if blocks.is_empty() => Ok(()),
            Change::Hole(blocks) => self.punch(ino, blocks.clone()),
            Change::Preallocated(blocks) => self.preallocate(ino, blocks.clone()),
            Change::Sealed(run) => self.put_piece(ino, run),
            Change::Gone | Change::Data(..) | Change::Patch(..) => {
                Err(Error::Invalid("a record is out of place"))
            }
        }
    }
}
