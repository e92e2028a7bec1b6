// SPDX-License-Identifier: GPL-2.0

//! The state that the logs amount to, and what each kind of record does to it.

use super::loose::added_waste;
use super::table::{splice, Fragment, Lookup, OffsetTable};
use super::ties::{is_tied, kept, tie_charge};
use super::versions::{piece_range, run_range, slot_range, slot_rows, View, Views};
use crate::engine::counters::{BlockCounts, Counter};
use crate::engine::flash::Flash;
use crate::engine::format::checkpoint::{Ledger, Roots};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::piece::{Address, Class, Form, Kind};
use crate::engine::format::record::Descriptor;
use crate::engine::format::snapshot::History;
use crate::engine::format::tie::slot_ties;
use crate::engine::format::{BlockNo, Extent, Segment};
use crate::engine::segment::charges::{piece_charge, BLOCK_CHARGE, ROW_CHARGE};
use crate::engine::segment::space::TableUsage;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The state that the logs so far amount to.
pub(crate) struct IndexState {
    /// The offset table.
    pub(crate) table: OffsetTable,
    /// The snapshots.
    pub(crate) history: History,
    /// What each view sees.
    pub(crate) views: Views,
    /// The version of the last transaction.
    pub(crate) clock: u64,
    /// The space in use.
    pub(crate) ledger: Ledger,
    /// The segment from which a deleted snapshot's versions are still to be dropped.
    pub(crate) sweep: Option<Segment>,
    /// The live volume's blocks, once they have been counted.
    pub(crate) blocks: Option<BlockCounts>,
    /// About the most bytes that have been [wasted](super::loose) since the repacker last looked.
    pub(crate) new_waste: u64,
    /// Whether the repacker is in the middle of a pass.
    pub(crate) is_repacking: bool,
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
        release_piece(flash, ledger, &row)?;
    }
    Ok(())
}

/// Puts `row` in the place of the `replaced` ones, each of which has a piece to itself.
fn replace_rows(
    flash: &Flash,
    ledger: &mut Ledger,
    rows: &mut Vec<Row>,
    replaced: Range<usize>,
    row: &Row,
) -> Result<()> {
    for old in &rows[replaced.clone()] {
        release_piece(flash, ledger, old)?;
    }
    ledger.bytes = (ledger.bytes + ROW_CHARGE).saturating_sub(replaced.len() as u64 * ROW_CHARGE);
    splice(rows, replaced, core::iter::once(*row))
}

/// Gives up the piece of `row`, which no row has any more.
fn release_piece(flash: &Flash, ledger: &mut Ledger, row: &Row) -> Result<()> {
    ledger.bytes = ledger.bytes.saturating_sub(piece_charge(row));
    if flash.mapping(|mapping| mapping.remove(row))? {
        flash.count(Counter::SelfMigrated, 1);
    }
    Ok(())
}

/// Removes the rows of one block that no view needs and nothing ties, without allocating.
pub(super) fn prune(
    views: &Views,
    flash: &Flash,
    ledger: &mut Ledger,
    Fragment { rows, ties, .. }: &mut Fragment,
    slot: u8,
) -> Result<()> {
    let mut own = slot_range(rows, slot);
    for position in own.clone().rev() {
        let mut is_needed = is_tied(ties, &rows[position]);
        for lineage in views.lineages() {
            let chain = lineage.chain(&rows[own.clone()])?;
            is_needed |= chain.needed().any(|needed| own.start + needed == position);
        }
        if !is_needed {
            remove_row(flash, ledger, rows, position)?;
            own.end -= 1;
        }
    }
    if !rows[own.clone()].iter().any(Row::has_piece) {
        for position in own.rev() {
            remove_row(flash, ledger, rows, position)?;
        }
    }
    Ok(())
}

/// Runs `change` on `slot`, and keeps the charge for its ties up.
pub(super) fn recharging(
    ledger: &mut Ledger,
    fragment: &mut Fragment,
    slot: u8,
    change: &mut dyn FnMut(&mut Ledger, &mut Fragment) -> Result<()>,
) -> Result<()> {
    let charge = |it: &Fragment| tie_charge(slot_ties(&it.ties, slot), slot_rows(&it.rows, slot));
    let before = charge(fragment);
    let changed = change(ledger, fragment);
    ledger.bytes = (ledger.bytes + charge(fragment)).saturating_sub(before);
    changed
}

