// SPDX-License-Identifier: GPL-2.0

//! Hotness, after SFS: which head a migrated piece goes to, and which erase block migrates next.
//!
//! A block's hotness is its number of writes over its age, on the clock of blocks written.

use crate::engine::flash::mapping::MappingTable;
use crate::engine::flash::peb_info::PebInfo;
use crate::engine::format::checkpoint::Live;
use crate::engine::format::fragment::Row;
use crate::engine::format::log::Head;
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::options::VictimPolicy;
use crate::engine::segment::charges::PIECE_OVERHEAD;
use crate::engine::segment::heat::{coldness_of, LEVELS};

/// The heads for migrated data, from the hottest.
const GROUP_HEADS: [Head; 3] = [Head::Warm, Head::Cold, Head::ReadOnly];
/// Each step, the histogram forgets this fraction of what it has seen.
const FADE: u32 = 64;
/// Means are kept in this fraction of a level, or of a write.
const FRACTIONS: u64 = 16;
/// The fixed point of a victim's gain, and the bounds that keep its score within 64 bits.
const GAIN_SHIFT: u32 = 12;
const MAX_GAIN: u64 = 1 << 30;
const MAX_AGE: u64 = 1 << 32;
/// The fixed point of an age, before its roots are taken.
const AGE_SHIFT: u32 = 8;
/// The fixed point of coldness, before its square root is taken.
const COLDNESS_SHIFT: u32 = 16;
/// A copy's headers take about this fraction of an erase block, and its padding this much more.
const HEADER_SHARE: u64 = 128;
const PADDING_BYTES: u64 = 2 * PAGE_SIZE as u64;
/// About what the checkpoint takes, without which a recent erase block is not freed.
const CHECKPOINT_BYTES: u64 = 16 * PAGE_SIZE as u64;
/// Wear is levelled when an erase count lags the mean by this fraction of it, and this much more.
const LAG_SHARE: u32 = 8;
const MIN_LAG: u32 = 4;

/// The logarithm of a block's age over its writes.
pub(super) fn coldness(row: &Row, clock: u64) -> u8 {
    coldness_of(clock.saturating_sub(row.version) / u64::from(row.writes.max(1)))
}

/// Divides pieces into groups of like hotness, by iterative quantization.
pub(super) struct Groups {
    /// Recent pieces by coldness. Older ones fade.
    histogram: [u32; LEVELS],
    /// The coldness from which each group but the first starts.
    bounds: [usize; GROUP_HEADS.len() - 1],
}

impl Default for Groups {
    fn default() -> Self {
        Self {
            histogram: [0; LEVELS],
            bounds: [0; GROUP_HEADS.len() - 1],
        }
    }
}

impl Groups {
    /// Takes in the coldness of each piece of one step, and moves the groups to fit.
    pub(super) fn observe(&mut self, pieces: impl Iterator<Item = u8>) {
        const WEIGHT: u32 = 256;
        const ROUNDS: usize = 8;
        self.histogram
            .iter_mut()
            .for_each(|count| *count -= count.div_ceil(FADE));
        pieces.for_each(|coldness| self.histogram[usize::from(coldness)] += WEIGHT);

        let total: u64 = self.histogram.iter().map(|count| u64::from(*count)).sum();
        for (nth, bound) in (1..).zip(&mut self.bounds) {
            let mut below = 0;
            let is_below = |count: &&u32| {
                below += u64::from(**count);
                below * GROUP_HEADS.len() as u64 <= total * nth
            };
            *bound = self.histogram.iter().take_while(is_below).count();
        }
        for _ in 0..ROUNDS {
            let [first, second] = self.bounds;
            let centres =
                [0..first, first..second, second..LEVELS].map(|levels| self.centre(levels));
            self.bounds = core::array::from_fn(|nth| {
                (centres[nth] + centres[nth + 1]).div_ceil(2 * FRACTIONS as usize)
            });
        }
    }

    /// The mean of `levels`, in fractions.
    fn centre(&self, levels: core::ops::Range<usize>) -> usize {
        let weighted = levels
            .clone()
            .map(|level| (u64::from(self.histogram[level]), level as u64));
        let (count, sum) = weighted.fold((0, 0), |(count, sum), (n, level)| {
            (count + n, sum + n * level)
        });
        (sum * FRACTIONS)
            .checked_div(count)
            .map_or(levels.start.min(LEVELS - 1) * FRACTIONS as usize, |mean| {
                mean as usize
            })
    }

