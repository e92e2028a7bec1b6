// SPDX-License-Identifier: GPL-2.0

//! Reading a file's contents and its map.

use super::extents::Extents;
use super::sharing::Sharing;
use super::{FileView, Inodes, Volume};
use crate::engine::few::Few;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{FileType, Ino, Inode, MAX_FILE_BLOCKS};
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::{BlockNo, BLOCK_SIZE};
use crate::engine::segment::chains::Stretch;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::{Transaction, View};
use crate::engine::{Cipher, Destination, Error, Feature, FileBlock, Result};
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

/// The mappings of `range` that have contents.
fn stored_mappings(
    txn: &mut Transaction<'_>,
    inode: &Inode,
    range: Range<u64>,
) -> Result<Vec<Mapping>> {
    let mut listing = Extents::of(txn, inode)?.list(txn, range, usize::MAX)?;
    (listing.mappings).retain(|mapping| mapping.state != ExtentState::Preallocated);
    Ok(listing.mappings)
}

fn stretches(mappings: &[Mapping]) -> Result<Few<Stretch>> {
    let mut stretches = Few::with_capacity(mappings.len())?;
    for Mapping { index, extent, .. } in mappings.iter().copied() {
        let index = FileBlock(index);
        stretches.push(Stretch { extent, index })?;
    }
    Ok(stretches)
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
        mut sink: &mut BlockSink<'_>,
    ) -> Result<()> {
        self.read_into(&FileView::new(view, ino), range, &mut sink)
    }

    /// Like [`Volume::read_blocks`]. Blocks that are stored as they are go from the device straight
    /// into `destination`, if it can take them so.
    pub fn read_into(
        &self,
        file: &FileView<'_>,
        range: Range<FileBlock>,
        destination: &mut dyn Destination,
    ) -> Result<()> {
        let range = FileBlock::numbers(range);
        for start in range.clone().step_by(READ_CHUNK as usize) {
            let chunk = start..range.end.min(start.saturating_add(READ_CHUNK));
            self.blame(file.ino, self.read_chunk(file, chunk, destination))?;
        }
        Ok(())
    }

    fn read_chunk(
        &self,
        file: &FileView<'_>,
        range: Range<u64>,
        destination: &mut dyn Destination,
    ) -> Result<()> {
        let mut tried: Option<Vec<Mapping>> = None;
        loop {
            let (mappings, cipher) = self.map_and_put_holes(file, range.clone(), destination)?;
            if tried.as_deref() == Some(&mappings[..]) {
                return Err(Error::Corrupt("an extent maps a free block"));
            }
            match self.read_mapped(
                (file.view, file.ino),
                range.clone(),
                (&mappings, cipher),
                destination,
            ) {
                // A block was freed since it was looked up.
                Err(Error::NotFound) => tried = Some(mappings),
                done => return done,
            }
        }
    }

    /// Returns the mappings of `range` that have contents, with the cipher that those need, and puts
    /// all its other blocks.
    #[inline(never)]
    fn map_and_put_holes<'a>(
        &self,
        file: &FileView<'a>,
        range: Range<u64>,
        destination: &mut dyn Destination,
    ) -> Result<(Vec<Mapping>, Option<&'a dyn Cipher>)> {
        let (inline, mappings, cipher) = self.inspect(file.view, |txn| {
            let inode = txn.inode(file.ino)?;
            let cipher = file.cipher_for(&inode)?;
            let inline = (range.start == 0 && cipher.is_none()).then(|| txn.inline(file.ino));
            let inline = inline.transpose()?.flatten();
            Ok((inline, stored_mappings(txn, &inode, range.clone())?, cipher))
        })?;
        let mut hole = range.start;
        let mapped = mappings.iter().map(|it| (it.index, it.end()));
        for (start, end) in mapped.chain([(range.end, range.end)]) {
            for index in core::mem::replace(&mut hole, end)..start {
                let bytes = inline.as_deref().filter(|_| index == 0);
                destination.put(FileBlock(index), bytes.unwrap_or(&[]));
            }
        }
        Ok((mappings, cipher))
    }

    #[inline(never)]
    fn read_mapped(
        &self,
        file: (View, Ino),
        range: Range<u64>,
        (mappings, cipher): (&[Mapping], Option<&dyn Cipher>),
        destination: &mut dyn Destination,
    ) -> Result<()> {
        let mut reading = self.store.reader().reading();
        reading.find(file.0, stretches(mappings)?)?;
        let is_foreseen = reading.is_scattered() && self.look_ahead(file, range);
        let is_clipped = mappings.iter().any(|it| it.state.kept() < BLOCK_SIZE);
        let mut clipping;
        let destination: &mut dyn Destination = if is_clipped {
            clipping = |index: FileBlock, bytes: &[u8]| {
                let mapping = &mappings[mappings.partition_point(|it| it.end() <= index.0)];
                destination.put(index, &bytes[..bytes.len().min(mapping.state.kept())]);
            };
            &mut clipping
        } else {
            destination
        };
        match cipher {
            Some(cipher) => reading.unseal(!is_foreseen, cipher, destination),
            None => reading.finish(!is_foreseen, destination),
        }
    }

    /// If a read of `range` is part of a scan, tells the cache which pages the next ones will want.
    /// They then share requests, and each page is read once. Returns whether it is.
    #[inline(never)]
    fn look_ahead(&self, file: (View, Ino), range: Range<u64>) -> bool {
        let parts = &self.store.parts;
        let most = parts.status.options().cache_blocks as u64;
        let Some(scan) = parts.scans.note(file, range, most) else {
            return false;
        };
        while let Some(ahead) = parts.scans.take_ahead(scan, READ_CHUNK) {
            // An error is left for the read that needs those blocks.
            let _ = self.foresee(file, ahead);
        }
        true
    }

    #[inline(never)]
    fn foresee(&self, (view, ino): (View, Ino), range: Range<u64>) -> Result<()> {
        let list = |txn: &mut Transaction<'_>| {
            let inode = txn.inode(ino)?;
            stored_mappings(txn, &inode, range.clone())
        };
        let stretches = stretches(&self.inspect(view, list)?)?;
        self.store.reader().foresee(view, stretches)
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

    #[inline(never)]
    fn stored_size(&self, view: View, ino: Ino) -> Result<u64> {
        self.inode(view, ino).map(|inode| inode.size)
    }

    /// Fills `buffer` from byte `offset` of a file, and returns the length up to the stored size.
    pub fn read_at(&self, view: View, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_bytes(&FileView::new(view, ino), offset, buffer)
    }

    /// The same for a file that may be encrypted.
    pub fn read_bytes(&self, file: &FileView<'_>, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let size = self.stored_size(file.view, file.ino)?;
        let end = size.min(offset.saturating_add(buffer.len() as u64));
        if end <= offset {
            return Ok(0);
        }
        self.read_into(
            file,
            FileBlock::covering(offset..end),
            &mut |index: FileBlock, bytes: &[u8]| {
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

    /// The target of a symbolic link. That of an encrypted one is ciphertext.
    pub fn read_link(&self, view: View, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.inode(view, ino)?;
        if inode.kind != FileType::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let mut target = Vec::new();
        resize_zeroed(&mut target, inode.size as usize)?;
        self.read_at(view, ino, 0, &mut target)?;
        if target.is_empty() || target.contains(&0) && !Feature::Encryption.marks(&inode) {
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
