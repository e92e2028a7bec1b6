// SPDX-License-Identifier: GPL-2.0

//! Making a volume on a device or in an image file.

use crate::disk::Limits;
use crate::text::Size;
use crate::tree::{self, Stamping};
use crate::{backups, signatures, Access, Disk};
use anyhow::{bail, ensure, Context, Result};
use ssdfs_core::format::anchor::{Features, Identity, MAX_SUPERBLOCK_PEBS};
use ssdfs_core::format::geometry::{strides, ANCHOR_PEBS, MIN_PEBS};
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::pebs_per_copy;
use ssdfs_core::{Blueprint, Device, Error, Options, Volume, Zones};
use std::fs::{self, File};
use std::iter;
use std::ops::Range;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

/// The volume that the user asked for.
pub struct Request {
    /// The bytes to use. By default, all that the device or file has.
    pub size: Option<u64>,
    /// The size of an erase block. By default, one that suits the device.
    pub erase_size: Option<u64>,
    /// The UUID and the label.
    pub identity: Identity,
    /// The root directory's times.
    pub now: Timestamp,
    /// Whether to overwrite a file system or a partition table.
    pub force: bool,
    /// Whether to discard the old contents.
    pub discard: bool,
    /// The engine's settings while the volume is filled.
    pub options: Options,
}

/// The time, or `SOURCE_DATE_EPOCH` where that is set.
pub fn now() -> Result<Timestamp> {
    if let Ok(seconds) = std::env::var("SOURCE_DATE_EPOCH") {
        let seconds = seconds
            .parse()
            .context("SOURCE_DATE_EPOCH is not a number of seconds")?;
        return Ok(Timestamp {
            seconds,
            nanoseconds: 0,
        });
    }
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    Ok(Timestamp {
        seconds: now.as_secs() as i64,
        nanoseconds: now.subsec_nanos(),
    })
}

/// Divides `size` bytes into erase blocks, by default each a whole number of the device's own.
fn plan(size: u64, wanted: Option<u64>, zones: Option<Zones>, limits: Limits) -> Result<Geometry> {
    if let Some(zones) = zones {
        let count = size / zones.size;
        ensure!(
            count >= MIN_PEBS.into(),
            "a volume needs {MIN_PEBS} erase blocks, and {} has {count} zones",
            Size(size)
        );
    }
    let divide = |erase_size| Geometry::plan(size, erase_size, zones, limits.start);
    let mut geometry = divide(wanted).with_context(|| match wanted {
        Some(wanted) => format!(
            "cannot divide {} into erase blocks of {}",
            Size(size),
            Size(wanted)
        ),
        None => format!("cannot make a volume of {}", Size(size)),
    })?;
    if wanted.is_none() && limits.erase_size > 0 {
        let aligned = strides().find(|it| *it >= geometry.stride && it % limits.erase_size == 0);
        geometry = divide(aligned).unwrap_or(geometry);
    }
    let fits = pebs_per_copy(&geometry) as usize <= MAX_SUPERBLOCK_PEBS;
    ensure!(
        fits,
        "the erase blocks are too many for their size: make them larger"
    );
    Ok(geometry)
}

fn create_image(path: &Path, request: &Request) -> Result<()> {
    // A mistyped device must not become a file.
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    ensure!(!is_device, "no such device");
    let size = request
        .size
        .context("no such device or file: to create an image, give its size")?;
    plan(size, request.erase_size, None, Limits::default())?;
    File::create_new(path).context("cannot create it")?;
    Ok(())
}