impl IndexState {
    pub(crate) fn new(roots: Roots) -> Result<Self> {
        let Roots {
            clock,
            ledger,
            sweep,
            history,
            table,
            ..
        } = roots;
        Ok(Self {
            table: OffsetTable::new(table),
            views: Views::of(&history)?,
            history,
            clock,
            ledger,
            sweep,
            blocks: None,
            new_waste: u64::MAX,
            is_repacking: false,
        })
    }

    /// The rows of `block`, in all views.
    pub(crate) fn rows(&self, block: BlockNo) -> Lookup<&[Row]> {
        Ok(slot_rows(
            self.table.rows(FragmentKey::leaf(block.segment()))?,
            block.slot(),
        ))
    }

    /// The base and the diffs of `block` in `view`. A free block has none.
    pub(crate) fn chain(
        &self,
        view: View,
        block: BlockNo,
    ) -> Lookup<impl DoubleEndedIterator<Item = &Row> + Clone> {
        let rows = self.rows(block)?;
        Ok(self.views.get(view)?.chain(rows)?.rows(rows))
    }

    /// Whether overwriting `block` frees as much as any contents can take.
    pub(crate) fn releases_whole_block(&self, block: BlockNo) -> Lookup<bool> {
        let (_, ties) = self.table.leaf(block.segment())?;
        let is_own = |row: &&Row| {
            row.version >= self.history.live_first && row.form.blocks == 1 && !is_tied(ties, row)
        };
        let own = self.chain(View::LIVE, block)?.filter(is_own);
        Ok(own.map(|row| piece_charge(row) + ROW_CHARGE).sum::<u64>() >= BLOCK_CHARGE)
    }

    /// What the accountant has to know.
    pub(crate) fn usage(&self) -> TableUsage {
        TableUsage {
            ledger: self.ledger,
            frozen_blocks: self.blocks.map_or(0, |blocks| blocks.frozen),
            has_sweep: self.sweep.is_some(),
        }
    }

    /// Makes `row` its block's latest, and drops what only the live volume saw before.
    ///
    /// The fragment is cached, and has room for the row if that adds to it.
    fn supersede(&mut self, flash: &Flash, key: FragmentKey, row: Row) -> Lookup<()> {
        let (ledger, live_first) = (&mut self.ledger, self.history.live_first);
        let fragment = self.table.edit(key)?;
        let rows = &mut fragment.rows;
        let own = slot_range(rows, row.slot);
        let old = self.views.live.chain(&rows[own.clone()])?;
        let old_base = old.rows(&rows[own.clone()]).next().copied();
        // A source from another line of snapshots is hidden, lest the two lines be joined one day.
        let is_exposed = |last: &Row| last.has_piece() && is_tied(&fragment.ties, last);
        if old_base.is_none() && !row.has_piece() && !rows[own.clone()].iter().any(is_exposed) {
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

        if !slot_ties(&fragment.ties, row.slot).is_empty() {
            return self.supersede_tied(flash, key, &row);
        }
        // Without snapshots and runs in the way, it is clear which rows the new one replaces.
        let replaced = own.start + usize::from(row.form.kind == Kind::Cumulative)..own.end;
        let is_plain = matches!(row.form.kind, Kind::Whole | Kind::Cumulative)
            && old.positions().len() == own.len()
            && !replaced.is_empty()
            && rows[own.clone()].iter().all(|it| it.version >= live_first)
            && rows[replaced.start].form.blocks == 1;
        if is_plain {
            let waste = added_waste(old_base.as_ref(), &row);
            self.new_waste = self.new_waste.saturating_add(waste);
            replace_rows(flash, ledger, rows, replaced, &row)?;
            self.table.touch(key, row.slot);
            return Ok(());
        }
        rows.insert(own.end, row)?;
        ledger.bytes += ROW_CHARGE;
        if own.is_empty() && !row.form.is_diff() {
            // A block's first base has nothing to replace.
            self.table.touch(key, row.slot);
            return Ok(());
        }
        let waste = added_waste(old_base.as_ref(), &row);
        self.new_waste = self.new_waste.saturating_add(waste);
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
            prune(&self.views, flash, ledger, fragment, row.slot)?;
        }
        self.table.touch(key, row.slot);
        Ok(())
    }

