// SPDX-License-Identifier: GPL-2.0

//! The blocks that the trees claim against those that the offset table has.
//!
//! Both are ranges, so an extent costs the same however long it claims to be.

use super::{Kind, Report};
use crate::survey::{Attribute, Branch, File, Outline, Trail};
use ssdfs_core::format::fingerprint::RUN_BLOCKS;
use ssdfs_core::format::fork::{ExtentState, Mapping};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::piece::Class;
use ssdfs_core::format::{BlockNo, Extent};
use ssdfs_core::Error;
use std::collections::{BTreeSet, HashSet};
use std::iter;

/// What is in a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Node,
    Data,
    Damage(Error),
}

impl Content {
    pub fn of(class: Class) -> Self {
        if class == Class::Node {
            Self::Node
        } else {
            Self::Data
        }
    }
}

/// The blocks of one view, in order.
#[derive(Default)]
pub struct Runs(Vec<(Extent, Content)>);

impl Runs {
    /// Adds a block after all others.
    pub fn push(&mut self, block: BlockNo, holds: Content) {
        match self.0.last_mut() {
            Some((last, same)) if last.end() == block && *same == holds => last.len += 1,
            _ => self.0.push((
                Extent {
                    start: block,
                    len: 1,
                },
                holds,
            )),
        }
    }

    /// The blocks that hold `wanted`.
    pub fn blocks(&self, wanted: Content) -> impl Iterator<Item = BlockNo> + '_ {
        let runs = self.0.iter().filter(move |(_, holds)| *holds == wanted);
        runs.flat_map(|(run, _)| run.start.0..run.end().0)
            .map(BlockNo)
    }

    /// What `block` holds, unless it is free.
    pub fn at(&self, block: BlockNo) -> Option<Content> {
        let extent = between(block, block.plus(1));
        self.within(extent).next().map(|(_, holds)| holds)
    }

    /// Whether a block cannot be read that no repair has marked.
    pub fn has_damage(&self) -> bool {
        let is_new = |holds| matches!(holds, Content::Damage(error) if error != Error::LOST);
        self.0.iter().any(|(_, holds)| is_new(*holds))
    }

    /// All of `extent` in parts, the free ones too.
    pub fn split(&self, extent: Extent) -> Vec<(Extent, Option<Content>)> {
        let (mut parts, mut next) = (Vec::new(), extent.start);
        for (run, holds) in self.within(extent) {
            parts.extend([(between(next, run.start), None), (run, Some(holds))]);
            next = run.end();
        }
        parts.push((between(next, extent.end()), None));
        parts.retain(|(part, _)| part.len > 0);
        parts
    }

    /// What there is of `extent`.
    pub fn within(&self, extent: Extent) -> impl Iterator<Item = (Extent, Content)> + '_ {
        let first = self.0.partition_point(|(run, _)| run.end() <= extent.start);
        self.0[first..]
            .iter()
            .take_while(move |(run, _)| run.start < extent.end())
            .map(move |(run, holds)| {
                (
                    between(run.start.max(extent.start), run.end().min(extent.end())),
                    *holds,
                )
            })
    }
}

fn between(start: BlockNo, end: BlockNo) -> Extent {
    Extent {
        start,
        len: end.0 - start.0,
    }
}

/// A set of blocks.
pub struct BlockSet(Vec<Extent>);

impl BlockSet {
    pub fn contains(&self, block: BlockNo) -> bool {
        let next = self
            .0
            .get(self.0.partition_point(|extent| extent.end() <= block));
        next.is_some_and(|extent| extent.contains(block))
    }

    pub fn iter(&self) -> impl Iterator<Item = BlockNo> + '_ {
        let numbers = self.0.iter().flat_map(|it| it.start.0..it.end().0);
        numbers.map(BlockNo)
    }
}

/// What a block is claimed for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// File data, the only kind that can be shared.
    Data,
    Node,
    Attribute,
    Preallocated,
    Spare,
}

struct Claim {
    extent: Extent,
    /// Zero for the volume's own trees and the invalidation queue.
    ino: Ino,
    purpose: Purpose,
}

/// All claims in one view.
#[derive(Default)]
pub struct Claims {
    all: Vec<Claim>,
    has_lost_records: bool,
}

