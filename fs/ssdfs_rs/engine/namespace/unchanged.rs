// SPDX-License-Identifier: GPL-2.0

//! Finding the blocks that need not be written, for a caller that cannot tell which have changed.

use super::extents::Extents;
use super::{DirtyBlock, Inodes, Volume};
use crate::engine::format::fork::ExtentState;
use crate::engine::format::inode::Ino;
use crate::engine::segment::{self, View};
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// Whether `block` is `prefix` and then zeros.
fn is_padded(block: &[u8], prefix: &[u8]) -> bool {
    let rest = block.strip_prefix(prefix);
    rest.is_some_and(|rest| rest.iter().all(|byte| *byte == 0))
}

impl Volume {
    /// For each of `blocks`, whether the file reads like that already. Leaving those out of
    /// [`Volume::write_blocks`] keeps holes, pre-allocated blocks and shared ones as they are.
    ///
    /// The caller keeps these blocks of the file from changing. One that the stored size has yet
    /// to cover may have to be written all the same. A block that cannot be read counts as changed.
    pub fn find_unchanged(&self, ino: Ino, blocks: &[&DirtyBlock<'_>]) -> Result<Vec<bool>> {
        let (inline, mappings) = self.inspect_inode(View::LIVE, ino, |txn| {
            let inode = txn.inode(ino)?;
            let extents = Extents::of(txn, &inode)?;
            let mut mappings = Vec::with_capacity(blocks.len())?;
            for block in blocks {
                let mapping = extents.at(txn, block.index.0)?;
                mappings.push(mapping.filter(|it| it.state != ExtentState::Preallocated))?;
            }
            Ok((txn.inline(ino)?, mappings))
        })?;

        let mut unchanged = Vec::with_capacity(blocks.len())?;
        let (mut stored, mut places) = (Vec::new(), Vec::new());
        for (nth, (block, mapping)) in blocks.iter().zip(mappings).enumerate() {
            let inline = inline.as_deref().filter(|_| block.index.0 == 0);
            unchanged.push(mapping.is_none() && is_padded(&block.data, inline.unwrap_or(&[])))?;
            if let Some(mapping) = mapping {
                stored.push(mapping.extent.start)?;
                places.push((nth, mapping.state.kept()))?;
            }
        }
        let read = segment::read_old_contents(&self.store.parts, &stored, &mut |place, old| {
            let (nth, kept) = places[place];
            unchanged[nth] = is_padded(&blocks[nth].data, &old[..old.len().min(kept)]);
        });
        match read {
            Err(Error::NoMemory) => Err(Error::NoMemory),
            // Old contents that cannot be read are no reason not to replace them.
            _ => Ok(unchanged),
        }
    }
}
