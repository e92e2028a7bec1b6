// SPDX-License-Identifier: GPL-2.0

//! Checkpoint records, which are appended to both copies of the superblock segment.
//!
//! ```text
//! | header | log position | roots | PEB records | padding |
//! ```
//!
//! The first record of a segment has all of the PEB mapping table, and the others its changes.

use super::fragment::{self, Row};
use super::log::{Head, HEADS};
use super::notes::Notes;
use super::record::VERSION_END;
use super::snapshot::History;
use super::wire::{Reader, Writer};
use super::{pages_for, stored_enum, BlockNo, Peb, Place, Segment};
use crate::engine::counters::{BlockCounts, Counter, Counters};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::{crc32c, Vec};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const CHECKPOINT_MAGIC: [u8; 4] = *b"SsCp";
/// No stored [`PebRecord`] is longer.
pub const MAX_PEB_RECORD_LEN: usize = 56;
/// The rest of a checkpoint is never longer.
pub const MAX_FIXED_LEN: usize = 48 * 1024;

/// Stands for the counts of blocks, where there are none and notes follow.
const UNCOUNTED: u64 = u64::MAX;

/// The start of a checkpoint record.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    magic: [u8; 4],
    checksum: U32,
    body_len: U32,
}

impl Header {
    fn sum(body: &[u8], nonce: u64, page: u32) -> u32 {
        crc32c(crc32c(page, &nonce.to_le_bytes()), body)
    }

    /// The header for `body`, at `page` of the superblock segment that has `nonce`.
    pub fn new(body: &[u8], nonce: u64, page: u32) -> Self {
        let checksum = Self::sum(body, nonce, page).into();
        Self {
            magic: CHECKPOINT_MAGIC,
            checksum,
            body_len: (body.len() as u32).into(),
        }
    }

    /// The header at the start of `page`, if there seems to be one.
    pub fn peek(page: &[u8]) -> Option<Self> {
        Reader(page)
            .fixed::<Self>()
            .ok()
            .filter(|header| header.magic == CHECKPOINT_MAGIC)
    }

    /// The length of the body, which follows the header.
    pub fn body_len(&self) -> usize {
        self.body_len.get() as usize
    }

    /// The length of the record.
    pub fn pages(&self) -> usize {
        pages_for(self.body_len().saturating_add(size_of::<Self>()))
    }

    /// Whether the checksum is right.
    pub fn is_intact(&self, body: &[u8], nonce: u64, page: u32) -> bool {
        self.checksum == Self::sum(body, nonce, page)
    }
}

/// Where the logs after a checkpoint are found.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogPosition {
    /// Whether the volume was closed, so that there are none.
    pub is_closed: bool,
    /// The mount that writes them.
    pub epoch: u64,
    /// The sequence number of the last log before them.
    pub sequence: u64,
    /// The erase block that is opened next: the updating window.
    pub next_peb: Option<Peb>,
    /// The erase block of each write head.
    pub heads: [Option<Peb>; HEADS],
}

impl LogPosition {
    /// Appends this and the counters to a checkpoint.
    #[cfg(not(MODULE))]
    pub fn encode(&self, counters: &Counters, out: &mut Vec<u8>) -> Result<()> {
        self.encode_with(counters, &Notes::default(), out)
    }

    /// Appends this, the counters and `notes` to a checkpoint.
    pub(crate) fn encode_with(
        &self,
        counters: &Counters,
        notes: &Notes,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        out.byte(self.is_closed.into())?;
        out.bytes(&self.epoch.to_le_bytes())?;
        out.number(self.sequence)?;
        for peb in [self.next_peb].iter().chain(&self.heads) {
            out.number(peb.map_or(0, |peb| peb.0))?;
        }
        let blocks = counters.blocks.map(|blocks| [blocks.live, blocks.frozen]);
        let blocks = blocks.or((!notes.0.is_empty()).then_some([UNCOUNTED; 2]));
        let totals = Counter::ALL.iter().map(|counter| counters[*counter]);
        let mut numbers =
            (totals.chain(blocks.into_iter().flatten())).chain(notes.0.iter().copied());
        out.number(numbers.clone().count() as u64)?;
        numbers.try_for_each(|number| out.number(number))
    }

