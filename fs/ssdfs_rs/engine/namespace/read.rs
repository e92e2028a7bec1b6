// SPDX-License-Identifier: GPL-2.0

//! Reading a file's contents and its map.

use super::extents::Extents;
use super::sharing::Sharing;
use super::{Inodes, Volume};
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{FileType, Ino, MAX_FILE_BLOCKS};
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::BlockNo;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::View;
use crate::engine::{Error, FileBlock, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The most blocks that are fetched from the device together.
const READ_CHUNK: u64 = 256;

/// Takes a file block's index and a prefix of its contents. The rest of the block is zeros.
pub type BlockSink<'a> = dyn FnMut(FileBlock, &[u8]) + 'a;

/// File blocks that are not a hole, and are all alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first file block.
    pub index: FileBlock,
    /// The number of blocks.
    pub len: u64,
    /// The first logical block, or `None` for inline data.
    pub start: Option<BlockNo>,
    /// Whether they are pre-allocated, and so read as zeros.
    pub unwritten: bool,
    /// Whether another extent maps them too.
    pub shared: bool,
}

impl Volume {
    /// Gives `sink` each block of `range`, in any order, with no lock held.
    ///
    /// If the file is being changed, a block may come again, and the last is the right one. After
    /// an error, some blocks have not come.
    pub fn read_blocks(
        &self,
        view: View,
        ino: Ino,
        range: Range<FileBlock>,
        sink: &mut BlockSink<'_>,
    ) -> Result<()> {
        let range = FileBlock::numbers(range);
        for start in range.clone().step_by(READ_CHUNK as usize) {
            let chunk = start..range.end.min(start.saturating_add(READ_CHUNK));
            self.blame(ino, self.read_chunk(view, ino, chunk, sink))?;
        }
        Ok(())
    }

    fn read_chunk(
        &self,
        view: View,
        ino: Ino,
        range: Range<u64>,
        sink: &mut BlockSink<'_>,
    ) -> Result<()> {
        let mut tried: Option<Vec<Mapping>> = None;
        loop {
            let (inline, mut mappings) = self.inspect(view, |txn| {
                let inode = txn.inode(ino)?;
                let listing = Extents::of(txn, &inode)?.list(txn, range.clone(), usize::MAX)?;
                Ok((
                    if range.start == 0 {
                        txn.inline(ino)?
                    } else {
                        None
                    },
                    listing.mappings,
                ))
            })?;
            mappings.retain(|mapping| mapping.state != ExtentState::Preallocated);
            if tried.as_deref() == Some(&mappings[..]) {
                return Err(Error::Corrupt("an extent maps a free block"));
            }

            let (mut indexes, mut blocks) = (Vec::new(), Vec::new());
            let mut rest = mappings.iter().peekable();
            for index in range.clone() {
                rest.next_if(|mapping| mapping.end() <= index);
                match rest.peek().filter(|mapping| mapping.index <= index) {
                    Some(mapping) => {
                        indexes.push((index, mapping.state.kept()))?;
                        blocks.push(mapping.extent.start.plus(index - mapping.index))?;
                    }
                    None => sink(
                        FileBlock(index),
                        inline.as_deref().filter(|_| index == 0).unwrap_or(&[]),
                    ),
                }
            }
            let mut deliver = |nth: usize, bytes: &[u8]| {
                let (index, kept) = indexes[nth];
                sink(FileBlock(index), &bytes[..bytes.len().min(kept)]);
            };
            match self.store.reader().read(view, &blocks, &mut deliver) {
                // A block was freed since it was looked up.
                Err(Error::NotFound) => tried = Some(mappings),
                done => return done,
            }
        }
    }

    /// The file blocks that seem to be compressed in one run with block `index`, if it is in one.
    ///
    /// Reading all of them costs little more than reading one.
    pub fn run_around(
        &self,
        view: View,
        ino: Ino,
        index: FileBlock,
    ) -> Result<Option<Range<FileBlock>>> {
        let mappings = self.inspect(view, |txn| {
            let inode = txn.inode(ino)?;
            let range = index.0..index.0.saturating_add(1);
            Ok(Extents::of(txn, &inode)?.list(txn, range, 1)?.mappings)
        })?;
        let Some(mapping) = mappings.first() else {
            return Ok(None);
        };
        let base =
            |state: &IndexState| Ok(state.chain(view, mapping.extent.start)?.next().copied());
        let run = self
            .store
            .parts
            .index
            .read(base)?
            .filter(|row| row.form.blocks > 1);
        Ok(run.map(|row| {
            let first = index.0.saturating_sub(row.part.into());
            FileBlock(first)..FileBlock(first + u64::from(row.form.blocks))
        }))
    }

    /// Fills `buffer` from byte `offset` of a file, and returns the length up to the stored size.
    pub fn read_at(&self, view: View, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let end = self
            .inode(view, ino)?
            .size
            .min(offset.saturating_add(buffer.len() as u64));
        if end <= offset {
            return Ok(0);
        }
        self.read_blocks(
            view,
            ino,
            FileBlock::covering(offset..end),
            &mut |index, bytes| {
                let (from, to) = (offset.max(index.offset()), end.min((index + 1).offset()));
                let target = &mut buffer[(from - offset) as usize..(to - offset) as usize];
                let source = bytes.get((from - index.offset()) as usize..).unwrap_or(&[]);
                let (stored, zeros) = target.split_at_mut(source.len().min(target.len()));
                stored.copy_from_slice(&source[..stored.len()]);
                zeros.fill(0);
            },
        )?;
        Ok((end - offset) as usize)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, view: View, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.inode(view, ino)?;
        if inode.kind != FileType::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let mut target = Vec::new();
        resize_zeroed(&mut target, inode.size as usize)?;
        self.read_at(view, ino, 0, &mut target)?;
        if target.is_empty() || target.contains(&0) {
            return self.blame(ino, Err(Error::Corrupt("a symbolic link is malformed")));
        }
        Ok(target)
    }

    /// The first span of a file from block `index` on, cut to start there at the earliest.
    pub fn next_span(&self, view: View, ino: Ino, index: FileBlock) -> Result<Option<Span>> {
        self.inspect_inode(view, ino, |txn| {
            let inode = txn.inode(ino)?;
            if index.0 == 0 && txn.inline(ino)?.is_some() {
                return Ok(Some(Span {
                    index,
                    len: 1,
                    start: None,
                    unwritten: false,
                    shared: false,
                }));
            }
            let Some(mapping) =
                Extents::of(txn, &inode)?.next(txn, index.0.min(MAX_FILE_BLOCKS))?
            else {
                return Ok(None);
            };
            let (extent, owners) = Sharing::load(txn)?.owners(txn, mapping.extent)?;
            Ok(Some(Span {
                index: FileBlock(mapping.index),
                len: extent.len,
                start: Some(extent.start),
                unwritten: mapping.state == ExtentState::Preallocated,
                shared: owners > 1,
            }))
        })
    }
}
