// SPDX-License-Identifier: GPL-2.0

//! Finding a volume that has lost both anchors: from its logs, and from the copy of the anchor that
//! starts each superblock segment.

use super::overlay::Overlay;
use super::pages::Pages;
use crate::progress::Progress;
use ssdfs_core::format::anchor::{Anchor, Identity};
use ssdfs_core::format::{Geometry, PAGE_SIZE};
use ssdfs_core::offline::{identify, sound_checkpoint, spare_anchor, Checkpoint};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, Error, Result};
use std::cmp::Reverse;
use std::collections::HashSet;

const PAGE: u64 = PAGE_SIZE as u64;

/// The first logs of erase blocks that are asked where erase blocks start.
const MOST_WITNESSES: usize = 16;

/// What the log at `offset` says of its volume, if it could be the first of an erase block.
fn witness(pages: &Pages, offset: u64, size: u64) -> Result<Option<Witness>> {
    if pages.header(offset, size)?.is_none() {
        return Ok(None);
    }
    let log = pages.log(&(offset..size), 0, None)?;
    Ok(log.and_then(|(_, log)| {
        let preamble = log.preamble?;
        let stride = u64::from(preamble.stride_pages.get().max(1)) * PAGE;
        let geometry = Geometry {
            stride,
            peb_size: u64::from(preamble.peb_pages.get()) * PAGE,
            shift: offset.next_multiple_of(stride) - offset,
            pebs: 0,
        };
        Some(Witness {
            seed: preamble.seed.get(),
            sequence: log.header.sequence.get(),
            geometry: geometry.resized(size).ok()?,
        })
    }))
}

struct Witness {
    seed: u64,
    sequence: u64,
    geometry: Geometry,
}

/// Makes up an anchor for the volume whose logs come first.
///
/// Logs that follow an anchor of their own are of a volume in a partition or in a file.
pub fn infer_anchor(pages: &Pages, progress: &Progress) -> Result<Anchor> {
    if let Some(contents) = identify(&*pages.device)? {
        return Err(contents.refusal);
    }
    let (mut enclosed, mut witnesses) = (HashSet::new(), Vec::<Witness>::new());
    let size = pages.device.size() / PAGE * PAGE;
    progress.begin("Looking for logs", size / PAGE);
    for offset in (0..size).step_by(PAGE_SIZE) {
        progress.advance(1);
        match pages.with(offset..offset + PAGE, size, Anchor::decode)? {
            _ if !witnesses.is_empty() => {}
            Ok(anchor) => _ = enclosed.insert(anchor.seed),
            // The logs that follow may be of that volume.
            Err(error @ Error::Unsupported(_)) => return Err(error),
            Err(_) => {}
        }
        // The parity of a single log is a copy of it, and seems to start an erase block too.
        let is_new = |found: &Witness| {
            let mut earlier = witnesses.iter();
            earlier.all(|it| it.seed == found.seed && it.sequence != found.sequence)
        };
        let found = witness(pages, offset, size)?;
        witnesses.extend(found.filter(|it| !enclosed.contains(&it.seed) && is_new(it)));
        if witnesses.len() == MOST_WITNESSES {
            break;
        }
    }
    let support = |geometry| {
        witnesses
            .iter()
            .filter(|it| it.geometry == geometry)
            .count()
    };
    let best = witnesses
        .iter()
        .max_by_key(|it| (support(it.geometry), Reverse(it.geometry.shift)));
    let Some(&Witness { seed, geometry, .. }) = best else {
        return Err(if enclosed.is_empty() {
            Error::NotSsdfs
        } else {
            Error::Invalid("its only volumes start further in, as those in partitions do")
        });
    };
    Ok(Anchor {
        identity: Identity::new(uuid::Uuid::new_v4().into_bytes(), b"")?,
        features: Default::default(),
        seed,
        sequence: 0,
        nonce: 0,
        geometry,
        superblock: Default::default(),
    })
}

/// The spare anchor of the volume whose logs have `seed`.
pub fn find_spare(device: &dyn Device, seed: u64) -> Result<Option<Anchor>> {
    Ok(spare_anchor(device)?.filter(|spare| spare.seed == seed))
}

/// The checkpoint that `spare` would lead to, if it were in its place.
pub fn checkpoint_of(device: &Arc<dyn Device>, spare: &Anchor) -> Result<Checkpoint> {
    let overlay = Overlay::over(device.clone());
    for offset in [0, spare.geometry.stride] {
        let mut page = Buffer::zeroed(1)?;
        spare.encode(&mut page);
        overlay.start_write(offset, &[Arc::new(page)?], 0)?.wait()?;
    }
    sound_checkpoint(&overlay)
}
