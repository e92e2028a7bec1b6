// SPDX-License-Identifier: GPL-2.0

//! Ties: what keeps the sources of [deltas](super::delta) alive.
//!
//! The offset table has a *link* for each source of a delta, and a *pin* that counts the links to a
//! source. A row with either stays, even if no view sees it.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::delta::{encode_sources, Source, MAX_SOURCES};
use super::fragment::{self, Row, BITMAP_LEN, MAX_ROWS, MAX_ROW_LEN, TIES_FOLLOW};
use super::record::VERSION_END;
use super::wire::{Reader, Writer};
use super::{BlockNo, Segment, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;

/// How a row is tied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bond {
    /// It is a delta, and needs this source.
    Link(Source),
    /// It is a source, with this many links to it.
    Pin(u32),
}

/// A link or a pin of one row. Those of a fragment are in the order of their slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tie {
    /// The row's slot.
    pub slot: u8,
    /// The row's version.
    pub version: u64,
    /// What it is tied by.
    pub bond: Bond,
}

impl Tie {
    /// The source, if this is a link.
    pub fn source(&self) -> Option<Source> {
        match self.bond {
            Bond::Link(source) => Some(source),
            Bond::Pin(_) => None,
        }
    }

    /// Whether it is one of `row`.
    pub fn holds(&self, row: &Row) -> bool {
        (self.slot, self.version) == (row.slot, row.version)
    }
}

/// What the next tie of a fragment's piece is stored as a distance from.
struct Context {
    version: u64,
    source: Source,
}

impl Context {
    const FIRST: Self = Self {
        version: 0,
        source: Source::ORIGIN,
    };

    fn encode(&mut self, tie: &Tie, out: &mut Vec<u8>) -> Result<()> {
        out.byte(tie.slot << 1 | u8::from(tie.source().is_some()))?;
        out.relative(
            core::mem::replace(&mut self.version, tie.version),
            tie.version,
        )?;
        match tie.bond {
            Bond::Link(source) => source.encode(core::mem::replace(&mut self.source, source), out),
            Bond::Pin(links) => out.number(links),
        }
    }

    fn decode(&mut self, reader: &mut Reader<'_>) -> Result<Tie> {
        const _: () = assert!(SEGMENT_BLOCKS == 1 << 7);
        let first = reader.byte()?;
        self.version = reader.relative(self.version)?;
        ensure(
            self.version < VERSION_END,
            "a tie's version is out of range",
        )?;
        let bond = if first & 1 == 1 {
            self.source = Source::decode(reader, self.source)?;
            Bond::Link(self.source)
        } else {
            Bond::Pin(reader.number()?)
        };
        ensure(bond != Bond::Pin(0), "a pin has no links")?;
        Ok(Tie {
            slot: first >> 1,
            version: self.version,
            bond,
        })
    }
}

/// Like [`fragment::encode`], with the `ties` of those slots too.
pub fn encode_fragment<'r>(
    bitmap: u128,
    rows: impl Iterator<Item = &'r Row>,
    ties: impl Iterator<Item = &'r Tie>,
) -> Result<Vec<Vec<u8>>> {
    let (mut pieces, mut ties) = (fragment::encode(bitmap, rows)?, ties.peekable());
    let has_room = |piece: &[u8]| piece.len() + MAX_ROW_LEN < BLOCK_SIZE;
    while ties.peek().is_some() {
        if let Some(piece) = pieces.last_mut().filter(|piece| has_room(piece)) {
            let mut context = Context::FIRST;
            piece.byte(TIES_FOLLOW)?;
            while let Some(tie) = ties.next_if(|_| piece.len() + MAX_ROW_LEN <= BLOCK_SIZE) {
                context.encode(tie, piece)?;
            }
        } else {
            pieces.push(Vec::copy_of(&[0; BITMAP_LEN])?)?;
        }
    }
    Ok(pieces)
}

