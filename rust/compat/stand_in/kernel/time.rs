// SPDX-License-Identifier: GPL-2.0

//! Measuring time, and sleeping.

use crate::bindings;
use core::{marker::PhantomData, ops::Sub};

/// Milliseconds.
pub type Msecs = u32;

/// `time` in ticks of the kernel's timer, rounded up.
pub fn msecs_to_jiffies(time: Msecs) -> usize {
    // SAFETY: The function only computes.
    unsafe { bindings::msecs_to_jiffies(time) }
}

/// The clock that never goes back, and stands still during suspend.
pub struct Monotonic;

/// A reading of the clock `C`, in nanoseconds.
pub struct Instant<C>(i64, PhantomData<C>);

impl Instant<Monotonic> {
    /// The present.
    pub fn now() -> Self {
        // SAFETY: The function has no requirements.
        Self(unsafe { bindings::ktime_get() }, PhantomData)
    }

    /// The time since then.
    pub fn elapsed(&self) -> Delta {
        Delta(Self::now().0 - self.0)
    }
}

/// A length of time, in nanoseconds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delta(i64);

impl Delta {
    /// That many nanoseconds.
    pub const fn from_nanos(count: i64) -> Self {
        Self(count)
    }

    /// That many milliseconds.
    pub const fn from_millis(count: i64) -> Self {
        Self(count.saturating_mul(1_000_000))
    }

    /// That many seconds.
    pub const fn from_secs(count: i64) -> Self {
        Self::from_millis(count.saturating_mul(1000))
    }

    /// The nanoseconds in it.
    pub const fn as_nanos(self) -> i64 {
        self.0
    }

    /// The whole milliseconds in it.
    pub const fn as_millis(self) -> i64 {
        self.0 / 1_000_000
    }
}

impl Sub for Delta {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

/// Sleeping.
pub mod delay {
    /// Sleeps for at least `time`. Signals do not interrupt it.
    pub fn fsleep(time: super::Delta) {
        let microseconds = usize::try_from(time.0).unwrap_or(0).div_ceil(1000);
        // SAFETY: The function has no requirements beyond those of any sleep.
        unsafe { crate::bindings::fsleep(microseconds) };
    }
}
