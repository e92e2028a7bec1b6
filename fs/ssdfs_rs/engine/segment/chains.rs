// SPDX-License-Identifier: GPL-2.0

//! Finding the rows of many blocks at once, and the pieces that reading them takes.

use super::index::state::IndexState;
use super::index::table::Lookup;
use super::index::ties::{each_source, NO_SOURCE};
use super::index::versions::{slot_range, Lineage};
use super::View;
use crate::engine::few::Few;
use crate::engine::flash::{Piece, ReadPlan};
use crate::engine::format::delta::Source;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Class, Kind};
use crate::engine::format::tie::Tie;
use crate::engine::format::{BlockNo, Codec, Extent};
use crate::engine::{FileBlock, Result};
use crate::platform::Vec;

/// Logical blocks, and where the first of them goes in what is being read.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub(crate) extent: Extent,
    pub(crate) index: FileBlock,
}

impl Stretch {
    fn single(start: BlockNo, index: FileBlock) -> Self {
        let extent = Extent { start, len: 1 };
        Self { extent, index }
    }

    /// `blocks`, each of which goes to its position among them.
    pub(super) fn list(blocks: &[BlockNo]) -> Result<Few<Self>> {
        let mut list = Few::default();
        for (nth, block) in (0..).zip(blocks) {
            Self::single(*block, FileBlock(nth)).append_to(&mut list)?;
        }
        Ok(list)
    }

    /// A stretch for each of its blocks.
    pub(super) fn singles(&self) -> impl Iterator<Item = Self> + '_ {
        (0..self.extent.len).map(|nth| Self::single(self.extent.start.plus(nth), self.index + nth))
    }

    /// Adds it to `list`, as a part of the last one if it follows that.
    pub(super) fn append_to(self, list: &mut Few<Self>) -> Result<()> {
        let leads_here = |last: &&mut Self| {
            (last.extent.end(), last.index + last.extent.len) == (self.extent.start, self.index)
        };
        let Some(last) = list.last_mut().filter(leads_here) else {
            return list.push(self);
        };
        last.extent.len += self.extent.len;
        Ok(())
    }
}

/// One block of a read.
struct Link {
    index: FileBlock,
    /// Where its rows end.
    end: u32,
    is_skipped: bool,
}

impl Link {
    fn new(index: FileBlock, end: usize) -> Self {
        Self {
            index,
            end: end as u32,
            is_skipped: false,
        }
    }
}

/// The base and the diffs of several blocks.
#[derive(Default)]
pub(super) struct Chains {
    rows: Few<Row>,
    /// In ascending order.
    links: Few<Link>,
    /// Those of the deltas, in ascending order.
    sources: Vec<(Source, Row)>,
    has_free_block: bool,
}

impl Chains {
    /// Takes the rows of `stretches`, in place of any that it had, and returns their pieces.
    #[inline(never)]
    pub(super) fn look_up(
        &mut self,
        state: &IndexState,
        view: View,
        stretches: &[Stretch],
    ) -> Lookup<Few<Piece>> {
        let count = stretches.iter().map(|it| it.extent.len as usize).sum();
        (self.rows, self.links) = (Few::with_capacity(count)?, Few::with_capacity(count)?);
        self.sources.clear();
        let (lineage, mut pieces) = (state.views.get(view)?, Few::with_capacity(count)?);
        // The blocks of a run have one piece between them.
        let mut last_run = None;
        for Stretch {
            mut extent,
            mut index,
        } in stretches.iter().copied()
        {
            while extent.len > 0 {
                let (fragment, ties) = state.table.leaf(extent.start.segment())?;
                let own = slot_range(fragment, extent.start.slot());
                let plain = count_plain(&fragment[own.start..], extent, lineage);
                if plain > 0 {
                    self.add_plain(&fragment[own.start..][..plain], index, &mut pieces)?;
                } else {
                    let rows = &fragment[own];
                    let chain = lineage.chain(rows)?;
                    self.add(rows, chain.positions(), index, &mut last_run, &mut pieces)?;
                    if let Some(base) = chain.positions().first().filter(|_| !ties.is_empty()) {
                        self.add_sources(state, ties, &rows[*base], &mut pieces)?;
                    }
                }
                let len = plain.max(1) as u64;
                (extent.start, extent.len, index) =
                    (extent.start.plus(len), extent.len - len, index + len);
            }
        }
        Ok(pieces)
    }

