// SPDX-License-Identifier: GPL-2.0

//! The mounts that this process sees.

use super::sysfs;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// One line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    /// The device number of its files, as `MAJOR:MINOR`.
    pub number: String,
    /// Where it is mounted.
    pub point: PathBuf,
    /// The file system's type.
    pub kind: String,
    /// What is mounted.
    pub source: PathBuf,
    /// Whether it shows only a part of the file system, as a bind mount can.
    pub is_partial: bool,
    /// Whether this mount takes no writes.
    pub is_read_only: bool,
}

/// Undoes the octal escapes that stand for white space and backslashes.
fn unescaped(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let code = digits.and_then(|it| u8::from_str_radix(&String::from_utf8_lossy(it), 8).ok());
        bytes.push(code.unwrap_or(*first));
        field = if code.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

impl MountEntry {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|byte| *byte == b' ');
        let (number, root) = (fields.nth(2)?, fields.next()?);
        let (point, options) = (fields.next()?, fields.next()?);
        fields.find(|field| *field == b"-")?;
        Some(Self {
            number: String::from_utf8_lossy(number).into(),
            point: unescaped(point),
            kind: String::from_utf8_lossy(fields.next()?).into(),
            source: unescaped(fields.next()?),
            is_partial: root != b"/",
            is_read_only: options.starts_with(b"ro"),
        })
    }

    /// Whether its mount point is a folder, and no other mount covers that.
    fn is_reachable(&self) -> bool {
        let found = self.point.metadata();
        found.is_ok_and(|it| it.is_dir() && sysfs::name_of(it.dev()) == self.number)
    }

    /// Whether `ssdfsctl mount` serves it.
    pub fn is_fuse(&self) -> bool {
        matches!(&*self.kind, "fuse.ssdfs_rs" | "fuseblk.ssdfs_rs")
    }
}

/// All of them. One that covers another comes after it.
pub fn all() -> io::Result<Vec<MountEntry>> {
    let text = fs::read("/proc/self/mountinfo")?;
    let lines = text.split(|byte| *byte == b'\n');
    Ok(lines.filter_map(MountEntry::parse).collect())
}

/// The FUSE mounts of this device or image.
pub fn serving(disk: &Metadata) -> Vec<MountEntry> {
    let identity = |it: &Metadata| match it.file_type().is_block_device() {
        true => (it.rdev(), None),
        false => (it.dev(), Some(it.ino())),
    };
    let is_disk = |source: Metadata| identity(&source) == identity(disk);
    let mut mounts = all().unwrap_or_default();
    mounts.retain(|it| it.is_fuse() && it.source.metadata().is_ok_and(is_disk));
    mounts
}

/// Whether the folder `path` is the top of a whole file system.
pub fn is_root(path: &Path) -> io::Result<bool> {
    let path = path.canonicalize()?;
    let mount = all()?.into_iter().rfind(|it| it.point == path);
    Ok(mount.is_some_and(|it| it.is_reachable() && !it.is_partial))
}

/// Where the volume on this device or in this image is mounted, by the module or through FUSE.
///
/// Of several mounts it takes the one through which the most can be done.
pub fn point_of(path: &Path) -> Option<PathBuf> {
    let disk = path.metadata().ok()?;
    let devices: Vec<u64> = match disk.file_type().is_block_device() {
        true => vec![disk.rdev()],
        false => {
            let loops = sysfs::loop_devices(&disk).into_iter();
            loops
                .filter_map(|it| Some(it.metadata().ok()?.rdev()))
                .collect()
        }
    };
    let is_live = |it: &MountEntry| {
        devices
            .iter()
            .any(|device| sysfs::name_of(*device) == it.number)
    };
    // A snapshot has a made-up number, and the device only as its source.
    let has_source = |it: &MountEntry| {
        it.number.starts_with("0:")
            && it
                .source
                .metadata()
                .is_ok_and(|it| devices.contains(&it.rdev()))
    };
    let mut mounts = all().ok()?;
    mounts.retain(|it| it.kind == "ssdfs_rs" && (is_live(it) || has_source(it)));
    mounts.extend(serving(&disk));
    mounts.retain(MountEntry::is_reachable);
    let best = mounts
        .into_iter()
        .min_by_key(|it| (it.is_read_only, !is_live(it), it.is_partial));
    best.map(|it| it.point)
}
