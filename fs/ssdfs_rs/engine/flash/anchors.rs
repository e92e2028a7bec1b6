// SPDX-License-Identifier: GPL-2.0

//! Finding the anchor that is in force.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::checkpoints::read_record_from;
use super::foreign;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::geometry::strides;
use crate::engine::format::PAGE_SIZE;
use crate::engine::media::Device;
use crate::engine::{Error, Result};

fn decode_anchor(device: &dyn Device, offset: u64) -> Result<Anchor> {
    if offset + PAGE_SIZE as u64 > device.size() {
        return Err(Error::NotSsdfs);
    }
    Anchor::decode(&device.read(offset, 1)?)
}

/// The anchor at `offset`, if it is intact and its geometry has one there.
pub fn read_anchor(device: &dyn Device, offset: u64) -> Result<Anchor> {
    let anchor = decode_anchor(device, offset)?;
    (offset == 0 || offset == anchor.geometry.stride)
        .then_some(anchor)
        .ok_or(Error::NotSsdfs)
}

/// Whether `anchor`, found one stride into the device, is the first of a volume that starts there.
///
/// The two anchors are alike, so only their surroundings tell. Such a volume, in a partition or in
/// a file, has its other anchor and both copies of its superblock one stride further on. As the
/// copies are often neighbours, one of them can seem to be in place for either start.
fn starts_another_volume(device: &dyn Device, anchor: &Anchor) -> Result<bool> {
    let count = |is_there: Result<bool>| match is_there {
        Err(Error::NoMemory) => Err(Error::NoMemory),
        is_there => Ok(u32::from(is_there == Ok(true))),
    };
    let copies = |start| -> Result<u32> {
        let has = |copy| read_record_from(device, start, anchor, copy, 0).map(|it| it.is_some());
        Ok(count(has(0))? + count(has(1))?)
    };
    let stride = anchor.geometry.stride;
    let twin = decode_anchor(device, 2 * stride).map(|twin| twin.seed == anchor.seed);
    Ok(count(twin)? + copies(stride)? > copies(0)?)
}

/// The anchor that is in force, and which of the two it is.
///
/// There is none if the device has since been given to [something else](foreign).
pub fn find_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let found = latest_anchor(device);
    if matches!(found, Err(Error::NoMemory | Error::NotSsdfs)) {
        return found;
    }
    foreign::identify(device)?.map_or(found, |contents| Err(contents.refusal))
}

fn latest_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let first = read_anchor(device, 0);
    if let Err(error @ (Error::NoMemory | Error::Unsupported(_))) = first {
        return Err(error);
    }
    let known_stride = first.as_ref().ok().map(|first| first.geometry.stride);
    let zone_size = device.zones().map(|zones| zones.size);
    for stride in strides().filter(|stride| {
        known_stride
            .or(zone_size)
            .is_none_or(|known| known == *stride)
    }) {
        match (read_anchor(device, stride), &first) {
            (Err(Error::NoMemory), _) => return Err(Error::NoMemory),
            (Ok(second), Ok(first))
                if second.seed != first.seed || second.sequence <= first.sequence => {}
            (Ok(second), Err(_)) if starts_another_volume(device, &second)? => {}
            (Ok(second), _) => return Ok((second, 1)),
            // A later version wrote it, after the first or in its stead.
            (Err(error @ Error::Unsupported(_)), _) => return Err(error),
            (Err(_), _) => {}
        }
    }
    first.map(|first| (first, 0))
}
