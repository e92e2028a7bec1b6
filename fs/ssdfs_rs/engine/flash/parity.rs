// SPDX-License-Identifier: GPL-2.0

//! Rebuilding from parity, and testing it. Checksums tell which unit is the lost one.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::stripes::xor;
use crate::engine::format::layout::{Layout, NAND_PAGES};
use crate::engine::format::piece::{self, Address};
use crate::engine::format::PAGE_SIZE;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{relax, Buffer, Vec};
use core::ops::Range;

/// The most pages that a test reads at once.
const CHUNK_PAGES: u32 = 64;

/// Reads pages of one erase block.
pub type ReadStripe<'a> = dyn Fn(Range<FlashPage>) -> Result<Buffer> + 'a;

/// What two ranges have in common.
pub(super) fn overlap(left: &Range<u32>, right: &Range<u32>) -> Range<u32> {
    left.start.max(right.start)..left.end.min(right.end)
}

/// The pages whose XOR is zero and that have `page`, if the first `protected` have their parity.
///
/// Past those, the stripe may be complete all the same. A checksum will tell.
pub(super) fn cover(layout: Layout, protected: u32, page: u32) -> Range<u32> {
    let stripe = layout.stripe(page);
    match page < protected {
        true => overlap(&stripe, &(0..protected)),
        false => stripe,
    }
}

/// Turns `sum`, the XOR of all units of `cover` beside `lost`, into the contents of `lost`.
///
/// It gives `None` if another unit cannot be read either.
#[inline(never)]
pub(super) fn rebuild(
    layout: Layout,
    cover: &Range<u32>,
    lost: &Range<u32>,
    mut sum: Buffer,
    read: &ReadStripe<'_>,
) -> Result<Option<Buffer>> {
    let (width, column) = (
        layout.unit_pages(),
        lost.start - layout.unit(lost.start).start,
    );
    let beside = (cover.start + column..cover.end).step_by(width.max(1) as usize);
    for first in beside.filter(|first| *first != lost.start) {
        let end = cover.end.min(first + lost.len() as u32);
        match read(FlashPage(first)..FlashPage(end)) {
            Err(Error::Io) => return Ok(None),
            pages => xor(&mut sum, &pages?),
        }
    }
    Ok(Some(sum))
}

/// The parts of the piece at `address` of which any one may be what is lost, in whole NAND pages.
pub(super) fn suspects(layout: Layout, address: Address) -> impl Iterator<Item = Range<u32>> {
    let pages = FlashPage::covering(address.offset.into()..address.end());
    let pages = pages.start.0 / NAND_PAGES * NAND_PAGES..pages.end.0.next_multiple_of(NAND_PAGES);
    let units = layout.unit(pages.start).start..pages.end;
    units
        .step_by(layout.unit_pages().max(1) as usize)
        .map(move |first| overlap(&layout.unit(first), &pages))
}

/// Corrects the `piece` at `address` from the `rebuilt` pages at `first`, if that gives it `checksum`.
pub(super) fn patch(
    piece: &mut [u8],
    (address, checksum): (Address, u32),
    (first, rebuilt): (u32, &[u8]),
) -> Result<bool> {
    let (own, other) = (address.offset as usize, first as usize * PAGE_SIZE);
    let (start, end) = (
        own.max(other),
        (own + piece.len()).min(other + rebuilt.len()),
    );
    if start >= end {
        return Ok(false);
    }
    let mut candidate = Vec::copy_of(piece)?;
    candidate[start - own..end - own].copy_from_slice(&rebuilt[start - other..end - other]);
    let is_right = piece::checksum(&candidate) == checksum;
    if is_right {
        piece.copy_from_slice(&candidate);
    }
    Ok(is_right)
}

/// What parity makes of `lost`, which is within one unit. Only a checksum tells whether it is right.
#[cfg(not(MODULE))]
pub fn rebuild_pages(
    layout: Layout,
    protected: u32,
    read: &ReadStripe<'_>,
    lost: &Range<u32>,
) -> Result<Option<Buffer>> {
    let cover = cover(layout, protected, lost.start);
    rebuild(layout, &cover, lost, Buffer::zeroed(lost.len())?, read)
}

/// The piece at `address`, if parity can give it `checksum`. `read` has zeros for what is lost.
#[cfg(not(MODULE))]
pub fn rebuild_piece(
    layout: Layout,
    protected: u32,
    read: &ReadStripe<'_>,
    address: Address,
    checksum: u32,
) -> Result<Option<std::vec::Vec<u8>>> {
    if !layout.has_parity() {
        return Ok(None);
    }
    let pages = read(FlashPage::covering(address.offset.into()..address.end()))?;
    let mut piece = pages[address.offset as usize % PAGE_SIZE..][..address.len.into()].to_vec();
    for lost in suspects(layout, address) {
        if let Some(rebuilt) = rebuild_pages(layout, protected, read, &lost)? {
            if patch(&mut piece, (address, checksum), (lost.start, &rebuilt))? {
                return Ok(Some(piece));
            }
        }
    }
    Ok(None)
}

/// Whether each stripe among `pages`, which start with one, has an XOR of zero.
#[inline(never)]
pub(super) fn is_sound(layout: Layout, pages: Range<u32>, read: &ReadStripe<'_>) -> Result<bool> {
    let width = layout.unit_pages().max(1);
    let (mut sum, mut page) = (Buffer::zeroed(width as usize)?, pages.start);
    while page < pages.end {
        let stripe = page..layout.stripe(page).end.min(pages.end);
        for first in stripe.clone().step_by(CHUNK_PAGES as usize) {
            let chunk = read(FlashPage(first)..FlashPage(stripe.end.min(first + CHUNK_PAGES)))?;
            for (page, bytes) in (first..).zip(chunk.chunks(PAGE_SIZE)) {
                xor(&mut sum[(page % width) as usize * PAGE_SIZE..], bytes);
            }
            relax();
        }
        if stripe.is_empty() || sum.iter().any(|byte| *byte != 0) {
            return Ok(false);
        }
        page = stripe.end;
    }
    Ok(true)
}
