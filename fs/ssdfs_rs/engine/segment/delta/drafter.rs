// SPDX-License-Identifier: GPL-2.0

//! Deciding which blocks become deltas, and against what.

use super::draft::Draft;
use super::matcher::{Lead, Matcher};
use super::recent::{Bytes, Entry, RecentId, Ring, WINDOW};
use crate::engine::format::delta::{
    allows_deltas, max_front_len, Body, Source, Stretch, MAX_SOURCES,
};
use crate::engine::format::piece::Class;
use crate::engine::format::{Codec, BLOCK_SIZE};
use crate::engine::segment::charges::ROW_CHARGE;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::index::table::Lookup;
use crate::engine::segment::index::ties::source_row;
use crate::engine::segment::parts::Parts;
use crate::engine::segment::piece::packer::significant_len;
use crate::engine::segment::Staged;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::{Arc, Vec};

/// After this many blocks in a row without a match, only one in that many is searched.
const MISSES_BEFORE_SAMPLING: usize = 32;
const SAMPLE_INTERVAL: usize = 16;
/// And later, one in that many.
const MISSES_OF_A_STREAM: usize = 512;
const STREAM_INTERVAL: usize = 128;
/// A shorter block is neither a delta nor a source.
const MIN_LEN: usize = 256;
/// A source that no delta uses yet has to give this fraction of itself, as all of it will be kept.
const MIN_SHARE: usize = 16;
/// Fewer literals are no source. Storing them again costs less than ever more links.
const MIN_LITERALS: usize = 512;
/// Literals are taken to compress this well.
const LITERALS_RATIO: usize = 2;
/// A longer gap between two stretches is new contents, and not the fault of their source.
const MAX_RENTED_GAP: usize = 256;
/// About what a step costs, and a source: in the piece, its record and the offset table.
const STEP_COST: usize = 3;
const SOURCE_COST: usize = 16;
/// The most that a source is charged: its name in the piece, a link, a pin and a tombstone.
const MAX_SOURCE_CHARGE: usize = max_front_len(1) + 3 * ROW_CHARGE as usize;

/// Whether searching a file's blocks has lately paid off.
#[derive(Default)]
pub(crate) struct MatchHistory {
    /// The blocks since the last delta.
    misses: usize,
    /// Where the last delta ended, and the file block after it.
    lead: Option<(Lead, u64)>,
}

impl MatchHistory {
    /// Counts a block as a miss, and returns whether to search it.
    fn admit(&mut self) -> bool {
        let misses = self.misses;
        self.misses = misses.saturating_add(1);
        match misses {
            ..MISSES_BEFORE_SAMPLING => true,
            MISSES_BEFORE_SAMPLING..MISSES_OF_A_STREAM => misses % SAMPLE_INTERVAL == 0,
            _ => misses % STREAM_INTERVAL == 0,
        }
    }
}

/// A source, and what one delta makes of it.
#[derive(Clone, Copy)]
struct Use {
    id: RecentId,
    copied: usize,
    /// What the places cost at which the block differs from it.
    rent: usize,
}

/// The stretches of a block, and their sources.
struct Match {
    stretches: Vec<Stretch>,
    uses: Vec<Use>,
    lead: Option<Lead>,
}

