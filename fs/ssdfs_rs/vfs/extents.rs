// SPDX-License-Identifier: GPL-2.0

//! `SEEK_DATA`, `SEEK_HOLE` and FIEMAP, in the terms of the VFS.

use super::Inode;
use crate::engine::{FileBlock, FileExtent};
use crate::linux::fs::{ExtentMap, Sought};
use core::ops::Range;
use kernel::prelude::*;

/// Finds the first data or hole at or after `offset`.
pub(super) fn seek(inode: &Inode, offset: u64, sought: Sought) -> Result<u64> {
    let _stable = inode.lock_shared();
    let mount = inode.mount();
    let found = match sought {
        Sought::Data => mount.reader()?.seek_data(mount.view(), inode, offset),
        Sought::Hole => mount.reader()?.seek_hole(mount.view(), inode, offset),
    };
    found?.ok_or(ENXIO)
}

/// The address and the flags that FIEMAP gives. The address is a logical one. It shows what two
/// files share, but not where that is on the device.
fn describe(extent: &FileExtent) -> (u64, u32) {
    let FileExtent::Stored(span) = extent else {
        return (0, ExtentMap::DELAYED);
    };
    let flags = [
        (span.start.is_none(), ExtentMap::INLINE),
        (span.start.is_some() && !span.unwritten, ExtentMap::ENCODED),
        (span.unwritten, ExtentMap::UNWRITTEN),
        (span.shared, ExtentMap::SHARED),
    ];
    (
        span.start
            .map_or(0, |start| start.0.wrapping_mul(FileBlock::SIZE)),
        flags.iter().filter(|it| it.0).map(|it| it.1).sum(),
    )
}

/// Reports the extents that overlap `range`.
pub(super) fn map(inode: &Inode, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result {
    let (mount, blocks) = (inode.mount(), FileBlock::covering(range));
    let engine = mount.reader()?;
    engine.map_extents(mount.view(), inode, blocks, |extent, is_last| {
        let (Range { start, end }, (address, flags)) = (extent.blocks(), describe(extent));
        let last = if is_last { ExtentMap::LAST } else { 0 };
        map.push(start.offset()..end.offset(), address, flags | last)
    })
}
