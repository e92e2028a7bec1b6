// SPDX-License-Identifier: GPL-2.0

//! Orphans: inodes that have no name, and live until they are closed or the next mount.

use super::invalidation::{first_record, invalidate};
use super::{accounts, Inodes, Volume};
use crate::engine::btree::Tree;
use crate::engine::format::inode::{Ino, Part, VolumeRecord, INODE_TREE_ROOT};
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{Error, Result};
use core::ops::ControlFlow;

pub(super) const ORPHANS: u64 = VolumeRecord::Orphans as u64;

/// Records that `ino` has no name, or has one again.
pub(super) fn set_orphan(txn: &mut Transaction<'_>, ino: Ino, is_orphan: bool) -> Result<()> {
    let mut orphans = txn.tree(ORPHANS)?;
    if is_orphan {
        orphans.put(txn, ino.0, &[])?;
    } else {
        orphans.remove(txn, ino.0)?;
    }
    txn.put_tree(ORPHANS, &orphans)
}

/// Which of its records `ino` has. They are neighbours, so one descent finds them all.
fn stored_parts(txn: &mut Transaction<'_>, ino: Ino) -> Result<[bool; Part::ALL.len()]> {
    let (first, mut has) = (ino.key(Part::Core), [false; Part::ALL.len()]);
    let keys = first..=first + (has.len() as u64 - 1);
    Tree::at_block(INODE_TREE_ROOT).scan(txn, keys, |key, _| {
        has[(key - first) as usize] = true;
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(has)
}

impl Volume {
    /// Deletes an inode that has no links and is no longer open. It works on a full volume.
    pub fn release(&self, ino: Ino) -> Result<()> {
        self.change_inode(Budget::Paid, ino, |txn| {
            let inode = txn.inode(ino)?;
            if inode.links > 0 {
                return Err(Error::Invalid("the inode still has a name"));
            }
            accounts::note_inode(txn, ino, None)?;
            let has = stored_parts(txn, ino)?;
            let is_stored = |part: &Part| has[*part as usize];
            for part in [Part::Xattrs, Part::Content].into_iter().filter(is_stored) {
                let tree = txn.tree(ino.key(part))?;
                if inode.is_directory() && part == Part::Content && tree.root().is_some() {
                    return Err(Error::Corrupt("a deleted directory has entries"));
                }
                invalidate(txn, tree, part)?;
            }
            for part in Part::ALL.iter().copied().rev().filter(is_stored) {
                txn.put_record(ino.key(part), None)?;
            }
            let mut totals = txn.totals()?;
            totals.inodes = totals.inodes.get().saturating_sub(1).into();
            txn.put_totals(&totals)?;
            set_orphan(txn, ino, false)
        })
    }

    pub(super) fn release_orphans(&self) -> Result<()> {
        let first_orphan = |txn: &mut Transaction<'_>| {
            let orphans = txn.tree(ORPHANS)?;
            first_record(txn, &orphans, 0)
        };
        while let Some((ino, _)) = self.inspect(View::LIVE, first_orphan)? {
            self.release(Ino(ino)).map_err(|error| match error {
                Error::NotFound | Error::Invalid(_) => Error::Corrupt("an orphan is not one"),
                other => other,
            })?;
        }
        Ok(())
    }
}
