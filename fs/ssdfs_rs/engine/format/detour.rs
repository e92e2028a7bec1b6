// SPDX-License-Identifier: GPL-2.0

//! A detour: a change of many transactions that is whole or absent.
//!
//! While one is under way the anchors have [`DETOUR`], and the volume is really the snapshot
//! [`HOME`]. Whoever opens it then returns to that.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::anchor::Features;
use super::snapshot::{History, Snapshot};

pub(super) const DETOUR_BIT: u64 = 1 << 7;

/// The only feature that is cleared again.
pub(crate) const DETOUR: Features = Features {
    compatible: 0,
    read_only_compatible: 0,
    incompatible: DETOUR_BIT,
};

/// The snapshot that has the volume as it was before.
pub(crate) const HOME: &[u8] = b"ssdfs_rs:before-detour";

/// `features` without [`DETOUR`], if they have it.
pub fn without_detour(features: Features) -> Option<Features> {
    (features.incompatible & DETOUR_BIT != 0).then_some(Features {
        incompatible: features.incompatible & !DETOUR_BIT,
        ..features
    })
}

/// Deletes [`HOME`], if there is one, and makes it what the live volume is after version `clock`.
pub fn return_home(history: &mut History, clock: u64) -> Option<Snapshot> {
    let home = (history.snapshots.iter_mut()).find(|it| it.name() == HOME)?;
    home.set_name(&[]);
    (history.live_parent, history.live_first) = (home.id, clock + 1);
    Some(*home)
}
