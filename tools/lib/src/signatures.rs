// SPDX-License-Identifier: GPL-2.0

//! Recognising and removing what a device held before.

use crate::Disk;
use ssdfs_engine::device::Device;
use ssdfs_engine::flash::superblock::find_anchor;
use ssdfs_engine::format::geometry::strides;
use ssdfs_engine::format::{MAGIC, PAGE_SIZE};
use std::io;

/// Every known signature lies this near to an end of its device.
const EDGE: u64 = 1 << 20;
const PAGE: u64 = PAGE_SIZE as u64;
const OURS: &str = "an ssdfs_rs volume";
const RAID: &str = "a member of a RAID array";
const RAID_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();

/// What it is, its offset and its bytes. Boot sectors end as a DOS partition table does, so that
/// comes after them, and the short signatures come last.
const SIGNATURES: &[(&str, usize, &[u8])] = &[
    (OURS, 0, &MAGIC),
    ("an xfs file system", 0, b"XFSB"),
    ("a btrfs file system", 0x1_0040, b"_BHRfS_M"),
    ("an f2fs file system", 1024, &0xf2f5_2010_u32.to_le_bytes()),
    ("an erofs file system", 1024, &0xe0f5_e1e2_u32.to_le_bytes()),
    ("a squashfs file system", 0, b"hsqs"),
    ("a bcachefs file system", 4120, b"\xc6\x85\x73\xf6"),
    ("a zonefs file system", 0, b"SFOZ"),
    ("an ISO 9660 file system", 0x8001, b"CD001"),
    ("a UDF file system", 0x8001, b"BEA01"),
    ("an NTFS file system", 3, b"NTFS    "),
    ("an exFAT file system", 3, b"EXFAT   "),
    ("a FAT file system", 54, b"FAT1"),
    ("a FAT file system", 82, b"FAT32"),
    ("an APFS container", 32, b"NXSB"),
    ("an HFS+ file system", 1024, b"H+\0\x04"),
    ("a JFS file system", 0x8000, b"JFS1"),
    ("a ReiserFS file system", 0x1_0034, b"ReIsEr"),
    ("a UBI image", 0, b"UBI#"),
    ("a QEMU qcow image", 0, b"QFI\xfb"),
    ("a LUKS encrypted volume", 0, b"LUKS\xba\xbe"),
    ("a BitLocker encrypted volume", 3, b"-FVE-FS-"),
    ("an LVM physical volume", 512, b"LABELONE"),
    (RAID, 0, RAID_MAGIC),
    (RAID, 4096, RAID_MAGIC),
    ("swap space", 0x1000 - 10, b"SWAPSPACE2"),
    ("swap space", 0x4000 - 10, b"SWAPSPACE2"),
    ("swap space", 0x1_0000 - 10, b"SWAPSPACE2"),
    ("a hibernated system", 0x1000 - 10, b"S1SUSPEND"),
    ("a GPT partition table", 512, b"EFI PART"),
    ("a GPT partition table", 4096, b"EFI PART"),
    ("a DOS partition table", 510, b"\x55\xaa"),
    ("an ext2, ext3 or ext4 file system", 1080, b"\x53\xef"),
    ("a nilfs2 file system", 1030, b"\x34\x34"),
];

/// Names the file system, partition table or other contents that `disk` holds.
pub fn identify(disk: &Disk) -> io::Result<Option<&'static str>> {
    let size = disk.size();
    let mut head = vec![0; size.min(EDGE) as usize];
    disk.read_at(0, &mut head)?;
    let has = |offset, magic| {
        head.get(offset..)
            .is_some_and(|rest: &[u8]| rest.starts_with(magic))
    };
    if let Some((name, ..)) = SIGNATURES
        .iter()
        .find(|(_, offset, magic)| has(*offset, *magic))
    {
        return Ok(Some(name));
    }
    let mut uberblocks = (0x2_0000..0x4_0000).step_by(1024);
    if uberblocks.any(|offset| has(offset, b"\x0c\xb1\xba\0\0\0\0\0")) {
        return Ok(Some("a member of a ZFS pool"));
    }
    if size >= EDGE && disk.zones().is_none() {
        // The two older kinds of RAID superblock are at the end.
        let mut page = [0; PAGE_SIZE];
        for offset in [(size - 0x2000) & !0xfff, (size - 0x1_0000) & !0xffff] {
            disk.read_at(offset, &mut page)?;
            if page.starts_with(RAID_MAGIC) {
                return Ok(Some(RAID));
            }
        }
    }
    Ok(find_anchor(disk).is_ok().then_some(OURS))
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
