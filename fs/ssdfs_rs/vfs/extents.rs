// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: `SEEK_DATA`, `SEEK_HOLE` and FIEMAP.
//!
//! Each writes back first, so that the engine's extents tell the whole story.

use super::{Inode, BLOCK};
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

/// Whether `next` goes on where `span` ends, in the file and in logical blocks.
fn continues(span: &Span, next: &Span) -> bool {
    let start = span.start.map(|start| start.plus(span.len));
    start.is_some()
        && *next
            == Span {
                index: span.index + span.len,
                len: next.len,
                start,
                ..*span
            }
}

/// Reports the extents that overlap `range`.
///
/// Addresses are logical. They show what two files share, but not where it is on the device.
pub fn map(inode: &Inode, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result {
    inode.write_back(range.start..u64::MAX)?;
    let mut next = next_span(inode, range.start / BLOCK)?;
    while let Some(mut span) = next.filter(|span| bytes(span).start < range.end) {
        loop {
            next = next_span(inode, span.index + span.len)?;
            match &next {
                Some(next) if continues(&span, next) && bytes(next).start < range.end => {
                    span.len += next.len
                }
                _ => break,
            }
        }
        let flags = [
            (next.is_none(), ExtentMap::LAST),
            (span.start.is_none(), ExtentMap::INLINE),
            (span.start.is_some() && !span.unwritten, ExtentMap::ENCODED),
            (span.unwritten, ExtentMap::UNWRITTEN),
            (span.shared, ExtentMap::SHARED),
        ];
        let flags = flags
            .iter()
            .filter(|flag| flag.0)
            .fold(0, |all, flag| all | flag.1);
        let address = span.start.map_or(0, |start| start.0.wrapping_mul(BLOCK));
        if !map.push(bytes(&span), address, flags)? {
            break;
        }
    }
    Ok(())
}
