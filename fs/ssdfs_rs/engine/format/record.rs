// SPDX-License-Identifier: GPL-2.0

//! The records of a log. Each is stored as its difference from the one before.
//!
//! They say all that the log changes in the offset table, which is why the table itself need
//! only be saved at checkpoints.

use super::piece::{Class, Form, Kind};
use super::wire::{flag, Reader, Writer};
use super::{BlockNo, Codec, Extent, Segment, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// No record is longer.
pub const MAX_RECORD_LEN: usize = 64;
/// The most blocks that one record frees.
pub const MAX_FREE: u64 = 1 << 16;
/// Versions, and so the clock, stay below this.
pub const VERSION_END: u64 = 1 << 62;

/// Who wrote a block: a hint for salvage, and for naming damaged files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The inode, or 0 for metadata.
    pub ino: u64,
    /// The file block.
    pub index: u64,
}

impl Owner {
    /// The values of extended attributes count from this index, past the end of any file.
    pub const XATTR_INDEX: u64 = 1 << 60;
}

/// The parts of a log that hold pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Area {
    /// Small pieces and metadata of many files, packed together.
    Journal,
    /// Compressed blocks and large diffs, packed together file by file.
    Diff,
    /// Whole blocks that do not compress, a page each.
    Main,
}

/// Points back from a piece to its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    /// The first block, or a table fragment's key.
    pub block: BlockNo,
    /// The clock when it was first written. Migration keeps it.
    pub version: u64,
    /// For a diff, the version that it applies to.
    pub base_version: u64,
    /// How to read it.
    pub form: Form,
    /// Its length.
    pub len: u16,
    /// The [`checksum`](super::piece::checksum) of its bytes.
    pub checksum: u32,
    /// Who wrote it.
    pub owner: Owner,
}

impl Descriptor {
    /// The area that the piece is in.
    pub fn area(&self) -> Area {
        const SMALL: u16 = 1024;
        let Form {
            kind, codec, class, ..
        } = self.form;
        let is_plain =
            kind == Kind::Whole && codec == Codec::None && usize::from(self.len) == BLOCK_SIZE;
        match class {
            Class::Table => Area::Journal,
            _ if is_plain => Area::Main,
            Class::Data | Class::Reserved if self.len > SMALL => Area::Diff,
            _ => Area::Journal,
        }
    }
}

/// One change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    /// A piece is in this log.
    Piece(Descriptor),
    /// These blocks are free from now on.
    Free(Extent),
    /// The versions in this segment that no snapshot needs are dropped.
    Sweep(Segment),
}

const NEW_BLOCK: u8 = 1;
const NEW_VERSION: u8 = 2;
const NEW_FORM: u8 = 4;
const NEW_LEN: u8 = 8;
const NEW_INO: u8 = 16;
const NEW_INDEX: u8 = 32;
const FREE: u8 = 0x80;
const SWEEP: u8 = 0x81;

/// What the next record is expected to say, so that it need not.
#[derive(Clone, Copy)]
pub struct Context {
    block: u64,
    version: u64,
    form: Form,
    len: u16,
    ino: u64,
    /// The file block less the logical block, which is constant along an extent.
    skew: u64,
}

impl Context {
    /// For the first record of a log written at `clock`.
    pub fn new(clock: u64) -> Self {
        Self {
            block: 0,
            version: clock,
            form: Form::PLAIN,
            len: BLOCK_SIZE as u16,
            ino: 0,
            skew: 0,
        }
    }

    fn follow(&mut self, piece: &Descriptor) {
        *self = Self {
            block: piece.block.0.wrapping_add(piece.form.blocks.into()),
            version: piece.version,
            form: piece.form,
            len: piece.len,
            ino: piece.owner.ino,
            skew: piece.owner.index.wrapping_sub(piece.block.0),
        };
    }

    /// The file block that a piece of `ino` at `block` is expected to be.
    fn index(&self, ino: u64, block: BlockNo) -> u64 {
        if ino == self.ino && ino != 0 {
            block.0.wrapping_add(self.skew)
        } else {
            0
        }
    }

