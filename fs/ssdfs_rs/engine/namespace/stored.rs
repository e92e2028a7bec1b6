// SPDX-License-Identifier: GPL-2.0

//! What a file's contents take on the device, after compression.

use super::{Inodes, Volume};
use crate::engine::format::inode::Ino;
use crate::engine::format::BlockNo;
use crate::engine::{FileBlock, Result, View};

/// The blocks that are looked up between two chances for others to run.
const STEP_BLOCKS: u64 = 256;

/// The bytes of a file's contents. Neither its inode nor the logs' own headers are counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StoredSize {
    /// As programs see them, without holes and pre-allocated blocks.
    pub plain_bytes: u64,
    /// As they are stored: their share of compressed runs, with their diffs, or their deltas.
    pub stored_bytes: u64,
    /// The part of those that another extent or a snapshot has too.
    pub shared_bytes: u64,
}

impl Volume {
    /// Measures what the engine has of `ino`. It reads no contents, and a fatal signal ends it.
    pub fn measure(&self, view: View, ino: Ino) -> Result<StoredSize> {
        let size = self.inode(view, ino)?.size;
        let (mut sums, mut index) = (StoredSize::default(), FileBlock(0));
        while let Some(span) = self.walk_span(view, ino, index)? {
            if span.unwritten {
                index = span.index + span.len.max(1);
                continue;
            }
            let len = span.len.clamp(1, STEP_BLOCKS);
            index = span.index + len;
            sums.plain_bytes += index.offset().min(size).saturating_sub(span.index.offset());
            let Some(start) = span.start else {
                let inline = self.inspect_inode(view, ino, |txn| txn.inline(ino))?;
                sums.stored_bytes += inline.map_or(0, |bytes| bytes.len() as u64);
                continue;
            };
            let blocks = (0..len).map(|nth| start.plus(nth));
            if view == View::LIVE {
                self.store.commit_if_staged(blocks.clone())?;
            }
            for block in blocks {
                let (own, frozen) = self.measure_block(view, block)?;
                sums.stored_bytes += own + frozen;
                sums.shared_bytes += frozen + if span.shared { own } else { 0 };
            }
        }
        Ok(sums)
    }

    /// The bytes that store `block` and that no snapshot has, and those that one has.
    #[inline(never)]
    fn measure_block(&self, view: View, block: BlockNo) -> Result<(u64, u64)> {
        self.store.parts.index.read(|state| {
            let (mut own, mut frozen) = (0, 0);
            for row in state.chain(view, block)? {
                let share = u64::from(row.address.len.div_ceil(row.form.blocks.max(1).into()));
                match view == View::LIVE && state.is_replaceable(row) {
                    true => own += share,
                    false => frozen += share,
                }
            }
            Ok((own, frozen))
        })
    }
}
