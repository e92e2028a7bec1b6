// SPDX-License-Identifier: GPL-2.0

//! Which requests reveal an erase block, and when their times are clear enough to believe.

use anyhow::Result;
use std::ops::Range;

/// The smallest size that is tried, which is half of the smallest erase block.
pub const SMALLEST: u64 = 64 << 10;
const LARGEST: u64 = 64 << 20;
const MIB: u64 = 1 << 20;

/// A device whose requests can be timed, in seconds. Offsets count from the start of the disk.
pub trait Timer {
    fn span(&self) -> Range<u64>;
    fn time_read(&mut self, offset: u64, len: u64) -> Result<f64>;
    fn time_write(&mut self, runs: &[Range<u64>]) -> Result<f64>;
}

pub struct Finding {
    pub erase_size: Option<u64>,
    /// The time that was measured for each size.
    pub costs: Vec<(u64, f64)>,
}

/// The sizes from `first` on, doubling, of which the device has plenty.
fn sizes(device: &dyn Timer, first: u64) -> impl Iterator<Item = u64> {
    let most = LARGEST.min((device.span().end - device.span().start) / 32);
    (0..)
        .map(move |shift| first << shift)
        .take_while(move |size| *size <= most)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn bounds(costs: &[(u64, f64)]) -> (f64, f64) {
    let values = costs.iter().map(|(_, cost)| *cost);
    (
        values.clone().fold(f64::MAX, f64::min),
        values.fold(f64::MIN, f64::max),
    )
}

/// A read across the edge of an erase block is slower than one beside it, as flashbench found.
///
/// Odd multiples of a size are all such edges if it is the erase block or larger, so the cost
/// steps up there and stays.
pub fn by_reading(device: &mut dyn Timer) -> Result<Finding> {
    let powers = read_family(device, SMALLEST)?;
    if powers.erase_size.is_some() {
        return Ok(powers);
    }
    // Three-bit cells have erase blocks of three times a power of two.
    let triples = read_family(device, 3 * SMALLEST)?;
    Ok(if triples.erase_size.is_some() {
        triples
    } else {
        powers
    })
}

fn read_family(device: &mut dyn Timer, first: u64) -> Result<Finding> {
    const READ: u64 = 8192;
    let (mut costs, mut plain) = (Vec::new(), Vec::new());
    for size in sizes(device, first) {
        let mut extra = Vec::new();
        let lowest = (device.span().start / size + 2) | 1;
        for edge in (0..13).map(|nth| (lowest + 2 * nth) * size) {
            let mut fastest = [f64::MAX; 3];
            for _ in 0..7 {
                for (best, back) in fastest.iter_mut().zip([READ, READ / 2, 0]) {
                    *best = best.min(device.time_read(edge - back, READ)?);
                }
            }
            let [before, across, after] = fastest;
            extra.push(across - (before + after) / 2.0);
            plain.push(after);
        }
        costs.push((size, median(extra)));
    }
    let least_step = median(plain) / 20.0;
    let is_step = |at: &usize| {
        let ((_, below), (low, high)) = (bounds(&costs[..*at]), bounds(&costs[*at..]));
        low - below > least_step.max(2.0 * (high - low))
    };
    let step = (1..costs.len() - 1).rev().find(is_step);
    Ok(Finding {
        erase_size: step.map(|at| costs[at].0),
        costs,
    })
}

/// Scattered runs cost no more than a stream once each is a whole erase block, as in IotaFS.
pub fn by_writing(device: &mut dyn Timer) -> Result<Finding> {
    let mut tried: Vec<_> = sizes(device, SMALLEST)
        .chain(sizes(device, 3 * SMALLEST))
        .collect();
    tried.sort_unstable();
    let mut costs = Vec::new();
    for size in tried {
        let span = device.span();
        let (first, count) = (span.start.div_ceil(size), (8 * MIB / size).clamp(4, 32));
        let gap = (span.end / size - first) / count;
        // Backwards, so that no run continues the one before.
        let starts = (0..count).rev().map(|nth| (first + nth * gap) * size);
        let runs: Vec<_> = starts.map(|start| start..start + size).collect();
        let seconds = device.time_write(&runs)?.min(device.time_write(&runs)?);
        costs.push((size, seconds * MIB as f64 / (count * size) as f64));
    }
    let (best, _) = bounds(&costs);
    let cost = |size| costs.iter().find(|it| it.0 == size).map(|it| it.1);
    let is_fast = |size| cost(size).is_some_and(|it| it <= 1.15 * best);
    let knee = costs.iter().map(|it| it.0).find(|size| is_fast(*size));
    let is_sharp =
        |size: &u64| is_fast(size * 2) && cost(size / 2).is_some_and(|it| it >= 1.5 * best);
    Ok(Finding {
        erase_size: knee.filter(is_sharp),
        costs,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A card that rewrites whole erase blocks, or with none a device that shows nothing.
    struct Card {
        erase_size: Option<u64>,
        requests: u64,
    }

    impl Card {
        fn jitter(&mut self) -> f64 {
            self.requests += 1;
            1.0 + (self.requests.pow(2) % 97) as f64 / 2000.0
        }

        fn blocks(&self, bytes: &Range<u64>) -> Option<u64> {
            assert!(self.span().start <= bytes.start && bytes.end <= self.span().end);
            let size = self.erase_size?;
            Some(bytes.end.div_ceil(size) - bytes.start / size)
        }
    }

    impl Timer for Card {
        fn span(&self) -> Range<u64> {
            MIB..2000 * MIB
        }

        fn time_read(&mut self, offset: u64, len: u64) -> Result<f64> {
            let blocks = self.blocks(&(offset..offset + len)).unwrap_or(1);
            Ok((400e-6 + 150e-6 * blocks as f64) * self.jitter())
        }

        fn time_write(&mut self, runs: &[Range<u64>]) -> Result<f64> {
            let programmed = runs
                .iter()
                .map(|run| match self.blocks(run).zip(self.erase_size) {
                    Some((blocks, size)) => blocks * size,
                    None => run.end - run.start,
                });
            Ok(programmed.sum::<u64>() as f64 / 1e7 * self.jitter())
        }
    }

    #[test]
    fn finds_the_erase_block_or_says_that_it_cannot() {
        for erase_size in [None, Some(MIB / 8), Some(4 * MIB), Some(3 * MIB / 2)] {
            let card = &mut Card {
                erase_size,
                requests: 0,
            };
            assert_eq!(by_reading(card).unwrap().erase_size, erase_size);
            assert_eq!(by_writing(card).unwrap().erase_size, erase_size);
        }
    }
}
