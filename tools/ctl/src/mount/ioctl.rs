// SPDX-License-Identifier: GPL-2.0

//! The ioctls of `linux/ssdfs_rs.h`, and those of `linux/fs.h` that the commands need.

#![allow(unsafe_code)]

use super::Mount;
use crate::uapi::{self, IOCTL_TYPE as OURS};
use rustix::io::Result;
use rustix::ioctl::opcode::{read, read_write, write};
use rustix::ioctl::{ioctl, Opcode, Updater};
use ssdfs_fuse::control;
use std::fs::File;
use std::ops::Range;
use zerocopy::{FromBytes, FromZeros};

type Label = [u8; 256];

const CREATE_SNAPSHOT: Opcode = write::<uapi::SnapshotRequest>(OURS, uapi::CREATE_SNAPSHOT);
const DELETE_SNAPSHOT: Opcode = write::<uapi::SnapshotRequest>(OURS, uapi::DELETE_SNAPSHOT);
const LIST_SNAPSHOTS: Opcode = read_write::<uapi::List>(OURS, uapi::LIST_SNAPSHOTS);
const LIST_PEBS: Opcode = read_write::<uapi::List>(OURS, uapi::LIST_PEBS);
const GET_COMPRESSION: Opcode = read::<uapi::Compression>(OURS, uapi::GET_COMPRESSION);
const GET_STORED_SIZE: Opcode = read::<uapi::StoredSize>(OURS, uapi::GET_STORED_SIZE);
const RESIZE: Opcode = write::<uapi::Resize>(OURS, uapi::RESIZE);
const SCRUB: Opcode = read_write::<uapi::Scrub>(OURS, uapi::SCRUB);
const SCRUB_VIEW: Opcode = read_write::<uapi::ScrubView>(OURS, uapi::SCRUB_VIEW);
const DEFRAG: Opcode = read_write::<uapi::Defrag>(OURS, uapi::DEFRAG);
const GET_HEALTH: Opcode = read::<uapi::Health>(OURS, uapi::GET_HEALTH);
const CHECK_PARITY: Opcode = read_write::<uapi::ParityCheck>(OURS, uapi::CHECK_PARITY);
const HEAL: Opcode = read_write::<uapi::Heal>(OURS, uapi::HEAL);
const ENABLE_PARITY: Opcode = write::<uapi::EnableParity>(OURS, uapi::ENABLE_PARITY);
const GET_FSYNC: Opcode = read::<uapi::FsyncState>(OURS, uapi::GET_FSYNC);
const SET_FSYNC: Opcode = write::<uapi::FsyncRequest>(OURS, uapi::SET_FSYNC);
const LIST_COSTS: Opcode = read_write::<uapi::List>(OURS, uapi::LIST_COSTS);
const ENABLE_DELTAS: Opcode = write::<uapi::EnableDeltas>(OURS, uapi::ENABLE_DELTAS);
const ENABLE_FEATURES: Opcode = write::<uapi::EnableFeatures>(OURS, uapi::ENABLE_FEATURES);
const GET_PLAN: Opcode = read::<uapi::Plan>(OURS, uapi::GET_PLAN);
const SET_PLAN: Opcode = write::<uapi::Plan>(OURS, uapi::SET_PLAN);
const GET_CHANGES: Opcode = read_write::<uapi::Changes>(OURS, uapi::GET_CHANGES);
const FS_IOC_GETFSLABEL: Opcode = read::<Label>(0x94, 49);
const FS_IOC_SETFSLABEL: Opcode = write::<Label>(0x94, 50);
const FS_IOC_FIEMAP: Opcode = read_write::<[u64; 4]>(b'f', 11);

/// Passes `value` to the kernel, and returns what that has made of it.
///
/// # Safety
///
/// The request must touch nothing but `value`, and memory that `value` lends to it.
unsafe fn call<const OPCODE: Opcode, T: FromBytes>(file: &File, mut value: T) -> Result<T> {
    // SAFETY: By the caller's promise. Any bytes are a valid `T`.
    unsafe { ioctl(file, Updater::<OPCODE, T>::new(&mut value)) }?;
    Ok(value)
}

fn padded<const SIZE: usize>(text: &[u8]) -> [u8; SIZE] {
    std::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
}

