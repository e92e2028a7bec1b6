// SPDX-License-Identifier: GPL-2.0

//! The anchor of a volume that this version cannot open.

use super::find_anchor;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::geometry::strides;
use crate::engine::{Device, Error, FlashPage, Result};
use core::ops::Range;

/// Where an anchor has its incompatible features.
const INCOMPATIBLE: Range<usize> = 32..40;

/// The anchor at `offset`, if it is intact and is refused for nothing but those.
fn refused_anchor(device: &dyn Device, offset: u64) -> Option<Anchor> {
    let mut page = device.read(offset, 1).ok()?;
    // That comes after the checksum.
    if !matches!(Anchor::decode(&page), Err(Error::Unsupported(_))) {
        return None;
    }
    let bits = u64::from_le_bytes(page[INCOMPATIBLE].try_into().ok()?);
    page[INCOMPATIBLE].fill(0);
    Anchor::seal(&mut page);
    let mut anchor = Anchor::decode(&page).ok()?;
    anchor.features.incompatible = bits;
    (offset == 0 || offset == anchor.geometry.stride).then_some(anchor)
}

/// Like [`find_anchor`], whatever features the volume has. It is only for showing the anchor.
pub fn peek_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let found = find_anchor(device);
    let Err(refusal @ Error::Unsupported(_)) = found else {
        return found;
    };
    let offsets = [0].into_iter().chain(strides());
    offsets
        .filter(|offset| offset + FlashPage::SIZE <= device.size())
        .find_map(|offset| Some((refused_anchor(device, offset)?, u32::from(offset > 0))))
        .ok_or(refusal)
}
