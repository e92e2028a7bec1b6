// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: saving what changed in the offset table, so that recovery can start from here.

use super::room::Caller;
use super::versions::slot_range;
use super::{Store, Tables, Turn};
use crate::engine::counters::Counter;
use crate::engine::error::insist;
use crate::engine::flash::{Flash, LogBuilder};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::fragment::{self, FragmentKey, Row};
use crate::engine::format::log::Head;
use crate::engine::format::piece::{self, Class, Form, Kind, MAX_DIFFS};
use crate::engine::format::record::{Descriptor, Owner, Record};
use crate::engine::format::{BlockNo, PAGE_SIZE};
use crate::engine::Result;
use crate::platform::Vec;

const MIB_PAGES: u64 = (1 << 20) / PAGE_SIZE as u64;
/// Recovery goes through at most about this many logs and pages.
const MAX_LOGS: u64 = 4096;
const MAX_PAGES: u64 = 64 * MIB_PAGES;
/// It reads the unflushed pages in full, to see whether they are torn.
const MAX_UNFLUSHED_PAGES: u64 = 16 * MIB_PAGES;

/// A changed fragment, encoded.
struct Saving {
    /// Whole, or what it is a diff against.
    kind: Kind,
    pieces: Vec<Vec<u8>>,
    in_diffs: u128,
}

fn total_len(pieces: &[Vec<u8>]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}

impl Tables {
    /// Encodes a changed fragment as a diff, or whole if that costs at most `spare` bytes more.
    fn encode_fragment(&mut self, key: FragmentKey, spare: &mut u64) -> Result<Saving> {
        let stored = self.table.pieces_of(key)?;
        let (is_new, diffs) = (
            stored.is_empty(),
            stored.iter().filter(|row| row.form.is_diff()).count(),
        );
        let fragment = self.table.edit(key)?;
        let rows = &fragment.rows;
        let of_slots = |slots: u128| {
            fragment::encode(slots, rows.iter().filter(|row| slots >> row.slot & 1 == 1))
        };
        let whole = of_slots(rows.iter().fold(0, |slots, row| slots | 1 << row.slot))?;
        let whole = Saving {
            kind: Kind::Whole,
            pieces: whole,
            in_diffs: 0,
        };
        if is_new || fragment.must_move || rows.is_empty() {
            return Ok(whole);
        }
        let in_diffs = fragment.in_diffs | fragment.changed;
        let delta = Saving {
            kind: Kind::Delta,
            pieces: of_slots(fragment.changed)?,
            in_diffs,
        };
        let delta_len = total_len(&delta.pieces);
        let mut best = None;
        if diffs + delta.pieces.len() > MAX_DIFFS {
            best = Some(Saving {
                kind: Kind::Cumulative,
                pieces: of_slots(in_diffs)?,
                in_diffs,
            });
        }
        if total_len(&whole.pieces)
            <= 2 * best.as_ref().map_or(delta_len, |it| total_len(&it.pieces))
        {
            best = Some(whole);
        }
        let extra = best
            .as_ref()
            .map_or(0, |it| total_len(&it.pieces).saturating_sub(delta_len));
        let Some(left) = spare.checked_sub(extra) else {
            return Ok(delta);
        };
        *spare = left;
        Ok(best.unwrap_or(delta))
    }

    /// Points a fragment's parent at the pieces that were written for it.
    fn link_fragment(
        &mut self,
        flash: &Flash,
        key: FragmentKey,
        saving: &Saving,
        new: &[Row],
    ) -> Result<()> {
        let (parent, slot) = key.parent();
        let rows = &mut self.table.edit(parent)?.rows;
        rows.reserve(new.len())?;
        for position in slot_range(rows, slot).rev() {
            let is_replaced = match saving.kind {
                Kind::Delta => false,
                Kind::Cumulative => rows[position].form.is_diff(),
                _ => true,
            };
            if let Some(old) = is_replaced.then(|| rows.remove(position)).flatten() {
                flash.mapping(|mapping| mapping.remove(&old))?;
            }
        }
        for row in new {
            flash.mapping(|mapping| mapping.add(row))?;
            rows.insert(slot_range(rows, slot).end, *row)?;
        }
        self.table.touch(parent, slot);
        self.table.saved(key, saving.in_diffs);
        Ok(())
    }
}

