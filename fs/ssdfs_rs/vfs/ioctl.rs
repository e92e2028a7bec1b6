// SPDX-License-Identifier: GPL-2.0

//! Ioctls: those that Linux's file systems share, and snapshots.

use super::{changes, costs, defrag, fsync, health, upkeep, File};
use crate::engine::format::anchor::Identity;
use crate::engine::{FileBlock, View};
use crate::linux::{task, time::Timestamp};
use crate::platform::Vec;
use crate::uapi;
use kernel::ioctl::{_IOR, _IOW, _IOWR};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;
use zerocopy::Immutable;

/// `struct fstrim_range`: the start, the length and the shortest run worth trimming.
type TrimRange = [u64; 3];
const LABEL_SIZE: usize = 256;

const FITRIM: u32 = _IOWR::<TrimRange>(b'X' as u32, 121);
const FS_IOC_SHUTDOWN: u32 = _IOR::<u32>(b'X' as u32, 125);
const FS_IOC_GETFSLABEL: u32 = _IOR::<[u8; LABEL_SIZE]>(0x94, 49);
const FS_IOC_SETFSLABEL: u32 = _IOW::<[u8; LABEL_SIZE]>(0x94, 50);

const OURS: u32 = uapi::IOCTL_TYPE as u32;
const CREATE_SNAPSHOT: u32 = _IOW::<uapi::SnapshotRequest>(OURS, uapi::CREATE_SNAPSHOT as u32);
const DELETE_SNAPSHOT: u32 = _IOW::<uapi::SnapshotRequest>(OURS, uapi::DELETE_SNAPSHOT as u32);
const LIST_SNAPSHOTS: u32 = _IOWR::<uapi::List>(OURS, uapi::LIST_SNAPSHOTS as u32);
const LIST_PEBS: u32 = _IOWR::<uapi::List>(OURS, uapi::LIST_PEBS as u32);
const GET_COMPRESSION: u32 = _IOR::<uapi::Compression>(OURS, uapi::GET_COMPRESSION as u32);
const GET_STORED_SIZE: u32 = _IOR::<uapi::StoredSize>(OURS, uapi::GET_STORED_SIZE as u32);
const SCRUB_VIEW: u32 = _IOWR::<uapi::ScrubView>(OURS, uapi::SCRUB_VIEW as u32);
const DEFRAG: u32 = _IOWR::<uapi::Defrag>(OURS, uapi::DEFRAG as u32);
const RESIZE: u32 = _IOW::<uapi::Resize>(OURS, uapi::RESIZE as u32);
const SCRUB: u32 = _IOWR::<uapi::Scrub>(OURS, uapi::SCRUB as u32);
const GET_HEALTH: u32 = _IOR::<uapi::Health>(OURS, uapi::GET_HEALTH as u32);
const CHECK_PARITY: u32 = _IOWR::<uapi::ParityCheck>(OURS, uapi::CHECK_PARITY as u32);
const HEAL: u32 = _IOWR::<uapi::Heal>(OURS, uapi::HEAL as u32);
const ENABLE_PARITY: u32 = _IOW::<uapi::EnableParity>(OURS, uapi::ENABLE_PARITY as u32);
const GET_FSYNC: u32 = _IOR::<uapi::FsyncState>(OURS, uapi::GET_FSYNC as u32);
const SET_FSYNC: u32 = _IOW::<uapi::FsyncRequest>(OURS, uapi::SET_FSYNC as u32);
const LIST_COSTS: u32 = _IOWR::<uapi::List>(OURS, uapi::LIST_COSTS as u32);
const ENABLE_DELTAS: u32 = _IOW::<uapi::EnableDeltas>(OURS, uapi::ENABLE_DELTAS as u32);
const ENABLE_FEATURES: u32 = _IOW::<uapi::EnableFeatures>(OURS, uapi::ENABLE_FEATURES as u32);
const GET_PLAN: u32 = _IOR::<uapi::Plan>(OURS, uapi::GET_PLAN as u32);
const SET_PLAN: u32 = _IOW::<uapi::Plan>(OURS, uapi::SET_PLAN as u32);
const GET_CHANGES: u32 = _IOWR::<uapi::Changes>(OURS, uapi::GET_CHANGES as u32);

/// Carries out `command`.
pub(super) fn run(file: &File, command: u32, argument: UserPtr) -> Result {
    let privileged = match command {
        FS_IOC_GETFSLABEL => return get_label(file, argument),
        LIST_SNAPSHOTS => return list_snapshots(file, argument),
        LIST_PEBS => return upkeep::list_pebs(file, argument),
        GET_COMPRESSION => return upkeep::get_compression(file, argument),
        GET_STORED_SIZE => return upkeep::get_stored_size(file, argument),
        GET_HEALTH => return health::get(file, argument),
        GET_FSYNC => return fsync::get_mode(file, argument),
        SET_FSYNC => return fsync::set_mode(file, argument),
        FITRIM => trim,
        FS_IOC_SHUTDOWN => shut_down,
        FS_IOC_SETFSLABEL => set_label,
        CREATE_SNAPSHOT => create_snapshot,
        DELETE_SNAPSHOT => delete_snapshot,
        SCRUB_VIEW => upkeep::scrub_view,
        DEFRAG => defrag::step,
        RESIZE => upkeep::resize,
        LIST_COSTS => costs::list,
        SCRUB => upkeep::scrub,
        CHECK_PARITY => health::check_parity,
        HEAL => health::heal,
        ENABLE_PARITY => health::enable_parity,
        ENABLE_DELTAS => health::enable_deltas,
        ENABLE_FEATURES => health::enable_features,
        GET_PLAN => changes::get_plan,
        SET_PLAN => changes::set_plan,
        GET_CHANGES => changes::describe,
        _ => return Err(ENOTTY),
    };
    require_administrator()?;
    privileged(file, argument)
}

