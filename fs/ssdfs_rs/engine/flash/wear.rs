// SPDX-License-Identifier: GPL-2.0

//! How fast the volume wears its flash, from its own history.
//!
//! Time counts only while the volume is mounted read-write, and by a clock that is never set: many
//! of these machines do not know the date when they start.

use crate::engine::format::layout::NAND_PAGES;
use crate::engine::{FlashPage, Milliseconds};
use core::ops::Range;

const SECOND: Milliseconds = 1000;
/// A history this long counts half, so that an installation or an old habit fades.
const LONGEST: Milliseconds = 60 * 86_400 * SECOND;

/// What a card would program for the volume's writes: each NAND page that one touches, whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wear {
    /// Since mkfs.
    pub programmed_bytes: u64,
    /// The length of the recent history.
    pub history_seconds: u64,
    /// In that time.
    pub history_bytes: u64,
}

/// What has to be kept for that, beside the count of the bytes that were `sent` to the device.
#[derive(Default)]
pub(crate) struct WearHistory {
    /// What writes have left out of the NAND pages that they touched.
    unsent: u64,
    time: Milliseconds,
    /// What had been programmed when that time began.
    start: u64,
}

impl WearHistory {
    /// Takes in a write to these pages of an erase block.
    pub(crate) fn count(&mut self, pages: Range<u32>) {
        let left_out = pages.start % NAND_PAGES + pages.end.wrapping_neg() % NAND_PAGES;
        self.unsent = self
            .unsent
            .saturating_add(u64::from(left_out) * FlashPage::SIZE);
    }

    /// Takes in that `time` has passed. What mkfs has written comes before the first.
    pub(crate) fn pass(&mut self, time: Milliseconds, sent: u64) {
        if self.time == 0 {
            self.start = self.wear(sent).programmed_bytes;
        }
        self.time = self.time.saturating_add(time);
        if self.time >= LONGEST {
            self.start += self.wear(sent).history_bytes / 2;
            self.time /= 2;
        }
    }

    pub(crate) fn wear(&self, sent: u64) -> Wear {
        let programmed_bytes = sent.saturating_add(self.unsent);
        Wear {
            programmed_bytes,
            history_seconds: self.time / SECOND,
            history_bytes: match self.time {
                0 => 0,
                _ => programmed_bytes.saturating_sub(self.start),
            },
        }
    }

    /// The numbers of its note in a checkpoint. A volume that was never mounted has none.
    pub(super) fn encode(&self) -> Option<[u64; 3]> {
        (self.time > 0).then_some([self.unsent, self.time, self.start])
    }

    /// Takes such a note. Any numbers make sense.
    pub(super) fn decode(&mut self, note: &[u64]) {
        if let [unsent, time, start, ..] = *note {
            (self.unsent, self.time, self.start) = (unsent, time.min(LONGEST), start);
        }
    }
}
