// SPDX-License-Identifier: GPL-2.0

//! Finding the blocks that need not be written, for a caller that cannot tell which have changed.

use super::extents::Extents;
use super::{DirtyBlock, FileHandle, Inodes, Volume};
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::fork::ExtentState;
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
    pub fn find_unchanged(
        &self,
        file: &FileHandle,
        blocks: &[&DirtyBlock<'_>],
    ) -> Result<Vec<bool>> {
        let ino = file.ino();
        let (is_sealed, inline, mappings) = self.inspect_inode(View::LIVE, ino, |txn| {
            let inode = txn.inode(ino)?;
            let extents = Extents::of(txn, &inode)?;
            let mut mappings = Vec::with_capacity(blocks.len())?;
            for block in blocks {
                let mapping = extents.at(txn, block.index.0)?;
                mappings.push(mapping.filter(|it| it.state != ExtentState::Preallocated))?;
            }
            Ok((has_sealed_blocks(&inode), txn.inline(ino)?, mappings))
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
        let mut compare = |place: usize, old: &[u8]| {
            let (nth, kept): (usize, usize) = places[place];
            unchanged[nth] = is_padded(&blocks[nth].data, &old[..old.len().min(kept)]);
        };
        let read = match is_sealed {
            // The cache of old contents takes no plaintext.
            true => (0..places.len()).try_for_each(|place| {
                let (file, index) = (file.in_view(View::LIVE), blocks[places[place].0].index);
                self.read_into(&file, index..index + 1, &mut |_, old: &[u8]| {
                    compare(place, old)
                })
            }),
            false => segment::read_old_contents(&self.store.parts, &stored, &mut compare),
        };
        match read {
            Err(Error::NoMemory) => Err(Error::NoMemory),
            // Old contents that cannot be read are no reason not to replace them.
            _ => Ok(unchanged),
        }
    }
}
