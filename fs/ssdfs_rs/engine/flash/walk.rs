// SPDX-License-Identifier: GPL-2.0

//! Reading logs back, for recovery, migration and salvage.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::format::log::{Header, Log};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Buffer, Vec};
use core::ops::Range;

/// After a log of at most this many pages, more short ones are likely.
const SHORT_LOG_PAGES: usize = 4;
/// The pages that are read at once among short logs, and in the search for the next intact one.
const READ_AHEAD: u32 = 16;
const SEARCH_READ_AHEAD: u32 = 64;

/// Goes through the logs of one erase block.
pub struct Walker {
    /// The erase block.
    pub peb: Peb,
    /// Where the next log is looked for.
    pub page: FlashPage,
    /// The page at which the walk ends.
    pub end: FlashPage,
    /// The epoch and the place of the logs, from the last preamble.
    pub origin: Option<(u64, Place)>,
    window: Option<(FlashPage, Buffer)>,
    read_ahead: u32,
}

/// Reads pages of the erase block.
pub type ReadPages<'a> = dyn Fn(Peb, Range<FlashPage>) -> Result<Buffer> + 'a;

impl Walker {
    /// A walk over `pages` of `peb`.
    pub fn new(peb: Peb, pages: Range<FlashPage>, origin: Option<(u64, Place)>) -> Self {
        Self {
            peb,
            page: pages.start,
            end: pages.end,
            origin,
            window: None,
            read_ahead: 1,
        }
    }

    /// `len` bytes from byte `start` of the current log, which are before the end of the walk.
    fn bytes(&mut self, read: &ReadPages<'_>, start: usize, len: usize) -> Result<&[u8]> {
        let first = self.page + (start / PAGE_SIZE) as u32;
        let end = self.page + (start + len).div_ceil(PAGE_SIZE) as u32;
        let covers = |(from, buffer): &(FlashPage, Buffer)| {
            *from <= first && end <= *from + (buffer.len() / PAGE_SIZE) as u32
        };
        let window = match self.window.take().filter(covers) {
            Some(window) => window,
            None => (
                first,
                read(
                    self.peb,
                    first..end.max(first + self.read_ahead).min(self.end),
                )?,
            ),
        };
        let (from, buffer) = self.window.insert(window);
        Ok(&buffer[(first - *from) as usize * PAGE_SIZE + start % PAGE_SIZE..][..len])
    }

    /// Drops the pages that it has read ahead.
    pub(super) fn forget_pages(&mut self) {
        self.window = None;
    }

    /// The log at the current page, if there is an intact one, which the walk then steps over.
    pub fn take(&mut self, read: &ReadPages<'_>) -> Result<Option<Log>> {
        if self.page >= self.end {
            return Ok(None);
        }
        let Some((header, preamble)) = Header::peek(self.bytes(read, 0, PAGE_SIZE)?) else {
            return Ok(None);
        };
        let stated = preamble.map(|preamble| (preamble.epoch.get(), Place(preamble.place.get())));
        let fits = header.pages() <= (self.end - self.page) as usize;
        let Some((epoch, place)) = stated.or(self.origin).filter(|_| fits) else {
            return Ok(None);
        };
        let mut records = Vec::new();
        if !header.records().is_empty() {
            records =
                Vec::copy_of(self.bytes(read, header.records().start, header.records().len())?)?;
        }
        if !header.is_intact(preamble.as_ref(), &records, epoch, self.page.0) {
            return Ok(None);
        }
        let log = Log {
            header,
            preamble,
            place,
            page: self.page.0,
            records,
        };
        log.verify()?;
        self.origin = Some((epoch, place));
        self.page = FlashPage(log.end());
        self.read_ahead = if header.pages() <= SHORT_LOG_PAGES {
            READ_AHEAD
        } else {
            1
        };
        Ok(Some(log))
    }

    /// The next intact log, stepping page by page over anything else.
    pub fn seek(&mut self, read: &ReadPages<'_>) -> Result<Option<Log>> {
        while self.page < self.end {
            match self.take(read) {
                Ok(None) | Err(Error::Corrupt(_)) => self.page = self.page + 1,
                found => return found,
            }
            self.read_ahead = SEARCH_READ_AHEAD;
        }
        Ok(None)
    }
}
