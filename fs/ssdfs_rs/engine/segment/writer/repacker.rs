// SPDX-License-Identifier: GPL-2.0

//! The repacker: on a volume that is short of space, it seeks out what [folds](super::folds) would
//! gain from.
//!
//! A pass searches the offset table for the erase blocks that have such bases. It then goes through
//! the logs of those, as only a descriptor says which file a piece belongs to. Nothing depends on
//! it, so it passes over whatever cannot be read.

use super::folds::{Folds, MAX_FOLDED_BLOCKS};
use super::victim::Victim;
use crate::engine::error::retry_alloc;
use crate::engine::format::fragment::Row;
use crate::engine::format::log::Head;
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::record::Descriptor;
use crate::engine::format::tie::Tie;
use crate::engine::format::{Peb, Segment};
use crate::engine::segment::charges::ROW_CHARGE;
use crate::engine::segment::index::loose::Loose;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::index::table::Lookup;
use crate::engine::segment::index::versions::piece_range;
use crate::engine::segment::parts::Parts;
use crate::engine::Result;
use crate::platform::Vec;

/// The most segments that one step searches, and the most descriptors that it looks up.
const STEP_SEGMENTS: usize = 256;
const STEP_LOOKUPS: usize = 4096;
/// A fold has to free a byte for this many that it writes.
const MAX_COST: u64 = 8;

/// The state of a pass between its steps.
#[derive(Default)]
pub(super) struct Repacker {
    /// The segment from which the offset table is still to be searched.
    cursor: Option<Segment>,
    /// The erase blocks that are still to be gone through, last first.
    pebs: Vec<Peb>,
    victim: Option<Victim>,
}

/// What is made from the piece of `row`, if folding that is likely to pay.
fn find_wasteful(state: &IndexState, leaf: (&[Row], &[Tie]), row: &Row) -> Result<Option<Loose>> {
    let loose = state.find_loose(leaf, row)?;
    Ok(loose.filter(|it| it.waste() * MAX_COST >= it.live_bytes()))
}

/// Likewise for a piece of a log, which may be dead.
#[inline(never)]
fn look_up(state: &IndexState, piece: &Descriptor, address: Address) -> Lookup<Option<Loose>> {
    let (rows, ties) = state.table.leaf(piece.block.segment())?;
    let is_it =
        |row: &&Row| (row.address, row.version, row.form) == (address, piece.version, piece.form);
    match rows[piece_range(rows, piece)].iter().find(is_it) {
        Some(row) if row.slot - row.part == piece.block.slot() => {
            Ok(find_wasteful(state, (rows, ties), row)?)
        }
        _ => Ok(None),
    }
}

impl Repacker {
    /// Starts a pass if there is none, and searches some more of the offset table. Returns `false`
    /// if that had all been searched.
    #[inline(never)]
    pub(super) fn search(&mut self, parts: &Parts) -> bool {
        let mut state = parts.index.lock();
        if !core::mem::replace(&mut state.is_repacking, true) {
            (state.new_waste, self.cursor) = (0, Some(Segment(0)));
        }
        drop(state);
        let had_more = self.cursor.is_some();
        for _ in 0..STEP_SEGMENTS {
            let Some(from) = self.cursor.take() else {
                break;
            };
            let _ = retry_alloc(|| {
                parts
                    .index
                    .read(|state| self.search_segment(parts, state, from))
            });
        }
        had_more
    }

    /// Notes the erase blocks of the first segment from `from` on, and moves on from it.
    #[inline(never)]
    fn search_segment(&mut self, parts: &Parts, state: &IndexState, from: Segment) -> Lookup<()> {
        let Some(segment) = state.table.next_segment(from)? else {
            return Ok(());
        };
        self.cursor = Some(Segment(segment.0 + 1));
        let ((rows, ties), mut last) = (state.table.leaf(segment)?, None);
        for row in rows.iter().filter(|row| !row.form.is_diff()) {
            let is_seen = last.replace(row.address) == Some(row.address);
            if is_seen || find_wasteful(state, (rows, ties), row)?.is_none() {
                continue;
            }
            let peb = parts.flash.mapping(|it| it.resolve(row.address.place))?;
            if let Err(place) = self.pebs.binary_search_by(|other| peb.cmp(other)) {
                self.pebs.insert(place, peb)?;
            }
        }
        Ok(())
    }

    /// Makes the next folds, which may be none. After the last, it ends the pass.
    #[inline(never)]
    pub(super) fn plan(&mut self, parts: &Parts) -> Folds {
        let (mut bases, mut folds) = (Vec::new(), Folds::default());
        self.gather(parts, &mut bases);
        folds.pack(parts, bases.iter().copied(), &mut |_, loose, _, bytes| {
            let charge = bytes + u64::from(loose.blocks()) * ROW_CHARGE;
            // Nodes and pre-allocated blocks are charged in full, so only their diffs count.
            let freed = match loose.base.form.class {
                Class::Data => loose.charge.saturating_sub(charge),
                _ => loose.diff_bytes,
            };
            freed * MAX_COST >= bytes
        });
        if parts.groups() {
            folds.head = Head::Cold;
        }
        folds
    }

    #[inline(never)]
    fn gather(&mut self, parts: &Parts, bases: &mut Vec<(Descriptor, Loose)>) {
        let (room, mut bytes, mut blocks) = (parts.space.limits().step_bytes, 0, 0);
        self.victim.take_if(|victim| victim.is_gone(&parts.flash));
        for _ in 0..STEP_LOOKUPS {
            let Some(victim) = &mut self.victim else {
                if self.aim(parts) {
                    continue;
                }
                parts.index.lock().is_repacking = false;
                return;
            };
            let Ok(Some((piece, address))) = victim.next(parts) else {
                self.victim = None;
                continue;
            };
            if piece.form.class == Class::Table || piece.form.is_diff() {
                continue;
            }
            let found = || parts.index.read(|state| look_up(state, &piece, address));
            let Ok(Some(loose)) = retry_alloc(found) else {
                continue;
            };
            (bytes, blocks) = (bytes + loose.charge, blocks + loose.blocks());
            if !bases.is_empty() && (bytes > room || blocks > MAX_FOLDED_BLOCKS) {
                let _ = victim.put_back(piece, address);
                return;
            }
            let _ = retry_alloc(|| bases.push((piece, loose)));
        }
    }

    /// Goes on to the next erase block, and returns whether there was any.
    #[inline(never)]
    fn aim(&mut self, parts: &Parts) -> bool {
        let Some(peb) = self.pebs.pop() else {
            self.pebs = Vec::new();
            return false;
        };
        // The volume may have shrunk.
        if peb.0 < parts.flash.geometry().pebs {
            self.victim =
                Some(Victim::new(&parts.flash, peb)).filter(|it| !it.is_gone(&parts.flash));
        }
        true
    }
}
