// SPDX-License-Identifier: GPL-2.0

//! Beginning and ending a [detour](crate::engine::format::detour). Each takes one checkpoint.

use super::index::counting::block_counts;
use super::index::history::find;
use super::index::state::IndexState;
use super::index::versions::Views;
use super::snapshots::{check_name, freeze, Snapshots};
use super::writer::Scheduler;
use super::{Store, View};
use crate::engine::counters::BlockCounts;
use crate::engine::format::anchor::Features;
use crate::engine::format::detour::{return_home, without_detour, DETOUR, HOME};
use crate::engine::format::inode::Timestamp;
use crate::engine::format::snapshot::{Snapshot, MAX_SNAPSHOTS, NO_PARENT};
use crate::engine::format::Segment;
use crate::engine::{Error, Result, Stack};

/// What the live volume is when a detour begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start<'a> {
    /// What it was.
    Live,
    /// What this snapshot is.
    Snapshot(&'a [u8]),
    /// Nothing: not even block 1 is there.
    #[cfg(not(MODULE))]
    Empty,
}

/// A detour that is under way. No file may be open.
pub(crate) struct Detour<'a> {
    store: &'a Store,
    /// The volume as it was.
    pub(crate) home: View,
    home_blocks: u64,
}

/// Returns home in memory, and leaves the rest to a sweep.
fn turn_back(state: &mut IndexState) -> Option<Snapshot> {
    let home = return_home(&mut state.history, state.clock)?;
    (state.ledger.nodes, state.ledger.frozen_nodes) = (home.nodes, home.nodes);
    (state.blocks, state.sweep) = (None, Some(Segment(0)));
    Some(home)
}

fn describe(scheduler: &mut Scheduler, store: &Store, features: Features) {
    let identity = store.parts.flash.identity();
    scheduler.steps.constructor.describe(identity, features);
}

/// Undoes, in memory, a detour that a cut has ended.
#[inline(never)]
pub(super) fn recover(store: &Store) -> Result<()> {
    if without_detour(store.parts.flash.features()).is_some() {
        let state = &mut *store.parts.index.lock();
        turn_back(state);
        state.views = Views::of(&state.history)?;
    }
    Ok(())
}

/// A mount is deep in its stack by now.
fn change_history(
    store: &Store,
    change: &mut (dyn FnMut(&mut Scheduler) -> Result<()> + Send),
) -> Result<()> {
    (store.parts.flash.media).aside(Stack::Writer, &mut || store.change_history(change))
}

/// Clears the feature of a detour that is over, after `change`.
fn end(store: &Store, change: &mut (dyn FnMut() -> Result<()> + Send)) -> Result<()> {
    change_history(store, &mut |scheduler| {
        change()?;
        if let Some(features) = without_detour(store.parts.flash.features()) {
            describe(scheduler, store, features);
        }
        Ok(())
    })
}

/// Follows [`recover`], once the volume is writable.
pub(crate) fn clear_feature(store: &Store) -> Result<()> {
    match without_detour(store.parts.flash.features()) {
        Some(_) => end(store, &mut || Ok(())),
        None => Ok(()),
    }
}

impl<'a> Detour<'a> {
    /// Commits all changes, and begins one.
    #[inline(never)]
    pub(crate) fn begin(store: &'a Store, start: Start<'_>) -> Result<Self> {
        let (index, mut begun) = (&store.parts.index, (View::LIVE, 0));
        change_history(store, &mut |scheduler| {
            let counts = block_counts(index)?;
            if start == Start::Live {
                Snapshots(store).check_room(counts)?;
            }
            let state = &mut *index.lock();
            let parent = match start {
                Start::Snapshot(name) => state.history.snapshots[find(&state.history, name)?],
                _ => Snapshot::BLANK,
            };
            // One is for what may be taken at the end.
            if state.history.snapshots.len() + 2 > MAX_SNAPSHOTS {
                return Err(Error::Invalid("it needs two of a volume's 256 snapshots"));
            }
            // Any change rewrites a block. With no versions of its own, it later leaves the history.
            if counts.live == counts.frozen {
                state.history.live_first = state.clock + 1;
            }
            begun = (
                freeze(state, HOME, Timestamp::default(), Some(counts))?,
                counts.live,
            );
            if start != Start::Live {
                const { assert!(Snapshot::BLANK.id == NO_PARENT) };
                (state.history.live_parent, state.blocks) = (parent.id, None);
                (state.ledger.nodes, state.ledger.frozen_nodes) = (parent.nodes, parent.nodes);
            }
            describe(scheduler, store, store.parts.flash.features().with(DETOUR));
            Ok(())
        })?;
        let (home, home_blocks) = begun;
        Ok(Self {
            store,
            home,
            home_blocks,
        })
    }

    /// The live volume stays as it has become. What it was is deleted, or is kept under a name.
    #[inline(never)]
    pub(crate) fn stay(&self, kept: Option<(&[u8], Timestamp)>) -> Result<()> {
        let index = &self.store.parts.index;
        end(self.store, &mut || {
            block_counts(index)?;
            let state = &mut *index.lock();
            let (position, (name, time)) = (find(&state.history, HOME)?, kept.unwrap_or_default());
            if kept.is_some() {
                check_name(&state.history, name)?;
            } else {
                state.sweep = Some(Segment(0));
            }
            let home = &mut state.history.snapshots[position];
            home.set_name(name);
            home.time = time;
            Ok(())
        })
    }

    /// Keeps what the live volume has become as a snapshot, and returns home.
    #[cfg(not(MODULE))]
    pub(crate) fn leave_snapshot(&self, name: &[u8], time: Timestamp) -> Result<()> {
        use super::charges::{BLOCK_CHARGE, ROW_CHARGE};
        use super::Budget;
        let parts = &self.store.parts;
        end(self.store, &mut || {
            let space = parts.space.space();
            let state = &mut *parts.index.lock();
            // Its files have to be deletable again.
            let home = state.history.snapshots[find(&state.history, HOME)?];
            let nodes = home.nodes.saturating_sub(state.ledger.frozen_nodes);
            let room = nodes.saturating_mul(BLOCK_CHARGE);
            space.check(
                Budget::Growing,
                room.saturating_add(self.home_blocks * ROW_CHARGE),
            )?;
            freeze(state, name, time, None)?;
            // Every row has a view, so there is no more to sweep than there was.
            let sweep = state.sweep;
            turn_back(state);
            let (live, frozen) = (self.home_blocks, self.home_blocks);
            (state.blocks, state.sweep) = (Some(BlockCounts { live, frozen }), sweep);
            Ok(())
        })
    }

    /// Returns home, and drops all that was done.
    #[inline(never)]
    pub(crate) fn abandon(&self) -> Result<()> {
        end(self.store, &mut || {
            let state = &mut *self.store.parts.index.lock();
            let (live, frozen) = (self.home_blocks, self.home_blocks);
            turn_back(state);
            state.blocks = Some(BlockCounts { live, frozen });
            Ok(())
        })
    }
}
