// SPDX-License-Identifier: GPL-2.0

//! What `/sys` and `/proc` say about a block device.

use super::ioctl::SECTOR;
use super::mounts;
use rustix::fs::{major, minor};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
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

pub(super) fn name_of(device: u64) -> String {
    format!("{}:{}", major(device), minor(device))
}

fn number(path: &Path) -> u64 {
    let text = fs::read_to_string(path).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

/// The folder of the device with this number.
pub fn folder(device: u64) -> PathBuf {
    Path::new("/sys/dev/block").join(name_of(device))
}

/// The folder of the whole disk, where `own` may be that of a partition.
fn whole_disk(own: &Path) -> PathBuf {
    let is_partition = own.join("partition").exists();
    own.join(if is_partition { ".." } else { "." })
}

/// The folder of the SD card or eMMC that the device with this folder is on.
fn card(own: &Path) -> Option<PathBuf> {
    // A hardware partition of an eMMC is a disk of its own, whose parent is the main one.
    let parents = ["device", "device/device"].map(|parent| whole_disk(own).join(parent));
    parents.into_iter().find(|parent| {
        let bus = fs::read_link(parent.join("subsystem")).unwrap_or_default();
        let kind = fs::read_to_string(parent.join("type")).unwrap_or_default();
        bus.ends_with("mmc") && matches!(kind.trim(), "SD" | "SDcombo" | "MMC")
    })
}

/// Whether the device with this folder is on an SD card or eMMC.
pub fn is_card(own: &Path) -> bool {
    card(own).is_some()
}

/// What an eMMC said of its own wear when the kernel found it. A 0 says nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EmmcLife {
    /// For its two kinds of memory: 1 for the first tenth of their life, and 11 for past the last.
    pub bands: [u8; 2],
    /// Its spare blocks: 1 normal, 2 warning, 3 urgent.
    pub reserve: u8,
}

impl EmmcLife {
    /// That of the device with this folder, if it is on an eMMC that says anything.
    pub fn in_folder(own: &Path) -> Option<Self> {
        let card = card(own)?;
        let code = |file: &str, nth| {
            let text = fs::read_to_string(card.join(file)).ok()?;
            let digits = text.split_whitespace().nth(nth)?.strip_prefix("0x")?;
            u8::from_str_radix(digits, 16).ok()
        };
        let bands = [code("life_time", 0)?, code("life_time", 1)?];
        let reserve = code("pre_eol_info", 0)?;
        (bands != [0; 2] || reserve != 0).then_some(Self { bands, reserve })
    }

    /// The same for a path, which may be of an image.
    pub fn of_device(path: &Path) -> Option<Self> {
        let metadata = path
            .metadata()
            .ok()
            .filter(|it| it.file_type().is_block_device())?;
        Self::in_folder(&folder(metadata.rdev()))
    }
}

/// The limits of the device with this number.
pub fn limits(device: u64) -> Limits {
    let own = folder(device);
    let disk = whole_disk(&own);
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

/// Has udev look again at the device with this folder, and so renew its links.
pub fn announce_folder(own: &Path) -> io::Result<()> {
    fs::write(own.join("uevent"), "change")
}

/// The same for a path, which may be of an image.
pub fn announce(path: &Path) -> io::Result<()> {
    let metadata = path.metadata()?;
    match metadata.file_type().is_block_device() {
        true => announce_folder(&folder(metadata.rdev())),
        false => Ok(()),
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;
    use tempfile::TempDir;

    /// Whether a disk, a partition and a hardware partition are found to be on a card.
    fn found_on(bus: &str, kind: &str) -> [bool; 3] {
        ask_each(bus, kind, &[], is_card)
    }

    /// Asks those three, on a device that has `files`.
    fn ask_each<T>(bus: &str, kind: &str, files: &[(&str, &str)], ask: fn(&Path) -> T) -> [T; 3] {
        let root = TempDir::new().unwrap();
        let at = |path: &str| root.path().join(path);
        for folder in ["card/block/disk/p1", "card/block/disk/gp0"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("card/type"), format!("{kind}\n")).unwrap();
        for (name, text) in files {
            fs::write(at("card").join(name), text).unwrap();
        }
        fs::write(at("card/block/disk/p1/partition"), "1\n").unwrap();
        symlink(format!("../bus/{bus}"), at("card/subsystem")).unwrap();
        symlink("../../../card", at("card/block/disk/device")).unwrap();
        symlink("../../disk", at("card/block/disk/gp0/device")).unwrap();
        [("179:0", ""), ("179:1", "p1"), ("179:8", "gp0")].map(|(number, name)| {
            symlink(format!("card/block/disk/{name}"), at(number)).unwrap();
            ask(&at(number))
        })
    }

    #[test]
    fn finds_a_card_through_its_partitions() {
        assert_eq!(found_on("mmc", "SD"), [true; 3]);
        assert_eq!(found_on("mmc", "MMC"), [true; 3]);
    }

    #[test]
    fn reads_what_an_emmc_says_of_its_life() {
        let says = |life, reserve| {
            let files = [("life_time", life), ("pre_eol_info", reserve)];
            ask_each("mmc", "MMC", &files, EmmcLife::in_folder)
        };
        let (bands, reserve) = ([1, 11], 2);
        assert_eq!(
            says("0x01 0x0b\n", "0x02\n"),
            [Some(EmmcLife { bands, reserve }); 3]
        );
        assert_eq!(says("0x00 0x00\n", "0x00\n"), [None; 3]);
        assert_eq!(says("0x01\n", "high\n"), [None; 3]);
        assert_eq!(ask_each("mmc", "SD", &[], EmmcLife::in_folder), [None; 3]);
    }

    #[test]
    fn takes_nothing_else_for_a_card() {
        assert_eq!(found_on("scsi", "0"), [false; 3]);
        assert_eq!(found_on("other", "SD"), [false; 3]);
        assert_eq!(found_on("mmc", "SDIO"), [false; 3]);
        assert!(!is_card(Path::new("/nonexistent")));
    }
}