/// Like [`fragment::apply`], for a fragment that may have ties.
pub fn apply_fragment(piece: &[u8], rows: &mut Vec<Row>, ties: &mut Vec<Tie>) -> Result<u128> {
    let mut reader = Reader(piece);
    let bitmap = fragment::apply_rows(&mut reader, rows)?;
    ties.retain(|tie| bitmap >> tie.slot & 1 == 0);
    let (mut reader, mut context) = (Reader(reader.0.get(1..).unwrap_or(&[])), Context::FIRST);
    while !reader.is_empty() {
        let tie = context.decode(&mut reader)?;
        ensure(ties.len() < MAX_ROWS, "a table fragment has too many ties")?;
        ties.insert(ties.partition_point(|other| other.slot <= tie.slot), tie)?;
    }
    Ok(bitmap)
}

/// What a log says about ties. That comes before its other records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TieRecord {
    /// This transaction writes the block as a delta, and this is one of its sources.
    Link(BlockNo, Source),
    /// From this segment on, it leaves links that are no longer needed to a sweep.
    SweepFrom(Segment),
}

const SWEEP_FROM: u8 = 0x82;
/// Plus the number of sources less one.
const LINKS: u8 = 0x88;

/// Appends the [`TieRecord::Link`] of each of the `sources` of `delta`.
pub(crate) fn encode_links(delta: Source, sources: &[Source], out: &mut Vec<u8>) -> Result<()> {
    out.byte(LINKS + (sources.len() - 1) as u8)?;
    out.number(delta.block.0)?;
    encode_sources(sources, delta, out)
}

/// Appends a [`TieRecord::SweepFrom`].
pub(crate) fn encode_sweep_from(segment: Segment, out: &mut Vec<u8>) -> Result<()> {
    out.byte(SWEEP_FROM).and_then(|()| out.number(segment.0))
}

/// The records about ties in one log. It ends after the first error.
pub struct TieRecords<'a> {
    /// What follows those that have been decoded.
    rest: Reader<'a>,
    /// The delta whose links are being decoded, the last source, and how many are left.
    delta: Source,
    source: Source,
    left: u8,
}

impl<'a> TieRecords<'a> {
    /// Those at the start of `records`, which were written at `clock`.
    pub fn new(records: &'a [u8], clock: u64) -> Self {
        let delta = Source {
            version: clock,
            ..Source::ORIGIN
        };
        Self {
            rest: Reader(records),
            delta,
            source: delta,
            left: 0,
        }
    }

    #[inline(never)]
    fn decode(&mut self) -> Result<TieRecord> {
        let reader = &mut self.rest;
        if self.left == 0 {
            let Some(more) = reader.byte()?.checked_sub(LINKS) else {
                let end = BlockNo::END.segment().0;
                let segment = reader.field(end, "a log sweeps a segment that does not exist")?;
                return Ok(TieRecord::SweepFrom(Segment(segment)));
            };
            let block = reader.field(BlockNo::END.0, "a delta's block is out of range")?;
            self.delta.block = BlockNo(block);
            (self.source, self.left) = (self.delta, more + 1);
        }
        (self.source, self.left) = (Source::decode(reader, self.source)?, self.left - 1);
        Ok(TieRecord::Link(self.delta.block, self.source))
    }
}

impl Iterator for TieRecords<'_> {
    type Item = Result<TieRecord>;

    fn next(&mut self) -> Option<Self::Item> {
        let is_ours =
            |tag: &u8| *tag == SWEEP_FROM || usize::from(tag.wrapping_sub(LINKS)) < MAX_SOURCES;
        let has_more = self.left > 0 || self.rest.0.first().is_some_and(is_ours);
        let record = has_more.then(|| self.decode())?;
        if record.is_err() {
            (self.rest, self.left) = (Reader(&[]), 0);
        }
        Some(record)
    }
}

/// What follows the records about ties at the start of `records`.
#[inline(never)]
pub(super) fn skip_ties(records: &[u8], clock: u64) -> Result<&[u8]> {
    let mut ties = TieRecords::new(records, clock);
    ties.try_for_each(|tie| tie.map(drop))?;
    Ok(ties.rest.0)
}

/// The ties of `slot`.
pub fn slot_ties(ties: &[Tie], slot: u8) -> &[Tie] {
    let rest = &ties[ties.partition_point(|tie| tie.slot < slot)..];
    &rest[..rest.iter().take_while(|tie| tie.slot == slot).count()]
}
