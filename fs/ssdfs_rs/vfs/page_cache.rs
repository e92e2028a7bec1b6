// SPDX-License-Identifier: GPL-2.0

//! Moving file contents between the page cache and the engine.
//!
//! Readahead and large writes make large folios, which are quick. Whatever needs care is left to
//! single pages: a partial read, a wait for space, a bad block and a store through a mapping. A page
//! is up to date as a whole, but is written back by blocks.

use super::credits::{self, Change};
use super::{costs, quota, verity, Inode, LockedInode, Ssdfs};
use crate::engine::{retry_alloc, DirtyBlock, Error as EngineError, FileBlock, MAX_BATCH};
use crate::engine::{BlockCheck, Destination, FileHandle, Lifetime, Transfer};
use crate::linux::fs::{
    fill_verified, FileType, LockedFolio, PageCacheOperations, WriteFault, WriteHint, Writeback,
    WritebackFolio, MAX_FOLIO_PAGES, PAGE_BLOCKS,
};
use crate::linux::task::NoFsScope;
use crate::platform::{Arc, Block, Vec};
use core::ops::Range;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};

/// Once a short read has met no compressed run, only one in this many looks for one.
const READS_PER_LOOK: u32 = 16;

/// What `F_SET_RW_HINT` has said of `inode`.
fn lifetime(inode: &Inode) -> Lifetime {
    match inode.write_hint() {
        WriteHint::None => Lifetime::Unknown,
        WriteHint::Short => Lifetime::Short,
        WriteHint::Medium => Lifetime::Medium,
        WriteHint::Long => Lifetime::Long,
        WriteHint::Extreme => Lifetime::Extreme,
    }
}

/// Folios that are being filled, in ascending order.
struct Filling<'a, 'f> {
    inode: &'a Inode,
    folios: &'a mut [LockedFolio<'f>],
}

impl Destination for Filling<'_, '_> {
    fn put(&mut self, index: FileBlock, contents: &[u8]) {
        // A block that comes twice is the same both times, as its folio is locked.
        let position = index.offset();
        let nth = (self.folios).partition_point(|folio| folio.bytes().end <= position);
        if let Some(folio) = self.folios.get(nth) {
            folio.fill(position, contents);
        }
    }

    fn takes_transfers(&self) -> bool {
        true
    }

    fn transfer(&mut self, transfers: &[Transfer], check: &mut BlockCheck<'_>) {
        let disk = &self.inode.mount().volume.disk;
        disk.read_in_place(self.folios, transfers, check);
    }
}

