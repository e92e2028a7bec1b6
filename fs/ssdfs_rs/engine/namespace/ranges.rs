// SPDX-License-Identifier: GPL-2.0

//! Punching and shifting whole blocks of a file.
//!
//! The caller first writes back or drops its dirty blocks in the range, and zeroes parts of
//! blocks by writing them. Each operation is a series of bounded atomic steps, of which the last
//! applies `attributes`. A file with few extents takes one step.

use super::extents::{count_blocks, Extents};
use super::invalidation::invalidate_mappings;
use super::{Attributes, DirtyBlock, FileHandle, Inodes, Volume};
use crate::engine::error::retry_alloc;
use crate::engine::format::fork::Mapping;
use crate::engine::format::inode::{Ino, Inode, MAX_FILE_BLOCKS, MAX_FILE_SIZE};
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::{Budget, OverwriteHistory, Transaction, View, BLOCK_RESERVE};
use crate::engine::{Credit, Error, FileBlock, Result};
use crate::platform::{check_not_killed, relax, Arc, Block};
use core::ops::Range;

/// The most forks that one step changes.
pub(super) const STEP_FORKS: usize = 32;

/// The numbers of `range`, if a file can have it.
pub(super) fn checked(range: Range<FileBlock>) -> Result<Range<u64>> {
    let range = FileBlock::numbers(range);
    if range.end > MAX_FILE_BLOCKS {
        return Err(Error::TooBig);
    }
    if range.start > range.end {
        return Err(Error::Invalid("a range ends before it starts"));
    }
    Ok(range)
}

/// A file in the middle of a step.
pub(super) struct Edit<'t, 's> {
    pub(super) txn: &'t mut Transaction<'s>,
    pub(super) inode: Inode,
    pub(super) extents: Extents,
}

impl Edit<'_, '_> {
    /// Maps `range`, which has few forks, by `new`, and frees what it held.
    pub(super) fn remap(&mut self, range: Range<u64>, new: &[Mapping]) -> Result<()> {
        if range.contains(&0) {
            self.txn.drop_inline(&mut self.inode)?;
        }
        let removed = self.extents.replace(self.txn, range, new)?;
        let blocks = self.inode.blocks + count_blocks(new);
        self.inode.blocks = blocks.saturating_sub(count_blocks(&removed));
        invalidate_mappings(self.txn, &removed)
    }

    /// Makes a hole of a prefix of `range`, and returns where that ends.
    pub(super) fn punch(&mut self, range: Range<u64>) -> Result<u64> {
        let end = self.extents.list(self.txn, range.clone(), STEP_FORKS)?.end;
        self.remap(range.start..end, &[]).map(|()| end)
    }

    /// Moves the mappings of `range`, which has few forks, to start at `to`, over a hole.
    fn shift(&mut self, range: Range<u64>, to: u64) -> Result<()> {
        let mut moved = self.extents.replace(self.txn, range.clone(), &[])?;
        for mapping in moved.iter_mut() {
            mapping.index = mapping.index - range.start + to;
        }
        match (moved.first(), moved.last()) {
            (Some(first), Some(last)) if last.end() <= MAX_FILE_BLOCKS => self
                .extents
                .replace(self.txn, first.index..last.end(), &moved)
                .map(|_| ()),
            (Some(_), _) => Err(Error::TooBig),
            _ => Ok(()),
        }
    }
}

impl Volume {
    /// Runs `step` from `cursor` on, each time in a transaction, until it returns no next cursor.
    ///
    /// Work that is `Growing` can end between steps, for lack of space or at a fatal signal. Other
    /// work is held to `budget` only in its first step, and only a first step fails for lack of
    /// memory, so that a shift is not left half done.
    #[inline(never)]
    pub(super) fn in_steps(
        &self,
        ino: Ino,
        mut budget: Budget,
        mut cursor: u64,
        attributes: &Attributes,
        mut step: impl FnMut(&mut Edit<'_, '_>, u64) -> Result<Option<u64>>,
    ) -> Result<Inode> {
        let mut has_begun = false;
        loop {
            let mut attempt = || {
                self.change_inode(budget, ino, |txn| {
                    let inode = txn.inode(ino)?;
                    let mut edit = Edit {
                        extents: Extents::of(txn, &inode)?,
                        inode,
                        txn,
                    };
                    let next = step(&mut edit, cursor)?;
                    edit.extents.save(edit.txn, &edit.inode)?;
                    let attributes = if next.is_none() {
                        *attributes
                    } else {
                        Attributes::default()
                    };
                    Ok((attributes.store(edit.txn, edit.inode)?, next))
                })
            };
            match if has_begun {
                retry_alloc(attempt)
            } else {
                attempt()
            }? {
                (_, Some(next)) => cursor = next,
                (inode, None) => return Ok(inode),
            }
            has_begun = true;
            relax();
            if budget == Budget::Growing {
                check_not_killed()?;
            } else {
                budget = Budget::Paid;
            }
        }
    }

