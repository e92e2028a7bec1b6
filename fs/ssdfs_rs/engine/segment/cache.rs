// SPDX-License-Identifier: GPL-2.0

//! Blocks as they are stored: b-tree nodes, and old contents of data to find diffs against.

use super::pins::{Pin, Pins};
use super::View;
use crate::engine::format::BlockNo;
use crate::engine::map::{Key, Map};
use crate::engine::Result;
use crate::platform::{new_rwlock, Arc, AtomicFlag, Block, RwLock, Vec};

impl Key for (View, BlockNo) {
    fn bits(self) -> u64 {
        // Block numbers are dense in the low bits, so the view goes to the high ones.
        self.1 .0 ^ u64::from(self.0 .0).rotate_right(24)
    }
}

/// One version of a block.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) version: u64,
    pub(super) content: Arc<Block>,
    /// The contents before any diffs.
    pub(super) base: Arc<Block>,
    /// Whether it is a verified b-tree node.
    pub(super) is_node: bool,
}

/// Stands for a read in progress. A commit of the block revokes it, as the read may be stale.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u64);

enum Entry {
    Loading(Ticket),
    Ready {
        stored: Stored,
        was_used: AtomicFlag,
    },
}

impl Entry {
    fn ready(stored: Stored) -> Self {
        let was_used = AtomicFlag::new(true);
        Self::Ready { stored, was_used }
    }

    /// The blocks of memory that it holds, or is about to.
    fn weight(&self) -> usize {
        match self {
            Self::Ready { stored, .. } if !Arc::ptr_eq(&stored.content, &stored.base) => 2,
            _ => 1,
        }
    }
}

#[derive(Default)]
struct Entries {
    map: Map<(View, BlockNo), Entry>,
    /// The sum of their weights.
    weight: usize,
    tickets: u64,
}

impl Entries {
    fn insert(&mut self, key: (View, BlockNo), entry: Entry) -> Result<()> {
        let weight = entry.weight();
        let old = self.map.insert(key, entry)?;
        self.weight = self.weight + weight - old.map_or(0, |old| old.weight());
        Ok(())
    }

    fn forget(&mut self, block: BlockNo) {
        let old = self.map.remove((View::LIVE, block));
        self.weight -= old.map_or(0, |old| old.weight());
    }

    /// Evicts up to `count` entries that have not been used since they were last looked at.
    fn evict(&mut self, count: usize) -> usize {
        self.map.evict(count.min(self.map.len()), |_, entry| {
            let stays = matches!(entry, Entry::Ready { was_used, .. } if was_used.swap(false));
            self.weight -= if stays { 0 } else { entry.weight() };
            !stays
        })
    }
}

/// The cache. Look-ups share its lock.
///
/// # Invariants
///
/// An entry of the live volume is the block's latest committed version, or is hidden by a batch.
/// A rollback breaks that, and clears the cache before it returns.
pub(crate) struct Cache {
    entries: RwLock<Entries>,
    pins: Pins,
}

impl Cache {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            entries: new_rwlock!(Entries::default())?,
            pins: Pins::default(),
        })
    }

    pub(super) fn pin(&self) -> Pin<'_> {
        self.pins.pin()
    }

    /// Passes the cached version of `block`, if there is one, through `take`.
    pub(super) fn get<T>(
        &self,
        view: View,
        block: BlockNo,
        take: impl FnOnce(&Stored) -> T,
    ) -> Option<T> {
        let entries = self.entries.read();
        let Entry::Ready { stored, was_used } = entries.map.get((view, block))? else {
            return None;
        };
        was_used.raise();
        Some(take(stored))
    }

    /// Evicts until the entries hold at most `limit` blocks of memory.
    fn trim(&self, entries: &mut Entries, limit: usize) {
        while entries.weight > limit && self.pins.allow_eviction() && entries.evict(1) > 0 {}
    }

    /// Announces a read, unless the block is cached.
    pub(super) fn begin_load(
        &self,
        view: View,
        block: BlockNo,
        limit: usize,
    ) -> Result<Option<Ticket>> {
        let entries = &mut *self.entries.write();
        match entries.map.get((view, block)) {
            Some(Entry::Ready { .. }) => return Ok(None),
            Some(Entry::Loading(ticket)) => return Ok(Some(*ticket)),
            None => {}
        }
        self.trim(entries, limit.saturating_sub(1));
        entries.tickets += 1;
        let ticket = Ticket(entries.tickets);
        entries.insert((view, block), Entry::Loading(ticket))?;
        Ok(Some(ticket))
    }

    /// Caches what a read found, if its ticket still holds.
    pub(super) fn end_load(&self, view: View, block: BlockNo, ticket: Ticket, stored: Stored) {
        let Entries { map, weight, .. } = &mut *self.entries.write();
        let is_valid = |entry: &&mut Entry| matches!(entry, Entry::Loading(it) if *it == ticket);
        if let Some(entry) = map.get_mut((view, block)).filter(is_valid) {
            *weight -= core::mem::replace(entry, Entry::ready(stored)).weight();
            *weight += entry.weight();
        }
    }

    /// Caches the live volume's new version of each block if there is memory, or drops its old one.
    pub(super) fn update(&self, blocks: Vec<(BlockNo, Option<Stored>)>, limit: usize) {
        let entries = &mut *self.entries.write();
        for (block, stored) in blocks {
            let Some(stored) = stored else {
                entries.forget(block);
                continue;
            };
            // Only adding a key can fail, and then no older version is cached.
            let _ = entries.insert((View::LIVE, block), Entry::ready(stored));
            self.trim(entries, limit);
        }
    }

    /// Drops the live volume's version of each of `blocks`.
    pub(super) fn forget(&self, blocks: impl Iterator<Item = BlockNo>) {
        let entries = &mut *self.entries.write();
        blocks.for_each(|block| entries.forget(block));
    }

    pub(super) fn clear(&self) {
        let entries = &mut *self.entries.write();
        (entries.map, entries.weight) = (Map::default(), 0);
    }

    /// The number of entries, or 0 if finding out would mean waiting.
    pub(super) fn evictable(&self) -> usize {
        self.entries
            .try_read()
            .map_or(0, |entries| entries.map.len())
    }

    /// Evicts up to `count` entries, without waiting for the lock, and returns how many.
    pub(super) fn shrink(&self, count: usize) -> usize {
        let entries = self
            .entries
            .try_write()
            .filter(|_| self.pins.allow_eviction());
        entries.map_or(0, |mut entries| entries.evict(count))
    }
}
