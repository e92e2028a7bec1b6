// SPDX-License-Identifier: GPL-2.0

//! Forks, the records of an extents b-tree, and the counts of shared extents.

use super::inode::MAX_FILE_BLOCKS;
use super::wire::{Reader, Writer};
use super::{BlockNo, Extent, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most extents in a fork.
pub const FORK_EXTENTS: usize = 3;

/// What the blocks of an extent hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentState {
    /// Data.
    Written,
    /// Nothing yet. They read as zeros, and room is held for them.
    Preallocated,
    /// Data in blocks that were pre-allocated, and so keep all of their room.
    Filled,
    /// One block, which reads as zeros after this many bytes. It was truncated when there was no
    /// room to write it again.
    Clipped(u16),
}

impl ExtentState {
    /// The bytes at the start of each block that count.
    pub fn kept(self) -> usize {
        match self {
            Self::Clipped(kept) => kept.into(),
            _ => BLOCK_SIZE,
        }
    }

    fn pack(self, len: u64) -> u64 {
        match self {
            Self::Written => len << 2,
            Self::Preallocated => len << 2 | 1,
            Self::Filled => len << 2 | 2,
            Self::Clipped(kept) => u64::from(kept) << 2 | 3,
        }
    }

    fn unpack(packed: u64) -> Result<(Self, u64)> {
        let number = packed >> 2;
        Ok(match packed & 3 {
            0 => (Self::Written, number),
            1 => (Self::Preallocated, number),
            2 => (Self::Filled, number),
            _ => {
                let is_inside = (1..BLOCK_SIZE as u64).contains(&number);
                ensure(is_inside, "a block is clipped outside its bytes")?;
                (Self::Clipped(number as u16), 1)
            }
        })
    }
}

/// File blocks, and the logical blocks that hold them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The first file block.
    pub index: u64,
    /// The logical blocks.
    pub extent: Extent,
    /// What they hold.
    pub state: ExtentState,
}

impl Mapping {
    /// The file block after the last.
    pub fn end(&self) -> u64 {
        self.index + self.extent.len
    }

    /// The part that lies in the file blocks from `start` to `end`, if any does.
    pub fn clip(&self, start: u64, end: u64) -> Option<Self> {
        let (start, end) = (start.max(self.index), end.min(self.end()));
        (start < end).then(|| Self {
            index: start,
            extent: Extent {
                start: self.extent.start.plus(start - self.index),
                len: end - start,
            },
            state: self.state,
        })
    }

    /// Takes in `next` if it continues this one.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let continues = self.end() == next.index
            && self.extent.end() == next.extent.start
            && self.state == next.state
            && !matches!(self.state, ExtentState::Clipped(_));
        if continues {
            self.extent.len += next.extent.len;
        }
        continues
    }
}

/// Encodes mappings with no hole between them. The fork's key is the first one's file block.
pub fn encode(mappings: &[Mapping]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(mappings.len() * 18)?;
    let mut previous = 0;
    for mapping in mappings {
        bytes.relative(previous, mapping.extent.start.0)?;
        bytes.number(mapping.state.pack(mapping.extent.len))?;
        previous = mapping.extent.end().0;
    }
    Ok(bytes)
}

/// Appends the mappings of the fork at `key` to those of earlier forks.
pub fn decode(key: u64, bytes: &[u8], mappings: &mut Vec<Mapping>) -> Result<()> {
    let apart = mappings.last().is_none_or(|last| last.end() <= key);
    ensure(apart, "a fork overlaps the one before")?;
    ensure(!bytes.is_empty(), "a fork is empty")?;
    let mut reader = Reader(bytes);
    let (mut index, mut previous) = (key, 0);
    for _ in 0..FORK_EXTENTS {
        let start = BlockNo(reader.relative(previous)?);
        let (state, len) = ExtentState::unpack(reader.number()?)?;
        let extent = Extent { start, len };
        let inside = index.saturating_add(extent.len) <= MAX_FILE_BLOCKS;
        ensure(
            extent.is_valid(),
            "an extent's logical blocks are out of range",
        )?;
        ensure(inside, "an extent ends past the largest file")?;
        mappings.push(Mapping {
            index,
            extent,
            state,
        })?;
        (index, previous) = (index + extent.len, extent.end().0);
        if reader.is_empty() {
            break;
        }
    }
    ensure(reader.is_empty(), "a fork has too many extents")
}

/// Logical blocks that more than one extent maps. All others have a single owner.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Shared {
    /// The number of blocks, from the record's key on.
    pub len: U64,
    /// The number of extents that map each of them.
    pub owners: U64,
}

impl Shared {
    /// Decodes the record at `key` to its blocks and their number of owners.
    pub fn decode(key: u64, bytes: &[u8]) -> Result<(Extent, u64)> {
        let stored: Self = Reader(bytes).fixed()?;
        let extent = Extent {
            start: BlockNo(key),
            len: stored.len.get(),
        };
        ensure(
            extent.is_valid(),
            "a shared extent's blocks are out of range",
        )?;
        ensure(
            stored.owners.get() > 1,
            "a shared extent has fewer than two owners",
        )?;
        Ok((extent, stored.owners.get()))
    }
}
