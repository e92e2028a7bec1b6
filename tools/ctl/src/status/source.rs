// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status`: reading the figures, from a mount or from a device.

use super::Pair;
use crate::mount::{explain, mount_point, shown, unmounted, Mount};
use crate::uapi;
use anyhow::{Context, Result};
use rustix::fs::fstatvfs;
use rustix::io::Errno;
use ssdfs_common::disk::{EmmcLife, Location};
use ssdfs_common::Access;
use ssdfs_core::counters::Counter;
use ssdfs_core::{FileBlock, View, Wear};
use std::collections::BTreeMap;
use std::path::Path;

/// What a volume says of itself. Damage can hide the space and the sample, and not the rest.
pub struct Figures {
    pub device: String,
    pub label: Vec<u8>,
    pub failed: bool,
    pub snapshots: usize,
    /// The bytes in all, and those that are available.
    pub space: Option<(u64, u64)>,
    /// The bytes in a sample of the files, and those that store them.
    pub sample: Option<(u64, u64)>,
    pub counters: BTreeMap<&'static str, u64>,
    pub is_mounted: bool,
    pub emmc: Option<EmmcLife>,
    pub peb_bytes: u64,
    pub pebs: Vec<uapi::Peb>,
    /// These three are unknown with an older module.
    pub wear: Option<Wear>,
    pub pairs: Option<Vec<Pair>>,
    pub health: Option<uapi::Health>,
}

pub fn parse_pairs(text: &str) -> Result<Vec<Pair>> {
    let pair = |line: &str| {
        let (source, destination) = line.split_once(' ')?;
        Some(Pair {
            source: source.parse().ok()?,
            destination: destination.parse().ok()?,
        })
    };
    text.lines()
        .map(|line| {
            pair(line).with_context(|| format!("migration_pairs has {line:?}, which is no pair"))
        })
        .collect()
}

fn wear_of(mount: &Mount) -> Result<Option<Wear>> {
    if mount.text("history_seconds")?.is_none() {
        return Ok(None);
    }
    Ok(Some(Wear {
        programmed_bytes: mount.number("programmed_bytes")?,
        history_seconds: mount.number("history_seconds")?,
        history_bytes: mount.number("history_bytes")?,
    }))
}

fn of_mount(path: &Path) -> Result<Figures> {
    let mount = Mount::open(path)?;
    let pebs = mount.pebs().map_err(explain)?;
    let mut counters = BTreeMap::new();
    for counter in Counter::ALL {
        counters.insert(counter.name(), mount.number(counter.name())?);
    }
    let (space, sample) = (fstatvfs(&mount.directory).ok(), mount.compression().ok());
    let pairs = mount.text("migration_pairs")?;
    Ok(Figures {
        device: mount.device_name()?,
        label: mount.label().map_err(explain)?,
        failed: mount.number("failed")? != 0,
        snapshots: mount.snapshots(0).map_err(explain)?.len(),
        space: space.map(|it| (it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize)),
        sample: sample.map(|it| (it.plain_bytes, it.stored_bytes)),
        counters,
        is_mounted: true,
        emmc: mount.emmc_life(),
        wear: wear_of(&mount)?,
        peb_bytes: mount.number("peb_bytes")?,
        pebs,
        pairs: pairs.as_deref().map(parse_pairs).transpose()?,
        health: match mount.health() {
            Err(Errno::NOTTY) => None,
            health => Some(health.map_err(explain)?),
        },
    })
}

fn of_device(path: &Path, location: Location) -> Result<Figures> {
    let volume = unmounted(path, location, Access::Read)?;
    let admin = volume.admin();
    // Taken first, so that they do not count what is read here.
    let (failed, health) = (
        volume.failure().is_some(),
        ssdfs_fuse::describe_health(&volume),
    );
    let (counters, pebs) = (admin.counters(), admin.pebs(0..admin.geometry().pebs)?);
    let pairs = (0..).zip(pebs.iter()).filter_map(|(source, peb)| {
        let destination = peb.migrates_to?.0;
        Some(Pair {
            source,
            destination,
        })
    });
    let listed = pebs.iter().map(|peb| uapi::Peb {
        state: peb.state as u32,
        erases: peb.erases,
        live_bytes: peb.live_bytes,
    });
    let (usage, block) = (volume.usage(View::LIVE).ok(), FileBlock::SIZE);
    Ok(Figures {
        device: shown(
            path.canonicalize()?
                .file_name()
                .unwrap_or_default()
                .as_ref(),
        ),
        label: admin.identity().label().into(),
        failed,
        snapshots: admin.snapshots()?.len(),
        space: usage.map(|it| (it.total_blocks * block, it.free_blocks * block)),
        sample: admin.sample_compression().ok(),
        counters: Counter::ALL
            .iter()
            .map(|it| (it.name(), counters[*it]))
            .collect(),
        is_mounted: false,
        emmc: EmmcLife::of_device(path),
        wear: Some(admin.wear()),
        peb_bytes: admin.geometry().peb_size,
        pebs: listed.collect(),
        pairs: Some(pairs.collect()),
        health: Some(health),
    })
}

/// Reads a mount point, a device or an image.
pub fn read(path: &Path, location: Location) -> Result<Figures> {
    match mount_point(path, location)? {
        Some(point) => of_mount(&point),
        None => of_device(path, location),
    }
}
