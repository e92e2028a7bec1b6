// SPDX-License-Identifier: GPL-2.0

//! How one mount treats its device.

use super::format::log::HEADS;
use super::SyncMode;
use core::ops::RangeInclusive;

/// The settings that suit a volume to a card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Go on writing from the newest sound state, if the device has lost writes that it had flushed.
    pub falls_back: bool,
    /// The most write heads to use.
    pub heads: u32,
    /// Move cold data off erase blocks that are little worn.
    pub levels_wear: bool,
    /// What an `fsync` waits for, where no folder says.
    pub sync_mode: SyncMode,
    /// Store blocks as deltas against others, if the volume has that feature.
    pub makes_deltas: bool,
    /// For each [`QuotaKind`](super::QuotaKind), whether its limits are enforced.
    pub quota_limits: [bool; 3],
    /// The user who may fill the reserve for root.
    pub reserve_user: u32,
    /// The group that may, unless it is 0.
    pub reserve_group: u32,
}

impl Policy {
    /// The values that `heads` can take.
    pub const HEADS: RangeInclusive<u32> = 1..=HEADS as u32;
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            falls_back: true,
            heads: HEADS as u32,
            levels_wear: true,
            sync_mode: SyncMode::Durable,
            makes_deltas: true,
            quota_limits: [false; 3],
            reserve_user: 0,
            reserve_group: 0,
        }
    }
}
