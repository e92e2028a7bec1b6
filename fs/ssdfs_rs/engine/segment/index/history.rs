// SPDX-License-Identifier: GPL-2.0

//! The tree of snapshots, from which deleted ones go once nothing depends on their place in it.

use super::state::IndexState;
use super::versions::Views;
use crate::engine::format::snapshot::History;
use crate::engine::{Error, Result};

/// The position of the snapshot `name`.
pub(crate) fn find(history: &History, name: &[u8]) -> Result<usize> {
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
            (Some((child, _)), None) if gone.first == gone.end => {
                match history.snapshots.get_mut(child) {
                    Some(child) => child.parent = gone.parent,
                    None => history.live_parent = gone.parent,
                }
            }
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

impl IndexState {
    /// Whether a deleted snapshot is left that the next checkpoint may take out of the history.
    pub(crate) fn keeps_swept_snapshot(&self) -> bool {
        let mut snapshots = self.history.snapshots.iter();
        self.sweep.is_none() && snapshots.any(|it| it.name().is_empty())
    }

    /// Brings the views up to date with the history. Only a checkpoint does, as replay must not
    /// see them change.
    pub(crate) fn tidy_history(&mut self) -> Result<()> {
        while tidy_one(&mut self.history, self.sweep.is_none()) {
            // What only that snapshot kept from being repacked is not known.
            self.new_waste = u64::MAX;
        }
        if self.history.snapshots.is_empty() {
            self.ledger.frozen_nodes = 0;
            self.blocks.iter_mut().for_each(|blocks| blocks.frozen = 0);
        }
        self.views = Views::of(&self.history)?;
        Ok(())
    }
}
