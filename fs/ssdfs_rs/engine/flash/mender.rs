// SPDX-License-Identifier: GPL-2.0

//! Reading logs and pieces through damage, where parity allows.

use super::pages::PageReader;
use super::parity::{self, overlap};
use super::settling::Span;
use super::walk::Walker;
use super::Flash;
use crate::engine::format::health::Fault;
use crate::engine::format::layout::Layout;
use crate::engine::format::log::{Header, Log};
use crate::engine::format::piece::{self, Address};
use crate::engine::format::record::Record;
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Buffer;
use core::ops::Range;

/// What testing the parity of one erase block found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity {
    /// The bytes that it covers.
    pub bytes: u64,
    /// Whether it could rebuild any unit of them.
    pub is_sound: bool,
}

/// Reads erase blocks that its user keeps from being erased, and marks those that it mends.
pub(crate) struct Mender<'a> {
    flash: &'a Flash,
    /// `None` if it is to take what is on the device as it is.
    layout: Option<Layout>,
    /// The pages that were last rebuilt, as they often hold several pieces.
    rebuilt: Option<(Peb, Range<u32>, Option<Buffer>)>,
    ignores_pieces: bool,
    is_ahead: bool,
}

impl<'a> Mender<'a> {
    pub(crate) fn new(flash: &'a Flash) -> Self {
        Self {
            layout: Some(flash.layout()).filter(|layout| layout.has_parity()),
            ..Self::without_parity(flash)
        }
    }

    /// Has it take any piece for whole, where some are known to have been damaged before.
    pub(super) fn ignore_pieces(&mut self) {
        self.ignores_pieces = true;
    }

    /// One for logs that the mapping table does not know yet. What that says of their erase block
    /// may be of an earlier use, and will not hold when they are read again.
    pub(super) fn ahead(flash: &'a Flash) -> Self {
        Self {
            is_ahead: true,
            ..Self::new(flash)
        }
    }

    /// One that mends nothing.
    pub(super) fn without_parity(flash: &'a Flash) -> Self {
        Self {
            flash,
            layout: None,
            rebuilt: None,
            ignores_pieces: false,
            is_ahead: false,
        }
    }

    fn read(&self, peb: Peb, pages: Range<FlashPage>) -> Result<Buffer> {
        let read = || PageReader(self.flash).read(peb, pages.clone());
        self.flash.media.retry_reads(read)
    }

    /// What parity makes of `lost`, which is within one unit.
    #[inline(never)]
    fn rebuild(&self, layout: Layout, peb: Peb, lost: &Range<u32>) -> Result<Option<Buffer>> {
        // The writer moves a stripe from memory to the device under this lock.
        let stripes = self.flash.stripes.lock();
        let (place, protected) = self.flash.mapping(|mapping| {
            let info = mapping.get(peb);
            (
                info.record.place,
                info.protected * u32::from(!self.is_ahead),
            )
        });
        let (cover, sum) = match stripes.parity_of(place, lost)? {
            Some(open) => open,
            None => (
                parity::cover(layout, protected, lost.start),
                Buffer::zeroed(lost.len())?,
            ),
        };
        drop(stripes);
        parity::rebuild(layout, &cover, lost, sum, &|pages| self.read(peb, pages))
    }

    fn note_mended(&self, peb: Peb) {
        if self
            .flash
            .mapping(|mapping| mapping.exposure().mark_failing(peb))
        {
            self.flash.announce(Fault::Rebuilt, peb.0.into());
        }
    }

