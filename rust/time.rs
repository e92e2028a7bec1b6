// SPDX-License-Identifier: GPL-2.0

//! Calendar time, which `kernel::time` does not give as a number.

use super::bindings;
use kernel::ffi::c_long;

/// A point in calendar time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Timestamp {
    /// Seconds since 1970, negative before it.
    pub seconds: i64,
    /// Nanoseconds within the second.
    pub nanoseconds: u32,
}

impl Timestamp {
    /// The current time.
    pub fn now() -> Self {
        let mut now = bindings::timespec64::default();
        // SAFETY: The function only writes to `now`.
        unsafe { bindings::ktime_get_real_ts64(&mut now) };
        now.into()
    }
}

impl From<bindings::timespec64> for Timestamp {
    fn from(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec as u32,
        }
    }
}

impl From<Timestamp> for bindings::timespec64 {
    fn from(time: Timestamp) -> Self {
        Self {
            tv_sec: time.seconds,
            // The VFS keeps a flag in the bits above a second's worth.
            tv_nsec: time.nanoseconds.min(999_999_999) as c_long,
        }
    }
}
