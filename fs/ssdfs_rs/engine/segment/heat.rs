// SPDX-License-Identifier: GPL-2.0

//! What a file tells of how soon its new blocks will be replaced.

use crate::engine::format::log::Head;

/// The levels of coldness.
pub(super) const LEVELS: usize = 96;

/// The coldness of what is written once in `interval` of the clock: its logarithm, in half octaves.
pub(super) fn coldness_of(interval: u64) -> u8 {
    let interval = interval.max(2);
    let octave = interval.ilog2();
    (2 * octave as u8 + (interval >> (octave - 1) & 1) as u8).min(LEVELS as u8 - 1)
}

/// How long a program expects a file's data to last, beside that of other files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lifetime {
    /// It has not said.
    #[default]
    Unknown,
    /// The shortest.
    Short,
    /// Longer.
    Medium,
    /// Longer still.
    Long,
    /// The longest.
    Extreme,
}

/// What decides the head of a new piece.
#[derive(Clone, Copy)]
pub(crate) enum Heat {
    Head(Head),
    Coldness(u8),
}

impl Heat {
    pub(super) fn coldness(self) -> Option<u8> {
        match self {
            Self::Head(_) => None,
            Self::Coldness(coldness) => Some(coldness),
        }
    }
}

/// How often a file is written through, for as long as its inode is in memory.
#[derive(Default)]
pub(crate) struct FileHeat {
    pub(crate) hint: Lifetime,
    /// The clock at its first write, and the blocks that it has had since.
    since: u64,
    written: u64,
}

impl FileHeat {
    /// Counts a write of `count` blocks to a file of `blocks`, and returns their heat.
    pub(crate) fn write(&mut self, clock: u64, count: u64, blocks: u64) -> Heat {
        if self.written == 0 {
            self.since = clock;
        }
        self.written = self.written.saturating_add(count);
        let age = clock.saturating_sub(self.since);
        let interval = age.saturating_mul(blocks).checked_div(self.written);
        match self.hint {
            Lifetime::Unknown => Heat::Coldness(coldness_of(interval.unwrap_or(0))),
            Lifetime::Short => Heat::Head(Head::Hot),
            Lifetime::Medium => Heat::Head(Head::Warm),
            Lifetime::Long => Heat::Head(Head::Cold),
            Lifetime::Extreme => Heat::Head(Head::ReadOnly),
        }
    }
}
