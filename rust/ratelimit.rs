// SPDX-License-Identifier: GPL-2.0

//! Keeping messages from flooding the kernel log.

use super::bindings;
use kernel::{
    prelude::*,
    time::{msecs_to_jiffies, Msecs},
    types::Opaque,
};

/// Lets a number of messages through in each interval.
///
/// # Invariants
///
/// `raw` is initialized.
pub(crate) struct RateLimit {
    raw: Opaque<bindings::ratelimit_state>,
}

// SAFETY: The state belongs to no thread.
unsafe impl Send for RateLimit {}
// SAFETY: The state does its own locking.
unsafe impl Sync for RateLimit {}

impl RateLimit {
    /// A limit of `burst` messages in each `interval`.
    pub(crate) fn new(interval: Msecs, burst: u16) -> impl PinInit<Self> {
        let interval = c_int::try_from(msecs_to_jiffies(interval)).unwrap_or(c_int::MAX);
        // SAFETY: `slot` is writable and pinned, and this initializes its only field.
        unsafe {
            pin_init::pin_init_from_closure(move |slot: *mut Self| {
                let raw = (&raw mut (*slot).raw).cast();
                bindings::ratelimit_state_init(raw, interval, burst.into());
                Ok(())
            })
        }
    }

    /// Whether one more may be logged. The kernel later logs, under `name`, how many were not.
    pub(crate) fn allows(&self, name: &CStr) -> bool {
        // SAFETY: The state is initialized, and the name is not kept.
        unsafe { bindings::___ratelimit(self.raw.get(), name.as_char_ptr()) != 0 }
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_ratelimit)]
mod tests {
    use super::*;

    #[test]
    fn only_a_burst_passes() -> Result {
        const HOUR: Msecs = 3_600_000;
        let limit = KBox::pin_init(RateLimit::new(HOUR, 3), GFP_KERNEL)?;
        assert_eq!((0..10).filter(|_| limit.allows(c"kunit")).count(), 3);
        Ok(())
    }
}
