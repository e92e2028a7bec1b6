// SPDX-License-Identifier: GPL-2.0

//! Taking, deleting and returning to snapshots. Each takes effect through one checkpoint.

use super::census::{charge_after_sweep, count_blocks};
use super::room::Caller;
use super::space::{piece_charge, BLOCK_CHARGE, PIECE_OVERHEAD, ROW_CHARGE};
use super::{Budget, Store, Tables, Turn, Views};
use crate::engine::counters::{BlockCounts, Counter};
use crate::engine::error::insist;
use crate::engine::flash::LogBuilder;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::inode::Timestamp;
use crate::engine::format::log::Head;
use crate::engine::format::record::Record;
use crate::engine::format::snapshot::{is_valid_name, History, Snapshot, MAX_SNAPSHOTS};
use crate::engine::format::Segment;
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// The segments that one step of a sweep looks at.
const SWEEP_SEGMENTS: usize = 64;

/// The live volume, or one snapshot of it by its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct View(pub u32);

impl View {
    /// The live volume.
    pub const LIVE: Self = Self(0);
}

/// A snapshot as users see it.
pub type SnapshotInfo = Snapshot;

fn find(history: &History, name: &[u8]) -> Result<usize> {
    let named = history
        .snapshots
        .iter()
        .position(|it| it.name() == name && !name.is_empty());
    named.ok_or(Error::NotFound)
}

/// Removes a deleted snapshot that nothing descends from, or merges one into its only child.
///
/// Two ranges with a gap can only be joined once no row is left in it, which `is_swept` says.
fn tidy_one(history: &mut History, is_swept: bool) -> bool {
    for (position, &gone) in history
        .snapshots
        .iter()
        .enumerate()
        .filter(|(_, it)| it.name().is_empty())
    {
        let live = (history.live_parent, history.live_first);
        let all = history
            .snapshots
            .iter()
            .map(|it| (it.parent, it.first))
            .chain([live]);
        let mut children = all
            .clone()
            .enumerate()
            .filter(|(_, (parent, _))| *parent == gone.id);
        match (children.next(), children.next()) {
            (None, _) => {}
            (Some((child, (_, first))), None)
                if first == gone.end || (is_swept && child == position + 1) =>
            {
                match history.snapshots.get_mut(child) {
                    Some(child) => (child.parent, child.first) = (gone.parent, gone.first),
                    None => (history.live_parent, history.live_first) = (gone.parent, gone.first),
                }
            }
            _ => continue,
        }
        history.snapshots.remove(position);
        return true;
    }
    false
}

impl Tables {
    /// Brings the views up to date with the history. Only a checkpoint does, as replay must not
    /// see them change.
    pub(super) fn tidy_history(&mut self) -> Result<()> {
        while tidy_one(&mut self.history, self.sweep.is_none()) {}
        if self.history.snapshots.is_empty() {
            self.ledger.frozen_nodes = 0;
            self.blocks.iter_mut().for_each(|blocks| blocks.frozen = 0);
        }
        self.views = Views::of(&self.history)?;
        Ok(())
    }
}

