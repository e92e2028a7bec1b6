// SPDX-License-Identifier: GPL-2.0

//! The end of an `fsync`: a commit and a flush, or nothing where syncs are only ordered.
//!
//! By then the engine has the file's blocks and attributes. Changes join the running batch in the
//! order in which they come, a batch is committed whole whatever starts that, and recovery gives a
//! prefix of the batches. So nothing that comes later can survive a cut without them. Overwrites
//! that merge in a batch only hide states that no cut can show. The [service](crate::engine::Service)
//! bounds how far back a cut goes.

use super::{Attributes, Volume, XattrMode};
use crate::engine::format::inode::{Ino, Inode, Timestamp};
use crate::engine::{Error, Result, SyncMode, View};

/// No path has more folders. Damage could make them a circle.
const MAX_DEPTH: usize = 2048;

impl Volume {
    /// The nearest folder that has a setting, from `folder` itself upwards, with that setting.
    #[inline(never)]
    pub fn find_sync_mode(&self, view: View, mut folder: Ino) -> Result<Option<(Ino, SyncMode)>> {
        for _ in 0..MAX_DEPTH {
            let inode = self.inode(view, folder)?;
            if !inode.is_directory() {
                return Err(Error::NotDirectory);
            }
            match self.xattr(view, folder, SyncMode::ATTRIBUTE) {
                Err(Error::NoAttribute) if folder == Ino::ROOT => return Ok(None),
                Err(Error::NoAttribute) => folder = inode.parent,
                value => return Ok(Some((folder, SyncMode::of_value(&value?)))),
            }
        }
        Err(Error::NameTooLong)
    }

    /// Gives `folder` a setting for all that is below it, or with `None` has it inherit one.
    pub fn set_sync_mode(
        &self,
        folder: Ino,
        mode: Option<SyncMode>,
        now: Timestamp,
    ) -> Result<Inode> {
        if !self.inode(View::LIVE, folder)?.is_directory() {
            return Err(Error::NotDirectory);
        }
        let changed = Attributes {
            ctime: Some(now),
            ..Attributes::default()
        };
        let value = mode.map(|mode| mode.name().as_bytes());
        self.set_xattr(folder, SyncMode::ATTRIBUTE, value, XattrMode::Any, &changed)
    }

    /// The mode for `folder` of the live volume, and for the files in it. If its setting cannot be
    /// found, that is the stronger one.
    pub fn sync_mode(&self, folder: Ino) -> SyncMode {
        let parts = &self.store.parts;
        let find = || {
            Ok(self
                .find_sync_mode(View::LIVE, folder)?
                .map(|(_, mode)| mode))
        };
        match parts.sync_modes.get(folder, find) {
            Ok(mode) => mode.unwrap_or_else(|| parts.status.policy().sync_mode),
            Err(_) => SyncMode::Durable,
        }
    }

    /// Keeps the promise of `mode` for all changes so far. Either fails on a volume that has stopped.
    pub fn fsync(&self, mode: SyncMode) -> Result<()> {
        match mode {
            SyncMode::Ordered if self.is_writable() => Ok(()),
            _ => self.sync(),
        }
    }
}
