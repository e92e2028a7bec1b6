// SPDX-License-Identifier: GPL-2.0

//! Shrinking a tree: empty nodes go, and small ones move into their parent.

use super::{add_node, load_child, At, Step, Tree};
use crate::engine::format::node::{Entry, Node, NodeMut, Value, HYBRID_LEVEL};
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::Transaction;
use crate::engine::Result;
use crate::platform::{Block, Vec};

impl Tree {
    /// Removes `key`, and returns whether it was there.
    pub fn remove(&mut self, txn: &mut Transaction<'_>, key: u64) -> Result<bool> {
        let (mut above, mut step) = self.path(txn, key)?;
        let Some(gone) = step
            .bytes
            .node()
            .floor(key)
            .filter(|found| found.key == key)
        else {
            return Ok(false);
        };
        let left = step.bytes.node().used().saturating_sub(gone.size());
        while step.bytes.node().count() == 1 {
            let Some(parent) = above.pop() else { break };
            free(txn, step.at)?;
            step = parent;
        }

        let node = step.bytes.node();
        let slot = node.rank(key).saturating_sub(1);
        let rest = node.entries().take(slot).chain(node.entries_from(slot + 1));
        let has_room =
            |parent: &&Step| parent.bytes.node().used() + left <= Self::capacity(parent.at) * 3 / 4;
        let is_small_leaf = node.level() == 0 && left < BLOCK_SIZE / 4;
        if let Some(parent) = above.last().filter(|_| is_small_leaf).filter(has_room) {
            let host = parent.bytes.node();
            let own = host.rank(key).saturating_sub(1);
            let merged = host
                .entries()
                .take(own)
                .chain(rest)
                .chain(host.entries_from(own + 1));
            self.rewrite(txn, parent.at, HYBRID_LEVEL, merged)?;
            free(txn, step.at)?;
        } else if let At::Block(block) = step.at {
            let mut copy = Block::copy_of(node.0)?;
            NodeMut(&mut copy).remove(slot);
            txn.put_node(block, copy)?;
        } else {
            self.rewrite(txn, step.at, node.level(), rest)?;
        }
        self.flatten(txn)?;
        Ok(true)
    }

    /// Lowers a root that no longer needs its height.
    fn flatten(&mut self, txn: &mut Transaction<'_>) -> Result<()> {
        loop {
            let root = self.load_root(txn)?;
            let node = root.bytes.node();
            if node.level() > 0 && node.entries().all(|entry| entry.child().is_none()) {
                return self.rewrite(txn, root.at, 0, node.entries());
            }
            let only_child = node.entry(0).filter(|_| node.count() == 1);
            let Some(child) = only_child.and_then(|entry| entry.child()) else {
                return Ok(());
            };
            let child = load_child(txn, node, child)?;
            let below = child.bytes.node();
            if below.used() > Self::capacity(root.at) * 3 / 4 {
                return Ok(());
            }
            self.rewrite(txn, root.at, below.level(), below.entries())?;
            free(txn, child.at)?;
        }
    }

    /// Moves the keys from `key` on to a tree of their own, touching one node on each level.
    pub fn split_off(&mut self, txn: &mut Transaction<'_>, key: u64) -> Result<Self> {
        let root = self.load_root(txn)?;
        let node = root.bytes.node();
        let (low, high) = self.divide(txn, node, key)?;
        let mut detached = Self::empty();
        detached.rewrite(txn, At::Inline, node.level(), high.iter().copied())?;
        self.rewrite(txn, root.at, node.level(), low.iter().copied())?;
        self.flatten(txn)?;
        Ok(detached)
    }

    /// The records of `node` below `key` and the rest, with the child that has both cut in two.
    fn divide<'n>(
        &mut self,
        txn: &mut Transaction<'_>,
        node: Node<'n>,
        key: u64,
    ) -> Result<(Vec<Entry<'n>>, Vec<Entry<'n>>)> {
        let (mut low, mut high) = (Vec::new(), Vec::new());
        for entry in node.entries() {
            if entry.key < key { &mut low } else { &mut high }.push(entry)?;
        }
        let Some(child) = low.last().and_then(Entry::child) else {
            return Ok((low, high));
        };
        let step = load_child(txn, node, child)?;
        let level = step.bytes.node().level();
        let (stays, goes) = self.divide(txn, step.bytes.node(), key)?;
        if stays.is_empty() {
            low.pop();
            high.insert(
                0,
                Entry {
                    key,
                    value: Value::Index(child),
                },
            )?;
            self.rewrite(txn, step.at, level, goes.iter().copied())?;
        } else if !goes.is_empty() {
            high.insert(0, add_node(txn, level, &goes)?)?;
            self.rewrite(txn, step.at, level, stays.iter().copied())?;
        }
        Ok((low, high))
    }
}

fn free(txn: &mut Transaction<'_>, at: At) -> Result<()> {
    match at {
        At::Block(block) => txn.free_node(block),
        At::Inline => Ok(()),
    }
}
