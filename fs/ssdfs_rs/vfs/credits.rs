// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a folio have changed, and the space that is set aside for them.
//!
//! A block gets a [`Credit`] before it is changed, and its folio keeps that in its private word
//! until writeback spends it. That is why a full volume fails `write` or a page fault, and never
//! writeback. It is also why a small write to a large folio costs only its own blocks.
//!
//! A fault opens a whole page to stores. If that has several blocks, each gets a credit, but as a
//! [possible](Change::Possible) change.

use super::space::with_space;
use super::Inode;
use crate::engine::{Credit, FileBlock, Reservation};
use crate::linux::fs::{LockedFolio, BLOCK_SIZE, MAX_FOLIO_BLOCKS, PAGE_BLOCKS};
use core::num::NonZeroUsize;
use core::ops::Range;
use kernel::prelude::*;

const _: () = assert!(BLOCK_SIZE as u64 == FileBlock::SIZE);

/// What is known of a block in a dirty folio.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// It is written back.
    Certain,
    /// It is written back only if it differs from what the engine has.
    Possible,
}

impl Change {
    /// That of each block in a page which was changed in some place that is not known.
    pub(super) const WITHIN_PAGE: Self = match PAGE_BLOCKS {
        1 => Self::Certain,
        _ => Self::Possible,
    };
}

/// A folio's private word: three bits for each block, above two for the folio.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Word(usize);

const _: () =
    assert!(Word::FOLIO_BITS + Word::BLOCK_BITS * MAX_FOLIO_BLOCKS <= usize::BITS as usize);

impl Word {
    const FOLIO_BITS: usize = 2;
    /// Always set, so that a dirty folio keeps a word even if truncation takes its last credit.
    const PRESENT: usize = 1;
    /// Blocks without a credit may have changed too: by I/O into a page that was pinned before the
    /// last writeback, which takes no fault.
    const UNTRACKED: usize = 2;

    const BLOCK_BITS: usize = 3;
    const RESERVED: usize = 1;
    const IN_PLACE: usize = 2;
    const POSSIBLE: usize = 4;

    fn of(folio: &LockedFolio<'_>) -> Option<Self> {
        folio.private().map(|word| Self(word.get()))
    }

    /// The word of a folio that was dirtied without getting one.
    const STRAY: Self = Self(Self::PRESENT | Self::UNTRACKED);

    /// The word to add credits to.
    fn of_or_new(folio: &LockedFolio<'_>) -> Self {
        // A page of one block is about to have its credit. I/O dirties a page before it unpins it.
        let is_stray = || PAGE_BLOCKS > 1 && (folio.is_pinned() || folio.is_dirty());
        Self::of(folio).unwrap_or_else(|| match is_stray() {
            true => Self::STRAY,
            false => Self(Self::PRESENT),
        })
    }

    fn attach(self, folio: &LockedFolio<'_>) {
        folio.replace_private(NonZeroUsize::new(self.0));
    }

    /// Folios are aligned to their size, so no two blocks of one share a place.
    fn shift(index: FileBlock) -> usize {
        Self::FOLIO_BITS + Self::BLOCK_BITS * (index.0 as usize % MAX_FOLIO_BLOCKS)
    }

    fn credit(self, index: FileBlock) -> Option<Credit> {
        match self.0 >> Self::shift(index) & (Self::RESERVED | Self::IN_PLACE) {
            0 => None,
            Self::RESERVED => Some(Credit::Reserved),
            _ => Some(Credit::InPlace),
        }
    }

    fn change(self, index: FileBlock) -> Option<Change> {
        match self.credit(index) {
            None => (self.0 & Self::UNTRACKED != 0).then_some(Change::WITHIN_PAGE),
            Some(_) if self.0 >> Self::shift(index) & Self::POSSIBLE != 0 => Some(Change::Possible),
            Some(_) => Some(Change::Certain),
        }
    }

    fn without(self, index: FileBlock) -> Self {
        Self(self.0 & !(((1 << Self::BLOCK_BITS) - 1) << Self::shift(index)))
    }

    fn with(self, index: FileBlock, credit: Credit, change: Change) -> Self {
        let credit = match credit {
            Credit::Reserved => Self::RESERVED,
            Credit::InPlace => Self::IN_PLACE,
        };
        let change = match change {
            Change::Certain => 0,
            Change::Possible => Self::POSSIBLE,
        };
        Self(self.without(index).0 | (credit | change) << Self::shift(index))
    }

    /// Notes a further `change` of a block that has its credit. A certain one stays so.
    fn changed_again(self, index: FileBlock, change: Change) -> Self {
        match change {
            Change::Certain => Self(self.0 & !(Self::POSSIBLE << Self::shift(index))),
            Change::Possible => self,
        }
    }
}

/// The blocks of `folio` that `bytes` overlap.
fn blocks(folio: &LockedFolio<'_>, bytes: Range<u64>) -> Range<FileBlock> {
    let own = folio.bytes();
    FileBlock::covering(bytes.start.max(own.start)..bytes.end.min(own.end))
}

/// Notes a `change` of each of `blocks` in `folio`. Those that lack a credit get it from `source`.
fn grant(
    inode: &Inode,
    folio: &LockedFolio<'_>,
    blocks: Range<FileBlock>,
    change: Change,
    mut source: impl FnMut(FileBlock) -> Option<Credit>,
) {
    let (old, mut count) = (Word::of_or_new(folio), 0);
    let new = FileBlock::each(blocks).fold(old, |word, index| match word.credit(index) {
        Some(_) => word.changed_again(index, change),
        None => source(index).map_or(word, |credit| {
            count += 1;
            word.with(index, credit, change)
        }),
    });
    if new != old {
        inode.add_dirty_blocks(count);
        new.attach(folio);
    }
}

