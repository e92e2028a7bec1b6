// SPDX-License-Identifier: GPL-2.0

//! Fragments of the offset translation table, a sparse radix tree.
//!
//! A leaf fragment is one logical segment, and its rows locate the pieces of that segment's
//! blocks. The rows of an index fragment locate the pieces of the fragments below it.
//!
//! A fragment is stored as pieces, each a bitmap and then rows. The rows replace those of the
//! bitmap's slots. In a leaf's base this is the block bitmap, and in the level above the segment
//! bitmap: a clear bit is a free block, or a clean segment, and costs nothing more.

use super::piece::{Address, Codec, Form, Kind, LOSS_MARKER};
use super::record::VERSION_END;
use super::wire::{flag, Reader, Writer};
use super::{BlockNo, Place, Segment, BLOCK_SIZE, PAGE_SIZE, SEGMENT_BLOCKS};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;

/// No stored row is longer.
pub const MAX_ROW_LEN: usize = 36;
/// The length of a piece's bitmap.
pub const BITMAP_LEN: usize = size_of::<u128>();
/// The most rows in one fragment.
pub const MAX_ROWS: usize = 1 << 18;

/// Names a fragment: its level in the top byte, and its number on that level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FragmentKey(pub u64);

impl FragmentKey {
    const LEVEL_SHIFT: u32 = 56;
    /// The fragment that a checkpoint holds. Its one slot is the top of the tree.
    pub const ROOT: Self = Self(8 << Self::LEVEL_SHIFT);

    /// The leaf of `segment`.
    pub fn leaf(segment: Segment) -> Self {
        Self(segment.0 & (BlockNo::END.0 - 1))
    }

    /// The height above the leaves.
    pub fn level(self) -> u8 {
        (self.0 >> Self::LEVEL_SHIFT) as u8
    }

    fn number(self) -> u64 {
        self.0 & ((1 << Self::LEVEL_SHIFT) - 1)
    }

    fn at(level: u8, number: u64) -> Self {
        Self(u64::from(level) << Self::LEVEL_SHIFT | number)
    }

    /// Whether this names a fragment below the root.
    pub fn is_valid(self) -> bool {
        self < Self::ROOT && self.number() < SEGMENT_BLOCKS.pow(7 - u32::from(self.level()))
    }

    /// The fragment above a valid one, and this one's slot in it.
    pub fn parent(self) -> (Self, u8) {
        let number = self.number();
        (
            Self::at(self.level() + 1, number / SEGMENT_BLOCKS),
            (number % SEGMENT_BLOCKS) as u8,
        )
    }

    /// The fragment at `slot` of an index fragment.
    pub fn child(self, slot: u8) -> Self {
        Self::at(
            self.level() - 1,
            self.number() * SEGMENT_BLOCKS + u64::from(slot),
        )
    }

    /// The first segment that it covers.
    pub fn first_segment(self) -> Segment {
        Segment(self.number() * SEGMENT_BLOCKS.pow(self.level().into()))
    }
}

/// Locates one piece. The rows of a slot are in the order in which they were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// The clock when the piece was written, which also says which snapshots see it.
    pub version: u64,
    /// Where it is.
    pub address: Address,
    /// The [`checksum`](super::piece::checksum) of its bytes.
    pub checksum: u32,
    /// How to read it.
    pub form: Form,
    /// The block within the segment, or the fragment within the index.
    pub slot: u8,
    /// Which of the piece's blocks this is.
    pub part: u8,
    /// How often the block has been written, up to 255: with its age, its hotness.
    pub writes: u8,
}

const _: () = assert!(size_of::<Row>() == 32);

const SAME_SLOT: u8 = 1;
const FAR_SLOT: u8 = 2;
/// The next part of the previous row's piece. Nothing else is stored.
const SAME_PIECE: u8 = 4;
const NEW_VERSION: u8 = 8;
const NEW_FORM: u8 = 16;
const NEW_LEN: u8 = 32;
const NEW_WRITES: u8 = 64;
const NEW_ADDRESS: u8 = 128;
/// No row has this tag. The rest of the piece is [ties](super::tie).
pub(super) const TIES_FOLLOW: u8 = SAME_SLOT | FAR_SLOT;

