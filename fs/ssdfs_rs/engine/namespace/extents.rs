// SPDX-License-Identifier: GPL-2.0

//! A file's extents b-tree: which logical blocks hold which file blocks.

use super::Inodes;
use crate::engine::btree::Tree;
use crate::engine::format::fork::{self, Mapping, FORK_EXTENTS};
use crate::engine::format::inode::{FileType, Inode, Part};
use crate::engine::segment::Transaction;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::{ControlFlow, Range};

/// The mappings at the start of a range of file blocks.
pub(super) struct Listing {
    /// In order, and cut to the range.
    pub(super) mappings: Vec<Mapping>,
    /// The file block up to which they are complete.
    pub(super) end: u64,
}

/// An extents b-tree.
pub(super) struct Extents(pub(super) Tree);

impl Extents {
    /// The extents of a regular file or a symbolic link.
    pub(super) fn of(txn: &mut Transaction<'_>, inode: &Inode) -> Result<Self> {
        match inode.kind {
            FileType::Regular | FileType::Symlink => {
                txn.tree(inode.ino.key(Part::Content)).map(Self)
            }
            FileType::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("this type of file has no contents")),
        }
    }

    /// Stores the root after a change.
    pub(super) fn save(&self, txn: &mut Transaction<'_>, inode: &Inode) -> Result<()> {
        txn.put_tree(inode.ino.key(Part::Content), &self.0)
    }

    /// The mappings of `range`, or of as much of it as `max_forks` forks after the first cover.
    pub(super) fn list(
        &self,
        txn: &mut Transaction<'_>,
        range: Range<u64>,
        max_forks: usize,
    ) -> Result<Listing> {
        let mut listing = Listing {
            mappings: Vec::new(),
            end: range.end,
        };
        if range.is_empty() {
            return Ok(listing);
        }
        let first = self.0.floor(txn, range.start)?.unwrap_or(range.start);
        let mut forks = 0;
        self.0.scan(txn, first..=range.end - 1, |key, value| {
            if forks > max_forks {
                listing.end = key;
                return Ok(ControlFlow::Break(()));
            }
            forks += 1;
            fork::decode(key, value, &mut listing.mappings).map(ControlFlow::Continue)
        })?;
        listing
            .mappings
            .retain(|mapping| mapping.clip(range.start, listing.end).is_some());
        for mapping in listing.mappings.iter_mut() {
            *mapping = mapping.clip(range.start, listing.end).unwrap_or(*mapping);
        }
        Ok(listing)
    }

    /// The mapping of one file block.
    pub(super) fn at(&self, txn: &mut Transaction<'_>, index: u64) -> Result<Option<Mapping>> {
        Ok(self
            .list(txn, index..index.saturating_add(1), 0)?
            .mappings
            .pop())
    }

    /// The first mapping from file block `index` on.
    pub(super) fn next(&self, txn: &mut Transaction<'_>, index: u64) -> Result<Option<Mapping>> {
        Ok(self
            .list(txn, index..u64::MAX, 1)?
            .mappings
            .first()
            .copied())
    }

    /// Maps `range` by `new`, which lie in it, in order. Returns the mappings that it had.
    ///
    /// The caller keeps the number of forks in `range` small.
    pub(super) fn replace(
        &mut self,
        txn: &mut Transaction<'_>,
        range: Range<u64>,
        new: &[Mapping],
    ) -> Result<Vec<Mapping>> {
        // The forks on both sides are taken in, as the new mappings may join them.
        let first = self
            .0
            .floor(txn, range.start.saturating_sub(1))?
            .unwrap_or(range.start);
        let (mut old_keys, mut old) = (Vec::new(), Vec::new());
        self.0.scan(txn, first..=range.end, |key, value| {
            old_keys.push(key)?;
            fork::decode(key, value, &mut old).map(ControlFlow::Continue)
        })?;

        let within = |start, end| {
            old.iter()
                .filter_map(move |mapping| mapping.clip(start, end))
        };
        let mut removed = Vec::new();
        for mapping in within(range.start, range.end) {
            removed.push(mapping)?;
        }
        let mut merged: Vec<Mapping> = Vec::new();
        let all = within(0, range.start)
            .chain(new.iter().copied())
            .chain(within(range.end, u64::MAX));
        for mapping in all {
            if !merged.last_mut().is_some_and(|last| last.absorb(&mapping)) {
                merged.push(mapping)?;
            }
        }

        for key in old_keys
            .into_iter()
            .filter(|key| forks(&merged).all(|fork| fork[0].index != *key))
        {
            self.0.remove(txn, key)?;
        }
        for fork in forks(&merged) {
            put_fork(txn, &mut self.0, fork)?;
        }
        Ok(removed)
    }

    /// Moves the mappings from file block `index` on to a tree of their own.
    pub(super) fn split_off(&mut self, txn: &mut Transaction<'_>, index: u64) -> Result<Self> {
        let mut detached = Self(self.0.split_off(txn, index)?);
        // The last fork that stays may reach past the cut.
        for mapping in self.replace(txn, index..u64::MAX, &[])? {
            detached.replace(txn, mapping.index..mapping.end(), &[mapping])?;
        }
        Ok(detached)
    }
}

/// Divides `mappings`, which are in order, into forks. None has a hole.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn forks(mappings: &[Mapping]) -> impl Iterator<Item = &[Mapping]> {
    let unbroken = mappings.chunk_by(|left, right| left.end() == right.index);
    unbroken.flat_map(|run| run.chunks(FORK_EXTENTS))
}

/// Stores one of the [`forks`] in an extents b-tree.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn put_fork(txn: &mut Transaction<'_>, tree: &mut Tree, fork: &[Mapping]) -> Result<()> {
    tree.put(txn, fork[0].index, &fork::encode(fork)?)
}

/// The number of file blocks in `mappings`.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn count_blocks(mappings: &[Mapping]) -> u64 {
    mappings.iter().map(|mapping| mapping.extent.len).sum()
}
