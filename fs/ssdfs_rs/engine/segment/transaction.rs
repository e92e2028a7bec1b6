// SPDX-License-Identifier: GPL-2.0

//! Transactions: private changes that join the running batch all at once, or not at all.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::charges::{BLOCK_CHARGE, ROW_CHARGE};
use super::parts::Parts;
use super::space::Cost;
use super::staging::Batches;
use super::{Budget, Staged, View};
use crate::engine::error::ensure;
use crate::engine::format::anchor::Features;
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Owner, MAX_FREE};
use crate::engine::format::{BlockNo, Extent, BLOCK_SIZE};
use crate::engine::quota_holds::{QuotaHolds, Recharge};
use crate::engine::{Error, Feature, Options, QuotaKind, Result};
use crate::platform::{Arc, Block, Vec};

/// Work on a transaction. It does no I/O, and can be started several times.
pub(crate) type Work<'w, T> = dyn FnMut(&mut Transaction<'_>) -> Result<T> + 'w;

/// Gives `work` to `run` without its result, which is put aside. So there is one copy of `run` for
/// all types, and none of its frames holds a result.
pub(crate) fn keeping_result<T>(
    mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    run: impl FnOnce(&mut Work<'_, ()>) -> Result<()>,
) -> Result<T> {
    let mut result = Err(Error::Invalid("a transaction ended without running"));
    run(&mut |txn| {
        result = work(txn);
        result.as_ref().map(drop).map_err(|error| *error)
    })?;
    result
}

/// A consistent look at one view's nodes, and the changes made through it.
pub struct Transaction<'a> {
    parts: &'a Parts,
    batches: &'a Batches,
    view: View,
    /// Whether it may fail for the sake of a quota.
    is_limited: bool,
    options: Options,
    changes: Changes,
    /// What the accounts of quotas have yet to learn.
    pub(crate) recharges: Vec<Recharge>,
    /// The node that the last [`Error::Uncached`] was about.
    missing: BlockNo,
}

/// What a transaction has done, which nobody else sees yet.
#[derive(Default)]
pub(super) struct Changes {
    writes: Vec<Staged>,
    frees: Vec<Extent>,
    next_block: u64,
    cost: Cost,
}

/// How one run of a transaction's work ended.
pub(super) enum Attempt {
    Done(Changes),
    /// It needs this node from the device.
    Missed(BlockNo),
}

impl<'a> Transaction<'a> {
    /// Runs `work` once, on `batches`, whose lock the caller holds.
    pub(super) fn attempt(
        parts: &'a Parts,
        batches: &'a Batches,
        view: View,
        is_limited: bool,
        work: &mut Work<'_, ()>,
    ) -> Result<Attempt> {
        let mut txn = Self {
            parts,
            batches,
            view,
            is_limited,
            options: parts.status.options(),
            changes: Changes {
                next_block: batches.next_block,
                ..Changes::default()
            },
            recharges: Vec::new(),
            missing: BlockNo::END,
        };
        match work(&mut txn) {
            Err(Error::Uncached) => Ok(Attempt::Missed(txn.missing)),
            done => done.map(|()| Attempt::Done(txn.changes)),
        }
    }

    /// The seed for hashing names on this volume.
    pub fn hash_seed(&self) -> u64 {
        self.parts.flash.seed()
    }

    /// The settings.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The time, in seconds since 1970.
    pub(crate) fn now(&self) -> i64 {
        self.parts.flash.media.device().now()
    }

    /// The extensions of the format that the volume uses.
    pub(crate) fn features(&self) -> Features {
        self.parts.flash.features()
    }

    /// Fails unless the volume has `feature`.
    pub(crate) fn require(&self, feature: Feature) -> Result<()> {
        let has_it = feature.is_in(self.features());
        (has_it.then_some(())).ok_or(Error::Unsupported(feature.refusal()))
    }

