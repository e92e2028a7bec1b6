// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a file are updated.

use fastrand::Rng;
use std::collections::BTreeSet;

/// How updates are spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    /// Evenly.
    Uniform,
    /// By a Zipf law with exponent 0.99, the popular blocks scattered over the file.
    Zipf,
    /// Nine in ten to a tenth of the file, which moves on by its own size for each file's worth.
    Shifting,
}

/// Draws blocks by a pattern.
pub struct Picker {
    pattern: Pattern,
    by_rank: Vec<u64>,
    cumulative_weights: Vec<f64>,
    drawn: usize,
}

impl Picker {
    /// For a file of `blocks` blocks.
    pub fn new(pattern: Pattern, blocks: u64, rng: &mut Rng) -> Self {
        let mut by_rank: Vec<u64> = (0..blocks).collect();
        rng.shuffle(&mut by_rank);
        let add = |sum: &mut f64, rank: u64| {
            *sum += (rank as f64).powf(-0.99);
            Some(*sum)
        };
        Self {
            pattern,
            by_rank,
            cumulative_weights: (1..=blocks).scan(0.0, add).collect(),
            drawn: 0,
        }
    }

    /// The blocks, from the one that is most popular at the start.
    pub fn by_rank(&self) -> &[u64] {
        &self.by_rank
    }

    /// The blocks of the next `count` updates.
    pub fn pick_some(&mut self, rng: &mut Rng, count: u64) -> BTreeSet<u64> {
        (0..count).map(|_| self.pick(rng)).collect()
    }

    fn pick(&mut self, rng: &mut Rng) -> u64 {
        let blocks = self.by_rank.len();
        self.drawn += 1;
        let rank = match self.pattern {
            Pattern::Zipf => {
                let weight = rng.f64() * self.cumulative_weights[blocks - 1];
                self.cumulative_weights.partition_point(|sum| *sum < weight)
            }
            Pattern::Shifting if rng.u8(..10) > 0 => self.drawn / 10 + rng.usize(..blocks / 10),
            _ => rng.usize(..blocks),
        };
        self.by_rank[rank % blocks]
    }
}
