// SPDX-License-Identifier: GPL-2.0

//! Framing a log, with its padding and its parity, and handing it to the device.

use super::{Flash, InFlight};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::layout::Layout;
use crate::engine::format::log::{flags, Head, Header, Preamble, MAX_LOG_PAGES};
use crate::engine::format::wire::ZEROS;
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::media::IoError;
use crate::engine::{FlashPage, Result};
use crate::platform::{Arc, Buffer};
use core::ops::Range;
use zerocopy::IntoBytes;

/// How far a log is padded. Padding and parity are pages of its main area that no piece takes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ending {
    Page,
    NandPage,
    /// With the parity of its stripe so far.
    Parity,
    /// With the parity at the very end of its stripe.
    Stripe,
}

/// What a log holds.
#[derive(Default)]
pub(super) struct Content<'a> {
    pub(super) preamble: Option<Preamble>,
    pub(super) packed: &'a [u8],
    /// How many of the packed bytes are in the diff area.
    pub(super) diff_len: usize,
    pub(super) records: &'a [u8],
    pub(super) main: &'a [&'a [u8]],
    pub(super) flags: u8,
}

/// A log that has its place.
pub(super) struct Frame<'a> {
    content: &'a Content<'a>,
    pub(super) header: Header,
    pub(super) pages: Range<u32>,
    /// The last of them, or none.
    parity: Range<u32>,
}

impl<'a> Frame<'a> {
    /// Completes `header` for a log at `page`, and seals it with `epoch`.
    #[inline(never)]
    pub(super) fn new(
        content: &'a Content<'a>,
        mut header: Header,
        (epoch, page): (u64, u32),
        (layout, ending): (Layout, Ending),
    ) -> Self {
        header.packed_len = (content.packed.len() as u32).into();
        header.records_len = (content.records.len() as u32).into();
        header.flags = content.flags | content.preamble.map_or(0, |_| flags::PREAMBLE);
        let main_start = page + header.pages() as u32;
        let mut end = main_start + content.main.len() as u32;
        if ending != Ending::Page || layout.aligns_logs() {
            end = layout.padded_end(end);
        }
        let last_unit = layout.unit(layout.stripe(page).end - 1);
        let parity = match ending {
            _ if !layout.has_parity() => 0..0,
            Ending::Stripe => last_unit,
            Ending::Parity => layout.parity_after(end),
            // No other log could follow it in this stripe, to bring the parity.
            _ if end == last_unit.start => last_unit,
            _ => 0..0,
        };
        let end = end.max(parity.end);
        header.main_pages = ((end - main_start) as u16).into();
        header.seal(content.preamble.as_ref(), content.records, epoch, page);
        Self {
            content,
            header,
            pages: page..end,
            parity,
        }
    }

    /// The writes that it takes. Only the parity of a RAID makes more than one.
    pub(super) fn writes(&self) -> impl Iterator<Item = Range<u32>> {
        let end = self.pages.end;
        let firsts = self.pages.clone().step_by(MAX_LOG_PAGES);
        firsts.map(move |first| first..end.min(first + MAX_LOG_PAGES as u32))
    }

    /// The bytes of one of its writes, with zeros for the parity.
    #[inline(never)]
    fn encode(&self, pages: &Range<u32>) -> Result<Buffer> {
        if pages.start != self.pages.start {
            return Buffer::zeroed(pages.len());
        }
        let (header, content) = (&self.header, self.content);
        let front = [
            header.as_bytes(),
            content.preamble.as_ref().map_or(&[], IntoBytes::as_bytes),
            content.packed,
            content.records,
            &ZEROS[..header.main_start() - header.records().end],
        ];
        let parts = front.into_iter().chain(content.main.iter().copied());
        Buffer::joined(pages.len(), parts)
    }

    /// Adds one of its writes to those in flight to `peb`, and starts it unless the device `is_down`.
    #[inline(never)]
    pub(super) fn submit(
        &self,
        flash: &Flash,
        (head, peb): (Head, Peb),
        pages: Range<u32>,
        is_down: bool,
    ) -> Result<()> {
        let mut buffer = retry_alloc(|| self.encode(&pages))?;
        let (layout, place) = flash.mapping(|it| (it.layout(), it.get(peb).record.place));
        // Whoever rebuilds from it must find the pages that it counts.
        let mut stripes = layout.has_parity().then(|| flash.stripes.lock());
        if let Some(stripes) = &mut stripes {
            retry_alloc(|| stripes.prepare(head, layout))?;
            stripes.add(head, (place, pages.start), &mut buffer, &self.parity);
        }
        let mut buffer = Some(buffer);
        let data = retry_alloc(|| Arc::new_from(&mut buffer))?;
        let page = FlashPage(pages.start);
        retry_alloc(|| flash.placement.lock().in_flight.reserve(1))?;
        let write = match is_down {
            true => Err(IoError::Other),
            false => flash.media.start_write(peb, page, &data, head as u8),
        };

        let placement = &mut *flash.placement.lock();
        let clock = self.header.clock.get();
        placement.mapping.append(peb, FlashPage(pages.end), clock);
        if pages.end == self.parity.end {
            placement.mapping.protect(peb, pages.end);
        }
        placement.in_flight.push(InFlight {
            peb,
            page,
            data,
            write,
        })
    }

    /// Adds its bytes to the totals, for `cause`.
    #[inline(never)]
    pub(super) fn count(&self, flash: &Flash, cause: Counter) {
        let (header, content) = (&self.header, self.content);
        let main_len = content.main.len() * PAGE_SIZE;
        let padding = self.pages.len() * PAGE_SIZE - header.records().end - main_len;
        for (area, bytes) in [
            (
                Counter::HeaderBytes,
                header.packed_start() + content.records.len(),
            ),
            (
                Counter::JournalBytes,
                content.packed.len() - content.diff_len,
            ),
            (Counter::DiffBytes, content.diff_len),
            (Counter::PaddingBytes, padding),
            (Counter::MainBytes, main_len),
        ] {
            flash.count_written(cause, area, bytes);
        }
        if !self.parity.is_empty() {
            let bytes = self.parity.len() as u64 * FlashPage::SIZE;
            flash.health(|health| health.parity_bytes = health.parity_bytes.wrapping_add(bytes));
        }
    }
}
