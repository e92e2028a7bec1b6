// SPDX-License-Identifier: GPL-2.0

//! Reflinks: two files that map the same logical blocks until one of them writes.

use super::extents::Extents;
use super::ranges::{checked, STEP_FORKS};
use super::sharing::Sharing;
use super::{Attributes, FileHandle, Inodes, Volume};
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::Inode;
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::{Budget, View};
use crate::engine::{Error, FileBlock, Result};
use crate::platform::Vec;
use core::ops::Range;

impl Volume {
    /// Makes the blocks of `target` from `to` on the same as `range` of `source`, without a copy.
    ///
    /// The caller writes back both ranges, and keeps both files from being written meanwhile. It
    /// goes in bounded atomic steps, of which the last applies `attributes` to `target`, and
    /// each raises its size, as far as `attributes.min_size`, over what has been cloned.
    pub fn clone_range(
        &self,
        source: &FileHandle,
        range: Range<FileBlock>,
        target: &FileHandle,
        to: FileBlock,
        attributes: &Attributes,
    ) -> Result<Inode> {
        let range = checked(range)?;
        let Range {
            start: to,
            end: target_end,
        } = checked(to..to + (range.end - range.start))?;
        if source.ino() == target.ino() && range.start < target_end && to < range.end {
            return Err(Error::Invalid("the ranges overlap"));
        }
        for ino in [source.ino(), target.ino()] {
            if self.inspect_inode(View::LIVE, ino, |txn| {
                Ok(has_sealed_blocks(&txn.inode(ino)?))
            })? {
                return Err(Error::Unsupported("each encrypted file has its own key"));
            }
        }
        if range.contains(&0) {
            self.move_out_of_line(source, &mut source.lock())?;
        }
        let _extents = target.lock();
        let in_target = |index: u64| index - range.start + to;
        self.in_steps(
            target.ino(),
            Budget::Growing,
            range.start,
            attributes,
            |edit, at| {
                let replaced =
                    edit.extents
                        .list(edit.txn, in_target(at)..target_end, STEP_FORKS)?;
                let origin = edit.txn.inode(source.ino())?;
                let limit = replaced.end - to + range.start;
                let listing =
                    Extents::of(edit.txn, &origin)?.list(edit.txn, at..limit, STEP_FORKS)?;

                let mut sharing = Sharing::load(edit.txn)?;
                let (mut new, mut end) = (Vec::new(), listing.end);
                for mapping in listing
                    .mappings
                    .iter()
                    .filter(|it| it.state != ExtentState::Preallocated)
                {
                    let extent = sharing.share(edit.txn, mapping.extent)?;
                    let index = in_target(mapping.index);
                    let state = match mapping.state {
                        ExtentState::Filled => ExtentState::Written,
                        state => state,
                    };
                    new.push(Mapping {
                        index,
                        extent,
                        state,
                    })?;
                    if extent != mapping.extent {
                        end = mapping.index + extent.len;
                        break;
                    }
                }
                edit.remap(in_target(at)..in_target(end), &new)?;
                let covered = in_target(end) * BLOCK_SIZE as u64;
                edit.inode.size = edit
                    .inode
                    .size
                    .max(covered.min(attributes.min_size.unwrap_or(0)));
                Ok((end < range.end).then_some(end))
            },
        )
    }
}
