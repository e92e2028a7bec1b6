// SPDX-License-Identifier: GPL-2.0

//! The layout of logs: records, and their pieces in the journal, diff and main areas.

use super::heads::{Heads, LogContext};
use super::Flash;
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::log::{flags, Head, Header, Log, Preamble, MAX_LOG_PAGES};
use crate::engine::format::piece::Address;
use crate::engine::format::record::{Area, Context, Record, MAX_RECORD_LEN};
use crate::engine::format::wire::ZEROS;
use crate::engine::format::{pages_for, Place, PAGE_SIZE};
use crate::engine::{FlashPage, Result};
use crate::platform::{Arc, Buffer, Vec};
use zerocopy::IntoBytes;

/// The log that is being filled.
struct Draft<'a> {
    head: Head,
    place: Place,
    page: FlashPage,
    /// The pages that it may take.
    room: usize,
    preamble: Option<Preamble>,
    context: Context,
    packed: Vec<u8>,
    /// How many of the packed bytes are in the diff area.
    diff_len: usize,
    records: Vec<u8>,
    main: Vec<&'a [u8]>,
}

impl<'a> Draft<'a> {
    fn packed_end(&self) -> usize {
        size_of::<Header>() + self.preamble.map_or(0, |_| size_of::<Preamble>()) + self.packed.len()
    }

    fn fits(&self, packed_len: usize, main_pages: usize) -> bool {
        let front = self.packed_end() + packed_len + self.records.len() + MAX_RECORD_LEN;
        pages_for(front) + self.main.len() + main_pages <= self.room
    }

    fn encode(&mut self, record: &Record) -> Result<()> {
        retry_alloc(|| self.records.reserve(MAX_RECORD_LEN))?;
        self.context.encode(record, &mut self.records)
    }
}

/// Writes one transaction, as any number of logs to any heads. Only a failing device fails it.
pub(crate) struct LogBuilder<'h, 'a> {
    flash: &'h Flash,
    heads: &'h mut Heads,
    context: &'h LogContext,
    draft: Option<Draft<'a>>,
    logs: Vec<Log>,
}

impl<'h, 'a> LogBuilder<'h, 'a> {
    pub(super) fn new(flash: &'h Flash, heads: &'h mut Heads, context: &'h LogContext) -> Self {
        Self {
            flash,
            heads,
            context,
            draft: None,
            logs: Vec::new(),
        }
    }

    /// A draft at `head` that has room for one more record and its piece.
    fn draft(
        &mut self,
        head: Head,
        packed_len: usize,
        main_pages: usize,
    ) -> Result<&mut Draft<'a>> {
        let head = self.heads.serving(head);
        let draft = match self.draft.take() {
            Some(draft) if draft.head == head && draft.fits(packed_len, main_pages) => draft,
            full => {
                full.map_or(Ok(()), |full| self.submit(full, 0))?;
                let overhead = size_of::<Header>() + size_of::<Preamble>() + MAX_RECORD_LEN;
                let pages = pages_for(overhead + packed_len) + main_pages;
                let target = self
                    .heads
                    .target(self.flash, head, pages as u32, self.context)?;
                Draft {
                    head,
                    place: target.place,
                    page: target.page,
                    room: MAX_LOG_PAGES.min(target.room as usize),
                    preamble: target.preamble,
                    context: Context::new(self.context.clock),
                    packed: Vec::new(),
                    diff_len: 0,
                    records: Vec::new(),
                    main: Vec::new(),
                }
            }
        };
        Ok(self.draft.insert(draft))
    }

    /// Adds a record and its piece. Those of one head come area by area.
    pub(crate) fn push(&mut self, head: Head, record: &Record, piece: &'a [u8]) -> Result<()> {
        if !matches!(record, Record::Piece(descriptor) if descriptor.area() == Area::Main) {
            return self.push_packed(head, record, piece).map(|_| ());
        }
        let draft = self.draft(head, 0, 1)?;
        retry_alloc(|| draft.main.push(piece))?;
        draft.encode(record)
    }

    /// Adds a record whose piece is not for the main area, and returns where that goes.
    pub(crate) fn push_packed(
        &mut self,
        head: Head,
        record: &Record,
        piece: &[u8],
    ) -> Result<Address> {
        let draft = self.draft(head, piece.len(), 0)?;
        let offset = draft.page.offset() as u32 + draft.packed_end() as u32;
        retry_alloc(|| draft.packed.extend_from_slice(piece))?;
        if matches!(record, Record::Piece(descriptor) if descriptor.area() == Area::Diff) {
            draft.diff_len += piece.len();
        }
        draft.encode(record)?;
        Ok(Address {
            place: draft.place,
            offset,
            len: piece.len() as u16,
        })
    }

    /// Ends the transaction, and returns its logs. They are on their way, and not yet durable.
    pub(super) fn commit(&mut self) -> Result<Vec<Log>> {
        if let Some(last) = self.draft.take() {
            self.submit(last, flags::COMMIT)?;
        }
        Ok(core::mem::take(&mut self.logs))
    }

    fn submit(&mut self, draft: Draft<'a>, commit: u8) -> Result<()> {
        let Draft {
            head,
            place,
            page,
            preamble,
            packed,
            diff_len,
            records,
            main,
            ..
        } = draft;
        let mut header = self.heads.next_header();
        header.clock = self.context.clock.into();
        header.next_block = self.context.next_block.into();
        header.packed_len = (packed.len() as u32).into();
        header.records_len = (records.len() as u32).into();
        header.main_pages = (main.len() as u16).into();
        header.head = head as u8;
        header.flags = commit
            | preamble.map_or(0, |_| flags::PREAMBLE)
            | if self.context.cause == Counter::MigrationBytes {
                flags::MIGRATED
            } else {
                0
            };
        header.seal(preamble.as_ref(), &records, self.heads.epoch(), page.0);

        let data = retry_alloc(|| {
            let front = [
                header.as_bytes(),
                preamble.as_ref().map_or(&[], IntoBytes::as_bytes),
                &packed,
                &records,
                &ZEROS[..header.main_start() - header.records().end],
            ];
            let parts = front.into_iter().chain(main.iter().copied());
            Arc::new(Buffer::joined(header.pages(), parts)?)
        })?;
        self.heads
            .append(self.flash, head, self.context.clock, data)?;
        for (area, bytes) in [
            (Counter::HeaderBytes, header.packed_start() + records.len()),
            (Counter::JournalBytes, packed.len() - diff_len),
            (Counter::DiffBytes, diff_len),
            (
                Counter::PaddingBytes,
                header.main_start() - header.records().end,
            ),
            (Counter::MainBytes, main.len() * PAGE_SIZE),
        ] {
            self.flash.count_written(self.context.cause, area, bytes);
        }
        retry_alloc(|| self.logs.reserve(1))?;
        self.logs.push(Log {
            header,
            preamble,
            place,
            page: page.0,
            records,
        })
    }
}