/// Fills folios that are in ascending order, with few gaps.
fn read(inode: &Inode, folios: &mut [LockedFolio<'_>]) -> Result {
    match folios {
        _ if !inode.has_verity() => read_contents(inode, folios),
        [folio] if folio.bytes().start >= inode.merkle_start() => verity::read_tree(inode, folio),
        _ => fill_verified(folios, &mut |folios| read_contents(inode, folios)),
    }
}

fn read_contents(inode: &Inode, folios: &mut [LockedFolio<'_>]) -> Result {
    let (Some(first), Some(last)) = (folios.first(), folios.last()) else {
        return Ok(());
    };
    let (mount, range) = (
        inode.mount(),
        FileBlock::covering(first.bytes().start..last.bytes().end),
    );
    let filling = &mut Filling { inode, folios };
    Ok((mount.reader()?).read_into(&inode.contents()?, range, filling)?)
}

/// Where writeback has to start at the latest.
fn appended_from(inode: &Inode) -> u64 {
    let engine = inode.mount().reader();
    engine.map_or(0, |engine| engine.appended_from(inode.ino()))
}

/// Copies of changed blocks on their way to the engine.
struct Batch<'a> {
    inode: &'a Inode,
    blocks: Vec<DirtyBlock<'a>>,
    /// Those of the blocks that may not have changed.
    doubtful: Vec<FileBlock>,
    /// The file's size when the last of the blocks was copied.
    size: u64,
}

impl<'a> Batch<'a> {
    fn new(inode: &'a Inode) -> Self {
        Self {
            inode,
            blocks: Vec::new(),
            doubtful: Vec::new(),
            size: 0,
        }
    }

    /// Adds copies from a folio that was dirty, so that what is checksummed is what is written.
    fn add(&mut self, folio: &LockedFolio<'_>) -> Result {
        let (inode, size) = (self.inode, self.inode.size());
        let mut outcome = Ok(());
        for (index, change, reservation) in credits::take(inode, folio) {
            let position = index.offset();
            if position >= size {
                // It is being truncated, or the write that it was meant for fell short.
                inode.remove_dirty_blocks(1);
                continue;
            }
            let length = FileBlock::SIZE.min(size - position) as usize;
            let copy = |out| {
                folio
                    .copy_block(position, length, out)
                    .or(Err(EngineError::Io))
            };
            let copied = retry_alloc(|| {
                self.blocks.reserve(1)?;
                if change == Change::Possible {
                    self.doubtful.reserve(1)?;
                }
                Arc::new(Block::written_by(copy)?)
            });
            let added = copied.and_then(|data| {
                self.blocks.push(DirtyBlock {
                    index,
                    data,
                    reservation,
                })?;
                match change {
                    Change::Possible => self.doubtful.push(index),
                    Change::Certain => Ok(()),
                }
            });
            match added {
                Ok(()) => self.size = size,
                Err(_) => inode.remove_dirty_blocks(1),
            }
            outcome = outcome.and(added);
        }
        Ok(outcome.inspect_err(|error| inode.record_write_error((*error).into()))?)
    }

    /// Leaves out the doubtful blocks that the engine has as they are. If it cannot tell, they stay.
    #[inline(never)]
    fn drop_unchanged(&mut self) {
        let (inode, doubtful) = (self.inode, core::mem::take(&mut self.doubtful));
        // Like the blocks, they ascend.
        let is_doubtful = |block: &DirtyBlock<'_>| doubtful.binary_search(&block.index).is_ok();
        let Ok(file) = inode.file() else {
            return;
        };
        let compared = retry_alloc(|| {
            let mut blocks = Vec::with_capacity(doubtful.len())?;
            let mut candidates = self.blocks.iter().filter(|block| is_doubtful(block));
            candidates.try_for_each(|block| blocks.push(block))?;
            let engine = &inode.mount().volume.engine;
            engine.find_unchanged(file, &blocks)
        });
        if let Ok(unchanged) = compared {
            let (before, mut unchanged) = (self.blocks.len(), unchanged.into_iter());
            self.blocks
                .retain(|block| !(is_doubtful(block) && unchanged.next() == Some(true)));
            inode.remove_dirty_blocks(before - self.blocks.len());
        }
    }

    fn write(&mut self) -> Result {
        if PAGE_BLOCKS > 1 && !self.doubtful.is_empty() {
            self.drop_unchanged();
        }
        let (inode, mount) = (self.inode, self.inode.mount());
        let mut outcome = Ok(());
        for blocks in self.blocks.chunks_mut(MAX_BATCH) {
            costs::note_writeback(inode);
            let written = mount.reader().and_then(|engine| {
                let file = inode.file()?;
                file.set_lifetime(lifetime(inode));
                Ok(retry_alloc(|| {
                    engine.write_blocks(file, blocks, self.size)
                })?)
            });
            if let Err(error) = written {
                inode.record_write_error(error);
                outcome = Err(error);
            }
            inode.forget_block_count();
            inode.remove_dirty_blocks(blocks.len());
        }
        // This gives back the reservations that were not spent.
        self.blocks.clear();
        outcome
    }
}

impl PageCacheOperations for Ssdfs {
    fn read_folios(inode: &Inode, folios: &mut [LockedFolio<'_>]) -> Result {
        match folios {
            [folio] if inode.is(FileType::Symlink) => {
                let mount = inode.mount();
                folio.fill_all(&mount.reader()?.read_link(mount.view(), inode.ino())?);
                Ok(())
            }
            _ => read(inode, folios),
        }
    }

    fn advisers(inode: &Inode) -> &Atomic<u32> {
        &inode.data().advisers
    }

    fn widen(inode: &Inode, range: Range<u64>) -> Range<u64> {
        let (mount, unwidened) = (inode.mount(), &inode.data().unwidened_reads);
        let is_due = unwidened.fetch_add(1, Relaxed) % READS_PER_LOOK == 0;
        let engine = mount
            .reader()
            .ok()
            .filter(|_| is_due && range.end - range.start < inode.size());
        let index = FileBlock::covering(range.clone()).start;
        match engine.map(|engine| engine.run_around(mount.view(), inode.ino(), index)) {
            Some(Ok(Some(run))) => {
                unwidened.store(0, Relaxed);
                run.start.offset()..run.end.offset()
            }
            _ => range,
        }
    }

    fn split(inode: &Inode, folio: LockedFolio<'_>) -> Result {
        // Reclaim must not wait for writeback that needs one of the folios that are locked here.
        let _scope = NoFsScope::enter();
        let Range { mut start, end } = folio.bytes();
        if folio.is_dirty() {
            if end.min(inode.size()) > appended_from(inode) {
                drop(folio);
                // A failure is kept for the next `fsync`, and leaves the folio clean too.
                let _ = inode.write_back(start..end);
                return Ok(());
            }
            folio.wait_for_writeback();
            let mut batch = Batch::new(inode);
            // As after writeback, a failure is kept for the next `fsync`.
            let _ = batch.add(&folio).and(batch.write());
        }
        let mut pages = retry_alloc(|| Vec::with_capacity(MAX_FOLIO_PAGES))?;
        folio.remove()?;

        // Left as a gap, it could be filled with a large folio again.
        while start < end.min(inode.size()) {
            let page = inode.folio_for_write(start, 0)?;
            start = page.bytes().end;
            if !page.is_uptodate() {
                pages.push(page)?;
            }
        }
        // A page that is not filled is read alone if it is needed, and its reader gets the error.
        let _ = read(inode, &mut pages);
        Ok(())
    }

    fn write_back(inode: &Inode, folios: &mut Writeback<'_>) -> Result {
        let (disk, payer) = (&inode.mount().volume.disk, folios.payer());
        // Logs are never held back, as all writers wait for them. So the writer is, between batches.
        let await_limits = || payer.iter().for_each(|group| disk.await_limits(group));
        let write = |batch: &mut Batch<'_>| {
            let written = batch.write();
            let bytes = inode.file().map_or(0, FileHandle::take_staged_bytes);
            disk.payers.note(payer.as_ref(), bytes);
            written
        };
        await_limits();
        let _in_order = inode.data().writing_back.lock();
        folios.start_no_later_than(|| appended_from(inode));
        let mut batch = Batch::new(inode);
        let mut in_flight: Vec<WritebackFolio<'_>> = retry_alloc(|| Vec::with_capacity(MAX_BATCH))?;
        let mut outcome = Ok(());
        while let Some((folio, copied)) = folios.next(|folio| batch.add(folio)) {
            outcome = outcome.and(copied);
            in_flight.push(folio)?;
            if in_flight.len().max(batch.blocks.len()) >= MAX_BATCH {
                outcome = outcome.and(write(&mut batch));
                in_flight.clear();
                inode.mount().volume.offload_commit();
                await_limits();
            }
        }
        outcome.and(write(&mut batch))
    }

    fn begin_write(inode: &LockedInode, range: Range<u64>) -> Result<LockedFolio<'_>> {
        // Close to a quota, it goes page by page.
        let page = range.start
            ..range
                .end
                .min((range.start + 1).next_multiple_of(PAGE_SIZE as u64));
        let (_admitted, is_tight) = match quota::admit(inode, range.clone()) {
            Err(error) if error == EDQUOT && page != range => (quota::admit(inode, page)?, true),
            admitted => (admitted?, false),
        };
        // A new folio is only as long as the write can fill.
        let is_aligned = range.start % PAGE_SIZE as u64 == 0;
        let mut length = if is_aligned && !is_tight {
            range.end - range.start
        } else {
            0
        };
        let lock = || loop {
            let mut folio =
                inode.folio_for_write(range.start, core::mem::take(&mut length) as usize)?;
            let own = folio.bytes();
            let is_ready =
                folio.is_uptodate() || (range.start == own.start && own.end <= range.end);
            let try_grant = || credits::try_grant(inode, &folio, range.clone(), Change::Certain);
            let is_huge = own.end - own.start > (MAX_FOLIO_PAGES * PAGE_SIZE) as u64;
            if folio.is_large() && (is_huge || is_tight || !(is_ready && try_grant())) {
                Self::split(inode, folio)?;
                continue;
            }
            if !is_ready && own.start < inode.size() {
                read(inode, core::slice::from_mut(&mut folio))?;
            } else if !is_ready {
                folio.fill_all(&[]);
            }
            return Ok(Some(folio));
        };
        credits::lock_with_credits(inode, Change::Certain, || range.clone(), lock)?.ok_or(EIO)
    }

    fn begin_mapped_write<'a>(
        inode: &Inode,
        fault: &WriteFault<'a>,
    ) -> Result<Option<LockedFolio<'a>>> {
        // Waits for a clone of this file. No other can start during the fault.
        drop(inode.data().cloning.lock());
        inode.mount().writer()?;
        costs::note_writer(inode);
        // Blocks past the end need no space. Growing the file makes the next store fault again.
        let within_file = || 0..inode.mappable_size();
        let page = fault.bytes();
        let _admitted = quota::admit(
            inode,
            page.start..page.end.min(inode.size()).max(page.start),
        )?;
        credits::lock_with_credits(inode, Change::WITHIN_PAGE, within_file, || {
            Ok(fault
                .lock()
                .filter(|folio| folio.bytes().start < inode.size()))
        })
    }

    fn abandon(inode: &Inode, folio: &LockedFolio<'_>, range: Range<u64>) {
        credits::abandon(inode, folio, range);
    }
}
