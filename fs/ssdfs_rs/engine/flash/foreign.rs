// SPDX-License-Identifier: GPL-2.0

//! Recognising that something else has been put on a device.
//!
//! Another mkfs writes little, so an anchor and all that it points to can outlast it. Only its
//! signature tells that apart from a power cut while the first anchor was being replaced.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::format::{MAGIC, PAGE_SIZE};
use crate::engine::media::Device;
use crate::engine::{Error, Result};
use crate::platform::Buffer;

/// What a device can hold in place of a volume.
#[derive(Clone, Copy)]
pub struct Contents {
    /// What it is called, with its article.
    #[cfg_attr(MODULE, allow(dead_code))] // Only the tools print it.
    pub name: &'static str,
    /// The error for a volume that lies under it.
    pub refusal: Error,
}

/// Bytes at offsets on the device, which are all in one page.
///
/// That page is in the first 128 KiB, where no volume has a file's data. The bytes are at least
/// four, as a discarded page can read as noise.
type Marks = &'static [(usize, &'static [u8])];

macro_rules! contents {
    ($name:literal) => {
        Contents {
            name: $name,
            refusal: Error::Invalid(concat!(
                "it holds ",
                $name,
                ", which has replaced or encloses the ssdfs_rs volume"
            )),
        }
    };
}

const BOOT_SECTOR: (usize, &[u8]) = (510, b"\x55\xaa");
const RAID_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const FAT: Contents = contents!("a FAT file system");
const GPT: Contents = contents!("a GPT partition table");
const LVM: Contents = contents!("an LVM physical volume");
const MINIX: Contents = contents!("a Minix file system");
const OCFS2: Contents = contents!("an OCFS2 file system");
const RAID: Contents = contents!("a member of a RAID array");
const REISER: Contents = contents!("a ReiserFS file system");
const SWAP: Contents = contents!("swap space");
const UFS: Contents = contents!("a UFS file system");

/// Signatures that count whatever the first sector holds, as their makers may leave it alone.
#[rustfmt::skip]
const SIGNATURES: &[(Contents, Marks)] = &[
    (contents!("an xfs file system"), &[(0, b"XFSB")]),
    (contents!("a squashfs file system"), &[(0, b"hsqs")]),
    (contents!("a cramfs file system"), &[(0, b"\x45\x3d\xcd\x28")]),
    (contents!("a romfs file system"), &[(0, b"-rom1fs-")]),
    (contents!("a BFS file system"), &[(0, b"\xce\xfa\xad\x1b")]),
    (contents!("a zonefs file system"), &[(0, b"SFOZ")]),
    (contents!("a UBI image"), &[(0, b"UBI#")]),
    (contents!("a UBIFS file system"), &[(0, b"\x31\x18\x10\x06")]),
    (contents!("a QEMU qcow image"), &[(0, b"QFI\xfb")]),
    (contents!("a LUKS encrypted volume"), &[(0, b"LUKS\xba\xbe")]),
    (contents!("a dm-integrity volume"), &[(0, b"integrt\0")]),
    (contents!("a dm-verity hash tree"), &[(0, b"verity\0\0")]),
    (contents!("a VDO volume"), &[(0, b"dmvdo001")]),
    (contents!("a Ceph BlueStore volume"), &[(0, b"bluestore block device")]),
    (contents!("an SGI partition table"), &[(0, b"\x0b\xe5\xa9\x41")]),
    (contents!("an Apple partition table"), &[(0, b"ER"), (512, b"PM\0\0")]),
    (contents!("a Sun partition table"), &[(188, b"\x60\x0d\xde\xee"), (508, b"\xda\xbe")]),
    (contents!("an NTFS file system"), &[(3, b"NTFS    ")]),
    (contents!("an exFAT file system"), &[(3, b"EXFAT   ")]),
    (contents!("a BitLocker encrypted volume"), &[(3, b"-FVE-FS-")]),
    (contents!("an APFS container"), &[(32, b"NXSB")]),
    // A torn anchor has its label there, but never ends as a boot sector does.
    (FAT, &[(54, b"FAT1"), BOOT_SECTOR]),
    (FAT, &[(82, b"FAT32"), BOOT_SECTOR]),
    (LVM, &[(0, b"LABELONE")]),
    (LVM, &[(512, b"LABELONE")]),
    (LVM, &[(1024, b"LABELONE")]),
    (LVM, &[(1536, b"LABELONE")]),
    (contents!("an f2fs file system"), &[(1024, b"\x10\x20\xf5\xf2")]),
    (contents!("an erofs file system"), &[(1024, b"\xe2\xe1\xf5\xe0")]),
    (contents!("an HFS+ file system"), &[(1024, b"H+\0\x04")]),
    (contents!("an HFS+ file system"), &[(1024, b"HX\0\x05")]),
    // These magic numbers are short, so the high bytes of small fields are added.
    (contents!("an ext2, ext3 or ext4 file system"), &[(1080, b"\x53\xef"), (1049, &[0; 3])]),
    (contents!("a nilfs2 file system"), &[(1030, b"\x34\x34"), (1025, &[0; 3])]),
    (MINIX, &[(1040, b"\x7f\x13"), (1034, &[0; 2]), (1043, &[0])]),
    (MINIX, &[(1040, b"\x8f\x13"), (1034, &[0; 2]), (1043, &[0])]),
    (MINIX, &[(1040, b"\x68\x24"), (1034, &[0; 2]), (1043, &[0])]),
    (MINIX, &[(1040, b"\x78\x24"), (1034, &[0; 2]), (1043, &[0])]),
    (MINIX, &[(1048, b"\x5a\x4d\0\0\0")]),
    (SWAP, &[(0xff6, b"SWAPSPACE2")]),
    (contents!("a hibernated system"), &[(0xff6, b"S1SUSPEND")]),
    (GPT, &[(512, b"EFI PART")]),
    (RAID, &[(0, RAID_MAGIC)]),
    (OCFS2, &[(1024, b"OCFSV2")]),
    (OCFS2, &[(2048, b"OCFSV2")]),
    (OCFS2, &[(0x1000, b"OCFSV2")]),
    (RAID, &[(0x1000, RAID_MAGIC)]),
    (contents!("a bcache or bcachefs volume"), &[(0x1018, b"\xc6\x85\x73\xf6")]),
    (OCFS2, &[(0x2000, b"OCFSV2")]),
    (UFS, &[(0x255c, b"\x54\x19\x01\0")]),
    (SWAP, &[(0x3ff6, b"SWAPSPACE2")]),
    (contents!("a member of a ZFS pool"), &[(0x4014, b"\0\0\0\x07version")]),
    (contents!("a JFS file system"), &[(0x8000, b"JFS1")]),
    (contents!("a UDF file system"), &[(0x8001, b"BEA01")]),
    (SWAP, &[(0xfff6, b"SWAPSPACE2")]),
    (contents!("a GFS2 file system"), &[(0x1_0000, b"\x01\x16\x19\x70")]),
    (REISER, &[(0x1_0000, b"ReIsEr4")]),
    (REISER, &[(0x1_0034, b"ReIsEr")]),
    (UFS, &[(0x1_055c, b"\x19\x01\x54\x19")]),
];

