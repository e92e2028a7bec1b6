// SPDX-License-Identifier: GPL-2.0

//! Strays: live pieces whose log is lost, so that only the offset table knows of them.

use super::state::IndexState;
use super::table::Lookup;
use super::versions::run_range;
use super::Index;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::piece::{Address, Class, Kind};
use crate::engine::format::record::{Descriptor, Owner};
use crate::engine::format::{BlockNo, Peb, Segment, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{relax, Vec};
use core::ops::Range;

/// The version that the diff `row` applies to, in a view that sees it.
fn base_version(state: &IndexState, block: BlockNo, row: &Row) -> Lookup<u64> {
    let rows = state.rows(block)?;
    for lineage in state.views.lineages() {
        let chain = lineage.chain(rows)?.rows(rows);
        if let Some((before, _)) = chain.clone().zip(chain.skip(1)).find(|it| it.1 == row) {
            return Ok(before.version);
        }
    }
    Ok(row.version)
}

fn describe(block: BlockNo, row: &Row, base_version: u64) -> (Descriptor, Address) {
    let piece = Descriptor {
        block,
        version: row.version,
        base_version,
        form: row.form,
        len: row.address.len,
        checksum: row.checksum,
        owner: Owner::default(),
    };
    (piece, row.address)
}

/// The pieces of `segment` that are strays, and those of the fragments that start with it.
#[inline(never)]
pub(crate) fn strays_of(
    state: &IndexState,
    segment: Segment,
    from: Segment,
    is_stray: &dyn Fn(&Row) -> bool,
) -> Lookup<Vec<(Descriptor, Address)>> {
    let (mut found, mut key) = (Vec::new(), FragmentKey::leaf(segment));
    let rows = state.table.rows(key)?;
    for (position, row) in rows.iter().enumerate().filter(|(_, row)| is_stray(row)) {
        let earlier = &rows[run_range(rows, row).start..position];
        if row.form.class == Class::Table || earlier.iter().any(|it| it.address == row.address) {
            continue;
        }
        let block = segment.block(row.slot - row.part);
        let applies_to = match row.form.kind {
            Kind::Whole => row.version,
            _ => base_version(state, block, row)?,
        };
        found.push(describe(block, row, applies_to))?;
    }
    while key != FragmentKey::ROOT && key.first_segment() >= from {
        for row in state.table.pieces_of(key)?.iter().filter(|it| is_stray(it)) {
            found.push(describe(BlockNo(key.0), row, row.version))?;
        }
        key = key.parent().0;
    }
    Ok(found)
}

/// Searches the whole offset table for the pieces that start in the `gaps` of `peb`.
///
/// If a part of the table is lost too, `peb` is stranded.
#[inline(never)]
pub(crate) fn find_strays(
    index: &Index,
    peb: Peb,
    gaps: &[Range<FlashPage>],
) -> Result<Vec<(Descriptor, Address)>> {
    let place = index.flash.mapping(|mapping| mapping.get(peb).record.place);
    let is_stray = |row: &Row| {
        let page = FlashPage(row.address.offset / PAGE_SIZE as u32);
        row.has_piece() && row.address.place == place && gaps.iter().any(|it| it.contains(&page))
    };
    let (mut strays, mut next) = (Vec::new(), Some(Segment(0)).filter(|_| !gaps.is_empty()));
    while let Some(from) = next.take() {
        let found = index.read_patiently(|state| {
            let Some(segment) = state.table.next_segment(from)? else {
                return Ok(Vec::new());
            };
            next = Some(Segment(segment.0 + 1));
            strays_of(state, segment, from, &is_stray)
        });
        match found {
            Ok(found) => strays.extend_from_slice(&found)?,
            Err(Error::Io) if !index.flash.media.answers() => return Err(Error::Io),
            Err(_) => index.flash.strand(peb),
        }
        relax();
    }
    Ok(strays)
}