    /// Moves a file's inline prefix, if it has one, to a block.
    pub(super) fn move_out_of_line(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
    ) -> Result<()> {
        let ino = file.ino();
        let Some(inline) = self.inspect_inode(View::LIVE, ino, |txn| txn.inline(ino))? else {
            return Ok(());
        };
        let data = Arc::new(Block::copy_of(&inline)?)?;
        let blocks = [DirtyBlock {
            index: FileBlock(0),
            data,
            reservation: self.redeem(Credit::InPlace),
        }];
        let prepared = self.prepare(file, history, &blocks, u64::MAX)?;
        self.change_inode(Budget::Growing, ino, |txn| {
            let mut inode = txn.inode(ino)?;
            txn.charge(BLOCK_RESERVE);
            prepared.publish(txn, &mut inode)?;
            txn.put_inode(&inode)
        })
    }

    /// Makes `range` a hole.
    pub fn punch(
        &self,
        file: &FileHandle,
        range: Range<FileBlock>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let range = checked(range)?;
        let _extents = file.lock();
        self.in_steps(
            file.ino(),
            Budget::Overdraft,
            range.start,
            attributes,
            |edit, at| Ok(Some(edit.punch(at..range.end)?).filter(|end| *end < range.end)),
        )
    }

    /// Removes `range`, which ends before the file does, and closes the gap.
    pub fn collapse(
        &self,
        file: &FileHandle,
        range: Range<FileBlock>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let range = checked(range)?;
        let _extents = file.lock();
        let len = range.end - range.start;
        self.in_steps(
            file.ino(),
            Budget::Overdraft,
            range.start,
            attributes,
            |edit, mut at| {
                if range.end * BLOCK_SIZE as u64 >= edit.inode.size {
                    return Err(Error::Invalid("the range reaches the end of the file"));
                }
                if at < range.end {
                    at = edit.punch(at..range.end)?;
                }
                if at >= range.end {
                    let end = edit
                        .extents
                        .list(edit.txn, at..MAX_FILE_BLOCKS, STEP_FORKS)?
                        .end;
                    edit.shift(at..end, at - len)?;
                    at = end;
                }
                if at == MAX_FILE_BLOCKS {
                    edit.inode.size -= len * BLOCK_SIZE as u64;
                }
                Ok((at < MAX_FILE_BLOCKS).then_some(at))
            },
        )
    }

    /// Makes `range` a hole by moving up all from its start on, which is inside the file.
    pub fn insert_hole(
        &self,
        file: &FileHandle,
        range: Range<FileBlock>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let range = checked(range)?;
        let mut history = file.lock();
        if range.start == 0 {
            self.move_out_of_line(file, &mut history)?;
        }
        let len = range.end - range.start;
        self.in_steps(
            file.ino(),
            Budget::Overdraft,
            u64::MAX,
            attributes,
            |edit, end| {
                if end == u64::MAX {
                    if range.start * BLOCK_SIZE as u64 >= edit.inode.size {
                        return Err(Error::Invalid("the range starts past the end of the file"));
                    }
                    let size = edit.inode.size + len * BLOCK_SIZE as u64;
                    edit.inode.size = Some(size)
                        .filter(|size| *size <= MAX_FILE_SIZE)
                        .ok_or(Error::TooBig)?;
                }
                let mut start = end;
                for _ in 0..STEP_FORKS {
                    if start > range.start {
                        start = edit
                            .extents
                            .0
                            .floor(edit.txn, start - 1)?
                            .unwrap_or(0)
                            .max(range.start);
                    }
                }
                edit.shift(start..end, start + len)?;
                Ok((start > range.start).then_some(start))
            },
        )
    }
}