/// Signatures whose makers always write to the first page. Behind an anchor they are the
/// older, and were left by flashing an image with its holes skipped.
#[rustfmt::skip]
const WITH_FIRST_PAGE: &[(Contents, Marks)] = &[
    (GPT, &[(0x1000, b"EFI PART")]),
    (contents!("an ISO 9660 file system"), &[(0x8001, b"CD001")]),
    (contents!("a btrfs file system"), &[(0x1_0040, b"_BHRfS_M")]),
];

/// The start of a device, of which the page that was last looked at is kept.
struct Start<'a> {
    device: &'a dyn Device,
    page: Option<(usize, Buffer)>,
}

impl Start<'_> {
    /// What cannot be read is no signature, or a bad sector would end the volume.
    fn has(&mut self, offset: usize, bytes: &[u8]) -> Result<bool> {
        let start = offset / PAGE_SIZE * PAGE_SIZE;
        if (start + PAGE_SIZE) as u64 > self.device.size() {
            return Ok(false);
        }
        if self.page.as_ref().is_none_or(|(at, _)| *at != start) {
            let page = match self.device.read(start as u64, 1).map_err(Error::from) {
                Err(Error::Io) => Buffer::zeroed(1),
                page => page,
            };
            self.page = Some((start, page?));
        }
        let page = self.page.as_ref();
        Ok(page.is_some_and(|(_, page)| page[offset - start..].starts_with(bytes)))
    }

    fn find(&mut self, signatures: &[(Contents, Marks)]) -> Result<Option<Contents>> {
        'signatures: for (contents, marks) in signatures {
            for (offset, bytes) in *marks {
                if !self.has(*offset, bytes)? {
                    continue 'signatures;
                }
            }
            return Ok(Some(*contents));
        }
        Ok(None)
    }

    /// Each of the four entries starts with a flag that says whether it boots.
    fn has_dos_table(&mut self) -> Result<bool> {
        let mut is_table = self.has(BOOT_SECTOR.0, BOOT_SECTOR.1)?;
        for entry in (446..510).step_by(16) {
            is_table &= self.has(entry, &[0])? || self.has(entry, &[0x80])?;
        }
        Ok(is_table)
    }
}

/// The file system, partition table or other contents whose signature starts `device`.
#[inline(never)]
pub fn identify(device: &dyn Device) -> Result<Option<Contents>> {
    let mut start = Start { device, page: None };
    let has_dos_table = start.has_dos_table()?;
    // All of those clear the magic number, except that a GPT may keep it as boot code.
    let is_replaced = has_dos_table || !start.has(0, &MAGIC)?;
    let mut found = start.find(SIGNATURES)?;
    if found.is_none() && is_replaced {
        found = start.find(WITH_FIRST_PAGE)?;
    }
    // Boot sectors and GPTs look like this too, so it comes last.
    Ok(found.or(has_dos_table.then_some(contents!("a DOS partition table"))))
}
