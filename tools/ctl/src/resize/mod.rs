// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl resize`, and the step of it that systemd runs at boot.

mod goal;
mod notes;

use crate::mount::{about, change, explain, mount_point, Mount};
use anyhow::{anyhow, ensure, Context, Result};
use goal::{choose, too_full, Goal};
use rustix::fs::syncfs;
use rustix::io::Errno;
use ssdfs_common::disk::{mounts, Location};
use ssdfs_common::mkfs::smallest_volume;
use ssdfs_common::text::{Exact, Size};
use ssdfs_common::Access;
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::find_anchor;
use ssdfs_core::{Device, Error, Volume};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use zerocopy::FromZeros;

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, a device or an image file
    target: PathBuf,
    /// The new size, as in 512M or 2GiB, to which an image is extended; a change, as in +64M or
    /// -64M; max, for all of the device; or min, for the least that the contents fit in
    #[arg(value_parser = Goal::parse, default_value = "max", allow_hyphen_values = true)]
    size: Goal,
    #[command(flatten)]
    location: Location,
}

/// A volume after a resize.
struct Resized {
    geometry: Geometry,
    old_size: u64,
    /// The bytes that it was offered.
    offered: u64,
    has_parity: bool,
    /// Whether its erase blocks are zones or RAID groups, whose size follows from the device.
    is_fixed: bool,
}

/// A writable volume, mounted or not.
trait Resizable {
    fn geometry(&self) -> Result<Geometry>;

    /// The least size that the contents fit in now.
    fn needed_size(&self) -> Result<u64>;

    /// Returns whether the contents fit.
    fn try_resize(&self, size: u64) -> Result<bool>;

    fn resize_to(&self, size: u64) -> Result<()> {
        match self.try_resize(size)? {
            true => Ok(()),
            false => Err(too_full(size, self.needed_size().ok(), &self.geometry()?)),
        }
    }

    /// A smaller volume keeps a smaller reserve, so each step may allow another.
    fn shrink_fully(&self) -> Result<()> {
        loop {
            let geometry = self.geometry()?;
            let size = self.needed_size()?.max(smallest_volume(geometry.stride));
            // Writers may have taken the room meanwhile.
            if size >= geometry.size() || !self.try_resize(size)? {
                return Ok(());
            }
        }
    }
}

impl Resizable for Mount {
    fn geometry(&self) -> Result<Geometry> {
        Ok(Geometry {
            stride: self.number("peb_stride_bytes")?,
            peb_size: self.number("peb_bytes")?,
            // An older module does not tell.
            shift: self.number("peb_shift_bytes").unwrap_or(0),
            pebs: self.number("pebs")?.try_into()?,
        })
    }

    fn needed_size(&self) -> Result<u64> {
        // Dirty blocks count as if they would not compress.
        syncfs(&self.directory).map_err(explain)?;
        let text = self.text("needed_bytes")?;
        Ok(text.ok_or_else(|| explain(Errno::NOTTY))?.trim().parse()?)
    }

    fn try_resize(&self, size: u64) -> Result<bool> {
        match self.resize(size) {
            Ok(()) => Ok(true),
            Err(Errno::NOSPC) => Ok(false),
            Err(Errno::INVAL) => Err(anyhow!(
                "another resize is under way, or a swap file is on: wait, or run swapoff"
            )),
            Err(other) => Err(explain(other)),
        }
    }
}

impl Resizable for Volume {
    fn geometry(&self) -> Result<Geometry> {
        Ok(self.admin().geometry())
    }

    fn needed_size(&self) -> Result<u64> {
        Ok(self.admin().needed_size())
    }

    fn try_resize(&self, size: u64) -> Result<bool> {
        match self.admin().resize(size) {
            Err(Error::NoSpace) => Ok(false),
            resized => Ok(resized.map(|()| true)?),
        }
    }
}