/// What a repair needs to know of a comparison.
#[derive(Default)]
pub struct Verdict {
    /// The blocks that nothing claims.
    pub leaks: Vec<Extent>,
    /// The inodes that claim a block which they cannot have, other than for data.
    pub trespassers: HashSet<Ino>,
    /// Whether a tree leads to a node that a repair has marked as lost.
    pub has_marked_nodes: bool,
}

impl Claims {
    fn add(&mut self, ino: Ino, purpose: Purpose, extent: Extent) {
        if extent.len > 0 {
            self.all.push(Claim {
                extent,
                ino,
                purpose,
            });
        }
    }

    pub fn add_nodes(&mut self, ino: Ino, trail: &Trail) {
        self.has_lost_records |= !trail.lost.is_empty();
        for block in &trail.nodes {
            self.add(
                ino,
                Purpose::Node,
                Extent {
                    start: *block,
                    len: 1,
                },
            );
        }
    }

    fn add_trees(&mut self, ino: Ino, mappings: &Branch<Mapping>, attributes: &Branch<Attribute>) {
        self.add_nodes(ino, &mappings.trail);
        self.add_nodes(ino, &attributes.trail);
        for mapping in &mappings.items {
            let is_empty = mapping.state == ExtentState::Preallocated;
            self.add(
                ino,
                if is_empty {
                    Purpose::Preallocated
                } else {
                    Purpose::Data
                },
                mapping.extent,
            );
        }
        for extent in attributes
            .items
            .iter()
            .filter_map(|attribute| attribute.extent)
        {
            self.add(ino, Purpose::Attribute, extent);
        }
    }

    pub fn add_file(&mut self, file: &File) {
        let ino = file.inode.ino;
        self.add(ino, Purpose::Spare, file.inode.spare);
        self.add_nodes(ino, &file.entries.trail);
        self.add_trees(ino, &file.mappings, &file.attributes);
    }

    pub fn add_outline(&mut self, outline: &Outline) {
        self.add_nodes(Ino(0), &outline.trail);
        for (_, trail) in outline.branches() {
            self.add_nodes(Ino(0), trail);
        }
        for tree in &outline.queue.items {
            self.add_trees(Ino(0), &tree.mappings, &tree.attributes);
        }
    }

    /// Whether a tree is incomplete, and so may own more blocks.
    pub fn has_lost_records(&self) -> bool {
        self.has_lost_records
    }

    pub fn preallocated(&self) -> u64 {
        let claims = self
            .all
            .iter()
            .filter(|claim| claim.purpose == Purpose::Preallocated);
        claims
            .map(|claim| claim.extent.len)
            .fold(0, u64::saturating_add)
    }

    /// The blocks that are claimed for what they hold.
    pub fn cover(&self) -> BlockSet {
        let is_written =
            |nth: &usize| matches!(self.all[*nth].purpose, Purpose::Node | Purpose::Attribute);
        let mut extents = Vec::new();
        self.sweep(iter::empty(), |extent, active| {
            if !active.data.is_empty() || active.sole.iter().any(is_written) {
                extents.push(extent);
            }
        });
        BlockSet(extents)
    }

    /// The extents that several files map, each with their number.
    pub fn shared(&self) -> Vec<(Extent, u64)> {
        let mut shared: Vec<(Extent, u64)> = Vec::new();
        self.sweep(iter::empty(), |extent, active| {
            match (shared.last_mut(), active.data.len() as u64) {
                (_, 0 | 1) => {}
                (Some((last, same)), owners) if last.end() == extent.start && *same == owners => {
                    last.len += extent.len
                }
                (_, owners) => shared.push((extent, owners)),
            }
        });
        shared
    }

    /// Shows `visit` each range between two `edges` or ends of claims, with the claims on it.
    fn sweep(&self, edges: impl Iterator<Item = BlockNo>, mut visit: impl FnMut(Extent, &Active)) {
        let ends = self.all.iter().enumerate().flat_map(|(nth, claim)| {
            [claim.extent.start, claim.extent.end()].map(|block| (block, nth))
        });
        let mut events: Vec<_> = ends.chain(edges.map(|block| (block, usize::MAX))).collect();
        events.sort_unstable();
        let (mut active, mut from) = (Active::default(), BlockNo(0));
        for (block, nth) in events {
            if from < block {
                visit(between(from, block), &active);
                from = block;
            }
            if let Some(claim) = self.all.get(nth) {
                let is_data = claim.purpose == Purpose::Data;
                let set = if is_data {
                    &mut active.data
                } else {
                    &mut active.sole
                };
                if !set.remove(&nth) {
                    set.insert(nth);
                }
            }
        }
    }

