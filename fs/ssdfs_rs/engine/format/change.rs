// SPDX-License-Identifier: GPL-2.0

//! The records that turn one snapshot into another. They make up a stream, and know nothing of
//! logical blocks, hashes or compression.

use super::inode::{FileType, Ino, Inode, Timestamp, MAX_FILE_BLOCKS};
use super::piece::MAX_RUN;
use super::wire::{Reader, Writer};
use super::{Extent, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The most blocks of one [`Change::Data`].
pub(crate) const MAX_DATA_BLOCKS: u64 = 32;

/// An encrypted piece, as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealedRun<'a> {
    /// The file block of the first of its parts that is used.
    pub index: u64,
    /// The blocks that it holds.
    pub blocks: u8,
    /// A bit for each of them that the file has.
    pub used: u16,
    /// The bytes of the last of those that count.
    pub kept: u16,
    /// The piece.
    pub bytes: &'a [u8],
}

/// One change to an inode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// It exists, with these attributes. Its counts follow from the other changes.
    Inode(Inode),
    /// It is gone. That follows from its last name going too, so no stream has this.
    Gone,
    /// The directory loses this name.
    Unlink(&'a [u8]),
    /// It gains this name, for this inode.
    Link(&'a [u8], Ino),
    /// This attribute has this value, or is gone.
    Xattr(&'a [u8], Option<&'a [u8]>),
    /// These blocks are a hole.
    Hole(Range<u64>),
    /// They are pre-allocated.
    Preallocated(Range<u64>),
    /// From this block on, it holds these bytes.
    Data(u64, &'a [u8]),
    /// This block is as it was, with this [diff](super::diff).
    Patch(u64, &'a [u8]),
    /// It has blocks of this piece.
    Sealed(SealedRun<'a>),
}

fn encode_inode(inode: &Inode, out: &mut Vec<u8>) -> Result<()> {
    let size = if inode.is_directory() { 0 } else { inode.size };
    for number in [
        inode.mode().into(),
        inode.flags,
        inode.uid,
        inode.gid,
        inode.device,
    ] {
        out.number(number)?;
    }
    out.number(size)?;
    for time in [inode.mtime, inode.ctime, inode.atime, inode.btime] {
        out.relative(0, time.seconds as u64)?;
        out.number(time.nanoseconds)?;
    }
    Ok(())
}

fn decode_inode(ino: Ino, reader: &mut Reader<'_>) -> Result<Inode> {
    let (mode, flags): (u16, _) = (reader.number()?, reader.number()?);
    let (uid, gid, device) = (reader.number()?, reader.number()?, reader.number()?);
    let size = reader.number()?;
    let mut time = || -> Result<_> {
        Ok(Timestamp {
            seconds: reader.relative(0)? as i64,
            nanoseconds: reader.number()?,
        })
    };
    let inode = Inode {
        ino,
        kind: FileType::decode((mode >> 12) as u8)?,
        permissions: mode & 0o7777,
        flags,
        links: 0,
        uid,
        gid,
        device,
        size,
        blocks: 0,
        parent: ino,
        mtime: time()?,
        ctime: time()?,
        atime: time()?,
        btime: time()?,
        spare: Extent::default(),
    };
    inode.check_ranges().map(|()| inode)
}

fn decode_ino(reader: &mut Reader<'_>) -> Result<Ino> {
    // The upper half is left for files that are made later.
    let ino = Ino(reader.field(Ino::END.0 / 2, "an inode number is too large")?);
    ensure(ino.is_valid(), "an inode number is too small").map(|()| ino)
}

fn decode_index(reader: &mut Reader<'_>) -> Result<u64> {
    reader.field(MAX_FILE_BLOCKS, "a block is past the largest file")
}

fn decode_range(reader: &mut Reader<'_>) -> Result<Range<u64>> {
    let start = decode_index(reader)?;
    let len = reader.field(
        MAX_FILE_BLOCKS - start + 1,
        "a range is past the largest file",
    )?;
    Ok(start..start + len)
}

fn decode_sealed<'a>(reader: &mut Reader<'a>) -> Result<SealedRun<'a>> {
    let run = SealedRun {
        index: decode_index(reader)?,
        blocks: reader.number()?,
        used: reader.number()?,
        kept: reader.number()?,
        bytes: reader.counted()?,
    };
    let is_sound = (1..=MAX_RUN).contains(&run.blocks.into())
        && (1..1 << run.blocks).contains(&u32::from(run.used))
        && (1..=BLOCK_SIZE).contains(&run.kept.into());
    ensure(is_sound, "an encrypted run contradicts itself").map(|()| run)
}

impl<'a> Change<'a> {
    fn tag(&self) -> u8 {
        match self {
            Self::Inode(_) => 1,
            Self::Gone => 2,
            Self::Unlink(_) => 3,
            Self::Link(..) => 4,
            Self::Xattr(_, Some(_)) => 5,
            Self::Xattr(_, None) => 6,
            Self::Hole(_) => 7,
            Self::Preallocated(_) => 8,
            Self::Data(..) => 9,
            Self::Patch(..) => 10,
            Self::Sealed(_) => 11,
        }
    }

    /// Appends it, as a change to `ino`.
    pub fn encode(&self, ino: Ino, out: &mut Vec<u8>) -> Result<()> {
        out.byte(self.tag())?;
        out.number(ino.0)?;
        match self {
            Self::Inode(inode) => encode_inode(inode, out),
            Self::Gone => Ok(()),
            Self::Unlink(name) | Self::Xattr(name, None) => out.counted(name),
            Self::Link(name, ino) => out.counted(name).and_then(|()| out.number(ino.0)),
            Self::Xattr(name, Some(value)) => out.counted(name).and_then(|()| out.counted(value)),
            Self::Hole(range) | Self::Preallocated(range) => {
                out.number(range.start)?;
                out.number(range.end - range.start)
            }
            Self::Data(index, bytes) | Self::Patch(index, bytes) => {
                out.number(*index).and_then(|()| out.counted(bytes))
            }
            Self::Sealed(run) => {
                for number in [
                    run.index,
                    run.blocks.into(),
                    run.used.into(),
                    run.kept.into(),
                ] {
                    out.number(number)?;
                }
                out.counted(run.bytes)
            }
        }
    }

    /// Decodes the next one, with its inode.
    pub fn decode(reader: &mut Reader<'a>) -> Result<(Ino, Self)> {
        let (tag, ino) = (reader.byte()?, decode_ino(reader)?);
        let change = match tag {
            1 => Self::Inode(decode_inode(ino, reader)?),
            2 => Self::Gone,
            3 => Self::Unlink(reader.counted()?),
            4 => Self::Link(reader.counted()?, decode_ino(reader)?),
            5 => Self::Xattr(reader.counted()?, Some(reader.counted()?)),
            6 => Self::Xattr(reader.counted()?, None),
            7 => Self::Hole(decode_range(reader)?),
            8 => Self::Preallocated(decode_range(reader)?),
            9 => Self::Data(decode_index(reader)?, reader.counted()?),
            10 => Self::Patch(decode_index(reader)?, reader.counted()?),
            11 => Self::Sealed(decode_sealed(reader)?),
            _ => return Err(Error::Corrupt("a record is of an unknown kind")),
        };
        Ok((ino, change))
    }
}

/// The blocks at the start of `old` that are still there once it has become `new`. Both ends of a
/// stream go by this.
pub(crate) fn blocks_kept(old: &Inode, new: &Inode) -> u64 {
    use super::feature::has_sealed_blocks;
    if old.kind != new.kind || has_sealed_blocks(old) != has_sealed_blocks(new) {
        0
    } else if new.size < old.size {
        new.size / BLOCK_SIZE as u64
    } else {
        MAX_FILE_BLOCKS
    }
}
