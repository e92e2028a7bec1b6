// SPDX-License-Identifier: GPL-2.0

//! Pre-allocation: holding the room that a range of a file needs for any contents.

use super::candidates::Candidates;
use super::extents::Extents;
use super::ranges::{checked, STEP_FORKS};
use super::sharing::Sharing;
use super::write::codec_for;
use super::{Attributes, FileHandle, FileView, Inodes, Volume, MAX_BATCH};
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::Inode;
use crate::engine::format::piece::Class;
use crate::engine::format::record::Owner;
use crate::engine::segment::snapshots::Snapshots;
use crate::engine::segment::{self, Budget, OverwriteHistory, Staged, View, BLOCK_RESERVE};
use crate::engine::{FileBlock, Result};
use crate::platform::{check_not_killed, relax, Arc, Block, Vec};
use core::ops::Range;

impl Volume {
    /// Holds room for any contents of `range`, except for the blocks that a clone shares. Holes go
    /// on reading as zeros.
    ///
    /// The caller first writes back its dirty blocks there. It goes in bounded atomic steps: first
    /// the holes, with the last of which it applies `attributes`, and then the written blocks.
    pub fn preallocate(
        &self,
        file: &FileHandle,
        range: Range<FileBlock>,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let range = checked(range)?;
        let mut history = file.lock();
        if range.contains(&0) {
            self.move_out_of_line(file, &mut history)?;
        }
        let inode = self.in_steps(
            file.ino(),
            Budget::Growing,
            range.start,
            attributes,
            |edit, mut at| {
                let listing = edit.extents.list(edit.txn, at..range.end, STEP_FORKS)?;
                let mapped = listing
                    .mappings
                    .iter()
                    .map(|mapping| mapping.index..mapping.end());
                for next in mapped.chain(core::iter::once(listing.end..listing.end)) {
                    if at < next.start {
                        let extent = edit.txn.allocate(next.start - at)?;
                        edit.txn.count_preallocated(extent.len as i64)?;
                        let hole = Mapping {
                            index: at,
                            extent,
                            state: ExtentState::Preallocated,
                        };
                        edit.remap(at..next.start, &[hole])?;
                    }
                    at = next.end;
                }
                Ok((at < range.end).then_some(at))
            },
        )?;
        let mut at = range.start;
        while at < range.end {
            at = self.hold_written(file, &mut history, at..range.end)?;
            if at < range.end {
                relax();
                check_not_killed()?;
            }
        }
        Ok(inode)
    }

    /// Makes written blocks at the start of `range` keep a whole block's room each, and returns
    /// the file block from which more is to do.
    #[inline(never)]
    fn hold_written(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
        range: Range<u64>,
    ) -> Result<u64> {
        let (ino, file) = (file.ino(), file.in_view(View::LIVE));
        // A snapshot takes over the room of a block that has been filled.
        let has_snapshots = !Snapshots(&self.store).list()?.is_empty();
        let may_lack_room = |it: &&Mapping| match it.state {
            ExtentState::Preallocated => false,
            ExtentState::Filled => has_snapshots,
            ExtentState::Written | ExtentState::Clipped(_) => true,
        };
        let (inode, end, own) = self.change_inode(Budget::Paid, ino, |txn| {
            let (inode, sharing) = (txn.inode(ino)?, Sharing::load(txn)?);
            let listing = Extents::of(txn, &inode)?.list(txn, range.clone(), STEP_FORKS)?;
            let Some(mut mapping) = listing.mappings.iter().find(may_lack_room).copied() else {
                return Ok((inode, listing.end, None));
            };
            mapping.extent.len = mapping.extent.len.min(MAX_BATCH as u64);
            let (alike, owners) = sharing.owners(txn, mapping.extent)?;
            mapping.extent = match owners {
                // From now on deduplication leaves them alone.
                1 => Candidates::load(txn)?.withdraw(txn, alike)?,
                _ => alike,
            };
            Ok((inode, mapping.end(), (owners == 1).then_some(mapping)))
        })?;
        let Some(mapping) = own else {
            return Ok(end);
        };
        let mut staged = self.copies_in_full(&file, &inode, &mapping)?;
        match file.cipher_for(&inode)? {
            Some(cipher) => {
                segment::prepare_sealed(&self.store.parts, &mut staged, cipher, history)
            }
            None => segment::prepare(&self.store.parts, &mut staged, None, history),
        }?;
        let filled = Mapping {
            state: ExtentState::Filled,
            ..mapping
        };
        self.change_inode(Budget::Growing, ino, |txn| {
            for write in staged.iter() {
                txn.charge(BLOCK_RESERVE);
                txn.put_block(write.clone())?;
            }
            let mut extents = Extents::of(txn, &inode)?;
            extents.replace(txn, mapping.index..end, &[filled])?;
            extents.save(txn, &inode).map(|()| end)
        })
    }

    /// Copies, to be charged in full, of those blocks of `mapping` that are charged less.
    fn copies_in_full(
        &self,
        file: &FileView<'_>,
        inode: &Inode,
        mapping: &Mapping,
    ) -> Result<Vec<Staged>> {
        let (mut wanted, mut contents) = (Vec::new(), Vec::new());
        self.store.withdraw_sources(mapping.extent)?;
        for nth in 0..mapping.extent.len {
            let is_clipped = matches!(mapping.state, ExtentState::Clipped(_));
            if !self
                .store
                .releases_whole_block(mapping.extent.start.plus(nth))?
                || is_clipped
            {
                wanted.push(mapping.index + nth)?;
                contents.push(Block::zeroed()?)?;
            }
        }
        let first = wanted.first().map_or(mapping.end(), |first| *first);
        let range = FileBlock(first)..FileBlock(mapping.end());
        self.read_into(file, range, &mut |index: FileBlock, bytes: &[u8]| {
            if let Ok(nth) = wanted.binary_search(&index.0) {
                contents[nth][..bytes.len()].copy_from_slice(bytes);
            }
        })?;
        let (mut staged, codec) = (
            Vec::new(),
            codec_for(inode, self.store.parts.status.options().codec),
        );
        for (index, content) in wanted.into_iter().zip(contents) {
            let (block, ino) = (
                mapping.extent.start.plus(index - mapping.index),
                inode.ino.0,
            );
            let (content, owner) = (Arc::new(content)?, Owner { ino, index });
            staged.push(Staged::new(block, content, Class::Reserved, owner, codec))?;
        }
        Ok(staged)
    }
}
