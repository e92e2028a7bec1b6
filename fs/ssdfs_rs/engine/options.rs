// SPDX-License-Identifier: GPL-2.0

//! Choices that last for one mount and leave the format alone.

use super::format::{Codec, BLOCK_SIZE};
use core::ops::RangeInclusive;

/// How hard zstd tries. No level needs more memory or time to decompress than another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZstdLevel(u8);

impl ZstdLevel {
    /// The numbers that are levels.
    pub const NUMBERS: RangeInclusive<u32> = 1..=19;
    /// The fastest.
    pub const DEFAULT: Self = Self(1);

    /// The level with this number, if there is one.
    pub fn new(number: u32) -> Option<Self> {
        Self::NUMBERS
            .contains(&number)
            .then_some(Self(number as u8))
    }

    /// Its number.
    pub const fn get(self) -> u8 {
        self.0
    }
}

/// How the collector picks the erase block to empty next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VictimPolicy {
    /// The emptiest.
    Greedy,
    /// Free space weighed by the time since the erase block was written.
    CostBenefit,
    /// Free space weighed by the square root of the data's coldness (SFS, damped).
    CostHotness,
}

/// The engine's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The compressor for new data and metadata.
    pub codec: Codec,
    /// Store a changed block as a diff where that is smaller.
    pub diffs: bool,
    /// Keep small files among the inodes.
    pub inline_data: bool,
    /// Keep new long names in the shared dictionary.
    pub dictionary: bool,
    /// At writeback, share blocks that are stored already.
    pub dedup: bool,
    /// How the collector picks victims.
    pub victims: VictimPolicy,
    /// Group blocks by hotness. Without it, all of them share one write head.
    pub grouping: bool,
    /// Stop writing when metadata is found damaged.
    pub stop_on_damage: bool,
    /// The most b-tree nodes and old block contents to cache.
    pub cache_blocks: usize,
    /// The most offset table fragments to cache, changed ones aside.
    pub cache_fragments: usize,
    /// There is a checkpoint when this many fragments have changed. Until then they stay in memory.
    pub changed_fragments: usize,
}

impl Options {
    /// The defaults for a machine with `memory` bytes, of which each cache may take a 32nd.
    pub fn for_memory(memory: u64) -> Self {
        /// The room for a block's worth of rows doubles when one is added.
        const FRAGMENT_SIZE: usize = 2 * BLOCK_SIZE;
        /// With fewer, checkpoints would take much of what migration gains.
        const MIN_CHANGED_FRAGMENTS: usize = 512;
        let (most, share) = (Self::default(), memory / 32);
        let fitting = |size: usize| usize::try_from(share / size as u64).unwrap_or(usize::MAX);
        Self {
            cache_blocks: fitting(BLOCK_SIZE).min(most.cache_blocks),
            cache_fragments: fitting(FRAGMENT_SIZE).min(most.cache_fragments),
            changed_fragments: fitting(FRAGMENT_SIZE)
                .clamp(MIN_CHANGED_FRAGMENTS, most.changed_fragments),
            ..most
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            codec: Codec::Zstd,
            diffs: true,
            inline_data: true,
            dictionary: true,
            dedup: false,
            victims: VictimPolicy::CostBenefit,
            grouping: true,
            stop_on_damage: true,
            cache_blocks: 16384,
            cache_fragments: 8192,
            changed_fragments: 2048,
        }
    }
}
