// SPDX-License-Identifier: GPL-2.0

//! Recognising and removing what a device held before.

use crate::Disk;
use ssdfs_core::format::geometry::strides;
use ssdfs_core::format::{MAGIC, PAGE_SIZE};
use ssdfs_core::offline::{self, read_anchor};
use ssdfs_core::{Device, Error};
use std::io;

/// Every known signature lies this near to an end of its device.
const EDGE: u64 = 1 << 20;
const PAGE: u64 = PAGE_SIZE as u64;
/// What [`identify`] calls a volume of this file system.
pub const OURS: &str = "an ssdfs_rs volume";
const RAID_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();

/// Names the file system, partition table or other contents that `disk` holds.
pub fn identify(disk: &Disk) -> io::Result<Option<&'static str>> {
    let mut head = vec![0; disk.size().min(EDGE) as usize];
    disk.read_at(0, &mut head)?;
    let has = |offset, magic| {
        head.get(offset..)
            .is_some_and(|rest: &[u8]| rest.starts_with(magic))
    };
    if let Some(contents) = offline::identify(disk).map_err(io::Error::other)? {
        return Ok(Some(contents.name));
    }
    // The rest would be too little to refuse a mount, but is enough to ask before overwriting.
    if has(0, &MAGIC) {
        return Ok(Some(OURS));
    }
    if has(510, b"\x55\xaa") {
        return Ok(Some("a boot sector"));
    }
    let mut uberblocks = (0x2_0000..0x4_0000).step_by(1024);
    if uberblocks.any(|offset| has(offset, b"\x0c\xb1\xba\0\0\0\0\0")) {
        return Ok(Some("a member of a ZFS pool"));
    }
    let size = disk.size();
    if size >= EDGE && disk.zones().is_none() {
        // The two older kinds of RAID superblock are at the end.
        let mut page = [0; PAGE_SIZE];
        for offset in [(size - 0x2000) & !0xfff, (size - 0x1_0000) & !0xffff] {
            disk.read_at(offset, &mut page)?;
            if page.starts_with(RAID_MAGIC) {
                return Ok(Some("a member of a RAID array"));
            }
        }
    }
    let has_anchor = strides().any(|stride| {
        matches!(
            read_anchor(disk, stride),
            Ok(_) | Err(Error::Unsupported(_))
        )
    });
    Ok(has_anchor.then_some(OURS))
}

/// Removes every signature, and every page that could be taken for a second anchor.
pub fn wipe(disk: &Disk) -> io::Result<()> {
    let size = disk.size();
    disk.wipe(0, size.min(EDGE))?;
    let tail = size.saturating_sub(EDGE) / PAGE * PAGE;
    disk.wipe(tail, size - tail)?;
    let mut anchors = strides().filter(|stride| stride + PAGE <= size);
    anchors.try_for_each(|stride| disk.wipe(stride, PAGE))
}
