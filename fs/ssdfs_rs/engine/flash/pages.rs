// SPDX-License-Identifier: GPL-2.0

//! Reading pages, from the device or from the writes that are on their way to it.

use super::{Flash, InFlight};
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Buffer, Vec};
use core::ops::Range;

impl InFlight {
    pub(super) fn end(&self) -> FlashPage {
        self.page + (self.data.len() / PAGE_SIZE) as u32
    }

    pub(super) fn overlaps(&self, peb: Peb, pages: &Range<FlashPage>) -> bool {
        self.peb == peb && self.page < pages.end && pages.start < self.end()
    }
}

/// Copies of the logs among `in_flight` that are `wanted`.
pub(super) fn select(
    in_flight: &[InFlight],
    wanted: impl Fn(&InFlight) -> bool,
) -> Result<Vec<InFlight>> {
    let mut selected = Vec::new();
    for log in in_flight.iter().filter(|log| wanted(log)) {
        selected.push(log.clone())?;
    }
    Ok(selected)
}

/// The prefix of `pages` that is on the device. The logs in flight to an erase block are its last.
pub(super) fn landed(
    in_flight: &[InFlight],
    peb: Peb,
    pages: &Range<FlashPage>,
) -> Range<FlashPage> {
    let logs = in_flight.iter().filter(|log| log.overlaps(peb, pages));
    let end = logs.map(|log| log.page.max(pages.start)).min();
    pages.start..end.unwrap_or(pages.end)
}

/// All of `pages`, from the `prefix` that was on the device and from the logs in flight.
pub(super) fn complete(
    prefix: Option<Buffer>,
    in_flight: &[InFlight],
    peb: Peb,
    pages: &Range<FlashPage>,
) -> Result<Buffer> {
    let count = (pages.end - pages.start) as usize;
    let prefix = match prefix {
        Some(whole) if whole.len() == count * PAGE_SIZE => return Ok(whole),
        prefix => prefix,
    };
    let mut buffer = Buffer::zeroed(count)?;
    if let Some(prefix) = prefix {
        buffer[..prefix.len()].copy_from_slice(&prefix);
    }
    for log in in_flight.iter().filter(|log| log.overlaps(peb, pages)) {
        let (first, end) = (pages.start.max(log.page), pages.end.min(log.end()));
        let bytes = |from| (first - from) as usize * PAGE_SIZE..(end - from) as usize * PAGE_SIZE;
        buffer[bytes(pages.start)].copy_from_slice(&log.data[bytes(log.page)]);
    }
    Ok(buffer)
}

/// Reads pages as they are.
#[derive(Clone, Copy)]
pub(crate) struct PageReader<'a>(pub(crate) &'a Flash);

impl PageReader<'_> {
    /// Reads pages of an erase block that the caller keeps from being erased.
    pub(crate) fn read(self, peb: Peb, pages: Range<FlashPage>) -> Result<Buffer> {
        let is_wanted = |log: &InFlight| log.overlaps(peb, &pages);
        let in_flight = select(&self.0.placement.lock().in_flight, is_wanted)?;
        let request = self.0.media.request(peb, landed(&in_flight, peb, &pages));
        let read = || self.0.media.device().read(request.offset, request.pages);
        let prefix = (request.pages > 0).then(read).transpose()?;
        complete(prefix, &in_flight, peb, &pages)
    }

    /// Like [`PageReader::read`], with zeros for the pages that are lost, and says whether
    /// none is. It fails only if the device does not read at all.
    pub(crate) fn salvage(self, peb: Peb, pages: Range<FlashPage>) -> Result<(Buffer, bool)> {
        let media = &self.0.media;
        let read = |pages: Range<_>| match media.retry_reads(|| self.read(peb, pages.clone())) {
            Err(Error::Io) if media.answers() => Ok(None),
            read => read.map(Some),
        };
        if let Some(buffer) = read(pages.clone())? {
            return Ok((buffer, true));
        }
        let (mut buffer, mut is_whole) =
            (Buffer::zeroed((pages.end - pages.start) as usize)?, true);
        for (nth, room) in (0..).zip(buffer.chunks_mut(PAGE_SIZE)) {
            match read(pages.start + nth..pages.start + (nth + 1))? {
                Some(bytes) => room.copy_from_slice(&bytes),
                None => is_whole = false,
            }
        }
        Ok((buffer, is_whole))
    }
}
