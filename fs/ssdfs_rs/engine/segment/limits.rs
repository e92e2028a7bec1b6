// SPDX-License-Identifier: GPL-2.0

//! The sizes that follow from a volume's geometry.

use crate::engine::flash::checkpoints::pebs_per_copy;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::layout::{Layout, NAND_PAGES};
use crate::engine::format::log::{HEADS, MAX_LOG_PAGES};
use crate::engine::format::{pages_for, Geometry, BLOCK_SIZE};
use crate::engine::FlashPage;

const KIB: u64 = 1024;
const MIB: u64 = KIB * KIB;

/// The share of the erase blocks' room that is never filled, so that migration always gains.
pub(super) const SLACK_PERCENT: u64 = 4;
/// One erase block in this many is a spare for those that fail.
const PEBS_PER_SPARE: u32 = 256;
/// The pages that an erase block loses to its first header and to the gap at its end.
const PEB_OVERHEAD: u64 = 2;
/// Below this size, a step of migration that is padded would lose more than the slack.
const SMALL_STEP_BYTES: u64 = 512 * KIB;

/// A batch is this fraction of the volume, within bounds. A small volume would otherwise have to
/// keep much of itself clean for one commit, and an fsync on a large one would wait long.
const BATCHES_PER_VOLUME: u64 = 256;
const MIN_BATCH_BYTES: u64 = 128 * KIB;
const MAX_BATCH_BYTES: u64 = 3 * MIB / 2;
/// Blocks that compress well fill a batch by their number, as each is held unpacked until then.
const BATCH_BYTES_PER_BLOCK: u64 = 512;
const MAX_BATCH_BLOCKS: u64 = 1024;
/// The longest piece is this fraction of an erase block, within bounds.
const PIECES_PER_PEB: u64 = 64;
const MAX_PIECE_BYTES: u64 = 32 * KIB;
const MAX_STEP_BYTES: u64 = MIB;
/// The changes to the offset table that a checkpoint saves are this fraction of the volume.
const TABLE_SAVES_PER_VOLUME: u64 = 512;
const MIN_TABLE_BYTES: u64 = 128 * KIB;
const MAX_TABLE_BYTES: u64 = MIB;

/// The reserve for overwrites is a 256th of the volume. On a small one it is 2 MiB, or a 32nd.
const OVERWRITE_SHARE: u64 = 256;
const MIN_OVERWRITE_BYTES: u64 = 2 * MIB;
const MAX_OVERWRITE_SHARE: u64 = 32;

/// What is kept from growth, out of `bytes`, so that files can be updated on a full volume. New
/// contents may compress less than the old, and a run stays until all of its blocks are replaced.
pub(super) fn overwrite_reserve(bytes: u64) -> u64 {
    let wanted = (bytes / OVERWRITE_SHARE).max(MIN_OVERWRITE_BYTES);
    wanted.min(bytes / MAX_OVERWRITE_SHARE)
}

/// The spares that a volume of `pebs` keeps, or the `unusable` ones if they are more.
pub(crate) fn spare_pebs(pebs: u32, unusable: u32) -> u32 {
    pebs.div_ceil(PEBS_PER_SPARE).max(unusable)
}

/// The bytes of an erase block that migration can fill with pieces, in steps of `step_bytes`.
fn counted_bytes(geometry: &Geometry, layout: Layout, step_bytes: u64) -> u64 {
    let per_step = |pages: u64| pages * FlashPage::SIZE * geometry.peb_size / step_bytes.max(1);
    // A step starts a log at each of three heads.
    let mut lost = PEB_OVERHEAD * FlashPage::SIZE + per_step(3).min(FlashPage::SIZE);
    if layout.aligns_logs() && step_bytes < SMALL_STEP_BYTES {
        lost += per_step(2);
    }
    // The parity of checkpoints weighs on small erase blocks.
    if layout.has_parity() && geometry.peb_size < MIB {
        lost += u64::from(NAND_PAGES) * FlashPage::SIZE;
    }
    u64::from(layout.room(0, 0)) * FlashPage::SIZE - lost
}

