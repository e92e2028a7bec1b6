// SPDX-License-Identifier: GPL-2.0

//! The hybrid b-tree, against the standard library's.

use fastrand::Rng;
use ssdfs_core::format::node::{self, Node, MAX_VALUE};
use ssdfs_core::format::Codec;
use ssdfs_core::offline::{Budget, Editor, Inspector, Transaction, Tree};
use ssdfs_core::{Options, Result, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::{for_seeds, one_in, pick, up_to, Shape, MIB};
use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};

/// A tree that nothing on the volume owns.
struct Loose<'a> {
    volume: &'a Volume,
    root: Option<Vec<u8>>,
    model: BTreeMap<u64, Vec<u8>>,
}

/// The nodes below `node`, each of which is checked.
fn count_below(volume: &Volume, node: Node<'_>) -> u64 {
    let count = |child| {
        let bytes = Inspector(volume)
            .inspect(View::LIVE, |txn| txn.node(child))
            .unwrap();
        node::verify(&bytes).unwrap();
        1 + count_below(volume, Node(&bytes))
    };
    node.entries()
        .filter_map(|entry| entry.child())
        .map(count)
        .sum()
}

impl<'a> Loose<'a> {
    fn new(volume: &'a Volume) -> Self {
        Self {
            volume,
            root: None,
            model: BTreeMap::new(),
        }
    }

