// SPDX-License-Identifier: GPL-2.0

//! Random operations. Each workload has a mix of its own, in which some kinds are absent and
//! others crowd, as an even mix seldom builds up the states in which bugs are.

mod dice;
mod features;

use crate::content::Texture;
use crate::model::Model;
use crate::page_cache::WHOLE_FILE;
use crate::{one_in, pick, up_to, Op};
use dice::Dice;
use fastrand::Rng;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::Codec;
use ssdfs_core::options::VictimPolicy;
use ssdfs_core::{Defrag, DefragMode, Options, Policy, SyncMode, ZstdLevel};
use std::collections::BTreeSet;

/// How much a workload stores.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// It removes inodes while it has more than this.
    pub inodes: usize,
    /// It cuts files while they have more blocks than this. With `None` it keeps the volume full.
    pub blocks: Option<usize>,
    /// While a volume that is kept full has fewer blocks than this, it gets some that take next
    /// to no room, and whose rows are most of what they cost.
    pub dense_blocks: usize,
    /// Most writes are to this many blocks at the start of a file.
    pub span: u64,
    /// The number of names for snapshots.
    pub snapshots: u8,
}

/// Draws an operation, unless the volume has nothing to do it to.
type Draw = fn(&mut Dice<'_>) -> Option<Op>;

/// Each kind of operation, with its usual weight.
const KINDS: &[(u32, Draw)] = &[
    (120, |dice| {
        let (path, new) = (dice.new_path(), dice.template());
        let new = dice.suited(path.0, new);
        Some(Op::Create(path, new))
    }),
    (10, |dice| {
        let (dir, new) = (dice.directory(), dice.regular_template());
        Some(Op::CreateUnnamed(dir, dice.suited(dir, new)))
    }),
    (20, |dice| {
        Some(Op::Link(dice.new_path(), dice.node(|_| true)?.inode.ino))
    }),
    (40, |dice| dice.remove()),
    (50, |dice| dice.rename()),
    (40, |dice| dice.release()),
    (30, |dice| dice.set_attributes()),
    (50, |dice| dice.set_xattr()),
    (200, |dice| dice.write_blocks()),
    (80, |dice| dice.overwrite()),
    (80, |dice| dice.write_at()),
    (60, |dice| dice.copy()),
    (120, |dice| dice.copy_changed()),
    (30, |dice| dice.truncate()),
    (20, |dice| dice.preallocate()),
    (20, |dice| {
        dice.file()
            .map(|file| Op::Punch(file.inode.ino, dice.range()))
    }),
    (15, |dice| dice.collapse()),
    (15, |dice| dice.insert_hole()),
    (30, |dice| dice.clone_range()),
    (5, |dice| dice.snapshot_name().map(Op::CreateSnapshot)),
    (5, |dice| dice.snapshot_name().map(Op::DeleteSnapshot)),
    (2, |dice| dice.snapshot_name().map(Op::RollBack)),
    (60, |_| Some(Op::Sync)),
    (60, |dice| dice.fsync()),
    (10, |dice| dice.set_sync_mode()),
    (60, |_| Some(Op::Commit)),
    (40, |dice| {
        Some(Op::Background(1 + up_to(dice.rng, 16), dice.rng.bool()))
    }),
    (4, |_| Some(Op::Checkpoint)),
    (1, |dice| Some(Op::Trim(0..up_to(dice.rng, 64 << 20)))),
    (3, |_| Some(Op::ReclaimSpace)),
    (20, |dice| {
        Some(Op::Shrink(up_to(dice.rng, 10_000) as usize))
    }),
    (3, |dice| Some(Op::SetOptions(options(dice.rng)))),
    (1, |_| Some(Op::Remount)),
    (2, |_| Some(Op::Reopen)),
    (1, |_| Some(Op::Abandon)),
];

/// What a workload with a page cache and a service has besides, with its weight.
const BUFFERED_KINDS: &[(u32, Draw)] = &[
    (400, |dice| dice.write()),
    (60, |dice| dice.write_back()),
    (60, |dice| Some(Op::Close(dice.file()?.inode.ino))),
    (20, |dice| Some(Op::Truncate(dice.file()?.inode.ino, 0))),
    (10, |dice| dice.publish()),
    (40, |dice| Some(Op::Seek(dice.file()?.inode.ino))),
    (60, |dice| Some(Op::Wait(up_to(dice.rng, 12_000)))),
];

/// What moves the most space about. A dense workload has more of these.
const SPACE_KINDS: &[Draw] = &[
    |dice| dice.snapshot_name().map(Op::CreateSnapshot),
    |dice| dice.snapshot_name().map(Op::CreateSnapshot),
    |dice| dice.snapshot_name().map(Op::DeleteSnapshot),
    |dice| dice.snapshot_name().map(Op::RollBack),
    |dice| dice.preallocate(),
    |dice| dice.truncate(),
];

/// Settings of every kind, with caches down to nothing.
pub fn options(rng: &mut Rng) -> Options {
    use VictimPolicy::*;
    let usual = Options::default();
    // The slow codecs come less often.
    let codec = if rng.bool() {
        pick(rng, Codec::ALL)
    } else {
        pick(rng, &Codec::ALL[..3])
    };
    Options {
        codec,
        diffs: !one_in(rng, 6),
        inline_data: !one_in(rng, 6),
        dictionary: !one_in(rng, 6),
        dedup: rng.bool(),
        victims: pick(rng, &[Greedy, CostBenefit, CostHotness]),
        grouping: !one_in(rng, 4),
        cache_blocks: pick(rng, &[0, 4, 64, usual.cache_blocks, usual.cache_blocks]),
        cache_fragments: pick(rng, &[0, 4, usual.cache_fragments, usual.cache_fragments]),
        changed_fragments: pick(rng, &[64, usual.changed_fragments]),
        ..usual
    }
}

/// A policy that falls back, with any number of heads.
pub fn policy(rng: &mut Rng) -> Policy {
    let (usual, fewer) = (Policy::default(), rng.u32(Policy::HEADS));
    Policy {
        heads: pick(rng, &[usual.heads, fewer]),
        levels_wear: !one_in(rng, 4),
        sync_mode: pick(rng, &[SyncMode::Durable, SyncMode::Ordered]),
        makes_deltas: !one_in(rng, 8),
        ..usual
    }
}

/// A source of operations.
pub struct Workload {
    rng: Rng,
    limits: Limits,
    /// A kind of operation for each unit of weight.
    mix: Vec<Draw>,
    /// The files that may be longer in the page cache than in the model.
    cached: BTreeSet<Ino>,
    is_buffered: bool,
}

impl Workload {
    /// A workload with a random mix.
    pub fn new(rng: &mut Rng, limits: Limits) -> Self {
        let mut mix = Vec::new();
        for (kind, (weight, draw)) in KINDS.iter().enumerate() {
            let factor = pick(rng, &[0, 1, 1, 1, 1, 1, 1, 4]).max(u32::from(kind == 0));
            mix.extend((0..weight * factor).map(|_| *draw));
        }
        Self {
            rng: rng.fork(),
            limits,
            mix,
            cached: BTreeSet::new(),
            is_buffered: false,
        }
    }

    /// Adds buffered writes and the passing of time. Dirty blocks then hold space between
    /// operations, and only a [`Rig`](crate::Rig) can run those.
    pub fn buffered(mut self) -> Self {
        for (weight, draw) in BUFFERED_KINDS {
            self.mix.extend((0..*weight).map(|_| *draw));
        }
        self.is_buffered = true;
        self
    }

    /// Adds what needs a volume with every [`Feature`](ssdfs_core::Feature).
    pub fn with_features(mut self) -> Self {
        for (weight, draw) in features::KINDS {
            self.mix.extend((0..*weight).map(|_| *draw));
        }
        self
    }

    /// Whether it leaves dirty blocks in a page cache.
    pub fn is_buffered(&self) -> bool {
        self.is_buffered
    }

    /// The rewriting of one of the files of `model`, if it has any.
    pub fn defrag(&mut self, model: &Model) -> Option<Op> {
        let mut dice = Dice {
            rng: &mut self.rng,
            tree: &model.live,
            limits: self.limits,
        };
        let ino = dice.file()?.inode.ino;
        let request = Defrag {
            mode: pick(
                dice.rng,
                &[DefragMode::Rewrite, DefragMode::Rewrite, DefragMode::DryRun],
            ),
            zstd_level: ZstdLevel::new(pick(dice.rng, &[0, 0, 1, 3])),
            unshares: one_in(dice.rng, 3),
        };
        Some(Op::Defrag(ino, request))
    }

    /// The next operation on a volume that holds `model`, and has room for `free_blocks`.
    pub fn next(&mut self, model: &Model, free_blocks: u64) -> Op {
        let tree = &model.live;
        let blocks: usize = tree.nodes.values().map(|node| node.blocks.len()).sum();
        let mut dice = Dice {
            rng: &mut self.rng,
            tree,
            limits: self.limits,
        };
        loop {
            let steers = dice.rng.bool();
            let op = if steers && tree.nodes.len() > self.limits.inodes {
                dice.release().or_else(|| dice.remove())
            } else if steers && self.limits.blocks.is_some_and(|most| blocks > most) {
                dice.truncate()
            } else if steers && self.limits.blocks.is_none() && free_blocks > 8 {
                let is_dense = blocks < self.limits.dense_blocks && !one_in(dice.rng, 16);
                let texture = if is_dense {
                    Texture::Repeated
                } else {
                    Texture::Noise
                };
                dice.fill(free_blocks, texture)
            } else if self.limits.dense_blocks > 0 && one_in(dice.rng, 16) {
                pick(dice.rng, SPACE_KINDS)(&mut dice)
            } else {
                pick(dice.rng, &self.mix)(&mut dice)
            };
            match op {
                // A clone is drawn for the size of its source, which the model may not have yet.
                Some(Op::CloneRange { source, .. }) if self.cached.remove(&source) => {
                    return Op::WriteBack(source, WHOLE_FILE);
                }
                Some(op) => {
                    if let Op::Write(ino, ..) = op {
                        self.cached.insert(ino);
                    }
                    return op;
                }
                None => {}
            }
        }
    }
}
