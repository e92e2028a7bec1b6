// SPDX-License-Identifier: GPL-2.0

//! A block device or an image file, as the engine wants to see it.

mod ioctl;
mod location;
pub mod mounts;
mod open;
mod partitions;
pub mod serve;
mod sysfs;
mod window;

pub use location::{find_volumes, Location, Partitioned, Short};
pub use open::{Access, InUse};
pub use sysfs::{announce, announce_folder, EmmcLife, Limits};

use anyhow::{ensure, Context};
use ioctl::Zone;
use rustix::fs::{fallocate, FallocateFlags};
use rustix::io::Errno;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::{ended_write, reads_in_turn};
use ssdfs_core::platform::{self, Buffer};
use ssdfs_core::{
    Device, IoError, IoResult, Milliseconds, PendingReads, PendingWrite, ReadRequest, Result,
    Volume, Zones,
};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};
use std::{fmt, iter, thread};
use window::Window;

/// An open block device or image file. Requests are synchronous, so they keep their order.
pub struct Disk {
    file: File,
    path: PathBuf,
    size: u64,
    /// Unless the disk is all of the file, and no more.
    window: Option<Window>,
    is_image: bool,
    limits: Limits,
    zones: Option<Zones>,
    /// Whether erased blocks are discarded. Zones are reset either way.
    pub discards: bool,
    /// Whether the faults that the engine reports go to standard error.
    pub reports: bool,
}

impl Disk {
    /// Opens `path`. The errors leave it to the caller to name the path.
    pub fn open(path: &Path, access: Access) -> anyhow::Result<Self> {
        let (mut file, metadata) = open::open(path, access)?;
        let size = file.seek(SeekFrom::End(0))?;
        let is_image = metadata.is_file();
        let (mut limits, mut zones) = Default::default();
        if !is_image {
            limits = sysfs::limits(metadata.rdev());
            zones = zone_shape(&file, size, &limits).context("cannot list its zones")?;
        }
        ensure!(
            limits.sector_size <= PAGE_SIZE as u64,
            "its sectors are larger than 4 KiB"
        );
        ensure!(
            access != Access::Write || !limits.is_read_only,
            "it is read-only"
        );
        let path = path.into();
        Ok(Self {
            file,
            path,
            size,
            window: None,
            is_image,
            limits,
            zones,
            discards: true,
            reports: true,
        })
    }

    /// Hands the disk to the engine.
    pub fn into_device(self) -> platform::Arc<dyn Device> {
        platform::Arc::from_std(Arc::new(self))
    }

    /// Opens the volume on the disk, read-only.
    pub fn into_volume(self) -> Result<Volume> {
        Volume::open(self.into_device(), crate::machine::options())
    }

    /// Whether this is a file.
    pub fn is_image(&self) -> bool {
        self.is_image
    }

    /// How the device is laid out.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Whether the device says that it is an SD card or eMMC.
    pub(crate) fn is_card(&self) -> bool {
        let device = self.file.metadata().ok().filter(|_| !self.is_image);
        device.is_some_and(|it| sysfs::is_card(&sysfs::folder(it.rdev())))
    }

    /// Extends an image file to at least `size` bytes.
    pub fn extend(&mut self, size: u64) -> io::Result<()> {
        if size > self.size {
            if self.window.is_some() {
                return Err(io::Error::other("a part of an image cannot be extended"));
            }
            self.file.set_len(size)?;
            self.size = size;
        }
        Ok(())
    }

    /// Fills `bytes` from `offset`. On a device, both are whole sectors.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (offset, present) = self.locate(offset, bytes.len() as u64);
        let (bytes, missing) = bytes.split_at_mut(present as usize);
        missing.fill(0);
        if self.is_image {
            return self.file.read_exact_at(bytes, offset);
        }
        with_aligned(bytes.len(), |aligned| {
            self.file.read_exact_at(aligned, offset)?;
            bytes.copy_from_slice(aligned);
            Ok(())
        })
    }

    /// Writes `bytes` at `offset`. On a device, both are whole sectors.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (offset, present) = self.locate(offset, bytes.len() as u64);
        if present < bytes.len() as u64 {
            return Err(io::Error::other("it is past the end of the partition"));
        }
        if self.is_image {
            return self.file.write_all_at(bytes, offset);
        }
        with_aligned(bytes.len(), |aligned| {
            aligned.copy_from_slice(bytes);
            self.file.write_all_at(aligned, offset)
        })
    }

    /// Removes whatever a range holds: with zeros, or by resetting the zones that it touches.
    ///
    /// Zones that are read-only or offline are stepped over.
    pub fn wipe(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.zones.is_none() {
            return self.zero(offset..offset + len);
        }
        self.zones_in(offset, len).try_for_each(|zone| match zone? {
            zone if zone.has_failed => Ok(()),
            zone if zone.is_sequential => ioctl::reset_zone(&self.file, &zone),
            zone => self.zero(zone.range.start.max(offset)..zone.range.end.min(offset + len)),
        })
    }

    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        // Zeros are not written again, which keeps an image sparse and saves a device the wear.
        if self.read_at(range.start, &mut bytes).is_ok() && bytes.iter().all(|byte| *byte == 0) {
            return Ok(());
        }
        bytes.fill(0);
        self.write_at(range.start, &bytes)
    }

    /// The zones within the first `len` bytes that are read-only or offline.
    pub(crate) fn failed_zones(&self, len: u64) -> io::Result<Vec<Range<u64>>> {
        let mut failed = Vec::new();
        for zone in self.zones_in(0, len) {
            let zone = zone?;
            failed.extend(zone.has_failed.then_some(zone.range));
        }
        Ok(failed)
    }

    /// Has the kernel drop the partitions of a table that was wiped.
    pub fn forget_partitions(&self) {
        if !self.is_image {
            // It is refused for a device that cannot have any.
            let _ = ioctl::reread_partitions(&self.file);
        }
    }

    fn zones_in(&self, mut offset: u64, len: u64) -> impl Iterator<Item = io::Result<Zone>> + '_ {
        let end = self.zones.map_or(0, |_| offset + len);
        iter::from_fn(move || {
            let zone = (offset < end).then(|| ioctl::zone_at(&self.file, offset))?;
            offset = zone.as_ref().map_or(end, |zone| zone.range.end);
            Some(zone)
        })
    }

    /// Tells the user the cause, which the engine's error has no room for.
    fn checked(&self, what: &str, offset: u64, result: io::Result<()>) -> IoResult<()> {
        result.map_err(|error| {
            eprintln!(
                "{}: cannot {what} at byte {offset}: {error}",
                self.path.display()
            );
            kind_of(&error)
        })
    }
}

