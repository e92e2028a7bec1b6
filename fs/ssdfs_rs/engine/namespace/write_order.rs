// SPDX-License-Identifier: GPL-2.0

//! Which dirty blocks have to reach the engine before which change.
//!
//! Changes become durable in the order in which the engine gets them. So if contents are written
//! back before the name or the size that exposes them, no power cut shows one without the other,
//! even to a program that never calls `fsync`. None of this waits for the device.

use super::{Attributes, CachedFile, FileHandle, Volume};
use crate::engine::format::inode::{Ino, Inode};
use crate::engine::{Error, FileBlock, View};
use crate::platform::AtomicFlag;
use core::ops::Range;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// Whether a file was truncated to nothing, and no writer has closed it with contents since. The
/// caller keeps one with each cached file.
#[derive(Default)]
pub struct Emptied(AtomicFlag);

impl Volume {
    /// The byte at which a pass of writeback has to start at the latest.
    ///
    /// Writing a block raises the stored size over it. So whatever range was asked for, the blocks
    /// past that size go first, or a power cut would leave zeros for those that were skipped. If
    /// the size cannot be read, any block may be one of them.
    pub fn appended_from(&self, ino: Ino) -> u64 {
        self.inode(View::LIVE, ino).map_or(0, |inode| inode.size)
    }

    /// Comes before [`Volume::rename`], so that a power cut leaves a name that was taken with the
    /// old file or the whole new one. `swaps` says that the two exchange their names.
    pub fn prepare_rename<F: CachedFile>(
        &self,
        moved: &F,
        displaced: Option<&F>,
        swaps: bool,
    ) -> Result<(), F::Error> {
        if let Some(displaced) = displaced {
            moved.write_back(WHOLE_FILE)?;
            if swaps {
                displaced.write_back(WHOLE_FILE)?;
            }
        }
        Ok(())
    }

    /// Comes before [`Volume::link`]. Naming a temporary file publishes it, as a rename does.
    pub fn prepare_link<F: CachedFile>(&self, file: &F) -> Result<(), F::Error> {
        match file.links() {
            0 => file.write_back(WHOLE_FILE),
            _ => Ok(()),
        }
    }

    /// Comes before any change that stores `size`, and returns attributes that grow the file so.
    ///
    /// What was appended below `size` is written back. Otherwise a power cut would leave a file of
    /// that size with zeros in place of the data.
    pub fn prepare_size<F: CachedFile>(
        &self,
        file: &F,
        size: Option<u64>,
    ) -> Result<Attributes, F::Error> {
        if let Some(end) = size.filter(|_| file.has_dirty_blocks()) {
            let stored = self.inode(View::LIVE, file.ino())?.size;
            file.write_back(stored.min(end)..end)?;
        }
        Ok(Attributes {
            min_size: size,
            ..Attributes::default()
        })
    }

    /// Comes before [`Volume::preallocate`] of `bytes`, and returns the attributes for it.
    pub fn prepare_preallocate<F: CachedFile>(
        &self,
        file: &F,
        bytes: Range<u64>,
        new_size: Option<u64>,
    ) -> Result<Attributes, F::Error> {
        // Room is held only for the blocks that the engine knows of.
        file.write_back(bytes)?;
        self.prepare_size(file, new_size)
    }

    /// Comes before [`Volume::punch`], once the cache has dropped `blocks`, and returns the
    /// attributes for it.
    pub fn prepare_punch<F: CachedFile>(
        &self,
        file: &F,
        blocks: Range<FileBlock>,
    ) -> Result<Attributes, F::Error> {
        // If the last block was dropped while dirty, nothing else would store the size that it set.
        let size = file.size();
        let drops_last = blocks.start.offset() < size && size <= blocks.end.offset();
        self.prepare_size(file, drops_last.then_some(size))
    }

    /// Takes a file that programs saw as `old_size` bytes to `size`, and applies `attributes`.
    ///
    /// The caller has called [`Volume::prepare_size`], and then dropped its cache past `size`.
    #[inline]
    pub fn set_size(
        &self,
        (file, emptied): (&FileHandle, &Emptied),
        old_size: u64,
        size: u64,
        attributes: &Attributes,
    ) -> Result<Inode, Error> {
        if size > old_size {
            // Growing keeps what is pre-allocated past the new end.
            let grown = Attributes {
                min_size: Some(size),
                ..*attributes
            };
            return self.set_attributes(file.ino(), &grown);
        }
        let truncated = self.truncate(file, size, attributes);
        if size == 0 && truncated.is_ok() {
            emptied.0.raise();
        }
        truncated
    }

    /// Follows the closing of a file that was open for writing.
    ///
    /// A truncation is durable with the next commit. Left to the cache, the new contents might
    /// follow half a minute later, and a power cut meanwhile would leave neither old nor new.
    pub fn close_writer<F: CachedFile>(&self, file: &F, emptied: &Emptied) -> Result<(), F::Error> {
        if file.size() > 0 && file.links() > 0 && emptied.0.swap(false) {
            file.write_back(WHOLE_FILE)?;
        }
        Ok(())
    }
}
