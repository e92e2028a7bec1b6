// SPDX-License-Identifier: GPL-2.0

//! Telling which blocks two views have alike, without reading them.

use super::state::IndexState;
use super::table::Lookup;
use super::versions::{slot_rows, Lineage, View};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::{Extent, SEGMENT_BLOCKS};
use crate::engine::Result;

fn latest_version(lineage: &Lineage, rows: &[Row]) -> Result<Option<u64>> {
    Ok((lineage.chain(rows)?.rows(rows).next_back()).map(|row| row.version))
}

impl IndexState {
    /// Whether both `views` have the same version of the first block of `extent`, and for how many
    /// blocks that answer holds. It looks at one segment.
    pub(crate) fn compare(&self, views: [View; 2], extent: Extent) -> Lookup<(bool, u64)> {
        let (old, new) = (self.views.get(views[0])?, self.views.get(views[1])?);
        let (key, first) = (
            FragmentKey::leaf(extent.start.segment()),
            extent.start.slot(),
        );
        let len = extent.len.min(SEGMENT_BLOCKS - u64::from(first));
        // A snapshot comes with a checkpoint, and a fragment is no older than its rows.
        let saved = self.table.pieces_of(key)?.last();
        if !views.contains(&View::LIVE) && saved.is_some_and(|it| it.version < old.fork(new)) {
            return Ok((true, len));
        }
        let rows = self.table.rows(key)?;
        let is_same = |nth: u64| -> Result<bool> {
            let own = slot_rows(rows, first + nth as u8);
            Ok(latest_version(old, own)? == latest_version(new, own)?)
        };
        let (answer, mut count) = (is_same(0)?, 1);
        while count < len && is_same(count)? == answer {
            count += 1;
        }
        Ok((answer, count))
    }
}
