// SPDX-License-Identifier: GPL-2.0

//! Transactions: private changes that join the running batch all at once, or not at all.

use super::space::{BLOCK_CHARGE, ROW_CHARGE};
use super::table::PATIENCE;
use super::{Budget, Staged, Store, View, Working};
use crate::engine::error::ensure;
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Owner, MAX_FREE};
use crate::engine::format::{BlockNo, Extent, BLOCK_SIZE};
use crate::engine::{Error, Options, Result};
use crate::platform::{Arc, Block, Vec};

/// Work on a transaction. It does no I/O, and can be started several times.
pub type Work<'w, T> = dyn FnMut(&mut Transaction<'_>) -> Result<T> + 'w;

/// A consistent look at one view's nodes, and the changes made through it.
pub struct Transaction<'a> {
    working: &'a mut Working,
    view: View,
    hash_seed: u64,
    writes: Vec<Staged>,
    frees: Vec<Extent>,
    next_block: u64,
    /// Bytes that it adds.
    charge: u64,
    /// Bytes that it adds out of an earlier reservation.
    spent: u64,
    /// The change in what is held for pre-allocated blocks.
    promise: i64,
    /// The node that the last [`Error::Uncached`] was about.
    missing: BlockNo,
}

impl Transaction<'_> {
    /// The seed for hashing names on this volume.
    pub fn hash_seed(&self) -> u64 {
        self.hash_seed
    }

    /// The settings.
    pub fn options(&self) -> &Options {
        &self.working.options
    }

    /// The b-tree node in `block`.
    pub fn node(&mut self, block: BlockNo) -> Result<Arc<Block>> {
        const NOT_A_NODE: &str = "a b-tree points to a block that is not a node";
        let own = self.writes.iter().find(|write| write.block == block);
        if let Some(staged) = own.or_else(|| {
            self.working
                .staged(block)
                .filter(|_| self.view == View::LIVE)
        }) {
            return ensure(staged.class == Class::Node, NOT_A_NODE)
                .map(|()| staged.content.clone());
        }
        let Some(stored) = self.working.cache.get(self.view, block) else {
            self.missing = block;
            return Err(Error::Uncached);
        };
        ensure(stored.is_node, NOT_A_NODE).map(|()| stored.content.clone())
    }

    /// Replaces the node in `block`.
    pub fn put_node(&mut self, block: BlockNo, content: Block) -> Result<()> {
        let codec = self.working.options.codec;
        let mut staged = Staged::new(
            block,
            Arc::new(content)?,
            Class::Node,
            Owner::default(),
            codec,
        );
        staged.may_grow = true;
        self.stage(staged)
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
            let (content, codec) = (Arc::new(Block::copy_of(part)?)?, self.working.options.codec);
            let owner = Owner {
                index: owner.index + nth,
                ..owner
            };
            self.charge(BLOCK_CHARGE);
            self.stage(Staged::new(
                extent.start.plus(nth),
                content,
                Class::Data,
                owner,
                codec,
            ))?;
        }
        Ok(extent)
    }

    /// Writes a block. The caller accounts for its space.
    pub fn stage(&mut self, staged: Staged) -> Result<()> {
        ensure(
            staged.block.0 < self.next_block,
            "a block is in use and was never allocated",
        )?;
        match self.writes.iter_mut().find(|it| it.block == staged.block) {
            Some(earlier) => *earlier = staged,
            None => self.writes.push(staged)?,
        }
        Ok(())
    }

    /// Takes logical block numbers. They cost nothing until they are written.
    pub fn allocate(&mut self, len: u64) -> Result<Extent> {
        let extent = Extent {
            start: BlockNo(self.next_block),
            len,
        };
        if !extent.is_valid() {
            return Err(Error::NoSpace);
        }
        self.next_block += len;
        Ok(extent)
    }

    /// Frees blocks, of which there are few.
    pub fn free(&mut self, extent: Extent) -> Result<()> {
        ensure(
            extent.is_valid() && extent.len <= MAX_FREE,
            "an extent is out of range",
        )?;
        self.writes.retain(|write| !extent.contains(write.block));
        self.frees.push(extent)
    }

    /// How many of `wanted` extents, of up to `len` blocks each, may be freed now.
    ///
    /// It is all of them, unless the volume lacks the room for their tombstones.
    pub(in crate::engine) fn admit_frees(&mut self, wanted: usize, len: u64) -> usize {
        let Some(room) = self.working.room_for_tombstones() else {
            return wanted;
        };
        let each = (len * ROW_CHARGE).max(1);
        let admitted = (room.saturating_sub(self.charge) / each).min(wanted as u64);
        self.charge(admitted * each);
        admitted as usize
    }

    /// Adds `bytes` to what this takes.
    pub fn charge(&mut self, bytes: u64) {
        self.charge += bytes;
    }

    /// Adds `bytes` to what this takes, out of what [`Store::reserve`] set aside.
    pub fn spend_reservation(&mut self, bytes: u64) {
        self.spent += bytes;
    }

    /// Holds `bytes` more, or fewer, for pre-allocated blocks.
    pub fn promise(&mut self, bytes: i64) {
        self.promise = self.promise.saturating_add(bytes);
    }

    #[inline(never)]
    fn publish(self, budget: Budget) -> Result<()> {
        let Self {
            working,
            writes,
            frees,
            charge,
            spent,
            promise,
            ..
        } = self;
        if !writes.is_empty() || !frees.is_empty() {
            working
                .space
                .check(budget, charge.saturating_add_signed(promise))?;
            working.running.reserve(writes.len(), frees.len())?;
            working.changes += 1;
        }
        for write in writes {
            working.running.stage(write)?;
        }
        for extent in frees {
            (extent.start.0..extent.end().0).for_each(|block| working.cache.forget(BlockNo(block)));
            working.running.free(extent)?;
        }
        working.next_block = self.next_block;
        working.running.charge += charge + spent;
        working.space.pending += charge + spent;
        working.space.reserved = working.space.reserved.saturating_sub(spent);
        working.space.promised = working.space.promised.saturating_add_signed(promise);
        Ok(())
    }
}

