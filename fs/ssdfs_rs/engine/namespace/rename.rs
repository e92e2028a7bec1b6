// SPDX-License-Identifier: GPL-2.0

//! Renaming.

use super::directory::{
    add_inode, check_arrival, drop_link, expect_directory, lookup, set_entry, Target,
};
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
pub struct Renamed<T = Inode> {
    /// The one that moved.
    pub moved: T,
    /// The one that had the new name.
    pub displaced: Option<T>,
    /// The directory of the old name.
    pub old_directory: T,
    /// The directory of the new name.
    pub new_directory: T,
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

#[inline(never)]
fn move_into(txn: &mut Transaction<'_>, inode: &mut Inode, dir: Ino, now: Timestamp) -> Result<()> {
    if inode.is_directory() {
        inode.parent = dir;
    }
    inode.ctime = now;
    txn.put_inode(inode)
}

/// Gives what `name` in `dir` leads to, as `inode`.
#[inline(never)]
fn find(
    txn: &mut Transaction<'_>,
    (dir, name): (Ino, &[u8]),
    inode: &mut Option<Inode>,
) -> Result<()> {
    lookup(txn, dir, name).map(|found| *inode = found)
}

/// Takes its name from `other`, which `moved` replaces.
#[inline(never)]
fn replace(
    txn: &mut Transaction<'_>,
    other: &mut Inode,
    moved: &Inode,
    now: Timestamp,
) -> Result<()> {
    expect_directory(other, moved.is_directory())?;
    drop_link(txn, *other, now).map(|left| *other = left)
}

#[inline(never)]
fn add_whiteout(txn: &mut Transaction<'_>, new: &NewInode<'_>, now: Timestamp) -> Result<Target> {
    add_inode(txn, new, None, now).map(|inode| Target::of(&inode))
}

#[inline(never)]
fn outcome<T>(
    txn: &mut Transaction<'_>,
    moved: &Inode,
    displaced: &Option<Inode>,
    [old, new]: [Ino; 2],
    part: fn(&Inode) -> T,
) -> Result<Renamed<T>> {
    Ok(Renamed {
        moved: part(moved),
        displaced: displaced.as_ref().map(part),
        old_directory: part(&txn.inode(old)?),
        new_directory: part(&txn.inode(new)?),
    })
}

impl Volume {
    /// Renames `old` to `new`, each a directory and a name in it.
    ///
    /// To replace a file safely, write its dirty blocks first: they are then durable no later.
    #[cfg(not(MODULE))]
    pub fn rename(
        &self,
        old: (Ino, &[u8]),
        new: (Ino, &[u8]),
        mode: RenameMode<'_>,
        now: Timestamp,
    ) -> Result<Renamed> {
        self.rename_giving(old, new, mode, now, |inode| *inode)
    }

    /// Renames, and gives only a `part` of each inode: four whole ones are much for a kernel's stack.
    pub fn rename_giving<T>(
        &self,
        (old_dir, old_name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        mode: RenameMode<'_>,
        now: Timestamp,
        part: fn(&Inode) -> T,
    ) -> Result<Renamed<T>> {
        let mut moves = FolderMoves(&self.store.parts.sync_modes, false);
        self.change_inode(Budget::Growing, old_dir, |txn| {
            let (mut moved, mut displaced) = (None, None);
            find(txn, (old_dir, old_name), &mut moved)?;
            let moved = moved.as_mut().ok_or(Error::NotFound)?;
            find(txn, (new_dir, new_name), &mut displaced)?;
            match (mode, &displaced) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
                (RenameMode::Exchange, None) => return Err(Error::NotFound),
                _ => {}
            }
            if displaced
                .as_ref()
                .is_none_or(|other| other.ino != moved.ino)
            {
                let swaps = matches!(mode, RenameMode::Exchange);
                if old_dir != new_dir {
                    check_arrival(txn, new_dir, moved)?;
                    if let Some(other) = displaced.as_ref().filter(|_| swaps) {
                        check_arrival(txn, old_dir, other)?;
                    }
                }
                match &mut displaced {
                    Some(other) if swaps => move_into(txn, other, old_dir, now)?,
                    Some(other) => replace(txn, other, moved, now)?,
                    None => {}
                }
                let has_folder =
                    moved.is_directory() || displaced.as_ref().is_some_and(Inode::is_directory);
                moves.1 |= has_folder && old_dir != new_dir;
                let left = match mode {
                    RenameMode::Whiteout(new) => Some(add_whiteout(txn, new, now)?),
                    _ => displaced.as_ref().filter(|_| swaps).map(Target::of),
                };
                set_entry(txn, old_dir, old_name, left, now)?;
                move_into(txn, moved, new_dir, now)?;
                set_entry(txn, new_dir, new_name, Some(Target::of(moved)), now)?;
            }
            outcome(txn, moved, &displaced, [old_dir, new_dir], part)
        })
    }
}
