// SPDX-License-Identifier: GPL-2.0

//! The mounts that this process sees.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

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
        let (number, point) = (fields.nth(2)?, fields.nth(1)?);
        fields.find(|field| *field == b"-")?;
        Some(Self {
            number: String::from_utf8_lossy(number).into(),
            point: unescaped(point),
            kind: String::from_utf8_lossy(fields.next()?).into(),
            source: unescaped(fields.next()?),
        })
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
