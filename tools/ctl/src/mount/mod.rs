// SPDX-License-Identifier: GPL-2.0

//! The volume that a command names: mounted, or on a device or in an image.

pub mod ioctl;

use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use ssdfs_common::text::escape;
use ssdfs_common::{Access, Disk};
use ssdfs_core::Volume;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path as it is safe to print.
pub fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Runs `work`, and names `path` in its error.
pub fn about<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    work().with_context(|| shown(path))
}

/// Opens the volume on a device or in an image, read-only so far.
pub fn unmounted(path: &Path, access: Access) -> Result<Volume> {
    Ok(Disk::open(path, access)?.into_volume()?)
}

/// Runs `change` in a read-write mount of its own.
pub fn change(volume: &Volume, change: impl FnOnce() -> Result<()>) -> Result<()> {
    volume.make_writable(true)?;
    let changed = change();
    let closed = volume.close();
    changed.and(closed.map_err(Into::into))
}

/// Says what to do about the errors that any ioctl can give.
pub fn explain(errno: Errno) -> anyhow::Error {
    anyhow!(match errno {
        Errno::PERM => "this needs CAP_SYS_ADMIN: try as root",
        Errno::ROFS => "it is mounted read-only: name a read-write mount of the live volume",
        Errno::NOTTY => "the loaded module is older than this tool: upgrade it",
        Errno::IO =>
            "the volume has failed: see dmesg, then unmount it and run fsck.ssdfs_rs -f -y",
        other => return other.into(),
    })
}

/// A directory of a mounted volume.
pub struct Mount {
    /// Takes the ioctls.
    pub directory: File,
    /// The block device's folder in sysfs.
    block: PathBuf,
}

impl Mount {
    /// Opens `path`, and checks that it is on ssdfs_rs.
    pub fn open(path: &Path) -> Result<Self> {
        let metadata = path.metadata()?;
        ensure!(
            metadata.is_dir(),
            "it is not a directory: mount the volume, and name its mount point"
        );
        let numbered = |device| format!("{}:{}", major(device), minor(device));
        let mut number = numbered(metadata.dev());
        let mounts = fs::read("/proc/self/mountinfo").context("cannot list the mounts")?;
        let mounts = String::from_utf8_lossy(&mounts);
        let line = mounts
            .lines()
            .find(|line| line.split(' ').nth(2) == Some(&number));
        let details = line.and_then(|line| line.split_once(" - "));
        let mut details = details.map_or("", |(_, details)| details).split(' ');
        match details.next() {
            Some("ssdfs_rs") => {}
            None | Some("") => bail!("it is not on ssdfs_rs: name a volume's mount point"),
            Some(other) => bail!("it is on {other}, not ssdfs_rs: name a volume's mount point"),
        }
        // A snapshot has a made-up number, and the device only as its source.
        let source = details.next().and_then(|it| fs::metadata(it).ok());
        if let Some(source) = source.filter(|_| major(metadata.dev()) == 0) {
            number = numbered(source.rdev());
        }
        Ok(Self {
            directory: File::open(path)?,
            block: Path::new("/sys/dev/block").join(number),
        })
    }

    /// The kernel's name for the device.
    pub fn device_name(&self) -> Result<String> {
        let folder = self.block.canonicalize();
        let folder = folder.context("cannot find its device: is /sys mounted?")?;
        let name = folder.file_name().unwrap_or_default();
        Ok(name.to_string_lossy().into())
    }

    /// One of the volume's files in sysfs.
    fn attribute(&self, name: &str) -> Result<PathBuf> {
        let folder = Path::new("/sys/fs/ssdfs_rs").join(self.device_name()?);
        Ok(folder.join(name))
    }

    /// One of the volume's numbers in sysfs.
    pub fn number(&self, name: &str) -> Result<u64> {
        field(&self.attribute(name)?, 0)
    }

    /// The text of one of the volume's files in sysfs, unless the module is too old to have it.
    pub fn text(&self, name: &str) -> Result<Option<String>> {
        let path = self.attribute(name)?;
        about(&path, || match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => Ok(Some(text?)),
        })
    }

    /// The size of the device.
    pub fn device_size(&self) -> Result<u64> {
        Ok(field(&self.block.join("size"), 0)? * 512)
    }

    /// The bytes that the device has been sent since it appeared.
    pub fn device_writes(&self) -> Result<u64> {
        Ok(field(&self.block.join("stat"), 6)? * 512)
    }
}

/// The whole part of the `nth` number in a file of the kernel's.
pub fn field(path: &Path, nth: usize) -> Result<u64> {
    about(path, || {
        let text = fs::read_to_string(path)?;
        let word = text.split_whitespace().nth(nth).unwrap_or_default();
        Ok(word.split('.').next().unwrap_or_default().parse()?)
    })
}
