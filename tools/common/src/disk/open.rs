// SPDX-License-Identifier: GPL-2.0

//! Opening a device or an image so that nothing else changes it, or saying why not.

use super::{mounts, sysfs};
use anyhow::{anyhow, bail, Result};
use rustix::fs::{fcntl_lock, flock, FlockOperation, OFlags};
use rustix::io::Errno;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

/// How long a FUSE daemon gets to finish with a volume that has been unmounted.
const CLOSING_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// What a device is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading, even if it is mounted and may change meanwhile.
    Peek,
    /// Reading, while nothing writes to it.
    Read,
    /// Writing, while nothing else uses it.
    Write,
}

/// The error for a device that something else has.
#[derive(Debug)]
pub struct InUse(String);

impl fmt::Display for InUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for InUse {}

fn explain(error: io::Error, access: Access) -> anyhow::Error {
    let verb = if access == Access::Write {
        "write"
    } else {
        "read"
    };
    match error.kind() {
        ErrorKind::NotFound => anyhow!("no such device or file"),
        ErrorKind::PermissionDenied => anyhow!("no permission to {verb} it: try as root"),
        ErrorKind::ReadOnlyFilesystem => anyhow!("it is read-only"),
        _ => error.into(),
    }
}

fn busy(device: u64) -> InUse {
    InUse(match sysfs::mount_point(device) {
        Some(point) => format!("it is mounted at {point}: unmount it first"),
        None => "it is in use, by a mounted partition, swap, RAID, the device mapper or \
                 another program"
            .into(),
    })
}

/// Opens `path`, and returns what it is too.
pub fn open(path: &Path, access: Access) -> Result<(File, Metadata)> {
    let metadata = path.metadata().map_err(|error| explain(error, access))?;
    let mut flags = OFlags::empty();
    if metadata.file_type().is_block_device() {
        // The page cache would reorder writes to a zone, and miss what the module has written.
        flags = OFlags::DIRECT;
        flags.set(OFlags::EXCL, access != Access::Peek);
    } else if metadata.is_dir() {
        bail!("it is a directory: name a block device or an image file");
    } else if !metadata.is_file() {
        bail!("it is neither a block device nor an image file");
    }
    let mut options = File::options();
    options.read(true).write(access == Access::Write);
    let file = match options.custom_flags(flags.bits() as i32).open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Err(busy(metadata.rdev()).into()),
        opened => opened.map_err(|error| explain(error, access)),
    }?;
    if access != Access::Peek {
        if metadata.is_file() {
            check_not_attached(&metadata)?;
        }
        lock(&file, &metadata, access)?;
    }
    Ok((file, metadata))
}

fn check_not_attached(image: &Metadata) -> Result<(), InUse> {
    let Some(device) = sysfs::loop_devices(image).into_iter().next() else {
        return Ok(());
    };
    let number = device.metadata().ok().map(|device| device.rdev());
    let device = device.display();
    Err(InUse(match number.and_then(sysfs::mount_point) {
        Some(point) => format!("it is mounted at {point}, through {device}: unmount it first"),
        None => format!("it is attached to {device}: name that device, or detach it"),
    }))
}

/// Whether a FUSE daemon has [marked](super::serve::open) the image as its own.
fn has_daemon(image: &File) -> bool {
    let is_marked = flock(image, FlockOperation::NonBlockingLockExclusive) == Err(Errno::AGAIN);
    let _ = flock(image, FlockOperation::Unlock);
    is_marked
}

/// Locks `file`. A FUSE daemon outlives its mount for a moment, and is waited for.
pub(super) fn lock(file: &File, metadata: &Metadata, access: Access) -> Result<(), InUse> {
    // QEMU takes this kind of lock too. A file system without locks is no reason to refuse.
    let kind = match access {
        Access::Write => FlockOperation::NonBlockingLockExclusive,
        _ => FlockOperation::NonBlockingLockShared,
    };
    let is_taken = || matches!(fcntl_lock(file, kind), Err(Errno::AGAIN | Errno::ACCESS));
    let start = Instant::now();
    while is_taken() {
        if let Some(mount) = mounts::serving(metadata).first() {
            let point = mount.point.display();
            return Err(InUse(format!("it is mounted at {point}: unmount it first")));
        }
        // A device carries no mark, as udev leaves one alone while it has such a lock.
        let may_end = !metadata.is_file() || has_daemon(file);
        if (!may_end || start.elapsed() > CLOSING_TIME) && is_taken() {
            return Err(InUse("another program is using it".into()));
        }
        thread::sleep(RETRY_PAUSE);
    }
    Ok(())
}