/// A name without its padding.
pub fn unpadded(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

fn naming(name: &str) -> uapi::SnapshotRequest {
    let name = padded(name.as_bytes());
    uapi::SnapshotRequest { name, flags: 0 }
}

impl Mount {
    /// # Safety
    ///
    /// The request must fill a [`uapi::List`] of `T`.
    unsafe fn list<const OPCODE: Opcode, T: FromBytes + Clone>(
        &self,
        flags: u32,
    ) -> Result<Vec<T>> {
        let mut entries = vec![T::new_zeroed(); 256];
        loop {
            let list = uapi::List {
                entries: entries.as_mut_ptr().expose_provenance() as u64,
                count: entries.len() as u32,
                flags,
            };
            // SAFETY: The kernel writes at most `count` entries.
            let found = unsafe { call::<OPCODE, _>(&self.directory, list) }?.count;
            entries.resize(found as usize, T::new_zeroed());
            if found <= list.count {
                return Ok(entries);
            }
        }
    }

    pub fn snapshots(&self, flags: u32) -> Result<Vec<uapi::Snapshot>> {
        if self.is_fuse() {
            let topic = match flags {
                uapi::LIST_HELD_BYTES => control::SNAPSHOTS_HELD,
                _ => control::SNAPSHOTS,
            };
            return control::list(&self.directory, topic);
        }
        // SAFETY: It lists snapshots.
        unsafe { self.list::<LIST_SNAPSHOTS, _>(flags) }
    }

    pub fn plan(&self) -> Result<uapi::Plan> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<GET_PLAN, _>(&self.directory, uapi::Plan::new_zeroed()) }
    }

    /// `plan` is as the engine encodes one, or is empty.
    pub fn set_plan(&self, plan: &[u8]) -> Result<()> {
        let plan: [u8; size_of::<uapi::Plan>()] = padded(plan);
        // SAFETY: The argument has the size in the request's number, and no pointer.
        unsafe { call::<SET_PLAN, _>(&self.directory, plan) }.map(drop)
    }

    /// Fills the start of `buffer`.
    pub fn changes(&self, mut request: uapi::Changes, buffer: &mut [u8]) -> Result<uapi::Changes> {
        request.records = buffer.as_mut_ptr().expose_provenance() as u64;
        request.length = buffer.len().try_into().unwrap_or(u32::MAX);
        // SAFETY: The kernel writes at most `length` bytes there.
        unsafe { call::<GET_CHANGES, _>(&self.directory, request) }
    }

    pub fn pebs(&self) -> Result<Vec<uapi::Peb>> {
        if self.is_fuse() {
            return control::list(&self.directory, control::PEBS);
        }
        // SAFETY: It lists erase blocks.
        unsafe { self.list::<LIST_PEBS, _>(0) }
    }

    pub fn costs(&self) -> Result<Vec<uapi::Cost>> {
        if self.is_fuse() {
            return control::list(&self.directory, control::COSTS);
        }
        // SAFETY: It lists costs.
        unsafe { self.list::<LIST_COSTS, _>(0) }
    }

    /// The logical addresses of the extents of one of its files, in bytes.
    pub fn extents(&self, file: &File) -> Result<Vec<Range<u64>>> {
        if !self.is_fuse() {
            return map_extents(file);
        }
        let extents = control::list(file, control::EXTENTS)?.into_iter();
        Ok(extents.map(|[start, end]: [u64; 2]| start..end).collect())
    }

    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        if self.is_fuse() {
            // Only the kernel has what was stored through mappings.
            rustix::fs::syncfs(&self.directory)?;
        }
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<CREATE_SNAPSHOT, _>(&self.directory, naming(name)) }.map(drop)
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<DELETE_SNAPSHOT, _>(&self.directory, naming(name)) }.map(drop)
    }

    pub fn compression(&self) -> Result<uapi::Compression> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<GET_COMPRESSION, _>(&self.directory, FromZeros::new_zeroed()) }
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<RESIZE, _>(&self.directory, uapi::Resize { bytes, flags: 0 }) }.map(drop)
    }

    pub fn scrub(&self, segment: u64) -> Result<uapi::Scrub> {
        let request = uapi::Scrub {
            segment,
            ..FromZeros::new_zeroed()
        };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<SCRUB, _>(&self.directory, request) }
    }

    /// `snapshot` is an ID, or 0 for this mount. An older module gives `ENOTTY`.
    pub fn scrub_view(&self, snapshot: u32, segment: u64, blocks: u128) -> Result<uapi::ScrubView> {
        let request = uapi::ScrubView {
            segment,
            snapshot,
            flags: 0,
            damaged: [blocks as u64, (blocks >> 64) as u64],
        };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<SCRUB_VIEW, _>(&self.directory, request) }
    }

    /// An older module gives `ENOTTY`, as for the next three.
    pub fn health(&self) -> Result<uapi::Health> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<GET_HEALTH, _>(&self.directory, FromZeros::new_zeroed()) }
    }

    /// `ENOENT` means that `peb` is past the last erase block.
    pub fn check_parity(&self, peb: u32) -> Result<uapi::ParityCheck> {
        let request = uapi::ParityCheck {
            peb,
            ..FromZeros::new_zeroed()
        };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<CHECK_PARITY, _>(&self.directory, request) }
    }

    /// One step of migrating the exposed erase blocks.
    pub fn heal(&self) -> Result<uapi::Heal> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<HEAL, _>(&self.directory, FromZeros::new_zeroed()) }
    }

    /// `ENOSPC` means that the contents would not fit.
    pub fn enable_parity(&self) -> Result<()> {
        let request = uapi::EnableParity { flags: 0 };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<ENABLE_PARITY, _>(&self.directory, request) }.map(drop)
    }

    pub fn fsync_state(&self) -> Result<uapi::FsyncState> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<GET_FSYNC, _>(&self.directory, FromZeros::new_zeroed()) }
    }

    pub fn set_fsync(&self, mode: u32) -> Result<()> {
        let request = uapi::FsyncRequest { mode, flags: 0 };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<SET_FSYNC, _>(&self.directory, request) }.map(drop)
    }

    pub fn enable_deltas(&self) -> Result<()> {
        let request = uapi::EnableDeltas { flags: 0 };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<ENABLE_DELTAS, _>(&self.directory, request) }.map(drop)
    }

    pub fn enable_features(&self, features: &[ssdfs_core::Feature]) -> Result<()> {
        let features = features.iter().fold(0, |all, it| all | it.ioctl_bit());
        let request = uapi::EnableFeatures { features, flags: 0 };
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<ENABLE_FEATURES, _>(&self.directory, request) }.map(drop)
    }

    pub fn label(&self) -> Result<Vec<u8>> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        let label = unsafe { call::<FS_IOC_GETFSLABEL, Label>(&self.directory, padded(b"")) }?;
        Ok(unpadded(&label).into())
    }

    pub fn set_label(&self, label: &[u8]) -> Result<()> {
        // SAFETY: The argument has the type in the request's number, and no pointer.
        unsafe { call::<FS_IOC_SETFSLABEL, Label>(&self.directory, padded(label)) }.map(drop)
    }
}

