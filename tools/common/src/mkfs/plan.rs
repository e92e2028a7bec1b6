// SPDX-License-Identifier: GPL-2.0

//! Choosing a new volume's erase blocks and features, from the device and what was asked for.

use crate::disk::Limits;
use crate::text::Size;
use crate::Disk;
use anyhow::{ensure, Context, Result};
use ssdfs_core::format::anchor::{Features, MAX_SUPERBLOCK_PEBS};
use ssdfs_core::format::geometry::{strides, MAX_PEBS, MIN_PEBS, MIN_PEB_SIZE, MIN_VOLUME_SIZE};
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::{pebs_per_copy, DELTAS};
use ssdfs_core::{Device, Layout, Zones};

/// The smallest erase block that gets parity unasked. It takes under 2% from there on.
pub const PARITY_ERASE_SIZE: u64 = 1 << 20;

/// How a volume is to be laid out. What is left open is chosen to suit the device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Choices {
    /// The size that the volume will be grown to.
    pub grow_to: Option<u64>,
    /// Whether stripes have parity.
    pub parity: Option<bool>,
    /// The physical erase blocks in a PEB, one of which is parity.
    pub raid: Option<u32>,
    /// Whether every log ends on a NAND page.
    pub aligns_logs: Option<bool>,
    /// Whether no block may be stored as a delta against others.
    pub lacks_deltas: bool,
    /// Features that have no bearing on the layout.
    pub features: Features,
}

impl Choices {
    /// A volume with no feature bit, which every release can open.
    pub const NO_FEATURES: Self = Self {
        grow_to: None,
        parity: Some(false),
        raid: None,
        aligns_logs: Some(false),
        lacks_deltas: true,
        features: Features {
            compatible: 0,
            read_only_compatible: 0,
            incompatible: 0,
        },
    };
}

/// What is known of the device. An image file has the default.
#[derive(Clone, Copy, Default)]
pub(super) struct Medium {
    pub(super) zones: Option<Zones>,
    pub(super) limits: Limits,
    pub(super) is_card: bool,
}

impl Medium {
    pub(super) fn of(disk: &Disk) -> Self {
        Self {
            zones: disk.zones(),
            limits: disk.limits(),
            is_card: disk.is_card(),
        }
    }
}

/// The erase block size that suits a volume of `size` bytes, on a device that reports none.
pub fn suited_erase_size(size: u64) -> Result<u64> {
    let geometry = Geometry::plan(size, None, None, 0);
    let geometry = geometry.with_context(|| format!("cannot make a volume of {}", Size(size)))?;
    Ok(geometry.stride)
}

/// The smallest volume that erase blocks of `stride` bytes can make.
pub fn smallest_volume(stride: u64) -> u64 {
    MIN_VOLUME_SIZE.max(u64::from(MIN_PEBS) * stride)
}

/// The largest volume that erase blocks of `stride` bytes can make.
pub fn largest_volume(stride: u64) -> u64 {
    u64::from(MAX_PEBS) * stride
}

/// Lays out `size` bytes. With RAID, `erase_size` is that of a physical erase block.
pub(super) fn plan(
    size: u64,
    erase_size: Option<u64>,
    choices: &Choices,
    medium: &Medium,
) -> Result<(Geometry, Features)> {
    if let Some(zones) = medium.zones {
        let count = size / zones.size;
        ensure!(
            count >= MIN_PEBS.into(),
            "a volume needs {MIN_PEBS} erase blocks, and {} has {count} zones",
            Size(size)
        );
    }
    let grown = choices.grow_to.unwrap_or(size);
    ensure!(
        grown >= size,
        "it cannot grow to {}, as it starts with {}",
        Size(grown),
        Size(size)
    );
    let geometry = match (choices.raid, erase_size, medium.zones) {
        (Some(members), ..) => divide_for_raid(size, grown, erase_size, members, medium)?,
        (None, None, None) => divide_by_default(size, grown, medium)?,
        (None, wanted, _) => divide(size, wanted, medium)?,
    };
    check_growth(
        &geometry,
        grown,
        erase_size.is_none() && medium.zones.is_none(),
    )?;
    let features = features(&geometry, choices, medium)?;
    Layout::check(features, &geometry)?;
    Ok((geometry, features))
}

fn divide(size: u64, stride: Option<u64>, medium: &Medium) -> Result<Geometry> {
    Geometry::plan(size, stride, medium.zones, medium.limits.start).with_context(|| match stride {
        Some(stride) => format!(
            "cannot divide {} into erase blocks of {}",
            Size(size),
            Size(stride)
        ),
        None => format!("cannot make a volume of {}", Size(size)),
    })
}

/// What suits the size that the volume will have, or the largest that it now has enough of.
fn default_stride(size: u64, grown: u64) -> Result<u64> {
    let least = suited_erase_size(size)?;
    let most = 1 << (size / u64::from(MIN_PEBS)).ilog2();
    Ok(suited_erase_size(grown)?.min(most).max(least))
}