/// Formats `path`, which is created as an image if it is missing, and returns the volume.
///
/// The volume is writable, and valid once it is closed. A refusal changes nothing.
pub fn format(path: &Path, request: &Request) -> Result<Volume> {
    if !matches!(path.try_exists(), Ok(false)) {
        return format_existing(path, request);
    }
    create_image(path, request)?;
    format_existing(path, request).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Formats `path` as [`format`] does, and copies the directory `root` into the volume.
///
/// A copy that fails leaves no volume, as half a tree could be taken for a whole one.
pub fn format_from(
    path: &Path,
    request: &Request,
    root: &Path,
    owner: Option<(u32, u32)>,
) -> Result<Volume> {
    tree::check_source(root, path)?;
    let stamping = Stamping {
        now: request.now,
        clamps: std::env::var_os("SOURCE_DATE_EPOCH").is_some(),
        owner,
    };
    let existed = path.exists();
    let volume = format(path, request)?;
    let Err(error) = tree::import(&volume, root, stamping) else {
        return Ok(volume);
    };
    drop(volume);
    if !existed {
        let _ = fs::remove_file(path);
    } else if let Ok(disk) = Disk::open(path, Access::Write) {
        let _ = signatures::wipe(&disk).map(|()| disk.flush());
    }
    Err(error)
}

/// Erases the first `size` bytes, except the zones that have `failed`. The engine retires those.
fn erase_around(disk: &Disk, size: u64, failed: Vec<Range<u64>>) -> Result<()> {
    let mut start = 0;
    for gap in failed.into_iter().chain(iter::once(size..size)) {
        disk.erase(start, gap.start - start).map_err(Error::from)?;
        start = gap.end;
    }
    Ok(())
}

fn format_existing(path: &Path, request: &Request) -> Result<Volume> {
    let mut disk = Disk::open(path, Access::Write)?;
    disk.discards = request.discard;
    let size = request.size.unwrap_or(disk.size());
    if size > disk.size() && !disk.is_image() {
        bail!(
            "{} is more than the device's {}",
            Size(size),
            Size(disk.size())
        );
    }
    ensure!(
        request.size.is_some() || size > 0,
        "it is empty: to fill an image, give its size"
    );
    let geometry = plan(size, request.erase_size, disk.zones(), disk.limits())?;
    let failed = disk
        .failed_zones(geometry.size())
        .context("cannot list its zones")?;
    if let Some(zone) = failed.first().map(|zone| zone.start / geometry.stride) {
        ensure!(
            zone >= ANCHOR_PEBS.into(),
            "zone {zone} is read-only or offline, and an anchor can be nowhere else"
        );
    }
    if !request.force {
        if let Some(contents) = signatures::identify(&disk).context("cannot read it")? {
            bail!("it holds {contents}: use -f to overwrite that");
        }
    }

    disk.extend(size)
        .with_context(|| format!("cannot extend it to {}", Size(size)))?;
    // Before the discard, which may take the superblock that leads to them and leave them.
    backups::wipe(&disk).context("cannot wipe its old superblocks")?;
    erase_around(&disk, geometry.size(), failed)?;
    signatures::wipe(&disk).context("cannot wipe its old signatures")?;
    disk.flush().map_err(Error::from)?;
    disk.forget_partitions();
    let (identity, now) = (request.identity, request.now);
    let blueprint = Blueprint {
        geometry,
        identity,
        features: Features::default(),
        root_owner: (0, 0),
        now,
    };
    Ok(Volume::format(
        disk.into_device(),
        &blueprint,
        request.options,
    )?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn planned(size: u64, erase_size: u64, start: u64) -> Geometry {
        let limits = Limits {
            erase_size,
            start,
            ..Limits::default()
        };
        plan(size, None, None, limits).unwrap()
    }

    #[test]
    fn follows_the_erase_size_of_the_device() {
        assert_eq!(planned(1024 * MIB, 0, 0).stride, 2 * MIB);
        assert_eq!(planned(1024 * MIB, 4096, 0).stride, 2 * MIB);
        assert_eq!(planned(1024 * MIB, 8 * MIB, 0).stride, 8 * MIB);
        assert_eq!(planned(1024 * MIB, 3 * MIB / 2, 0).stride, 3 * MIB);
    }

    #[test]
    fn ignores_an_erase_size_that_cannot_be_used() {
        assert_eq!(planned(64 * MIB, 8 * MIB, 0).stride, MIB / 8);
        assert_eq!(planned(1024 * MIB, 33_553_920, 0).stride, 2 * MIB);
    }

    #[test]
    fn aligns_a_partition_to_its_disk() {
        let geometry = planned(1024 * MIB, 4 * MIB, MIB);
        assert_eq!(
            (MIB + geometry.offset(ssdfs_core::format::Peb(2))) % (4 * MIB),
            0
        );
    }
}