/// One step of rewriting `file`, from `block` on. An older module gives `ENOTTY`.
pub fn defrag(file: &File, block: u64, flags: u32, zstd_level: u32) -> Result<uapi::Defrag> {
    let request = uapi::Defrag {
        block,
        flags,
        zstd_level,
        ..FromZeros::new_zeroed()
    };
    // SAFETY: The argument has the type in the request's number, and no pointer.
    unsafe { call::<DEFRAG, _>(file, request) }
}

/// What the contents of the regular `file` take. An older module gives `ENOTTY`.
pub fn stored_size(file: &File) -> Result<uapi::StoredSize> {
    // SAFETY: The argument has the type in the request's number, and no pointer.
    unsafe { call::<GET_STORED_SIZE, _>(file, FromZeros::new_zeroed()) }
}

/// A `struct fiemap_extent`.
#[derive(FromBytes)]
#[repr(C)]
struct Extent {
    offset: u64,
    address: u64,
    len: u64,
    _rest: [u64; 4],
}

/// A `struct fiemap`, with its extents.
#[derive(FromBytes)]
#[repr(C)]
struct ExtentMap {
    start: u64,
    len: u64,
    _flags: u32,
    mapped: u32,
    room: u32,
    _reserved: u32,
    extents: [Extent; 64],
}

fn map_extents(file: &File) -> Result<Vec<Range<u64>>> {
    let (mut found, mut start) = (Vec::new(), 0);
    while start < i64::MAX as u64 {
        let mut map = ExtentMap::new_zeroed();
        (map.start, map.len, map.room) = (start, u64::MAX - start, map.extents.len() as u32);
        // SAFETY: The kernel fills in the header, and at most `room` extents after it.
        let map = unsafe { call::<FS_IOC_FIEMAP, _>(file, map) }?;
        let extents = &map.extents[..map.mapped as usize];
        found.extend(extents.iter().map(|it| it.address..it.address + it.len));
        start = extents.last().map_or(u64::MAX, |it| it.offset + it.len);
    }
    Ok(found)
}
