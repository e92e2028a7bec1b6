// SPDX-License-Identifier: GPL-2.0

//! The hybrid b-tree, from 64-bit keys to short byte strings.
//!
//! The root lives in its owner, so a small tree takes no block. The nodes just above the leaves
//! are *hybrid*: between their index records they hold data records, for keys that no leaf
//! covers. Appended records gather there until they are worth a leaf, and a leaf that has shrunk
//! moves back in. A child is named by its logical block, so changing it leaves its parent alone.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

mod insert;
mod remove;

use super::error::ensure;
use super::format::node::{self, Entry, Node, NodeMut, Value};
use super::format::wire::resize_zeroed;
use super::format::{BlockNo, BLOCK_SIZE};
use super::segment::Transaction;
use super::{Error, Result};
use crate::platform::{Arc, Block, Vec};
use core::ops::{ControlFlow, Range, RangeInclusive};

/// The most bytes of a root that lives in its owner.
const INLINE_ROOT_SIZE: usize = 512;

/// Where a node is.
#[derive(Clone, Copy)]
enum At {
    /// In [`Tree::inline_root`].
    Inline,
    Block(BlockNo),
}

/// A node as it was read. Changes are made to a copy.
#[derive(Clone)]
enum Bytes {
    Empty,
    Inline(Arc<Vec<u8>>),
    /// A root that is still in its owner's node: the offset and the length.
    Within(Arc<Block>, u16, u16),
    Block(Arc<Block>),
}

impl Bytes {
    fn node(&self) -> Node<'_> {
        Node(match self {
            Self::Empty => &[],
            Self::Inline(bytes) => bytes,
            Self::Within(bytes, at, len) => &bytes[usize::from(*at)..][..usize::from(*len)],
            Self::Block(bytes) => bytes,
        })
    }
}

/// One node on the way from the root to a key.
struct Step {
    at: At,
    bytes: Bytes,
}

/// A b-tree, as seen by one transaction.
pub struct Tree {
    root: At,
    inline_root: Bytes,
}

impl Tree {
    /// An empty tree, with its root in its owner.
    pub fn empty() -> Self {
        Self {
            root: At::Inline,
            inline_root: Bytes::Empty,
        }
    }

    /// The tree whose owner holds `root`, the bytes that [`Tree::root`] gave.
    pub fn from_root(root: &[u8]) -> Result<Self> {
        check_root(root)?;
        let inline_root = Bytes::Inline(Arc::new(Vec::copy_of(root)?)?);
        Ok(Self {
            root: At::Inline,
            inline_root,
        })
    }

    /// The tree whose root is always the logical block `root`.
    pub fn at_block(root: BlockNo) -> Self {
        Self {
            root: At::Block(root),
            inline_root: Bytes::Empty,
        }
    }

    /// What the owner has to store after a change, or `None` if the tree is empty.
    pub fn root(&self) -> Option<&[u8]> {
        let root = self.inline_root.node();
        (root.count() > 0).then_some(root.0)
    }

    fn load_root(&self, txn: &mut Transaction<'_>) -> Result<Step> {
        let bytes = match self.root {
            At::Inline => self.inline_root.clone(),
            At::Block(block) => Bytes::Block(txn.node(block)?),
        };
        Ok(Step {
            at: self.root,
            bytes,
        })
    }

    /// The nodes from the root to the one in which `key` is, or belongs.
    fn path(&self, txn: &mut Transaction<'_>, key: u64) -> Result<(Vec<Step>, Step)> {
        let mut above = Vec::new();
        let mut step = self.load_root(txn)?;
        while let Some(child) = child_for(step.bytes.node(), key) {
            let below = load_child(txn, step.bytes.node(), child)?;
            above.push(core::mem::replace(&mut step, below))?;
        }
        Ok((above, step))
    }

    /// Passes the value of `key`, if it has one, through `decode`.
    pub fn get<T>(
        &self,
        txn: &mut Transaction<'_>,
        key: u64,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let (step, found) = self.find(txn, key)?;
        found.map(|at| decode(&step.bytes.node().0[at])).transpose()
    }

