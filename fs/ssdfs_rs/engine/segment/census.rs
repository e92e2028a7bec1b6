// SPDX-License-Identifier: GPL-2.0

//! Counting what the whole offset table holds, which is otherwise kept up as the table changes.

use super::space::{piece_charge, ROW_CHARGE};
use super::versions::run_range;
use super::{Store, Turn, Views};
use crate::engine::counters::BlockCounts;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::Segment;
use crate::engine::Result;
use crate::platform::relax;

/// What `rows`, which are one segment's, are charged once those that no view needs are swept.
pub(super) fn charge_after_sweep(views: &Views, rows: &[Row]) -> Result<u64> {
    let needed = views.needed(rows)?;
    let mut bytes = 0;
    for (position, row) in rows.iter().enumerate().filter(|(at, _)| needed[*at]) {
        let shares_piece = |earlier: usize| needed[earlier] && rows[earlier].address == row.address;
        let is_counted = (run_range(rows, row).start..position).any(shares_piece);
        bytes += ROW_CHARGE;
        if row.has_piece() && !is_counted {
            bytes += piece_charge(row);
        }
    }
    Ok(bytes)
}

/// Adds the blocks that the live volume has among `rows`, which are one segment's.
pub(super) fn count_blocks(
    views: &Views,
    live_first: u64,
    rows: &[Row],
    counts: &mut BlockCounts,
) -> Result<()> {
    for block in rows.chunk_by(|left, right| left.slot == right.slot) {
        if let Some(latest) = views.live.chain(block)?.rows(block).next_back() {
            counts.live += 1;
            counts.frozen += u64::from(latest.version < live_first);
        }
    }
    Ok(())
}

impl Store {
    /// Shows `visit` the views and the rows of each segment, under the tables' lock.
    pub(super) fn each_segment(
        &self,
        mut visit: impl FnMut(&Views, Segment, &[Row]) -> Result<()>,
    ) -> Result<()> {
        let mut from = Segment(0);
        while let Some(segment) = self.with_tables(|tables| tables.table.next_segment(from))? {
            self.with_tables(|tables| {
                let rows = tables.table.rows(FragmentKey::leaf(segment))?;
                visit(&tables.views, segment, rows)
            })?;
            from = Segment(segment.0 + 1);
            relax();
        }
        Ok(())
    }

    /// The live volume's blocks. They are counted first if the last checkpoint did not say.
    ///
    /// The turn keeps the table as it is meanwhile.
    pub(super) fn block_counts(&self, _turn: &mut Turn) -> Result<BlockCounts> {
        let (known, live_first) = {
            let tables = self.tables.lock();
            (tables.blocks, tables.history.live_first)
        };
        if let Some(counts) = known {
            return Ok(counts);
        }
        let mut counts = BlockCounts::default();
        self.each_segment(|views, _, rows| count_blocks(views, live_first, rows, &mut counts))?;
        Ok(*self.tables.lock().blocks.insert(counts))
    }
}
