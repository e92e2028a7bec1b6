// SPDX-License-Identifier: GPL-2.0

//! Finding the copy of the anchor that starts each superblock segment, when both anchors are lost.

use super::read_record;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{self, LogPosition};
use crate::engine::format::geometry::{strides, MAX_PEBS};
use crate::engine::format::notes::{Notes, Tag};
use crate::engine::format::wire::Reader;
use crate::engine::format::{log, PAGE_SIZE};
use crate::engine::{Device, Error, FlashPage, Result};
use std::collections::BTreeSet;

/// The pages that the search reads at once.
const CHUNK_PAGES: u64 = 256;

/// The pages at `offset`, or nothing if they are lost.
fn read(device: &dyn Device, offset: u64, pages: u64) -> Result<Vec<u8>> {
    match device.read(offset, pages as usize).map_err(Error::from) {
        Err(Error::Io) => Ok(Vec::new()),
        read => Ok(read?.to_vec()),
    }
}

/// The anchor in `page`, if that starts a superblock segment of a volume which starts the device.
fn anchor_in(page: &[u8], offset: u64) -> Option<Anchor> {
    checkpoint::Header::peek(page)?;
    let mut reader = Reader(&page[size_of::<checkpoint::Header>()..]);
    let mut notes = Notes::default();
    LogPosition::decode_with(&mut reader, MAX_PEBS, &mut notes).ok()?;
    let words = notes.get(Tag::Anchor).iter();
    let mut bytes: Vec<u8> = words.flat_map(|word| word.to_le_bytes()).collect();
    bytes.resize(PAGE_SIZE, 0);
    let anchor = Anchor::decode(&bytes).ok()?;
    let is_here = |copy| anchor.geometry.offset(anchor.copy(copy)[0]) == offset;
    (0..2).any(is_here).then_some(anchor)
}

/// The volume's seed and its stride, if `page` seems to start an erase block.
fn clue(page: &[u8], offset: u64) -> Option<(u64, u64)> {
    if let Some(anchor) = anchor_in(page, offset) {
        return Some((anchor.seed, anchor.geometry.stride));
    }
    let preamble = log::Header::peek(page)?.1?;
    let stride = u64::from(preamble.stride_pages.get()) * FlashPage::SIZE;
    (strides().any(|it| it == stride)).then_some((preamble.seed.get(), stride))
}

/// The newest anchor with `seed` among the erase blocks that start `phase` past multiples of `stride`.
fn newest(device: &dyn Device, (seed, stride, phase): (u64, u64, u64)) -> Result<Option<Anchor>> {
    let mut found: Option<Anchor> = None;
    for offset in (phase..device.size() - FlashPage::SIZE).step_by(stride as usize) {
        let Some(anchor) = anchor_in(&read(device, offset, 1)?, offset) else {
            continue;
        };
        let is_intact = |copy| matches!(read_record(device, &anchor, copy, 0), Ok(Some(_)));
        let is_newer = found
            .as_ref()
            .is_none_or(|it| it.sequence < anchor.sequence);
        if anchor.seed == seed && is_newer && (0..2).any(is_intact) {
            found = Some(anchor);
        }
    }
    Ok(found)
}

/// The newest copy of the anchor of the first volume that `device` has traces of.
///
/// It may read the whole device, and does not ask whether that has since been given to another use.
pub fn spare_anchor(device: &dyn Device) -> Result<Option<Anchor>> {
    let (pages, mut tried) = (device.size() / FlashPage::SIZE, BTreeSet::new());
    for first in (0..pages).step_by(CHUNK_PAGES as usize) {
        let chunk = read(
            device,
            first * FlashPage::SIZE,
            CHUNK_PAGES.min(pages - first),
        )?;
        for (page, bytes) in (first..).zip(chunk.chunks(PAGE_SIZE)) {
            let offset = page * FlashPage::SIZE;
            let lattice = clue(bytes, offset).map(|(seed, stride)| (seed, stride, offset % stride));
            if let Some(lattice) = lattice.filter(|it| tried.insert(*it)) {
                if let Some(anchor) = newest(device, lattice)? {
                    return Ok(Some(anchor));
                }
            }
        }
    }
    Ok(None)
}
