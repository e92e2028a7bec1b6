// SPDX-License-Identifier: GPL-2.0

//! What the engine needs to know of a caller's page cache.

use crate::engine::format::inode::Ino;
use crate::engine::{Error, FileBlock};
use core::ops::Range;

/// An inode as its caller has it in memory, where the contents and the size run ahead of the
/// stored ones. The engine calls these with none of its own locks held.
pub trait CachedFile {
    /// The caller's own errors, which the engine passes on.
    type Error: From<Error>;

    /// The inode.
    fn ino(&self) -> Ino;

    /// The size that programs see.
    fn size(&self) -> u64;

    /// The number of its names.
    fn links(&self) -> u32;

    /// Whether any block waits for writeback, or is in the middle of it.
    fn has_dirty_blocks(&self) -> bool;

    /// The first run of such blocks within `blocks`. It may stop short of the run's end.
    ///
    /// A block has to count as dirty until [`write_blocks`](super::Volume::write_blocks) has
    /// returned for it.
    fn next_dirty(&self, blocks: Range<FileBlock>) -> Option<Range<FileBlock>>;

    /// Hands the dirty blocks that overlap `bytes` to the engine, and waits for that.
    ///
    /// Like any writeback it goes in ascending order, and unless `bytes` is empty it starts no
    /// later than [`appended_from`](super::Volume::appended_from).
    fn write_back(&self, bytes: Range<u64>) -> Result<(), Self::Error>;
}
