// SPDX-License-Identifier: GPL-2.0

//! Reading logical blocks: a base, perhaps compressed, and then its diffs.

use super::cache::Stored;
use super::{Store, View};
use crate::engine::error::ensure;
use crate::engine::flash::{Fetched, ReadPlan};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::wire::{resize_zeroed, Reader};
use crate::engine::format::{diff, BlockNo, Codec, BLOCK_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Block, Codecs, Vec};

/// One version of a block. Both slices leave out trailing zeros.
pub struct Decoded<'a> {
    /// The last row of its chain.
    pub latest: &'a Row,
    /// The contents before any diffs.
    pub base: &'a [u8],
    /// The contents.
    pub content: &'a [u8],
}

/// Turns pieces into blocks, and unpacks a run only once for all of its blocks.
#[derive(Default)]
pub struct Decoder {
    run: Vec<u8>,
    run_address: Option<Address>,
    patched: Vec<u8>,
    unpacked_diff: Vec<u8>,
}

impl Decoder {
    /// Decodes a base and its diffs, whose checked bytes `piece` gives.
    pub fn decode<'a, 'p: 'a>(
        &'a mut self,
        codecs: &Codecs,
        chain: &'a [Row],
        piece: impl Fn(&Row) -> Result<&'p [u8]>,
    ) -> Result<Decoded<'a>> {
        let (first, diffs) = chain.split_first().ok_or(Error::NotFound)?;
        ensure(
            first.form.class != Class::Table,
            "a block is a fragment of the offset table",
        )?;
        let base = if first.form.codec == Codec::None {
            piece(first)?
        } else {
            let len = usize::from(first.form.blocks) * BLOCK_SIZE;
            if self.run_address.take() != Some(first.address) || self.run.len() != len {
                resize_zeroed(&mut self.run, len)?;
                codecs.decompress(first.form.codec, piece(first)?, &mut self.run)?;
            }
            self.run_address = Some(first.address);
            &self.run[usize::from(first.part) * BLOCK_SIZE..][..BLOCK_SIZE]
        };
        let Some(latest) = diffs.last() else {
            return Ok(Decoded {
                latest: first,
                base,
                content: base,
            });
        };
        self.patched.clear();
        self.patched.extend_from_slice(base)?;
        resize_zeroed(&mut self.patched, BLOCK_SIZE)?;
        for row in diffs {
            let mut edits = piece(row)?;
            if row.form.codec != Codec::None {
                let mut reader = Reader(edits);
                let len = reader.below(BLOCK_SIZE as u64 + 1)? as usize;
                resize_zeroed(&mut self.unpacked_diff, len)?;
                codecs.decompress(row.form.codec, reader.0, &mut self.unpacked_diff)?;
                edits = &self.unpacked_diff;
            }
            diff::apply(edits, &mut self.patched)?;
        }
        Ok(Decoded {
            latest,
            base,
            content: &self.patched,
        })
    }
}

impl Store {
    /// Plans to read the pieces of `rows`. The caller holds the tables, which keeps them live.
    pub(super) fn plan<'r>(&self, rows: impl Iterator<Item = &'r Row>) -> Result<ReadPlan<'_>> {
        let mut addresses = Vec::with_capacity(rows.size_hint().0)?;
        for row in rows {
            addresses.push(row.address)?;
        }
        self.flash.plan(&mut addresses)
    }

    /// Reads blocks as the offset table has them, each with its position in `blocks`.
    pub fn read_stored(
        &self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, Decoded<'_>) -> Result<()>,
    ) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        let (mut rows, mut ends) = (
            Vec::with_capacity(blocks.len())?,
            Vec::with_capacity(blocks.len())?,
        );
        let plan = self.with_tables(|tables| {
            rows.clear();
            ends.clear();
            for block in blocks {
                tables
                    .chain(view, *block)?
                    .try_for_each(|row| rows.push(*row))?;
                ends.push(rows.len())?;
            }
            self.plan(rows.iter())
        })?;
        let fetched: Fetched = plan.fetch()?;
        let (mut decoder, mut start) = (Decoder::default(), 0);
        for (nth, end) in ends.into_iter().enumerate() {
            let piece = |row: &Row| fetched.piece(row.address, row.checksum);
            sink(nth, decoder.decode(&self.codecs, &rows[start..end], piece)?)?;
            start = end;
        }
        Ok(())
    }

    /// Gives `sink` the position of each of `blocks` and its contents, less any trailing zeros.
    ///
    /// A free block gives [`Error::NotFound`].
    pub fn read(
        &self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        let (mut staged, mut stored, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        stored.reserve(blocks.len())?;
        positions.reserve(blocks.len())?;
        let working = self.working.lock();
        for (nth, block) in blocks.iter().enumerate() {
            match working.staged(*block).filter(|_| view == View::LIVE) {
                Some(write) => staged.push((nth, write.content.clone()))?,
                None => stored.push(*block).and_then(|()| positions.push(nth))?,
            }
        }
        drop(working);
        staged.iter().for_each(|(nth, content)| sink(*nth, content));
        self.read_stored(view, &stored, &mut |nth, decoded| {
            sink(positions[nth], decoded.content);
            Ok(())
        })
    }

    /// Reads `blocks` into the cache.
    pub(super) fn load(&self, view: View, blocks: &[BlockNo]) -> Result<()> {
        let (mut wanted, mut tickets) = (Vec::new(), Vec::new());
        let mut working = self.working.lock();
        let limit = working.options.cache_blocks;
        for block in blocks {
            if let Some(ticket) = working.cache.begin_load(view, *block, limit)? {
                wanted.push(*block).and_then(|()| tickets.push(ticket))?;
            }
        }
        drop(working);
        self.read_stored(view, &wanted, &mut |nth, decoded| {
            let content = Arc::new(Block::copy_of(decoded.content)?)?;
            let is_node = decoded.latest.form.class == Class::Node;
            if is_node {
                (self.verify_node)(&content)?;
            }
            let has_diffs = decoded.latest.form.is_diff();
            let base = if has_diffs {
                Arc::new(Block::copy_of(decoded.base)?)?
            } else {
                content.clone()
            };
            let stored = Stored {
                version: decoded.latest.version,
                content,
                base,
                is_node,
            };
            self.working
                .lock()
                .cache
                .end_load(view, wanted[nth], tickets[nth], stored);
            Ok(())
        })
    }

    /// Reads a node into the cache, for a transaction that saw the volume after `changes` changes.
    #[inline(never)]
    pub(super) fn load_node(&self, view: View, block: BlockNo, changes: u64) -> Result<()> {
        match self.load(view, &[block]) {
            Err(Error::NotFound) if !self.has_view(view) => Err(Error::NotFound),
            // Another transaction may have freed it since.
            Err(Error::NotFound) if self.working.lock().changes != changes => Ok(()),
            Err(Error::NotFound) => Err(Error::Corrupt("a b-tree points to a free block")),
            loaded => loaded,
        }
    }
}
