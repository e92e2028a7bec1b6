// SPDX-License-Identifier: GPL-2.0

//! Space, counted in bytes on flash, and the sizes that follow from a volume's geometry.

use super::{Store, Working};
use crate::engine::flash::superblock::pebs_per_copy;
use crate::engine::format::checkpoint::Ledger;
use crate::engine::format::fragment::Row;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::log::{HEADS, MAX_LOG_PAGES};
use crate::engine::format::piece::{Class, Kind};
use crate::engine::format::{pages_for, Geometry, BLOCK_SIZE, PAGE_SIZE};
use crate::engine::{Error, Result};

const KIB: u64 = 1024;
const MIB: u64 = KIB * KIB;

/// What a row of the offset table is charged.
pub const ROW_CHARGE: u64 = 16;
/// What a piece is charged beyond its bytes: its descriptor, and its share of headers and padding.
pub(super) const PIECE_OVERHEAD: u64 = 24;
/// What a block that does not compress is charged.
pub(super) const BLOCK_CHARGE: u64 = BLOCK_SIZE as u64 + PIECE_OVERHEAD + ROW_CHARGE;
/// The most that writing one block adds, with an extent for it in a half-full node.
pub const BLOCK_RESERVE: u64 = BLOCK_CHARGE + 64;

/// The share of the erase blocks' room that is never filled, so that migration always gains.
const SLACK_PERCENT: u64 = 4;

/// What the piece of `row` is charged.
pub fn piece_charge(row: &Row) -> u64 {
    let in_full = row.form.kind == Kind::Whole && row.form.class != Class::Data;
    PIECE_OVERHEAD
        + if in_full {
            BLOCK_SIZE as u64
        } else {
            row.address.len.into()
        }
}

/// How far a transaction may add to the space in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    /// By what is available.
    Growing,
    /// By a little more, as it takes something away too.
    Overdraft,
    /// By what it needs: it was reserved before, or frees more than it adds.
    Paid,
}

/// The bytes of a volume.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// What can be filled.
    pub capacity: u64,
    /// What the offset table holds, and the room to rewrite the metadata that snapshots share.
    pub stored: u64,
    /// The most that uncommitted transactions add.
    pub pending: u64,
    /// Set aside for dirty blocks.
    pub reserved: u64,
    /// Set aside for pre-allocated blocks.
    pub promised: u64,
}

impl Space {
    fn taken(&self) -> u64 {
        [self.pending, self.reserved, self.promised]
            .into_iter()
            .fold(self.stored, u64::saturating_add)
    }

    /// What can still be reserved.
    pub fn available(&self) -> u64 {
        self.capacity.saturating_sub(self.taken())
    }

    pub(super) fn check(&self, budget: Budget, growth: u64) -> Result<()> {
        let limit = match budget {
            Budget::Growing => self.capacity,
            Budget::Overdraft => self.capacity + self.capacity / 100,
            Budget::Paid => u64::MAX,
        };
        if growth > 0 && self.taken().saturating_add(growth) > limit {
            return Err(Error::NoSpace);
        }
        Ok(())
    }
}

/// Bounds on one step of each kind of writing, and the clean erase blocks that they call for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    /// The running batch is committed at this many bytes, or blocks.
    pub batch_bytes: u64,
    pub batch_blocks: usize,
    /// The longest compressed run. It is what can go unused at the end of an erase block.
    pub max_piece: usize,
    /// The most that one step of migration copies.
    pub step_bytes: u64,
    /// There is a checkpoint when saving the offset table may take this many bytes.
    pub table_bytes: u64,
    /// The pages of an erase block that are sure to take pieces and records.
    usable_pages: u32,
}

impl Limits {
    pub fn new(geometry: &Geometry) -> Self {
        let batch_bytes = (geometry.size() / 256).clamp(128 * KIB, 3 * MIB / 2);
        let max_piece = (geometry.peb_size / 64).clamp(BLOCK_SIZE as u64, 32 * KIB) as usize;
        let headers = geometry.peb_pages().div_ceil(MAX_LOG_PAGES as u32);
        Self {
            batch_bytes,
            batch_blocks: (batch_bytes / 512).min(1024) as usize,
            max_piece,
            step_bytes: batch_bytes.min(MIB),
            table_bytes: (geometry.size() / 512).clamp(128 * KIB, MIB),
            usable_pages: geometry.peb_pages() - headers - pages_for(max_piece) as u32 - 1,
        }
    }