    /// Adds a block for each of `rows`.
    #[inline(never)]
    fn add_plain(&mut self, rows: &[Row], first: FileBlock, pieces: &mut Few<Piece>) -> Result<()> {
        let (before, index) = (self.rows.len(), |nth| {
            FileBlock(first.0.wrapping_add(nth as u64))
        });
        self.rows.extend(rows.iter().copied())?;
        pieces
            .extend((rows.iter().enumerate()).map(|(nth, row)| piece_of(row, Some(index(nth)))))?;
        (self.links)
            .extend((0..rows.len()).map(|nth| Link::new(index(nth), before.wrapping_add(nth + 1))))
    }

    /// Adds the block whose chain is at `positions` of `rows`.
    #[inline(never)]
    fn add<'r>(
        &mut self,
        rows: &'r [Row],
        positions: &[usize],
        index: FileBlock,
        last_run: &mut Option<&'r Row>,
        pieces: &mut Few<Piece>,
    ) -> Result<()> {
        self.has_free_block |= positions.is_empty();
        for row in positions.iter().map(|position| &rows[*position]) {
            self.rows.push(*row)?;
            let is_same = |run: &Row| (run.address, run.checksum) == (row.address, row.checksum);
            if row.form.blocks == 1 || !last_run.replace(row).is_some_and(is_same) {
                let target = Some(index).filter(|_| positions.len() == 1 && is_plain(row));
                pieces.push(piece_of(row, target))?;
            }
        }
        self.links.push(Link::new(index, self.rows.len()))
    }

    /// Adds the sources of `base`, whose fragment has `ties`.
    #[inline(never)]
    fn add_sources(
        &mut self,
        state: &IndexState,
        ties: &[Tie],
        base: &Row,
        pieces: &mut Few<Piece>,
    ) -> Lookup<()> {
        each_source(&state.table, ties, base, &mut |source, row| {
            let Err(place) = self.sources.binary_search_by_key(&source, |it| it.0) else {
                return Ok(());
            };
            self.sources.insert(place, (source, *row))?;
            pieces.push(piece_of(row, None))
        })
    }

    /// The row of a source of one of its deltas.
    pub(super) fn source(&self, source: Source) -> Result<&Row> {
        let place = self.sources.binary_search_by_key(&source, |it| it.0);
        place.map(|place| &self.sources[place].1).or(Err(NO_SOURCE))
    }

    pub(super) fn has_free_block(&self) -> bool {
        self.has_free_block
    }

    /// Whether some block is compressed together with others.
    pub(super) fn has_runs(&self) -> bool {
        self.rows.iter().any(|row| row.form.blocks > 1)
    }

    /// Leaves out the blocks that `plan` has delivered.
    #[inline(never)]
    pub(super) fn skip(&mut self, plan: &ReadPlan<'_>) {
        for index in plan.delivered() {
            if let Ok(nth) = self.links.binary_search_by_key(&index, |link| link.index) {
                self.links[nth].is_skipped = true;
            }
        }
    }

    /// Each block's place and rows. A free block has none.
    pub(super) fn iter(&self) -> impl Iterator<Item = (FileBlock, &[Row])> {
        let mut start = 0;
        self.links.iter().filter_map(move |link| {
            let rows = core::mem::replace(&mut start, link.end as usize)..link.end as usize;
            (!link.is_skipped).then(|| (link.index, &self.rows[rows]))
        })
    }
}

/// Whether the bytes of its piece are the block's own.
fn is_plain(row: &Row) -> bool {
    row.form.kind == Kind::Whole && row.form.codec == Codec::None && row.form.class != Class::Table
}

/// How many blocks at the start of `extent` have just one row, which is plain and in `lineage`. Their
/// fragment has `rows` from there on.
#[inline(never)]
fn count_plain(rows: &[Row], extent: Extent, lineage: &Lineage) -> usize {
    let Some(first) = rows
        .first()
        .filter(|row| is_plain(row) && lineage.sees(row))
    else {
        return 0;
    };
    let (mut count, mut slot, mut version) = (0, extent.start.slot(), first.version);
    for row in rows.iter().take(extent.len as usize) {
        let is_seen =
            core::mem::replace(&mut version, row.version) == row.version || lineage.sees(row);
        if row.slot != slot || row.form != first.form || !is_seen {
            break;
        }
        (count, slot) = (count + 1, slot.wrapping_add(1));
    }
    let has_more = count > 0
        && rows
            .get(count)
            .is_some_and(|it| it.slot == rows[count - 1].slot);
    count - usize::from(has_more)
}

fn piece_of(row: &Row, target: Option<FileBlock>) -> Piece {
    Piece {
        address: row.address,
        checksum: row.checksum,
        target,
    }
}
