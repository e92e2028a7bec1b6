// SPDX-License-Identifier: GPL-2.0

//! The costliest of any number of keys, in a table of bounded size.
//!
//! When the table is full, its cheaper half goes. A key that then comes in may be one of those, so
//! it starts at the rank of the costliest that went. A steady writer thus climbs however many files
//! come and go, and no key is missing that has cost more than a [`KEPT`]th of the sum.

use super::Author;
use crate::engine::map::Map;
use crate::engine::sort::sort_by_key;
use crate::engine::Result;
use crate::platform::{Arc, Vec};

/// The keys that stay when the table is full, which is at twice as many.
pub(super) const KEPT: usize = 256;

/// What has been charged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// All bytes that were sent to the device.
    pub bytes: u64,
    /// Those of them that are headers, padding and parity.
    pub padding: u64,
    /// The calls of `fsync` and its like.
    pub syncs: u64,
    /// The most bytes that can have been forgotten, while the table had no room.
    pub missed: u64,
}

impl Cost {
    fn rank(&self) -> u64 {
        self.bytes + self.missed
    }
}

#[derive(Default)]
pub(super) struct Ranking {
    /// Each with the author who was charged last.
    entries: Map<u64, (Arc<Author>, Cost)>,
    /// The highest rank that has been dropped.
    floor: u64,
}

impl Ranking {
    /// Without memory for a new key, that is left out.
    pub(super) fn add(&mut self, key: u64, author: &Arc<Author>, more: &Cost) {
        let Some((last, cost)) = self.entries.get_mut(key) else {
            let _ = self.insert(key, author, more);
            return;
        };
        cost.bytes += more.bytes;
        cost.padding += more.padding;
        cost.syncs += more.syncs;
        if !Arc::ptr_eq(last, author) {
            *last = author.clone();
        }
    }

    #[inline(never)]
    fn insert(&mut self, key: u64, author: &Arc<Author>, cost: &Cost) -> Result<()> {
        if self.entries.len() >= 2 * KEPT {
            let mut ranks = Vec::with_capacity(self.entries.len())?;
            for (key, (_, cost)) in self.entries.iter() {
                ranks.push((cost.rank(), key))?;
            }
            sort_by_key(&mut ranks, |(rank, _)| *rank);
            for &(rank, key) in &ranks[..ranks.len() - KEPT] {
                self.floor = self.floor.max(rank);
                self.entries.remove(key);
            }
        }
        let missed = self.floor;
        let entry = (author.clone(), Cost { missed, ..*cost });
        self.entries.insert(key, entry).map(drop)
    }

    pub(super) fn remove(&mut self, key: u64) -> Option<Cost> {
        self.entries.remove(key).map(|(_, cost)| cost)
    }

    /// Copies of the entries, in no order.
    pub(super) fn list(&self) -> Result<Vec<(Arc<Author>, Cost)>> {
        let mut list = Vec::with_capacity(self.entries.len())?;
        for (_, entry) in self.entries.iter() {
            list.push(entry.clone())?;
        }
        Ok(list)
    }
}
