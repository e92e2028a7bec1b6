// SPDX-License-Identifier: GPL-2.0

//! Taking, deleting and returning to snapshots. Each takes effect through one checkpoint.

use super::charges::{piece_charge, BLOCK_CHARGE, ROW_CHARGE};
use super::index::counting::{block_counts, charge_after_sweep, count_blocks, each_segment};
use super::index::history::find;
use super::index::state::IndexState;
use super::index::ties::is_pinned;
use super::index::versions::Views;
use super::index::Index;
use super::{Budget, Store, View};
use crate::engine::counters::BlockCounts;
use crate::engine::format::fragment::Row;
use crate::engine::format::inode::Timestamp;
use crate::engine::format::snapshot::{is_valid_name, History, Snapshot, MAX_SNAPSHOTS};
use crate::engine::format::tie::Tie;
use crate::engine::format::Segment;
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// Fails unless a new snapshot can have `name`.
pub(crate) fn check_name(history: &History, name: &[u8]) -> Result<()> {
    if !is_valid_name(name) {
        return Err(Error::Invalid(
            "a snapshot's name has 1 to 64 letters, digits or -_.:+@",
        ));
    }
    find(history, name).map_or(Ok(()), |_| Err(Error::Exists))
}

/// Adds a snapshot of the live volume, which has `counts`. A checkpoint has to follow.
pub(super) fn freeze(
    state: &mut IndexState,
    name: &[u8],
    time: Timestamp,
    counts: Option<BlockCounts>,
) -> Result<View> {
    let (history, ledger) = (&mut state.history, &mut state.ledger);
    check_name(history, name)?;
    let id = history
        .last_id
        .checked_add(1)
        .filter(|_| history.snapshots.len() < MAX_SNAPSHOTS);
    let id = id.ok_or(Error::Invalid("a volume has at most 256 snapshots"))?;
    let mut snapshot = Snapshot::BLANK;
    (snapshot.id, snapshot.parent) = (id, history.live_parent);
    (snapshot.first, snapshot.end) = (history.live_first, state.clock + 1);
    (snapshot.nodes, snapshot.time) = (ledger.nodes, time);
    snapshot.set_name(name);
    history.snapshots.push(snapshot)?;
    (history.last_id, history.live_parent, history.live_first) = (id, id, snapshot.end);
    ledger.frozen_nodes = ledger.nodes;
    state.blocks = counts.map(|it| BlockCounts {
        frozen: it.live,
        ..it
    });
    Ok(View(id))
}

/// The snapshots of a store.
#[derive(Clone, Copy)]
pub(crate) struct Snapshots<'a>(pub(crate) &'a Store);

