// SPDX-License-Identifier: GPL-2.0

//! Moving file contents between the page cache and the engine.
//!
//! A folio gets a [`Credit`] before it is dirtied, and keeps it as its private word until writeback
//! spends it. That is why a full volume fails `write` or a page fault, and never writeback.

use super::mount::with_space;
use super::{Inode, LockedInode, Ssdfs, BLOCK};
use crate::engine::error::insist;
use crate::engine::namespace::{Credit, DirtyBlock, MAX_BATCH};
use crate::linux::fs::{
    FileType, LockedFolio, PageCacheOperations, WriteFault, Writeback, WritebackFolio,
};
use crate::platform::{Arc, Block, Vec};
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

const RESERVED: NonZeroUsize = NonZeroUsize::MIN;
const IN_PLACE: NonZeroUsize = RESERVED.saturating_add(1);

fn to_word(credit: Credit) -> NonZeroUsize {
    match credit {
        Credit::Reserved => RESERVED,
        Credit::InPlace => IN_PLACE,
    }
}

fn from_word(word: NonZeroUsize) -> Credit {
    if word == RESERVED {
        Credit::Reserved
    } else {
        Credit::InPlace
    }
}

/// Locks a folio with `lock`, which returns `None` if it is gone, and sees that it has a credit.
fn lock_with_credit<'a>(
    inode: &Inode,
    lock: impl Fn() -> Result<Option<LockedFolio<'a>>>,
) -> Result<Option<LockedFolio<'a>>> {
    let engine = &inode.mount().volume.engine;
    let grant = |folio: &LockedFolio<'_>, credit| {
        inode.data().credits.fetch_add(1, Ordering::Relaxed);
        folio.replace_private(Some(to_word(credit)));
    };
    let index = match lock()? {
        Some(folio) if !folio.has_private() => match engine.try_reserve_block() {
            Some(credit) => {
                grant(&folio, credit);
                return Ok(Some(folio));
            }
            None => folio.position() / BLOCK,
        },
        settled => return Ok(settled),
    };

    // The folio is unlocked again, because finding space may mean writing back its neighbours.
    let credit = with_space(inode.super_block(), |engine| {
        engine.reserve_block(inode.ino(), index)
    })?;
    let locked = lock();
    match &locked {
        Ok(Some(folio)) if !folio.has_private() => grant(folio, credit),
        _ => engine.return_credit(credit),
    }
    locked
}

/// Fills consecutive folios.
fn read(inode: &Inode, folios: &[LockedFolio<'_>]) -> Result {
    let Some(first) = folios.first().map(|folio| folio.position() / BLOCK) else {
        return Ok(());
    };
    let mount = inode.mount();
    let range = first..first + folios.len() as u64;
    mount
        .reader()?
        .read_blocks(mount.view(), inode.ino(), range, &mut |index, contents| {
            // A block that comes twice is the same both times, as its folio is locked.
            if let Some(folio) = folios
                .get((index - first) as usize)
                .filter(|folio| !folio.is_uptodate())
            {
                folio.fill(contents);
            }
        })?;
    Ok(())
}

/// Copies of folios on their way to the engine.
struct Batch<'a> {
    inode: &'a Inode,
    blocks: Vec<DirtyBlock>,
    /// The file's size when the last of the blocks was copied.
    size: u64,
}

impl Batch<'_> {
    /// Adds a copy of `folio`, so that what is checksummed is what is written.
    fn add(&mut self, folio: &LockedFolio<'_>) -> Result {
        let (inode, size) = (self.inode, self.inode.size());
        let Some(length) = size
            .checked_sub(folio.position())
            .filter(|length| *length > 0)
        else {
            // It is being truncated, which also returns its credit.
            return Ok(());
        };
        let data = insist(|| {
            let mut block = Block::zeroed()?;
            folio
                .copy_to(&mut block[..length.min(BLOCK) as usize])
                .or(Err(crate::engine::Error::Io))?;
            Arc::new(block)
        })?;
        let credit = folio
            .replace_private(None)
            .map(from_word)
            .unwrap_or_else(|| {
                // Dirtied without a fault, by I/O into pages that were pinned before the last writeback.
                inode.data().credits.fetch_add(1, Ordering::Relaxed);
                inode
                    .mount()
                    .volume
                    .engine
                    .try_reserve_block()
                    .unwrap_or(Credit::InPlace)
            });
        self.size = size;
        Ok(self.blocks.push(DirtyBlock {
            index: folio.position() / BLOCK,
            data,
            credit,
        })?)
    }

    fn write(&mut self) -> Result {
        if self.blocks.is_empty() {
            return Ok(());
        }
        let (inode, mount) = (self.inode, self.inode.mount());
        let written = mount.reader().and_then(|engine| {
            let file = inode.file()?;
            Ok(insist(|| {
                engine.write_blocks(file, &self.blocks, self.size)
            })?)
        });
        if written.is_err() {
            self.blocks
                .iter()
                .for_each(|block| mount.volume.engine.return_credit(block.credit));
        }
        inode.forget_block_count();
        inode
            .data()
            .credits
            .fetch_sub(self.blocks.len(), Ordering::Release);
        self.blocks.clear();
        written.map(|_| ())
    }
}

impl PageCacheOperations for Ssdfs {
    fn read_folios(inode: &Inode, folios: &[LockedFolio<'_>]) -> Result {
        match folios {
            [folio] if inode.is(FileType::Symlink) => {
                let mount = inode.mount();
                folio.fill(&mount.reader()?.read_link(mount.view(), inode.ino())?);
                Ok(())
            }
            _ => read(inode, folios),
        }
    }

    fn write_back(inode: &Inode, folios: &mut Writeback<'_>) -> Result {
        let mut batch = Batch {
            inode,
            blocks: insist(|| Vec::with_capacity(MAX_BATCH))?,
            size: 0,
        };
        let mut in_flight: Vec<WritebackFolio<'_>> = insist(|| Vec::with_capacity(MAX_BATCH))?;
        let mut outcome = Ok(());
        let mut note = |result: Result| {
            if let Err(error) = result {
                inode.record_write_error(error);
                outcome = result;
            }
        };
        while let Some((folio, copied)) = folios.next(|folio| batch.add(folio)) {
            note(copied);
            in_flight.push(folio)?;
            if in_flight.len() == MAX_BATCH {
                note(batch.write());
                in_flight.clear();
            }
        }
        note(batch.write());
        outcome
    }

    fn begin_write(inode: &LockedInode, range: Range<u64>) -> Result<LockedFolio<'_>> {
        let lock = || {
            let folio = inode.folio_for_write(range.start)?;
            if !folio.is_uptodate() && range.end - range.start < BLOCK {
                if folio.position() < inode.size() {
                    read(inode, core::slice::from_ref(&folio))?;
                } else {
                    folio.fill(&[]);
                }
            }
            Ok(Some(folio))
        };
        lock_with_credit(inode, lock)?.ok_or(EIO)
    }

    fn begin_mapped_write<'a>(
        inode: &Inode,
        fault: &WriteFault<'a>,
    ) -> Result<Option<LockedFolio<'a>>> {
        inode.mount().writer()?;
        lock_with_credit(inode, || {
            Ok(fault.lock().filter(|folio| folio.position() < inode.size()))
        })
    }

    fn release_private(inode: &Inode, word: NonZeroUsize) {
        inode.mount().volume.engine.return_credit(from_word(word));
        inode.data().credits.fetch_sub(1, Ordering::Relaxed);
    }
}