    /// The tree whose root is the value of `key`. It is empty if there is none.
    pub(crate) fn subtree(&self, txn: &mut Transaction<'_>, key: u64) -> Result<Self> {
        let (step, Some(at)) = self.find(txn, key)? else {
            return Ok(Self::empty());
        };
        let Bytes::Block(owner) = step.bytes else {
            return Self::from_root(&step.bytes.node().0[at]);
        };
        check_root(&owner[at.clone()])?;
        Ok(Self {
            root: At::Inline,
            inline_root: Bytes::Within(owner, at.start as u16, at.len() as u16),
        })
    }

    /// The node at which the search for `key` ends, and where in it the value is, if it has one.
    fn find(&self, txn: &mut Transaction<'_>, key: u64) -> Result<(Step, Option<Range<usize>>)> {
        let mut step = self.load_root(txn)?;
        loop {
            let node = step.bytes.node();
            let floor = node.floor(key);
            let found = match floor.map(|entry| (entry.key, entry.value)) {
                Some((_, Value::Index(child))) => {
                    step = load_child(txn, node, child)?;
                    continue;
                }
                Some((found, Value::Data(value))) if found == key => {
                    let start = value.as_ptr().addr() - node.0.as_ptr().addr();
                    Some(start..start + value.len())
                }
                _ => None,
            };
            return Ok((step, found));
        }
    }

    /// The greatest key that is at most `key`.
    pub fn floor(&self, txn: &mut Transaction<'_>, key: u64) -> Result<Option<u64>> {
        let root = self.load_root(txn)?;
        floor_from(txn, root.bytes, key)
    }

    /// Shows `visit` the records of `keys` in order, until it breaks.
    pub fn scan(
        &self,
        txn: &mut Transaction<'_>,
        keys: RangeInclusive<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let root = self.load_root(txn)?;
        let mut previous = None;
        // The order is checked across nodes, or one that is linked twice could be visited for ever.
        let mut in_order = |key, value: &[u8]| {
            ensure(previous.replace(key) < Some(key), "b-tree nodes overlap")?;
            if key > *keys.end() {
                return Ok(ControlFlow::Break(()));
            }
            visit(key, value)
        };
        scan_from(txn, root.bytes, keys.clone(), &mut in_order)
    }

    /// The room in the node at `at`.
    fn capacity(at: At) -> usize {
        match at {
            At::Inline => INLINE_ROOT_SIZE,
            At::Block(_) => BLOCK_SIZE,
        }
    }

    /// Replaces the node at `at` with one made of `entries`.
    fn rewrite<'e>(
        &mut self,
        txn: &mut Transaction<'_>,
        at: At,
        level: u8,
        entries: impl Iterator<Item = Entry<'e>> + Clone,
    ) -> Result<()> {
        match at {
            At::Block(block) => txn.put_node(block, build(level, entries)?),
            At::Inline => {
                let mut bytes = Vec::new();
                resize_zeroed(&mut bytes, size_of_node(entries.clone()))?;
                NodeMut(&mut bytes).fill(level, entries)?;
                self.inline_root = Bytes::Inline(Arc::new(bytes)?);
                Ok(())
            }
        }
    }
}

fn size_of_node<'e>(entries: impl Iterator<Item = Entry<'e>>) -> usize {
    node::HEADER_SIZE + entries.map(|entry| entry.size()).sum::<usize>()
}

fn build<'e>(level: u8, entries: impl Iterator<Item = Entry<'e>>) -> Result<Block> {
    let mut block = Block::zeroed()?;
    NodeMut(&mut block).fill(level, entries)?;
    Ok(block)
}

/// Stores `entries` as a new node, and returns the index record for it.
fn add_node(txn: &mut Transaction<'_>, level: u8, entries: &[Entry<'_>]) -> Result<Entry<'static>> {
    let block = txn.add_node(build(level, entries.iter().copied())?)?;
    let key = entries.first().map_or(0, |first| first.key);
    Ok(Entry {
        key,
        value: Value::Index(block),
    })
}