    /// Decodes both, for a volume of `pebs` erase blocks.
    #[cfg(not(MODULE))]
    pub fn decode(reader: &mut Reader<'_>, pebs: u32) -> Result<(Self, Counters)> {
        Self::decode_with(reader, pebs, &mut Notes::default())
    }

    /// Decodes this and the counters, for a volume of `pebs` erase blocks, and replaces `notes`.
    pub(crate) fn decode_with(
        reader: &mut Reader<'_>,
        pebs: u32,
        notes: &mut Notes,
    ) -> Result<(Self, Counters)> {
        notes.0.clear();
        let mut position = Self {
            is_closed: reader.field(2, "a checkpoint is neither closed nor open")? == 1,
            epoch: u64::from_le_bytes(reader.fixed()?),
            sequence: reader.field(
                VERSION_END,
                "a checkpoint's sequence number is out of range",
            )?,
            ..Self::default()
        };
        for peb in [&mut position.next_peb]
            .into_iter()
            .chain(&mut position.heads)
        {
            *peb = Some(Peb(reader.field(
                pebs.into(),
                "a checkpoint's write head is outside the volume",
            )? as u32))
            .filter(|peb| peb.0 != 0);
        }
        let mut counters = Counters::default();
        let mut live = 0;
        for nth in 0..reader.field(256, "a checkpoint has too many counters")? as usize {
            let value = reader.number()?;
            match nth.checked_sub(Counter::ALL.len()) {
                None => counters[Counter::ALL[nth]] = value,
                Some(0) => live = value,
                Some(1) => {
                    let frozen = value;
                    counters.blocks = (live != UNCOUNTED).then_some(BlockCounts { live, frozen });
                }
                Some(_) => notes.0.push(value)?,
            }
        }
        Ok((position, counters))
    }
}

/// What the volume's blocks are charged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    /// The bytes charged for all pieces and rows.
    pub bytes: u64,
    /// The live volume's b-tree nodes.
    pub nodes: u64,
    /// At least those of them that a snapshot has too, and that need room to be rewritten.
    pub frozen_nodes: u64,
}

/// The segment layer's part of a checkpoint.
#[derive(Debug, Default)]
pub struct Roots {
    /// The version of the last transaction.
    pub clock: u64,
    /// The lowest logical block that has never been allocated.
    pub next_block: u64,
    /// The space in use.
    pub ledger: Ledger,
    /// The segment from which a deleted snapshot's versions are still to be dropped.
    pub sweep: Option<Segment>,
    /// The snapshots.
    pub history: History,
    /// The pieces of the offset table's top fragment.
    pub table: Vec<Row>,
}

impl Roots {
    /// The bytes for a checkpoint.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        let Ledger {
            bytes,
            nodes,
            frozen_nodes,
        } = self.ledger;
        let sweep = self.sweep.map_or(0, |segment| segment.0 + 1);
        for number in [
            self.clock,
            self.next_block,
            bytes,
            nodes,
            frozen_nodes,
            sweep,
        ] {
            out.number(number)?;
        }
        self.history.encode(&mut out)?;
        for piece in fragment::encode(0, self.table.iter())? {
            out.counted(&piece)?;
        }
        Ok(out)
    }

    /// Decodes those bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let mut roots = Self {
            clock: reader.field(VERSION_END, "a checkpoint's clock is out of range")?,
            next_block: reader.field(
                BlockNo::END.0 + 1,
                "a checkpoint's next block is out of range",
            )?,
            ledger: Ledger {
                bytes: reader
                    .field(VERSION_END, "a checkpoint's count of bytes is out of range")?,
                nodes: reader
                    .field(VERSION_END, "a checkpoint's count of nodes is out of range")?,
                frozen_nodes: reader.field(
                    VERSION_END,
                    "a checkpoint's count of frozen nodes is out of range",
                )?,
            },
            sweep: reader
                .field(
                    BlockNo::END.segment().0 + 1,
                    "a checkpoint's sweep position is out of range",
                )?
                .checked_sub(1)
                .map(Segment),
            history: History::decode(&mut reader)?,
            table: Vec::new(),
        };
        while !reader.is_empty() {
            fragment::apply(reader.counted()?, &mut roots.table)?;
        }
        ensure(
            roots.table.iter().all(|row| row.slot == 0),
            "a checkpoint's offset table has several tops",
        )?;
        ensure(
            roots.history.live_first <= roots.clock + 1,
            "a checkpoint's snapshots are ahead of its clock",
        )?;
        Ok(roots)
    }
}

