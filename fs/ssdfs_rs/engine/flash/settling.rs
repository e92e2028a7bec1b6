// SPDX-License-Identifier: GPL-2.0

//! Which logs a card that lies can no longer lose.
//!
//! A card may lose any write of its last few flushes, and ruin the NAND page of one. So a *mark* is
//! set at a flush that leaves every head at the end of a NAND page. What came before the mark has
//! *settled* once enough further flushes have followed.

use super::Flash;
use crate::engine::error::retry_alloc;
use crate::engine::format::Peb;
use crate::engine::Result;
use crate::platform::Vec;

/// The most erase blocks that a checkpoint can name as unsettled.
const MAX_NAMED: usize = 48;

/// The logs of one erase block, from a page on.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) peb: Peb,
    pub(super) first: u32,
}

struct Mark {
    /// The last log that recovery would reach.
    sequence: u64,
    flushes_left: u32,
    /// How many of the spans, and of their pages, came before it.
    spans: usize,
    pages: u64,
}

/// What has not settled yet. One mark is under way at a time.
#[derive(Default)]
pub(super) struct Settling {
    /// The last log that recovery reaches, whatever the card loses.
    pub(super) settled: u64,
    mark: Option<Mark>,
    spans: Vec<Span>,
    pub(super) pages: u64,
    /// The spans have a piece that was damaged before, or leave out a copy of an erase block. So
    /// reading them back would not tell whether a write is lost.
    pub(super) is_opaque: bool,
}

impl Settling {
    /// Notes a write of `pages` at `page` of `peb`.
    pub(super) fn add(&mut self, peb: Peb, first: u32, pages: u32) -> Result<()> {
        let unmarked = &self.spans[self.mark.as_ref().map_or(0, |mark| mark.spans)..];
        if !unmarked.iter().rev().any(|span| span.peb == peb) {
            retry_alloc(|| self.spans.push(Span { peb, first }))?;
        }
        self.pages += u64::from(pages);
        Ok(())
    }

    /// Notes that `to` has been written as a copy of `from`.
    pub(super) fn substitute(&mut self, from: Peb, to: Peb) {
        let moved = self.spans.iter_mut().filter(|span| span.peb == from);
        moved.for_each(|span| span.peb = to);
        (self.mark, self.is_opaque) = (None, true);
    }

    /// The erase blocks that have unsettled logs, each once.
    pub(super) fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        let is_first = |nth: usize| {
            self.spans[..nth]
                .iter()
                .all(|it| it.peb != self.spans[nth].peb)
        };
        let firsts = (0..self.spans.len()).filter(move |nth| is_first(*nth));
        firsts.map(|nth| self.spans[nth])
    }

    /// Whether a checkpoint can tell recovery what to read back.
    pub(super) fn can_be_named(&self) -> bool {
        !self.is_opaque && self.spans().count() <= MAX_NAMED
    }

    pub(super) fn has_mark(&self) -> bool {
        self.mark.is_some()
    }

    /// Sets the mark, which settles in `flushes`. Recovery would reach log `sequence`. If that is the
    /// volume as it is, the erase blocks that are dead by now are free once the mark has settled.
    pub(super) fn mark(
        &mut self,
        flash: &Flash,
        (sequence, flushes): (u64, u32),
        is_current: bool,
    ) {
        self.mark = Some(Mark {
            sequence,
            flushes_left: flushes,
            spans: self.spans.len(),
            pages: self.pages,
        });
        if is_current {
            flash.mapping(|mapping| mapping.dead().mark());
        }
    }

    /// Counts a flush that the device has completed.
    pub(super) fn count_flush(&mut self, flash: &Flash) {
        match &mut self.mark {
            Some(mark) if mark.flushes_left > 1 => mark.flushes_left -= 1,
            _ => self.reach_mark(flash),
        }
    }

    /// Notes that the mark has settled.
    pub(super) fn reach_mark(&mut self, flash: &Flash) {
        if let Some(mark) = self.mark.take() {
            self.spans.copy_within(mark.spans.., 0);
            self.spans.truncate(self.spans.len() - mark.spans);
            (self.settled, self.pages) = (mark.sequence, self.pages - mark.pages);
            self.is_opaque &= !self.spans.is_empty();
            flash.mapping(|mapping| mapping.dead().settle());
        }
    }
}