impl Match {
    /// Keeps the best sources among `stretches`, and numbers them.
    #[inline(never)]
    fn of(ring: &Ring, mut stretches: Vec<Stretch>, lead: Option<Lead>) -> Result<Self> {
        let (mut uses, mut done) = (Vec::<Use>::new(), 0);
        for stretch in stretches.iter() {
            let gap = stretch.at - core::mem::replace(&mut done, stretch.end());
            let Some(id) = stretch.from.and_then(|(place, _)| ring.id_at(place)) else {
                continue;
            };
            let copied = stretch.len;
            match uses.iter_mut().find(|it| it.id == id) {
                None => uses.push(Use {
                    id,
                    copied,
                    rent: STEP_COST,
                })?,
                Some(it) => {
                    it.copied += copied;
                    it.rent += STEP_COST + if gap < MAX_RENTED_GAP { gap } else { 0 };
                }
            }
        }
        uses.retain(|it| {
            let unused = ring.at(it.id.place()).filter(|entry| entry.rent == 0);
            it.copied
                >= unused
                    .map_or(0, |it| it.bytes().len() / MIN_SHARE)
                    .max(WINDOW)
        });
        sort_by_key(&mut uses, |it| BLOCK_SIZE - it.copied);
        uses.truncate(MAX_SOURCES);
        for (place, _) in stretches.iter_mut().filter_map(|it| it.from.as_mut()) {
            let number = uses.iter().position(|it| it.id.place() == *place);
            *place = number.unwrap_or(MAX_SOURCES);
        }
        stretches.retain(|it| it.from.is_none_or(|(nth, _)| nth < MAX_SOURCES));
        Ok(Self {
            stretches,
            uses,
            lead,
        })
    }

    /// Whether it beats the block whole, which is `len` long, or else a diff of about `rival` bytes.
    fn pays(&self, ring: &Ring, len: usize, rival: Option<usize>) -> bool {
        let literals = len - self.stretches.iter().map(|it| it.len).sum::<usize>();
        let overhead = self.stretches.len() * STEP_COST + self.uses.len() * SOURCE_COST;
        let worth = |it: &Use| {
            let entry = ring.at(it.id.place())?;
            (it.copied * entry.cost).checked_div(significant_len(entry.bytes()).max(it.copied))
        };
        // Apart from their neighbours, the literals compress less.
        let saved: usize = self.uses.iter().filter_map(worth).sum();
        saved > 2 * overhead + literals / 2 && rival.is_none_or(|it| 2 * (literals + overhead) < it)
    }
}

/// Whether the live volume can still make a delta against `source`.
pub(super) fn is_stored(state: &IndexState, source: Source) -> Lookup<bool> {
    let row = source_row(state.table.leaf(source.block.segment())?.0, source);
    Ok(row.is_some_and(|row| state.views.live.sees(row) && !row.is_lost()))
}

/// Makes deltas of one file's blocks, and offers the others as sources.
pub(in crate::engine::segment) struct Drafter<'a> {
    parts: &'a Parts,
    user: u32,
    capacity: usize,
    history: &'a mut MatchHistory,
}

impl<'a> Drafter<'a> {
    /// For a file of `user`, if the volume makes deltas.
    pub(in crate::engine::segment) fn new(
        parts: &'a Parts,
        user: u32,
        history: &'a mut MatchHistory,
    ) -> Option<Self> {
        let options = parts.status.options();
        let capacity = Ring::capacity(options.cache_blocks);
        let is_on = allows_deltas(parts.flash.features())
            && parts.status.policy().makes_deltas
            && options.codec != Codec::None;
        (is_on && capacity > 0 && parts.has_ample_space()).then_some(Self {
            parts,
            user,
            capacity,
            history,
        })
    }

    /// A pre-allocated block has to free its room when it is overwritten, so it takes no part.
    fn suits(staged: &Staged) -> bool {
        staged.class == Class::Data
            && staged.codec != Codec::None
            && significant_len(&staged.content) >= MIN_LEN
    }

    /// Makes a delta of the last of `staged` if that pays, even beside a diff of `rival` bytes.
    #[inline(never)]
    pub(in crate::engine::segment) fn draft(
        &mut self,
        staged: &mut [Staged],
        rival: Option<usize>,
    ) -> Result<bool> {
        let Some((last, earlier)) = staged.split_last_mut() else {
            return Ok(false);
        };
        if !self.history.admit() || !Self::suits(last) {
            return Ok(false);
        }
        // Each round but the last removes a source that is gone.
        for _ in 0..MAX_SOURCES {
            let Some(found) = self.search(last, rival)? else {
                break;
            };
            if self.are_there(&found.uses, earlier)? {
                self.history.lead = found.lead.map(|it| (it.carried(), last.owner.index + 1));
                self.history.misses = 0;
                return self.finish(last, &found);
            }
        }
        Ok(false)
    }

