// SPDX-License-Identifier: GPL-2.0

//! The ioctls behind `ssdfsctl status`, `du`, `resize` and `scrub`.

use super::ioctl::{copy_in, copy_out};
use super::File;
use crate::engine::format::Segment;
use crate::engine::View;
use crate::linux::fs::FileType;
use crate::platform::Vec;
use crate::uapi;
use kernel::prelude::*;

/// The erase blocks that are listed under one hold of the mapping table's lock.
const PEBS_AT_ONCE: u32 = 1024;

pub(super) fn list_pebs(file: &File, argument: UserPtr) -> Result {
    let list: uapi::List = copy_in(argument)?;
    if list.flags != 0 {
        return Err(EINVAL);
    }
    let admin = file.inode().mount().reader()?.admin();
    let count = admin.geometry().pebs;
    let wanted = count.min(list.count);
    let mut entries = Vec::with_capacity(PEBS_AT_ONCE as usize)?;
    for first in (0..wanted).step_by(PEBS_AT_ONCE as usize) {
        entries.clear();
        for peb in admin.pebs(first..wanted.min(first.saturating_add(PEBS_AT_ONCE)))? {
            entries.push(uapi::Peb {
                state: peb.state as u32,
                erases: peb.erases,
                live_bytes: peb.live_bytes,
            })?;
        }
        let address =
            usize::try_from(list.entries)?.checked_add(first as usize * size_of::<uapi::Peb>());
        copy_out(UserPtr::from_addr(address.ok_or(EFAULT)?), &entries[..])?;
    }
    copy_out(argument, &uapi::List { count, ..list })
}

pub(super) fn get_compression(file: &File, argument: UserPtr) -> Result {
    let admin = file.inode().mount().reader()?.admin();
    let (plain_bytes, stored_bytes) = admin.sample_compression()?;
    let sums = uapi::Compression {
        plain_bytes,
        stored_bytes,
    };
    copy_out(argument, &sums)
}

pub(super) fn get_stored_size(file: &File, argument: UserPtr) -> Result {
    let (inode, mount) = (file.inode(), file.inode().mount());
    if !inode.is(FileType::Regular) {
        return Err(EINVAL);
    }
    let found = mount.reader()?.measure(mount.view(), inode.ino())?;
    let sums = uapi::StoredSize {
        plain_bytes: found.plain_bytes,
        stored_bytes: found.stored_bytes,
        shared_bytes: found.shared_bytes,
        reserved: 0,
    };
    copy_out(argument, &sums)
}

pub(super) fn resize(file: &File, argument: UserPtr) -> Result {
    let request: uapi::Resize = copy_in(argument)?;
    if request.flags != 0 {
        return Err(EINVAL);
    }
    let _writable = file.want_write()?;
    file.inode()
        .mount()
        .writer()?
        .admin()
        .resize(request.bytes)?;
    // The size is among what blkid reads there.
    file.inode().super_block().invalidate_device_cache();
    Ok(())
}

pub(super) fn scrub(file: &File, argument: UserPtr) -> Result {
    let request: uapi::Scrub = copy_in(argument)?;
    if request.flags != 0 {
        return Err(EINVAL);
    }
    let admin = file.inode().mount().reader()?.admin();
    let found = admin.scrub_step(Segment(request.segment))?.ok_or(ENOENT)?;
    let reply = uapi::Scrub {
        segment: found.segment.0,
        flags: 0,
        bytes: found.bytes,
        damaged: [found.damaged as u64, (found.damaged >> 64) as u64],
    };
    copy_out(argument, &reply)
}

pub(super) fn scrub_view(file: &File, argument: UserPtr) -> Result {
    let request: uapi::ScrubView = copy_in(argument)?;
    if request.flags != 0 {
        return Err(EINVAL);
    }
    let mount = file.inode().mount();
    let view = match request.snapshot {
        0 => mount.view(),
        id => View(id),
    };
    let blocks = u128::from(request.damaged[1]) << 64 | u128::from(request.damaged[0]);
    let admin = mount.reader()?.admin();
    let found = admin.scrub_view(view, Segment(request.segment), blocks)?;
    let damaged = [found as u64, (found >> 64) as u64];
    copy_out(argument, &uapi::ScrubView { damaged, ..request })
}