    /// The most erase blocks that `bytes` open at a head that has `room` pages left.
    pub fn pebs_for(&self, bytes: u64, room: u32) -> u32 {
        let pages = bytes.div_ceil(PAGE_SIZE as u64) as u32 + 1;
        if bytes == 0 || pages <= room {
            return 0;
        }
        let taken = room.saturating_sub(pages_for(self.max_piece) as u32 + 1);
        (pages - taken).div_ceil(self.usable_pages.max(1))
    }

    /// The bytes of the offset table that one checkpoint may write.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.table_bytes * 3 / 2
    }

    /// The clean erase blocks that migration leaves: for a checkpoint that is cut short, another
    /// after recovery, and the superblock segment's move.
    pub fn recovery_floor(&self, geometry: &Geometry) -> u32 {
        2 * pebs_per_copy(geometry) + 2 * self.pebs_for(self.checkpoint_bytes(), 0)
    }

    /// The clean erase blocks that a commit leaves, so that migration can always go on.
    pub fn commit_floor(&self, geometry: &Geometry) -> u32 {
        self.recovery_floor(geometry) + self.pebs_for(self.step_bytes, 0)
    }

    /// The clean erase blocks below which writers help to migrate.
    pub fn target(&self, geometry: &Geometry) -> u32 {
        self.commit_floor(geometry) + self.pebs_for(self.batch_bytes, 0) + 1
    }

    /// The bytes that can be filled, where `bad` erase blocks are retired.
    pub fn capacity(&self, geometry: &Geometry, bad: u32) -> u64 {
        let spare = geometry.pebs.div_ceil(256).max(bad);
        let fixed = ANCHOR_PEBS + 2 * pebs_per_copy(geometry) + HEADS as u32;
        let pebs = geometry
            .pebs
            .saturating_sub(fixed + spare + self.target(geometry));
        let bytes = u64::from(pebs) * (geometry.peb_size - 3 * PAGE_SIZE as u64);
        bytes / 100 * (100 - SLACK_PERCENT)
    }
}

impl Store {
    pub(super) fn limits(&self) -> Limits {
        *self.limits.lock()
    }

    /// The space in use and left.
    pub fn space(&self) -> Space {
        self.working.lock().space
    }

    /// Sets `bytes` aside for a later transaction.
    pub fn reserve(&self, bytes: u64) -> Result<()> {
        let mut working = self.working.lock();
        working.check_writable()?;
        working.space.check(Budget::Growing, bytes)?;
        working.space.reserved += bytes;
        Ok(())
    }

    /// Gives back reserved bytes that no transaction has spent.
    pub fn unreserve(&self, bytes: u64) {
        let space = &mut self.working.lock().space;
        space.reserved = space.reserved.saturating_sub(bytes);
    }

    /// Sets what is held for pre-allocated blocks, of which only the layer above knows.
    pub fn set_promised(&self, bytes: u64) {
        self.working.lock().space.promised = bytes;
    }

    /// Brings the space up to date with the tables.
    pub(super) fn recount(&self, working: &mut Working) {
        let Ledger {
            bytes,
            frozen_nodes,
            ..
        } = self.tables.lock().ledger;
        let (geometry, bad) = self
            .flash
            .mapping(|mapping| (mapping.geometry(), mapping.bad_count()));
        working.space.stored = bytes.saturating_add(frozen_nodes.saturating_mul(BLOCK_CHARGE));
        let lost = match working.leaving_pebs {
            None | Some(0) => bad,
            Some(leaving) => leaving + bad.max(geometry.pebs.saturating_sub(leaving).div_ceil(256)),
        };
        working.space.capacity = self.limits().capacity(&geometry, lost);
    }
}