/// The child in which `key` belongs. Above the hybrid level, the first takes the lowest keys.
fn child_for(node: Node<'_>, key: u64) -> Option<BlockNo> {
    let first = || node.entry(0).filter(|_| node.level() > node::HYBRID_LEVEL);
    node.floor(key).or_else(first)?.child()
}

/// Checks a root that lives in its owner.
pub fn check_root(root: &[u8]) -> Result<()> {
    ensure(root.len() <= INLINE_ROOT_SIZE, "a b-tree root is too long")?;
    node::verify(root)
}

/// Checks that `child` has records and is one level below `parent`, which bounds every descent.
pub fn check_child(parent: Node<'_>, child: Node<'_>) -> Result<()> {
    ensure(child.count() > 0, "a b-tree node is empty")?;
    let is_below = parent.level().checked_sub(1) == Some(child.level());
    ensure(is_below, "a b-tree node is at the wrong level")
}

/// Checks that a verified node has only `keys`. Its own are in order, so the outer two tell.
pub fn check_keys(node: Node<'_>, keys: &RangeInclusive<u64>) -> Result<()> {
    let is_inside = |slot| node.entry(slot).is_some_and(|it| keys.contains(&it.key));
    ensure(
        is_inside(0) && is_inside(node.count() - 1),
        "a b-tree node has keys outside its range",
    )
}

fn load_child(txn: &mut Transaction<'_>, parent: Node<'_>, child: BlockNo) -> Result<Step> {
    let bytes = Bytes::Block(txn.node(child)?);
    check_child(parent, bytes.node())?;
    Ok(Step {
        at: At::Block(child),
        bytes,
    })
}

fn floor_from(txn: &mut Transaction<'_>, mut bytes: Bytes, key: u64) -> Result<Option<u64>> {
    // A child's keys may all be greater, and then the record before it has the answer.
    let mut before = None;
    loop {
        let (holder, slot) = match bytes.node().rank(key).checked_sub(1) {
            Some(slot) => {
                before = slot.checked_sub(1).map(|it| (bytes.clone(), it)).or(before);
                (bytes, slot)
            }
            None => match before.take() {
                Some(before) => before,
                None => return Ok(None),
            },
        };
        let entry = holder.node().entry(slot);
        let Some(child) = entry.as_ref().and_then(Entry::child) else {
            return Ok(entry.map(|entry| entry.key));
        };
        bytes = load_child(txn, holder.node(), child)?.bytes;
    }
}

type Visitor<'v> = dyn FnMut(u64, &[u8]) -> Result<ControlFlow<()>> + 'v;

/// It keeps its own way back, as recursion would take a kernel's stack.
fn scan_from(
    txn: &mut Transaction<'_>,
    mut bytes: Bytes,
    keys: RangeInclusive<u64>,
    visit: &mut Visitor<'_>,
) -> Result<()> {
    let first_slot = |node: Node<'_>| node.rank(*keys.start()).saturating_sub(1);
    // The nodes above, by the level of their children, each with the slot at which it goes on.
    let mut above = [const { None }; node::MAX_LEVEL as usize];
    let mut slot = first_slot(bytes.node());
    loop {
        let Some(entry) = bytes.node().entry(slot) else {
            match above.iter_mut().find_map(Option::take) {
                Some(parent) => (bytes, slot) = parent,
                None => return Ok(()),
            }
            continue;
        };
        slot += 1;
        match entry.value {
            _ if entry.key > *keys.end() => return Ok(()),
            Value::Data(_) if entry.key < *keys.start() => {}
            Value::Data(value) => {
                if visit(entry.key, value)?.is_break() {
                    return Ok(());
                }
            }
            Value::Index(child) => {
                let below = load_child(txn, bytes.node(), child)?.bytes;
                check_keys(below.node(), &(entry.key..=u64::MAX))?;
                let level = usize::from(below.node().level());
                let way_back = above
                    .get_mut(level)
                    .ok_or(Error::Corrupt("a b-tree is too tall"))?;
                let next = first_slot(below.node());
                *way_back = Some((core::mem::replace(&mut bytes, below), slot));
                slot = next;
            }
        }
    }
}
