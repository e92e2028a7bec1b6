// SPDX-License-Identifier: GPL-2.0

//! Blocks that are stored loosely: under a chain of diffs, or in a run that is partly dead.

use super::state::IndexState;
use super::ties::is_tied;
use super::versions::run_range;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Class, Codec, Kind};
use crate::engine::format::tie::Tie;
use crate::engine::segment::charges::{piece_charge, BLOCK_CHARGE, ROW_CHARGE};
use crate::engine::Result;

/// About what a row takes on the device.
const STORED_ROW_BYTES: u64 = 8;
/// Less than this is not worth a pass over any table.
const MIN_WASTE: u64 = 32 << 10;

/// A base, and the live blocks that are made from it. Writing those again frees all their pieces.
#[derive(Clone, Copy)]
pub(crate) struct Loose {
    /// Any row of the base.
    pub(crate) base: Row,
    /// Which of the base's blocks are live, a bit each.
    pub(crate) parts: u16,
    pub(crate) diffs: u32,
    pub(crate) diff_bytes: u64,
    /// What all of the pieces and rows are charged.
    pub(crate) charge: u64,
}

impl Loose {
    /// The number of live blocks.
    pub(crate) fn blocks(&self) -> u32 {
        self.parts.count_ones()
    }

    /// About the bytes of the base that the live blocks take.
    pub(crate) fn live_bytes(&self) -> u64 {
        u64::from(self.base.address.len) * u64::from(self.blocks())
            / u64::from(self.base.form.blocks.max(1))
    }

    /// About the bytes that writing the blocks again frees.
    pub(crate) fn waste(&self) -> u64 {
        u64::from(self.base.address.len) - self.live_bytes() + self.diff_bytes
    }

    /// Whether it is one block that is charged as much as any contents can be. Overwrites on a full
    /// volume and `fallocate` count on that, so it has to stay so.
    pub(crate) fn holds_whole_block(&self) -> bool {
        self.base.form.blocks == 1 && self.charge >= BLOCK_CHARGE
    }
}

impl IndexState {
    /// Whether the repacker has work. It starts once it may free more than it reads of the table.
    pub(crate) fn needs_repacking(&self) -> bool {
        let table_bytes = self
            .blocks
            .map_or(0, |it| it.live.saturating_mul(STORED_ROW_BYTES));
        self.is_repacking || self.new_waste >= table_bytes.max(MIN_WASTE)
    }

    /// Whether a new base for its block frees the live volume's `row`, and nothing is lost by that.
    pub(crate) fn is_replaceable(&self, row: &Row) -> bool {
        match row.form.kind {
            Kind::Whole | Kind::Delta | Kind::Cumulative => {
                row.version >= self.history.live_first && !row.is_lost()
            }
            Kind::Tombstone => false,
        }
    }

    /// What is made from the piece of `base`, if that is stored loosely and can be replaced. `rows`
    /// and `ties` are those of its segment.
    #[inline(never)]
    pub(crate) fn find_loose(
        &self,
        (rows, ties): (&[Row], &[Tie]),
        base: &Row,
    ) -> Result<Option<Loose>> {
        if base.form.kind != Kind::Whole || !self.is_replaceable(base) {
            return Ok(None);
        }
        let mut loose = Loose {
            base: *base,
            parts: 0,
            diffs: 0,
            diff_bytes: 0,
            charge: piece_charge(base),
        };
        for own in rows[run_range(rows, base)].chunk_by(|left, right| left.slot == right.slot) {
            let Some(row) = own.iter().find(|row| row.address == base.address) else {
                continue;
            };
            let mut chain = self.views.live.chain(own)?.rows(own);
            // A source would stay, and only a commit drops the links of a delta.
            let is_free = |it: &Row| self.is_replaceable(it) && !is_tied(ties, it);
            if !chain.clone().all(is_free) || chain.next() != Some(row) {
                return Ok(None);
            }
            loose.parts |= 1 << row.part;
            loose.charge += ROW_CHARGE;
            for diff in chain {
                loose.diffs += 1;
                loose.diff_bytes += u64::from(diff.address.len);
                loose.charge += piece_charge(diff) + ROW_CHARGE;
            }
        }
        let would_lose_room = loose.holds_whole_block()
            && base.form.class == Class::Data
            && base.form.codec != Codec::None;
        Ok((loose.waste() > 0 && !would_lose_room).then_some(loose))
    }
}

/// About the bytes that are wasted when `row` is added to a block whose base was `old`.
pub(super) fn added_waste(old: Option<&Row>, row: &Row) -> u64 {
    match old {
        _ if row.form.is_diff() => row.address.len.into(),
        Some(old) if old.form.blocks > 1 => (old.address.len / u16::from(old.form.blocks)).into(),
        _ => 0,
    }
}
