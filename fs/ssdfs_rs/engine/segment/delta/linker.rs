// SPDX-License-Identifier: GPL-2.0

//! A commit's part in deltas: it links new ones to their sources, and sweeps the links of old ones.

use super::drafter::is_stored;
use super::recent::{Bytes, Entry, RecentId};
use super::Draft;
use crate::engine::format::delta::{self, Delta, Source};
use crate::engine::format::fragment::MAX_ROW_LEN;
use crate::engine::format::record::MAX_RECORD_LEN;
use crate::engine::format::tie::{encode_links, encode_sweep_from, slot_ties, Tie};
use crate::engine::format::{BlockNo, Codec, Extent, Segment};
use crate::engine::segment::charges::PIECE_OVERHEAD;
use crate::engine::segment::index::table::FRAGMENT_COST;
use crate::engine::segment::parts::Parts;
use crate::engine::segment::piece::packer::Packer;
use crate::engine::segment::piece::Packed;
use crate::engine::segment::Staged;
use crate::engine::{Error, Result};
use crate::platform::{Arc, Vec};

/// A commit's sweeps may fill this fraction of the offset table's backlog.
const SWEEPS_PER_CHECKPOINT: u64 = 4;
/// Dropping a link changes a slot that has about this many rows and ties.
const LINK_COST: u64 = 3 * MAX_ROW_LEN as u64;

/// A block with this many ties gets no more, which bounds the size of a fragment.
const MAX_TIES: usize = 64;

/// A delta that has its sources, and has not been packed yet.
pub(in crate::engine::segment) struct Linked {
    draft: Arc<Draft>,
    sources: Vec<Source>,
}

impl Linked {
    /// The most that it takes if it is not compressed.
    pub(in crate::engine::segment) fn plain_len(&self) -> usize {
        delta::max_front_len(self.sources.len()) + self.draft.body.len()
    }

    /// Its piece, which is compressed with `codec` if that pays.
    #[inline(never)]
    pub(in crate::engine::segment) fn pack(
        self,
        packer: &Packer<'_>,
        codec: Codec,
    ) -> Result<Arc<Packed>> {
        let Self { draft, sources } = self;
        let packed = packer.compress_edits(codec, &draft.body)?;
        let delta = Delta {
            sources,
            deltas: draft.deltas,
            codec: if packed.is_some() { codec } else { Codec::None },
            body: packed.as_deref().unwrap_or(&draft.body),
        };
        Packed::of(delta::FORM, delta.encode()?)
    }
}

/// What changes in the ring once a block is committed.
enum Outcome {
    Stored(RecentId),
    /// Its draft has come to nothing, so it is a source in full.
    Whole(Option<RecentId>, Entry),
}

/// The ties of one commit.
#[derive(Default)]
pub(in crate::engine::segment) struct Linker {
    /// By position in the batch: the sources of each draft that stands. Empty if it has none.
    sources: Vec<Option<Vec<Source>>>,
    outcomes: Vec<Outcome>,
    /// The records that come first.
    pub(in crate::engine::segment) records: Vec<Vec<u8>>,
    /// The segments to sweep, last of all.
    pub(in crate::engine::segment) sweeps: Vec<Segment>,
    sweep_cost: u64,
    sweep_from: Option<Segment>,
    /// The last segment that was found to have nothing to unlink.
    untied: Option<Segment>,
}

/// Whether `block` can take another tie, and is stored with the version `wanted` if there is one.
fn can_tie(parts: &Parts, block: BlockNo, wanted: Option<u64>) -> Result<bool> {
    let answer = parts.index.read(|state| {
        let (_, ties) = state.table.leaf(block.segment())?;
        let is_there = wanted.map_or(Ok(true), |version| {
            is_stored(state, Source { block, version })
        });
        Ok(is_there? && slot_ties(ties, block.slot()).len() < MAX_TIES)
    });
    // Whatever is wrong with the source, the block can do without it.
    answer.or_else(|error| {
        if error == Error::NoMemory {
            Err(error)
        } else {
            Ok(false)
        }
    })
}