    /// The coldness from which the last group starts, if it stands far apart from the first.
    /// Otherwise one that nothing has.
    pub(super) fn far_colder(&self) -> usize {
        const FAR: usize = 6 * FRACTIONS as usize;
        let [first, second] = self.bounds;
        let has_hot = self.histogram.iter().take(first).any(|count| *count > 0);
        let is_far = self.centre(second..LEVELS) >= self.centre(0..first) + FAR;
        if has_hot && is_far {
            second
        } else {
            LEVELS
        }
    }

    /// The head for a migrated piece.
    pub(super) fn head(&self, row: &Row, clock: u64) -> Head {
        let coldness = usize::from(coldness(row, clock));
        GROUP_HEADS[self
            .bounds
            .iter()
            .filter(|bound| coldness >= **bound)
            .count()]
    }
}

/// About the bytes that copying `live` writes. A descriptor takes half of what it is charged.
pub(super) fn footprint(live: &Live) -> u64 {
    u64::from(live.bytes) + u64::from(live.pieces) * PIECE_OVERHEAD / 2
}

/// The bytes of an erase block that are not parity.
pub(super) fn piece_room(mapping: &MappingTable) -> u64 {
    u64::from(mapping.layout().room(0, 0)) * PAGE_SIZE as u64
}

/// `age` to the power of 3/4, in a fixed point. At its full weight, age has old erase blocks copied
/// while they are still nearly full.
fn tempered(age: u64) -> u64 {
    let root = (age << AGE_SHIFT).isqrt();
    root * root.isqrt()
}

fn is_candidate(info: &PebInfo) -> bool {
    info.is_sealed() && !info.is_drained && info.record.live.pieces > 0
}

/// The best erase block to migrate for space, among those with at most `max_live` bytes to copy.
#[inline(never)]
pub(super) fn pick_victim(
    mapping: &mut MappingTable,
    policy: VictimPolicy,
    clock: u64,
    max_live: u64,
) -> Option<Peb> {
    let size = piece_room(mapping);
    // Past this, the copy's headers and padding would take all that is gained.
    let max_live = max_live.min(size - size / HEADER_SHARE - PADDING_BYTES);
    let score = |info: &PebInfo| {
        let live = &info.record.live;
        let (pieces, used) = (u64::from(live.pieces.max(1)), footprint(live));
        let gain = (((size - used) << GAIN_SHIFT) / used.max(1)).min(MAX_GAIN);
        let age = |since: u64| clock.saturating_sub(since).clamp(1, MAX_AGE);
        match policy {
            VictimPolicy::Greedy => size + CHECKPOINT_BYTES * u64::from(!info.is_recent) - used,
            VictimPolicy::CostBenefit => gain * tempered(age(info.record.written_at)),
            VictimPolicy::CostHotness => {
                let age = age(live.versions / pieces);
                let writes = (u64::from(live.writes) * FRACTIONS / pieces).max(FRACTIONS);
                gain * ((age << COLDNESS_SHIFT) / writes).isqrt()
            }
        }
    };
    let windows = mapping
        .geometry()
        .pebs
        .div_ceil(MappingTable::SEARCH_WINDOW);
    (0..windows).find_map(|_| {
        let candidates = mapping
            .window()
            .filter(|(_, info)| is_candidate(info) && footprint(&info.record.live) <= max_live);
        candidates
            .max_by_key(|(_, info)| score(info))
            .map(|(peb, _)| peb)
    })
}

/// An erase block whose cold contents have kept it well behind the others in wear.
pub(super) fn pick_unworn(mapping: &mut MappingTable) -> Option<Peb> {
    let mean = mapping.mean_erases();
    let least = mapping
        .window()
        .filter(|(_, info)| is_candidate(info))
        .min_by_key(|(_, info)| info.record.erases);
    least
        .filter(|(_, info)| {
            info.record
                .erases
                .saturating_add(mean / LAG_SHARE + MIN_LAG)
                < mean
        })
        .map(|(peb, _)| peb)
}