    /// Appends `record`. It does not fail if `out` has room for [`MAX_RECORD_LEN`] bytes.
    pub fn encode(&mut self, record: &Record, out: &mut Vec<u8>) -> Result<()> {
        let piece = match record {
            Record::Piece(piece) => piece,
            Record::Free(extent) => {
                out.byte(FREE)?;
                out.relative(self.block, extent.start.0)?;
                self.block = extent.end().0;
                return out.number(extent.len);
            }
            Record::Sweep(segment) => return out.byte(SWEEP).and_then(|()| out.number(segment.0)),
        };
        let fields = [
            (NEW_BLOCK, self.block, piece.block.0),
            (NEW_VERSION, self.version, piece.version),
            (NEW_INO, self.ino, piece.owner.ino),
            (
                NEW_INDEX,
                self.index(piece.owner.ino, piece.block),
                piece.owner.index,
            ),
        ];
        let changed = fields
            .iter()
            .filter(|(_, expected, actual)| expected != actual);
        let tag = changed.clone().map(|(bit, ..)| bit).sum::<u8>()
            | flag(piece.form != self.form, NEW_FORM)
            | flag(piece.len != self.len, NEW_LEN);
        out.byte(tag)?;
        for (_, expected, actual) in changed {
            out.relative(*expected, *actual)?;
        }
        if tag & NEW_FORM != 0 {
            out.number(piece.form.encode())?;
        }
        if tag & NEW_LEN != 0 {
            out.number(piece.len)?;
        }
        if piece.form.is_diff() {
            out.number(piece.version.wrapping_sub(piece.base_version))?;
        }
        self.follow(piece);
        out.word(piece.checksum)
    }

    /// Decodes the next record.
    pub fn decode(&mut self, reader: &mut Reader<'_>) -> Result<Record> {
        let tag = reader.byte()?;
        match tag {
            FREE => {
                let start = BlockNo(reader.relative(self.block)?);
                let extent = Extent {
                    start,
                    len: reader.field(MAX_FREE + 1, "a log frees too many blocks at once")?,
                };
                ensure(extent.is_valid(), "a log frees blocks that do not exist")?;
                self.block = extent.end().0;
                return Ok(Record::Free(extent));
            }
            SWEEP => {
                return Ok(Record::Sweep(Segment(reader.field(
                    BlockNo::END.segment().0,
                    "a log sweeps a segment that does not exist",
                )?)))
            }
            64.. => return Err(Error::Corrupt("a log has an unknown record")),
            _ => {}
        }
        let mut field = |bit, expected| {
            if tag & bit == 0 {
                Ok(expected)
            } else {
                reader.relative(expected)
            }
        };
        let block = BlockNo(field(NEW_BLOCK, self.block)?);
        let version = field(NEW_VERSION, self.version)?;
        let ino = field(NEW_INO, self.ino)?;
        let owner = Owner {
            ino,
            index: field(NEW_INDEX, self.index(ino, block))?,
        };
        let form = if tag & NEW_FORM == 0 {
            self.form
        } else {
            Form::decode(reader.number()?)?
        };
        let len = if tag & NEW_LEN == 0 {
            self.len
        } else {
            reader.number()?
        };
        let base_version = version.wrapping_sub(if form.is_diff() { reader.number()? } else { 0 });
        form.check_len(len)?;
        let inside = block < BlockNo::END && u64::from(form.blocks) <= block.left_in_segment();
        ensure(
            inside || form.class == Class::Table,
            "a descriptor's blocks are not in one segment",
        )?;
        ensure(
            form.kind != Kind::Tombstone,
            "a descriptor's kind is that of a tombstone",
        )?;
        ensure(
            version < VERSION_END,
            "a descriptor's version is out of range",
        )?;
        let piece = Descriptor {
            block,
            version,
            base_version,
            form,
            len,
            checksum: reader.word()?,
            owner,
        };
        self.follow(&piece);
        Ok(Record::Piece(piece))
    }
}
