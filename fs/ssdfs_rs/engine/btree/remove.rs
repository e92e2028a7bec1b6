// SPDX-License-Identifier: GPL-2.0

//! Shrinking a tree: empty nodes go, and small ones move into their parent.

use super::{add_node, load_child, At, Step, Tree};
use crate::engine::format::node::{Entry, Node, NodeMut, HYBRID_LEVEL};
use crate::engine::format::{BlockNo, BLOCK_SIZE};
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
            remove_in_place(txn, block, node, slot)?;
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

    /// The records of `root` below `key` and the rest, with the child that has both cut in two.
    fn divide<'n>(
        &mut self,
        txn: &mut Transaction<'_>,
        root: Node<'n>,
        key: u64,
    ) -> Result<Halves<'n>> {
        let last_below = |node: Node<'_>| node.floor(key.checked_sub(1)?)?.child();
        let mut path: Vec<Step> = Vec::new();
        loop {
            let node = path.last().map_or(root, |step| step.bytes.node());
            let Some(child) = last_below(node) else { break };
            let step = load_child(txn, node, child)?;
            path.push(step)?;
        }
        let mut cut = Cut::Stays;
        for step in path.iter().rev() {
            let (level, (stays, goes)) = (
                step.bytes.node().level(),
                halves(step.bytes.node(), key, cut)?,
            );
            cut = Cut::Stays;
            if stays.is_empty() {
                cut = Cut::Goes;
                self.rewrite(txn, step.at, level, goes.iter().copied())?;
            } else if !goes.is_empty() {
                cut = Cut::Split(add_node(txn, level, &goes)?);
                self.rewrite(txn, step.at, level, stays.iter().copied())?;
            }
        }
        halves(root, key, cut)
    }
}

/// Removes the record at `slot` from `node`, which is in `block`.
#[inline(never)]
fn remove_in_place(
    txn: &mut Transaction<'_>,
    block: BlockNo,
    node: Node<'_>,
    slot: usize,
) -> Result<()> {
    let mut copy = Block::copy_of(node.0)?;
    match txn.committed(block) {
        Some(stored) => NodeMut(&mut copy).remove_and_restore(slot, &stored),
        None => NodeMut(&mut copy).remove(slot),
    }
    txn.put_node(block, copy)
}

/// The records below a key, and the rest.
type Halves<'n> = (Vec<Entry<'n>>, Vec<Entry<'n>>);

/// What became of the child that a key falls into.
#[derive(Clone, Copy)]
enum Cut {
    /// All of it is below the key, or there is no such child.
    Stays,
    Goes,
    /// This new node has the rest.
    Split(Entry<'static>),
}

fn halves(node: Node<'_>, key: u64, cut: Cut) -> Result<Halves<'_>> {
    let (mut low, mut high) = (Vec::new(), Vec::new());
    for entry in node.entries() {
        if entry.key < key { &mut low } else { &mut high }.push(entry)?;
    }
    let moved = match cut {
        Cut::Stays => None,
        Cut::Goes => low.pop().map(|child| Entry { key, ..child }),
        Cut::Split(rest) => Some(rest),
    };
    if let Some(entry) = moved {
        high.insert(0, entry)?;
    }
    Ok((low, high))
}

fn free(txn: &mut Transaction<'_>, at: At) -> Result<()> {
    match at {
        At::Block(block) => txn.free_node(block),
        At::Inline => Ok(()),
    }
}
