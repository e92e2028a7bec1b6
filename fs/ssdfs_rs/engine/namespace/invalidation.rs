// SPDX-License-Identifier: GPL-2.0

//! The invalidation queue, which lets a huge file go at once and its blocks later.

use super::extents::Extents;
use super::sharing::Sharing;
use super::Inodes;
use crate::engine::btree::Tree;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{Part, VolumeRecord};
use crate::engine::format::wire::{Reader, Writer};
use crate::engine::format::xattr::Xattr;
use crate::engine::format::Extent;
use crate::engine::segment::Transaction;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::ControlFlow;

const QUEUE: u64 = VolumeRecord::Invalidations as u64;

/// The extents or attributes freed along with a deletion, and by one step of the queue.
const PARTS_AT_ONCE: usize = 4;
const PARTS_PER_STEP: usize = 16;
/// The most blocks in one of those parts.
const PART_BLOCKS: u64 = 512;

/// The first record of `tree` from `key` on.
pub(super) fn first_record(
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
fn free_parts(txn: &mut Transaction<'_>, mut tree: Tree, was: Part, parts: usize) -> Result<Tree> {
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
    let rest = free_parts(txn, tree, was, parts)?;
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

/// Frees a bounded part of the queue, and returns whether there was any.
pub(super) fn invalidation_step(txn: &mut Transaction<'_>) -> Result<bool> {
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
    let rest = free_parts(txn, Tree::from_root(reader.0)?, was, parts)?;
    requeue(txn, key, &rest, was).map(|()| true)
}
