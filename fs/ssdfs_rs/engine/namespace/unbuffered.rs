// SPDX-License-Identifier: GPL-2.0

//! Writing bytes, for callers that have no page cache.

use super::{DirtyBlock, FileHandle, Volume, MAX_BATCH};
use crate::engine::format::inode::MAX_FILE_SIZE;
use crate::engine::format::BLOCK_SIZE;
use crate::engine::{Error, FileBlock, Result, View};
use crate::platform::{Arc, Block, Vec};

impl Volume {
    /// Writes `data` at byte `offset`. Only whole batches of blocks are atomic: after an error, a
    /// prefix of `data` may have been written.
    pub fn write_at(&self, file: &FileHandle, offset: u64, data: &[u8]) -> Result<()> {
        let end = offset.saturating_add(data.len() as u64);
        if end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let size = self.inode(View::LIVE, file.ino())?.size.max(end);
        let mut rest = data;
        while !rest.is_empty() {
            let mut batch = Vec::with_capacity(MAX_BATCH)?;
            while !rest.is_empty() && batch.len() < MAX_BATCH {
                let at = end - rest.len() as u64;
                let (index, skip) = (FileBlock::containing(at), (at % FileBlock::SIZE) as usize);
                let (part, after) = rest.split_at(rest.len().min(BLOCK_SIZE - skip));
                let mut block = Block::zeroed()?;
                if part.len() < BLOCK_SIZE {
                    self.read_bytes(&file.in_view(View::LIVE), index.offset(), &mut block)?;
                }
                block[skip..][..part.len()].copy_from_slice(part);
                let data = Arc::new(block)?;
                let reservation = match self.reserve_block(file.ino(), index) {
                    // Writing the batch gives back what its reservations overestimate.
                    Err(Error::NoSpace) if !batch.is_empty() => break,
                    reserved => reserved?,
                };
                batch.push(DirtyBlock {
                    index,
                    data,
                    reservation,
                })?;
                rest = after;
            }
            self.write_blocks(file, &mut batch, size)?;
        }
        self.count_user_bytes(data.len() as u64);
        Ok(())
    }
}
