// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a folio have changed, and the space that is set aside for them.
//!
//! A block gets a [`Credit`] before it is changed, and its folio keeps that in its private word
//! until writeback spends it. That is why a full volume fails `write` or a page fault, and never
//! writeback. It is also why a small write to a large folio costs only its own blocks.

use super::space::with_space;
use super::Inode;
use crate::engine::{Credit, FileBlock, Reservation};
use crate::linux::fs::{LockedFolio, MAX_FOLIO_PAGES};
use core::num::NonZeroUsize;
use core::ops::Range;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// The most blocks in a folio.
const MAX_FOLIO_BLOCKS: usize = MAX_FOLIO_PAGES * PAGE_SIZE / FileBlock::SIZE as usize;
const _: () = assert!(2 * MAX_FOLIO_BLOCKS < usize::BITS as usize);

/// A folio's private word: two bits for each block, above one that is always set.
///
/// So a dirty folio keeps a word even if truncation takes its last credit.
#[derive(Clone, Copy)]
struct Word(usize);

impl Word {
    const EMPTY: Self = Self(1);

    fn of(folio: &LockedFolio<'_>) -> Option<Self> {
        folio.private().map(|word| Self(word.get()))
    }

    fn attach(self, folio: &LockedFolio<'_>) {
        folio.replace_private(NonZeroUsize::new(self.0));
    }

    /// Folios are aligned to their size, so no two blocks of one share a place.
    fn shift(index: FileBlock) -> usize {
        1 + 2 * (index.0 as usize % MAX_FOLIO_BLOCKS)
    }

    fn get(self, index: FileBlock) -> Option<Credit> {
        match self.0 >> Self::shift(index) & 3 {
            0 => None,
            1 => Some(Credit::Reserved),
            _ => Some(Credit::InPlace),
        }
    }

    fn with(self, index: FileBlock, credit: Option<Credit>) -> Self {
        let bits = match credit {
            None => 0,
            Some(Credit::Reserved) => 1,
            Some(Credit::InPlace) => 2,
        };
        Self(self.0 & !(3 << Self::shift(index)) | bits << Self::shift(index))
    }
}

/// The blocks of `folio` that `bytes` overlap.
fn blocks(folio: &LockedFolio<'_>, bytes: Range<u64>) -> impl Iterator<Item = FileBlock> + Clone {
    let own = folio.bytes();
    FileBlock::each(FileBlock::covering(
        bytes.start.max(own.start)..bytes.end.min(own.end),
    ))
}

/// Gives a credit to each block that `bytes` overlap in `folio`, if that needs no waiting.
pub(super) fn try_grant(inode: &Inode, folio: &LockedFolio<'_>, bytes: Range<u64>) -> bool {
    let word = Word::of(folio).unwrap_or(Word::EMPTY);
    let lacking = blocks(folio, bytes).filter(|index| word.get(*index).is_none());
    let count = lacking.clone().count();
    if count == 0 {
        return true;
    }
    let Some(reservation) = inode.mount().volume.engine.try_reserve_blocks(count) else {
        return false;
    };
    let credit = reservation.park();
    inode.add_dirty_blocks(count);
    lacking
        .fold(word, |word, index| word.with(index, Some(credit)))
        .attach(folio);
    true
}

/// Locks a folio with `lock`, which returns `None` if it is gone, and sees that a single page has
/// its credit. Those of a large folio are up to `lock`.
pub(super) fn lock_with_credit<'a>(
    inode: &Inode,
    mut lock: impl FnMut() -> Result<Option<LockedFolio<'a>>>,
) -> Result<Option<LockedFolio<'a>>> {
    let lacks_credit =
        |folio: &LockedFolio<'_>| !folio.is_large() && !try_grant(inode, folio, folio.bytes());
    let index = match lock()? {
        Some(folio) if lacks_credit(&folio) => FileBlock::containing(folio.bytes().start),
        settled => return Ok(settled),
    };

    // The folio is unlocked again, because finding space may mean writing back its neighbours.
    let reservation = with_space(inode.super_block(), |engine| {
        engine.reserve_block(inode.ino(), index)
    })?;
    let locked = lock()?;
    if let Some(folio) = locked.as_ref().filter(|folio| Word::of(folio).is_none()) {
        inode.add_dirty_blocks(1);
        let credit = reservation.park();
        Word::EMPTY.with(index, Some(credit)).attach(folio);
    }
    Ok(locked)
}

/// The first run of blocks within `bytes` of `folio` that the engine may lack. Writeback has taken
/// the credits of a folio that it is busy with, so all of those blocks count.
pub(super) fn first_changed(
    folio: &LockedFolio<'_>,
    bytes: Range<u64>,
) -> Option<Range<FileBlock>> {
    let is_changed = |index: &FileBlock| {
        folio.is_under_writeback()
            || folio.is_dirty() && Word::of(folio).is_none_or(|word| word.get(*index).is_some())
    };
    let mut rest = blocks(folio, bytes);
    let first = rest.find(is_changed)?;
    Some(first..first + 1 + rest.take_while(is_changed).count() as u64)
}

/// Takes the changed blocks of a folio that was dirty, each with its reservation. They count among
/// the inode's dirty blocks until the caller is done with them.
pub(super) fn take<'a>(
    inode: &'a Inode,
    folio: &LockedFolio<'_>,
) -> impl Iterator<Item = (FileBlock, Reservation<'a>)> + 'a {
    let engine = &inode.mount().volume.engine;
    let word = folio.replace_private(None).map(|word| Word(word.get()));
    FileBlock::each(FileBlock::covering(folio.bytes())).filter_map(move |index| match word {
        Some(word) => Some((index, engine.redeem(word.get(index)?))),
        // Dirtied without a fault, by I/O into pages that were pinned before the last writeback.
        None => {
            inode.add_dirty_blocks(1);
            let reserved = engine.try_reserve_blocks(1);
            Some((
                index,
                reserved.unwrap_or_else(|| engine.redeem(Credit::InPlace)),
            ))
        }
    })
}

/// Returns the credits of the blocks that lie wholly within `bytes` of `folio`.
pub(super) fn abandon(inode: &Inode, folio: &LockedFolio<'_>, bytes: Range<u64>) {
    let Some(mut word) = Word::of(folio) else {
        return;
    };
    for index in FileBlock::each(FileBlock::within(bytes.clone())) {
        if let Some(credit) = word.get(index) {
            drop(inode.mount().volume.engine.redeem(credit));
            inode.remove_dirty_blocks(1);
            word = word.with(index, None);
        }
    }
    if bytes == folio.bytes() {
        folio.replace_private(None);
    } else {
        word.attach(folio);
    }
}
