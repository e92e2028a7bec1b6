// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a folio have changed, and the space that is set aside for them.
//!
//! A block gets a [`Credit`] before it is changed, and its folio keeps that in its private word
//! until writeback spends it. That is why a full volume fails `write` or a page fault, and never
//! writeback. It is also why a small write to a large folio costs only its own blocks.

use super::space::with_space;
use super::{Inode, BLOCK};
use crate::engine::{Credit, FileBlock};
use crate::linux::fs::{LockedFolio, MAX_FOLIO_PAGES};
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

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
    fn shift(index: u64) -> usize {
        1 + 2 * (index as usize % MAX_FOLIO_PAGES)
    }

    fn get(self, index: u64) -> Option<Credit> {
        match self.0 >> Self::shift(index) & 3 {
            0 => None,
            1 => Some(Credit::Reserved),
            _ => Some(Credit::InPlace),
        }
    }

    fn with(self, index: u64, credit: Option<Credit>) -> Self {
        let bits = match credit {
            None => 0,
            Some(Credit::Reserved) => 1,
            Some(Credit::InPlace) => 2,
        };
        Self(self.0 & !(3 << Self::shift(index)) | bits << Self::shift(index))
    }
}

/// The blocks of `folio` that `bytes` overlap.
fn blocks(folio: &LockedFolio<'_>, bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.min(folio.bytes().end).div_ceil(BLOCK)
}

/// Gives a credit to each block that `bytes` overlap in `folio`, if that needs no waiting.
pub(crate) fn try_grant(inode: &Inode, folio: &LockedFolio<'_>, bytes: Range<u64>) -> bool {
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
    inode.data().credits.fetch_add(count, Relaxed);
    lacking
        .fold(word, |word, index| word.with(index, Some(credit)))
        .attach(folio);
    true
}

/// Locks a folio with `lock`, which returns `None` if it is gone, and sees that a single page has
/// its credit. Those of a large folio are up to `lock`.
pub(crate) fn lock_with_credit<'a>(
    inode: &Inode,
    mut lock: impl FnMut() -> Result<Option<LockedFolio<'a>>>,
) -> Result<Option<LockedFolio<'a>>> {
    let lacks_credit =
        |folio: &LockedFolio<'_>| !folio.is_large() && !try_grant(inode, folio, folio.bytes());
    let index = match lock()? {
        Some(folio) if lacks_credit(&folio) => folio.bytes().start / BLOCK,
        settled => return Ok(settled),
    };

    // The folio is unlocked again, because finding space may mean writing back its neighbours.
    let reservation = with_space(inode.super_block(), |engine| {
        engine.reserve_block(inode.ino(), FileBlock(index))
    })?;
    let locked = lock();
    match &locked {
        Ok(Some(folio)) if Word::of(folio).is_none() => {
            inode.data().credits.fetch_add(1, Relaxed);
            Word::EMPTY
                .with(index, Some(reservation.park()))
                .attach(folio);
        }
        _ => drop(reservation),
    }
    locked
}

/// Whether the engine may lack block `index` of `folio`. Writeback has taken the credits of a folio
/// that it is busy with, so all of those blocks count.
pub(crate) fn is_changed(folio: &LockedFolio<'_>, index: u64) -> bool {
    folio.is_under_writeback()
        || folio.is_dirty() && Word::of(folio).is_none_or(|word| word.get(index).is_some())
}

/// Takes the credits of a folio that was dirty, each with its block, to be spent or given back.
pub(crate) fn take<'a>(
    inode: &'a Inode,
    folio: &LockedFolio<'_>,
) -> impl Iterator<Item = (u64, Credit)> + 'a {
    let word = folio.replace_private(None).map(|word| Word(word.get()));
    blocks(folio, folio.bytes()).filter_map(move |index| match word {
        Some(word) => Some((index, word.get(index)?)),
        // Dirtied without a fault, by I/O into pages that were pinned before the last writeback.
        None => {
            inode.data().credits.fetch_add(1, Relaxed);
            let reserved = inode.mount().volume.engine.try_reserve_blocks(1);
            Some((index, reserved.map_or(Credit::InPlace, |it| it.park())))
        }
    })
}

/// Returns the credit of a block that will not be written.
pub(crate) fn give_back(inode: &Inode, credit: Credit) {
    drop(inode.mount().volume.engine.redeem(credit));
    inode.data().credits.fetch_sub(1, Relaxed);
}

/// Returns the credits of the blocks that lie wholly within `bytes` of `folio`.
pub(crate) fn abandon(inode: &Inode, folio: &LockedFolio<'_>, bytes: Range<u64>) {
    let Some(mut word) = Word::of(folio) else {
        return;
    };
    for index in bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK {
        if let Some(credit) = word.get(index) {
            give_back(inode, credit);
            word = word.with(index, None);
        }
    }
    if bytes == folio.bytes() {
        folio.replace_private(None);
    } else {
        word.attach(folio);
    }
}
