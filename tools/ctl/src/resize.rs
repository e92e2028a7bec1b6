// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl resize`.

use crate::mount::{about, change, explain, Mount};
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use ssdfs_common::mkfs::{largest_volume, smallest_volume, suited_erase_size, PARITY_ERASE_SIZE};
use ssdfs_common::text::{parse_size, Size};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::geometry::MAX_PEBS;
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::{capacity, find_anchor, mapping_memory};
use ssdfs_core::{Device, Error, Layout};
use std::io::Write;
use std::path::{Path, PathBuf};
use zerocopy::FromZeros;

/// Small erase blocks are worth a word once they cost this share of the space, or this much memory.
const NOTABLE_SHARE: u64 = 100;
const NOTABLE_MEMORY: u64 = 8 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, an unmounted device or an image file
    target: PathBuf,
    /// The new size, as in 512M or 2GiB; an image is extended to it [default: all of the device]
    #[arg(value_parser = parse_size)]
    size: Option<u64>,
}

/// A volume after a resize.
struct Resized {
    geometry: Geometry,
    /// The bytes that it was offered.
    offered: u64,
    has_parity: bool,
    /// Whether its erase blocks are zones or RAID groups, whose size follows from the device.
    is_fixed: bool,
}

/// The size to ask for, where `room` is the most that there is.
fn choose(wanted: Option<u64>, room: u64, stride: u64) -> Result<u64> {
    let (least, most) = (smallest_volume(stride), largest_volume(stride));
    let size = wanted.unwrap_or(room.min(most));
    ensure!(
        size <= room,
        "the device has only {}: enlarge it, or its partition, first",
        Size(room)
    );
    ensure!(
        (least..=most).contains(&size),
        "with erase blocks of {}, give a size from {} to {}{}",
        Size(stride),
        Size(least),
        Size(most),
        if size > most {
            ", or make the image with 'mkfs.ssdfs_rs --grow-to'"
        } else {
            ""
        }
    );
    Ok(size)
}

fn too_full(size: u64) -> anyhow::Error {
    anyhow!(
        "its contents do not fit in {}: delete files or snapshots, or give a larger size",
        Size(size)
    )
}

fn mounted(path: &Path, wanted: Option<u64>) -> Result<Resized> {
    let mount = Mount::open(path)?;
    let stride = mount.number("peb_stride_bytes")?;
    let room = mount.device_size()?;
    let size = choose(wanted, room, stride)?;
    mount.resize(size).map_err(|errno| match errno {
        Errno::NOSPC => too_full(size),
        Errno::INVAL => anyhow!("another resize is under way: wait for it"),
        other => explain(other),
    })?;
    let geometry = Geometry {
        stride,
        peb_size: mount.number("peb_bytes")?,
        // An older module does not tell.
        shift: mount.number("peb_shift_bytes").unwrap_or(0),
        pebs: mount.number("pebs")?.try_into()?,
    };
    // Nor does it have parity.
    let health = mount.health().unwrap_or(FromZeros::new_zeroed());
    Ok(Resized {
        geometry,
        offered: wanted.unwrap_or(room),
        has_parity: health.parity_width > 0,
        is_fixed: health.raid_members > 0 || mount.is_zoned(),
    })
}

fn unmounted(path: &Path, wanted: Option<u64>) -> Result<Resized> {
    let mut disk = Disk::open(path, Access::Write)?;
    let (anchor, _) = find_anchor(&disk)?;
    let is_zoned = disk.zones().is_some();
    // Before an image is extended.
    anchor.features.check_writable()?;
    let stride = anchor.geometry.stride;
    let room = wanted.filter(|_| disk.is_image()).unwrap_or(disk.size());
    let size = choose(wanted, room, stride)?;
    disk.extend(size)?;
    let volume = disk.into_volume()?;
    change(&volume, || match volume.admin().resize(size) {
        Err(Error::NoSpace) => Err(too_full(size)),
        resized => Ok(resized?),
    })?;
    let layout = volume.admin().layout();
    Ok(Resized {
        geometry: volume.admin().geometry(),
        offered: wanted.unwrap_or(room),
        has_parity: layout.has_parity(),
        is_fixed: layout.members().is_some() || is_zoned,
    })
}

/// Says why the volume is smaller than the `offered` bytes, if it is.
fn unused(geometry: &Geometry, offered: u64) -> Option<String> {
    let rest = offered.saturating_sub(geometry.size());
    (rest > 0).then(|| match geometry.pebs {
        MAX_PEBS => format!(
            "The last {} are not used: a volume has at most {MAX_PEBS} erase blocks.",
            Size(rest)
        ),
        _ => format!(
            "The last {} are not used: they are less than an erase block.",
            Size(rest)
        ),
    })
}

/// Says what a volume that was made for this size would do better, if that is much.
fn advice(resized: &Resized) -> Option<String> {
    let (geometry, offered) = (&resized.geometry, resized.offered);
    let stride = suited_erase_size(offered).ok()?;
    if stride <= geometry.stride || resized.is_fixed {
        return None;
    }
    let suited = Geometry::plan(offered, Some(stride), None, 0).ok()?;
    let holds = |geometry, has_parity| match has_parity {
        true => capacity(geometry, Layout::PARITY),
        false => capacity(geometry, Features::default()),
    };
    let space = holds(&suited, resized.has_parity || stride >= PARITY_ERASE_SIZE)
        .saturating_sub(holds(geometry, resized.has_parity));
    let [memory, less] = [geometry, &suited].map(mapping_memory);
    let is_notable = space >= offered / NOTABLE_SHARE || memory >= less + NOTABLE_MEMORY;
    is_notable.then(|| {
        format!(
            "Its erase blocks are small for this size. With ones of {} it would hold {} more, and \
             track them in about {} of memory instead of {}.\n\
             For that, make the image with 'mkfs.ssdfs_rs --grow-to {}' and at least {}.",
            Size(stride),
            Size(space),
            Size(less),
            Size(memory),
            Size(offered).to_string().replace(' ', ""),
            Size(smallest_volume(stride)),
        )
    })
}

pub fn run(Arguments { target, size }: &Arguments, out: &mut dyn Write) -> Result<()> {
    let resize = if target.is_dir() { mounted } else { unmounted };
    let resized = about(target, || resize(target, *size))?;
    let Geometry { pebs, stride, .. } = resized.geometry;
    let (size, stride) = (Size(u64::from(pebs) * stride), Size(stride));
    writeln!(
        out,
        "The volume has {size}: {pebs} erase blocks of {stride}."
    )?;
    let notes = [unused(&resized.geometry, resized.offered), advice(&resized)];
    for note in notes.into_iter().flatten() {
        writeln!(out, "{note}")?;
    }
    Ok(())
}
