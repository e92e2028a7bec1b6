// SPDX-License-Identifier: GPL-2.0

//! Renaming.

use super::directory::{add_inode, check_arrival, drop_link, expect_directory, lookup, set_entry};
use super::{Inodes, NewInode, Volume};
use crate::engine::format::inode::{Ino, Inode, Timestamp};
use crate::engine::segment::{Budget, Transaction};
use crate::engine::sync_mode::SyncModeCache;
use crate::engine::{Error, Result};

/// What a rename does beyond moving a name.
#[derive(Clone, Copy)]
pub enum RenameMode<'a> {
    /// Replace what has the new name.
    Replace,
    /// Fail if the new name is taken.
    NoReplace,
    /// Swap two names that both exist.
    Exchange,
    /// Like `Replace`, and give the old name to this new inode.
    Whiteout(&'a NewInode<'a>),
}

/// The inodes of a rename, as they now are.
#[derive(Clone, Copy, Debug)]
pub struct Renamed {
    /// The one that moved.
    pub moved: Inode,
    /// The one that had the new name.
    pub displaced: Option<Inode>,
    /// The directory of the old name.
    pub old_directory: Inode,
    /// The directory of the new name.
    pub new_directory: Inode,
}

/// Whether folders change their parents, and so the settings that they inherit. It acts when it is
/// dropped, which keeps a second [`Renamed`] off the stack.
struct FolderMoves<'a>(&'a SyncModeCache, bool);

impl Drop for FolderMoves<'_> {
    fn drop(&mut self) {
        if self.1 {
            self.0.forget();
        }
    }
}

fn move_into(
    txn: &mut Transaction<'_>,
    mut inode: Inode,
    dir: Ino,
    now: Timestamp,
) -> Result<Inode> {
    if inode.is_directory() {
        inode.parent = dir;
    }
    inode.ctime = now;
    txn.put_inode(&inode)?;
    Ok(inode)
}

impl Volume {
    /// Renames `old` to `new`, each a directory and a name in it.
    ///
    /// To replace a file safely, write its dirty blocks first: they are then durable no later.
    pub fn rename(
        &self,
        (old_dir, old_name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        mode: RenameMode<'_>,
        now: Timestamp,
    ) -> Result<Renamed> {
        let mut moves = FolderMoves(&self.store.parts.sync_modes, false);
        self.change_inode(Budget::Growing, old_dir, |txn| {
            let mut moved = lookup(txn, old_dir, old_name)?.ok_or(Error::NotFound)?;
            let mut displaced = lookup(txn, new_dir, new_name)?;
            match (mode, &displaced) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
                (RenameMode::Exchange, None) => return Err(Error::NotFound),
                _ => {}
            }
            if displaced.is_none_or(|other| other.ino != moved.ino) {
                if old_dir != new_dir {
                    check_arrival(txn, new_dir, &moved)?;
                    if let (RenameMode::Exchange, Some(other)) = (mode, &displaced) {
                        check_arrival(txn, old_dir, other)?;
                    }
                }
                let mut left_behind = None;
                if let Some(other) = &mut displaced {
                    if let RenameMode::Exchange = mode {
                        *other = move_into(txn, *other, old_dir, now)?;
                        left_behind = Some(*other);
                    } else {
                        expect_directory(other, moved.is_directory())?;
                        *other = drop_link(txn, *other, now)?;
                    }
                }
                if let RenameMode::Whiteout(whiteout) = mode {
                    left_behind = Some(add_inode(txn, whiteout, None, now)?);
                }
                let has_folder =
                    moved.is_directory() || displaced.as_ref().is_some_and(Inode::is_directory);
                moves.1 |= has_folder && old_dir != new_dir;
                moved = move_into(txn, moved, new_dir, now)?;
                set_entry(txn, old_dir, old_name, left_behind.as_ref(), now)?;
                set_entry(txn, new_dir, new_name, Some(&moved), now)?;
            }
            let (old_directory, new_directory) = (txn.inode(old_dir)?, txn.inode(new_dir)?);
            Ok(Renamed {
                moved,
                displaced,
                old_directory,
                new_directory,
            })
        })
    }
}
