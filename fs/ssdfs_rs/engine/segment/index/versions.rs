// SPDX-License-Identifier: GPL-2.0

//! Which of a block's rows a view sees.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::error::ensure;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Kind, MAX_DIFFS};
use crate::engine::format::record::Descriptor;
use crate::engine::format::snapshot::History;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The live volume, or one snapshot of it by its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct View(pub u32);

impl View {
    /// The live volume.
    pub const LIVE: Self = Self(0);
}

/// The versions that one view sees: its own and its ancestors', latest first.
pub struct Lineage(Vec<Range<u64>>);

impl Lineage {
    /// For a view that has the versions `own` and descends from `parent`.
    pub fn new(history: &History, own: Range<u64>, mut parent: u32) -> Result<Self> {
        let mut ranges = Vec::copy_of(&[own])?;
        while let Some(snapshot) = history.get(parent) {
            match ranges.last_mut() {
                Some(last) if last.start == snapshot.end => last.start = snapshot.first,
                _ => ranges.push(snapshot.first..snapshot.end)?,
            }
            parent = snapshot.parent;
        }
        Ok(Self(ranges))
    }

    /// Where the latest of its ranges starts that has any versions.
    #[cfg(not(MODULE))]
    pub fn last_start(&self) -> Option<u64> {
        self.0.iter().find(|it| !it.is_empty()).map(|it| it.start)
    }

    /// Whether the view has the version of `row`.
    pub fn sees(&self, row: &Row) -> bool {
        self.has_version(row.version)
    }

    /// Whether `version` is the view's own or an ancestor's.
    pub fn has_version(&self, version: u64) -> bool {
        self.0.iter().any(|range| range.contains(&version))
    }

    /// The first version that only one of this and `other` has.
    pub(crate) fn fork(&self, other: &Self) -> u64 {
        let bounds = (self.0.iter().chain(other.0.iter())).flat_map(|it| [it.start, it.end]);
        let differing = bounds.filter(|it| self.has_version(*it) != other.has_version(*it));
        differing.min().unwrap_or(u64::MAX)
    }

    /// Whether `rows` are just a base, and the view has it. Most blocks are like that.
    pub(crate) fn sees_alone(&self, rows: &[Row]) -> bool {
        matches!(rows, [row] if row.form.kind == Kind::Whole && self.sees(row))
    }

    /// What this view makes of `rows`, which are one block's.
    pub fn chain(&self, rows: &[Row]) -> Result<Chain> {
        let mut chain = Chain {
            positions: [0; MAX_DIFFS + 1],
            len: 0,
            tombstone: None,
        };
        let mut skips_diffs = false;
        for (position, row) in rows
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, row)| self.sees(row))
        {
            match row.form.kind {
                Kind::Tombstone => {
                    chain.tombstone = Some(position);
                    break;
                }
                Kind::Delta | Kind::Cumulative if skips_diffs => continue,
                kind => skips_diffs = kind == Kind::Cumulative,
            }
            ensure(chain.len <= MAX_DIFFS, "a block has too many diffs")?;
            chain.positions[chain.len] = position;
            chain.len += 1;
            if row.form.kind == Kind::Whole {
                chain.positions[..chain.len].reverse();
                return Ok(chain);
            }
        }
        ensure(chain.len == 0, "a diff has no base")?;
        Ok(chain)
    }
}

/// The lineage of the live volume, and of each snapshot that has a name.
pub struct Views {
    /// The live volume's.
    pub live: Lineage,
    /// The snapshots'.
    pub snapshots: Vec<(View, Lineage)>,
}

impl Views {
    /// The views that `history` has.
    pub fn of(history: &History) -> Result<Self> {
        let mut snapshots = Vec::new();
        for it in history.snapshots.iter().filter(|it| !it.name().is_empty()) {
            snapshots.push((
                View(it.id),
                Lineage::new(history, it.first..it.end, it.parent)?,
            ))?;
        }
        let live = Lineage::new(history, history.live_first..u64::MAX, history.live_parent)?;
        Ok(Self { live, snapshots })
    }

