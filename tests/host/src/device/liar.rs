// SPDX-License-Identifier: GPL-2.0

//! A card that acknowledges flushes which it has not carried out.

use super::media::{Change, Image, NAND_PAGES};
use crate::{one_in, pick, up_to};
use fastrand::Rng;
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::Peb;
use std::collections::VecDeque;

/// The completed flushes whose writes the engine has to be ready to lose.
pub const WINDOW: usize = 8;

/// What a dishonest card has really stored, and what it only says that it has.
pub(super) struct Liar {
    settled: Image,
    /// What each of the last flushes has covered, the oldest first.
    intervals: VecDeque<Vec<(Peb, Change)>>,
    window: usize,
}

impl Liar {
    pub(super) fn new(settled: Image, window: usize) -> Self {
        assert!(settled.shape.zones.is_none(), "a card has no zones");
        Self {
            settled,
            intervals: VecDeque::new(),
            window,
        }
    }

    /// Takes the changes that a flush has covered.
    pub(super) fn flush(&mut self, covered: Vec<(Peb, Change)>) {
        self.intervals.push_back(covered);
        if self.intervals.len() > self.window {
            for (peb, change) in self.intervals.pop_front().into_iter().flatten() {
                self.settled.apply(peb, &change);
            }
        }
    }

    /// What a power cut leaves. Discards all land. Writes may be lost, torn or ruined.
    pub(super) fn cut<'a>(
        &'a self,
        unflushed: impl Iterator<Item = (Peb, &'a Change)>,
        rng: &mut Rng,
    ) -> Image {
        let flushed = self.intervals.iter().flatten();
        let changes: Vec<_> = flushed.map(|it| (it.0, &it.1)).chain(unflushed).collect();
        let mut writes: Vec<_> = (0..changes.len())
            .filter(|nth| changes[*nth].1.pages().is_some())
            .collect();
        // A loss hides much of what follows it, so some cuts spare the older writes.
        if one_in(rng, 3) {
            writes.drain(..rng.usize(..=writes.len()));
        }
        let count = writes.len().max(1) as u32;
        let lose_one_in = pick(rng, &[1, 2, 4, count, count, count, u32::MAX, u32::MAX]);

        let mut image = self.settled.clone();
        for (nth, (peb, change)) in changes.iter().enumerate() {
            if writes.binary_search(&nth).is_ok() && one_in(rng, lose_one_in) {
                image.lose(*peb, change, rng);
            } else if !matches!(change, Change::Finish) {
                image.apply(*peb, change);
            }
        }

        let is_harmful = !writes.is_empty() && (lose_one_in == u32::MAX || rng.bool());
        for _ in 0..u64::from(is_harmful) * (1 + up_to(rng, writes.len() as u64)) {
            // The last writes come most often.
            let from_end = up_to(rng, writes.len() as u64 - 1) as usize;
            let (peb, write) = changes[writes[writes.len() - 1 - from_end]];
            let pages = write.pages().expect("a write");
            let page = pick(
                rng,
                &[pages.start, pages.end - 1, pages.len() / 2 + pages.start],
            );
            let first = page - page % NAND_PAGES;
            match rng.u8(..4) {
                0 | 1 => image.ruin_pages(peb, first..first + NAND_PAGES, rng),
                2 => {
                    // Logs that came back would be a sound state, but a later one than is expected.
                    if peb.0 >= ANCHOR_PEBS {
                        image.ruin_pages(peb, first..first + NAND_PAGES, rng);
                    }
                    image.hide_pages(peb, first..first + NAND_PAGES);
                }
                _ => {
                    let blank = image.written(peb);
                    image.hide_pages(peb, blank..blank + rng.usize(1..=2 * NAND_PAGES));
                }
            }
        }
        for (peb, change) in changes {
            if let Some(pages) = change.pages() {
                image.doubt_pointer(peb, pages.start);
            }
        }
        image
    }
}
