// SPDX-License-Identifier: GPL-2.0

//! Which syncs are only ordered, and the ioctls for a folder's setting.

use super::inode::sync_if_asked;
use super::ioctl::{copy_in, copy_out};
use super::space::with_space;
use super::{costs, File};
use crate::engine::format::inode::Ino;
use crate::engine::SyncMode;
use crate::linux::fs::FileType;
use crate::linux::task;
use crate::uapi;
use kernel::prelude::*;

/// Ends an `fsync`, or what `O_SYNC` asks of a call, once the engine has the file's changes.
pub(super) fn finish(file: &File) -> Result {
    let (inode, mount) = (file.inode(), file.inode().mount());
    let Ok(engine) = mount.writer() else {
        return mount.sync();
    };
    // A kernel thread syncs for someone who cannot know the setting, and who outlives a cut or has
    // a journal elsewhere: a client of NFS or SMB, or the user of a loop device.
    let mode = match task::is_kernel_thread() || inode.is_synchronous() {
        true => SyncMode::Durable,
        false if inode.is(FileType::Directory) => engine.sync_mode(inode.ino()),
        false => engine.sync_mode(Ino(file.parent_number())),
    };
    costs::note_sync(inode, mode);
    match mode {
        SyncMode::Durable => mount.as_root(&|engine| engine.sync()),
        SyncMode::Ordered => Ok(engine.fsync(mode)?),
    }
}

fn encode(mode: SyncMode) -> u32 {
    match mode {
        SyncMode::Durable => uapi::FSYNC_DURABLE,
        SyncMode::Ordered => uapi::FSYNC_ORDERED,
    }
}

#[inline(never)]
pub(super) fn get_mode(file: &File, argument: UserPtr) -> Result {
    let (ino, mount) = (file.inode().ino(), file.inode().mount());
    let engine = mount.reader()?;
    let found = engine.find_sync_mode(mount.view(), ino)?;
    let reply = uapi::FsyncState {
        mode: encode(found.map_or(engine.admin().policy().sync_mode, |(_, mode)| mode)),
        reserved: 0,
        folder: found.map_or(0, |(folder, _)| folder.0),
    };
    copy_out(argument, &reply)
}

#[inline(never)]
pub(super) fn set_mode(file: &File, argument: UserPtr) -> Result {
    let request: uapi::FsyncRequest = copy_in(argument)?;
    let mode = match (request.mode, request.flags) {
        (uapi::FSYNC_INHERIT, 0) => None,
        (uapi::FSYNC_DURABLE, 0) => Some(SyncMode::Durable),
        (uapi::FSYNC_ORDERED, 0) => Some(SyncMode::Ordered),
        _ => return Err(EINVAL),
    };
    let _writable = file.want_write()?;
    let folder = file.inode().lock();
    file.check_owner()?;
    folder.check_mutable()?;
    let now = folder.now().into();
    with_space(folder.super_block(), |engine| {
        engine.set_sync_mode(folder.ino(), mode, now).map(drop)
    })?;
    folder.mark_changed();
    sync_if_asked(&[&folder]);
    Ok(())
}
