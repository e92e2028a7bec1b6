// SPDX-License-Identifier: GPL-2.0

//! Replacing the two anchors, so that at every moment one is good, even on a card that lies.

use super::{flusher, Flash};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::health::Fault;
use crate::engine::format::Peb;
use crate::engine::media::{Backoff, IoError, IoResult};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Arc, Buffer};

/// Writes `bytes`, padded to `pages`, and waits. The inner result is that of the write.
pub(super) fn write_now(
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
    Ok(flash.media.write(peb, page, &data, 0))
}

/// Makes `page` the durable anchor in `peb`.
fn replace(flash: &Flash, peb: Peb, page: &[u8], erases: bool) -> Result<IoResult<()>> {
    let media = &flash.media;
    let written = match erases.then(|| media.erase(peb, 1)) {
        None | Some(Ok(())) => write_now(flash, (peb, FlashPage(0), 1), page)?,
        Some(failed) => failed,
    };
    media.abandon(peb);
    if flash.flush()? || written.is_err() {
        return Ok(written);
    }
    let offset = media.request(peb, FlashPage(0)..FlashPage(1)).offset;
    let read = retry_alloc(|| Ok(media.device().read(offset, 1)?));
    Ok(read
        .is_ok_and(|read| read[..] == *page)
        .then_some(())
        .ok_or(IoError::Other))
}

/// What is known of the two anchors.
pub(super) struct AnchorWriter {
    /// One that is known to be good. The other is rewritten first.
    good: u32,
    /// Whether the other failed to take the last change, and may still say what it did before.
    pub(super) has_stale: bool,
}

impl AnchorWriter {
    pub(super) fn new(good: u32) -> Self {
        Self {
            good,
            has_stale: false,
        }
    }

    /// Replaces one anchor and then the other. Before each, all that has been flushed settles.
    #[inline(never)]
    pub(super) fn write(&mut self, flash: &Flash, anchor: &Anchor) -> Result<()> {
        let (media, mut page) = (&flash.media, retry_alloc(|| Buffer::zeroed(1))?);
        anchor.encode(&mut page);
        // The first anchors also clear away the signatures of what the device held.
        let erases = !media.device().can_overwrite() || anchor.sequence == 1;
        let (spare, mut has_written) = ((self.good + 1) % ANCHOR_PEBS, false);
        self.has_stale = false;
        for peb in [Peb(spare), Peb(self.good)] {
            flusher::age(flash)?;
            let (mut backoff, mut written) =
                (Backoff::default(), replace(flash, peb, &page, erases)?);
            if written.is_err() {
                flash.record(Fault::Write, peb.0.into());
            }
            while written.is_err_and(IoError::may_pass) && backoff.pause(media) {
                written = replace(flash, peb, &page, erases)?;
            }
            let Err(error) = written else {
                (self.good, has_written) = (peb.0, true);
                continue;
            };
            self.has_stale = true;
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
