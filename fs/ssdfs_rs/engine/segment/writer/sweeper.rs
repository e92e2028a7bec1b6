// SPDX-License-Identifier: GPL-2.0

//! The sweeper: it finds the rows that only deleted snapshots or deltas needed, a bounded part at a
//! time.

use crate::engine::error::retry_alloc;
use crate::engine::flash::LogBuilder;
use crate::engine::format::log::Head;
use crate::engine::format::record::Record;
use crate::engine::format::Segment;
use crate::engine::segment::charges::{PIECE_OVERHEAD, ROW_CHARGE};
use crate::engine::segment::index::ties::{kept, loose_links};
use crate::engine::segment::parts::Parts;
use crate::engine::Result;
use crate::platform::Vec;

/// The segments that one step looks at.
const STEP_SEGMENTS: usize = 64;
/// One step may fill this fraction of the offset table's backlog.
const STEPS_PER_CHECKPOINT: u64 = 4;
/// Dropping a link changes another fragment, which costs about as much as this many rows.
const ROWS_PER_LINK: u64 = 4;

/// One step of a sweep.
pub(super) struct Sweep {
    /// The segments that have rows to drop.
    segments: Vec<Segment>,
    /// Where the next step starts, if there is one.
    cursor: Option<Segment>,
}

impl Sweep {
    #[inline(never)]
    pub(super) fn plan(parts: &Parts) -> Result<Self> {
        let mut segments = retry_alloc(|| Vec::with_capacity(STEP_SEGMENTS))?;
        let mut cursor = parts.index.lock_shared().sweep;
        // The next checkpoint has to write the rows that stay in those segments again.
        let most_rows =
            (parts.space.limits().table_bytes / STEPS_PER_CHECKPOINT).div_ceil(ROW_CHARGE);
        let mut rows = 0;
        for _ in 0..STEP_SEGMENTS {
            let Some(from) = cursor.filter(|_| rows < most_rows) else {
                break;
            };
            cursor = parts.index.read_patiently(|state| {
                let Some(segment) = state.table.next_segment(from)? else {
                    return Ok(None);
                };
                let (all, ties) = state.table.leaf(segment)?;
                let needed = kept(&state.views, all, ties)?;
                let links = loose_links(&state.views, all, ties)?.len() as u64;
                if needed.contains(&false) || links > 0 {
                    rows += needed.iter().filter(|it| **it).count() as u64 + links * ROWS_PER_LINK;
                    segments.push(segment)?;
                }
                Ok(Some(Segment(segment.0 + 1)))
            })?;
        }
        Ok(Self { segments, cursor })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// The bytes that it brings to a head.
    pub(super) fn needs(&self) -> [(Head, u64); 1] {
        [(Head::Hot, self.segments.len() as u64 * PIECE_OVERHEAD)]
    }

    pub(super) fn fill(&self, builder: &mut LogBuilder<'_, '_>) -> Result<()> {
        let mut segments = self.segments.iter();
        segments.try_for_each(|segment| builder.push(Head::Hot, &Record::Sweep(*segment), &[]))
    }

    /// Moves on, once the step's records have been written.
    pub(super) fn end(self, parts: &Parts) {
        parts.index.lock().sweep = self.cursor;
        parts.recount(0);
    }
}
