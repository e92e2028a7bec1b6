// SPDX-License-Identifier: GPL-2.0

//! The block layer's ioctls, from `linux/fs.h` and `linux/blkzoned.h`.

#![allow(unsafe_code)]

use rustix::ioctl::{ioctl, opcode, NoArg, Opcode, Setter, Updater};
use std::fs::File;
use std::io;
use std::ops::Range;

/// The unit of sysfs and of the zone ioctls, whatever the device's own sectors are.
pub const SECTOR: u64 = 512;

const BLKRRPART: Opcode = opcode::none(0x12, 95);
const BLKDISCARD: Opcode = opcode::none(0x12, 119);
const BLKREPORTZONE: Opcode = opcode::read_write::<ReportHeader>(0x12, 130);
const BLKRESETZONE: Opcode = opcode::write::<[u64; 2]>(0x12, 131);
const BLKFINISHZONE: Opcode = opcode::write::<[u64; 2]>(0x12, 136);

#[derive(Default)]
#[repr(C)]
struct ReportHeader {
    sector: u64,
    zones: u32,
    flags: u32,
}

/// A `blk_zone_report` with room for one `blk_zone`.
#[derive(Default)]
#[repr(C)]
struct Report {
    header: ReportHeader,
    start: u64,
    len: u64,
    write_pointer: u64,
    kind: u8,
    condition: u8,
    unused: [u8; 6],
    capacity: u64,
    reserved: [u8; 24],
}

const _: () = assert!(size_of::<Report>() == 16 + 64);

/// One zone, in bytes.
pub struct Zone {
    pub range: Range<u64>,
    pub capacity: u64,
    /// Whether it has a write pointer.
    pub is_sequential: bool,
    /// Whether it is partly written.
    pub is_active: bool,
    /// Whether it is read-only or offline, so that it can be neither written nor reset.
    pub has_failed: bool,
}

/// The zone that holds `offset`.
pub fn zone_at(device: &File, offset: u64) -> io::Result<Zone> {
    const HAS_CAPACITY: u32 = 1;
    const CONVENTIONAL: u8 = 1;
    const OPEN_OR_CLOSED: Range<u8> = 2..5;
    const READ_ONLY: u8 = 0xd;
    const OFFLINE: u8 = 0xf;
    let mut report = Report::default();
    (report.header.sector, report.header.zones) = (offset / SECTOR, 1);
    // SAFETY: The kernel fills in the header and at most the one zone that it asks for.
    unsafe { ioctl(device, Updater::<BLKREPORTZONE, Report>::new(&mut report)) }?;
    if report.header.zones == 0 || report.len == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if report.header.flags & HAS_CAPACITY == 0 {
        report.capacity = report.len;
    }
    Ok(Zone {
        range: report.start * SECTOR..(report.start + report.len) * SECTOR,
        capacity: report.capacity * SECTOR,
        is_sequential: report.kind != CONVENTIONAL,
        is_active: OPEN_OR_CLOSED.contains(&report.condition),
        has_failed: matches!(report.condition, READ_ONLY | OFFLINE),
    })
}

fn sectors(zone: &Zone) -> [u64; 2] {
    [zone.range.start, zone.range.end - zone.range.start].map(|bytes| bytes / SECTOR)
}

/// Empties a zone.
pub fn reset_zone(device: &File, zone: &Zone) -> io::Result<()> {
    // SAFETY: The kernel reads a `blk_zone_range`, which is two 64-bit numbers.
    Ok(unsafe { ioctl(device, Setter::<BLKRESETZONE, _>::new(sectors(zone))) }?)
}

/// Makes a zone full.
pub fn finish_zone(device: &File, zone: &Zone) -> io::Result<()> {
    // SAFETY: The kernel reads a `blk_zone_range`, which is two 64-bit numbers.
    Ok(unsafe { ioctl(device, Setter::<BLKFINISHZONE, _>::new(sectors(zone))) }?)
}

/// Discards a range of bytes.
pub fn discard(device: &File, offset: u64, len: u64) -> io::Result<()> {
    // SAFETY: The kernel reads two 64-bit numbers.
    Ok(unsafe { ioctl(device, Setter::<BLKDISCARD, _>::new([offset, len])) }?)
}

/// Has the kernel read the partition table again.
pub fn reread_partitions(device: &File) -> io::Result<()> {
    // SAFETY: The request takes no argument.
    Ok(unsafe { ioctl(device, NoArg::<BLKRRPART>::new()) }?)
}
