// SPDX-License-Identifier: GPL-2.0

//! Zoned block devices, whose zones are written in order and reset whole.

use super::{sectors, BlockDevice};
use crate::linux::bindings;
use core::ops::Range;
use kernel::{error::to_result, prelude::*};

/// What the device says of one zone.
pub(crate) struct Zone {
    /// The bytes from its start to the start of the next.
    pub range: Range<u64>,
    /// How many of them can be written.
    pub capacity: u64,
    /// Whether it has a write pointer. A conventional zone has none, and cannot be reset.
    pub is_sequential: bool,
    /// Whether it is partly written, and so counts against the device's limits.
    pub is_active: bool,
    /// Whether it is read-only or offline, which is for good.
    pub is_worn_out: bool,
}

/// A kernel without zones lacks the functions, and this lets the compiler drop the calls to them.
#[inline(always)]
fn check_support() -> Result {
    cfg!(CONFIG_BLK_DEV_ZONED).then_some(()).ok_or(EOPNOTSUPP)
}

impl BlockDevice {
    /// Whether the device is zoned.
    pub(crate) fn is_zoned(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_is_zoned(self.raw) }
    }

    /// The lower of the limits on open and on active zones, if there is one.
    pub(crate) fn max_active_zones(&self) -> Option<u32> {
        // SAFETY: The device is open.
        let limits = unsafe {
            [
                bindings::bdev_max_open_zones(self.raw),
                bindings::bdev_max_active_zones(self.raw),
            ]
        };
        limits.into_iter().filter(|&limit| limit != 0).min()
    }

    /// Asks the device about the zone that holds `offset`.
    pub(crate) fn zone_at(&self, offset: u64) -> Result<Zone> {
        check_support()?;
        let mut zone = None::<Zone>;
        let sector = offset >> bindings::SECTOR_SHIFT;
        // SAFETY: The device is open, and `note_zone` expects this argument.
        to_result(unsafe {
            bindings::blkdev_report_zones(
                self.raw,
                sector,
                1,
                Some(note_zone),
                (&raw mut zone).cast(),
            )
        })?;
        zone.ok_or(EIO)
    }

    /// Empties the zones of `range`.
    pub(crate) fn reset_zones(&self, range: Range<u64>) -> Result {
        self.manage_zones(bindings::req_op_REQ_OP_ZONE_RESET, range)
    }

    /// Makes the zones of `range` full.
    pub(crate) fn finish_zones(&self, range: Range<u64>) -> Result {
        self.manage_zones(bindings::req_op_REQ_OP_ZONE_FINISH, range)
    }

    fn manage_zones(&self, operation: bindings::req_op, range: Range<u64>) -> Result {
        check_support()?;
        let (first, count) = sectors(range);
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe { bindings::blkdev_zone_mgmt(self.raw, operation, first, count) })
    }
}

/// # Safety
///
/// `raw` must be a zone's report, and `out` an `Option<Zone>` that is ours to set.
unsafe extern "C" fn note_zone(
    raw: *mut bindings::blk_zone,
    _index: c_uint,
    out: *mut c_void,
) -> c_int {
    // SAFETY: By the caller's promise.
    let (raw, out) = unsafe { (&*raw, &mut *out.cast::<Option<Zone>>()) };
    let bytes = |sectors: u64| sectors << bindings::SECTOR_SHIFT;
    *out = Some(Zone {
        range: bytes(raw.start)..bytes(raw.start.saturating_add(raw.len)),
        capacity: bytes(raw.capacity),
        is_sequential: u32::from(raw.type_) != bindings::blk_zone_type_BLK_ZONE_TYPE_CONVENTIONAL,
        is_active: matches!(
            u32::from(raw.cond),
            bindings::blk_zone_cond_BLK_ZONE_COND_IMP_OPEN
                | bindings::blk_zone_cond_BLK_ZONE_COND_EXP_OPEN
                | bindings::blk_zone_cond_BLK_ZONE_COND_CLOSED
        ),
        is_worn_out: matches!(
            u32::from(raw.cond),
            bindings::blk_zone_cond_BLK_ZONE_COND_READONLY
                | bindings::blk_zone_cond_BLK_ZONE_COND_OFFLINE
        ),
    });
    0
}