stored_enum! {
    /// What a physical erase block is used for.
    PebState {
        /// Nothing. It is erased before its next use.
        Clean = 0,
        /// Logs.
        Used = 1,
        /// A part of the superblock segment.
        Superblock = 2,
        /// An anchor.
        Anchor = 3,
        /// Nothing ever again: it failed a write.
        Bad = 4,
    }
}

/// Sums over the live pieces of an erase block, from which the collector judges it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Live {
    /// Their number.
    pub pieces: u32,
    /// Their bytes.
    pub bytes: u32,
    /// Their write counts, modulo 2^32.
    pub writes: u32,
    /// Their versions, modulo 2^64.
    pub versions: u64,
}

impl Live {
    /// Counts the piece of `row`.
    pub fn add(&mut self, row: &Row) {
        self.pieces = self.pieces.saturating_add(1);
        self.bytes = self.bytes.saturating_add(row.address.len.into());
        self.writes = self.writes.wrapping_add(row.writes.into());
        self.versions = self.versions.wrapping_add(row.version);
    }

    /// Stops counting the piece of `row`.
    pub fn remove(&mut self, row: &Row) -> Result<()> {
        let len = u32::from(row.address.len);
        ensure(
            self.pieces > 0 && self.bytes >= len,
            "an erase block miscounts its live bytes",
        )?;
        self.pieces -= 1;
        self.bytes -= len;
        self.writes = self.writes.wrapping_sub(row.writes.into());
        self.versions = self.versions.wrapping_sub(row.version);
        Ok(())
    }
}

/// One entry of the PEB mapping table. An erase block with no entry is clean and unworn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PebRecord {
    /// The use.
    pub state: PebState,
    /// How often it has been erased.
    pub erases: u32,
    /// The head that wrote it. This and the rest are for a used one.
    pub head: Head,
    /// Its logical erase block. Two that have the same one are a migration pair.
    pub place: Place,
    /// The pages that hold logs.
    pub pages: u32,
    /// The clock of its last log.
    pub written_at: u64,
    /// What is still needed in it.
    pub live: Live,
}

impl PebRecord {
    /// An erase block in `state` that holds no logs.
    pub fn new(state: PebState, erases: u32) -> Self {
        Self {
            state,
            erases,
            head: Head::Tables,
            place: Place(0),
            pages: 0,
            written_at: 0,
            live: Live::default(),
        }
    }

    /// Appends this to a checkpoint.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        out.byte(self.state as u8 | (self.head as u8) << 4)?;
        out.number(self.erases)?;
        if self.state != PebState::Used {
            return Ok(());
        }
        for number in [
            self.place.0,
            self.pages,
            self.live.pieces,
            self.live.bytes,
            self.live.writes,
        ] {
            out.number(number)?;
        }
        out.number(self.live.versions)?;
        out.number(self.written_at)
    }

    /// Decodes it from a checkpoint.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let packed = reader.byte()?;
        let mut record = Self::new(PebState::decode(packed & 15)?, reader.number()?);
        if record.state == PebState::Used {
            record.head = Head::decode(packed >> 4)?;
            record.place = Place(reader.number()?);
            record.pages = reader.number()?;
            record.live = Live {
                pieces: reader.number()?,
                bytes: reader.number()?,
                writes: reader.number()?,
                versions: reader.number()?,
            };
            record.written_at = reader.number()?;
        }
        Ok(record)
    }
}