    fn with<T>(&mut self, mut work: impl FnMut(&mut Transaction<'_>, &mut Tree) -> Result<T>) -> T {
        let change = Editor(self.volume).change(Budget::Growing, |txn| {
            let mut tree = self
                .root
                .as_deref()
                .map_or(Ok(Tree::empty()), Tree::from_root)?;
            Ok((work(txn, &mut tree)?, tree.root().map(<[u8]>::to_vec)))
        });
        let result;
        (result, self.root) = change.unwrap();
        result
    }

    fn put(&mut self, key: u64, value: Vec<u8>) {
        self.with(|txn, tree| tree.put(txn, key, &value));
        self.model.insert(key, value);
    }

    fn remove(&mut self, key: u64) {
        assert_eq!(
            self.with(|txn, tree| tree.remove(txn, key)),
            self.model.remove(&key).is_some()
        );
    }

    fn split_off(&mut self, key: u64) -> Self {
        let root = self.with(|txn, tree| Ok(tree.split_off(txn, key)?.root().map(<[u8]>::to_vec)));
        Self {
            volume: self.volume,
            root,
            model: self.model.split_off(&key),
        }
    }

    fn check_key(&mut self, key: u64) {
        let (value, floor) = self.with(|txn, tree| {
            Ok((
                tree.get(txn, key, |value| Ok(value.to_vec()))?,
                tree.floor(txn, key)?,
            ))
        });
        assert_eq!(value.as_ref(), self.model.get(&key), "the value of {key}");
        assert_eq!(
            floor.as_ref(),
            self.model.range(..=key).next_back().map(|it| it.0),
            "{key}"
        );
    }

    fn check_scan(&mut self, keys: RangeInclusive<u64>, most: usize) {
        let seen = self.with(|txn, tree| {
            let mut seen = Vec::new();
            tree.scan(txn, keys.clone(), |key, value| {
                seen.push((key, value.to_vec()));
                Ok(if seen.len() < most {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            })?;
            Ok(seen)
        });
        let expected = self.model.range(keys.clone()).take(most);
        assert!(
            seen.iter().map(|(key, value)| (key, value)).eq(expected),
            "a scan of {keys:?}"
        );
    }

    fn level(&self) -> u8 {
        Node(self.root.as_deref().unwrap_or_default()).level()
    }

    fn nodes(&self) -> u64 {
        let root = Node(self.root.as_deref().unwrap_or_default());
        count_below(self.volume, root)
    }

    /// Checks every record, and then removes them all in a random order.
    fn drain(&mut self, rng: &mut Rng) {
        let mut keys: Vec<u64> = self.model.keys().copied().collect();
        // In parts, as a transaction starts over for each node that it has to read.
        for first in [0].iter().chain(keys.iter().step_by(100)) {
            self.check_scan(*first..=u64::MAX, 101);
        }
        if rng.bool() {
            rng.shuffle(&mut keys);
        }
        for key in keys {
            self.remove(key);
            self.check_key(key);
        }
        assert_eq!(self.root, None);
    }
}

/// The nodes that the volume is charged for.
fn charged_nodes(volume: &Volume) -> u64 {
    volume.commit().unwrap();
    Inspector(volume).summary().ledger.nodes
}

fn random_run(rng: &mut Rng, steps: u64, longest: u64, splits: bool) -> u8 {
    let options = Options {
        cache_blocks: pick(rng, &[64, 16384]),
        codec: Codec::Lz4,
        ..Options::default()
    };
    let (_flash, volume) = fresh_volume(Shape::plain(256 * MIB), options);
    let (mut tree, others, mut tallest) = (Loose::new(&volume), charged_nodes(&volume), 0);
    let (order, keys) = (rng.u8(..4), pick(rng, &[steps, u64::MAX]));
    for step in 0..steps {
        let key = match order {
            0 if !one_in(rng, 8) => step,
            1 if !one_in(rng, 8) => keys - step,
            _ => rng.u64(..=keys),
        };
        let near = tree
            .model
            .range(rng.u64(..=keys)..)
            .next()
            .map_or(key, |it| *it.0);
        match rng.u32(..1000) {
            0 if splits => tree.split_off(near.saturating_add(rng.u64(..2))).drain(rng),
            1..10 if one_in(rng, steps as u32 / 2000) => {
                assert_eq!(tree.nodes() + others, charged_nodes(&volume))
            }
            ..50 => tree.check_scan(near.min(key)..=near.max(key), rng.usize(1..100)),
            50..150 => tree.check_key(near.saturating_add_signed(rng.i64(-1..=1))),
            150..300 => tree.remove(if one_in(rng, 8) { key } else { near }),
            kind => {
                let len = if rng.bool() {
                    longest
                } else {
                    up_to(rng, longest)
                };
                tree.put(
                    if kind < 400 { near } else { key },
                    Texture::Text.bytes(rng, len as usize),
                );
            }
        }
        tallest = tallest.max(tree.level());
    }
    let middle = tree
        .model
        .keys()
        .nth(rng.usize(..=tree.model.len()))
        .copied()
        .unwrap_or(0);
    let mut upper = tree.split_off(middle);
    assert_eq!(
        tree.nodes() + upper.nodes() + others,
        charged_nodes(&volume)
    );
    upper.drain(rng);
    tree.drain(rng);
    assert_eq!(charged_nodes(&volume), others, "nodes have leaked");
    tallest
}

#[test]
fn behaves_as_an_ordered_map_and_leaks_no_node() {
    for_seeds(0..30, |rng| {
        let longest = pick(rng, &[0, 8, 100, 500, MAX_VALUE as u64]);
        random_run(rng, 2500, longest, true);
    });
}

#[test]
fn grows_tall_and_shrinks_back() {
    for_seeds(0..1, |rng| {
        let tallest = random_run(rng, 70_000, MAX_VALUE as u64, false);
        assert!(tallest >= 3, "the root only reached level {tallest}");
    });
}

#[test]
fn a_small_tree_takes_no_block_and_appends_fill_their_leaves() {
    let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let mut tree = Loose::new(&volume);
    (0..4).for_each(|key| tree.put(key, vec![1; 88]));
    assert_eq!(tree.nodes(), 0);
    (4..4000).for_each(|key| tree.put(key, vec![1; 88]));
    // Each record takes 100 bytes, so 100 full leaves would hold them.
    assert!(tree.nodes() <= 125, "{} nodes", tree.nodes());
}
