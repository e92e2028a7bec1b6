// SPDX-License-Identifier: GPL-2.0

//! Units that are both 4 KiB today, and must not be taken for one another. Bytes are plain `u64`s.
//!
//! The kernel's page, which may be larger, is no concern of the engine.

use super::format::{BLOCK_SIZE, PAGE_SIZE};
use core::ops::{Add, Range, Sub};

/// A block of a file, counted from the file's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileBlock(pub u64);

impl FileBlock {
    /// The bytes in one.
    pub const SIZE: u64 = BLOCK_SIZE as u64;

    /// The block that holds byte `offset`.
    pub const fn containing(offset: u64) -> Self {
        Self(offset / Self::SIZE)
    }

    /// The blocks that `bytes` overlap.
    pub const fn covering(bytes: Range<u64>) -> Range<Self> {
        Self::containing(bytes.start)..Self(bytes.end.div_ceil(Self::SIZE))
    }

    /// The blocks that lie wholly within `bytes`. If there are none, it may end before it starts.
    pub const fn within(bytes: Range<u64>) -> Range<Self> {
        Self(bytes.start.div_ceil(Self::SIZE))..Self::containing(bytes.end)
    }

    /// The offset of its first byte.
    pub const fn offset(self) -> u64 {
        self.0.saturating_mul(Self::SIZE)
    }

    /// Each block of `range`.
    pub fn each(range: Range<Self>) -> impl DoubleEndedIterator<Item = Self> + Clone {
        Self::numbers(range).map(Self)
    }

    /// The numbers of `range`, as extents store them.
    pub(crate) const fn numbers(range: Range<Self>) -> Range<u64> {
        range.start.0..range.end.0
    }
}

impl Add<u64> for FileBlock {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

/// A page of flash, counted from the start of its erase block. Logs start and end on one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlashPage(pub u32);

impl FlashPage {
    /// The bytes in one.
    pub const SIZE: u64 = PAGE_SIZE as u64;

    /// The pages that `bytes` of an erase block overlap.
    pub const fn covering(bytes: Range<u64>) -> Range<Self> {
        Self((bytes.start / Self::SIZE) as u32)..Self(bytes.end.div_ceil(Self::SIZE) as u32)
    }

    /// The offset of its first byte in the erase block.
    pub const fn offset(self) -> u64 {
        self.0 as u64 * Self::SIZE
    }
}

impl Add<u32> for FlashPage {
    type Output = Self;

    fn add(self, pages: u32) -> Self {
        Self(self.0 + pages)
    }
}

/// The number of pages between two.
impl Sub for FlashPage {
    type Output = u32;

    fn sub(self, earlier: Self) -> u32 {
        self.0 - earlier.0
    }
}
