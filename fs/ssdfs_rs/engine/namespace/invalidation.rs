// SPDX-License-Identifier: GPL-2.0

//! Freeing: orphans, and the invalidation queue that lets a huge file go at once.

use super::extents::Extents;
use super::sharing::Sharing;
use super::{Inodes, Volume};
use crate::engine::btree::Tree;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{Ino, Part, VolumeRecord};
use crate::engine::format::wire::{Reader, Writer};
use crate::engine::format::xattr::Xattr;
use crate::engine::format::Extent;
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::ControlFlow;

const ORPHANS: u64 = VolumeRecord::Orphans as u64;
const QUEUE: u64 = VolumeRecord::Invalidations as u64;

/// The extents or attributes freed along with a deletion, and by one step of the queue.
const PARTS_AT_ONCE: usize = 4;
const PARTS_PER_STEP: usize = 16;
/// The most blocks in one of those parts.
const PART_BLOCKS: u64 = 512;

/// Records that `ino` has no name, or has one again.
pub(super) fn set_orphan(txn: &mut Transaction<'_>, ino: Ino, is_orphan: bool) -> Result<()> {
    let mut orphans = txn.tree(ORPHANS)?;
    if is_orphan {
        orphans.put(txn, ino.0, &[])?;
    } else {
        orphans.remove(txn, ino.0)?;
    }
    txn.put_tree(ORPHANS, &orphans)
}

/// The first record of `tree` from `key` on.
fn first_record(
    txn: &mut Transaction<'_>,
    tree: &Tree,
    key: u64,
) -> Result<Option<(u64, Vec<u8>)>> {
    let mut first = None;
    tree.scan(txn, key..=u64::MAX, |key, value| {
        first = Some((key, Vec::copy_of(value)?));
        Ok(ControlFlow::Break(()))
    })?;
    Ok(first)
}

/// Frees up to `parts` parts of a detached tree, and returns what is left of it.
fn erode(txn: &mut Transaction<'_>, mut tree: Tree, was: Part, parts: usize) -> Result<Tree> {
    for _ in 0..parts {
        if was == Part::Xattrs {
            let Some((key, value)) = first_record(txn, &tree, 0)? else {
                break;
            };
            if let Some(extent) = Xattr::decode(&value)?.value.extent() {
                txn.free(extent)?;
            }
            tree.remove(txn, key)?;
            continue;
        }
        let mut extents = Extents(tree);
        let Some(Mapping {
            index,
            extent,
            state,
        }) = extents.next(txn, 0)?
        else {
            return Ok(extents.0);
        };
        let freed = if state == ExtentState::Preallocated {
            txn.count_preallocated(-(extent.len as i64))?;
            extent
        } else {
            Sharing::load(txn)?.release(
                txn,
                Extent {
                    len: extent.len.min(PART_BLOCKS),
                    ..extent
                },
            )?
        };
        extents.replace(txn, index..index + freed.len, &[])?;
        tree = extents.0;
    }
    Ok(tree)
}

/// Sets the queue's entry at `key` to what is left of a tree, or removes it.
fn requeue(txn: &mut Transaction<'_>, key: u64, tree: &Tree, was: Part) -> Result<()> {
    let mut queue = txn.tree(QUEUE)?;
    if let Some(root) = tree.root() {
        let mut value = Vec::new();
        value.byte(was as u8)?;
        value.bytes(root)?;
        queue.put(txn, key, &value)?;
    } else {
        queue.remove(txn, key)?;
    }
    txn.put_tree(QUEUE, &queue)
}

/// Frees a detached tree of extents or attributes: now if it is small, and otherwise later.
pub(super) fn invalidate(txn: &mut Transaction<'_>, tree: Tree, was: Part) -> Result<()> {
    if tree.root().is_none() {
        return Ok(());
    }
    let parts = txn.admit_frees(PARTS_AT_ONCE, PART_BLOCKS);
    let rest = erode(txn, tree, was, parts)?;
    if rest.root().is_none() {
        return Ok(());
    }
    let last = txn.tree(QUEUE)?.floor(txn, u64::MAX)?;
    let key = last
        .unwrap_or(0)
        .checked_add(1)
        .ok_or(Error::Corrupt("bad invalidation key"))?;
    requeue(txn, key, &rest, was)
}

/// Frees mappings that have left their file.
pub(super) fn invalidate_mappings(txn: &mut Transaction<'_>, mappings: &[Mapping]) -> Result<()> {
    let (Some(first), Some(last)) = (mappings.first(), mappings.last()) else {
        return Ok(());
    };
    let mut detached = Extents(Tree::empty());
    detached.replace(txn, first.index..last.end(), mappings)?;
    invalidate(txn, detached.0, Part::Content)
}

impl Volume {
    /// Deletes an inode that has no links and is no longer open. It works on a full volume.
    pub fn release(&self, ino: Ino) -> Result<()> {
        self.change_inode(Budget::Paid, ino, |txn| {
            let inode = txn.inode(ino)?;
            if inode.links > 0 {
                return Err(Error::Invalid("the inode still has a name"));
            }
            for part in [Part::Xattrs, Part::Content] {
                let tree = txn.tree(ino.key(part))?;
                if inode.is_directory() && part == Part::Content && tree.root().is_some() {
                    return Err(Error::Corrupt("a deleted directory has entries"));
                }
                invalidate(txn, tree, part)?;
            }
            for part in Part::ALL.iter().rev() {
                txn.put_record(ino.key(*part), None)?;
            }
            let mut totals = txn.totals()?;
            totals.inodes = totals.inodes.get().saturating_sub(1).into();
            txn.put_totals(&totals)?;
            set_orphan(txn, ino, false)
        })
    }

    pub(super) fn release_orphans(&self) -> Result<()> {
        let first_orphan = |txn: &mut Transaction<'_>| {
            let orphans = txn.tree(ORPHANS)?;
            first_record(txn, &orphans, 0)
        };
        while let Some((ino, _)) = self.inspect(View::LIVE, first_orphan)? {
            self.release(Ino(ino)).map_err(|error| match error {
                Error::NotFound | Error::Invalid(_) => Error::Corrupt("an orphan is not one"),
                other => other,
            })?;
        }
        Ok(())
    }

    /// Frees a bounded part of the invalidation queue, and returns whether there was any.
    pub fn invalidation_step(&self) -> Result<bool> {
        self.store.transact(Budget::Paid, &mut |txn| {
            let queue = txn.tree(QUEUE)?;
            let Some((key, value)) = first_record(txn, &queue, 0)? else {
                return Ok(false);
            };
            // The rest has to wait until a snapshot is deleted.
            let parts @ 1.. = txn.admit_frees(PARTS_PER_STEP, PART_BLOCKS) else {
                return Ok(false);
            };
            let mut reader = Reader(&value);
            let was = Part::decode(reader.byte()?)?;
            let rest = erode(txn, Tree::from_root(reader.0)?, was, parts)?;
            requeue(txn, key, &rest, was).map(|()| true)
        })
    }
}
