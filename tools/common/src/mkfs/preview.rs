// SPDX-License-Identifier: GPL-2.0

//! What mkfs would make, without a write.

use super::plan::{plan, Medium};
use super::{plan_existing, plan_image, Choices, Request};
use crate::text::Size;
use crate::{Access, Disk};
use anyhow::{anyhow, Result};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::geometry::{MIN_PEB_SIZE, MIN_VOLUME_SIZE};
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::capacity;
use ssdfs_core::Device;
use std::iter;
use std::path::Path;

/// The search for a size goes in steps of this fraction of it.
const STEPS_PER_SIZE: u64 = 512;
/// That of a volume with the most and the largest erase blocks.
const MAX_SIZE: u64 = 1 << 51;

fn open_if_there(path: &Path) -> Result<Option<Disk>> {
    let is_missing = matches!(path.try_exists(), Ok(false));
    (!is_missing)
        .then(|| Disk::open(path, Access::Read))
        .transpose()
}

/// What [`make`](super::make) would choose, or why it would refuse.
pub fn preview(path: &Path, request: &Request, choices: &Choices) -> Result<(Geometry, Features)> {
    match open_if_there(path)? {
        Some(disk) => plan_existing(&disk, request, choices),
        None => plan_image(path, request, choices),
    }
}

/// The smallest volume on `path` that holds `bytes`.
pub fn smallest_for(
    path: &Path,
    erase_size: Option<u64>,
    choices: &Choices,
    bytes: u64,
) -> Result<Geometry> {
    let disk = open_if_there(path)?;
    let medium = disk.as_ref().map(Medium::of).unwrap_or_default();
    let room = disk
        .filter(|it| !it.is_image())
        .map_or(MAX_SIZE, |it| it.size());
    let room = room.min(choices.grow_to.unwrap_or(room));
    // Larger erase blocks set more aside, so the capacity does not rise steadily with the size.
    let next = |size: &u64| Some(size + (size / STEPS_PER_SIZE).max(MIN_PEB_SIZE));
    let sizes = iter::successors(Some(MIN_VOLUME_SIZE), next).take_while(|size| *size < room);
    let (mut refusal, mut has_layout) = (None, false);
    for size in sizes.chain([room]) {
        let planned = plan(size, erase_size, choices, &medium);
        // Its own size is what mkfs will be asked for.
        match planned.and_then(|(it, _)| plan(it.size(), erase_size, choices, &medium)) {
            Ok((geometry, features)) if capacity(&geometry, features) >= bytes => {
                return Ok(geometry)
            }
            Ok(_) => has_layout = true,
            Err(error) => refusal = refusal.or(Some(error)),
        }
    }
    Err(refusal.filter(|_| !has_layout).unwrap_or_else(|| {
        anyhow!(
            "the contents take {}, and do not fit in a volume of {}",
            Size(bytes),
            Size(room)
        )
    }))
}