    /// Compares the claims with each other, with the shared extents and with `runs`.
    pub fn check(
        &self,
        outline: &Outline,
        runs: &Runs,
        next_block: BlockNo,
        report: &mut Report,
    ) -> Verdict {
        let shared = &outline.shared.items;
        if !shared.is_sorted_by(|left, right| left.0.end() <= right.0.start) {
            report.add(Kind::Count, None, "shared extents overlap");
        }
        let mut listed = Runs::default();
        for (first, run) in &outline.candidates.items {
            let members = (0..RUN_BLOCKS).filter(|nth| run.members >> nth & 1 == 1);
            members.for_each(|nth| listed.push(first.plus(nth), Content::Data));
        }
        let extents = runs
            .0
            .iter()
            .chain(&listed.0)
            .map(|run| run.0)
            .chain(shared.iter().map(|record| record.0));
        let edges = extents
            .flat_map(|extent| [extent.start, extent.end()])
            .chain([next_block]);
        let (mut verdict, mut blamed) = (Verdict::default(), HashSet::new());
        self.sweep(edges, |extent, active| {
            let blocks = || format!("blocks {} to {}", extent.start.0, extent.end().0 - 1);
            let holds = runs.within(extent).next().map(|(_, holds)| holds);
            let record = shared.get(shared.partition_point(|it| it.0.end() <= extent.start));
            let stored = record
                .filter(|it| it.0.contains(extent.start))
                .map_or(1, |it| it.1);
            let owners = active.data.len().max(1) as u64;
            if stored != owners {
                report.compare(
                    None,
                    &format!("the count of owners of {}", blocks()),
                    stored,
                    owners,
                );
            }
            if active.data.is_empty() && listed.within(extent).next().is_some() {
                let message = format!("{} are no file's, and may be deduplicated", blocks());
                report.add(Kind::Count, None, message);
            }
            let Some(first) = active.sole.first().or(active.data.first()) else {
                verdict.leaks.extend(holds.map(|_| extent));
                return;
            };
            let is_marked = holds == Some(Content::Damage(Error::LOST));
            let (kind, fault) = match (self.all[*first].purpose, holds) {
                _ if extent.start >= next_block => (Kind::Overlap, "were never allocated".into()),
                _ if !active.sole.is_empty() && active.sole.len() + active.data.len() > 1 => {
                    (Kind::Overlap, "have another owner".into())
                }
                // The walk of its tree has read it, and said what is wrong with it.
                (Purpose::Node, _) => return verdict.has_marked_nodes |= is_marked,
                (Purpose::Preallocated | Purpose::Spare, None) => return,
                (Purpose::Preallocated | Purpose::Spare, _) => {
                    (Kind::Overlap, "should be unwritten".into())
                }
                (_, Some(Content::Data)) => return,
                (_, Some(Content::Node)) => (Kind::Data, "hold b-tree nodes".into()),
                _ if is_marked => (Kind::Data, "cannot be read".into()),
                (_, Some(Content::Damage(error))) => {
                    (Kind::Data, format!("cannot be read: {error}"))
                }
                (_, None) => (Kind::Data, "are missing".into()),
            };
            // Each claim is named once, and only so many for a range, which keeps this linear.
            const MOST_NAMED: usize = 1000;
            for nth in active.sole.iter().chain(&active.data).take(MOST_NAMED) {
                let Claim { ino, purpose, .. } = self.all[*nth];
                if kind == Kind::Overlap && purpose != Purpose::Data {
                    verdict.trespassers.insert(ino);
                }
                let is_known = is_marked && kind == Kind::Data;
                if blamed.insert((*nth, kind as u8, is_known)) {
                    let inode = ino.is_valid().then_some(ino.0);
                    let add = if is_known {
                        Report::add_loss
                    } else {
                        Report::add
                    };
                    add(report, kind, inode, format!("{} {fault}", blocks()));
                }
            }
        });
        if let Some(first) = verdict.leaks.first() {
            let count: u64 = verdict.leaks.iter().map(|leak| leak.len).sum();
            let message = format!("nothing owns {count} blocks, from block {}", first.start.0);
            report.add(Kind::Leak, None, message);
        }
        verdict
    }
}

/// The claims on one range.
#[derive(Default)]
struct Active {
    data: BTreeSet<usize>,
    sole: BTreeSet<usize>,
}
