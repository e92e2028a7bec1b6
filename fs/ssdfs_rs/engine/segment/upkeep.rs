// SPDX-License-Identifier: GPL-2.0

//! Changing what the anchors say, and discarding what is unused.

use super::Store;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::{Error, Result};
use crate::platform::check_not_killed;
use core::ops::Range;

/// The erase blocks that a trim goes through between two chances for others to write.
const TRIM_PEBS: u32 = 64;

pub(crate) fn set_identity(store: &Store, identity: Identity) -> Result<()> {
    store.checkpoint_after(|scheduler| {
        let features = store.parts.flash.features();
        scheduler.steps.constructor.describe(identity, features);
        Ok(())
    })
}

pub(crate) fn enable_features(store: &Store, features: Features) -> Result<()> {
    store.checkpoint_after(|scheduler| {
        let flash = &store.parts.flash;
        let all = flash.features().with(features);
        scheduler.steps.constructor.describe(flash.identity(), all);
        Ok(())
    })?;
    // An older version would go by the anchor that lacks them.
    if store.lock_writer().steps.constructor.has_stale_anchor() {
        return Err(Error::Io);
    }
    Ok(())
}

/// Discards the unused erase blocks within `bytes` that have not been, and returns their size.
pub(crate) fn trim(store: &Store, bytes: Range<u64>) -> Result<u64> {
    let geometry = store.parts.flash.geometry();
    let peb_at = |offset: u64| {
        (offset.saturating_add(geometry.shift) / geometry.stride.max(1)).min(geometry.pebs.into())
            as u32
    };
    let pebs = peb_at(bytes.start.saturating_add(geometry.stride - 1))..peb_at(bytes.end);
    store.checkpoint()?;
    let mut trimmed = 0;
    while let erased @ 1.. = store.as_writer(|scheduler| scheduler.steps.erase_dead())? {
        trimmed += erased;
    }
    for start in pebs.clone().step_by(TRIM_PEBS as usize) {
        check_not_killed()?;
        let batch = start..pebs.end.min(start + TRIM_PEBS);
        trimmed += store.as_writer(|scheduler| scheduler.steps.constructor.trim(batch))?;
    }
    // The dead ones may lie outside the range.
    Ok(u64::from(trimmed).min(pebs.len() as u64) * geometry.stride)
}
