// SPDX-License-Identifier: GPL-2.0

//! Sizing a volume to its contents.
//!
//! Only compressing them tells what they take. So they are first copied to a trial volume in a sparse
//! temporary file.

use crate::contents::{scratch_file, Contents};
use anyhow::{Context, Result};
use ssdfs_common::mkfs::{self, largest_volume, smallest_for, Choices, Request};
use ssdfs_common::tree::Full;
use ssdfs_core::Volume;
use std::fs::File;
use std::path::Path;

const MIB: u64 = 1 << 20;
/// Erase blocks from this size on all compress in runs of the same length. Smaller ones compress less.
const FULL_RUN_ERASE_SIZE: u64 = 2 * MIB;
/// A trial starts with few enough erase blocks to be quick, and gets this many times more if it fills.
const TRIAL_PEBS: u64 = 16384;
const TRIAL_GROWTH: u64 = 8;
/// The room that is added, as writes reserve more than they take, and no two copies pack quite alike.
const SPARE_BYTES: u64 = MIB / 2;
const SPARE_SHARE: u64 = 128;
/// If that is not enough after all, the room for each further attempt rises by this share.
const RETRY_SHARE: u64 = 16;
const RETRIES: u32 = 4;

/// The bytes that `contents` take in erase blocks of `stride`.
fn measure(
    device: &Path,
    asked: &Request,
    choices: &Choices,
    contents: &Contents,
    stride: u64,
) -> Result<u64> {
    let choices = Choices {
        grow_to: None,
        parity: Some(false),
        raid: None,
        ..*choices
    };
    let stride = stride.min(FULL_RUN_ERASE_SIZE);
    let mut size = TRIAL_PEBS * stride;
    loop {
        let request = Request {
            size: Some(size),
            erase_size: Some(stride),
            ..*asked
        };
        // The file loses its name at once, so that a signal leaves nothing behind.
        let volume = mkfs::make(scratch_file(device)?.path(), &request, &choices);
        let volume = volume.context("cannot make a trial volume, to measure the files")?;
        match contents.copy_to(&volume) {
            Err(error) if error.is::<Full>() && size < largest_volume(stride) => {
                size *= TRIAL_GROWTH
            }
            copied => {
                copied?;
                volume.commit()?;
                return Ok(volume.admin().space().stored);
            }
        }
    }
}

fn with_spare(stored: u64) -> u64 {
    stored + stored / SPARE_SHARE + SPARE_BYTES
}

/// The bytes that `contents` take in the volume that `request` describes.
pub fn measure_as_asked(
    device: &Path,
    request: &Request,
    choices: &Choices,
    contents: &Contents,
) -> Result<u64> {
    let (geometry, _) = mkfs::preview(device, request, choices)?;
    measure(device, request, choices, contents, geometry.stride)
}

/// Gives `request` the least size that `contents` fit in, and returns the bytes that they take.
pub fn choose_size(
    device: &Path,
    request: &mut Request,
    choices: &Choices,
    contents: &Contents,
) -> Result<u64> {
    let erase_size = request.erase_size;
    let smallest = |bytes| smallest_for(device, erase_size, choices, bytes);
    // A refusal should not wait for the measuring.
    let empty = Request {
        size: Some(smallest(0)?.size()),
        ..*request
    };
    mkfs::preview(device, &empty, choices)?;
    let mut stride = erase_size
        .filter(|_| choices.raid.is_none())
        .unwrap_or(FULL_RUN_ERASE_SIZE);
    loop {
        let stored = measure(device, request, choices, contents, stride)?;
        let geometry = smallest(with_spare(stored))?;
        if geometry.stride >= stride.min(FULL_RUN_ERASE_SIZE) {
            request.size = Some(geometry.size());
            return Ok(stored);
        }
        stride = geometry.stride;
    }
}

/// Makes and fills the smallest volume that `contents` fit in. An image ends where that does.
pub fn make_smallest(
    device: &Path,
    mut request: Request,
    choices: &Choices,
    contents: &Contents,
) -> Result<Volume> {
    let mut room = with_spare(choose_size(device, &mut request, choices, contents)?);
    let mut retries = 0;
    let volume = loop {
        match mkfs::make_filled(device, &request, choices, |volume| contents.copy_to(volume)) {
            Err(error) if error.is::<Full>() && retries < RETRIES => retries += 1,
            made => break made?,
        }
        room += room / RETRY_SHARE + SPARE_BYTES;
        request.size = Some(smallest_for(device, request.erase_size, choices, room)?.size());
    };
    // Closing another descriptor of the image drops its lock, so the volume is finished first.
    volume.close().context("cannot write the volume")?;
    if device.is_file() {
        let image = File::options().write(true).open(device)?;
        image
            .set_len(volume.admin().geometry().size())
            .context("cannot shorten it")?;
    }
    Ok(volume)
}