impl Row {
    /// What the first row of a piece is stored as a difference from.
    pub const FIRST: Self = Self {
        version: 0,
        address: Address {
            place: Place(0),
            offset: 0,
            len: BLOCK_SIZE as u16,
        },
        checksum: 0,
        form: Form::PLAIN,
        slot: 0,
        part: 0,
        writes: 1,
    };

    /// Whether there are bytes behind this row.
    pub fn has_piece(&self) -> bool {
        self.form.kind != Kind::Tombstone
    }

    /// Whether its piece is a [`LOSS_MARKER`].
    pub fn is_lost(&self) -> bool {
        self.form.codec == Codec::Zstd && usize::from(self.address.len) == LOSS_MARKER.len()
    }

    /// Appends this row, which follows `previous`.
    pub fn encode(&self, previous: &Self, out: &mut Vec<u8>) -> Result<()> {
        let step = self.slot.wrapping_sub(previous.slot);
        let next_part = Self {
            slot: self.slot,
            part: previous.part + 1,
            ..*previous
        };
        let Address { place, offset, len } = self.address;
        let follows =
            place == previous.address.place && u64::from(offset) == previous.address.end();
        let fields = if *self == next_part {
            SAME_PIECE
        } else {
            flag(self.version != previous.version, NEW_VERSION)
                | flag(self.form != previous.form, NEW_FORM)
                | flag(len != previous.address.len, NEW_LEN)
                | flag(self.writes != previous.writes, NEW_WRITES)
                | flag(!follows, NEW_ADDRESS)
        };
        out.byte(fields | flag(step == 0, SAME_SLOT) | flag(step > 1, FAR_SLOT))?;
        if step > 1 {
            out.byte(self.slot)?;
        }
        if fields == SAME_PIECE {
            return Ok(());
        }
        if fields & NEW_VERSION != 0 {
            out.relative(previous.version, self.version)?;
        }
        if fields & NEW_FORM != 0 {
            out.number(self.form.encode())?;
        }
        if fields & NEW_LEN != 0 {
            out.number(len)?;
        }
        if fields & NEW_WRITES != 0 {
            out.byte(self.writes)?;
        }
        if fields & NEW_ADDRESS != 0 {
            out.relative(previous.address.place.0.into(), place.0.into())?;
            let page = offset / PAGE_SIZE as u32;
            let in_pages = page * PAGE_SIZE as u32 == offset;
            out.number(if in_pages {
                u64::from(page) << 1 | 1
            } else {
                u64::from(offset) << 1
            })?;
        }
        if self.form.blocks > 1 {
            out.byte(self.part)?;
        }
        out.word(self.checksum)
    }

    /// Decodes the row that follows `previous`.
    pub fn decode(reader: &mut Reader<'_>, previous: &Self) -> Result<Self> {
        let tag = reader.byte()?;
        let mut row = *previous;
        row.slot = if tag & FAR_SLOT != 0 {
            reader.byte()?
        } else {
            row.slot + u8::from(tag & SAME_SLOT == 0)
        };
        if tag & SAME_PIECE != 0 {
            row.part += 1;
        } else {
            row.read_fields(tag, reader)?;
        }
        ensure(
            row.part < row.form.blocks,
            "a row's part is not in its piece",
        )?;
        let first_slot = row.slot.checked_sub(row.part);
        let inside = first_slot
            .is_some_and(|first| u64::from(first) + u64::from(row.form.blocks) <= SEGMENT_BLOCKS);
        ensure(inside, "a row's slot puts its piece outside the segment")?;
        ensure(row.version < VERSION_END, "a row's version is out of range")?;
        row.form.check_len(row.address.len)?;
        Ok(row)
    }

