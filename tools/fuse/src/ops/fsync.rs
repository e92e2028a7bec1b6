// SPDX-License-Identifier: GPL-2.0

//! Which syncs are only ordered, and the ioctls for a folder's setting.

use super::inode::check_mutable;
use super::ioctl::decode;
use crate::caller::Caller;
use crate::convert::{now, require, Result};
use crate::mount::Mount;
use crate::uapi;
use fuser::Errno;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::SyncMode;
use zerocopy::IntoBytes;

impl Mount {
    /// Carries out `fsync`. The kernel has passed on all of the file's changes.
    pub(super) fn fsync(&self, caller: Caller<'_>, ino: Ino) -> Result<()> {
        let (Ok(engine), Ok(inode)) = (self.writer(), self.inode(ino)) else {
            return self.sync();
        };
        let folder = match inode.is_directory() {
            true => Some(ino),
            false => self.nodes.only_folder(ino),
        };
        // As in the module, a kernel thread syncs for someone who cannot know the setting.
        let mode = match folder.map(|folder| engine.sync_mode(folder)) {
            Some(SyncMode::Ordered) if !self.is_synchronous(&inode) && caller.is_program() => {
                SyncMode::Ordered
            }
            _ => SyncMode::Durable,
        };
        self.author(caller, ino)
            .inspect(|author| engine.note_sync(author, mode));
        Ok(engine.fsync(mode)?)
    }

    pub(super) fn sync_mode(&self, ino: Ino) -> Result<Vec<u8>> {
        let found = self.reader().find_sync_mode(self.view, ino)?;
        let usual = self.reader().admin().policy().sync_mode;
        let reply = uapi::FsyncState {
            mode: match found.map_or(usual, |(_, mode)| mode) {
                SyncMode::Durable => uapi::FSYNC_DURABLE,
                SyncMode::Ordered => uapi::FSYNC_ORDERED,
            },
            reserved: 0,
            folder: found.map_or(0, |(folder, _)| folder.0),
        };
        Ok(reply.as_bytes().into())
    }

    pub(super) fn set_sync_mode(&self, caller: Caller<'_>, ino: Ino, input: &[u8]) -> Result<()> {
        let request: uapi::FsyncRequest = decode(input)?;
        let mode = match (request.mode, request.flags) {
            (uapi::FSYNC_INHERIT, 0) => None,
            (uapi::FSYNC_DURABLE, 0) => Some(SyncMode::Durable),
            (uapi::FSYNC_ORDERED, 0) => Some(SyncMode::Ordered),
            _ => return Err(Errno::EINVAL.into()),
        };
        self.change(|engine| {
            let folder = self.inode(ino)?;
            let is_allowed = caller.acts_as(folder.uid) || caller.is_administrator();
            require(is_allowed, Errno::EPERM)?;
            check_mutable(&folder)?;
            self.publish(&[&self.with_space(|| engine.set_sync_mode(ino, mode, now()))?])
        })
    }
}
