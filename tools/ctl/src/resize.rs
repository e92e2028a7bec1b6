// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl resize`.

use crate::mount::{about, change, explain, Mount};
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use ssdfs_common::text::{parse_size, Size};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::geometry::{MAX_PEBS, MIN_PEBS, MIN_VOLUME_SIZE};
use ssdfs_core::offline::find_anchor;
use ssdfs_core::{Device, Error};
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, an unmounted device or an image file
    target: PathBuf,
    /// The new size, as in 512M or 2GiB; an image is extended to it [default: all of the device]
    #[arg(value_parser = parse_size)]
    size: Option<u64>,
}

/// The size to ask for, where `room` is the most that there is.
fn choose(wanted: Option<u64>, room: u64, stride: u64) -> Result<u64> {
    let least = MIN_VOLUME_SIZE.max(u64::from(MIN_PEBS) * stride);
    let most = u64::from(MAX_PEBS) * stride;
    let size = wanted.unwrap_or(room.min(most));
    ensure!(
        size <= room,
        "the device has only {}: enlarge it, or its partition, first",
        Size(room)
    );
    ensure!(
        (least..=most).contains(&size),
        "with erase blocks of {}, give a size from {} to {}",
        Size(stride),
        Size(least),
        Size(most)
    );
    Ok(size)
}

fn too_full(size: u64) -> anyhow::Error {
    anyhow!(
        "its contents do not fit in {}: delete files or snapshots, or give a larger size",
        Size(size)
    )
}

/// Returns the erase blocks that it then has, and the bytes from one to the next.
fn mounted(path: &Path, wanted: Option<u64>) -> Result<(u64, u64)> {
    let mount = Mount::open(path)?;
    let stride = mount.number("peb_stride_bytes")?;
    let size = choose(wanted, mount.device_size()?, stride)?;
    mount.resize(size).map_err(|errno| match errno {
        Errno::NOSPC => too_full(size),
        Errno::INVAL => anyhow!("another resize is under way: wait for it"),
        other => explain(other),
    })?;
    Ok((mount.number("pebs")?, stride))
}

fn unmounted(path: &Path, wanted: Option<u64>) -> Result<(u64, u64)> {
    let mut disk = Disk::open(path, Access::Write)?;
    let (anchor, _) = find_anchor(&disk)?;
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
    Ok((volume.admin().geometry().pebs.into(), stride))
}

pub fn run(Arguments { target, size }: &Arguments, out: &mut dyn Write) -> Result<()> {
    let resize = if target.is_dir() { mounted } else { unmounted };
    let (pebs, stride) = about(target, || resize(target, *size))?;
    let (size, stride) = (Size(pebs * stride), Size(stride));
    writeln!(
        out,
        "The volume has {size}: {pebs} erase blocks of {stride}."
    )?;
    Ok(())
}
