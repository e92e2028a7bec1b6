// SPDX-License-Identifier: GPL-2.0

//! Space, counted in bytes on flash, and the sizes that follow from a volume's geometry.

use super::{Store, Working};
use crate::engine::flash::superblock::pebs_per_copy;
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
    /// What can be filled. A reserve for overwrites lies beyond it.
    pub capacity: u64,
    /// What the offset table holds, and the room to rewrite the metadata and to free the blocks
    /// that snapshots share.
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

    /// How far overwrites may go.
    fn overwrite_limit(&self) -> u64 {
        self.capacity + overwrite_reserve(self.capacity)
    }

    /// How far the changes may go that take something away too.
    pub(super) fn overdraft_limit(&self) -> u64 {
        self.overwrite_limit() + self.capacity / 100
    }

    /// What no volume in good order stores more than. Half of the slack is still left there.
    pub fn ceiling(&self) -> u64 {
        self.overwrite_limit() + self.capacity * SLACK_PERCENT / 200
    }

    fn check_within(&self, limit: u64, growth: u64) -> Result<()> {
        if growth > 0 && self.taken().saturating_add(growth) > limit {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    pub(super) fn check(&self, budget: Budget, growth: u64) -> Result<()> {
        let limit = match budget {
            Budget::Growing => self.capacity,
            Budget::Overdraft => self.overdraft_limit(),
            Budget::Paid => u64::MAX,
        };
        self.check_within(limit, growth)
    }

    /// How far a reservation for `purpose` may go.
    fn limit_for(&self, purpose: Purpose) -> u64 {
        let is_promise_kept = self.taken().saturating_sub(self.reserved) <= self.ceiling();
        match purpose {
            Purpose::Growth => self.capacity,
            Purpose::Overwrite => self.overwrite_limit(),
            Purpose::Preallocated if is_promise_kept => u64::MAX,
            // A rollback has brought back more promises than there is room for. First come, first
            // served.
            Purpose::Preallocated => self.capacity.saturating_add(self.promised),
        }
    }
}

/// What is kept from growth, out of `bytes`, so that files can be updated on a full volume. New
/// contents may compress less than the old, and a run stays until all of its blocks are replaced.
fn overwrite_reserve(bytes: u64) -> u64 {
    (bytes / 256).max(2 * MIB).min(bytes / 32)
}

/// What space is reserved for.
#[derive(Clone, Copy)]
pub(in crate::engine) enum Purpose {
    /// A block that its file does not have yet.
    Growth,
    /// New contents for one that it has.
    Overwrite,
    /// The first contents of a pre-allocated block.
    Preallocated,
}

/// How a volume holds more than it should. That takes a rollback, the loss of erase blocks, or a
/// version that reserved no room for tombstones.
#[derive(Default)]
pub(super) struct Excess {
    /// The part of the stored bytes that is room for tombstones.
    tombstone_room: u64,
    /// Changes have to wait for the sweep, which gives them their room.
    pub awaits_sweep: bool,
    /// The slack is used up, so that migration gains next to nothing.
    pub is_overfull: bool,
}

impl Working {
    /// The bytes that tombstones can take, if the room for all of them cannot be kept.
    pub(super) fn room_for_tombstones(&self) -> Option<u64> {
        let (space, wanted) = (&self.space, self.excess.tombstone_room);
        let limit = space.overdraft_limit().saturating_add(space.promised);
        let lacking = space.taken().saturating_sub(limit);
        (lacking > 0 && wanted > 0).then(|| wanted.saturating_sub(lacking))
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
        let usable = bytes / 100 * (100 - SLACK_PERCENT);
        usable - overwrite_reserve(usable)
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
        self.reserve_for(Purpose::Growth, bytes)
    }

    pub(in crate::engine) fn reserve_for(&self, purpose: Purpose, bytes: u64) -> Result<()> {
        let mut working = self.working.lock();
        working.check_writable()?;
        let limit = working.space.limit_for(purpose);
        working.space.check_within(limit, bytes)?;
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
        let (ledger, blocks, has_sweep) = {
            let tables = self.tables.lock();
            (tables.ledger, tables.blocks, tables.sweep.is_some())
        };
        let (geometry, bad) = self.flash.mapping(|mapping| {
            let unusable = mapping.bad_count() + mapping.stranded_count();
            (mapping.geometry(), unusable)
        });
        let lost = match working.leaving_pebs {
            None | Some(0) => bad,
            Some(leaving) => leaving + bad.max(geometry.pebs.saturating_sub(leaving).div_ceil(256)),
        };
        let space = &mut working.space;
        space.capacity = self.limits().capacity(&geometry, lost);

        let node_room = ledger.frozen_nodes.saturating_mul(BLOCK_CHARGE);
        let needed = ledger.bytes.saturating_add(node_room);
        let tombstone_room = blocks.map_or(0, |it| it.frozen.saturating_mul(ROW_CHARGE));
        space.stored = needed.saturating_add(tombstone_room);
        let slack = space.capacity * SLACK_PERCENT / 100;
        working.excess = Excess {
            tombstone_room,
            awaits_sweep: has_sweep && needed > space.ceiling(),
            is_overfull: ledger.bytes > space.overwrite_limit() + slack,
        };
    }
}
