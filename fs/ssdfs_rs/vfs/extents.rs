// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: `SEEK_DATA`, `SEEK_HOLE` and FIEMAP.
//!
//! Nothing is written back or waited for. A block moves from the page cache to the engine, so the
//! two are asked in that order, and one that moves meanwhile is not missed.

use super::{credits, Inode, BLOCK};
use crate::engine::{FileBlock, Span};
use crate::linux::fs::{ExtentMap, Sought, MAX_FOLIO_PAGES};
use crate::linux::task;
use core::ops::Range;
use kernel::prelude::*;

/// The first span from block `index` on.
pub(crate) fn next_span(inode: &Inode, index: u64) -> Result<Option<Span>> {
    task::relax();
    task::check_not_killed()?;
    let mount = inode.mount();
    Ok(mount
        .reader()?
        .next_span(mount.view(), inode.ino(), FileBlock(index))?)
}

fn bytes(span: &Span) -> Range<u64> {
    span.index.offset()..(span.index + span.len).offset()
}

/// The first run of blocks in `range` that are on their way to the engine, as far as one folio has it.
fn next_pending(inode: &Inode, mut range: Range<u64>) -> Option<Range<u64>> {
    loop {
        task::relax();
        let folio = inode.next_unwritten(range.clone())?;
        let own = folio.bytes();
        let blocks = range.start.max(own.start) / BLOCK..range.end.min(own.end).div_ceil(BLOCK);
        let is_changed = |index: &u64| credits::is_changed(&folio, *index);
        if let Some(first) = blocks.clone().find(is_changed) {
            let count = (first..blocks.end).take_while(is_changed).count() as u64;
            return Some(first * BLOCK..(first + count) * BLOCK);
        }
        range.start = own.end;
    }
}

/// How far such blocks go on without a gap from `position`, up to `limit`.
fn skip_pending(inode: &Inode, mut position: u64, limit: u64) -> u64 {
    /// Folios are aligned to their size, so each search can end with the one that it starts in.
    const FOLIO: u64 = MAX_FOLIO_PAGES as u64 * BLOCK;
    let within = |start: u64| start..limit.min((start + 1).next_multiple_of(FOLIO));
    while let Some(run) = next_pending(inode, within(position)).filter(|it| it.start <= position) {
        position = run.end;
    }
    position
}

/// The first data from `offset` on, or at least `size` if there is none.
fn next_data(inode: &Inode, offset: u64, size: u64) -> Result<u64> {
    let pending = next_pending(inode, offset..size).map_or(size, |run| run.start);
    let mut position = offset;
    while position < pending {
        match next_span(inode, position / BLOCK)? {
            Some(span) if span.unwritten => position = bytes(&span).end,
            Some(span) => return Ok(bytes(&span).start.min(pending).max(offset)),
            None => break,
        }
    }
    Ok(pending.max(offset))
}

/// The first hole from `offset` on. The end of the file is one.
fn next_hole(inode: &Inode, mut offset: u64, size: u64) -> Result<u64> {
    while offset < size {
        offset = skip_pending(inode, offset, size);
        match next_span(inode, offset / BLOCK)? {
            Some(span) if !span.unwritten && bytes(&span).start <= offset => {
                offset = bytes(&span).end;
            }
            _ => break,
        }
    }
    Ok(offset.min(size))
}

/// Finds the first data or hole at or after `offset`. Pre-allocated blocks count as holes.
pub(crate) fn seek(inode: &Inode, offset: u64, sought: Sought) -> Result<u64> {
    let _stable = inode.lock_shared();
    let size = inode.size();
    match sought {
        _ if offset >= size => Err(ENXIO),
        Sought::Hole => next_hole(inode, offset, size),
        Sought::Data => Some(next_data(inode, offset, size)?)
            .filter(|found| *found < size)
            .ok_or(ENXIO),
    }
}

/// One answer of FIEMAP.
struct Extent {
    bytes: Range<u64>,
    /// A logical address. It shows what two files share, but not where that is on the device.
    address: Option<u64>,
    flags: u32,
}

impl Extent {
    fn stored(span: &Span) -> Self {
        let flags = [
            (span.start.is_none(), ExtentMap::INLINE),
            (span.start.is_some() && !span.unwritten, ExtentMap::ENCODED),
            (span.unwritten, ExtentMap::UNWRITTEN),
            (span.shared, ExtentMap::SHARED),
        ];
        Self {
            bytes: bytes(span),
            address: span.start.map(|start| start.0.wrapping_mul(BLOCK)),
            flags: flags.iter().filter(|it| it.0).map(|it| it.1).sum(),
        }
    }

    /// Whether `next` goes on where this ends, in the file and in logical blocks.
    fn is_continued_by(&self, next: &Self) -> bool {
        let length = self.bytes.end - self.bytes.start;
        let end = self.address.map(|address| address.wrapping_add(length));
        end.is_some()
            && (next.bytes.start, next.address, next.flags) == (self.bytes.end, end, self.flags)
    }
}

/// The first extent from `position` on: a stored one, or a hole that writeback will fill.
fn next_extent(inode: &Inode, position: u64) -> Result<Option<Extent>> {
    let pending = next_pending(inode, position..u64::MAX);
    let stored = next_span(inode, position / BLOCK)?.map(|span| Extent::stored(&span));
    let hole_end = stored.as_ref().map_or(u64::MAX, |it| it.bytes.start);
    let delayed = pending
        .filter(|run| run.start < hole_end)
        .map(|run| Extent {
            bytes: run.start..skip_pending(inode, run.end, hole_end).min(hole_end),
            address: None,
            flags: ExtentMap::DELAYED,
        });
    Ok(delayed.or(stored))
}

/// Reports the extents that overlap `range`.
pub(crate) fn map(inode: &Inode, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result {
    let start = range.start - range.start % BLOCK;
    let is_wanted = |extent: &Extent| extent.bytes.start < range.end;
    let mut next = next_extent(inode, start)?;
    while let Some(mut extent) = next.filter(is_wanted) {
        loop {
            next = next_extent(inode, extent.bytes.end)?;
            match &next {
                Some(next) if extent.is_continued_by(next) && is_wanted(next) => {
                    extent.bytes.end = next.bytes.end
                }
                _ => break,
            }
        }
        let flags = extent.flags | if next.is_none() { ExtentMap::LAST } else { 0 };
        if !map.push(extent.bytes, extent.address.unwrap_or(0), flags)? {
            break;
        }
    }
    Ok(())
}