    /// The lineage of `view`.
    pub fn get(&self, view: View) -> Result<&Lineage> {
        let snapshot = || {
            self.snapshots
                .iter()
                .find(|(other, _)| *other == view)
                .map(|(_, it)| it)
        };
        (view == View::LIVE)
            .then_some(&self.live)
            .or_else(snapshot)
            .ok_or(Error::NotFound)
    }

    /// The lineage of each snapshot, and then the live volume's.
    pub(crate) fn lineages(&self) -> impl Iterator<Item = &Lineage> {
        self.snapshots.iter().map(|(_, it)| it).chain([&self.live])
    }

    /// Which of one segment's `rows` some view needs.
    pub fn needed(&self, rows: &[Row]) -> Result<Vec<bool>> {
        self.needed_with(rows, &|_| false)
    }

    /// Like [`Views::needed`], where the rows that are `held` stay in any case.
    pub(crate) fn needed_with(
        &self,
        rows: &[Row],
        held: &dyn Fn(&Row) -> bool,
    ) -> Result<Vec<bool>> {
        let mut needed = Vec::with_capacity(rows.len())?;
        for block in rows.chunk_by(|left, right| left.slot == right.slot) {
            if self.live.sees_alone(block) {
                needed.push(true)?;
                continue;
            }
            let first = needed.len();
            needed.extend(block.iter().map(|_| false))?;
            let marks = &mut needed[first..];
            for lineage in self.lineages() {
                lineage
                    .chain(block)?
                    .needed()
                    .for_each(|position| marks[position] = true);
            }
            for (row, mark) in block.iter().zip(marks.iter_mut()) {
                *mark = *mark || held(row);
            }
            // A tombstone with nothing to hide goes too.
            if !block
                .iter()
                .zip(marks.iter())
                .any(|(row, needed)| *needed && row.has_piece())
            {
                marks.fill(false);
            }
        }
        Ok(needed)
    }
}

/// The rows that make up one version of a block.
#[derive(Clone, Copy)]
pub struct Chain {
    positions: [usize; MAX_DIFFS + 1],
    len: usize,
    tombstone: Option<usize>,
}

impl Chain {
    /// The positions of the base and then of its diffs. A free block has none.
    pub fn positions(&self) -> &[usize] {
        &self.positions[..self.len]
    }

    /// Those rows.
    pub fn rows<'a>(
        &self,
        rows: &'a [Row],
    ) -> impl DoubleEndedIterator<Item = &'a Row> + Clone + 'a {
        self.positions
            .into_iter()
            .take(self.len)
            .map(|position| &rows[position])
    }

    /// The positions of all rows without which the view would see something else.
    pub fn needed(&self) -> impl Iterator<Item = usize> + '_ {
        self.positions().iter().copied().chain(self.tombstone)
    }
}

/// Where the rows of `slot` are among a fragment's.
pub fn slot_range(rows: &[Row], slot: u8) -> Range<usize> {
    // Mostly each slot has one row, and they are written in order.
    if rows.last().is_none_or(|last| last.slot < slot) {
        return rows.len()..rows.len();
    }
    let guess = usize::from(slot);
    let is_at = |index: usize| rows.get(index).is_some_and(|row| row.slot == slot);
    if is_at(guess) && !is_at(guess + 1) && !guess.checked_sub(1).is_some_and(is_at) {
        return guess..guess + 1;
    }
    let start = rows.partition_point(|row| row.slot < slot);
    let own = rows[start..].iter().take_while(|row| row.slot == slot);
    start..start + own.count()
}

/// The rows of `slot`.
pub fn slot_rows(rows: &[Row], slot: u8) -> &[Row] {
    &rows[slot_range(rows, slot)]
}

/// Where the rows are of all blocks that the piece of `row` holds.
pub fn run_range(rows: &[Row], row: &Row) -> Range<usize> {
    let first = row.slot - row.part;
    slot_range(rows, first).start..slot_range(rows, first + (row.form.blocks - 1)).end
}

/// Where the rows are of all blocks that `piece` holds.
pub fn piece_range(rows: &[Row], piece: &Descriptor) -> Range<usize> {
    let first = Row {
        slot: piece.block.slot(),
        form: piece.form,
        ..Row::FIRST
    };
    run_range(rows, &first)
}
