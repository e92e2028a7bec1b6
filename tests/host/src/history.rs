// SPDX-License-Identifier: GPL-2.0

//! The promise: after a cut, a volume is as it was at some moment since its last sync. That
//! moment shows no name or size without the data that programs had written for it. On a card
//! that lies, it may be any moment since the last that had settled.

use crate::content::Data;
use crate::device::WINDOW;
use crate::model::{Model, Node, Tree, BLOCK};
use crate::Op;
use ssdfs_core::format::inode::{Ino, Inode};
use ssdfs_core::Milliseconds;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Write};
use std::rc::Rc;

/// When a block that waits in the page cache must be on the volume. The earlier is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    /// Already: its file has replaced another, got its first name, or been rewritten and closed.
    Published,
    /// Once the file's size is above this byte, from which on it was appended.
    Appended(u64),
}

/// What programs may expect of one dirty block.
#[derive(Clone, Debug)]
pub struct Promise {
    /// The file.
    pub ino: Ino,
    /// The block.
    pub index: u64,
    /// What was written to it.
    pub data: Data,
    /// When that has to show.
    pub due: Due,
}

impl Promise {
    /// Panics unless it is kept in `seen`.
    fn check(&self, seen: &Tree) {
        let Some(node) = seen.nodes.get(&self.ino) else {
            return;
        };
        let (start, size) = (self.index * BLOCK, node.inode.size);
        let (bytes, fault) = match self.due {
            Due::Published => (0..BLOCK, "a file shows without its contents"),
            Due::Appended(from) if from < size => (
                from - start..BLOCK.min(size - start),
                "a size runs ahead of the data",
            ),
            Due::Appended(_) => return,
        };
        let bytes = bytes.start as usize..bytes.end as usize;
        let is_kept = node.block(self.index)[bytes.clone()] == self.data.0[bytes];
        assert!(is_kept, "{fault}: {self:?}, in {size} bytes");
    }
}

/// The volume after one operation.
#[derive(Clone)]
struct Moment {
    model: Model,
    /// The file that the operation changed in several steps, any start of which may survive.
    stepwise: Option<Ino>,
    /// Whether those steps move blocks, and so leave a hole between the moved and the rest.
    shifts: bool,
    /// When it came about.
    time: Milliseconds,
    /// Those that were open while it lasted.
    promises: Vec<Promise>,
}

/// The moments that a cut may go back to, the oldest first.
#[derive(Clone)]
pub struct History {
    moments: Vec<Rc<Moment>>,
    /// Which of them is the last that was synced. Only a card that lies has any before it.
    synced: usize,
    /// On such a card: moments, each with the count of flushes at which it has settled.
    settling: Option<Vec<(usize, u64)>>,
    /// The simulated clock. Operations take no time.
    pub time: Milliseconds,
}

impl Moment {
    /// Whether `seen` is on the way from `before` to this.
    fn passes_through(&self, before: &Model, seen: &Model) -> bool {
        let Some((ino, partial)) = self
            .stepwise
            .and_then(|ino| seen.live.nodes.get_key_value(&ino))
        else {
            return false;
        };
        let (old, new) = (&before.live.nodes[ino], &self.model.live.nodes[ino]);
        let mut rest = seen.clone();
        rest.live.nodes.insert(*ino, old.clone());
        let sizes = old.inode.size..=new.inode.size.max(old.inode.size);
        let is_old_or_new = |index| {
            let block = partial.blocks.get(index);
            let is_gap = self.shifts && block.is_none();
            is_gap || block == old.blocks.get(index) || block == new.blocks.get(index)
        };
        rest == *before
            && Inode {
                size: old.inode.size,
                ..partial.inode
            } == old.inode
            && partial.xattrs == old.xattrs
            && sizes.contains(&partial.inode.size)
            && partial
                .blocks
                .keys()
                .chain(old.blocks.keys())
                .all(is_old_or_new)
            && (!self.shifts || partial.blocks.len() >= old.blocks.len().min(new.blocks.len()))
    }
}

impl History {
    /// A volume that is durable as `model`.
    pub fn new(model: Model) -> Self {
        let first = Moment {
            model,
            stepwise: None,
            shifts: false,
            time: 0,
            promises: Vec::new(),
        };
        Self {
            moments: vec![Rc::new(first)],
            synced: 0,
            settling: None,
            time: 0,
        }
    }

    /// The volume as it is now.
    pub fn now(&self) -> &Model {
        &self.moments[self.moments.len() - 1].model
    }

    /// Adds the moment after `op`.
    pub fn push(&mut self, op: &Op, model: Model) {
        let shifts = matches!(op, Op::Collapse(..) | Op::InsertHole(..));
        if model != *self.now() {
            self.moments.push(Rc::new(Moment {
                model,
                stepwise: op.stepwise(),
                shifts,
                time: self.time,
                promises: Vec::new(),
            }));
        }
    }

    /// Sets the promises that a cut back to the present has to keep.
    pub fn promise(&mut self, promises: Vec<Promise>) {
        let present = self.moments.last_mut().expect("a moment");
        if !(promises.is_empty() && present.promises.is_empty()) {
            Rc::make_mut(present).promises = promises;
        }
    }

    /// Says that whatever is at least `age` old is durable.
    pub fn forget_older_than(&mut self, age: Milliseconds) {
        let is_old = |moment: &Rc<Moment>| moment.time + age <= self.time;
        let newest = self.moments.iter().rposition(is_old).unwrap_or(0);
        self.sync(newest);
    }

    fn sync(&mut self, nth: usize) {
        self.synced = self.synced.max(nth);
        if self.settling.is_none() {
            self.forget_before(self.synced);
        }
    }

