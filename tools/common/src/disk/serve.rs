// SPDX-License-Identifier: GPL-2.0

//! Opening a disk for a FUSE mount.
//!
//! The kernel claims the device of a `fuseblk` mount for itself, and only one holder can. So the
//! daemon's own descriptor is not exclusive, and a second one holds the claim until the mount.

use super::open::{self, Access};
use super::{Disk, Location};
use anyhow::Result;
use rustix::fs::{flock, FlockOperation, OFlags};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Keeps the kernel and other programs from claiming a device. An image has none.
pub struct Claim {
    _exclusive: File,
}

impl Claim {
    /// Claims the device of `disk`.
    pub fn take(disk: &Disk) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).custom_flags(OFlags::EXCL.bits() as i32);
        Ok(Self {
            _exclusive: options.open(&disk.path)?,
        })
    }

    /// Lets the kernel claim the device. The tools still keep away.
    pub fn give_up(self, disk: &Disk, access: Access) -> Result<()> {
        // Closing any descriptor of a file drops the process's lock on it.
        drop(self);
        Ok(open::lock(&disk.file, &disk.file.metadata()?, access)?)
    }
}

/// Opens `path` as [`Location::open`] does. A tool that finds it locked after the unmount will wait.
pub fn open(path: &Path, location: Location, access: Access) -> Result<(Disk, Option<Claim>)> {
    let mut disk = location.open(path, access)?;
    if disk.is_image {
        // Without this mark, such a tool is refused instead.
        let _ = flock(&disk.file, FlockOperation::NonBlockingLockShared);
        return Ok((disk, None));
    }
    let mut options = File::options();
    options.read(true).write(access == Access::Write);
    let shared = options
        .custom_flags(OFlags::DIRECT.bits() as i32)
        .open(path)?;
    let claim = Claim {
        _exclusive: std::mem::replace(&mut disk.file, shared),
    };
    Ok((disk, Some(claim)))
}

/// The size that `disk` has now. It may have been enlarged since it was opened.
pub fn current_size(disk: &Disk) -> io::Result<u64> {
    match disk.is_whole() {
        true => (&disk.file).seek(SeekFrom::End(0)),
        false => Ok(disk.size),
    }
}
