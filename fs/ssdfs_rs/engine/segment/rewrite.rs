// SPDX-License-Identifier: GPL-2.0

//! What storing some of the live volume's blocks again would gain.

use super::charges::{logged_len, new_piece_charge, piece_charge, ROW_CHARGE};
use super::index::state::IndexState;
use super::index::table::Lookup;
use super::index::ties::{is_pinned, sources_of};
use super::index::versions::run_range;
use super::parts::Parts;
use super::piece::noise::NoiseHistory;
use super::piece::packer::Packer;
use super::{Staged, View};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::Address;
use crate::engine::format::BlockNo;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::{Codecs, Vec};

/// Runs are worth repacking once this fraction of their bytes is dead.
const DEAD_SHARE: u64 = 8;
/// Pieces that are no further apart are read with one request.
const MAX_GAP: u64 = 32 << 10;
/// Blocks that were written together still take a request for each area of a log, and one for about
/// so many bytes, as logs and erase blocks end.
const AREAS: u64 = 2;
const BYTES_PER_REQUEST: u64 = 64 << 10;

/// How one block is stored.
#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    pub(crate) base: Row,
    /// Or is a delta.
    has_diffs: bool,
    /// Its share of what its pieces and rows are charged, and the part of that for dead blocks.
    pub(crate) charge: u64,
    dead_bytes: u64,
    /// Whether a snapshot has its pieces, and whether a delta copies from its base or run.
    pub(crate) is_frozen: bool,
    is_source: bool,
}

impl Footprint {
    /// That of `block`, which a file maps.
    #[inline(never)]
    pub(crate) fn of(state: &IndexState, block: BlockNo) -> Lookup<Self> {
        let mut chain = state.chain(View::LIVE, block)?;
        let (rows, ties) = state.table.leaf(block.segment())?;
        let is_frozen = !chain.clone().all(|row| state.is_replaceable(row));
        let base = *chain
            .next()
            .ok_or(Error::Corrupt("an extent maps a free block"))?;
        let sharers = rows[run_range(rows, &base)]
            .iter()
            .filter(|row| row.address == base.address);
        let is_source = sharers.clone().any(|row| is_pinned(ties, row));
        let (sharers, len) = (sharers.count().max(1) as u64, u64::from(base.address.len));
        let diffs: u64 = chain.map(|row| piece_charge(row) + ROW_CHARGE).sum();
        Ok(Self {
            base,
            has_diffs: diffs > 0 || sources_of(ties, &base).next().is_some(),
            charge: piece_charge(&base) / sharers + ROW_CHARGE + diffs,
            dead_bytes: (len / sharers).saturating_sub(len / u64::from(base.form.blocks.max(1))),
            is_frozen,
            is_source,
        })
    }

    /// Whether a new base frees its pieces.
    pub(crate) fn is_replaceable(&self) -> bool {
        !self.is_frozen && !self.is_source
    }

    /// Whether a new base would only be a second copy of what deltas keep.
    pub(crate) fn is_whole_source(&self) -> bool {
        self.is_source && !self.has_diffs
    }
}

/// Whether blocks that are read together have diffs, lie in runs that are partly dead, or lie apart.
#[inline(never)]
pub(crate) fn are_untidy<'a>(blocks: impl Iterator<Item = &'a Footprint>) -> Result<bool> {
    let (mut addresses, mut charge, mut dead_bytes) = (Vec::new(), 0, 0);
    for block in blocks {
        if block.has_diffs {
            return Ok(true);
        }
        addresses.push(block.base.address)?;
        (charge, dead_bytes) = (charge + block.charge, dead_bytes + block.dead_bytes);
    }
    sort_by_key(&mut addresses, |address| *address);
    let are_close = |left: &Address, right: &Address| {
        left.place == right.place && u64::from(right.offset) <= left.end() + MAX_GAP
    };
    let requests = addresses.chunk_by(are_close).count() as u64;
    Ok(dead_bytes * DEAD_SHARE > charge || requests > AREAS + charge / BYTES_PER_REQUEST)
}

/// Packs up to 64 blocks of one file whole. Returns the bytes that they add to logs, and what they
/// will be charged.
#[inline(never)]
pub(crate) fn pack_whole(
    parts: &Parts,
    codecs: &Codecs,
    staged: &mut [Staged],
) -> Result<(u64, u64)> {
    let max_piece = parts.space.limits().max_piece;
    Packer { codecs, max_piece }.pack_all(staged, 0, &mut NoiseHistory::default())?;
    let (mut bytes, mut charge) = (0, 0);
    for (_, packed) in Staged::pieces(staged) {
        bytes += logged_len(packed.bytes().len() as u64);
        charge += new_piece_charge(packed.form, packed.bytes().len());
    }
    Ok((bytes, charge))
}