    fn forget_before(&mut self, first: usize) {
        self.moments.drain(..first);
        self.synced -= first;
        if let Some(settling) = &mut self.settling {
            settling.retain(|(nth, _)| *nth > first);
            settling.iter_mut().for_each(|(nth, _)| *nth -= first);
        }
    }

    /// From now on keeps what a sync has passed, until [`History::settle`] drops it.
    pub fn expect_lies(&mut self) {
        self.settling = Some(Vec::new());
    }

    /// Says that what has been synced settles a [`WINDOW`] after the card's first `flushes`.
    pub fn start_settling(&mut self, flushes: u64) {
        if let Some(settling) = &mut self.settling {
            if settling.last().map_or(0, |(nth, _)| *nth) < self.synced {
                settling.push((self.synced, flushes + WINDOW as u64));
            }
        }
    }

    /// Forgets what a card cannot go back to after `flushes`.
    pub fn settle(&mut self, flushes: u64) {
        let mut settling = self.settling.iter().flatten();
        let settled = settling.rfind(|(_, due)| *due <= flushes);
        self.forget_before(settled.map_or(0, |(nth, _)| *nth));
    }

    /// Says that the device has been powered up, so that it can no longer lose the present.
    pub fn restart(&mut self) {
        self.forget_past();
        self.forget_before(self.synced);
    }

    /// How many moments there are.
    pub fn count(&self) -> usize {
        self.moments.len()
    }

    /// Says that the present is durable.
    pub fn forget_past(&mut self) {
        self.sync(self.moments.len() - 1);
    }

    /// Panics unless `seen` is the volume now.
    pub fn expect_now(&self, seen: &Model) {
        assert!(
            seen == self.now(),
            "the volume is not as the model:\n{}",
            diff(seen, self.now())
        );
    }

    /// Panics unless `seen` is one of the moments, and returns the last that it is or leads to.
    pub fn expect_some(&self, seen: &Model) -> usize {
        let fits = |nth: &usize| {
            let moment = &self.moments[*nth];
            moment.model == *seen
                || *nth > 0 && moment.passes_through(&self.moments[nth - 1].model, seen)
        };
        let nth = (0..self.moments.len()).rfind(fits).unwrap_or_else(|| {
            let diffs = self
                .moments
                .iter()
                .map(|moment| diff(seen, &moment.model))
                .enumerate();
            let (nth, diff) = diffs.min_by_key(|(_, diff)| diff.len()).expect("a moment");
            let count = self.moments.len();
            panic!("the promise is broken: of {count} moments the nearest is {nth}:\n{diff}")
        });
        // What was written after an operation is not due in the middle of it.
        let reached = nth - usize::from(self.moments[nth].model != *seen);
        for promise in &self.moments[reached].promises {
            promise.check(&seen.live);
        }
        nth
    }

    /// Makes `seen`, which has to be one of the moments, the present, and drops those after it.
    ///
    /// Returns whether all that was synced is kept.
    pub fn go_back_to(&mut self, seen: Model) -> bool {
        let nth = self.expect_some(&seen);
        self.moments.truncate(nth + 1);
        let is_whole = seen == *self.now();
        if !is_whole {
            Rc::make_mut(&mut self.moments[nth]).model = seen;
        }
        self.promise(Vec::new());
        let keeps_synced = nth > self.synced || nth == self.synced && is_whole;
        self.synced = self.synced.min(nth);
        keeps_synced
    }
}

/// The keys at which two maps differ, with both values.
fn differing<'a, K: Ord, V: PartialEq>(
    seen: &'a BTreeMap<K, V>,
    expected: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let keys: BTreeSet<_> = seen.keys().chain(expected.keys()).collect();
    keys.into_iter()
        .map(|key| (key, seen.get(key), expected.get(key)))
        .filter(|it| it.1 != it.2)
}

fn note<T: Debug + PartialEq>(text: &mut String, what: impl Debug, seen: T, expected: T) {
    if seen != expected {
        _ = writeln!(text, "  {what:?}: {seen:?}\n    instead of {expected:?}");
    }
}

/// How two inodes differ.
pub fn diff_nodes(seen: &Node, expected: &Node) -> String {
    let (mut text, ino) = (String::new(), seen.inode.ino);
    note(&mut text, ino, seen.inode, expected.inode);
    for (name, seen, expected) in differing(&seen.entries, &expected.entries) {
        note(&mut text, (ino, "entry", name), seen, expected);
    }
    for (name, seen, expected) in differing(&seen.xattrs, &expected.xattrs) {
        note(&mut text, (ino, "xattr", name), seen, expected);
    }
    for (index, seen, expected) in differing(&seen.blocks, &expected.blocks).take(8) {
        note(&mut text, (ino, "block", index), seen, expected);
    }
    text
}

fn diff_trees(seen: &Tree, expected: &Tree) -> String {
    let mut text = String::new();
    note(&mut text, "next inode", seen.next_ino, expected.next_ino);
    for (ino, seen, expected) in differing(&seen.nodes, &expected.nodes) {
        match seen.zip(expected) {
            Some((seen, expected)) => text += &diff_nodes(seen, expected),
            None => note(
                &mut text,
                (ino, "exists"),
                seen.is_some(),
                expected.is_some(),
            ),
        }
    }
    text
}

fn diff(seen: &Model, expected: &Model) -> String {
    let mut text = diff_trees(&seen.live, &expected.live);
    for (name, seen, expected) in differing(&seen.snapshots, &expected.snapshots) {
        match seen.zip(expected) {
            Some((seen, expected)) => {
                _ = write!(
                    text,
                    "in snapshot {name:?}:\n{}",
                    diff_trees(seen, expected)
                );
            }
            None => note(
                &mut text,
                (name, "exists"),
                seen.is_some(),
                expected.is_some(),
            ),
        }
    }
    text
}
