// SPDX-License-Identifier: GPL-2.0

//! Swap files. One only stands for its room: the swapped pages go to [lent](lending) erase blocks.

use super::{Attributes, FileHandle, Inodes, Volume};
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::Ino;
use crate::engine::segment::{lending, Budget, View, BLOCK_RESERVE};
use crate::engine::{Error, FileBlock, Loan, Result};
use crate::platform::relax;

/// The most blocks that one step turns into pre-allocated ones.
const STEP_BLOCKS: u64 = 32;

impl Volume {
    /// The blocks at the start of a swap file that keep their contents: a header of the largest page.
    pub const SWAP_HEADER: FileBlock = FileBlock(16);

    /// Fails unless the file has each block before `end` to itself.
    fn check_swap(&self, ino: Ino, end: FileBlock) -> Result<()> {
        let mut index = FileBlock(0);
        while index < end {
            let span = self.next_span(View::LIVE, ino, index)?;
            let span = span.filter(|span| span.index == index);
            let span = span.ok_or(Error::Invalid("it has holes"))?;
            if span.shared {
                return Err(Error::Invalid("it shares blocks with another file"));
            }
            index = span.index + span.len;
            relax();
        }
        Ok(())
    }

    /// Makes the blocks from the header up to `end` pre-allocated ones. Zeros from `dd` take next to
    /// no room, and the volume would be filled before the next `swapon`.
    fn hold_swap_room(&self, ino: Ino, end: FileBlock) -> Result<()> {
        let mut index = Self::SWAP_HEADER;
        while let Some(span) = self.next_span(View::LIVE, ino, index)? {
            if span.index >= end {
                break;
            }
            index = end.min(span.index + span.len);
            if span.unwritten {
                continue;
            }
            let unchanged = Attributes::default();
            self.in_steps(
                ino,
                Budget::Growing,
                span.index.0,
                &unchanged,
                |edit, at| {
                    let extent = edit.txn.allocate(STEP_BLOCKS.min(index.0 - at))?;
                    edit.txn.count_preallocated(extent.len as i64)?;
                    let room = Mapping {
                        index: at,
                        extent,
                        state: ExtentState::Preallocated,
                    };
                    edit.remap(at..room.end(), &[room])?;
                    Ok(Some(room.end()).filter(|next| *next < index.0))
                },
            )?;
        }
        Ok(())
    }

    /// Lends erase blocks for the first `bytes` of `file`, in whole pages of `page_size`. What it
    /// holds past its header is dropped.
    ///
    /// The caller has written its dirty blocks, and keeps it as it is until [`Volume::end_swap`].
    pub fn begin_swap(&self, file: &FileHandle, bytes: u64, page_size: u64) -> Result<Loan> {
        let (ino, end) = (file.ino(), FileBlock::covering(0..bytes).end);
        let _extents = file.lock();
        lending::check_device(&self.store)?;
        self.check_swap(ino, end)?;
        self.hold_swap_room(ino, end)?;
        let promised = end.0.saturating_sub(Self::SWAP_HEADER.0) * BLOCK_RESERVE;
        self.with_space(|| lending::lend(&self.store, bytes, promised, page_size))
    }

    /// Takes `loan` back, once nothing reads or writes it.
    pub fn end_swap(&self, loan: Loan) {
        lending::take_back(&self.store, loan);
    }
}
