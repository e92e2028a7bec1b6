// SPDX-License-Identifier: GPL-2.0

//! Opening, reading, writing and seeking in files.

use super::inode::{check_editable, check_mutable, check_plain, check_unsealed};
use crate::convert::{now, require, Failure, Result};
use crate::mount::Mount;
use fuser::{Errno, FopenFlags, OpenAccMode, OpenFlags};
use rustix::fs::OFlags;
use ssdfs_core::format::inode::{flags, Ino, Inode};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{Attributes, CachedFile, DirtyBlock, Error, FileBlock, FileHandle, MAX_BATCH};
use std::ops::Range;

/// A file as the engine's policy sees it. The engine has all of it, but for stores to a mapping.
struct Seen {
    inode: Inode,
    may_be_mapped: bool,
}

impl CachedFile for Seen {
    type Error = Error;

    fn ino(&self) -> Ino {
        self.inode.ino
    }

    fn size(&self) -> u64 {
        self.inode.size
    }

    fn links(&self) -> u32 {
        self.inode.links
    }

    fn has_dirty_blocks(&self) -> bool {
        self.may_be_mapped
    }

    /// The kernel does not say which blocks a mapping has changed, so any may have.
    fn next_dirty(&self, blocks: Range<FileBlock>) -> Option<Range<FileBlock>> {
        (self.may_be_mapped && !blocks.is_empty()).then_some(blocks)
    }

    fn write_back(&self, _bytes: Range<u64>) -> ssdfs_core::Result<()> {
        Ok(())
    }
}

impl Mount {
    /// Returns how the kernel is to cache the file.
    pub(super) fn open(&self, ino: Ino, how: OpenFlags) -> Result<FopenFlags> {
        let mut caching = FopenFlags::FOPEN_KEEP_CACHE;
        let inode = self.inode(ino)?;
        check_plain(&inode)?;
        if how.acc_mode() != OpenAccMode::O_RDONLY {
            self.writer()?;
            check_unsealed(&inode)?;
            match OFlags::from_bits_retain(how.0 as u32).contains(OFlags::APPEND) {
                true => check_mutable(&inode),
                false => check_editable(&inode),
            }?;
            // That bars a shared mapping, which could overwrite it.
            caching.set(
                FopenFlags::FOPEN_DIRECT_IO,
                inode.flags & flags::APPEND != 0,
            );
        }
        self.nodes.count_open(ino, how, 1);
        Ok(caching)
    }

    pub(super) fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        check_plain(&self.inode(ino)?)?;
        Ok(self.reader().read_link(self.view, ino)?.to_vec())
    }

    pub(super) fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        let len = self.reader().read_at(self.view, ino, offset, &mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    /// Writes as much of `data` as one batch takes and there is room for, and returns how much.
    /// It fails only if that is nothing. The file is `size` bytes long so far.
    pub(super) fn write_batch(
        &self,
        file: &FileHandle,
        size: u64,
        offset: u64,
        data: &[u8],
        is_mapped: bool,
    ) -> Result<usize> {
        let (engine, ino) = (&self.volume.engine, file.ino());
        let (mut batch, mut done) = (Vec::with_capacity(MAX_BATCH), 0);
        while done < data.len() && batch.len() < MAX_BATCH {
            let position = offset + done as u64;
            let index = FileBlock::containing(position);
            let reservation = if batch.is_empty() {
                self.with_space(|| engine.reserve_block(ino, index))?
            } else {
                // Writing the batch gives back what its reservations overestimate.
                let Some(reservation) = engine.try_reserve_blocks(1) else {
                    break;
                };
                reservation
            };
            let skip = (position - index.offset()) as usize;
            let part = &data[done..data.len().min(done + BLOCK_SIZE - skip)];
            let mut block = Block::zeroed()?;
            if part.len() < BLOCK_SIZE && index.offset() < size {
                engine.read_at(self.view, ino, index.offset(), &mut block)?;
            }
            block[skip..][..part.len()].copy_from_slice(part);
            batch.push(DirtyBlock {
                index,
                data: Arc::new(block)?,
                reservation,
            });
            done += part.len();
        }
        if is_mapped {
            // The kernel writes back whole pages, which can be larger than a block.
            let blocks: Vec<_> = batch.iter().collect();
            let mut unchanged = engine.find_unchanged(file, &blocks)?.into_iter();
            batch.retain(|_| unchanged.next() != Some(true));
        }
        engine.write_blocks(file, &mut batch, size.max(offset + done as u64))?;
        Ok(done)
    }

    /// Returns how much was written. The writeback of a mapping cannot be short: the kernel would
    /// take that for success.
    pub(super) fn write(&self, ino: Ino, offset: u64, data: &[u8], is_mapped: bool) -> Result<u32> {
        self.change(|engine| {
            let node = self.nodes.get(ino)?;
            let file = node.lock();
            let inode = self.inode(ino)?;
            match offset < inode.size {
                // The store may be older than any flag.
                _ if is_mapped => Ok(()),
                true => check_editable(&inode),
                false => check_mutable(&inode),
            }?;
            engine.set_attributes(ino, &Attributes::modified(now()))?;
            let mut done = 0;
            while done < data.len() {
                let (position, rest) = (offset + done as u64, &data[done..]);
                match self.write_batch(&file, inode.size, position, rest, is_mapped) {
                    Ok(written) => done += written,
                    Err(error) if done == 0 || is_mapped => return Err(error),
                    Err(_) => break,
                }
            }
            if !is_mapped {
                engine.count_user_bytes(done as u64);
            }
            self.publish(&[&inode]).map(|()| done as u32)
        })
    }

    /// Carries out `SEEK_DATA` and `SEEK_HOLE`. The kernel does the other kinds itself.
    pub(super) fn seek(&self, ino: Ino, offset: i64, whence: i32) -> Result<i64> {
        const SEEK_DATA: i32 = 3;
        const SEEK_HOLE: i32 = 4;
        require(offset >= 0, Errno::ENXIO)?;
        let file = Seen {
            may_be_mapped: self.nodes.may_be_mapped(ino),
            inode: self.inode(ino)?,
        };
        let found = match whence {
            SEEK_DATA => self.reader().seek_data(self.view, &file, offset as u64)?,
            SEEK_HOLE => self.reader().seek_hole(self.view, &file, offset as u64)?,
            _ => return Err(Errno::EINVAL.into()),
        };
        found.map(|it| it as i64).ok_or(Failure(Errno::ENXIO))
    }
}
