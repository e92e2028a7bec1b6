// SPDX-License-Identifier: GPL-2.0

//! Reflinks from a snapshot to the live volume.

use super::super::ranges::checked;
use super::super::{DirtyBlock, FileHandle, Inodes, Volume};
use super::blocks::{read, Content, Stretch};
use super::pair::Side;
use super::restorer::Restorer;
use crate::engine::format::change::MAX_DATA_BLOCKS;
use crate::engine::format::fork::ExtentState;
use crate::engine::format::inode::{FileType, Ino, Inode};
use crate::engine::format::{Extent, BLOCK_SIZE};
use crate::engine::segment::borrowing::Lender;
use crate::engine::segment::{Budget, BLOCK_RESERVE};
use crate::engine::{Credit, Error, Feature, FileBlock, Result, View};
use crate::platform::{check_not_killed, relax, Arc, Block, Vec};
use core::ops::Range;

/// One file of a snapshot, and the file that gets its blocks.
pub(super) struct Borrower<'a> {
    pub(super) restorer: Restorer<'a>,
    pub(super) source: &'a Side,
    pub(super) target: &'a FileHandle,
    /// The size that the target has in the end.
    pub(super) size: u64,
    /// See [`Lender::is_alone`].
    pub(super) is_alone: bool,
}

impl Borrower<'_> {
    #[inline(never)]
    fn blocks_of(&self, bytes: &[u8], to: u64) -> Result<Vec<DirtyBlock<'_>>> {
        let (volume, mut blocks) = (self.restorer.volume, Vec::new());
        for (index, bytes) in (to..).zip(bytes.chunks(BLOCK_SIZE)) {
            blocks.push(DirtyBlock {
                index: FileBlock(index),
                data: Arc::new(Block::copy_of(bytes)?)?,
                // The transaction is charged instead.
                reservation: volume.redeem(Credit::InPlace),
            })?;
        }
        Ok(blocks)
    }

    /// Gives the target the data of `stretch`, which is short, from its block `to` on.
    pub(super) fn borrow(&self, stretch: &Stretch, to: u64) -> Result<()> {
        let bytes = read(self.restorer.volume, self.source, &stretch.blocks)?;
        self.write(stretch, &bytes, to)
    }

    #[inline(never)]
    fn write(&self, stretch: &Stretch, bytes: &[u8], to: u64) -> Result<()> {
        let (Restorer { volume, budget }, ino) = (self.restorer, self.target.ino());
        let blocks = self.blocks_of(bytes, to)?;
        let first = match stretch.content {
            Content::Stored(it) if !matches!(it.state, ExtentState::Clipped(_)) => {
                Some(it.extent.start)
            }
            _ => None,
        };
        let lender = Lender {
            view: self.source.view,
            user: self.source.inode.uid,
            is_alone: self.is_alone,
        };
        let mut history = self.target.lock();
        let mut prepared = volume.stage(self.target, &mut history, &blocks, self.size)?;
        let hidden = lender.prepare(&volume.store.parts, first, &mut prepared.staged)?;
        volume.change_inode(budget, ino, |txn| {
            let mut inode = txn.inode(ino)?;
            txn.charge(blocks.len() as u64 * BLOCK_RESERVE);
            prepared.publish(txn, &mut inode)?;
            (hidden.iter()).try_for_each(|start| {
                txn.free(Extent {
                    start: *start,
                    len: 1,
                })
            })?;
            let end = FileBlock(to + blocks.len() as u64).offset();
            inode.size = inode.size.max(self.size.min(end));
            txn.put_inode(&inode)
        })
    }
}

/// Whether its blocks are as any program would read them.
fn is_plain(inode: &Inode) -> bool {
    inode.kind == FileType::Regular && inode.flags & Feature::FIXED_FLAGS == 0
}

impl Volume {
    #[inline(never)]
    fn find_lender(&self, (view, source): (View, Ino), target: Ino) -> Result<Side> {
        let source = Side::find(self, view, source)?.ok_or(Error::NotFound)?;
        let can_lend = view != View::LIVE && is_plain(&source.inode);
        match can_lend && is_plain(&self.inode(View::LIVE, target)?) {
            true => Ok(source),
            false => Err(Error::Unsupported(
                "only a snapshot's plain files can be borrowed",
            )),
        }
    }

    /// Makes the blocks of `target` from `to` on the same as `range` of the file `source` of a snapshot.
    /// What is stored whole is not copied, if the live volume descends from that snapshot.
    ///
    /// The caller writes the target's blocks back, and keeps it from being written. It goes in bounded
    /// atomic steps, which raise the target's size, as far as `size`, over what they have done.
    pub fn borrow_range(
        &self,
        (view, source): (View, Ino),
        range: Range<FileBlock>,
        (target, to): (&FileHandle, FileBlock),
        size: u64,
    ) -> Result<()> {
        let range = checked(range)?;
        let to = checked(to..to + (range.end - range.start))?.start;
        let found = self.find_lender((view, source), target.ino());
        let source = found.as_ref().map_err(|error| *error)?;
        let (budget, is_alone) = (Budget::Growing, false);
        let restorer = Restorer {
            volume: self,
            budget,
        };
        let borrower = Borrower {
            restorer,
            source,
            target,
            size,
            is_alone,
        };
        let mut at = range.start;
        while at < range.end {
            let (mut stretch, index) = (Stretch::at(self, source, at)?, at - range.start + to);
            stretch.cut(range.end);
            if stretch.has_data() {
                stretch.cut(at + MAX_DATA_BLOCKS);
                borrower.borrow(&stretch, index)?;
            } else {
                let _extents = target.lock();
                restorer.punch(target.ino(), index..index + (stretch.blocks.end - at))?;
            }
            at = stretch.blocks.end;
            relax();
            check_not_killed()?;
        }
        Ok(())
    }
}