impl<'a> Snapshots<'a> {
    fn index(self) -> &'a Index {
        &self.0.parts.index
    }

    /// The snapshots, oldest first.
    pub(crate) fn list(self) -> Result<Vec<Snapshot>> {
        let mut list = Vec::copy_of(&self.index().lock_shared().history.snapshots)?;
        list.retain(|it| !it.name().is_empty());
        Ok(list)
    }

    /// The view of the snapshot `name`. Once that is deleted, only what is cached still reads.
    pub(crate) fn open_view(self, name: &[u8]) -> Result<View> {
        let history = &self.index().lock_shared().history;
        Ok(View(history.snapshots[find(history, name)?].id))
    }

    /// Syncs, and keeps the volume as it is under `name`.
    ///
    /// The caller keeps files from being written meanwhile, and writes their dirty blocks first.
    pub(crate) fn create(self, name: &[u8], time: Timestamp) -> Result<()> {
        check_name(&self.index().lock_shared().history, name)?;
        self.0.checkpoint_after(|_| {
            let counts = block_counts(self.index())?;
            self.check_room(counts)?;
            freeze(&mut self.index().lock(), name, time, Some(counts)).map(drop)
        })
    }

    /// Fails unless a live volume with `counts` could still be emptied after a snapshot.
    pub(super) fn check_room(self, counts: BlockCounts) -> Result<()> {
        let ledger = self.index().lock_shared().ledger;
        // Deleting files can rewrite every node once, and leave a tombstone for every block.
        let nodes = ledger.nodes.saturating_sub(ledger.frozen_nodes);
        let tombstones = counts.live.saturating_sub(counts.frozen);
        let room = (nodes.saturating_mul(BLOCK_CHARGE))
            .saturating_add(tombstones.saturating_mul(ROW_CHARGE));
        self.0.parts.space.space().check(Budget::Growing, room)
    }

    /// Deletes a snapshot. Its space follows in the background. It works on a full volume.
    pub(crate) fn delete(self, name: &[u8]) -> Result<()> {
        self.0.checkpoint_after(|_| {
            let mut state = self.index().lock();
            let position = find(&state.history, name)?;
            state.history.snapshots[position].set_name(&[]);
            state.sweep = Some(Segment(0));
            Ok(())
        })
    }

    /// Makes the live volume descend from a snapshot, and drops what only it had.
    pub(crate) fn roll_back(self, name: &[u8]) -> Result<()> {
        self.0.change_history(&mut |_| {
            let (history, snapshot) = {
                let state = self.index().lock_shared();
                let snapshot = state.history.snapshots[find(&state.history, name)?];
                let history = History {
                    snapshots: Vec::copy_of(&state.history.snapshots)?,
                    last_id: state.history.last_id,
                    live_parent: snapshot.id,
                    live_first: state.clock + 1,
                };
                (history, snapshot)
            };
            let blocks = self.check_rollback(&history, &snapshot)?;
            let state = &mut *self.index().lock();
            (state.history, state.blocks) = (history, blocks);
            (state.ledger.nodes, state.ledger.frozen_nodes) = (snapshot.nodes, snapshot.nodes);
            state.sweep = Some(Segment(0));
            Ok(())
        })
    }

    /// Sees that the volume fits once it has `history`, and counts the blocks that it has then.
    fn check_rollback(self, history: &History, to: &Snapshot) -> Result<Option<BlockCounts>> {
        let (views, mut blocks) = (Views::of(history)?, BlockCounts::default());
        let mut needed = to.nodes.saturating_mul(BLOCK_CHARGE);
        let counted = each_segment(self.index(), &mut |_, rows, ties| {
            needed = needed.saturating_add(charge_after_sweep(&views, rows, ties)?);
            count_blocks(&views, history.live_first, rows, &mut blocks)
        });
        // A volume that is past the limit already may come closer to it.
        let ledger = self.index().lock_shared().ledger;
        let limit = self
            .0
            .parts
            .space
            .space()
            .overdraft_limit()
            .max(ledger.bytes);
        match counted {
            // A rollback is one of the ways out of damage.
            Err(Error::Damaged(_) | Error::Corrupt(_)) => Ok(None),
            Err(error) => Err(error),
            Ok(()) if needed > limit => Err(Error::NoSpace),
            Ok(()) => Ok(Some(blocks)),
        }
    }

    /// The bytes that deleting each snapshot alone would free. It reads the whole offset table.
    pub(crate) fn space_held(self) -> Result<Vec<(View, u64)>> {
        let mut held = Vec::new();
        self.list()?
            .iter()
            .try_for_each(|it| held.push((View(it.id), 0)))?;
        each_segment(self.index(), &mut |views, rows, ties| {
            let mut blocks = rows.chunk_by(|left, right| left.slot == right.slot);
            blocks.try_for_each(|block| count_held(views, block, ties, &mut held))
        })?;
        Ok(held)
    }
}

/// Adds the rows of one block that a single snapshot sees to that snapshot's count. A source may be
/// needed by others, and is left out.
fn count_held(views: &Views, block: &[Row], ties: &[Tie], held: &mut [(View, u64)]) -> Result<()> {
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
        .filter(|(row, (count, _))| *count == 1 && !is_pinned(ties, row))
    {
        if let Some((_, bytes)) = held.iter_mut().find(|(other, _)| *other == view) {
            *bytes += ROW_CHARGE + piece_charge(row) / u64::from(row.form.blocks.max(1));
        }
    }
    Ok(())
}