fn require_administrator() -> Result {
    task::is_administrator().then_some(()).ok_or(EPERM)
}

pub(super) fn zeroed<T: FromBytes>() -> T {
    T::new_zeroed()
}

pub(super) fn copy_in<T: FromBytes + IntoBytes>(address: UserPtr) -> Result<T> {
    let mut value = T::new_zeroed();
    UserSlice::new(address, size_of::<T>())
        .reader()
        .read_slice(value.as_mut_bytes())?;
    Ok(value)
}

pub(super) fn copy_out<T: IntoBytes + Immutable + ?Sized>(address: UserPtr, value: &T) -> Result {
    UserSlice::new(address, size_of_val(value))
        .writer()
        .write_slice(value.as_bytes())
}

fn padded<const SIZE: usize>(text: &[u8]) -> [u8; SIZE] {
    core::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
}

fn trim(file: &File, argument: UserPtr) -> Result {
    let [start, length, shortest]: TrimRange = copy_in(argument)?;
    let mount = file.inode().mount();
    if !mount.volume.disk.can_trim() {
        return Err(EOPNOTSUPP);
    }
    let geometry = mount.volume.admin().geometry();
    if start >= geometry.size() || length < FileBlock::SIZE || shortest > geometry.size() {
        return Err(EINVAL);
    }
    let trimmed = {
        let _writable = file.want_write()?;
        let admin = mount.writer()?.admin();
        mount
            .volume
            .disk
            .with_discards(|| admin.trim(start..start.saturating_add(length)))?
    };
    // The collector's reserve is trimmed too, but programs compare the answer with `df`.
    let free = mount.volume.engine.usage(View::LIVE)?.free_blocks * FileBlock::SIZE;
    copy_out(argument, &[start, trimmed.min(free), shortest])
}

fn shut_down(file: &File, argument: UserPtr) -> Result {
    const AFTER_EVERYTHING: u32 = 0;
    const AFTER_METADATA: u32 = 1;
    const AT_ONCE: u32 = 2;
    let (super_block, mount) = (file.inode().super_block(), file.inode().mount());
    // A failure to save what was asked for must not keep the volume running.
    let _saved = match copy_in(argument)? {
        AFTER_EVERYTHING => super_block.while_frozen(|| {
            mount.shut_down();
            Ok(())
        }),
        AFTER_METADATA => mount.sync(),
        AT_ONCE => Ok(()),
        _ => return Err(EINVAL),
    };
    mount.shut_down();
    Ok(())
}

fn get_label(file: &File, argument: UserPtr) -> Result {
    let identity = file.inode().mount().volume.admin().identity();
    copy_out(argument, &padded::<LABEL_SIZE>(identity.label()))
}

fn set_label(file: &File, argument: UserPtr) -> Result {
    let mut buffer = [0; LABEL_SIZE];
    let label = UserSlice::new(argument, LABEL_SIZE)
        .reader()
        .strcpy_into_buf(&mut buffer)?;
    let _writable = file.want_write()?;
    let admin = file.inode().mount().writer()?.admin();
    admin.set_identity(Identity::new(admin.identity().uuid, label.to_bytes())?)?;
    // That is where blkid looks.
    file.inode().super_block().invalidate_device_cache();
    Ok(())
}

fn snapshot_name(request: &uapi::SnapshotRequest) -> Result<&[u8]> {
    let length = request
        .name
        .iter()
        .rposition(|byte| *byte != 0)
        .map_or(0, |last| last + 1);
    (request.flags == 0)
        .then_some(&request.name[..length])
        .ok_or(EINVAL)
}

fn create_snapshot(file: &File, argument: UserPtr) -> Result {
    let request = copy_in(argument)?;
    let name = snapshot_name(&request)?;
    // Freezing waits for all who hold this, so it can only be checked.
    drop(file.want_write()?);
    file.inode().super_block().while_frozen(|| {
        let admin = file.inode().mount().writer()?.admin();
        Ok(admin.create_snapshot(name, Timestamp::now().into())?)
    })
}

fn delete_snapshot(file: &File, argument: UserPtr) -> Result {
    let request = copy_in(argument)?;
    let name = snapshot_name(&request)?;
    let _writable = file.want_write()?;
    let mount = file.inode().mount();
    let admin = mount.writer()?.admin();
    mount
        .volume
        .unless_mounted(name, || admin.delete_snapshot(name))
}

fn list_snapshots(file: &File, argument: UserPtr) -> Result {
    let list: uapi::List = copy_in(argument)?;
    let admin = file.inode().mount().reader()?.admin();
    let held = match list.flags {
        0 => Vec::new(),
        uapi::LIST_HELD_BYTES => require_administrator().and_then(|()| Ok(admin.space_held()?))?,
        _ => return Err(EINVAL),
    };
    let snapshots = admin.snapshots()?;
    let mut entries = Vec::new();
    for snapshot in snapshots.iter().take(list.count as usize) {
        let held = held.iter().find(|(view, _)| *view == View(snapshot.id));
        entries.push(uapi::Snapshot {
            name: padded(snapshot.name()),
            held_bytes: held.map_or(0, |(_, bytes)| *bytes),
            seconds: snapshot.time.seconds,
            nanoseconds: snapshot.time.nanoseconds,
            id: snapshot.id,
        })?;
    }
    copy_out(UserPtr::from_addr(list.entries.try_into()?), &entries[..])?;
    copy_out(
        argument,
        &uapi::List {
            count: snapshots.len() as u32,
            ..list
        },
    )
}
