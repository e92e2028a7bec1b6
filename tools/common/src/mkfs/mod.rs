// SPDX-License-Identifier: GPL-2.0

//! Making a volume on a device or in an image file.

mod plan;
mod preview;

pub use plan::{largest_volume, smallest_volume, suited_erase_size, Choices, PARITY_ERASE_SIZE};
pub use preview::{preview, smallest_for};

use crate::text::Size;
use crate::tree::{self, Stamping};
use crate::{backups, signatures, Access, Disk};
use anyhow::{bail, ensure, Context, Result};
use plan::{plan, Medium};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::format::Geometry;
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

/// Lays out an image that does not exist yet.
fn plan_image(path: &Path, request: &Request, choices: &Choices) -> Result<(Geometry, Features)> {
    // A mistyped device must not become a file.
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    ensure!(!is_device, "no such device");
    let size = request
        .size
        .context("no such device or file: to create an image, give its size")?;
    plan(size, request.erase_size, choices, &Medium::default())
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
    plan_image(path, request, choices)?;
    File::create_new(path).context("cannot create it")?;
    format_existing(path, request, choices).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Formats `path` as [`make_filled`] does, with a copy of the directory `root`.
pub fn make_from(
    path: &Path,
    request: &Request,
    choices: &Choices,
    root: &Path,
    owner: Option<(u32, u32)>,
) -> Result<Volume> {
    tree::check_source(root, path)?;
    let fill = |volume: &Volume| tree::import(volume, root, stamping(request, owner));
    make_filled(path, request, choices, fill)
}

/// What the files that are copied into a new volume get.
pub fn stamping(request: &Request, owner: Option<(u32, u32)>) -> Stamping {
    Stamping {
        now: request.now,
        clamps: std::env::var_os("SOURCE_DATE_EPOCH").is_some(),
        owner,
    }
}

/// Formats `path` as [`make`] does, and has `fill` copy files into the volume.
///
/// A copy that fails leaves no volume, as half a tree could be taken for a whole one.
pub fn make_filled(
    path: &Path,
    request: &Request,
    choices: &Choices,
    fill: impl FnOnce(&Volume) -> Result<()>,
) -> Result<Volume> {
    let existed = path.exists();
    let volume = make(path, request, choices)?;
    let Err(error) = fill(&volume) else {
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

/// Lays out `disk`, or refuses it. It writes nothing.
fn plan_existing(
    disk: &Disk,
    request: &Request,
    choices: &Choices,
) -> Result<(Geometry, Features)> {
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
    let (geometry, features) = plan(size, request.erase_size, choices, &Medium::of(disk))?;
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
        if let Some(contents) = signatures::identify(disk).context("cannot read it")? {
            bail!("it holds {contents}: use -f to overwrite that");
        }
    }
    Ok((geometry, features))
}

fn format_existing(path: &Path, request: &Request, choices: &Choices) -> Result<Volume> {
    let mut disk = Disk::open(path, Access::Write)?;
    disk.discards = request.discard;
    let (geometry, features) = plan_existing(&disk, request, choices)?;
    let (size, failed) = (
        request.size.unwrap_or(0),
        disk.failed_zones(geometry.size())?,
    );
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