impl Store {
    /// Runs `work` on the nodes of `view`. Any changes that it makes are dropped.
    pub fn inspect<T>(&self, view: View, work: &mut Work<'_, T>) -> Result<T> {
        let mut result = None;
        self.run(view, None, &mut |txn| {
            work(txn).map(|value| result = Some(value))
        })?;
        result.ok_or(Error::Uncached)
    }

    /// Runs `work` as one atomic change to the live volume.
    pub fn transact<T>(&self, budget: Budget, work: &mut Work<'_, T>) -> Result<T> {
        let mut result = None;
        self.run(View::LIVE, Some(budget), &mut |txn| {
            work(txn).map(|value| result = Some(value))
        })?;
        result.ok_or(Error::Uncached)
    }

    fn run(&self, view: View, budget: Option<Budget>, work: &mut Work<'_, ()>) -> Result<()> {
        let mut tries = 0;
        let mut working = self.working.lock();
        let result = loop {
            let mut missing = None;
            if budget.is_some() {
                if let Err(error) = working.check_writable() {
                    break Err(error);
                }
            }
            let awaits_sweep = working.excess.awaits_sweep;
            if budget.is_none() || !(awaits_sweep || working.running.is_full(&self.limits())) {
                let mut txn = Transaction {
                    next_block: working.next_block,
                    working: &mut working,
                    view,
                    hash_seed: self.flash.seed(),
                    writes: Vec::new(),
                    frees: Vec::new(),
                    charge: 0,
                    spent: 0,
                    promise: 0,
                    missing: BlockNo::END,
                };
                match work(&mut txn) {
                    Ok(()) => break budget.map_or(Ok(()), |budget| txn.publish(budget)),
                    Err(Error::Uncached) => missing = Some(txn.missing),
                    Err(error) => break Err(error),
                }
                tries += 1;
                working.cache.holds += u32::from(tries == PATIENCE);
            }
            let changes = working.changes;
            drop(working);
            let cleared = match missing {
                // Its caller has no way back, so it sits out a device that fails for a while.
                Some(block) if budget == Some(Budget::Paid) => {
                    self.flash.retry_io(|| self.load_node(view, block, changes))
                }
                Some(block) => self.load_node(view, block, changes),
                None if awaits_sweep => self.sweep_step().map(drop),
                None => self.commit_if_full(),
            };
            working = self.working.lock();
            if let Err(error) = cleared {
                break Err(error);
            }
        };
        working.cache.holds -= u32::from(tries >= PATIENCE);
        let stops = working.options.stop_on_damage;
        drop(working);
        if let (Err(error @ (Error::Damaged(_) | Error::Corrupt(_))), true) = (result, stops) {
            self.stop(error);
        }
        result
    }
}
