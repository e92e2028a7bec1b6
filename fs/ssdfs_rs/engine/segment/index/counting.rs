// SPDX-License-Identifier: GPL-2.0

//! Counting what the whole offset table holds, which is otherwise kept up as the table changes.

use super::ties::{is_pinned, sources_of};
use super::versions::{run_range, Views};
use super::Index;
use crate::engine::counters::BlockCounts;
use crate::engine::format::fragment::Row;
use crate::engine::format::tie::Tie;
use crate::engine::format::Segment;
use crate::engine::segment::charges::{piece_charge, ROW_CHARGE};
use crate::engine::Result;
use crate::platform::relax;

/// About what `rows`, which are one segment's, are charged once those that no view needs are swept.
/// A source counts as long as some view might have a delta against it.
pub(crate) fn charge_after_sweep(views: &Views, rows: &[Row], ties: &[Tie]) -> Result<u64> {
    let may_be_source = |row: &Row| is_pinned(ties, row) && views.lineages().any(|it| it.sees(row));
    let needed = views.needed_with(rows, &may_be_source)?;
    let mut bytes = 0;
    for (position, row) in rows.iter().enumerate().filter(|(at, _)| needed[*at]) {
        let shares_piece = |earlier: usize| needed[earlier] && rows[earlier].address == row.address;
        let is_counted = (run_range(rows, row).start..position).any(shares_piece);
        bytes += ROW_CHARGE * (1 + sources_of(ties, row).count() as u64);
        if row.has_piece() && !is_counted {
            bytes += piece_charge(row);
        }
    }
    Ok(bytes)
}

/// Adds the blocks that the live volume has among `rows`, which are one segment's.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn count_blocks(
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

type Visit<'v> = dyn FnMut(&Views, &[Row], &[Tie]) -> Result<()> + 'v;

/// Shows `visit` the views, and the rows and the ties of each segment, under the index's lock.
pub(crate) fn each_segment(index: &Index, visit: &mut Visit<'_>) -> Result<()> {
    let mut from = Segment(0);
    while let Some(segment) = index.read(|state| state.table.next_segment(from))? {
        index.read(|state| {
            let (rows, ties) = state.table.leaf(segment)?;
            Ok(visit(&state.views, rows, ties)?)
        })?;
        from = Segment(segment.0 + 1);
        relax();
    }
    Ok(())
}

/// The live volume's blocks. They are counted first if the last checkpoint did not say.
///
/// The caller is the writer, so the table stays as it is meanwhile.
pub(crate) fn block_counts(index: &Index) -> Result<BlockCounts> {
    let state = index.lock_shared();
    let (known, live_first) = (state.blocks, state.history.live_first);
    drop(state);
    if let Some(counts) = known {
        return Ok(counts);
    }
    let mut counts = BlockCounts::default();
    each_segment(index, &mut |views, rows, _| {
        count_blocks(views, live_first, rows, &mut counts)
    })?;
    Ok(*index.lock().blocks.insert(counts))
}
