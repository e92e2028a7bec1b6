// SPDX-License-Identifier: GPL-2.0

//! The layout of logs: records, and their pieces in the journal, diff and main areas.

use super::frame::{Content, Ending};
use super::heads::{Heads, LogContext, LogTarget};
use super::Flash;
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::log::{flags, Head, Header, Log, Preamble};
use crate::engine::format::pages_for;
use crate::engine::format::piece::Address;
use crate::engine::format::record::{Area, Context, Record, MAX_RECORD_LEN};
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// A log, or a commit, of this many pages ends on a NAND page on any volume.
pub(crate) const LARGE_PAGES: usize = 64;

/// The log that is being filled.
struct Draft<'a> {
    head: Head,
    target: LogTarget,
    context: Context,
    packed: Vec<u8>,
    /// How many of the packed bytes are in the diff area.
    diff_len: usize,
    records: Vec<u8>,
    main: Vec<&'a [u8]>,
}

impl<'a> Draft<'a> {
    fn packed_end(&self) -> usize {
        size_of::<Header>()
            + self.target.preamble.map_or(0, |_| size_of::<Preamble>())
            + self.packed.len()
    }

    /// Its length with `bytes` more before the main area.
    fn pages(&self, bytes: usize) -> usize {
        pages_for(self.packed_end() + self.records.len() + bytes) + self.main.len()
    }

    /// Whether one more record and its piece leave it at most `room` pages long.
    fn fits(&self, (packed_len, main_pages): (usize, usize), room: u32) -> bool {
        self.pages(packed_len + MAX_RECORD_LEN) + main_pages <= room.min(self.target.room) as usize
    }

    /// Its length if it is padded to a NAND page.
    fn padded_pages(&self) -> u32 {
        let first = self.target.page.0;
        (first + self.pages(0) as u32).next_multiple_of(NAND_PAGES) - first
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
    draft: Option<Draft<'a>>,
    logs: Vec<Log>,
    /// Whether the pieces are copies, which keep their versions.
    has_copies: bool,
}

impl<'h, 'a> LogBuilder<'h, 'a> {
    pub(super) fn new(flash: &'h Flash, heads: &'h mut Heads, context: &LogContext) -> Self {
        heads.context = *context;
        Self {
            flash,
            heads,
            draft: None,
            logs: Vec::new(),
            has_copies: context.cause == Counter::MigrationBytes,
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
        let size = (packed_len, main_pages);
        let is_migration = self.heads.context.cause == Counter::MigrationBytes;
        let (fits, ending) = match &self.draft {
            Some(draft) if draft.head == head && draft.target.ends_stripe => {
                (draft.fits(size, u32::MAX), Ending::Stripe)
            }
            Some(draft) if draft.head == head => (draft.fits(size, u32::MAX), Ending::NandPage),
            // A few pieces of the next group do less harm than padding, which migration has to win back.
            Some(draft) if is_migration && self.ending(draft) > Ending::Page => {
                (draft.fits(size, draft.padded_pages()), Ending::NandPage)
            }
            _ => (false, Ending::Page),
        };
        if !fits {
            self.submit(ending, 0)?;
            let overhead = size_of::<Header>() + size_of::<Preamble>() + MAX_RECORD_LEN;
            let pages = pages_for(overhead + packed_len) + main_pages;
            let target = self.heads.target(self.flash, head, pages as u32)?;
            self.start(head, target);
        }
        self.draft.as_mut().ok_or(Error::NoSpace)
    }

    #[inline(never)]
    fn start(&mut self, head: Head, target: LogTarget) {
        self.draft = Some(Draft {
            head,
            target,
            context: Context::new(self.heads.context.clock),
            packed: Vec::new(),
            diff_len: 0,
            records: Vec::new(),
            main: Vec::new(),
        });
    }

    /// How far `draft` is padded, at the least.
    fn ending(&self, draft: &Draft<'_>) -> Ending {
        match draft.pages(0) >= LARGE_PAGES || self.flash.layout().aligns_logs() {
            true => self.heads.context.ending.max(Ending::NandPage),
            false => self.heads.context.ending,
        }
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

    /// Adds encoded records about ties. They come before all others of the transaction.
    pub(crate) fn push_ties(&mut self, head: Head, records: &[u8]) -> Result<()> {
        let draft = self.draft(head, records.len(), 0)?;
        retry_alloc(|| draft.records.extend_from_slice(records))
    }

    /// The head of the last log, if that has a main page to spare before the end of its NAND page.
    pub(crate) fn head_with_padding(&self) -> Option<Head> {
        let draft = self.draft.as_ref()?;
        draft
            .fits((0, 1), draft.padded_pages())
            .then_some(draft.head)
    }

    /// Adds a record whose piece is not for the main area, and returns where that goes.
    pub(crate) fn push_packed(
        &mut self,
        head: Head,
        record: &Record,
        piece: &[u8],
    ) -> Result<Address> {
        let draft = self.draft(head, piece.len(), 0)?;
        let offset = draft.target.page.offset() as u32 + draft.packed_end() as u32;
        retry_alloc(|| draft.packed.extend_from_slice(piece))?;
        if matches!(record, Record::Piece(descriptor) if descriptor.area() == Area::Diff) {
            draft.diff_len += piece.len();
        }
        draft.encode(record)?;
        Ok(Address {
            place: draft.target.place,
            offset,
            len: piece.len() as u16,
        })
    }

    /// Ends the copies of a migration. New pieces have to follow, and get a log of their own.
    pub(crate) fn end_copies(&mut self) -> Result<()> {
        self.submit(Ending::Page, 0)?;
        self.has_copies = false;
        Ok(())
    }

    /// Ends the transaction, and returns its logs. They are on their way, and not yet durable.
    pub(super) fn commit(&mut self) -> Result<Vec<Log>> {
        self.submit(Ending::Page, flags::COMMIT)?;
        Ok(core::mem::take(&mut self.logs))
    }

    /// Gives the transaction up. Its last log is written too, as its addresses may be in use.
    pub(super) fn abandon(&mut self) {
        let _ = self.submit(Ending::Page, 0);
    }

    /// Writes the draft, if there is one.
    #[inline(never)]
    fn submit(&mut self, ending: Ending, commit: u8) -> Result<()> {
        let Some(draft) = &self.draft else {
            return Ok(());
        };
        let content = Content {
            preamble: draft.target.preamble,
            packed: &draft.packed,
            diff_len: draft.diff_len,
            records: &draft.records,
            main: &draft.main,
            flags: commit | if self.has_copies { flags::MIGRATED } else { 0 },
        };
        let ending = ending.max(self.ending(draft));
        let header = self.heads.append(self.flash, draft.head, &content, ending);
        self.keep(header)
    }

    /// Turns the draft into one of the transaction's logs.
    #[inline(never)]
    fn keep(&mut self, header: Result<Header>) -> Result<()> {
        let Draft {
            target, records, ..
        } = self.draft.take().ok_or(Error::NoSpace)?;
        retry_alloc(|| self.logs.reserve(1))?;
        self.logs.push(Log {
            header: header?,
            preamble: target.preamble,
            place: target.place,
            page: target.page.0,
            records,
        })
    }
}
