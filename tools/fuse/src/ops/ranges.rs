// SPDX-License-Identifier: GPL-2.0

//! `fallocate` and `copy_file_range`. The engine handles whole blocks, and parts are written.

use super::inode::{check_editable, check_mutable};
use crate::convert::{now, require, Result};
use crate::mount::Mount;
use fuser::Errno;
use rustix::fs::FallocateFlags;
use ssdfs_core::format::inode::{Ino, Inode};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Attributes, FileBlock, FileHandle};
use std::ops::Range;

/// The most that one request clones. Its answer has 32 bits.
const MAX_CLONE: u64 = 1 << 30;

impl Mount {
    /// FUSE passes on no mode that collapses, inserts or unshares.
    pub(super) fn allocate(&self, ino: Ino, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let clearing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        let is_known = (clearing | FallocateFlags::KEEP_SIZE).contains(mode);
        require(is_known, Errno::EOPNOTSUPP)?;
        self.change(|engine| {
            let node = self.nodes.get(ino)?;
            let file = node.lock();
            let inode = self.inode(ino)?;
            match mode.intersects(clearing) {
                true => check_editable(&inode),
                false => check_mutable(&inode),
            }?;
            engine.set_attributes(ino, &Attributes::modified(now()))?;
            if mode.intersects(clearing) {
                self.punch(&file, &inode, &range)?;
            }
            if !mode.contains(FallocateFlags::PUNCH_HOLE) {
                let attributes = Attributes {
                    min_size: (!mode.contains(FallocateFlags::KEEP_SIZE)).then_some(range.end),
                    ..Attributes::default()
                };
                let blocks = FileBlock::covering(range);
                self.with_space(|| engine.preallocate(&file, blocks.clone(), &attributes))?;
            }
            self.publish(&[&inode])
        })
    }

    fn punch(&self, file: &FileHandle, inode: &Inode, range: &Range<u64>) -> Result<()> {
        let blocks = FileBlock::within(range.clone());
        if blocks.start > blocks.end {
            return self.zero_within_block(file, inode, range.clone());
        }
        self.zero_within_block(file, inode, range.start..blocks.start.offset())?;
        self.zero_within_block(file, inode, blocks.end.offset()..range.end)?;
        if !blocks.is_empty() {
            let engine = &self.volume.engine;
            self.with_space(|| engine.punch(file, blocks.clone(), &Attributes::default()))?;
        }
        Ok(())
    }

    fn zero_within_block(&self, file: &FileHandle, inode: &Inode, range: Range<u64>) -> Result<()> {
        let len = range.end.min(inode.size).saturating_sub(range.start) as usize;
        let index = FileBlock::containing(range.start);
        // A block that reads as zeros is left alone, so that this takes no space.
        let span = self.reader().next_span(self.view, inode.ino, index)?;
        if len > 0 && span.is_some_and(|span| span.index == index && !span.unwritten) {
            let zeros = &[0; BLOCK_SIZE][..len];
            self.write_batch(file, inode.size, range.start, zeros, false)?;
        }
        Ok(())
    }

    /// Shares whole blocks, and returns their bytes. On `EOPNOTSUPP` the kernel copies instead.
    pub(super) fn clone_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u32> {
        let is_aligned = from.1 % FileBlock::SIZE == 0 && to.1 % FileBlock::SIZE == 0;
        require(is_aligned && from.0 != to.0, Errno::EOPNOTSUPP)?;
        self.change(|engine| {
            let nodes = (self.nodes.get(from.0)?, self.nodes.get(to.0)?);
            // The lower number is locked first.
            let early = (to.0 < from.0).then(|| nodes.1.lock());
            let source = nodes.0.lock();
            let target = early.unwrap_or_else(|| nodes.1.lock());

            let (source_size, inode) = (self.inode(from.0)?.size, self.inode(to.0)?);
            check_editable(&inode)?;
            let mut len = len.min(MAX_CLONE).min(source_size.saturating_sub(from.1));
            // A part of a block can be shared only where both files end with it.
            if from.1 + len < source_size || to.1 + len < inode.size {
                len -= len % FileBlock::SIZE;
            }
            require(len > 0, Errno::EOPNOTSUPP)?;
            let attributes = Attributes {
                min_size: Some(to.1 + len),
                ..Attributes::modified(now())
            };
            let blocks = FileBlock::covering(from.1..from.1 + len);
            let start = FileBlock::containing(to.1);
            self.with_space(|| {
                engine.clone_range(&source, blocks.clone(), &target, start, &attributes)
            })?;
            self.publish(&[&inode]).map(|()| len as u32)
        })
    }
}
