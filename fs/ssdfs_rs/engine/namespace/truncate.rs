// SPDX-License-Identifier: GPL-2.0

//! Cutting a file short.

use super::extents::{count_blocks, Extents};
use super::invalidation::invalidate;
use super::write::{store_inline, Prepared};
use super::{Attributes, DirtyBlock, FileHandle, Inodes, Volume};
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{Ino, Inode, Part, MAX_FILE_BLOCKS, MAX_FILE_SIZE, MAX_INLINE};
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::{Budget, Transaction, View, BLOCK_RESERVE};
use crate::engine::{Credit, Error, FileBlock, Result};
use crate::platform::{Arc, Block};

/// Hides what the last block of a file holds past its size, which takes no new block.
fn clip_tail(txn: &mut Transaction<'_>, inode: &mut Inode) -> Result<()> {
    let index = inode.size / BLOCK_SIZE as u64;
    let kept = (inode.size % BLOCK_SIZE as u64) as usize;
    let mut extents = Extents::of(txn, inode)?;
    let Some(mapping) = extents.at(txn, index)? else {
        let inline = txn.inline(inode.ino)?.unwrap_or_default();
        return store_inline(txn, inode, &inline[..kept.min(inline.len())]);
    };
    let state = ExtentState::Clipped(kept.min(mapping.state.kept()) as u16);
    extents.replace(txn, index..index + 1, &[Mapping { state, ..mapping }])?;
    extents.save(txn, inode)
}

impl Volume {
    /// Sets a file's size, drops all that lies past it, and applies `attributes`.
    ///
    /// The caller first drops its dirty blocks past `size`, and waits for their writeback. It
    /// works on a full volume. The space of a large file follows in the background.
    pub fn truncate(&self, file: &FileHandle, size: u64, attributes: &Attributes) -> Result<Inode> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let (ino, mut history) = (file.ino(), file.lock());
        let kept = size.div_ceil(BLOCK_SIZE as u64);
        let dropped = if kept == 0 {
            u64::MAX
        } else {
            self.count_mapped_from(ino, kept)?
        };
        let tail = self.trimmed_tail(file, size)?;
        let prepared = self.prepare(file, &mut history, tail.as_slice(), size)?;
        self.cut(
            ino,
            (size, dropped),
            tail.is_some().then_some(&prepared),
            attributes,
        )
    }

    /// Sets the `size`, which leaves `dropped` blocks past it, and stores the `tail` if it can.
    #[inline(never)]
    fn cut(
        &self,
        ino: Ino,
        (size, dropped): (u64, u64),
        tail: Option<&Prepared<'_>>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let kept = size.div_ceil(BLOCK_SIZE as u64);
        let cut = |budget: Budget, end: &dyn Fn(&mut Transaction<'_>, &mut Inode) -> Result<()>| {
            self.change_inode(budget, ino, |txn| {
                let mut inode = txn.inode(ino)?;
                let mut extents = Extents::of(txn, &inode)?;
                let detached = extents.split_off(txn, kept)?;
                extents.save(txn, &inode)?;
                invalidate(txn, detached.0, Part::Content)?;
                inode.blocks = inode.blocks.saturating_sub(dropped);
                if kept == 0 {
                    txn.drop_inline(&mut inode)?;
                }
                inode.size = size;
                end(txn, &mut inode)?;
                attributes.store(txn, inode)
            })
        };
        let Some(prepared) = tail else {
            return cut(Budget::Paid, &|_, _| Ok(()));
        };
        let rewritten = cut(Budget::Growing, &|txn, inode| {
            // The new tail may not free the old one, which can be shared or part of a run.
            txn.charge(BLOCK_RESERVE);
            prepared.publish(txn, inode)
        });
        match rewritten {
            Err(Error::NoSpace | Error::Killed) => cut(Budget::Paid, &clip_tail),
            done => done,
        }
    }

    /// The number of blocks that extents map from `index` on.
    fn count_mapped_from(&self, ino: Ino, mut index: u64) -> Result<u64> {
        const FORKS_AT_ONCE: usize = 256;
        let mut count = 0;
        while index < MAX_FILE_BLOCKS {
            let listing = self.inspect_inode(View::LIVE, ino, |txn| {
                let inode = txn.inode(ino)?;
                Extents::of(txn, &inode)?.list(txn, index..MAX_FILE_BLOCKS, FORKS_AT_ONCE)
            })?;
            count += count_blocks(&listing.mappings);
            index = listing.end;
        }
        Ok(count)
    }

    /// The block in which a file of `size` bytes ends, with zeros past the end, if it has to be
    /// written: to keep old bytes from coming back, or to move it inline.
    fn trimmed_tail(&self, file: &FileHandle, size: u64) -> Result<Option<DirtyBlock<'_>>> {
        let (index, len) = (
            size / BLOCK_SIZE as u64,
            (size % BLOCK_SIZE as u64) as usize,
        );
        if len == 0 || size >= self.inode(View::LIVE, file.ino())?.size {
            return Ok(None);
        }
        let mut block = Block::zeroed()?;
        self.read_bytes(
            &file.in_view(View::LIVE),
            index * BLOCK_SIZE as u64,
            &mut block,
        )?;
        let checked = if size <= MAX_INLINE as u64 {
            &block[..]
        } else {
            &block[len..]
        };
        if checked.iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        block[len..].fill(0);
        Ok(Some(DirtyBlock {
            index: FileBlock(index),
            data: Arc::new(block)?,
            reservation: self.redeem(Credit::InPlace),
        }))
    }
}