impl Linker {
    /// Finds the sources of the drafts among `staged`, which is in order and will have `version`.
    #[inline(never)]
    pub(in crate::engine::segment) fn resolve(
        &mut self,
        parts: &Parts,
        staged: &[Staged],
        version: u64,
    ) -> Result<()> {
        if staged.iter().all(|it| it.draft.is_none()) {
            return Ok(());
        }
        // A snapshot keeps its rows in any case.
        let has_space = parts.has_ample_space();
        let pays = |draft: &Arc<Draft>| has_space || !draft.stored.is_empty();
        self.sources.reserve(staged.len())?;
        for write in staged {
            let may_stand =
                write.draft.as_ref().is_some_and(pays) && can_tie(parts, write.block, None)?;
            self.sources.push(may_stand.then(Vec::new))?;
        }
        // A draft that falls takes those along that copy its literals.
        let mut has_fallen = true;
        while core::mem::take(&mut has_fallen) {
            for (nth, write) in staged.iter().enumerate() {
                if let (Some(draft), Some(_)) = (&write.draft, &self.sources[nth]) {
                    self.sources[nth] = self.sources_of(parts, draft, staged, version)?;
                    has_fallen |= self.sources[nth].is_none();
                }
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn sources_of(
        &self,
        parts: &Parts,
        draft: &Draft,
        staged: &[Staged],
        version: u64,
    ) -> Result<Option<Vec<Source>>> {
        let mut sources = Vec::with_capacity(draft.sources.len())?;
        for source in draft.stored.iter() {
            if !can_tie(parts, source.block, None)? {
                return Ok(None);
            }
            sources.push(*source)?;
        }
        for id in draft.sources.iter() {
            let known = parts
                .recent
                .lock()
                .get(*id)
                .map(|it| (it.block, it.version));
            let Some((block, stored)) = known else {
                return Ok(None);
            };
            let version = stored.unwrap_or(version);
            let source = Source { block, version };
            let stands = |nth: usize| {
                let is_as_offered = staged[nth].draft.is_none() || self.sources[nth].is_some();
                staged[nth].recent == Some(*id) && is_as_offered
            };
            let is_staged = || {
                staged
                    .binary_search_by_key(&block, |it| it.block)
                    .is_ok_and(stands)
            };
            if !((stored.is_some() || is_staged()) && can_tie(parts, block, stored)?) {
                return Ok(None);
            }
            sources.push(source)?;
        }
        Ok(Some(sources))
    }

    /// Links the `nth` block of the batch, if it has a draft that stands, and returns that.
    #[inline(never)]
    pub(in crate::engine::segment) fn link(
        &mut self,
        nth: usize,
        staged: &Staged,
        version: u64,
    ) -> Result<Option<Linked>> {
        let sources = self.sources.get_mut(nth).and_then(Option::take);
        let (Some(draft), Some(sources)) = (staged.draft.clone(), sources) else {
            return Ok(None);
        };
        let (block, mut record) = (staged.block, Vec::with_capacity(MAX_RECORD_LEN)?);
        encode_links(Source { block, version }, &sources, &mut record)?;
        self.records.push(record)?;
        Ok(Some(Linked { draft, sources }))
    }

    /// About the bytes of its records.
    pub(in crate::engine::segment) fn bytes(&self) -> usize {
        self.link_bytes() + self.sweeps.len() * PIECE_OVERHEAD as usize
    }

    /// Those of them that come before the commit's pieces.
    pub(in crate::engine::segment) fn link_bytes(&self) -> usize {
        self.records.iter().map(|it| it.len()).sum()
    }

    /// Learns that `staged` is stored as `packed`.
    pub(in crate::engine::segment) fn note(
        &mut self,
        staged: &Staged,
        packed: &Packed,
    ) -> Result<()> {
        match (&staged.draft, staged.recent) {
            (Some(draft), id) if !delta::is_delta(packed.form, packed.bytes()) => {
                let bytes = Bytes::Block(staged.content.clone());
                let entry = Entry::new(staged.block, bytes, draft.user, packed.share() as usize);
                self.outcomes.push(Outcome::Whole(id, entry))
            }
            (_, Some(id)) => self.outcomes.push(Outcome::Stored(id)),
            _ => Ok(()),
        }
    }

    /// Has the links of the deltas in `extent` swept, as those blocks are replaced or freed.
    #[inline(never)]
    pub(in crate::engine::segment) fn unlink(
        &mut self,
        parts: &Parts,
        extent: Extent,
    ) -> Result<()> {
        let budget = parts.space.limits().table_bytes / SWEEPS_PER_CHECKPOINT;
        for segment in
            (extent.start.segment().0..=BlockNo(extent.end().0 - 1).segment().0).map(Segment)
        {
            if self.untied == Some(segment) {
                continue;
            }
            let cost = parts.index.read(|state| {
                let (_, ties) = state.table.leaf(segment)?;
                if ties.is_empty() || state.sweep.is_some_and(|from| from <= segment) {
                    self.untied = Some(segment);
                    return Ok(0);
                }
                Ok(cost_of_unlinking(ties, segment, extent))
            })?;
            if cost == 0 {
                continue;
            }
            // Of a segment that is swept all links go, whatever they cost.
            if !self.sweeps.contains(&segment) {
                match self.sweep_cost < budget {
                    true => self.sweeps.push(segment)?,
                    false => {
                        self.sweep_from = Some(self.sweep_from.unwrap_or(segment).min(segment))
                    }
                }
            }
            self.sweep_cost += cost;
        }
        Ok(())
    }

    /// Leaves to the background what [`Linker::unlink`] could not afford.
    pub(in crate::engine::segment) fn defer(&mut self) -> Result<()> {
        let Some(from) = self.sweep_from.take() else {
            return Ok(());
        };
        let mut record = Vec::new();
        encode_sweep_from(from, &mut record).and_then(|()| self.records.push(record))
    }

    /// Tells the ring what has been committed as `version`.
    pub(in crate::engine::segment) fn end(self, parts: &Parts, version: u64) {
        if self.outcomes.is_empty() {
            return;
        }
        let ring = &mut *parts.recent.lock();
        for outcome in self.outcomes {
            let id = match outcome {
                Outcome::Stored(id) => Some(id),
                Outcome::Whole(old, entry) => {
                    old.into_iter().for_each(|old| ring.remove(old));
                    ring.add(entry)
                }
            };
            if let Some(entry) = id.and_then(|id| ring.get(id)) {
                entry.version = Some(version);
            }
        }
    }
}

/// What dropping the links of `extent` among the `ties` of `segment` adds to the table's backlog.
fn cost_of_unlinking(ties: &[Tie], segment: Segment, extent: Extent) -> u64 {
    let first = ties.partition_point(|tie| segment.block(tie.slot) < extent.start);
    let own = ties[first..].iter();
    let own = own.take_while(|tie| extent.contains(segment.block(tie.slot)));
    let (mut cost, mut last) = (0, None);
    for far in own.filter_map(Tie::source).map(|it| it.block.segment()) {
        cost += LINK_COST + FRAGMENT_COST * u64::from(last.replace(far) != Some(far));
    }
    cost
}