/// Gives a credit to each block that `bytes` overlap in `folio`, if that needs no waiting.
pub(super) fn try_grant(
    inode: &Inode,
    folio: &LockedFolio<'_>,
    bytes: Range<u64>,
    change: Change,
) -> bool {
    let (word, wanted) = (Word::of(folio), blocks(folio, bytes));
    let is_lacking = |index: &FileBlock| word.and_then(|word| word.credit(*index)).is_none();
    let credit = match FileBlock::each(wanted.clone()).filter(is_lacking).count() {
        0 => None,
        count => match inode.mount().volume.engine.try_reserve_blocks(count) {
            Some(reservation) => Some(reservation.park()),
            None => return false,
        },
    };
    grant(inode, folio, wanted, change, |_| credit);
    true
}

/// A reservation for each of some blocks of one page.
struct Held<'a> {
    blocks: Range<FileBlock>,
    reservations: [Option<Reservation<'a>>; PAGE_BLOCKS],
}

impl<'a> Held<'a> {
    /// Waits for the space, and gets all or nothing. The page must not be locked, because finding
    /// space may mean writing it back. That spends its credits, so none of them is counted on.
    #[inline(never)]
    fn reserve(inode: &'a Inode, blocks: Range<FileBlock>) -> Result<Self> {
        let reservations = with_space(inode.super_block(), |engine| {
            let mut reservations = [const { None }; PAGE_BLOCKS];
            for index in FileBlock::each(blocks.clone()) {
                reservations[Self::place(index)] = Some(engine.reserve_block(inode.ino(), index)?);
            }
            Ok(reservations)
        })?;
        Ok(Self {
            blocks,
            reservations,
        })
    }

    fn place(index: FileBlock) -> usize {
        index.0 as usize & (PAGE_BLOCKS - 1)
    }

    fn park(&mut self, index: FileBlock) -> Option<Credit> {
        let reservation = self.reservations[Self::place(index)].take();
        reservation.map(Reservation::park)
    }
}

/// Locks a folio with `lock`, which returns `None` if it is gone. If it is a single page, its
/// blocks that `bytes` then overlap get their credits. Those of a large folio are up to `lock`.
pub(super) fn lock_with_credits<'a>(
    inode: &Inode,
    change: Change,
    bytes: impl Fn() -> Range<u64>,
    mut lock: impl FnMut() -> Result<Option<LockedFolio<'a>>>,
) -> Result<Option<LockedFolio<'a>>> {
    let mut held: Option<Held<'_>> = None;
    loop {
        let page = match lock()? {
            Some(folio) if !folio.is_large() => folio,
            settled => return Ok(settled),
        };
        let bytes = bytes();
        let wanted = blocks(&page, bytes.clone());
        // Other blocks are wanted now only if the file has grown under a fault.
        if let Some(mut held) = held.take().filter(|held| held.blocks == wanted) {
            grant(inode, &page, wanted, change, |index| held.park(index));
            return Ok(Some(page));
        }
        if try_grant(inode, &page, bytes, change) {
            return Ok(Some(page));
        }
        drop(page);
        held = Some(Held::reserve(inode, wanted)?);
    }
}

/// The first run of blocks within `bytes` of `folio` that may hold data which the engine lacks.
/// Writeback has taken the credits of a folio that it is busy with, so all of those blocks count.
pub(super) fn first_changed(
    folio: &LockedFolio<'_>,
    bytes: Range<u64>,
) -> Option<Range<FileBlock>> {
    let word = Word::of(folio).unwrap_or(Word::STRAY);
    let has_data = |index: &FileBlock| match word.change(*index) {
        Some(Change::Certain) => true,
        // With zeros it stays a hole, or else the engine has data there already.
        Some(Change::Possible) => !folio.is_zero_block(index.offset()),
        None => false,
    };
    let is_changed =
        |index: &FileBlock| folio.is_under_writeback() || folio.is_dirty() && has_data(index);
    let mut rest = FileBlock::each(blocks(folio, bytes));
    let first = rest.find(is_changed)?;
    Some(first..first + 1 + rest.take_while(is_changed).count() as u64)
}

/// Takes the changed blocks of a folio that was dirty, each with its reservation. They count among
/// the inode's dirty blocks until the caller is done with them.
pub(super) fn take<'a>(
    inode: &'a Inode,
    folio: &LockedFolio<'_>,
) -> impl Iterator<Item = (FileBlock, Change, Reservation<'a>)> + 'a {
    let engine = &inode.mount().volume.engine;
    let word = folio.replace_private(None);
    let word = word.map_or(Word::STRAY, |word| Word(word.get()));
    FileBlock::each(FileBlock::covering(folio.bytes())).filter_map(move |index| {
        let change = word.change(index)?;
        let reserved = match word.credit(index) {
            Some(credit) => Some(engine.redeem(credit)),
            None => {
                inode.add_dirty_blocks(1);
                engine.try_reserve_blocks(1)
            }
        };
        let reservation = reserved.unwrap_or_else(|| engine.redeem(Credit::InPlace));
        Some((index, change, reservation))
    })
}

/// Returns the credits of the blocks that lie wholly within `bytes` of `folio`.
pub(super) fn abandon(inode: &Inode, folio: &LockedFolio<'_>, bytes: Range<u64>) {
    let Some(mut word) = Word::of(folio) else {
        return;
    };
    for index in FileBlock::each(FileBlock::within(bytes.clone())) {
        if let Some(credit) = word.credit(index) {
            drop(inode.mount().volume.engine.redeem(credit));
            inode.remove_dirty_blocks(1);
            word = word.without(index);
        }
    }
    if bytes == folio.bytes() {
        folio.replace_private(None);
    } else {
        word.attach(folio);
    }
}
