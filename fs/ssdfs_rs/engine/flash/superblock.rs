// SPDX-License-Identifier: GPL-2.0

//! Writing the superblock segment, which holds the checkpoints twice, and the anchors that point
//! to it.
//!
//! It moves when it is full and at each read-write mount. Nothing is then ever appended after a
//! torn record, and a lost copy or anchor is made good.

use super::checkpoints::{locate, pebs_per_copy, usable_pages};
use super::retire::MAX_ATTEMPTS;
use super::window::Window;
use super::{eraser, Flash};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{Header, LogPosition, PebRecord, PebState};
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::wire::{resize_zeroed, Writer};
use crate::engine::format::{pages_for, Peb, PAGE_SIZE};
use crate::engine::media::IoResult;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{xxh64, Arc, Buffer, Vec};
use zerocopy::IntoBytes;

/// The state of the superblock segment.
pub(super) struct Superblock {
    anchor: Anchor,
    /// An anchor that is known to be good. The other is rewritten first.
    good_anchor: u32,
    /// Whether the other failed to take the last change, and may still say what it did before.
    pub(super) has_stale_anchor: bool,
    /// Where the next record goes, if this segment may be appended to.
    next_page: Option<u32>,
}

/// Writes `bytes`, padded to `pages`, and waits. The inner result is that of the write.
fn write_now(
    flash: &Flash,
    (peb, page, pages): (Peb, FlashPage, u32),
    bytes: &[u8],
) -> Result<IoResult<()>> {
    let data = retry_alloc(|| Arc::new(Buffer::joined(pages as usize, [bytes].into_iter())?))?;
    flash.count_written(
        Counter::CheckpointBytes,
        Counter::SuperblockBytes,
        data.len(),
    );
    Ok(flash.media.start_write(peb, page, &data, 0)?.wait())
}

/// Makes the erase blocks of a segment clean, but for those that are retired or cut off.
fn release(flash: &Flash, pebs: &[Peb]) {
    flash.mapping(|mapping| {
        let count = mapping.geometry().pebs;
        for peb in pebs.iter().filter(|peb| peb.0 < count) {
            if mapping.get(*peb).record.state == PebState::Superblock {
                mapping.release(*peb, false);
            }
        }
    });
}

impl Superblock {
    /// The segment that `anchor` points to. Nothing is appended to it.
    pub(super) fn new(anchor: Anchor, good_anchor: u32) -> Self {
        Self {
            anchor,
            good_anchor,
            has_stale_anchor: false,
            next_page: None,
        }
    }

    /// Makes the next checkpoint go to a new segment.
    pub(super) fn abandon(&mut self, flash: &Flash) {
        self.next_page = None;
        for peb in self.anchor.superblock.iter() {
            flash.media.abandon(*peb);
        }
    }

    /// Makes a checkpoint durable.
    pub(super) fn write(
        &mut self,
        flash: &Flash,
        window: &mut Window,
        position: &LogPosition,
        roots: &[u8],
    ) -> Result<()> {
        if self.append(flash, window, position, roots)? {
            return Ok(());
        }
        self.abandon(flash);
        // Recovery needs it until the anchors have changed, and then frees it by itself.
        let old = core::mem::take(&mut self.anchor.superblock);
        for _ in 0..MAX_ATTEMPTS {
            self.start_segment(flash, window, position.epoch, roots)?;
            if self.append(flash, window, position, roots)? {
                self.write_anchors(flash)?;
                release(flash, &old);
                return Ok(());
            }
            self.abandon(flash);
            release(flash, &self.anchor.superblock);
        }
        Err(Error::Io)
    }

    #[inline(never)]
    fn encode(
        &self,
        flash: &Flash,
        position: &LogPosition,
        roots: &[u8],
        page: u32,
    ) -> Result<Vec<u8>> {
        let mut record = Vec::new();
        resize_zeroed(&mut record, size_of::<Header>())?;
        position.encode(&flash.counters(), &mut record)?;
        record.counted(roots)?;
        flash.mapping(|mapping| mapping.encode(page == 0, &mut record))?;
        let (header, body) = record.split_at_mut(size_of::<Header>());
        header.copy_from_slice(Header::new(body, self.anchor.nonce, page).as_bytes());
        Ok(record)
    }

    /// Writes a record to both copies and flushes, if there is room. Returns whether it did.
    fn append(
        &mut self,
        flash: &Flash,
        window: &mut Window,
        position: &LogPosition,
        roots: &[u8],
    ) -> Result<bool> {
        let Some(page) = self.next_page.take() else {
            return Ok(false);
        };
        window.refill(flash);
        let position = LogPosition {
            next_peb: window.next,
            ..*position
        };
        let record = retry_alloc(|| self.encode(flash, &position, roots, page))?;
        let end = page + pages_for(record.len()) as u32;
        if end > usable_pages(&self.anchor) {
            return Ok(false);
        }
        for copy in 0..2 {
            let mut at = page;
            while at < end {
                let (peb, first, pages) = locate(&self.anchor, copy, at, end);
                let rest = &record[(at - page) as usize * PAGE_SIZE..];
                if let Err(error) = write_now(flash, (peb, first, pages), rest)? {
                    return eraser::retire(flash, peb, error).map(|()| false);
                }
                at += pages;
            }
        }
        flash.flush()?;
        self.next_page = Some(end);
        Ok(true)
    }

    /// Takes the erase blocks of a new segment, and describes it in the anchor that is in memory.
    #[inline(never)]
    fn start_segment(
        &mut self,
        flash: &Flash,
        window: &mut Window,
        epoch: u64,
        roots: &[u8],
    ) -> Result<()> {
        let geometry = flash.geometry();
        let count = 2 * pebs_per_copy(&geometry) as usize;
        let mut pebs = retry_alloc(|| Vec::with_capacity(count))?;
        for _ in 0..count {
            let peb = window.take_outside(flash)?;
            flash
                .mapping(|mapping| mapping.occupy(peb, PebRecord::new(PebState::Superblock, 0)))?;
            pebs.push(peb)?;
        }
        let anchor = &mut self.anchor;
        anchor.sequence = anchor.sequence.saturating_add(1);
        anchor.nonce = xxh64(epoch ^ anchor.sequence, roots);
        (anchor.superblock, anchor.geometry) = (pebs, geometry);
        (anchor.identity, anchor.features) = *flash.description.lock();
        self.next_page = Some(0);
        Ok(())
    }

    /// Replaces one anchor and then the other, so that at every moment one is good.
    #[inline(never)]
    fn write_anchors(&mut self, flash: &Flash) -> Result<()> {
        let mut page = retry_alloc(|| Buffer::zeroed(1))?;
        self.anchor.encode(&mut page);
        let spare = (self.good_anchor + 1) % ANCHOR_PEBS;
        let mut has_written = false;
        self.has_stale_anchor = false;
        for peb in [Peb(spare), Peb(self.good_anchor)] {
            let written = match flash.media.erase(peb, 1) {
                Ok(()) => write_now(flash, (peb, FlashPage(0), 1), &page)?,
                failed => failed,
            };
            flash.media.abandon(peb);
            flash.flush()?;
            let Err(error) = written else {
                (self.good_anchor, has_written) = (peb.0, true);
                continue;
            };
            self.has_stale_anchor = true;
            let media = &flash.media;
            media.report(format_args!(
                "the anchor in PEB {} cannot be written: {error}",
                peb.0
            ));
            // The good one is all that is left, and a cut while it is replaced would end it.
            if !has_written {
                return Err(Error::Io);
            }
        }
        Ok(())
    }
}
