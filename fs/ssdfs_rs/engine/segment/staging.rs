// SPDX-License-Identifier: GPL-2.0

//! Changes that wait in memory for their commit.

use super::delta::{Draft, RecentId};
use super::heat::Heat;
use super::limits::Limits;
use super::piece::Packed;
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Owner, MAX_FREE};
use crate::engine::format::{BlockNo, Codec, Extent, BLOCK_SIZE};
use crate::engine::map::{Key, Map};
use crate::engine::Result;
use crate::platform::{new_rwlock, Arc, Block, ReadGuard, RwLock, Vec, WriteGuard};

/// A batch is committed once it frees this many blocks, or separate extents.
const MAX_FREED_BLOCKS: u64 = 32768;
const MAX_FREED_EXTENTS: usize = 512;
/// With a quarter left, a writer can go on while another thread starts the commit.
const NEARLY_FULL_QUARTERS: u64 = 3;
/// A sync waits for all of a batch. So for this many commits after one has met a stream of writes,
/// a batch holds this much at most.
const HURRIED_COMMITS: u8 = 32;
const HURRIED_BYTES: u64 = 256 << 10;

impl Key for BlockNo {
    fn bits(self) -> u64 {
        self.0
    }
}

/// New contents for a logical block.
#[derive(Clone)]
pub(crate) struct Staged {
    pub(crate) block: BlockNo,
    pub(crate) content: Arc<Block>,
    pub(crate) class: Class,
    pub(crate) owner: Owner,
    pub(crate) codec: Codec,
    /// Whether the block has contents already.
    pub(crate) overwrites: bool,
    /// Whether it is likely to be changed soon, so that it is worth caching.
    pub(crate) may_grow: bool,
    /// Whether its file ends within it.
    pub(crate) is_tail: bool,
    /// Whether even its trailing zeros are stored.
    pub(crate) is_verbatim: bool,
    /// If its piece is encrypted, which of that piece's blocks it is. The commit has no key, so it
    /// stores that piece or nothing.
    pub(crate) sealed_part: Option<u8>,
    /// How soon its file's blocks are replaced.
    pub(crate) heat: Heat,
    /// Its piece, unless that is left to the commit.
    pub(crate) packed: Option<Arc<Packed>>,
    /// The delta that it is to be, if its sources are still there at the commit.
    pub(crate) draft: Option<Arc<Draft>>,
    /// What later deltas know it as.
    pub(crate) recent: Option<RecentId>,
}

impl Staged {
    /// Contents to be compressed with `codec`.
    pub(crate) fn new(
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
            is_tail: false,
            is_verbatim: false,
            sealed_part: None,
            heat: Heat::Coldness(0),
            packed: None,
            draft: None,
            recent: None,
        }
    }

    /// The pieces of `staged`, which have all been packed, each with its first block.
    pub(crate) fn pieces(mut staged: &[Self]) -> impl Iterator<Item = (&Self, &Arc<Packed>)> {
        core::iter::from_fn(move || {
            let first = staged.first()?;
            let packed = first.packed.as_ref()?;
            staged = staged.get(packed.form.blocks.into()..)?;
            Some((first, packed))
        })
    }

    /// Whether `packed` is its piece.
    pub(super) fn has_piece(&self, packed: &Arc<Packed>) -> bool {
        (self.packed.as_ref()).is_some_and(|its| Arc::ptr_eq(its, packed))
    }

    /// Whether it is encrypted together with other blocks.
    pub(super) fn is_in_sealed_run(&self) -> bool {
        self.sealed_part.is_some() && self.packed.as_ref().is_some_and(|it| it.form.blocks > 1)
    }

    /// About the most bytes that it is stored in.
    pub(crate) fn size(&self) -> u64 {
        self.packed
            .as_ref()
            .map_or(BLOCK_SIZE as u64, |packed| packed.share())
    }
}

/// The changes of any number of transactions, which are committed as one.
#[derive(Default)]
pub(crate) struct Batch {
    blocks: Map<BlockNo, Staged>,
    /// Every block that has been in `blocks`, in rising order, which is how most of them come.
    order: Vec<BlockNo>,
    /// These take effect after the writes, as no block is written once it is free.
    pub(crate) frees: Vec<Extent>,
    /// Its share of the pending space.
    pub(crate) charge: u64,
    bytes: u64,
    freed: u64,
    /// How many batches, from this one on, are kept small.
    hurry: u8,
}

