// SPDX-License-Identifier: GPL-2.0

//! Where a file has data, stored or still in the page cache: `SEEK_DATA`, `SEEK_HOLE` and FIEMAP.
//!
//! Nothing is written back or waited for. A block moves from the page cache to the engine, so the
//! two are asked in that order, and one that moves meanwhile is not missed.

use super::{CachedFile, Span, Volume};
use crate::engine::format::inode::{Ino, MAX_FILE_BLOCKS};
use crate::engine::{FileBlock, Result, View};
use crate::platform::{check_not_killed, relax};
use core::ops::Range;

/// How far the cache is searched for the rest of a dirty run. What it would find further on is of
/// no use, and it might have to wait for that.
const RUN_SEARCH_BLOCKS: u64 = 16;

/// Blocks of a file that are not a hole, and are all alike.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FileExtent {
    /// The engine has them, though the page cache may have newer contents.
    Stored(Span),
    /// A hole that writeback will fill.
    Delayed(Range<FileBlock>),
}

impl FileExtent {
    /// Its place in the file.
    pub fn blocks(&self) -> Range<FileBlock> {
        match self {
            Self::Stored(span) => span.index..span.index + span.len,
            Self::Delayed(blocks) => blocks.clone(),
        }
    }

    /// Takes in `next`, if that goes on where this ends, in the file and in logical blocks.
    fn absorb(&mut self, next: &Self) -> bool {
        let (Self::Stored(span), Self::Stored(next)) = (self, next) else {
            return false;
        };
        let continuation = Span {
            index: span.index + span.len,
            len: next.len,
            start: span.start.map(|start| start.plus(span.len)),
            ..*span
        };
        let continues = span.start.is_some() && *next == continuation;
        if continues {
            span.len += next.len;
        }
        continues
    }
}

/// How far dirty blocks go on without a gap from the start of `blocks`.
fn skip_dirty(file: &impl CachedFile, blocks: Range<FileBlock>) -> FileBlock {
    let mut position = blocks.start;
    while position < blocks.end {
        let near = FileBlock((position.0 + 1).next_multiple_of(RUN_SEARCH_BLOCKS));
        match file.next_dirty(position..near.min(blocks.end)) {
            Some(run) if run.start == position => position = run.end,
            _ => break,
        }
    }
    position
}

impl Volume {
    /// Like [`Volume::next_span`], for a walk that may be long. A fatal signal ends it.
    pub fn walk_span(&self, view: View, ino: Ino, index: FileBlock) -> Result<Option<Span>> {
        relax();
        check_not_killed()?;
        self.next_span(view, ino, index)
    }

    /// The first byte of data from `offset` on, if there is any. Pre-allocated blocks are holes.
    ///
    /// The caller keeps the file's size as it is.
    pub fn seek_data(
        &self,
        view: View,
        file: &impl CachedFile,
        offset: u64,
    ) -> Result<Option<u64>> {
        let size = file.size();
        if offset >= size {
            return Ok(None);
        }
        let blocks = FileBlock::covering(offset..size);
        let mut position = blocks.start;
        let mut first = file
            .next_dirty(blocks.clone())
            .map_or(blocks.end, |run| run.start);
        while position < first {
            match self.walk_span(view, file.ino(), position)? {
                Some(span) if span.unwritten => position = span.index + span.len,
                Some(span) if span.index < first => first = span.index,
                _ => break,
            }
        }
        Ok((first < blocks.end).then_some(first.offset().max(offset)))
    }

    /// The first byte of a hole from `offset` on, unless that is outside the file. Its end is one.
    ///
    /// The caller keeps the file's size as it is.
    pub fn seek_hole(
        &self,
        view: View,
        file: &impl CachedFile,
        offset: u64,
    ) -> Result<Option<u64>> {
        let size = file.size();
        if offset >= size {
            return Ok(None);
        }
        let Range { mut start, end } = FileBlock::covering(offset..size);
        while start < end {
            start = skip_dirty(file, start..end);
            match self.walk_span(view, file.ino(), start)? {
                Some(span) if !span.unwritten && span.index == start => start = start + span.len,
                _ => break,
            }
        }
        Ok(Some(start.offset().clamp(offset, size)))
    }

    /// Gives `report` each extent that overlaps `blocks`, in order and cut to start within them,
    /// and whether it is the file's last. Neighbours are merged. It ends once `report` returns
    /// `false`.
    pub fn map_extents<F: CachedFile>(
        &self,
        view: View,
        file: &F,
        blocks: Range<FileBlock>,
        mut report: impl FnMut(&FileExtent, bool) -> core::result::Result<bool, F::Error>,
    ) -> core::result::Result<(), F::Error> {
        let is_wanted = |extent: &FileExtent| extent.blocks().start < blocks.end;
        let mut next = self.next_extent(view, file, blocks.start)?;
        while let Some(mut extent) = next.filter(is_wanted) {
            loop {
                next = self.next_extent(view, file, extent.blocks().end)?;
                let wanted = next.as_ref().filter(|next| is_wanted(next));
                if !wanted.is_some_and(|next| extent.absorb(next)) {
                    break;
                }
            }
            if !report(&extent, next.is_none())? {
                break;
            }
        }
        Ok(())
    }

    fn next_extent(
        &self,
        view: View,
        file: &impl CachedFile,
        from: FileBlock,
    ) -> Result<Option<FileExtent>> {
        let end = FileBlock(MAX_FILE_BLOCKS);
        let dirty = file.next_dirty(from.min(end)..end);
        let stored = self.walk_span(view, file.ino(), from)?;
        let hole_end = stored.map_or(end, |span| span.index);
        let delayed = dirty
            .filter(|run| run.start < hole_end)
            .map(|run| run.start..skip_dirty(file, run.end..hole_end).min(hole_end));
        Ok(delayed
            .map(FileExtent::Delayed)
            .or(stored.map(FileExtent::Stored)))
    }
}