    #[inline(never)]
    fn search(&self, staged: &Staged, rival: Option<usize>) -> Result<Option<Match>> {
        let may_diff = self.parts.status.options().diffs;
        let ring = &*self.parts.recent.lock();
        let is_next = |(_, index): &(Lead, u64)| *index == staged.owner.index;
        let mut matcher = Matcher {
            ring,
            block: staged.block,
            may_diff,
            user: self.user,
            bytes: &staged.content[..significant_len(&staged.content)],
            lead: self.history.lead.filter(is_next).map(|it| it.0),
        };
        let found = Match::of(ring, matcher.run()?, matcher.lead)?;
        Ok(found
            .pays(ring, matcher.bytes.len(), rival)
            .then_some(found))
    }

    /// Whether all sources are stored, staged or among `earlier`. The others leave the ring.
    #[inline(never)]
    fn are_there(&self, uses: &[Use], earlier: &[Staged]) -> Result<bool> {
        let (parts, mut are_there) = (self.parts, true);
        for Use { id, .. } in uses {
            // Held, so that no commit ends between the two looks.
            let batches = parts.staging.lock_shared();
            let known = parts
                .recent
                .lock()
                .get(*id)
                .map(|it| (it.block, it.version));
            let is_it = |it: &Staged| it.recent == Some(*id);
            let is_staged =
                known.is_some_and(|(block, _)| batches.staged(block).is_some_and(is_it));
            drop(batches);
            let is_there = match known {
                Some((block, Some(version))) => {
                    match parts
                        .index
                        .read(|state| is_stored(state, Source { block, version }))
                    {
                        Err(Error::NoMemory) => return Err(Error::NoMemory),
                        stored => stored == Ok(true),
                    }
                }
                _ => is_staged || known.is_some() && earlier.iter().any(is_it),
            };
            if !is_there {
                parts.recent.lock().remove(*id);
                are_there = false;
            }
        }
        Ok(are_there)
    }

    #[inline(never)]
    fn finish(&self, staged: &mut Staged, found: &Match) -> Result<bool> {
        let bytes = &staged.content[..significant_len(&staged.content)];
        let body = Body::encode(bytes, &found.stretches)?;
        // It is never charged more than what was reserved for the block.
        if body.len() + (found.uses.len() + 1) * MAX_SOURCE_CHARGE > BLOCK_SIZE {
            return Ok(false);
        }
        let literals = Body::decode(&body)?.literals;
        let literals = (literals.len() >= MIN_LITERALS).then(|| Vec::copy_of(literals));
        let mut draft = Draft {
            sources: Vec::with_capacity(found.uses.len())?,
            stored: Vec::new(),
            deltas: 0,
            body,
            user: self.user,
        };
        let ring = &mut *self.parts.recent.lock();
        for (nth, it) in found.uses.iter().enumerate() {
            ring.charge(it.id, it.rent);
            draft.deltas |= u8::from(ring.get(it.id).is_some_and(|it| it.is_delta())) << nth;
            draft.sources.push(it.id)?;
        }
        if let Some(literals) = literals.transpose()? {
            let cost = literals.len() / LITERALS_RATIO;
            staged.recent = ring.add(Entry::new(
                staged.block,
                Bytes::Literals(literals),
                self.user,
                cost,
            ));
        }
        staged.draft = Some(Arc::new(draft)?);
        Ok(true)
    }

    /// Offers those of `staged` that are packed whole as sources.
    #[inline(never)]
    pub(in crate::engine::segment) fn offer(&self, staged: &mut [Staged]) {
        // A long stream would only push out what is of use.
        if self.history.misses > MISSES_BEFORE_SAMPLING.max(self.capacity / 2) {
            return;
        }
        for write in staged {
            if let Some(packed) = write.packed.as_ref().filter(|_| Self::suits(write)) {
                let bytes = Bytes::Block(write.content.clone());
                let entry = Entry::new(write.block, bytes, self.user, packed.share() as usize);
                let ring = &mut *self.parts.recent.lock();
                write.recent = ring.fit(self.capacity).ok().and_then(|()| ring.add(entry));
            }
        }
    }
}