    fn read_fields(&mut self, tag: u8, reader: &mut Reader<'_>) -> Result<()> {
        let (mut place, mut offset) = (self.address.place.0.into(), self.address.end());
        if tag & NEW_VERSION != 0 {
            self.version = reader.relative(self.version)?;
        }
        if tag & NEW_FORM != 0 {
            self.form = Form::decode(reader.number()?)?;
        }
        if tag & NEW_LEN != 0 {
            self.address.len = reader.number()?;
        }
        if tag & NEW_WRITES != 0 {
            self.writes = reader.byte()?;
        }
        if tag & NEW_ADDRESS != 0 {
            place = reader.relative(place)?;
            let packed = reader.field(1 << 33, "a row's offset is out of range")?;
            offset = (packed >> 1) * if packed & 1 == 1 { PAGE_SIZE as u64 } else { 1 };
        }
        ensure(
            place <= u32::MAX.into(),
            "a row's erase block is out of range",
        )?;
        ensure(offset <= u32::MAX.into(), "a row's offset is out of range")?;
        (self.address.place, self.address.offset) = (Place(place as u32), offset as u32);
        self.part = if self.form.blocks > 1 {
            reader.byte()?
        } else {
            0
        };
        self.checksum = reader.word()?;
        Ok(())
    }
}

/// Encodes `rows`, which replace the slots of `bitmap`, as pieces of at most a block.
pub fn encode<'r>(mut bitmap: u128, rows: impl Iterator<Item = &'r Row>) -> Result<Vec<Vec<u8>>> {
    let mut pieces = Vec::new();
    let mut rows = rows.peekable();
    while bitmap != 0 || rows.peek().is_some() {
        let mut piece = Vec::copy_of(&core::mem::take(&mut bitmap).to_le_bytes())?;
        let mut previous = &Row::FIRST;
        while let Some(row) = rows.next_if(|_| piece.len() + MAX_ROW_LEN <= BLOCK_SIZE) {
            row.encode(previous, &mut piece)?;
            previous = row;
        }
        pieces.push(piece)?;
    }
    Ok(pieces)
}

/// Appends the rows after `row` that need only a checksum, as those of a stream of whole blocks do,
/// and returns the last. It stops short of any that [`Row::decode`] might refuse.
#[inline(never)]
fn take_successors(reader: &mut Reader<'_>, mut row: Row, rows: &mut Vec<Row>) -> Result<Row> {
    /// A tag with no bit set, and the checksum.
    const LEN: usize = 1 + size_of::<u32>();
    if row.form.blocks > 1 || reader.0.first() != Some(&0) {
        return Ok(row);
    }
    let step = u32::from(row.address.len);
    let most = (SEGMENT_BLOCKS as usize - 1 - usize::from(row.slot))
        .min(((u32::MAX - row.address.offset) / step.max(1)) as usize)
        .min(MAX_ROWS - rows.len());
    let stored = reader.0.chunks_exact(LEN).take(most);
    let count = stored.take_while(|bytes| bytes[0] == 0).count();
    rows.extend(reader.bytes(count * LEN)?.chunks_exact(LEN).map(|bytes| {
        row.slot = row.slot.wrapping_add(1);
        row.address.offset = row.address.offset.wrapping_add(step);
        row.checksum = u32::from_le_bytes([bytes[1], bytes[2], bytes[3], bytes[4]]);
        row
    }))?;
    Ok(row)
}

/// Applies one piece to a fragment's rows, and returns its bitmap.
pub fn apply(piece: &[u8], rows: &mut Vec<Row>) -> Result<u128> {
    let mut reader = Reader(piece);
    let bitmap = apply_rows(&mut reader, rows)?;
    ensure(
        reader.is_empty(),
        "a table fragment has ties where none belong",
    )
    .map(|()| bitmap)
}

/// Like [`apply`], and leaves any ties in `reader`.
pub(super) fn apply_rows(reader: &mut Reader<'_>, rows: &mut Vec<Row>) -> Result<u128> {
    let bitmap = u128::from_le_bytes(reader.fixed()?);
    rows.retain(|row| bitmap >> row.slot & 1 == 0);
    let mut row = Row::FIRST;
    while reader.0.first().is_some_and(|tag| *tag != TIES_FOLLOW) {
        row = Row::decode(reader, &row)?;
        ensure(rows.len() < MAX_ROWS, "a table fragment has too many rows")?;
        if rows.last().is_none_or(|last| last.slot <= row.slot) {
            rows.push(row)?;
            row = take_successors(reader, row, rows)?;
        } else {
            rows.insert(rows.partition_point(|other| other.slot <= row.slot), row)?;
        }
    }
    Ok(bitmap)
}
