// SPDX-License-Identifier: GPL-2.0

//! Walking b-trees past their damage.

use ssdfs_core::format::node::{self, Node, Value};
use ssdfs_core::format::piece::Class;
use ssdfs_core::format::{BlockNo, BLOCK_SIZE};
use ssdfs_core::offline::{check_child, check_keys, check_root, ensure, Unpacked};
use ssdfs_core::{Error, Result};
use std::cell::RefCell;
use std::collections::HashSet;
use std::ops::RangeInclusive;

/// The logical blocks of one view.
pub trait Blocks {
    /// Shows `block` to `sink`. A free one gives [`Error::NotFound`].
    fn read(&self, block: BlockNo, sink: &mut dyn FnMut(Unpacked<'_>)) -> Result<()>;

    /// The b-tree node in `block`.
    fn node(&self, block: BlockNo) -> Result<Vec<u8>> {
        let mut bytes = None;
        let read = self.read(block, &mut |unpacked| {
            bytes = (unpacked.latest.form.class == Class::Node).then(|| unpacked.content.to_vec());
        });
        ensure(
            read != Err(Error::NotFound),
            "a b-tree points to a free block",
        )?;
        read?;
        let mut bytes = bytes.ok_or(Error::Corrupt("a b-tree points to a block of data"))?;
        bytes.resize(BLOCK_SIZE, 0);
        node::verify(&bytes).map(|()| bytes)
    }
}

/// What a walk met besides records.
#[derive(Clone, Debug, Default)]
pub struct Trail {
    /// The blocks that the tree points to, readable or not.
    pub nodes: Vec<BlockNo>,
    /// The keys whose records are lost, and why.
    pub lost: Vec<(RangeInclusive<u64>, Error)>,
}

impl Trail {
    /// Whether a record with one of `keys` may be lost.
    pub fn has_lost(&self, keys: RangeInclusive<u64>) -> bool {
        let after = self
            .lost
            .partition_point(|(lost, _)| lost.end() < keys.start());
        self.lost
            .get(after)
            .is_some_and(|(lost, _)| lost.start() <= keys.end())
    }
}

/// Takes a record. If it fails, the record counts as lost.
pub type Visitor<'a> = dyn FnMut(u64, &[u8]) -> Result<()> + 'a;

/// The b-trees of one view. No node is visited twice, so every walk ends.
pub struct Forest<'a> {
    blocks: &'a dyn Blocks,
    seen: RefCell<HashSet<BlockNo>>,
}

const ALL_KEYS: RangeInclusive<u64> = 0..=u64::MAX;

impl<'a> Forest<'a> {
    /// The trees in `blocks`, none of them walked yet.
    pub fn new(blocks: &'a dyn Blocks) -> Self {
        Self {
            blocks,
            seen: RefCell::default(),
        }
    }

    /// Visits in order the records of the tree whose root is in `block`.
    pub fn walk_block(&self, block: BlockNo, visit: &mut Visitor<'_>) -> Trail {
        let mut trail = Trail::default();
        match self.load(block, &mut trail) {
            Ok(root) => self.descend(Node(&root), ALL_KEYS, &mut trail, visit),
            Err(error) => trail.lost.push((ALL_KEYS, error)),
        }
        trail
    }

    /// Visits in order the records of the tree whose owner holds `root`.
    pub fn walk(&self, root: &[u8], visit: &mut Visitor<'_>) -> Trail {
        let mut trail = Trail::default();
        let is_filled = ensure(Node(root).count() > 0, "an empty b-tree has a root");
        match check_root(root).and(is_filled) {
            Ok(()) => self.descend(Node(root), ALL_KEYS, &mut trail, visit),
            Err(error) => trail.lost.push((ALL_KEYS, error)),
        }
        trail
    }

    fn load(&self, block: BlockNo, trail: &mut Trail) -> Result<Vec<u8>> {
        ensure(
            self.seen.borrow_mut().insert(block),
            "a b-tree node is linked twice",
        )?;
        trail.nodes.push(block);
        self.blocks.node(block)
    }

    fn descend(
        &self,
        node: Node<'_>,
        keys: RangeInclusive<u64>,
        trail: &mut Trail,
        visit: &mut Visitor<'_>,
    ) {
        for (slot, entry) in node.entries().enumerate() {
            let last = node
                .entry(slot + 1)
                .map_or(*keys.end(), |next| next.key - 1);
            let (covered, outcome) = match entry.value {
                Value::Data(value) => (entry.key..=entry.key, visit(entry.key, value)),
                Value::Index(child) => {
                    let covered = entry.key..=last;
                    let outcome = self.load(child, trail).and_then(|bytes| {
                        check_child(node, Node(&bytes))?;
                        check_keys(Node(&bytes), &covered)?;
                        self.descend(Node(&bytes), covered.clone(), trail, visit);
                        Ok(())
                    });
                    (covered, outcome)
                }
            };
            trail
                .lost
                .extend(outcome.err().map(|error| (covered, error)));
        }
    }
}
