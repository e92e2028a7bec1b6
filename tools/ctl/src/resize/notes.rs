// SPDX-License-Identifier: GPL-2.0

//! What `ssdfsctl resize` says about the space that a volume does not use well.

use super::Resized;
use ssdfs_common::mkfs::{smallest_volume, suited_erase_size, PARITY_ERASE_SIZE};
use ssdfs_common::text::Size;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::geometry::MAX_PEBS;
use ssdfs_core::format::Geometry;
use ssdfs_core::offline::{capacity, mapping_memory};
use ssdfs_core::Layout;

/// Small erase blocks are worth a word once they cost this share of the space, or this much memory.
const NOTABLE_SHARE: u64 = 100;
const NOTABLE_MEMORY: u64 = 8 << 20;

/// Says why the volume is smaller than the `offered` bytes, if it is.
pub fn unused(geometry: &Geometry, offered: u64) -> Option<String> {
    let rest = offered.saturating_sub(geometry.size());
    (rest > 0).then(|| match geometry.pebs {
        MAX_PEBS => format!(
            "The last {} are not used: a volume has at most {MAX_PEBS} erase blocks.",
            Size(rest)
        ),
        _ => format!(
            "The last {} are not used: they are less than an erase block.",
            Size(rest)
        ),
    })
}

/// Says what a volume that was made for this size would do better, if that is much.
pub fn advice(resized: &Resized) -> Option<String> {
    let (geometry, offered) = (&resized.geometry, resized.offered);
    let stride = suited_erase_size(offered).ok()?;
    if stride <= geometry.stride || resized.is_fixed {
        return None;
    }
    let suited = Geometry::plan(offered, Some(stride), None, 0).ok()?;
    let holds = |geometry, has_parity| match has_parity {
        true => capacity(geometry, Layout::PARITY),
        false => capacity(geometry, Features::default()),
    };
    let space = holds(&suited, resized.has_parity || stride >= PARITY_ERASE_SIZE)
        .saturating_sub(holds(geometry, resized.has_parity));
    let [memory, less] = [geometry, &suited].map(mapping_memory);
    let is_notable = space >= offered / NOTABLE_SHARE || memory >= less + NOTABLE_MEMORY;
    is_notable.then(|| {
        format!(
            "Its erase blocks are small for this size. With ones of {} it would hold {} more, and \
             track them in about {} of memory instead of {}.\n\
             For that, make the image with 'mkfs.ssdfs_rs --grow-to {}' and at least {}.",
            Size(stride),
            Size(space),
            Size(less),
            Size(memory),
            Size(offered).to_string().replace(' ', ""),
            Size(smallest_volume(stride)),
        )
    })
}