/// Bounds on one step of each kind of writing, and the clean erase blocks that they call for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The running batch is committed at this many bytes, or blocks.
    pub(crate) batch_bytes: u64,
    pub(crate) batch_blocks: usize,
    /// The longest compressed run. It is what can go unused at the end of an erase block.
    pub(crate) max_piece: usize,
    /// The most that one step of migration copies.
    pub(crate) step_bytes: u64,
    /// There is a checkpoint when saving the offset table may take this many bytes.
    pub(crate) table_bytes: u64,
    /// The pages of an erase block that are sure to take pieces and records.
    usable_pages: u32,
    /// The bytes of an erase block that count towards the capacity.
    counted_bytes: u64,
    /// The erase blocks in both copies of the superblock segment.
    pub(crate) superblock_pebs: u32,
}

impl Limits {
    pub(crate) fn new(geometry: &Geometry, layout: Layout) -> Self {
        let size = geometry.size();
        let batch_bytes = (size / BATCHES_PER_VOLUME).clamp(MIN_BATCH_BYTES, MAX_BATCH_BYTES);
        let max_piece = geometry.peb_size / PIECES_PER_PEB;
        let max_piece = max_piece.clamp(BLOCK_SIZE as u64, MAX_PIECE_BYTES) as usize;
        let (step_bytes, gap) = (
            batch_bytes.min(MAX_STEP_BYTES),
            pages_for(max_piece) as u32 + 1,
        );
        // Each log has a header, and all but the last are padded.
        let logs = geometry.peb_pages().div_ceil(MAX_LOG_PAGES as u32);
        let (pages, headers) = (layout.room(0, gap), 1 + (logs - 1) * NAND_PAGES);
        Self {
            batch_bytes,
            batch_blocks: (batch_bytes / BATCH_BYTES_PER_BLOCK).min(MAX_BATCH_BLOCKS) as usize,
            max_piece,
            step_bytes,
            table_bytes: (size / TABLE_SAVES_PER_VOLUME).clamp(MIN_TABLE_BYTES, MAX_TABLE_BYTES),
            usable_pages: pages - headers - gap,
            counted_bytes: counted_bytes(geometry, layout, step_bytes),
            superblock_pebs: 2 * pebs_per_copy(geometry),
        }
    }

    /// The most erase blocks that `bytes` open at a head that has `room` pages left.
    pub(crate) fn pebs_for(&self, bytes: u64, room: u32) -> u32 {
        // The header can take a page of its own.
        let pages = bytes.div_ceil(FlashPage::SIZE) as u32 + 1;
        if bytes == 0 || pages <= room {
            return 0;
        }
        let taken = room.saturating_sub(pages_for(self.max_piece) as u32 + 1);
        (pages - taken).div_ceil(self.usable_pages.max(1))
    }

    /// The bytes of the offset table that one checkpoint may write. The last commit before it can
    /// take the backlog half as far again past its limit.
    pub(crate) fn checkpoint_bytes(&self) -> u64 {
        self.table_bytes + self.table_bytes / 2
    }

    /// The clean erase blocks that migration leaves: for a checkpoint that is cut short, another
    /// after recovery, and the superblock segment's move.
    pub(crate) fn recovery_floor(&self) -> u32 {
        self.superblock_pebs + 2 * self.pebs_for(self.checkpoint_bytes(), 0)
    }

    /// The clean erase blocks that a commit leaves, so that migration can always go on.
    pub(crate) fn commit_floor(&self) -> u32 {
        self.recovery_floor() + self.pebs_for(self.step_bytes, 0)
    }

    /// The clean erase blocks below which writers help to migrate: a batch, which can go to two
    /// heads, above the floor.
    pub(crate) fn target(&self) -> u32 {
        self.commit_floor() + self.pebs_for(self.batch_bytes, 0) + 1
    }

    /// The bytes that can be filled, where `lost` erase blocks are spares or cannot be used.
    pub(crate) fn capacity(&self, geometry: &Geometry, lost: u32) -> u64 {
        let fixed = ANCHOR_PEBS + self.superblock_pebs + HEADS as u32;
        let pebs = geometry.pebs.saturating_sub(fixed + lost + self.target());
        let bytes = u64::from(pebs) * self.counted_bytes;
        let usable = bytes / 100 * (100 - SLACK_PERCENT);
        usable - overwrite_reserve(usable)
    }
}
