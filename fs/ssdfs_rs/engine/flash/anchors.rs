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
#[inline(never)]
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
#[inline(never)]
pub fn find_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let (mut found, mut good) = (read_anchor(device, 0), 0);
    if !matches!(found, Err(Error::NoMemory | Error::Unsupported(_))) {
        good = prefer_second(device, &mut found).into();
    }
    if !matches!(found, Err(Error::NoMemory | Error::NotSsdfs)) {
        if let Some(contents) = foreign::identify(device)? {
            return Err(contents.refusal);
        }
    }
    found.map(|anchor| (anchor, good))
}

/// Whether `second` is in force rather than `first`. The later one is, unless only the other leads to
/// a checkpoint: one that was unreadable during a mount can come back after its segment is reused.
#[inline(never)]
fn outranks(device: &dyn Device, second: &Anchor, first: &Anchor) -> Result<bool> {
    if second.seed != first.seed || second.sequence == first.sequence {
        return Ok(false);
    }
    let is_void = |anchor| -> Result<bool> {
        let lacks = |copy| match read_record_from(device, 0, anchor, copy, 0) {
            Err(Error::NoMemory) => Err(Error::NoMemory),
            read => Ok(matches!(read, Ok(None))),
        };
        Ok(lacks(0)? && lacks(1)?)
    };
    let is_later = second.sequence > first.sequence;
    let (later, earlier) = if is_later {
        (second, first)
    } else {
        (first, second)
    };
    Ok(is_later != (is_void(later)? && !is_void(earlier)?))
}

/// Replaces what the first anchor gave, if the second outranks it, and returns whether it does.
#[inline(never)]
fn prefer_second(device: &dyn Device, first: &mut Result<Anchor>) -> bool {
    let known_stride = first.as_ref().ok().map(|first| first.geometry.stride);
    let known_stride = known_stride.or(device.zones().map(|zones| zones.size));
    for stride in strides().filter(|stride| known_stride.is_none_or(|known| known == *stride)) {
        let mut second = read_anchor(device, stride);
        let verdict = match (&second, &*first) {
            (Ok(second), Ok(first)) => outranks(device, second, first),
            (Ok(second), Err(_)) => starts_another_volume(device, second).map(|starts| !starts),
            // A later version wrote it, after the first or in its stead.
            (Err(error @ (Error::NoMemory | Error::Unsupported(_))), _) => Err(*error),
            (Err(_), _) => Ok(false),
        };
        match verdict {
            Ok(false) => continue,
            Ok(true) => core::mem::swap(first, &mut second),
            Err(error) => *first = Err(error),
        }
        return true;
    }
    false
}
