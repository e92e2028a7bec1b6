// SPDX-License-Identifier: GPL-2.0

//! Where logs end, and where parity lies. It follows from a volume's features.
//!
//! ```text
//! | log | log | log, padding | parity | log | log ...        | parity |
//! ^ the stripe's start                ^ a checkpoint                  ^ its end
//! ```
//!
//! A stripe is made of *units* that are as wide as its parity. The XOR of all units from its start
//! to the end of any parity is zero, so any one of them follows from the others.

use super::anchor::Features;
use super::log::MAX_LOG_PAGES;
use super::{Geometry, PAGE_SIZE};
use crate::engine::{Error, Result};
use core::ops::Range;

/// The flash pages in a NAND page: the 16 KiB that a card programs, and can ruin, at once.
pub(crate) const NAND_PAGES: u32 = 4;

const ALIGNED_BIT: u64 = 1;
const PARITY_BIT: u64 = 1;
/// Two incompatible bits hold `n`, where a PEB is `2 << n` physical erase blocks. 0 means one.
const MEMBERS_SHIFT: u32 = 1;
const MEMBERS_MASK: u64 = 3 << MEMBERS_SHIFT;
/// The sizes of a physical erase block in a RAID. Each open head keeps as much in memory.
const MEMBER_BYTES: core::ops::RangeInclusive<u64> = 128 << 10..=16 << 20;

/// How logs and parity fill the erase blocks of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The pages of an erase block that are used.
    pages: u32,
    /// The width of parity, or 0.
    unit: u32,
    aligns_logs: bool,
}

impl Layout {
    /// Every log ends on a NAND page.
    pub const ALIGNED: Features = Features {
        compatible: ALIGNED_BIT,
        read_only_compatible: 0,
        incompatible: 0,
    };

    /// Stripes have parity, one NAND page wide.
    pub const PARITY: Features = Features {
        compatible: 0,
        read_only_compatible: 0,
        incompatible: PARITY_BIT,
    };

    /// All the bits that it goes by.
    pub(super) const FEATURES: Features = Features {
        incompatible: PARITY_BIT | MEMBERS_MASK,
        ..Self::ALIGNED
    };

    /// A PEB is 4, 8 or 16 physical erase blocks, and parity is as wide as one of them.
    pub fn raid(members: u32) -> Option<Features> {
        matches!(members, 4 | 8 | 16).then(|| Features {
            incompatible: PARITY_BIT | u64::from(members.ilog2() - 1) << MEMBERS_SHIFT,
            ..Self::PARITY
        })
    }

    fn members_of(features: Features) -> Option<u32> {
        let code = (features.incompatible & MEMBERS_MASK) >> MEMBERS_SHIFT;
        (code > 0).then_some(2 << code)
    }

    /// Refuses `features` that `geometry` cannot have.
    pub fn check(features: Features, geometry: &Geometry) -> Result<()> {
        let Some(members) = Self::members_of(features) else {
            return Ok(());
        };
        if features.incompatible & PARITY_BIT == 0 || geometry.peb_size != geometry.stride {
            return Err(Error::Invalid(
                "RAID needs parity, and erase blocks that can be filled",
            ));
        }
        if !MEMBER_BYTES.contains(&(geometry.peb_size / u64::from(members))) {
            return Err(Error::Invalid(
                "a physical erase block in a RAID is 128 KiB to 16 MiB",
            ));
        }
        Ok(())
    }

    /// The layout of a volume whose features have been [checked](Self::check).
    pub fn new(features: Features, geometry: &Geometry) -> Self {
        let (pages, aligns_logs) = (geometry.peb_pages(), features.compatible & ALIGNED_BIT != 0);
        let (pages, unit) = match Self::members_of(features) {
            _ if features.incompatible & PARITY_BIT == 0 => (pages, 0),
            Some(members) => (pages, pages / members),
            None => (pages - pages % NAND_PAGES, NAND_PAGES),
        };
        Self {
            pages,
            unit,
            aligns_logs,
        }
    }

    /// Whether stripes have parity.
    pub fn has_parity(self) -> bool {
        self.unit > 0
    }

    /// Whether small logs end on a NAND page too.
    pub fn aligns_logs(self) -> bool {
        self.aligns_logs
    }

    /// The physical erase blocks in a PEB, if parity is as wide as one.
    pub fn members(self) -> Option<u32> {
        (self.unit > NAND_PAGES).then(|| self.pages / self.unit)
    }

    /// The bytes of one unit, which is the most that a stripe can lose.
    pub fn parity_bytes(self) -> u64 {
        u64::from(self.unit) * PAGE_SIZE as u64
    }