impl Store {
    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let mut list = Vec::copy_of(&self.tables.lock().history.snapshots)?;
        list.retain(|it| !it.name().is_empty());
        Ok(list)
    }

    /// The view of the snapshot `name`. Reads through it fail once that is deleted.
    pub fn open_view(&self, name: &[u8]) -> Result<View> {
        let history = &self.tables.lock().history;
        Ok(View(history.snapshots[find(history, name)?].id))
    }

    pub(super) fn has_view(&self, view: View) -> bool {
        self.tables.lock().views.get(view).is_ok()
    }

    /// Syncs, and keeps the volume as it is under `name`.
    ///
    /// The caller keeps files from being written meanwhile, and writes their dirty blocks first.
    pub fn create_snapshot(&self, name: &[u8], time: Timestamp) -> Result<()> {
        if !is_valid_name(name) {
            return Err(Error::Invalid(
                "a snapshot's name has 1 to 64 letters, digits or -_.:+@",
            ));
        }
        self.checkpoint_after(false, |turn| {
            let (space, counts) = (self.space(), self.block_counts(turn)?);
            let Tables {
                history,
                ledger,
                clock,
                blocks,
                ..
            } = &mut *self.tables.lock();
            if find(history, name).is_ok() {
                return Err(Error::Exists);
            }
            let id = history
                .last_id
                .checked_add(1)
                .filter(|_| history.snapshots.len() < MAX_SNAPSHOTS);
            let id = id.ok_or(Error::Invalid("a volume has at most 256 snapshots"))?;
            // Deleting files can rewrite every node once, and leave a tombstone for every block.
            let nodes = ledger.nodes.saturating_sub(ledger.frozen_nodes);
            let tombstones = counts.live.saturating_sub(counts.frozen);
            let room = (nodes.saturating_mul(BLOCK_CHARGE))
                .saturating_add(tombstones.saturating_mul(ROW_CHARGE));
            space.check(Budget::Growing, room)?;
            let mut snapshot = Snapshot::BLANK;
            (snapshot.id, snapshot.parent) = (id, history.live_parent);
            (snapshot.first, snapshot.end) = (history.live_first, *clock + 1);
            (snapshot.nodes, snapshot.time) = (ledger.nodes, time);
            snapshot.set_name(name);
            history.snapshots.push(snapshot)?;
            (history.last_id, history.live_parent, history.live_first) = (id, id, snapshot.end);
            ledger.frozen_nodes = ledger.nodes;
            *blocks = Some(BlockCounts {
                frozen: counts.live,
                ..counts
            });
            Ok(())
        })
    }

    /// Deletes a snapshot. Its space follows in the background. It works on a full volume.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.checkpoint_after(false, |_| {
            let mut tables = self.tables.lock();
            let position = find(&tables.history, name)?;
            tables.history.snapshots[position].set_name(&[]);
            tables.sweep = Some(Segment(0));
            Ok(())
        })
    }

    /// Makes the live volume descend from a snapshot, and drops what only it had.
    pub(in crate::engine) fn roll_back(&self, name: &[u8]) -> Result<()> {
        self.checkpoint_after(false, |_| {
            let (history, snapshot) = {
                let tables = self.tables.lock();
                let snapshot = tables.history.snapshots[find(&tables.history, name)?];
                let history = History {
                    snapshots: Vec::copy_of(&tables.history.snapshots)?,
                    last_id: tables.history.last_id,
                    live_parent: snapshot.id,
                    live_first: tables.clock + 1,
                };
                (history, snapshot)
            };
            let blocks = self.check_rollback(&history, &snapshot)?;
            let mut working = self.working.lock();
            let tables = &mut *self.tables.lock();
            (tables.history, tables.blocks) = (history, blocks);
            (tables.ledger.nodes, tables.ledger.frozen_nodes) = (snapshot.nodes, snapshot.nodes);
            tables.sweep = Some(Segment(0));
            working.cache.clear();
            Ok(())
        })
    }

    /// Sees that the volume fits once it has `history`, and counts the blocks that it has then.
    fn check_rollback(&self, history: &History, to: &Snapshot) -> Result<Option<BlockCounts>> {
        let (views, mut blocks) = (Views::of(history)?, BlockCounts::default());
        let mut needed = to.nodes.saturating_mul(BLOCK_CHARGE);
        let counted = self.each_segment(|_, _, rows| {
            needed = needed.saturating_add(charge_after_sweep(&views, rows)?);
            count_blocks(&views, history.live_first, rows, &mut blocks)
        });
        // A volume that is past the limit already may come closer to it.
        let ledger = self.tables.lock().ledger;
        let limit = self.space().overdraft_limit().max(ledger.bytes);
        match counted {
            // A rollback is one of the ways out of damage.
            Err(Error::Damaged(_) | Error::Corrupt(_)) => Ok(None),
            Err(error) => Err(error),
            Ok(()) if needed > limit => Err(Error::NoSpace),
            Ok(()) => Ok(Some(blocks)),
        }
    }

    /// The bytes that deleting each snapshot alone would free. It reads the whole offset table.
    pub fn space_held(&self) -> Result<Vec<(View, u64)>> {
        let mut held = Vec::new();
        self.snapshots()?
            .iter()
            .try_for_each(|it| held.push((View(it.id), 0)))?;
        self.each_segment(|views, _, rows| {
            let mut blocks = rows.chunk_by(|left, right| left.slot == right.slot);
            blocks.try_for_each(|block| count_held(views, block, &mut held))
        })?;
        Ok(held)
    }

    /// Drops a bounded part of what deleted snapshots held, and returns whether there was any.
    pub fn sweep_step(&self) -> Result<bool> {
        if self.tables.lock().sweep.is_none() {
            return Ok(false);
        }
        self.in_turn(|turn| self.sweep_in(turn)).map(|()| true)
    }

    fn sweep_in(&self, turn: &mut Turn) -> Result<()> {
        let mut littered = insist(|| Vec::with_capacity(SWEEP_SEGMENTS))?;
        let (mut cursor, clock) = self.with_tables(|tables| Ok((tables.sweep, tables.clock)))?;
        // The next checkpoint has to write these again.
        let mut rows_kept = 0;
        for _ in 0..SWEEP_SEGMENTS {
            let Some(from) =
                cursor.filter(|_| rows_kept * ROW_CHARGE < self.limits().table_bytes / 4)
            else {
                break;
            };
            self.must(|tables| {
                let Some(segment) = tables.table.next_segment(from)? else {
                    cursor = None;
                    return Ok(());
                };
                let needed = tables
                    .views
                    .needed(tables.table.rows(FragmentKey::leaf(segment))?)?;
                if needed.contains(&false) {
                    rows_kept += needed.iter().filter(|it| **it).count() as u64;
                    littered.push(segment)?;
                }
                cursor = Some(Segment(segment.0 + 1));
                Ok(())
            })?;
        }
        if !littered.is_empty() {
            let needs = [(Head::Hot, littered.len() as u64 * PIECE_OVERHEAD)];
            self.make_room(turn, &needs, Caller::Committed)?;
            let mut builder = LogBuilder::new(
                &self.flash,
                &mut turn.writer,
                self.stamp(clock, Counter::CommitBytes),
            );
            littered
                .iter()
                .try_for_each(|segment| builder.push(Head::Hot, &Record::Sweep(*segment), &[]))?;
            builder
                .commit()?
                .iter()
                .try_for_each(|log| self.apply(log))?;
        }
        self.tables.lock().sweep = cursor;
        self.recount(&mut self.working.lock());
        self.checkpoint_if_due(turn)
    }
}

/// Adds the rows of one block that a single snapshot sees to that snapshot's count.
fn count_held(views: &Views, block: &[Row], held: &mut [(View, u64)]) -> Result<()> {
    let live = views.live.chain(block)?;
    if live.positions().len() == block.len() {
        return Ok(());
    }
    // For each row, how many views need it, and the last of them.
    let mut users = Vec::new();
    users.resize(block.len(), (0, View::LIVE))?;
    for (view, lineage) in views
        .snapshots
        .iter()
        .map(|(view, it)| (*view, it))
        .chain([(View::LIVE, &views.live)])
    {
        for position in lineage.chain(block)?.positions() {
            users[*position] = (users[*position].0 + 1, view);
        }
    }
    for (row, (_, view)) in block
        .iter()
        .zip(users)
        .filter(|(_, (count, _))| *count == 1)
    {
        if let Some((_, bytes)) = held.iter_mut().find(|(other, _)| *other == view) {
            *bytes += ROW_CHARGE + piece_charge(row) / u64::from(row.form.blocks.max(1));
        }
    }
    Ok(())
}
