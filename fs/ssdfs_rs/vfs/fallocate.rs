// SPDX-License-Identifier: GPL-2.0

//! `fallocate`. The engine handles whole blocks, and parts of blocks go through the page cache.

use super::space::with_space;
use super::{File, Inode, LockedInode, Ssdfs};
use crate::engine::format::inode::MAX_FILE_SIZE;
use crate::engine::{Attributes, FileBlock, Span};
use crate::linux::fs::{Allocation, PageCacheOperations};
use crate::linux::task;
use core::ops::Range;
use kernel::prelude::*;

/// Carries out one call.
pub(super) fn run(file: &File, mode: Allocation, range: Range<u64>) -> Result {
    let inode = file.inode().lock();
    inode.mount().writer()?;
    inode.check_mutable()?;
    let _faults = inode.block_faults();
    let new_size = match mode {
        Allocation::Allocate { keep_size: false }
        | Allocation::Unshare { keep_size: false }
        | Allocation::Zero { keep_size: false } => {
            Some(range.end).filter(|end| *end > inode.size())
        }
        _ => None,
    };
    if let Some(size) = new_size {
        inode.check_size(size)?;
    }
    file.mark_modified(&inode)?;

    let result = match mode {
        Allocation::Allocate { .. } => allocate(&inode, range, new_size),
        Allocation::Unshare { .. } => {
            unshare(&inode, &range).and_then(|()| allocate(&inode, range, new_size))
        }
        Allocation::Zero { .. } => {
            punch(&inode, &range).and_then(|()| allocate(&inode, range, new_size))
        }
        Allocation::Punch => punch(&inode, &range),
        Allocation::Collapse | Allocation::Insert => shift(&inode, mode, range),
    };
    inode.forget_block_count();
    result?;
    if file.is_synchronous() {
        inode.write_back(0..u64::MAX)?;
        inode.store_attributes()?;
        super::fsync::finish(file)?;
    }
    Ok(())
}

fn allocate(inode: &LockedInode, range: Range<u64>, new_size: Option<u64>) -> Result {
    let (file, blocks) = (inode.file()?, FileBlock::covering(range.clone()));
    let engine = inode.mount().reader()?;
    let attributes = engine.prepare_preallocate::<Inode>(inode, range, new_size)?;
    with_space(inode.super_block(), |engine| {
        engine.preallocate(file, blocks.clone(), &attributes)
    })?;
    if let Some(size) = new_size {
        inode.prepare_growth();
        inode.set_size(size);
    }
    Ok(())
}

/// The first stored span from block `index` on.
fn next_span(inode: &Inode, index: FileBlock) -> Result<Option<Span>> {
    let mount = inode.mount();
    Ok(mount
        .reader()?
        .walk_span(mount.view(), inode.ino(), index)?)
}

/// Writes each shared block of `range` again, which gives the file a copy of its own.
fn unshare(inode: &LockedInode, range: &Range<u64>) -> Result {
    /// Nothing throttles this writer, so it bounds its own dirty folios.
    const BLOCKS_AT_ONCE: u64 = 1024;
    let Range {
        start: mut index,
        end,
    } = FileBlock::covering(range.start..range.end.min(inode.size()));
    while let Some(span) = next_span(inode, index)?.filter(|span| span.index < end) {
        index = span.index + span.len;
        if span.shared {
            index = index.min(end).min(span.index + BLOCKS_AT_ONCE);
            for position in FileBlock::each(span.index..index).map(FileBlock::offset) {
                task::relax();
                Ssdfs::begin_write(inode, position..position + 1)?
                    .zero_and_dirty(position..position)?;
            }
            inode.write_back(span.index.offset()..index.offset())?;
        }
    }
    Ok(())
}

fn punch(inode: &LockedInode, range: &Range<u64>) -> Result {
    let blocks = FileBlock::within(range.clone());
    let whole = blocks.start.offset()..blocks.end.offset();
    if blocks.start > blocks.end {
        return zero_within_block(inode, range.clone());
    }
    zero_within_block(inode, range.start..whole.start)?;
    zero_within_block(inode, whole.end..range.end)?;
    if blocks.is_empty() {
        return Ok(());
    }
    // A folio at either end now has zeros in place of blocks that the engine may have kept.
    punch_blocks(inode, blocks).inspect_err(|_| _ = inode.drop_cache(whole))
}

#[inline(never)]
fn punch_blocks(inode: &LockedInode, blocks: Range<FileBlock>) -> Result {
    let (file, engine) = (inode.file()?, inode.mount().reader()?);
    inode.punch_cache(blocks.start.offset()..blocks.end.offset());
    let attributes = engine.prepare_punch::<Inode>(inode, blocks.clone())?;
    with_space(inode.super_block(), |engine| {
        engine.punch(file, blocks.clone(), &attributes)
    })
    .map(|_| ())
}

fn zero_within_block(inode: &LockedInode, range: Range<u64>) -> Result {
    let range = range.start..range.end.min(inode.size());
    if range.is_empty() {
        return Ok(());
    }
    // A block that reads as zeros is left alone, so that this takes no space.
    let index = FileBlock::containing(range.start);
    inode.write_back(range.clone())?;
    if next_span(inode, index)?.is_none_or(|span| span.index != index || span.unwritten) {
        return Ok(());
    }
    Ssdfs::begin_write(inode, range.clone())?.zero_and_dirty(range.clone())?;
    // Now, so that it becomes durable no later than the rest of the hole.
    inode.write_back(range)
}

/// Collapses or inserts `range`.
#[inline(never)]
fn shift(inode: &LockedInode, mode: Allocation, range: Range<u64>) -> Result {
    let (size, inserts) = (inode.size(), mode == Allocation::Insert);
    let must_be_inside = if inserts { range.start } else { range.end };
    let is_aligned = range.start % FileBlock::SIZE == 0 && range.end % FileBlock::SIZE == 0;
    if !is_aligned || must_be_inside >= size {
        return Err(EINVAL);
    }
    if inserts && range.end - range.start > MAX_FILE_SIZE - size {
        return Err(EFBIG);
    }
    inode.drop_cache(range.start..u64::MAX)?;
    let (file, blocks) = (inode.file()?, FileBlock::within(range));
    let stored = with_space(inode.super_block(), |engine| {
        if inserts {
            engine.insert_hole(file, blocks.clone(), &Attributes::default())
        } else {
            engine.collapse(file, blocks.clone(), &Attributes::default())
        }
    })?;
    inode.set_size(stored.size);
    inode.finish_shrinking();
    Ok(())
}