/// The first size from `least` on that is a whole number of the device's own erase blocks.
fn aligned_stride(least: u64, limits: Limits) -> Option<u64> {
    strides().find(|it| *it >= least && it % limits.erase_size.max(1) == 0)
}

fn divide_by_default(size: u64, grown: u64, medium: &Medium) -> Result<Geometry> {
    let stride = default_stride(size, grown)?;
    let aligned = aligned_stride(stride, medium.limits).unwrap_or(stride);
    divide(size, Some(aligned), medium).or_else(|_| divide(size, Some(stride), medium))
}

fn divide_for_raid(
    size: u64,
    grown: u64,
    erase_size: Option<u64>,
    members: u32,
    medium: &Medium,
) -> Result<Geometry> {
    ensure!(medium.zones.is_none(), "a zoned device cannot have RAID");
    let least = (default_stride(size, grown)? / u64::from(members)).max(MIN_PEB_SIZE);
    // Parity that is narrower than the device's erase block would not make up for one.
    let member = erase_size.unwrap_or(aligned_stride(least, medium.limits).unwrap_or(least));
    let stride = member.saturating_mul(members.into());
    let needed = stride.saturating_mul(MIN_PEBS.into());
    ensure!(
        size >= needed,
        "a RAID of {members} erase blocks of {} needs a volume of {}",
        Size(member),
        Size(needed)
    );
    divide(size, Some(stride), medium)
}

/// Refuses erase blocks that would be too many at `grown` bytes.
fn check_growth(geometry: &Geometry, grown: u64, is_default: bool) -> Result<()> {
    let most = largest_volume(geometry.stride);
    ensure!(
        grown / geometry.stride <= MAX_PEBS.into(),
        "erase blocks of {} can grow only to {}: {}",
        Size(geometry.stride),
        Size(most),
        match is_default {
            true => "start with a larger volume, which can have larger ones",
            false => "make them larger",
        }
    );
    let final_geometry = geometry.resized(grown)?;
    ensure!(
        pebs_per_copy(&final_geometry) as usize <= MAX_SUPERBLOCK_PEBS,
        "the erase blocks are too many for their size: make them larger"
    );
    Ok(())
}

fn features(geometry: &Geometry, choices: &Choices, medium: &Medium) -> Result<Features> {
    let has_parity = choices
        .parity
        .unwrap_or(geometry.peb_size >= PARITY_ERASE_SIZE);
    let parity = match choices.raid {
        Some(members) => Layout::raid(members).context("a RAID has 4, 8 or 16 erase blocks")?,
        None if has_parity => Layout::PARITY,
        None => Features::default(),
    };
    let layout = match choices.aligns_logs.unwrap_or(medium.is_card) {
        true => parity.with(Layout::ALIGNED),
        false => parity,
    };
    let layout = layout.with(choices.features);
    Ok(if choices.lacks_deltas {
        layout
    } else {
        layout.with(DELTAS)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const GIB: u64 = 1 << 30;

    fn device(erase_size: u64, start: u64) -> Medium {
        let limits = Limits {
            erase_size,
            start,
            ..Limits::default()
        };
        Medium {
            limits,
            ..Medium::default()
        }
    }

    fn planned(size: u64, erase_size: u64, start: u64) -> Geometry {
        let medium = device(erase_size, start);
        plan(size, None, &Choices::default(), &medium).unwrap().0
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

    #[test]
    fn a_card_has_its_logs_aligned_unless_told_otherwise() {
        let card = Medium {
            is_card: true,
            ..Medium::default()
        };
        let features = |choices, medium| plan(GIB, None, &choices, &medium).unwrap().1;
        let usual = Layout::PARITY.with(DELTAS);
        assert_eq!(
            features(Choices::default(), card),
            usual.with(Layout::ALIGNED)
        );
        assert_eq!(features(Choices::default(), device(0, 0)), usual);
        assert_eq!(features(Choices::NO_FEATURES, card), Features::default());
    }

    #[test]
    fn raid_is_never_narrower_than_the_erase_block_of_the_device() {
        let choices = Choices {
            raid: Some(8),
            ..Choices::default()
        };
        let stride = |size, medium| plan(size, None, &choices, &medium).map(|it| it.0.stride);
        assert_eq!(stride(GIB, device(0, 0)).unwrap(), 2 * MIB);
        assert_eq!(stride(8 * GIB, device(4 * MIB, 0)).unwrap(), 32 * MIB);
        let refusal = stride(GIB, device(4 * MIB, 0)).unwrap_err().to_string();
        assert!(refusal.contains("a volume of 1.5 GiB"), "{refusal}");

        let zones = Some(Zones {
            size: 4 * MIB,
            capacity: 4 * MIB,
            max_active: 14,
        });
        let zoned = Medium {
            zones,
            ..Medium::default()
        };
        let refusal = stride(8 * GIB, zoned).unwrap_err().to_string();
        assert!(refusal.contains("zoned"), "{refusal}");
    }
}
