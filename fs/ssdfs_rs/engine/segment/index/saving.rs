// SPDX-License-Identifier: GPL-2.0

//! Encoding the offset table's changed fragments for a checkpoint.

use super::state::IndexState;
use super::table::Lookup;
use super::versions::slot_range;
use crate::engine::flash::Flash;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::piece::{Kind, MAX_DIFFS};
use crate::engine::format::tie;
use crate::platform::Vec;

/// A fragment is written whole up to this many times its diff, as that also frees its old pieces.
const WHOLE_OVER_DIFF: u64 = 2;

/// A changed fragment, encoded.
pub(crate) struct EncodedFragment {
    /// Whole, or what it is a diff against.
    pub(crate) kind: Kind,
    pub(crate) pieces: Vec<Vec<u8>>,
    in_diffs: u128,
}

fn total_len(pieces: &[Vec<u8>]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}

impl IndexState {
    /// Encodes a changed fragment as a diff, or whole if that costs at most `spare` bytes more.
    pub(crate) fn encode_fragment(
        &mut self,
        key: FragmentKey,
        spare: &mut u64,
    ) -> Lookup<EncodedFragment> {
        let stored = self.table.pieces_of(key)?;
        let (is_new, diffs) = (
            stored.is_empty(),
            stored.iter().filter(|row| row.form.is_diff()).count(),
        );
        let fragment = self.table.edit(key)?;
        let (rows, ties) = (&fragment.rows, &fragment.ties);
        let of_slots = |slots: u128| {
            let rows = rows.iter().filter(|row| slots >> row.slot & 1 == 1);
            let ties = ties.iter().filter(|tie| slots >> tie.slot & 1 == 1);
            tie::encode_fragment(slots, rows, ties)
        };
        let slots = rows.iter().map(|row| row.slot);
        let slots = slots.chain(ties.iter().map(|tie| tie.slot));
        let whole = of_slots(slots.fold(0, |slots, slot| slots | 1 << slot))?;
        let whole = EncodedFragment {
            kind: Kind::Whole,
            pieces: whole,
            in_diffs: 0,
        };
        if is_new || fragment.must_move || rows.is_empty() {
            return Ok(whole);
        }
        let in_diffs = fragment.in_diffs | fragment.changed;
        let delta = EncodedFragment {
            kind: Kind::Delta,
            pieces: of_slots(fragment.changed)?,
            in_diffs,
        };
        let delta_len = total_len(&delta.pieces);
        let mut best = None;
        if diffs + delta.pieces.len() > MAX_DIFFS {
            best = Some(EncodedFragment {
                kind: Kind::Cumulative,
                pieces: of_slots(in_diffs)?,
                in_diffs,
            });
        }
        if total_len(&whole.pieces)
            <= WHOLE_OVER_DIFF * best.as_ref().map_or(delta_len, |it| total_len(&it.pieces))
        {
            best = Some(whole);
        }
        let extra = best
            .as_ref()
            .map_or(0, |it| total_len(&it.pieces).saturating_sub(delta_len));
        let Some(left) = spare.checked_sub(extra) else {
            return Ok(delta);
        };
        *spare = left;
        Ok(best.unwrap_or(delta))
    }

    /// Points a fragment's parent at the pieces that were written for it.
    pub(crate) fn link_fragment(
        &mut self,
        flash: &Flash,
        key: FragmentKey,
        encoded: &EncodedFragment,
        new: &[Row],
    ) -> Lookup<()> {
        let (parent, slot) = key.parent();
        let rows = &mut self.table.edit(parent)?.rows;
        rows.reserve(new.len())?;
        for position in slot_range(rows, slot).rev() {
            let is_replaced = match encoded.kind {
                Kind::Delta => false,
                Kind::Cumulative => rows[position].form.is_diff(),
                _ => true,
            };
            if let Some(old) = is_replaced.then(|| rows.remove(position)).flatten() {
                flash.mapping(|mapping| mapping.remove(&old))?;
            }
        }
        for row in new {
            flash.mapping(|mapping| mapping.add(row))?;
            rows.insert(slot_range(rows, slot).end, *row)?;
        }
        self.table.touch(parent, slot);
        self.table.saved(key, encoded.in_diffs);
        Ok(())
    }
}