    /// What dirty blocks hold of quotas.
    pub(crate) fn holds(&self) -> &'a QuotaHolds {
        &self.parts.holds
    }

    /// Whether the limits of `kind` hold for this.
    pub(crate) fn enforces(&self, kind: QuotaKind) -> bool {
        self.is_limited && self.parts.status.policy().quota_limits[kind as usize]
    }

    /// Whether `block` waits for its commit in an encrypted run. It can then only be freed.
    pub(crate) fn is_in_sealed_run(&self, block: BlockNo) -> bool {
        let staged = self.batches.running.get(block);
        staged.is_some_and(Staged::is_in_sealed_run)
    }

    /// The b-tree node in `block`.
    pub fn node(&mut self, block: BlockNo) -> Result<Arc<Block>> {
        let own = self
            .changes
            .writes
            .iter()
            .find(|write| write.block == block);
        let staged = own.or_else(|| {
            self.batches
                .staged(block)
                .filter(|_| self.view == View::LIVE)
        });
        let found = match staged {
            Some(staged) => Some((staged.class == Class::Node, staged.content.clone())),
            None => self
                .parts
                .cache
                .get(self.view, block, |it| (it.is_node, it.content.clone())),
        };
        let Some((is_node, content)) = found else {
            self.missing = block;
            return Err(Error::Uncached);
        };
        ensure(is_node, "a b-tree points to a block that is not a node").map(|()| content)
    }

    /// The contents that the next diff of `block` will apply to, if they are in memory.
    pub(crate) fn committed(&self, block: BlockNo) -> Option<Arc<Block>> {
        match self.batches.committing.get(block) {
            Some(staged) => Some(staged.content.clone()),
            None => (self.parts.cache).get(self.view, block, |it| it.content.clone()),
        }
    }

    /// Replaces the node in `block`.
    pub fn put_node(&mut self, block: BlockNo, content: Block) -> Result<()> {
        let codec = self.options().codec;
        let mut staged = Staged::new(
            block,
            Arc::new(content)?,
            Class::Node,
            Owner::default(),
            codec,
        );
        staged.may_grow = true;
        self.put_block(staged)
    }

    /// Stores a new node.
    pub fn add_node(&mut self, content: Block) -> Result<BlockNo> {
        let block = self.allocate(1)?.start;
        self.charge(BLOCK_CHARGE);
        self.put_node(block, content).map(|()| block)
    }

    /// Frees a node.
    pub fn free_node(&mut self, block: BlockNo) -> Result<()> {
        self.free(Extent {
            start: block,
            len: 1,
        })
    }

    /// Stores `bytes` in new blocks.
    pub fn add_data(&mut self, owner: Owner, bytes: &[u8]) -> Result<Extent> {
        let extent = self.allocate(bytes.len().div_ceil(BLOCK_SIZE) as u64)?;
        for (nth, part) in (0..).zip(bytes.chunks(BLOCK_SIZE)) {
            let (content, codec) = (Arc::new(Block::copy_of(part)?)?, self.options().codec);
            let owner = Owner {
                index: owner.index + nth,
                ..owner
            };
            self.charge(BLOCK_CHARGE);
            self.put_block(Staged::new(
                extent.start.plus(nth),
                content,
                Class::Data,
                owner,
                codec,
            ))?;
        }
        Ok(extent)
    }

    /// Makes room for this many more blocks, which saves growing step by step.
    pub(crate) fn expect_blocks(&mut self, count: usize) -> Result<()> {
        self.changes.writes.reserve(count)
    }

    /// Writes a block. The caller accounts for its space.
    pub(crate) fn put_block(&mut self, staged: Staged) -> Result<()> {
        ensure(
            staged.block.0 < self.changes.next_block,
            "a block is in use and was never allocated",
        )?;
        if staged.sealed_part.is_some() && self.is_in_sealed_run(staged.block) {
            return Err(Error::Invalid("a block of an encrypted run is replaced"));
        }
        match self
            .changes
            .writes
            .iter_mut()
            .find(|it| it.block == staged.block)
        {
            Some(earlier) => *earlier = staged,
            None => self.changes.writes.push(staged)?,
        }
        Ok(())
    }

    /// Takes logical block numbers. They cost nothing until they are written.
    pub fn allocate(&mut self, len: u64) -> Result<Extent> {
        let extent = Extent {
            start: BlockNo(self.changes.next_block),
            len,
        };
        if !extent.is_valid() {
            return Err(Error::NoSpace);
        }
        self.changes.next_block += len;
        Ok(extent)
    }

    /// Frees blocks, of which there are few.
    pub fn free(&mut self, extent: Extent) -> Result<()> {
        ensure(
            extent.is_valid() && extent.len <= MAX_FREE,
            "an extent is out of range",
        )?;
        self.changes
            .writes
            .retain(|write| !extent.contains(write.block));
        self.changes.frees.push(extent)
    }

    /// How many of `wanted` extents, of up to `len` blocks each, may be freed now.
    ///
    /// It is all of them, unless the volume lacks the room for their tombstones.
    pub(crate) fn admit_frees(&mut self, wanted: usize, len: u64) -> usize {
        let Some(room) = self.parts.space.room_for_tombstones() else {
            return wanted;
        };
        let each = (len * ROW_CHARGE).max(1);
        let admitted = (room.saturating_sub(self.changes.cost.charge) / each).min(wanted as u64);
        self.charge(admitted * each);
        admitted as usize
    }

    /// Adds `bytes` to what this takes.
    pub fn charge(&mut self, bytes: u64) {
        self.changes.cost.charge += bytes;
    }

    /// Adds `bytes` to what this takes, out of what a reservation has set aside.
    pub fn spend_reservation(&mut self, bytes: u64) {
        self.changes.cost.spent += bytes;
    }

    /// Holds `bytes` more, or fewer, for pre-allocated blocks.
    pub fn promise(&mut self, bytes: i64) {
        let promise = &mut self.changes.cost.promise;
        *promise = promise.saturating_add(bytes);
    }
}

impl Changes {
    /// Adds them to the running batch, if `budget` has the room.
    #[inline(never)]
    pub(super) fn publish(
        self,
        parts: &Parts,
        batches: &mut Batches,
        budget: Budget,
    ) -> Result<()> {
        let is_change = !self.writes.is_empty() || !self.frees.is_empty();
        let running = &mut batches.running;
        if is_change {
            running.reserve(self.writes.len(), self.frees.len())?;
        }
        // Nothing fails from here on. Work that changes nothing is not held to the budget.
        parts
            .space
            .admit(if is_change { budget } else { Budget::Paid }, self.cost)?;
        running.charge += self.cost.charge + self.cost.spent;
        for write in self.writes {
            running.stage(write)?;
        }
        for extent in self.frees {
            parts
                .cache
                .forget((extent.start.0..extent.end().0).map(BlockNo));
            running.free(extent)?;
        }
        batches.next_block = self.next_block;
        batches.changes += u64::from(is_change);
        Ok(())
    }
}
