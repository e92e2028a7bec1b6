// SPDX-License-Identifier: GPL-2.0

//! A log: whole pages that are appended to an erase block in one write.
//!
//! ```text
//! | header | preamble? | journal area | diff area | records | padding | main area ... |
//! ```
//!
//! All but the main area is packed, so a small commit is a single page. The header's checksum
//! covers the header, the preamble and the records, and each record has its piece's.

use super::piece::Address;
use super::record::{Area, Context, Record, VERSION_END};
use super::tie::skip_ties;
use super::wire::Reader;
use super::{pages_for, stored_enum, BlockNo, Peb, Place, PAGE_SIZE};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::{crc32c, Vec};
use core::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The longest log that has records.
pub const MAX_LOG_PAGES: usize = 512;
const LOG_MAGIC: [u8; 4] = *b"SsLg";

stored_enum! {
    /// A write head: an open erase block for one kind of content.
    Head {
        /// Fragments of the offset table.
        Tables = 0,
        /// B-tree nodes.
        Nodes = 1,
        /// New data, and all of a small commit.
        Hot = 2,
        /// Migrated data that is still updated often.
        Warm = 3,
        /// Migrated data that is seldom updated.
        Cold = 4,
        /// Migrated data that is hardly ever updated.
        ReadOnly = 5,
    }
}

/// The number of write heads.
pub const HEADS: usize = Head::ALL.len();

/// The bits of [`Header::flags`].
pub mod flags {
    /// A [`Preamble`](super::Preamble) follows the header.
    pub const PREAMBLE: u8 = 1;
    /// This log ends a transaction.
    pub const COMMIT: u8 = 2;
    /// Its pieces are copies made by migration.
    pub const MIGRATED: u8 = 4;
    /// All of them.
    pub const ALL: u8 = 7;
}

/// The start of every log.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    magic: [u8; 4],
    checksum: U32,
    /// Counts logs over all heads.
    pub sequence: U64,
    /// The version of the new pieces. It rises by the number of blocks that users write.
    pub clock: U64,
    /// The lowest logical block that has never been allocated.
    pub next_block: U64,
    /// In its low half, the number of logs just before this one that were not known to be flushed.
    /// In its high half, the number before those that a card which lies could still lose.
    pub unflushed: U32,
    /// The bytes of the journal and diff areas.
    pub packed_len: U32,
    /// The bytes of the records.
    pub records_len: U32,
    /// The pages of the main area.
    pub main_pages: U16,
    /// The [`Head`].
    pub head: u8,
    /// See [`flags`].
    pub flags: u8,
}

/// Makes the first log of an erase block, and of a mount in it, readable with nothing else.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Preamble {
    /// The volume's [seed](super::anchor::Anchor::seed).
    pub seed: U64,
    /// The mount that wrote this log and the next ones.
    pub epoch: U64,
    /// The [`Place`] of this erase block.
    pub place: U32,
    /// The erase block that is opened after this one, or 0 if the next checkpoint names it.
    pub next_peb: U32,
    /// The pages from one erase block to the next.
    pub stride_pages: U32,
    /// The pages that can be written in each.
    pub peb_pages: U32,
}

const _: () = assert!(size_of::<Header>() == 48 && size_of::<Preamble>() == 32);
const CHECKED_FROM: usize = 8;

impl Preamble {
    /// The erase block that is opened after this one.
    pub fn next_peb(&self) -> Option<Peb> {
        (self.next_peb != 0).then(|| Peb(self.next_peb.get()))
    }
}

impl Header {
    /// The header at the start of `page`, if there seems to be one, and its preamble.
    pub fn peek(page: &[u8]) -> Option<(Self, Option<Preamble>)> {
        let mut reader = Reader(page);
        let header = reader
            .fixed::<Self>()
            .ok()
            .filter(|header| header.magic == LOG_MAGIC)?;
        let preamble = if header.has(flags::PREAMBLE) {
            Some(reader.fixed().ok()?)
        } else {
            None
        };
        let longest = (MAX_LOG_PAGES * PAGE_SIZE) as u32;
        let bounded = header.packed_len.get().max(header.records_len.get()) <= longest;
        // The parity of a RAID is longer, and has a log to itself.
        let is_padding = header.records().end == header.packed_start();
        (bounded && (is_padding || header.pages() <= MAX_LOG_PAGES)).then_some((header, preamble))
    }

    /// Whether `flag` is set.
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The last log that was known to be flushed when this one was written.
    pub fn flushed(&self) -> u64 {
        self.sequence
            .get()
            .saturating_sub(u64::from(self.unflushed.get() as u16) + 1)
    }

    /// The last log that had settled then.
    pub fn settled(&self) -> u64 {
        (self.flushed()).saturating_sub((self.unflushed.get() >> 16).into())
    }