    /// The pages of one unit.
    pub(crate) fn unit_pages(self) -> u32 {
        self.unit.max(1)
    }

    /// The stripes in an erase block. With narrow parity, a whole one fits in a log.
    pub(crate) fn stripes(self) -> u32 {
        match self.unit {
            NAND_PAGES => self.pages.div_ceil(MAX_LOG_PAGES as u32).max(1),
            _ => 1,
        }
    }

    /// The number of the stripe that has `page`. They divide the units as evenly as can be.
    fn stripe_number(self, page: u32) -> u32 {
        let (unit, units) = (page / self.unit_pages(), self.pages / self.unit_pages());
        let scaled = (u64::from(unit) + 1) * u64::from(self.stripes()) - 1;
        (scaled.checked_div(units.into()).unwrap_or(scaled) as u32).min(self.stripes() - 1)
    }

    /// The stripe that has `page`, or else the last.
    pub(crate) fn stripe(self, page: u32) -> Range<u32> {
        let units = u64::from(self.pages / self.unit_pages());
        let start = |nth: u32| (u64::from(nth) * units / u64::from(self.stripes().max(1))) as u32;
        let nth = self.stripe_number(page);
        start(nth) * self.unit_pages()..start(nth + 1) * self.unit_pages()
    }

    /// The unit that has `page`.
    pub(crate) fn unit(self, page: u32) -> Range<u32> {
        let start = page - page % self.unit_pages();
        start..start + self.unit_pages()
    }

    /// The end of each stripe that takes no pieces. Parity that is too wide for the last log of
    /// pieces needs a log of its own.
    pub(crate) fn reserved_pages(self) -> u32 {
        self.unit + self.members().map_or(0, |_| NAND_PAGES)
    }

    /// The pages that a log of pieces can take, if it starts at `page`.
    pub(crate) fn room_in_stripe(self, page: u32) -> u32 {
        (self.stripe(page).end).saturating_sub(self.reserved_pages() + page)
    }

    /// The stripes after the one that has `page`.
    pub(crate) fn stripes_after(self, page: u32) -> u32 {
        self.stripes() - 1 - self.stripe_number(page)
    }

    /// The pages from `page` on that can take pieces, if each further stripe wastes `gap` more.
    pub(crate) fn room(self, page: u32, gap: u32) -> u32 {
        let lost = self.stripes_after(page) * (self.reserved_pages() + gap);
        self.room_in_stripe(page) + (self.pages - self.stripe(page).end).saturating_sub(lost)
    }

    /// Where a log that needs the pages before `end` stops, if it is padded to a NAND page.
    pub(crate) fn padded_end(self, end: u32) -> u32 {
        end.next_multiple_of(NAND_PAGES).min(self.pages)
    }

    /// The parity that follows a log which needs the pages before `end`.
    pub(crate) fn parity_after(self, end: u32) -> Range<u32> {
        let (stripe, mut start) = (self.stripe(end - 1), self.unit(end - 1).end);
        // No log could start in the one unit that would be left before the next stripe.
        if start + 2 * self.unit == stripe.end && stripe.end < self.pages {
            start += self.unit;
        }
        start..start + self.unit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(features: Features, pages: u64) -> Layout {
        let size = pages * PAGE_SIZE as u64;
        let geometry = Geometry {
            stride: size,
            peb_size: size,
            shift: 0,
            pebs: 48,
        };
        Layout::new(features, &geometry)
    }

    #[test]
    fn stripes_fill_an_erase_block_and_each_fits_a_log() {
        for pages in [32, 175, 512, 516, 768, 275_712] {
            let (layout, mut next) = (layout(Layout::PARITY, pages), 0);
            for _ in 0..layout.stripes() {
                let stripe = layout.stripe(next);
                assert_eq!(stripe.start, next);
                assert_eq!(layout.stripe(stripe.end - 1), stripe);
                assert!((32..=MAX_LOG_PAGES).contains(&stripe.len()));
                next = stripe.end;
            }
            assert_eq!(u64::from(next), pages / 4 * 4);
            assert_eq!(layout.room(next, 9), 0);
        }
    }

    #[test]
    fn parity_has_its_units_to_itself() {
        let narrow = layout(Layout::PARITY, 1024);
        assert_eq!(narrow.parity_after(1), 4..8);
        assert_eq!(narrow.parity_after(504), 508..512);
        assert_eq!(narrow.parity_after(1016), 1016..1020);
        let wide = layout(Layout::raid(8).unwrap(), 1024);
        assert_eq!(
            (wide.members(), wide.parity_after(129)),
            (Some(8), 256..384)
        );
    }
}
