// SPDX-License-Identifier: GPL-2.0

//! Changes that wait in memory for their commit.

use super::encode::Packed;
use super::space::Limits;
use super::Working;
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Owner, MAX_FREE};
use crate::engine::format::{BlockNo, Codec, Extent, BLOCK_SIZE};
use crate::engine::map::{Key, Map};
use crate::engine::Result;
use crate::platform::{Arc, Block, Vec};

/// A batch is committed once it frees this many blocks, or separate extents.
const MAX_FREED_BLOCKS: u64 = 32768;
const MAX_FREED_EXTENTS: usize = 512;

impl Key for BlockNo {
    fn bits(self) -> u64 {
        self.0
    }
}

/// New contents for a logical block.
#[derive(Clone)]
pub struct Staged {
    pub(super) block: BlockNo,
    pub(super) content: Arc<Block>,
    pub(super) class: Class,
    pub(super) owner: Owner,
    pub(super) codec: Codec,
    /// Whether the block has contents already.
    pub overwrites: bool,
    /// Whether it is likely to be changed soon, so that it is worth caching.
    pub may_grow: bool,
    /// Whether even its trailing zeros are stored.
    pub is_verbatim: bool,
    /// Its piece, unless that is left to the commit.
    pub(super) packed: Option<Arc<Packed>>,
}

impl Staged {
    /// Contents to be compressed with `codec`.
    pub fn new(
        block: BlockNo,
        content: Arc<Block>,
        class: Class,
        owner: Owner,
        codec: Codec,
    ) -> Self {
        Self {
            block,
            content,
            class,
            owner,
            codec,
            overwrites: false,
            may_grow: false,
            is_verbatim: false,
            packed: None,
        }
    }

    /// About the most bytes that it is stored in.
    fn size(&self) -> u64 {
        self.packed
            .as_ref()
            .map_or(BLOCK_SIZE as u64, |packed| packed.share())
    }
}

/// The changes of any number of transactions, which are committed as one.
#[derive(Default)]
pub(super) struct Batch {
    blocks: Map<BlockNo, Staged>,
    /// Every block that has been in `blocks`, in rising order, which is how most of them come.
    order: Vec<BlockNo>,
    /// These take effect after the writes, as no block is written once it is free.
    pub frees: Vec<Extent>,
    /// Its share of the pending space.
    pub charge: u64,
    bytes: u64,
    freed: u64,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.frees.is_empty()
    }

    pub fn is_full(&self, limits: &Limits) -> bool {
        self.bytes >= limits.batch_bytes
            || self.blocks.len() >= limits.batch_blocks
            || self.freed >= MAX_FREED_BLOCKS
            || self.frees.len() >= MAX_FREED_EXTENTS
    }

    /// Whether a stream of writes is about to fill it.
    pub fn is_nearly_full(&self, limits: &Limits) -> bool {
        self.bytes >= limits.batch_bytes / 4 * 3 || self.blocks.len() >= limits.batch_blocks / 4 * 3
    }

    /// Copies of its writes, by block.
    pub fn writes(&self) -> Result<Vec<Staged>> {
        let mut writes = Vec::with_capacity(self.blocks.len())?;
        let mut staged = self
            .order
            .iter()
            .filter_map(|block| self.blocks.get(*block));
        staged.try_for_each(|write| writes.push(write.clone()))?;
        Ok(writes)
    }

    /// Makes room, so that adding this many writes and freed extents does not fail.
    pub fn reserve(&mut self, writes: usize, frees: usize) -> Result<()> {
        self.blocks.reserve(writes)?;
        self.order.reserve(writes)?;
        self.frees.reserve(frees)
    }

    /// Adds a write.
    pub fn stage(&mut self, staged: Staged) -> Result<()> {
        if self.order.last().is_none_or(|last| *last < staged.block) {
            self.order.push(staged.block)?;
        } else if let Err(place) = self.order.binary_search(&staged.block) {
            self.order.insert(place, staged.block)?;
        }
        self.bytes += staged.size();
        self.bytes -= self
            .blocks
            .insert(staged.block, staged)?
            .map_or(0, |old| old.size());
        Ok(())
    }

    /// Adds a freed extent.
    pub fn free(&mut self, extent: Extent) -> Result<()> {
        for block in (extent.start.0..extent.end().0).map(BlockNo) {
            self.bytes -= self.blocks.remove(block).map_or(0, |old| old.size());
        }
        self.freed += extent.len;
        match self.frees.last_mut() {
            Some(last) if last.end() == extent.start && last.len + extent.len <= MAX_FREE => {
                last.len += extent.len;
                Ok(())
            }
            _ => self.frees.push(extent),
        }
    }
}

impl Working {
    /// The live volume's latest contents of `block`, if they are not in the offset table yet.
    pub(super) fn staged(&self, block: BlockNo) -> Option<&Staged> {
        self.running
            .blocks
            .get(block)
            .or_else(|| self.committing.blocks.get(block))
    }
}