impl Store {
    /// Writes the changed fragments, leaves first, as each changes its parent.
    #[inline(never)]
    fn save_table(&self, turn: &mut Turn) -> Result<()> {
        let (version, (_, cost)) =
            self.with_tables(|tables| Ok((tables.clock, tables.table.backlog())))?;
        // The backlog's cost is a bound, and about three times the truth.
        let mut spare = self
            .limits()
            .checkpoint_bytes()
            .saturating_sub(cost * 2 / 3);
        let head = if self.groups() {
            Head::Tables
        } else {
            Head::Hot
        };
        let mut builder = LogBuilder::new(
            &self.flash,
            &mut turn.writer,
            self.stamp(version, Counter::CheckpointBytes),
        );
        for level in 0..FragmentKey::ROOT.level() {
            for key in insist(|| self.tables.lock().table.dirty_at(level))? {
                let saving = self.must(|tables| tables.encode_fragment(key, &mut spare))?;
                let form = Form {
                    kind: saving.kind,
                    class: Class::Table,
                    ..Form::PLAIN
                };
                let mut rows = insist(|| Vec::with_capacity(saving.pieces.len()))?;
                for bytes in saving.pieces.iter() {
                    let (checksum, len) = (piece::checksum(bytes), bytes.len() as u16);
                    let (block, owner) = (BlockNo(key.0), Owner::default());
                    let piece = Descriptor {
                        block,
                        version,
                        base_version: version,
                        form,
                        len,
                        checksum,
                        owner,
                    };
                    let address = builder.push_packed(head, &Record::Piece(piece), bytes)?;
                    rows.push(Row {
                        version,
                        address,
                        checksum,
                        form,
                        slot: key.parent().1,
                        ..Row::FIRST
                    })?;
                }
                self.must(|tables| tables.link_fragment(&self.flash, key, &saving, &rows))?;
            }
        }
        builder.commit().map(|_| ())
    }

    #[inline(never)]
    fn encode_roots(&self) -> Result<Vec<u8>> {
        let next_block = self.working.lock().next_block;
        let mut tables = self.tables.lock();
        tables.tidy_history()?;
        self.flash.set_block_counts(tables.blocks);
        let table = Vec::copy_of(tables.table.all_saved())?;
        let Tables {
            clock,
            ledger,
            sweep,
            ..
        } = *tables;
        let history = core::mem::take(&mut tables.history);
        let roots = Roots {
            clock,
            next_block,
            ledger,
            sweep,
            history,
            table,
        };
        let bytes = roots.encode();
        tables.history = roots.history;
        bytes
    }

    /// Writes a checkpoint of all that has been committed.
    pub(super) fn checkpoint_in(&self, turn: &mut Turn, closes: bool) -> Result<()> {
        // A saved fragment cannot be read back until its log has been handed to the device.
        self.tables.lock().table.holds += 1;
        let saved = self.save_table(turn);
        self.tables.lock().table.holds -= 1;
        saved?;
        turn.writer
            .checkpoint(&self.flash, &insist(|| self.encode_roots())?, closes)?;
        turn.collector.checkpointed();
        Ok(())
    }

    /// Whether saving the offset table cannot be put off any longer.
    pub(super) fn is_backlog_full(&self) -> bool {
        let (fragments, cost) = self.tables.lock().table.backlog();
        fragments >= self.options().changed_fragments || cost >= self.limits().table_bytes
    }

    /// Keeps what recovery has to do within its bounds. It is called between transactions.
    pub(super) fn checkpoint_if_due(&self, turn: &mut Turn) -> Result<()> {
        let (logs, pages) = turn.writer.since_checkpoint();
        if logs >= MAX_LOGS || pages >= MAX_PAGES || self.is_backlog_full() {
            self.checkpoint_in(turn, false)
        } else if turn.writer.unflushed_pages() >= MAX_UNFLUSHED_PAGES {
            self.make_durable(turn)
        } else {
            Ok(())
        }
    }

    /// Commits all changes and writes a checkpoint.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_after(false, |_| Ok(()))
    }

    /// Commits all changes, runs `change`, and writes the checkpoint that makes it count.
    ///
    /// If `change` fails it has changed nothing, and its error is returned.
    pub(super) fn checkpoint_after(
        &self,
        closes: bool,
        change: impl FnOnce(&mut Turn) -> Result<()>,
    ) -> Result<()> {
        self.in_turn(|turn| {
            let changes = self.commit_in(turn)?;
            let caller = if closes {
                Caller::Committed
            } else {
                Caller::Killable
            };
            self.make_room(turn, &[], caller)?;
            if let Err(refusal) = change(turn) {
                return Ok(Err(refusal));
            }
            self.checkpoint_in(turn, closes)?;
            let mut working = self.working.lock();
            working.durable = working.durable.max(changes);
            if closes {
                working.mode = super::Mode::ReadOnly;
            }
            self.recount(&mut working);
            Ok(Ok(()))
        })?
    }
}