impl Batch {
    pub(crate) fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.frees.is_empty()
    }

    /// Its write of `block`.
    pub(super) fn get(&self, block: BlockNo) -> Option<&Staged> {
        self.blocks.get(block)
    }

    fn max_bytes(&self, limits: &Limits) -> u64 {
        match self.hurry {
            0 => limits.batch_bytes,
            _ => limits.batch_bytes.min(HURRIED_BYTES),
        }
    }

    /// Follows a sync. What this batch has by now came from other tasks.
    pub(super) fn note_sync(&mut self) {
        if self.bytes >= HURRIED_BYTES / 4 {
            self.hurry = HURRIED_COMMITS;
        }
    }

    pub(crate) fn is_full(&self, limits: &Limits) -> bool {
        self.bytes >= self.max_bytes(limits)
            || self.blocks.len() >= limits.batch_blocks
            || self.freed >= MAX_FREED_BLOCKS
            || self.frees.len() >= MAX_FREED_EXTENTS
    }

    /// Whether a stream of writes is about to fill it.
    pub(crate) fn is_nearly_full(&self, limits: &Limits) -> bool {
        let is_near = |has: u64, limit: u64| has >= limit / 4 * NEARLY_FULL_QUARTERS;
        is_near(self.bytes, self.max_bytes(limits))
            || is_near(self.blocks.len() as u64, limits.batch_blocks as u64)
    }

    /// Takes it, and leaves an empty batch. After a full one that has room, as a stream will go on.
    pub(super) fn take(&mut self, limits: &Limits) -> Self {
        let taken = core::mem::take(self);
        self.hurry = taken.hurry.saturating_sub(1);
        if taken.is_nearly_full(limits) {
            // It can still grow later.
            let _ = self.reserve(taken.blocks.len(), 0);
        }
        taken
    }

    /// Copies of its writes, by block.
    pub(crate) fn writes(&self) -> Result<Vec<Staged>> {
        let mut writes = Vec::with_capacity(self.blocks.len())?;
        let mut staged = self
            .order
            .iter()
            .filter_map(|block| self.blocks.get(*block));
        staged.try_for_each(|write| writes.push(write.clone()))?;
        Ok(writes)
    }

    /// Makes room, so that adding this many writes and freed extents does not fail.
    pub(crate) fn reserve(&mut self, writes: usize, frees: usize) -> Result<()> {
        self.blocks.reserve(writes)?;
        self.order.reserve(writes)?;
        self.frees.reserve(frees)
    }

    /// Adds a write.
    pub(crate) fn stage(&mut self, staged: Staged) -> Result<()> {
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
    pub(crate) fn free(&mut self, extent: Extent) -> Result<()> {
        for block in (extent.start.0..extent.end().0).map(BlockNo) {
            let old = self
                .blocks
                .remove(block)
                .filter(|it| !it.is_in_sealed_run());
            self.bytes -= old.map_or(0, |old| old.size());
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

/// What has changed and is not yet in the offset table.
#[derive(Default)]
pub(crate) struct Batches {
    /// The batch that transactions join.
    pub(super) running: Batch,
    /// The one before, until the offset table has it.
    pub(super) committing: Batch,
    /// The lowest logical block that has never been allocated.
    pub(crate) next_block: u64,
    /// The number of transactions that changed something.
    pub(super) changes: u64,
}

impl Batches {
    /// Whether a stream of writes is about to fill the running batch.
    pub(crate) fn is_nearly_full(&self, limits: &Limits) -> bool {
        self.running.is_nearly_full(limits)
    }

    /// The live volume's latest contents of `block`, if they are not in the offset table yet.
    pub(super) fn staged(&self, block: BlockNo) -> Option<&Staged> {
        let running = self.running.get(block);
        running.or_else(|| self.committing.get(block))
    }
}

/// The batches. A transaction holds the lock throughout, so it sees one state of the b-trees.
pub(crate) struct Staging(RwLock<Batches>);

impl Staging {
    pub(super) fn new(next_block: u64) -> Result<Self> {
        let batches = Batches {
            // Block 0 stands for none.
            next_block: next_block.max(1),
            ..Batches::default()
        };
        new_rwlock!(batches).map(Self)
    }

    pub(crate) fn lock_shared(&self) -> ReadGuard<'_, Batches> {
        self.0.read()
    }

    pub(super) fn lock(&self) -> WriteGuard<'_, Batches> {
        self.0.write()
    }
}

#[cfg(all(test, not(MODULE)))]
mod tests {
    use super::*;
    use crate::engine::format::anchor::Features;
    use crate::engine::format::Geometry;
    use crate::engine::Layout;

    #[test]
    fn batches_are_small_for_a_while_after_a_sync_has_met_a_stream() {
        let geometry = Geometry::plan(1 << 30, None, None, 0).unwrap();
        let limits = Limits::new(&geometry, Layout::new(Features::default(), &geometry));
        let mut batch = Batch::default();
        let is_small = |batch: &mut Batch| {
            batch.bytes = HURRIED_BYTES;
            batch.take(&limits).is_full(&limits)
        };
        batch.note_sync();
        assert!(!is_small(&mut batch));
        batch.bytes = HURRIED_BYTES;
        batch.note_sync();
        assert!((0..HURRIED_COMMITS).all(|_| is_small(&mut batch)));
        assert!(!is_small(&mut batch));
    }
}
