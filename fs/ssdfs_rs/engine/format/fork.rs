// SPDX-License-Identifier: GPL-2.0

//! Forks, the records of an extents b-tree, and the counts of shared extents.

use super::inode::MAX_FILE_BLOCKS;
use super::wire::{Reader, Writer};
use super::{stored_enum, BlockNo, Extent};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most extents in a fork.
pub const FORK_EXTENTS: usize = 3;

stored_enum! {
    /// What the blocks of an extent hold.
    ExtentState {
        /// Data.
        Written = 0,
        /// Nothing yet. They read as zeros, and room is held for them.
        Preallocated = 1,
        /// Data in blocks that were pre-allocated, and so keep all of their room.
        Filled = 2,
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
            && self.state == next.state;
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
        bytes.number(mapping.extent.len << 2 | mapping.state as u64)?;
        previous = mapping.extent.end().0;
    }
    Ok(bytes)
}

/// Appends the mappings of the fork at `key` to those of earlier forks.
pub fn decode(key: u64, bytes: &[u8], mappings: &mut Vec<Mapping>) -> Result<()> {
    let apart = mappings.last().is_none_or(|last| last.end() <= key);
    ensure(
        apart && !bytes.is_empty(),
        "a fork is empty or overlaps another",
    )?;
    let mut reader = Reader(bytes);
    let (mut index, mut previous) = (key, 0);
    for _ in 0..FORK_EXTENTS {
        let start = BlockNo(reader.relative(previous)?);
        let packed: u64 = reader.number()?;
        let extent = Extent {
            start,
            len: packed >> 2,
        };
        let inside = index.saturating_add(extent.len) <= MAX_FILE_BLOCKS;
        ensure(extent.is_valid() && inside, "an extent is out of range")?;
        mappings.push(Mapping {
            index,
            extent,
            state: ExtentState::decode(packed as u8 & 3)?,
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
            extent.is_valid() && stored.owners.get() > 1,
            "a shared extent is malformed",
        )?;
        Ok((extent, stored.owners.get()))
    }
}