    /// Corrects a `piece` that lacks its checksum, and returns whether it could.
    #[inline(never)]
    pub(super) fn mend(
        &mut self,
        peb: Peb,
        wanted: (Address, u32),
        piece: &mut [u8],
    ) -> Result<bool> {
        let Some(layout) = self.layout else {
            return Ok(false);
        };
        for lost in parity::suspects(layout, wanted.0) {
            if !matches!(&self.rebuilt, Some((its, pages, _)) if *its == peb && *pages == lost) {
                self.rebuilt = Some((peb, lost.clone(), self.rebuild(layout, peb, &lost)?));
            }
            let Some((.., Some(rebuilt))) = &self.rebuilt else {
                continue;
            };
            if parity::patch(piece, wanted, (lost.start, rebuilt))? {
                self.note_mended(peb);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Like [`Walker::take`]. It fails to read only if the device does not read at all.
    pub(crate) fn take_log(&self, walker: &mut Walker) -> Result<Option<Log>> {
        let read = |peb, pages| Ok(PageReader(self.flash).salvage(peb, pages)?.0);
        match (walker.take(&read), self.layout) {
            (Ok(None), Some(layout)) if walker.page < walker.end => self.mend_log(layout, walker),
            (taken, _) => taken,
        }
    }

    /// Like [`Walker::seek`].
    pub(crate) fn seek_log(&self, walker: &mut Walker) -> Result<Option<Log>> {
        match self.take_log(walker) {
            Ok(None) | Err(Error::Corrupt(_)) => {
                walker.seek(&|peb, pages| Ok(PageReader(self.flash).salvage(peb, pages)?.0))
            }
            taken => taken,
        }
    }

    /// Takes the next log of `walker`, of which the header or the records are lost.
    #[inline(never)]
    fn mend_log(&self, layout: Layout, walker: &mut Walker) -> Result<Option<Log>> {
        let (peb, page, mut unit) = (walker.peb, walker.page, layout.unit(walker.page.0));
        let (first, _) = PageReader(self.flash).salvage(peb, page..page + 1)?;
        let records = Header::peek(&first).map_or(0..0, |(header, _)| header.records());
        let records = FlashPage::covering(records.start as u64..records.end as u64);
        loop {
            walker.forget_pages();
            let log = walker.take(&|peb, pages| self.read_without(layout, peb, pages, &unit));
            walker.forget_pages();
            if let Ok(Some(_)) = log {
                self.note_mended(peb);
            }
            unit = layout.unit(unit.end.max(page.0 + records.start.0));
            if !matches!(log, Ok(None)) || unit.start >= page.0 + records.end.0 {
                return log;
            }
        }
    }

    /// Reads `pages`, and takes those that are in `unit` from parity.
    #[inline(never)]
    fn read_without(
        &self,
        layout: Layout,
        peb: Peb,
        pages: Range<FlashPage>,
        unit: &Range<u32>,
    ) -> Result<Buffer> {
        let lost = overlap(&(pages.start.0..pages.end.0), unit);
        let (mut buffer, _) = PageReader(self.flash).salvage(peb, pages.clone())?;
        if !lost.is_empty() {
            if let Some(rebuilt) = self.rebuild(layout, peb, &lost)? {
                let start = (lost.start - pages.start.0) as usize * PAGE_SIZE;
                buffer[start..][..rebuilt.len()].copy_from_slice(&rebuilt);
            }
        }
        Ok(buffer)
    }

    /// Whether every piece of `log` has its checksum.
    #[inline(never)]
    pub(super) fn has_all_pieces(&mut self, peb: Peb, log: &Log) -> Result<bool> {
        if log.records.is_empty() || self.ignores_pieces {
            return Ok(true);
        }
        let pages = FlashPage(log.page)..FlashPage(log.end());
        let (mut bytes, _) = PageReader(self.flash).salvage(peb, pages)?;
        for entry in log.entries() {
            if let (Record::Piece(descriptor), address) = entry? {
                let start = address.offset as usize - log.page as usize * PAGE_SIZE;
                let piece = &mut bytes[start..][..address.len.into()];
                let checksum = descriptor.checksum;
                if piece::checksum(piece) != checksum
                    && !self.mend(peb, (address, checksum), piece)?
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether the logs of `epoch` in `span`, which follow log `settled`, are all there and whole.
    #[inline(never)]
    pub(super) fn has_all_logs(
        &mut self,
        (epoch, settled): (u64, u64),
        span: Span,
    ) -> Result<bool> {
        let Span { peb, first } = span;
        let record = self.flash.mapping(|mapping| mapping.get(peb).record);
        let origin = Some((epoch, record.place));
        // It goes as far as later walks may, so that it meets each stale log that they would.
        let end = FlashPage(self.flash.geometry().peb_pages());
        let mut walker = Walker::new(peb, FlashPage(first)..end, origin);
        let mut last = settled;
        while walker.page.0 < record.pages {
            let log = match self.take_log(&mut walker) {
                Ok(None) | Err(Error::Corrupt(_)) => None,
                taken => taken?,
            };
            // An earlier use of the erase block shows where a write is lost.
            let Some(log) = log.filter(|log| log.header.sequence > last && walker.origin == origin)
            else {
                return Ok(false);
            };
            if !self.has_all_pieces(peb, &log)? {
                return Ok(false);
            }
            last = log.header.sequence.get();
        }
        Ok(true)
    }

    /// Tests the parity of `peb`. If it is unsound, the erase block is marked to be migrated.
    #[inline(never)]
    pub(crate) fn test(&self, peb: Peb) -> Result<Parity> {
        let (layout, end) = self.flash.mapping(|mapping| {
            let is_inside = peb.0 < mapping.geometry().pebs;
            let end = is_inside
                .then(|| mapping.get(peb).protected)
                .filter(|end| *end > 0);
            end.inspect(|_| mapping.pin(peb));
            (mapping.layout(), end)
        });
        let pages = 0..end.unwrap_or(0);
        let is_sound = match parity::is_sound(layout, pages.clone(), &|it| self.read(peb, it)) {
            Err(Error::Io) if self.flash.media.answers() => Ok(false),
            tested => tested,
        };
        self.flash.mapping(|mapping| {
            end.inspect(|_| mapping.unpin(peb));
            mapping.exposure().mark_tested(peb, is_sound?);
            is_sound.map(|is_sound| Parity {
                bytes: pages.len() as u64 * FlashPage::SIZE,
                is_sound,
            })
        })
    }
}