/// What the engine makes of a failed request.
fn kind_of(error: &io::Error) -> IoError {
    match Errno::from_io_error(error) {
        Some(Errno::NODATA) => IoError::Medium,
        Some(Errno::NODEV | Errno::NXIO) => IoError::Gone,
        _ => IoError::Other,
    }
}

/// Direct I/O needs aligned memory.
fn with_aligned<T>(len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
    let mut room = vec![0; len + PAGE_SIZE];
    let skip = room.as_ptr().addr().wrapping_neg() % PAGE_SIZE;
    work(&mut room[skip..][..len])
}

/// All sequential zones have one capacity, so the first of them speaks for the device.
fn zone_shape(device: &File, size: u64, limits: &Limits) -> io::Result<Option<Zones>> {
    // Only a zoned device answers.
    let Ok(mut zone) = ioctl::zone_at(device, 0) else {
        return Ok(None);
    };
    let zone_size = zone.range.end;
    while !zone.is_sequential && zone.range.end + zone_size <= size {
        zone = ioctl::zone_at(device, zone.range.end)?;
    }
    Ok(Some(Zones {
        size: zone_size,
        capacity: zone.capacity,
        max_active: limits.max_active_zones.unwrap_or(u32::MAX),
    }))
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(reads_in_turn(requests, |offset, pages| {
            self.read(offset, pages)
        }))
    }

    fn read(&self, offset: u64, pages: usize) -> IoResult<Buffer> {
        let mut buffer = Buffer::zeroed(pages)?;
        self.checked("read", offset, self.read_at(offset, &mut buffer))?;
        Ok(buffer)
    }

    fn start_write(
        &self,
        mut offset: u64,
        parts: &[platform::Arc<Buffer>],
        _stream: u8,
    ) -> IoResult<platform::Arc<dyn PendingWrite>> {
        Ok(ended_write(parts.iter().try_for_each(|part| {
            self.checked("write", offset, self.write_at(offset, part))?;
            offset += part.len() as u64;
            Ok(())
        })))
    }

    fn flush(&self) -> IoResult<()> {
        self.file.sync_data().map_err(|error| {
            eprintln!("{}: cannot flush: {error}", self.path.display());
            kind_of(&error)
        })
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        let reset = self.zones_in(offset, len).try_for_each(|zone| match zone? {
            zone if zone.has_failed => Err(io::Error::other("it is read-only or offline")),
            zone if zone.is_sequential => ioctl::reset_zone(&self.file, &zone),
            _ => Ok(()),
        });
        if self.discards && self.zones.is_none() {
            let (offset, len) = self.locate(offset, len);
            // A discard is advice, and the next write does not depend on it.
            let _ = if self.is_image {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(&self.file, punch, offset, len).map_err(io::Error::from)
            } else {
                ioctl::discard(&self.file, offset, len)
            };
        }
        self.checked("reset the zone", offset, reset)
            .map_err(|error| {
                let mut zones = self.zones_in(offset, len);
                match zones.any(|zone| zone.is_ok_and(|zone| zone.has_failed)) {
                    true => IoError::WornOut,
                    false => error,
                }
            })
    }

    fn can_overwrite(&self) -> bool {
        // The holes in an image are punched at once, as no thread will come back for them.
        !self.is_image && self.zones.is_none()
    }

    fn pause(&self, time: Milliseconds) -> bool {
        // After a failed flush of a file Linux drops the changes, and the next flush succeeds.
        if !self.is_image {
            thread::sleep(Duration::from_millis(time));
        }
        !self.is_image
    }

    fn now(&self) -> i64 {
        UNIX_EPOCH.elapsed().map_or(0, |it| it.as_secs() as i64)
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        let finished = self.zones_in(offset, len).try_for_each(|zone| match zone? {
            zone if zone.is_active => ioctl::finish_zone(&self.file, &zone),
            _ => Ok(()),
        });
        self.checked("finish the zone", offset, finished)
    }

    fn zones(&self) -> Option<Zones> {
        self.zones
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        self.finish(0, self.size)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        if self.reports {
            eprintln!("{}: {message}", self.path.display());
        }
    }
}
