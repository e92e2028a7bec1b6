// SPDX-License-Identifier: GPL-2.0

//! The devices, and the amounts of data, that workloads run with.

use crate::workload::{self, Limits};
use crate::{one_in, pick, Op, Rig, Shape, Workload, KIB, MIB};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{Error, Layout, Result};

/// The smallest conventional device.
pub const SMALLEST: Shape = Shape::plain(32 * MIB);
/// A zoned device that holds only 8 MiB, so that it is soon full and its zones soon used again.
pub const CRAMPED: Shape = Shape::zoned(64, 512 * KIB, 128 * KIB, 14);

/// A card that is as small, and on which discarded logs linger.
pub const CRAMPED_CARD: Shape = Shape::plain(8 * MIB);
/// A card with erase blocks of 1 MiB, from which on parity is the default.
pub const CARD: Shape = Shape {
    peb_size: Some(MIB),
    ..Shape::plain(64 * MIB)
};
/// A card whose erase blocks have two stripes.
pub const LARGE_CARD: Shape = Shape {
    peb_size: Some(3 * MIB),
    ..Shape::plain(192 * MIB)
};
/// The smallest device for a RAID: a PEB is four physical erase blocks.
pub const RAID: Shape = Shape {
    peb_size: Some(512 * KIB),
    ..SMALLEST
};

/// Devices of every kind.
pub const SHAPES: &[Shape] = &[
    SMALLEST,
    CRAMPED,
    Shape {
        peb_size: Some(384 * KIB),
        start: 1000 * KIB,
        ..SMALLEST
    },
    RAID,
    Shape::zoned(64, MIB, 700 * KIB, 8),
    Shape::plain(1024 * MIB),
];

/// Parity, with every log aligned.
pub const ALIGNED_PARITY: Features = Features {
    compatible: Layout::ALIGNED.compatible,
    ..Layout::PARITY
};

/// The features of a RAID of four.
pub fn raid() -> Features {
    Layout::raid(4).expect("a RAID of four")
}

/// A kind of run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    /// A few small files, on any device.
    Few,
    /// Hundreds of inodes, for tall trees of inodes and names.
    Many,
    /// A few long files with many extents.
    Fragmented,
    /// A small volume that is kept full, so that the collector is always at work.
    Cramped,
    /// The same on a conventional device, where discarded logs linger.
    Full,
    /// A small, full volume with snapshots, and thousands of blocks that compress 200 to 1.
    Dense,
}

impl Scenario {
    /// Every kind.
    pub const ALL: [Self; 6] = [
        Self::Few,
        Self::Many,
        Self::Fragmented,
        Self::Cramped,
        Self::Full,
        Self::Dense,
    ];

    /// A device for it.
    pub fn shape(self, rng: &mut Rng) -> Shape {
        match self {
            Self::Cramped | Self::Dense => CRAMPED,
            Self::Full => pick(rng, &[SMALLEST, SHAPES[2]]),
            _ if rng.bool() => SMALLEST,
            _ => pick(rng, SHAPES),
        }
    }

    /// Whether it keeps its volume full.
    pub fn is_full(self) -> bool {
        matches!(self, Self::Cramped | Self::Full | Self::Dense)
    }

    /// A device for it that suits `features`. It may be a card, and has to be if `is_card`.
    pub fn device(self, rng: &mut Rng, features: Features, is_card: bool) -> Shape {
        let usual = self.shape(rng);
        let is_swapped = is_card && usual.zones.is_some() || one_in(rng, 3);
        let shape = match self {
            _ if features == raid() && self.is_full() => RAID,
            _ if features == raid() => pick(rng, &[RAID, CARD]),
            Self::Full => usual,
            Self::Cramped | Self::Dense if is_swapped => CRAMPED_CARD,
            _ if is_swapped => pick(rng, &[CARD, CARD, LARGE_CARD]),
            _ => usual,
        };
        match one_in(rng, 3) {
            true => shape,
            false => shape.overwriting(),
        }
    }

    /// A workload for it.
    pub fn workload(self, rng: &mut Rng) -> Workload {
        let (inodes, blocks, span) = match self {
            Self::Few => (12, Some(48), 8),
            Self::Many => (300, Some(100), 2),
            Self::Fragmented => (6, Some(400), 600),
            Self::Cramped => (40, None, 48),
            Self::Full => (40, None, 200),
            Self::Dense => (8, None, 300),
        };
        let (snapshots, dense_blocks) = match self {
            Self::Dense => (pick(rng, &[1, 2, 3]), 12_000),
            _ => (pick(rng, &[0, 0, 1, 3]), 0),
        };
        Workload::new(
            rng,
            Limits {
                inodes,
                blocks,
                dense_blocks,
                span,
                snapshots,
            },
        )
    }

    /// An empty volume with random settings, and a workload for it.
    pub fn start(self, rng: &mut Rng) -> (Rig, Workload) {
        let features = pick(rng, &[Features::default(), DELTAS]);
        (
            Rig::with_features(self.shape(rng), features, workload::options(rng)),
            self.workload(rng),
        )
    }
}

impl Rig {
    /// The next operation of `workload`.
    pub fn draw(&self, workload: &mut Workload) -> Op {
        workload.next(self.model(), self.free_blocks())
    }

    /// Runs `count` operations, and stops early only if the device has made one fail.
    pub fn run(&mut self, workload: &mut Workload, count: u64) -> Result<()> {
        for _ in 0..count {
            if self.apply(&self.draw(workload)) == Err(Error::Io) {
                return Err(Error::Io);
            }
        }
        Ok(())
    }

    /// Sometimes compares an inode with the model, which also changes what is cached.
    pub fn spot_check(&self, rng: &mut Rng) {
        let nodes = &self.model().live.nodes;
        if let Some(ino) = nodes
            .keys()
            .nth(rng.usize(..nodes.len()))
            .filter(|_| one_in(rng, 16))
        {
            self.verify_inode(*ino);
        }
    }
}
