// SPDX-License-Identifier: GPL-2.0

//! What `/sys` and `/proc` say about a block device.

use super::ioctl::SECTOR;
use super::mounts;
use rustix::fs::{major, minor};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// How a device is laid out. An image file has the default, as has a device without sysfs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Where a partition starts on its disk, in bytes.
    pub start: u64,
    /// The largest unit that the device says it erases or writes best in, or zero.
    pub erase_size: u64,
    /// The size of the smallest request.
    pub sector_size: u64,
    /// The lower of the limits on open and active zones.
    pub max_active_zones: Option<u32>,
    /// Whether the device takes no writes.
    pub is_read_only: bool,
}

fn name_of(device: u64) -> String {
    format!("{}:{}", major(device), minor(device))
}

fn number(path: &Path) -> u64 {
    let text = fs::read_to_string(path).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

/// The limits of the device with this number.
pub fn limits(device: u64) -> Limits {
    let own = Path::new("/sys/dev/block").join(name_of(device));
    let is_partition = own.join("partition").exists();
    let disk = own.join(if is_partition { ".." } else { "." });
    let of_disk = |name| number(&disk.join(name));
    let zone_limits = ["queue/max_open_zones", "queue/max_active_zones"].map(of_disk);
    let zone_limit = zone_limits.into_iter().filter(|limit| *limit > 0).min();
    Limits {
        start: number(&own.join("start")) * SECTOR,
        erase_size: of_disk("device/preferred_erase_size")
            .max(of_disk("queue/discard_granularity"))
            .max(of_disk("queue/optimal_io_size")),
        sector_size: of_disk("queue/logical_block_size"),
        max_active_zones: zone_limit.and_then(|limit| limit.try_into().ok()),
        is_read_only: number(&own.join("ro")) != 0,
    }
}

/// Where the device with this number is mounted.
pub fn mount_point(device: u64) -> Option<String> {
    // Some file systems show a made-up number, and the real device only as their source.
    let is_source = |source: &Path| {
        source.starts_with("/dev") && source.metadata().is_ok_and(|it| it.rdev() == device)
    };
    let mut mounts = mounts::all().ok()?.into_iter();
    let mount = mounts.find(|it| it.number == name_of(device) || is_source(&it.source))?;
    Some(mount.point.display().to_string())
}

/// The loop devices that show this file.
pub fn loop_devices(image: &Metadata) -> Vec<PathBuf> {
    let shows_image = |device: &fs::DirEntry| {
        let backing = fs::read_to_string(device.path().join("loop/backing_file"));
        let backing = backing.and_then(|path| fs::metadata(path.trim_end_matches('\n')));
        backing.is_ok_and(|file| (file.dev(), file.ino()) == (image.dev(), image.ino()))
    };
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let devices = devices.filter(shows_image);
    devices
        .map(|device| Path::new("/dev").join(device.file_name()))
        .collect()
}
