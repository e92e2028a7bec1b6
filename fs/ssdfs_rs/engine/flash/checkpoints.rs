// SPDX-License-Identifier: GPL-2.0

//! Where checkpoint records lie in the superblock segment, and reading them back.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::format::anchor::{Anchor, MAX_SUPERBLOCK_PEBS};
use crate::engine::format::checkpoint::{Header, MAX_FIXED_LEN, MAX_PEB_RECORD_LEN};
use crate::engine::format::{pages_for, Geometry, Peb};
use crate::engine::media::Device;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;

/// The most pages in one request.
const CHUNK_PAGES: u32 = 128;
/// What a segment takes before it moves, unless a single record is longer. A mount reads it all.
const SEGMENT_BYTES: usize = 1 << 20;

/// The bytes that the first checkpoint of a segment can take.
fn longest_record(geometry: &Geometry) -> usize {
    MAX_FIXED_LEN + geometry.pebs as usize * MAX_PEB_RECORD_LEN
}

/// The erase blocks in one copy of the superblock segment.
pub fn pebs_per_copy(geometry: &Geometry) -> u32 {
    (pages_for(longest_record(geometry)) as u32).div_ceil(geometry.peb_pages())
}

/// The pages of a copy that are used, which is what a mount can have to read.
pub(super) fn usable_pages(anchor: &Anchor) -> u32 {
    let enough = pages_for(longest_record(&anchor.geometry).max(SEGMENT_BYTES)) as u64;
    enough.min(anchor.copy(0).len() as u64 * u64::from(anchor.geometry.peb_pages())) as u32
}

/// Where `page` of one copy is, and how many pages before `end` one request can take from there.
pub(super) fn locate(anchor: &Anchor, copy: usize, page: u32, end: u32) -> (Peb, FlashPage, u32) {
    let peb_pages = anchor.geometry.peb_pages();
    let (peb, within) = (
        anchor.copy(copy)[(page / peb_pages) as usize],
        page % peb_pages,
    );
    (
        peb,
        FlashPage(within),
        (end - page).min(peb_pages - within).min(CHUNK_PAGES),
    )
}

/// The body and the length of the record at `page` of one copy, if it is intact.
pub fn read_record(
    device: &dyn Device,
    anchor: &Anchor,
    copy: usize,
    page: u32,
) -> Result<Option<(Vec<u8>, u32)>> {
    read_record_from(device, 0, anchor, copy, page)
}

/// Like [`read_record`], for a volume that begins at byte `start` of the device.
pub(super) fn read_record_from(
    device: &dyn Device,
    start: u64,
    anchor: &Anchor,
    copy: usize,
    page: u32,
) -> Result<Option<(Vec<u8>, u32)>> {
    let (mut bytes, mut header) = (Vec::new(), None);
    let (mut at, mut end) = (page, page + 1);
    while at < end {
        if end > usable_pages(anchor) {
            return Ok(None);
        }
        let (peb, first, pages) = locate(anchor, copy, at, end);
        let offset = anchor.geometry.offset(peb) + first.offset();
        if start + offset + u64::from(pages) * FlashPage::SIZE > device.size() {
            return Ok(None);
        }
        let buffer = device.read(start + offset, pages as usize)?;
        let mut skip = 0;
        if at == page {
            header = Header::peek(&buffer);
            end = page + header.map_or(1, |header| header.pages() as u32);
            skip = size_of::<Header>();
        }
        bytes.extend_from_slice(&buffer[skip..])?;
        at += pages;
    }
    Ok(header.and_then(|header| {
        bytes.truncate(header.body_len());
        header
            .is_intact(&bytes, anchor.nonce, page)
            .then_some((bytes, end - page))
    }))
}

/// Checks that `device` can hold a volume of `geometry`.
pub(crate) fn check_device(device: &dyn Device, geometry: &Geometry) -> Result<()> {
    if device.size() < geometry.size() {
        return Err(Error::Invalid("the device is smaller than the volume"));
    }
    if pebs_per_copy(geometry) as usize > MAX_SUPERBLOCK_PEBS {
        return Err(Error::Invalid(
            "the erase blocks are too many for their size",
        ));
    }
    match device.zones() {
        Some(zones)
            if (zones.size, 0) != (geometry.stride, geometry.shift)
                || zones.capacity < geometry.peb_size =>
        {
            Err(Error::Invalid(
                "the volume's erase blocks are not the device's zones",
            ))
        }
        _ => Ok(()),
    }
}
