// SPDX-License-Identifier: GPL-2.0

//! Blocks as they are stored: b-tree nodes, and old contents of data to find diffs against.

use super::View;
use crate::engine::format::BlockNo;
use crate::engine::map::{Key, Map};
use crate::engine::Result;
use crate::platform::{Arc, Block};

impl Key for (View, BlockNo) {
    fn bits(self) -> u64 {
        self.1 .0 ^ u64::from(self.0 .0).rotate_right(24)
    }
}

/// One version of a block.
#[derive(Clone)]
pub(super) struct Stored {
    pub version: u64,
    pub content: Arc<Block>,
    /// The contents before any diffs.
    pub base: Arc<Block>,
    /// Whether it is a verified b-tree node.
    pub is_node: bool,
}

/// Stands for a read in progress. A commit of the block revokes it, as the read may be stale.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u64);

enum Entry {
    Loading(Ticket),
    Ready { stored: Stored, was_used: bool },
}

#[derive(Default)]
pub(super) struct Cache {
    entries: Map<(View, BlockNo), Entry>,
    tickets: u64,
    /// While this is above zero nothing is evicted.
    pub holds: u32,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&mut self, view: View, block: BlockNo) -> Option<&Stored> {
        let Entry::Ready { stored, was_used } = self.entries.get_mut((view, block))? else {
            return None;
        };
        *was_used = true;
        Some(stored)
    }

    /// Announces a read, unless the block is cached.
    pub fn begin_load(
        &mut self,
        view: View,
        block: BlockNo,
        limit: usize,
    ) -> Result<Option<Ticket>> {
        match self.entries.get((view, block)) {
            Some(Entry::Ready { .. }) => return Ok(None),
            Some(Entry::Loading(ticket)) => return Ok(Some(*ticket)),
            None => {}
        }
        self.shrink((self.len() + 1).saturating_sub(limit));
        self.tickets += 1;
        self.entries
            .insert((view, block), Entry::Loading(Ticket(self.tickets)))?;
        Ok(Some(Ticket(self.tickets)))
    }

    /// Caches what a read found, if its ticket still holds.
    pub fn end_load(&mut self, view: View, block: BlockNo, ticket: Ticket, stored: Stored) {
        if let Some(entry) = self.entries.get_mut((view, block)) {
            if matches!(entry, Entry::Loading(current) if *current == ticket) {
                *entry = Entry::Ready {
                    stored,
                    was_used: true,
                };
            }
        }
    }

    /// Caches the live volume's new version of a block, if there is memory.
    pub fn put(&mut self, block: BlockNo, stored: Stored, limit: usize) {
        // Only adding a key can fail, and then no older version is cached.
        let _ = self.entries.insert(
            (View::LIVE, block),
            Entry::Ready {
                stored,
                was_used: true,
            },
        );
        self.shrink(self.len().saturating_sub(limit));
    }

    pub fn forget(&mut self, block: BlockNo) {
        self.entries.remove((View::LIVE, block));
    }

    pub fn clear(&mut self) {
        self.entries = Map::default();
    }

    pub fn shrink(&mut self, count: usize) -> usize {
        let count = if self.holds > 0 {
            0
        } else {
            count.min(self.len())
        };
        self.entries.evict(count, |_, entry| match entry {
            Entry::Loading(_) => true,
            Entry::Ready { was_used, .. } => !core::mem::take(was_used),
        })
    }
}
