// SPDX-License-Identifier: GPL-2.0

//! Transfers around the page cache: direct reads, and the blocks of a page that it cannot take.
//!
//! The cache reads a page, and finds space for a write to it, as a whole. Where a page has several
//! blocks, one that is damaged or finds no space would fail its neighbours. So `read` and `write`
//! go through such a page block by block.

use super::space::with_space;
use super::{costs, quota, LockedInode, Ssdfs};
use crate::engine::FileBlock;
use crate::linux::fs::{Kiocb, PAGE_BLOCKS};
use crate::linux::task;
use kernel::iov::{IovIterDest, IovIterSource};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// The most that a direct read fetches at once.
const DIRECT_CHUNK: usize = 256 << 10;

/// Reads around the page cache, up to the file's byte at `limit`. Blocks are verified and
/// decompressed, so they pass through a buffer of ours, and the request needs no alignment.
pub(super) fn read(
    request: &mut Kiocb<'_, Ssdfs>,
    destination: &mut IovIterDest<'_>,
    limit: u64,
) -> Result<usize> {
    let (inode, start) = (request.file().inode(), request.position());
    let mount = inode.mount();
    let _stable = inode.lock_shared();
    let end = inode
        .size()
        .min(limit)
        .min(start.saturating_add(destination.len() as u64));
    let length = end.saturating_sub(start) as usize;
    inode.write_back(start..end)?;

    let mut buffer = KVVec::zeroed(length.min(DIRECT_CHUNK), GFP_KERNEL)?;
    let mut read_chunk = |done: usize| {
        task::check_not_killed()?;
        let chunk = &mut buffer[..DIRECT_CHUNK.min(length - done)];
        let stored = mount
            .reader()?
            .read_bytes(&inode.contents()?, start + done as u64, chunk)?;
        // The stored size lags while a later part of the file waits for writeback.
        chunk[stored..].fill(0);
        Some(destination.copy_to_iter(chunk))
            .filter(|copied| *copied > 0)
            .ok_or(EFAULT)
    };
    let mut done = 0;
    while done < length {
        match read_chunk(done) {
            Ok(copied) => done += copied,
            Err(error) if done == 0 => return Err(error),
            Err(_) => break,
        }
    }
    request.advance(done);
    request.file().mark_accessed();
    Ok(done)
}

/// The end of the block that holds the byte at `position`.
fn block_end(position: u64) -> u64 {
    (FileBlock::containing(position) + 1).offset()
}

/// The end of the page that holds the byte at `position`.
fn page_end(position: u64) -> u64 {
    (position + 1).next_multiple_of(PAGE_SIZE as u64)
}

/// Repeats `step` until it transfers nothing or fails. An error counts only if it comes first.
fn in_steps(mut step: impl FnMut() -> Result<usize>) -> Result<usize> {
    let mut done = 0;
    loop {
        match step() {
            Err(error) if done == 0 => return Err(error),
            Ok(0) | Err(_) => return Ok(done),
            Ok(count) => done += count,
        }
    }
}

/// Reads through the page cache, and around the pages that it fails to read.
pub(super) fn read_with_fallback(
    request: &mut Kiocb<'_, Ssdfs>,
    destination: &mut IovIterDest<'_>,
) -> Result<usize> {
    if PAGE_BLOCKS == 1 {
        return request.read_cached(destination);
    }
    let mut failed_until = 0;
    in_steps(|| {
        let position = request.position();
        if position >= failed_until {
            match request.read_cached(destination) {
                Err(error) if error == EIO => failed_until = page_end(position),
                outcome => return outcome,
            }
        }
        read(request, destination, block_end(position))
    })
}

/// Writes as far as the end of a block, straight to the engine.
#[inline(never)]
fn write_block(
    request: &mut Kiocb<'_, Ssdfs>,
    inode: &LockedInode,
    source: &mut IovIterSource<'_>,
) -> Result<usize> {
    let (file, start) = (inode.file()?, request.position());
    let mut buffer = KVVec::zeroed((block_end(start) - start) as usize, GFP_KERNEL)?;
    request.write_through(source, &mut buffer, |bytes| {
        let end = start + bytes.len() as u64;
        let _admitted = quota::admit(inode, start..end)?;
        let _faults = inode.block_faults();
        // Like any writeback, this takes along what was appended before.
        inode.drop_cache(start..end)?;
        costs::note_writeback(inode);
        let written = with_space(inode.super_block(), |engine| {
            engine.write_at(file, start, bytes)
        });
        inode.forget_block_count();
        written?;
        if end > inode.size() {
            inode.set_size(end);
        }
        Ok(())
    })
}

/// Writes through the page cache, and around the pages that it fails to read or to find space for.
pub(super) fn write_with_fallback(
    request: &mut Kiocb<'_, Ssdfs>,
    inode: &LockedInode,
    source: &mut IovIterSource<'_>,
) -> Result<usize> {
    let engine = &inode.mount().volume.engine;
    let count = |written: &usize| engine.count_user_bytes(*written as u64);
    if PAGE_BLOCKS == 1 {
        return request.write_cached(inode, source).inspect(count);
    }
    let mut failed_until = 0;
    in_steps(|| {
        let position = request.position();
        if source.is_empty() {
            return Ok(0);
        }
        if position >= failed_until {
            match request.write_cached(inode, source).inspect(count) {
                Err(error) if [EIO, ENOSPC, EDQUOT].contains(&error) => {
                    failed_until = page_end(position)
                }
                outcome => return outcome,
            }
        }
        write_block(request, inode, source)
    })
}
