// SPDX-License-Identifier: GPL-2.0

//! Growing a tree: a full node spills data records to a leaf if it can, and splits if it cannot.

use super::{add_node, size_of_node, At, Step, Tree};
use crate::engine::error::ensure;
use crate::engine::format::node::{self, Entry, NodeMut, Value, HYBRID_LEVEL};
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::Transaction;
use crate::engine::{Error, Result};
use crate::platform::{Block, Vec};
use core::ops::Range;

impl Tree {
    /// Sets the value of `key`.
    pub fn put(&mut self, txn: &mut Transaction<'_>, key: u64, value: &[u8]) -> Result<()> {
        if value.len() > node::MAX_VALUE {
            return Err(Error::TooBig);
        }
        let (step, found) = self.find(txn, key)?;
        let node = step.bytes.node();
        let entry = Entry {
            key,
            value: Value::Data(value),
        };
        if found.is_some_and(|at| node.0[at] == *value)
            || node.level() <= HYBRID_LEVEL && put_in_place(txn, &step, entry)?
        {
            return Ok(());
        }
        self.grow(txn, entry)
    }

    /// Puts `entry` where that may change several nodes.
    #[inline(never)]
    fn grow(&mut self, txn: &mut Transaction<'_>, mut entry: Entry<'_>) -> Result<()> {
        let key = entry.key;
        let (mut above, mut step) = self.path(txn, key)?;
        if self.lower_first_keys(txn, &above, key)? {
            (above, step) = self.path(txn, key)?;
        }
        while let Some(for_parent) = self.put_in(txn, &step, above.is_empty(), entry)? {
            step = above.pop().ok_or(Error::Corrupt("a b-tree root split"))?;
            entry = for_parent;
        }
        Ok(())
    }

    /// Extends the range of the leftmost nodes down to `key`, and returns whether any changed.
    fn lower_first_keys(
        &mut self,
        txn: &mut Transaction<'_>,
        above: &[Step],
        key: u64,
    ) -> Result<bool> {
        let mut changed = false;
        for step in above {
            let node = step.bytes.node();
            if let Some(first) = node.entry(0).filter(|first| first.key > key) {
                let entries = [Entry { key, ..first }]
                    .into_iter()
                    .chain(node.entries_from(1));
                self.rewrite(txn, step.at, node.level(), entries)?;
                changed = true;
            }
        }
        Ok(changed)
    }

    /// Puts `entry` in one node, and returns what its parent has to take in turn.
    fn put_in<'e>(
        &mut self,
        txn: &mut Transaction<'_>,
        step: &Step,
        is_root: bool,
        entry: Entry<'e>,
    ) -> Result<Option<Entry<'e>>> {
        if put_in_place(txn, step, entry)? {
            return Ok(None);
        }

        let node = step.bytes.node();
        let mut entries = Vec::with_capacity(node.count() + 1)?;
        for old in node.entries().filter(|old| old.key != entry.key) {
            entries.push(old)?;
        }
        let slot = entries.partition_point(|old| old.key < entry.key);
        entries.insert(slot, entry)?;

        let capacity = Self::capacity(step.at);
        let overflows = |entries: &[Entry<'_>]| size_of_node(entries.iter().copied()) > capacity;
        let mut level = node.level();
        if level == 0 && overflows(&entries) {
            if is_root {
                level = HYBRID_LEVEL;
            } else if slot == node.count() {
                // An append leaves the leaf full, and starts a new run in the hybrid node.
                return Ok(Some(entry));
            }
        }
        while level == HYBRID_LEVEL && overflows(&entries) && spill(txn, &mut entries, capacity)? {}

        let mut for_parent = None;
        if overflows(&entries) && is_root {
            ensure(level < node::MAX_LEVEL, "a b-tree is too tall")?;
            entries = push_down(txn, level, &entries)?;
            level += 1;
        } else if overflows(&entries) {
            let middle = middle(&entries);
            for_parent = Some(add_node(txn, level, &entries[middle..])?);
            entries.truncate(middle);
        }
        self.rewrite(txn, step.at, level, entries.iter().copied())?;
        Ok(for_parent)
    }
}

/// Puts `entry` in the free room of a node that has a block, and returns whether it fitted.
fn put_in_place(txn: &mut Transaction<'_>, step: &Step, entry: Entry<'_>) -> Result<bool> {
    let At::Block(block) = step.at else {
        return Ok(false);
    };
    let mut copy = Block::copy_of(step.bytes.node().0)?;
    if !NodeMut(&mut copy).put(entry) {
        return Ok(false);
    }
    txn.put_node(block, copy).map(|()| true)
}

/// Moves the longest run of data records to a new leaf, unless it is too short to be worth one.
fn spill(txn: &mut Transaction<'_>, entries: &mut Vec<Entry<'_>>, capacity: usize) -> Result<bool> {
    let (run, size) = longest_data_run(entries);
    if size < capacity / 4 {
        return Ok(false);
    }
    let index = add_node(txn, 0, &entries[run.clone()])?;
    entries[run.start] = index;
    entries.copy_within(run.end.., run.start + 1);
    entries.truncate(entries.len() + 1 - run.len());
    Ok(true)
}

/// The neighbouring data records that would fill most of one leaf, and their size.
fn longest_data_run(entries: &[Entry<'_>]) -> (Range<usize>, usize) {
    let mut best = (0..0, 0);
    let (mut start, mut size) = (0, 0);
    for (slot, entry) in entries.iter().enumerate() {
        if entry.child().is_some() {
            (start, size) = (slot + 1, 0);
            continue;
        }
        size += entry.size();
        if size > best.1 && node::HEADER_SIZE + size <= BLOCK_SIZE {
            best = (start..slot + 1, size);
        }
    }
    best
}

/// Moves a root's records to one or two new nodes, and returns the index records for them.
fn push_down<'e>(
    txn: &mut Transaction<'_>,
    level: u8,
    entries: &[Entry<'_>],
) -> Result<Vec<Entry<'e>>> {
    let fits_one = size_of_node(entries.iter().copied()) <= BLOCK_SIZE;
    let (low, high) = entries.split_at(if fits_one {
        entries.len()
    } else {
        middle(entries)
    });
    let mut index = Vec::with_capacity(2)?;
    for half in [low, high].into_iter().filter(|half| !half.is_empty()) {
        index.push(add_node(txn, level, half)?)?;
    }
    Ok(index)
}

/// The slot that divides `entries` into halves of about the same size.
fn middle(entries: &[Entry<'_>]) -> usize {
    let half = size_of_node(entries.iter().copied()) / 2;
    let mut size = 0;
    let in_first_half = |entry: &&Entry<'_>| {
        size += entry.size();
        size <= half
    };
    entries.iter().take_while(in_first_half).count().max(1)
}
