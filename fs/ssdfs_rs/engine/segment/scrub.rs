// SPDX-License-Identifier: GPL-2.0

//! Looking over all that a mounted volume stores: is it intact, and how well does it compress?

use super::index::ties::each_source;
use super::index::Index;
use super::parts::Parts;
use super::{Store, View};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::piece::Class;
use crate::engine::format::{BlockNo, Segment, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::engine::{Error, Result};
use crate::platform::{relax, Vec};

/// About the most pieces that are read together.
const SCRUB_ROWS: usize = 128;
/// The most segments from which compression is estimated.
const SAMPLES: u64 = 512;

/// What a scrub found in one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scrubbed {
    /// The segment.
    pub segment: Segment,
    /// A bit for each block of which some version cannot be read, or fails its checksum.
    pub damaged: u128,
    /// The bytes that were checked.
    pub bytes: u64,
}

/// Checks, on the device, every version of every block in the first segment from `from` on
/// that has any. Damage to the offset table itself is an error.
pub(crate) fn scrub_step(store: &Store, from: Segment) -> Result<Option<Scrubbed>> {
    let index = &store.parts.index;
    if from >= BlockNo::END.segment() {
        return Ok(None);
    }
    let Some(segment) = index.read(|state| state.table.next_segment(from))? else {
        return Ok(None);
    };
    let mut found = Scrubbed {
        segment,
        damaged: 0,
        bytes: 0,
    };
    // The fragments may have come from the cache. Each is checked with its first segment.
    let mut key = FragmentKey::leaf(segment);
    while key != FragmentKey::ROOT && key.first_segment() >= from {
        // A checkpoint links a fragment's new pieces before their log is written.
        let writer = store.lock_writer();
        let (rows, plan) = index.read(|state| {
            let rows = state.table.pieces_of(key)?;
            Ok((Vec::copy_of(rows)?, index.plan(rows.iter())?))
        })?;
        drop(writer);
        let fetched = plan.fetch()?;
        for row in rows.iter() {
            found.bytes += fetched.piece(row.address, row.checksum)?.len() as u64;
        }
        key = key.parent().0;
    }
    let mut slot = 0;
    while u64::from(slot) < SEGMENT_BLOCKS {
        slot = scrub_slots(index, &mut found, slot)?;
    }
    Ok(Some(found))
}

/// Checks whole slots from `first` on, to about [`SCRUB_ROWS`], and returns the next slot.
fn scrub_slots(index: &Index, found: &mut Scrubbed, first: u8) -> Result<u8> {
    let (rows, end, plan) = index.read(|state| {
        let (all, ties) = state.table.leaf(found.segment)?;
        let rest = &all[all.partition_point(|row| row.slot < first)..];
        let last = rest.get(SCRUB_ROWS - 1);
        let end = last.map_or(SEGMENT_BLOCKS as u8, |row| row.slot + 1);
        let mut rows = Vec::copy_of(&rest[..rest.partition_point(|row| row.slot < end)])?;
        // What only a deleted snapshot had waits for the sweep, and its damage touches nobody. That
        // of a source touches its deltas.
        if state.sweep.is_some() || !ties.is_empty() {
            let mut needed = state.views.needed(&rows)?.into_iter();
            rows.retain(|_| needed.next() == Some(true));
        }
        rows.retain(|row| row.address.len > 0);
        let mut sources = Vec::new();
        for base in rows.iter() {
            let slot = base.slot;
            each_source(&state.table, ties, base, &mut |_, row| {
                sources.push(Row { slot, ..*row })
            })?;
        }
        rows.extend_from_slice(&sources)?;
        let plan = index.plan(rows.iter())?;
        Ok((rows, end, plan))
    })?;
    let fetched = plan.fetch()?;
    for run in rows.chunk_by(|left, right| left.address == right.address) {
        let Row {
            address, checksum, ..
        } = run[0];
        found.bytes += u64::from(address.len);
        if fetched.piece(address, checksum).is_err() || run[0].is_lost() {
            run.iter().for_each(|row| found.damaged |= 1 << row.slot);
        }
    }
    Ok(end)
}

/// Those of `blocks` in `segment`, a bit each, that `view` has and cannot read from the device.
pub(crate) fn scrub_view(
    store: &Store,
    view: View,
    segment: Segment,
    blocks: u128,
) -> Result<u128> {
    if segment >= BlockNo::END.segment() {
        return Err(Error::Invalid("there is no such segment"));
    }
    let (index, mut damaged) = (&store.parts.index, 0);
    index.lock_shared().views.get(view)?;
    for slot in (0..SEGMENT_BLOCKS as u8).filter(|slot| blocks >> slot & 1 == 1) {
        match verify_block(index, view, segment.block(slot)) {
            Err(error) if error.is_damage() => damaged |= 1 << slot,
            verified => verified?,
        }
    }
    Ok(damaged)
}

/// Reads the pieces of `block` and its sources, past every cache. A free block has none.
#[inline(never)]
fn verify_block(index: &Index, view: View, block: BlockNo) -> Result<()> {
    let (rows, plan) = index.read(|state| {
        let mut rows = Vec::new();
        state
            .chain(view, block)?
            .try_for_each(|row| rows.push(*row))?;
        if let Some(&base) = rows.first() {
            let (_, ties) = state.table.leaf(block.segment())?;
            each_source(&state.table, ties, &base, &mut |_, row| rows.push(*row))?;
        }
        let plan = index.plan(rows.iter())?;
        Ok((rows, plan))
    })?;
    let fetched = plan.fetch()?;
    rows.iter().try_for_each(|row| match row.is_lost() {
        true => Err(Error::LOST),
        false => fetched.piece(row.address, row.checksum).map(drop),
    })
}

/// The bytes in an even sample of the files' blocks, and the bytes that store those.
pub(crate) fn sample_compression(parts: &Parts) -> Result<(u64, u64)> {
    let segments = parts
        .staging
        .lock_shared()
        .next_block
        .div_ceil(SEGMENT_BLOCKS);
    let (mut plain, mut stored) = (0, 0);
    for segment in (0..segments).step_by(segments.div_ceil(SAMPLES).max(1) as usize) {
        parts.index.read(|state| {
            let rows = state.table.rows(FragmentKey::leaf(Segment(segment)))?;
            let is_data = |row: &&Row| row.form.class != Class::Node && row.address.len > 0;
            for row in rows.iter().filter(is_data) {
                plain += if row.form.is_diff() {
                    0
                } else {
                    BLOCK_SIZE as u64
                };
                stored += u64::from(row.address.len.div_ceil(row.form.blocks.max(1).into()));
            }
            Ok(())
        })?;
        relax();
    }
    Ok((plain, stored))
}
