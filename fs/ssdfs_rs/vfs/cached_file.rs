// SPDX-License-Identifier: GPL-2.0

//! An inode's page cache, as the engine's policy sees it.

use super::{credits, Inode};
use crate::engine::format::inode::Ino;
use crate::engine::{CachedFile, FileBlock};
use crate::linux::task;
use core::ops::Range;
use kernel::prelude::*;

impl CachedFile for Inode {
    type Error = Error;

    fn ino(&self) -> Ino {
        Inode::ino(self)
    }

    fn size(&self) -> u64 {
        Inode::size(self)
    }

    fn links(&self) -> u32 {
        Inode::links(self)
    }

    fn has_dirty_blocks(&self) -> bool {
        self.dirty_blocks() > 0
    }

    /// A run ends with its folio.
    fn next_dirty(&self, blocks: Range<FileBlock>) -> Option<Range<FileBlock>> {
        let mut bytes = blocks.start.offset()..blocks.end.offset();
        loop {
            task::relax();
            let folio = self.next_unwritten(bytes.clone())?;
            if let Some(run) = credits::first_changed(&folio, bytes.clone()) {
                return Some(run);
            }
            bytes.start = folio.bytes().end;
        }
    }

    fn write_back(&self, bytes: Range<u64>) -> Result {
        Inode::write_back(self, bytes)
    }
}
