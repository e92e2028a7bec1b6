// SPDX-License-Identifier: GPL-2.0

//! Making a volume on a device or in an image file.

mod plan;

pub use plan::{largest_volume, smallest_volume, suited_erase_size, Choices, PARITY_ERASE_SIZE};

use crate::text::Size;
use crate::tree::{self, Stamping};
use crate::{backups, signatures, Access, Disk};
use anyhow::{bail, ensure, Context, Result};
use plan::{plan, Medium};
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::{Blueprint, Device, Error, Options, Volume};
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

fn create_image(path: &Path, request: &Request, choices: &Choices) -> Result<()> {
    // A mistyped device must not become a file.
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    ensure!(!is_device, "no such device");
    let size = request
        .size
        .context("no such device or file: to create an image, give its size")?;
    plan(size, request.erase_size, choices, &Medium::default())?;
    File::create_new(path).context("cannot create it")?;
    Ok(())
}

/// Formats `path` as [`make`] does, with no feature bit.
pub fn format(path: &Path, request: &Request) -> Result<Volume> {
    make(path, request, &Choices::NO_FEATURES)
}

/// Formats and fills `path` as [`make_from`] does, with no feature bit.
pub fn format_from(
    path: &Path,
    request: &Request,
    root: &Path,
    owner: Option<(u32, u32)>,
) -> Result<Volume> {
    make_from(path, request, &Choices::NO_FEATURES, root, owner)
}

/// Formats `path`, which is created as an image if it is missing, and returns the volume.
///
/// The volume is writable, and valid once it is closed. A refusal changes nothing.
pub fn make(path: &Path, request: &Request, choices: &Choices) -> Result<Volume> {
    if !matches!(path.try_exists(), Ok(false)) {
        return format_existing(path, request, choices);
    }
    create_image(path, request, choices)?;
    format_existing(path, request, choices).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Formats `path` as [`make`] does, and copies the directory `root` into the volume.
///
/// A copy that fails leaves no volume, as half a tree could be taken for a whole one.
pub fn make_from(
    path: &Path,
    request: &Request,
    choices: &Choices,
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
    let volume = make(path, request, choices)?;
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

fn format_existing(path: &Path, request: &Request, choices: &Choices) -> Result<Volume> {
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
    let medium = Medium {
        zones: disk.zones(),
        limits: disk.limits(),
        is_card: disk.is_card(),
    };
    let (geometry, features) = plan(size, request.erase_size, choices, &medium)?;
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
        features,
        root_owner: (0, 0),
        now,
    };
    Ok(Volume::format(
        disk.into_device(),
        &blueprint,
        request.options,
    )?)
}