    /// Gives it its number, and says which logs before it are `flushed` and have `settled`.
    pub(crate) fn number(&mut self, sequence: u64, flushed: u64, settled: u64) {
        let half = |logs: u64| u32::from(u16::try_from(logs).unwrap_or(u16::MAX));
        self.sequence = sequence.into();
        self.unflushed = (half(sequence - 1 - flushed) | half(flushed - settled) << 16).into();
    }

    /// Where the journal area starts.
    pub fn packed_start(&self) -> usize {
        size_of::<Self>()
            + if self.has(flags::PREAMBLE) {
                size_of::<Preamble>()
            } else {
                0
            }
    }

    /// Where the records are.
    pub fn records(&self) -> Range<usize> {
        let start = self.packed_start() + self.packed_len.get() as usize;
        start..start + self.records_len.get() as usize
    }

    /// Where the main area starts.
    pub fn main_start(&self) -> usize {
        pages_for(self.records().end) * PAGE_SIZE
    }

    /// The length of the log.
    pub fn pages(&self) -> usize {
        pages_for(self.records().end) + usize::from(self.main_pages.get())
    }

    /// The seed ties a log to its mount and its position, so that no stale or foreign one passes.
    fn sum(&self, preamble: Option<&Preamble>, records: &[u8], epoch: u64, page: u32) -> u32 {
        let seed = crc32c(page, &epoch.to_le_bytes());
        let front = crc32c(seed, &self.as_bytes()[CHECKED_FROM..]);
        crc32c(
            crc32c(front, preamble.map_or(&[], IntoBytes::as_bytes)),
            records,
        )
    }

    /// Sets the magic and the checksum, for a log written in `epoch` at `page`.
    pub fn seal(&mut self, preamble: Option<&Preamble>, records: &[u8], epoch: u64, page: u32) {
        self.magic = LOG_MAGIC;
        self.checksum = self.sum(preamble, records, epoch, page).into();
    }

    /// Whether the checksum is right.
    pub fn is_intact(
        &self,
        preamble: Option<&Preamble>,
        records: &[u8],
        epoch: u64,
        page: u32,
    ) -> bool {
        self.checksum == self.sum(preamble, records, epoch, page)
    }
}

/// A log without its pieces.
#[derive(Debug)]
pub struct Log {
    /// The header.
    pub header: Header,
    /// The preamble, if it has one.
    pub preamble: Option<Preamble>,
    /// The erase block.
    pub place: Place,
    /// The first page within the erase block.
    pub page: u32,
    /// The encoded records.
    pub records: Vec<u8>,
}

impl Log {
    /// The page after the last.
    pub fn end(&self) -> u32 {
        self.page + self.header.pages() as u32
    }

    /// Checks the header and every record.
    pub fn verify(&self) -> Result<()> {
        let header = &self.header;
        Head::decode(header.head)?;
        ensure(
            header.flags & !flags::ALL == 0,
            "a log header has unknown flags",
        )?;
        ensure(
            header.clock < VERSION_END,
            "a log header's clock is out of range",
        )?;
        ensure(
            header.sequence < VERSION_END,
            "a log header's sequence number is out of range",
        )?;
        ensure(
            header.next_block <= BlockNo::END.0,
            "a log header's next block is out of range",
        )?;
        self.entries().try_for_each(|entry| entry.map(|_| ()))
    }

    /// Each record, with the address of its piece. It ends after the first error.
    pub fn entries(&self) -> impl Iterator<Item = Result<(Record, Address)>> + '_ {
        let header = &self.header;
        // If the records about ties are not sound, the first of them is refused as unknown.
        let records = skip_ties(&self.records, header.clock.get());
        let mut reader = Reader(records.unwrap_or(&self.records));
        let mut context = Context::new(header.clock.get());
        let mut packed = header.packed_start()..header.records().start;
        let mut main = header.main_start()..header.pages() * PAGE_SIZE;
        let mut next = move |reader: &mut Reader<'_>| {
            let record = context.decode(reader)?;
            let Record::Piece(piece) = record else {
                return Ok((record, Address::default()));
            };
            let area = if piece.area() == Area::Main {
                &mut main
            } else {
                &mut packed
            };
            let offset = self.page * PAGE_SIZE as u32 + area.start as u32;
            area.start += usize::from(piece.len);
            ensure(area.start <= area.end, "a piece is outside its log")?;
            Ok((
                record,
                Address {
                    place: self.place,
                    offset,
                    len: piece.len,
                },
            ))
        };
        core::iter::from_fn(move || {
            let entry = (!reader.is_empty()).then(|| next(&mut reader))?;
            if entry.is_err() {
                reader = Reader(&[]);
            }
            Some(entry)
        })
    }
}