/// `may_shrink` says whether the whole volume was named, and not just a folder in it.
fn mounted(point: &Path, goal: Goal, may_shrink: bool) -> Result<Resized> {
    let mount = Mount::open(point)?;
    let (old, room) = (mount.geometry()?, mount.device_size()?);
    let wanted = goal.bytes(&old);
    ensure!(
        may_shrink || goal != Goal::Min && wanted.is_none_or(|size| size >= old.size()),
        "it is only a folder, and this would shrink all of the volume on {}: to do that, name \
         the mount point or the device",
        mount.device_name()?
    );
    match goal {
        Goal::Min => mount.shrink_fully(),
        _ => mount.resize_to(choose(wanted, room, old.stride)?),
    }?;
    // An older module has no parity.
    let health = mount.health().unwrap_or(FromZeros::new_zeroed());
    Ok(Resized {
        geometry: mount.geometry()?,
        old_size: old.size(),
        offered: if goal == Goal::Min {
            0
        } else {
            wanted.unwrap_or(room)
        },
        has_parity: health.parity_width > 0,
        is_fixed: health.raid_members > 0 || mount.is_zoned(),
    })
}

fn unmounted(path: &Path, location: Location, goal: Goal) -> Result<Resized> {
    ensure!(
        location.offset.is_none() || goal != Goal::Max,
        "--offset does not say where the room ends: give a size, or use --partition"
    );
    let mut disk = location.open_as_it_is(path, Access::Write)?;
    let (anchor, _) = find_anchor(&disk)?;
    let is_zoned = disk.zones().is_some();
    // Before an image is extended.
    anchor.features.check_writable()?;
    let (old, wanted) = (anchor.geometry, goal.bytes(&anchor.geometry));
    let can_extend = disk.is_image() && disk.is_whole();
    let room = wanted.filter(|_| can_extend).unwrap_or(disk.size());
    let size = (goal != Goal::Min)
        .then(|| choose(wanted, room, old.stride))
        .transpose()?;
    disk.extend(size.unwrap_or(0)).context("cannot extend it")?;
    let volume = disk.into_volume()?;
    change(&volume, || match size {
        Some(size) => volume.resize_to(size),
        None => volume.shrink_fully(),
    })?;
    let layout = volume.admin().layout();
    Ok(Resized {
        geometry: volume.admin().geometry(),
        old_size: old.size(),
        offered: size.map_or(0, |_| wanted.unwrap_or(room)),
        has_parity: layout.has_parity(),
        is_fixed: layout.members().is_some() || is_zoned,
    })
}

fn report(resized: &Resized, out: &mut dyn Write) -> Result<()> {
    let Geometry { pebs, stride, .. } = resized.geometry;
    let (size, stride) = (Size(u64::from(pebs) * stride), Size(stride));
    writeln!(
        out,
        "The volume has {size}: {pebs} erase blocks of {stride}."
    )?;
    let end = resized.geometry.size();
    let notes = [
        notes::unused(&resized.geometry, resized.offered),
        notes::advice(resized),
        (end < resized.old_size)
            .then(|| format!("Its image or partition can be cut to {}.", Exact(end))),
    ];
    for note in notes.into_iter().flatten() {
        writeln!(out, "{note}")?;
    }
    Ok(())
}

pub fn run(
    Arguments {
        target,
        size,
        location,
    }: &Arguments,
    out: &mut dyn Write,
) -> Result<()> {
    let resized = about(target, || match mount_point(target, *location)? {
        Some(point) => mounted(&point, *size, !target.is_dir() || mounts::is_root(target)?),
        None => unmounted(target, *location, *size),
    })?;
    report(&resized, out)
}

/// Grows the volume at `point`, as the `ExecCondition=` of systemd's units that grow file systems.
///
/// Their own program fails on a type that it does not know. So the status tells systemd to skip it
/// for a volume, and to run it for anything else.
pub fn grow_for_systemd(point: &Path, out: &mut dyn Write) -> ExitCode {
    const GO_ON: u8 = 0;
    const SKIP: u8 = 1;
    const FAIL: u8 = 255;
    if !point.metadata().is_ok_and(|it| Mount::check(&it).is_ok()) {
        return GO_ON.into();
    }
    match about(point, || report(&mounted(point, Goal::Max, false)?, out)) {
        Ok(()) => SKIP.into(),
        Err(error) => {
            eprintln!("ssdfsctl: {error:#}");
            FAIL.into()
        }
    }
}
