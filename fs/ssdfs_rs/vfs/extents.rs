// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: `SEEK_DATA`, `SEEK_HOLE` and FIEMAP.

use super::{credits, Inode, BLOCK};
use crate::engine::namespace::Span;
use crate::linux::fs::{ExtentMap, Sought};
use crate::linux::task;
use core::ops::Range;
use kernel::prelude::*;

/// The first span from block `index` on.
pub fn next_span(inode: &Inode, index: u64) -> Result<Option<Span>> {
    task::relax();
    task::check_not_killed()?;
    let mount = inode.mount();
    Ok(mount
        .reader()?
        .next_span(mount.view(), inode.ino(), index)?)
}

fn bytes(span: &Span) -> Range<u64> {
    span.index * BLOCK..(span.index + span.len) * BLOCK
}

/// Finds the first data or hole at or after `offset`. Pre-allocated blocks count as holes.
pub fn seek(inode: &Inode, mut offset: u64, sought: Sought) -> Result<u64> {
    let _stable = inode.lock_shared();
    let size = inode.size();
    if offset >= size {
        return Err(ENXIO);
    }
    // Then the engine's extents tell the whole story.
    inode.write_back(offset..size)?;
    while offset < size {
        let span = next_span(inode, offset / BLOCK)?;
        match (sought, span) {
            (Sought::Data, None) => break,
            (Sought::Data, Some(span)) if !span.unwritten => {
                return Some(offset.max(bytes(&span).start))
                    .filter(|found| *found < size)
                    .ok_or(ENXIO);
            }
            (Sought::Data, Some(span)) => offset = bytes(&span).end,
            (Sought::Hole, Some(span)) if !span.unwritten && bytes(&span).start <= offset => {
                offset = bytes(&span).end;
            }
            (Sought::Hole, _) => return Ok(offset),
        }
    }
    (sought == Sought::Hole).then_some(size).ok_or(ENXIO)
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

/// The runs of changed blocks from `position` on. Whatever was written before and is not in them is
/// in the engine by the return.
fn dirty_runs(inode: &Inode, position: u64) -> Result<KVec<Range<u64>>> {
    /// With more than this, writing them back is simpler than remembering them.
    const MAX_RUNS: usize = 256;
    let mut runs: KVec<Range<u64>> = KVec::new();
    let mut next = position;
    while let Some(folio) = inode.next_dirty(next) {
        let own = next.max(folio.bytes().start)..folio.bytes().end;
        next = own.end;
        let is_changed = |start: &u64| credits::is_changed(&folio, start / BLOCK);
        for start in own.step_by(BLOCK as usize).filter(is_changed) {
            match runs.last_mut() {
                Some(last) if last.end == start => last.end += BLOCK,
                _ => runs.push(start..start + BLOCK, GFP_KERNEL)?,
            }
        }
        drop(folio);
        if runs.len() > MAX_RUNS {
            return inode.write_back(position..u64::MAX).map(|()| KVec::new());
        }
        task::relax();
    }
    inode.wait_for_writeback(position..u64::MAX)?;
    Ok(runs)
}

/// The first extent from `position` on: a stored one, or a hole that `dirty` blocks will fill.
fn next_extent(inode: &Inode, dirty: &[Range<u64>], position: u64) -> Result<Option<Extent>> {
    let stored = next_span(inode, position / BLOCK)?.map(|span| Extent::stored(&span));
    let hole_end = stored.as_ref().map_or(u64::MAX, |it| it.bytes.start);
    let delayed = dirty
        .iter()
        .map(|run| run.start.max(position)..run.end.min(hole_end))
        .find(|within| !within.is_empty())
        .map(|bytes| Extent {
            bytes,
            address: None,
            flags: ExtentMap::DELAYED,
        });
    Ok(delayed.or(stored))
}

/// Reports the extents that overlap `range`.
pub fn map(inode: &Inode, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result {
    let start = range.start - range.start % BLOCK;
    let dirty = dirty_runs(inode, start)?;
    let is_wanted = |extent: &Extent| extent.bytes.start < range.end;
    let mut next = next_extent(inode, &dirty, start)?;
    while let Some(mut extent) = next.filter(is_wanted) {
        loop {
            next = next_extent(inode, &dirty, extent.bytes.end)?;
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