    /// The rest of [`IndexState::supersede`], for a block that has ties.
    #[inline(never)]
    fn supersede_tied(&mut self, flash: &Flash, key: FragmentKey, row: &Row) -> Lookup<()> {
        let (views, fragment) = (&self.views, self.table.edit(key)?);
        recharging(&mut self.ledger, fragment, row.slot, &mut |ledger, it| {
            it.rows.insert(slot_range(&it.rows, row.slot).end, *row)?;
            ledger.bytes += ROW_CHARGE;
            prune(views, flash, ledger, it, row.slot)
        })?;
        self.table.touch(key, row.slot);
        Ok(())
    }

    /// Adds a new piece.
    pub(crate) fn write(
        &mut self,
        flash: &Flash,
        piece: &Descriptor,
        address: Address,
    ) -> Lookup<()> {
        let (key, slot) = (FragmentKey::leaf(piece.block.segment()), piece.block.slot());
        let live_first = self.history.live_first;
        let Fragment { rows, ties, .. } = self.table.edit(key)?;
        // Room for one more row would double what a full fragment takes until its checkpoint.
        let is_lone = |form: Form| form.kind == Kind::Whole && form.blocks == 1;
        let takes_old_place = ties.is_empty()
            && is_lone(piece.form)
            && matches!(slot_rows(rows, slot), [old] if is_lone(old.form) && old.version >= live_first);
        if !takes_old_place {
            rows.reserve(piece.form.blocks.into())?;
        }
        let is_append = ties.is_empty() && rows.last().is_none_or(|last| last.slot < slot);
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
        let mut new = (0..form.blocks).map(|part| Row {
            slot: slot + part,
            part,
            ..row
        });
        if !is_append || form.is_diff() || form.class == Class::Node {
            return new.try_for_each(|row| self.supersede(flash, key, row));
        }
        // A stream's blocks have nothing to supersede, and no row has to move for them.
        rows.extend(new)?;
        self.ledger.bytes += u64::from(form.blocks) * ROW_CHARGE;
        if let Some(blocks) = &mut self.blocks {
            blocks.live = blocks.live.saturating_add(form.blocks.into());
        }
        (slot..slot + form.blocks).for_each(|slot| self.table.touch(key, slot));
        Ok(())
    }

    /// Points the rows of a piece at its copy.
    pub(crate) fn migrate(
        &mut self,
        flash: &Flash,
        piece: &Descriptor,
        address: Address,
    ) -> Lookup<()> {
        let (key, slot) = (FragmentKey::leaf(piece.block.segment()), piece.block.slot());
        let rows = &mut self.table.edit(key)?.rows;
        let run = piece_range(rows, piece);
        let (mut old, mut slots) = (None, 0_u128);
        // A repair can leave a source and the loss marker that hides it with one version.
        let wanted = (piece.version, piece.form, piece.len);
        for row in rows[run]
            .iter_mut()
            .filter(|row| (row.version, row.form, row.address.len) == wanted)
        {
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
    pub(crate) fn free(&mut self, flash: &Flash, extent: Extent, version: u64) -> Lookup<()> {
        let key = FragmentKey::leaf(extent.start.segment());
        let (rows, ties) = self.table.leaf(extent.start.segment())?;
        if rows.is_empty() {
            return Ok(());
        }
        let tombstones = if self.history.live_first > 0 || !ties.is_empty() {
            extent.len as usize
        } else {
            1
        };
        self.table.edit(key)?.rows.reserve(tombstones)?;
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

    /// Drops the rows of `segment` that no view needs and nothing ties.
    pub(crate) fn sweep(&mut self, flash: &Flash, segment: Segment) -> Lookup<()> {
        let key = FragmentKey::leaf(segment);
        let (rows, ties) = self.table.leaf(segment)?;
        let needed = kept(&self.views, rows, ties)?;
        for position in (0..needed.len())
            .rev()
            .filter(|position| !needed[*position])
        {
            let fragment = self.table.edit(key)?;
            let slot = fragment.rows[position].slot;
            recharging(&mut self.ledger, fragment, slot, &mut |ledger, it| {
                remove_row(flash, ledger, &mut it.rows, position)
            })?;
            self.table.touch(key, slot);
        }
        Ok(())
    }
}
