// SPDX-License-Identifier: GPL-2.0

//! Applying logs to the tables. A commit and recovery do it with this same code.

use super::space::{piece_charge, ROW_CHARGE};
use super::table::Table;
use super::versions::{run_range, slot_range, slot_rows, Lineage};
use super::{Store, View};
use crate::engine::counters::{BlockCounts, Counter};
use crate::engine::error::ensure;
use crate::engine::flash::Flash;
use crate::engine::format::checkpoint::{Ledger, Roots};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::{flags, Log};
use crate::engine::format::piece::{Address, Class, Form, Kind};
use crate::engine::format::record::{Descriptor, Record};
use crate::engine::format::snapshot::History;
use crate::engine::format::{BlockNo, Extent, Segment};
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// The lineage of the live volume, and of each snapshot that has a name.
pub struct Views {
    /// The live volume's.
    pub live: Lineage,
    /// The snapshots'.
    pub snapshots: Vec<(View, Lineage)>,
}

impl Views {
    pub(super) fn of(history: &History) -> Result<Self> {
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

    /// Which of one segment's `rows` some view needs.
    pub fn needed(&self, rows: &[Row]) -> Result<Vec<bool>> {
        let mut needed = Vec::with_capacity(rows.len())?;
        for block in rows.chunk_by(|left, right| left.slot == right.slot) {
            let first = needed.len();
            needed.resize(first + block.len(), false)?;
            let marks = &mut needed[first..];
            for lineage in self.snapshots.iter().map(|(_, it)| it).chain([&self.live]) {
                lineage
                    .chain(block)?
                    .needed()
                    .for_each(|position| marks[position] = true);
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

    /// Removes the rows of one block that no view needs, without allocating.
    fn prune(
        &self,
        flash: &Flash,
        ledger: &mut Ledger,
        rows: &mut Vec<Row>,
        slot: u8,
    ) -> Result<()> {
        for position in slot_range(rows, slot).rev() {
            let own = slot_range(rows, slot);
            let mut is_needed = false;
            for lineage in self.snapshots.iter().map(|(_, it)| it).chain([&self.live]) {
                let chain = lineage.chain(&rows[own.clone()])?;
                is_needed |= chain.needed().any(|needed| own.start + needed == position);
            }
            if !is_needed {
                remove_row(flash, ledger, rows, position)?;
            }
        }
        if !slot_rows(rows, slot).iter().any(Row::has_piece) {
            for position in slot_range(rows, slot).rev() {
                remove_row(flash, ledger, rows, position)?;
            }
        }
        Ok(())
    }
}

/// The state that the logs so far amount to.
pub struct Tables {
    /// The offset table.
    pub table: Table,
    /// The snapshots.
    pub history: History,
    /// What each view sees.
    pub views: Views,
    /// The version of the last transaction.
    pub clock: u64,
    /// The space in use.
    pub ledger: Ledger,
    /// The segment from which a deleted snapshot's versions are still to be dropped.
    pub sweep: Option<Segment>,
    /// The live volume's blocks, once they have been counted.
    pub blocks: Option<BlockCounts>,
}

/// Removes one row, and its piece if no other row has it.
fn remove_row(
    flash: &Flash,
    ledger: &mut Ledger,
    rows: &mut Vec<Row>,
    position: usize,
) -> Result<()> {
    let Some(row) = rows.remove(position) else {
        return Ok(());
    };
    ledger.bytes = ledger.bytes.saturating_sub(ROW_CHARGE);
    let is_shared = || {
        rows[run_range(rows, &row)]
            .iter()
            .any(|other| other.address == row.address)
    };
    if row.has_piece() && (row.form.blocks == 1 || !is_shared()) {
        ledger.bytes = ledger.bytes.saturating_sub(piece_charge(&row));
        if flash.mapping(|mapping| mapping.remove(&row))? {
            flash.count(Counter::SelfMigrated, 1);
        }
    }
    Ok(())
}

impl Tables {
    pub(super) fn new(roots: Roots, cache_limit: usize) -> Result<Self> {
        let Roots {
            clock,
            ledger,
            sweep,
            history,
            table,
            ..
        } = roots;
        Ok(Self {
            table: Table::new(table, cache_limit),
            views: Views::of(&history)?,
            history,
            clock,
            ledger,
            sweep,
            blocks: None,
        })
    }

    /// The rows of `block`, in all views.
    pub fn rows(&mut self, block: BlockNo) -> Result<&[Row]> {
        Ok(slot_rows(
            self.table.rows(FragmentKey::leaf(block.segment()))?,
            block.slot(),
        ))
    }

    /// The base and the diffs of `block` in `view`. A free block has none.
    pub fn chain(
        &mut self,
        view: View,
        block: BlockNo,
    ) -> Result<impl DoubleEndedIterator<Item = &Row> + Clone> {
        let rows = slot_rows(
            self.table.rows(FragmentKey::leaf(block.segment()))?,
            block.slot(),
        );
        Ok(self.views.get(view)?.chain(rows)?.rows(rows))
    }

    /// Makes `row` its block's latest, and drops what only the live volume saw before.
    ///
    /// The fragment is cached, and has room for the row.
    fn supersede(&mut self, flash: &Flash, key: FragmentKey, row: Row) -> Result<()> {
        let (ledger, live_first) = (&mut self.ledger, self.history.live_first);
        let rows = &mut self.table.edit(key)?.rows;
        let own = slot_range(rows, row.slot);
        let old = self.views.live.chain(&rows[own.clone()])?;
        let old_base = old.rows(&rows[own.clone()]).next().copied();
        if old_base.is_none() && !row.has_piece() {
            return Ok(());
        }
        if let Some(blocks) = &mut self.blocks {
            let latest = old.rows(&rows[own.clone()]).next_back();
            let was_frozen = latest.is_some_and(|latest| latest.version < live_first);
            let others = blocks.live.saturating_sub(latest.is_some().into());
            blocks.live = others.saturating_add(row.has_piece().into());
            blocks.frozen = blocks.frozen.saturating_sub(was_frozen.into()).min(others);
        }
        if !row.form.is_diff() {
            if let Some(old) = old_base.filter(|old| old.form.class == Class::Node) {
                ledger.nodes = ledger.nodes.saturating_sub(1);
                ledger.frozen_nodes = ledger
                    .frozen_nodes
                    .saturating_sub((old.version < live_first).into());
            }
            ledger.nodes += u64::from(row.form.class == Class::Node);
        }

        rows.insert(own.end, row)?;
        ledger.bytes += ROW_CHARGE;
        let chain = self.views.live.chain(&rows[own.start..=own.end])?;
        let hides_frozen = rows[own.clone()].iter().any(|old| old.version < live_first);
        for position in (own.start..=own.end).rev() {
            let is_needed = chain.needed().any(|needed| own.start + needed == position)
                && (hides_frozen || row.has_piece());
            if !is_needed && rows[position].version >= live_first {
                remove_row(flash, ledger, rows, position)?;
            }
        }
        // A parent that is not deleted sees every frozen row that the live volume did.
        let parent = self.history.get(self.history.live_parent);
        if hides_frozen && parent.is_some_and(|parent| parent.name().is_empty()) {
            self.views.prune(flash, ledger, rows, row.slot)?;
        }
        self.table.touch(key, row.slot);
        Ok(())
    }

    /// Adds a new piece.
    pub fn write(&mut self, flash: &Flash, piece: &Descriptor, address: Address) -> Result<()> {
        let (key, slot) = (FragmentKey::leaf(piece.block.segment()), piece.block.slot());
        let rows = &mut self.table.edit(key)?.rows;
        rows.reserve(piece.form.blocks.into())?;
        let writes = slot_rows(rows, slot)
            .last()
            .map_or(0, |last| last.writes)
            .saturating_add(1);
        let Descriptor {
            version,
            checksum,
            form,
            ..
        } = *piece;
        let row = Row {
            version,
            address,
            checksum,
            form,
            slot,
            part: 0,
            writes,
        };
        flash.mapping(|mapping| mapping.add(&row))?;
        self.ledger.bytes += piece_charge(&row);
        (0..form.blocks).try_for_each(|part| {
            self.supersede(
                flash,
                key,
                Row {
                    slot: slot + part,
                    part,
                    ..row
                },
            )
        })
    }

    /// Points the rows of a piece at its copy.
    fn migrate(&mut self, flash: &Flash, piece: &Descriptor, address: Address) -> Result<()> {
        let (key, slot) = (FragmentKey::leaf(piece.block.segment()), piece.block.slot());
        let rows = &mut self.table.edit(key)?.rows;
        let run = run_range(
            rows,
            &Row {
                slot,
                form: piece.form,
                ..Row::FIRST
            },
        );
        let (mut old, mut slots) = (None, 0_u128);
        for row in rows[run]
            .iter_mut()
            .filter(|row| row.version == piece.version && row.has_piece())
        {
            ensure(
                (row.form, row.address.len) == (piece.form, piece.len),
                "a copy differs from its piece",
            )?;
            old = Some(*row);
            row.address = address;
            slots |= 1 << row.slot;
        }
        let old = old.ok_or(Error::Corrupt("a log copies a piece that is not live"))?;
        flash.mapping(|mapping| {
            mapping
                .add(&Row { address, ..old })
                .and_then(|()| mapping.remove(&old))
        })?;
        for slot in (slot..slot + piece.form.blocks).filter(|slot| slots >> slot & 1 == 1) {
            self.table.touch(key, slot);
        }
        Ok(())
    }

    /// Frees blocks of one segment.
    fn free(&mut self, flash: &Flash, extent: Extent, version: u64) -> Result<()> {
        let key = FragmentKey::leaf(extent.start.segment());
        if self.table.rows(key)?.is_empty() {
            return Ok(());
        }
        let frozen = if self.history.live_first > 0 {
            extent.len as usize
        } else {
            1
        };
        self.table.edit(key)?.rows.reserve(frozen)?;
        let form = Form {
            kind: Kind::Tombstone,
            ..Form::PLAIN
        };
        let tombstone = Row {
            version,
            form,
            address: Address::default(),
            ..Row::FIRST
        };
        let mut slots = (extent.start.0..extent.end().0)
            .rev()
            .map(|block| BlockNo(block).slot());
        slots.try_for_each(|slot| self.supersede(flash, key, Row { slot, ..tombstone }))
    }

    /// Drops the rows of `segment` that no view needs.
    fn sweep(&mut self, flash: &Flash, segment: Segment) -> Result<()> {
        let key = FragmentKey::leaf(segment);
        let needed = self.views.needed(self.table.rows(key)?)?;
        for position in (0..needed.len())
            .rev()
            .filter(|position| !needed[*position])
        {
            let rows = &mut self.table.edit(key)?.rows;
            let slot = rows[position].slot;
            remove_row(flash, &mut self.ledger, rows, position)?;
            self.table.touch(key, slot);
        }
        Ok(())
    }
}

impl Store {
    /// One step of applying a log, which cannot be given up half way.
    pub(super) fn must<T>(&self, mut step: impl FnMut(&mut Tables) -> Result<T>) -> Result<T> {
        self.flash.retry_reads(|| self.with_tables(&mut step))
    }

    /// Makes the changes that `log` records.
    pub(super) fn apply(&self, log: &Log) -> Result<()> {
        let (flash, clock) = (&self.flash, log.header.clock.get());
        self.must(|tables| {
            ensure(clock >= tables.clock, "a log turns the clock back")?;
            tables.clock = clock;
            Ok(())
        })?;
        for entry in log.entries() {
            match entry? {
                // It counts only through the checkpoint that it was written for.
                (Record::Piece(piece), _) if piece.form.class == Class::Table => {}
                (Record::Piece(piece), address) if log.header.has(flags::MIGRATED) => {
                    self.must(|tables| tables.migrate(flash, &piece, address))?;
                }
                (Record::Piece(piece), address) => {
                    ensure(piece.version == clock, "a new piece has an old version")?;
                    self.must(|tables| tables.write(flash, &piece, address))?;
                }
                (Record::Free(mut rest), _) => {
                    while rest.len > 0 {
                        let len = rest.len.min(rest.start.left_in_segment());
                        self.must(|tables| tables.free(flash, Extent { len, ..rest }, clock))?;
                        rest = Extent {
                            start: rest.start.plus(len),
                            len: rest.len - len,
                        };
                    }
                }
                (Record::Sweep(segment), _) => self.must(|tables| tables.sweep(flash, segment))?,
            }
        }
        Ok(())
    }
}
