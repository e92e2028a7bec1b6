// SPDX-License-Identifier: GPL-2.0

//! Keeping a cache from evicting, so that work which has to start over is sure to finish.

use crate::platform::AtomicCount;

/// Work that has missed the cache this often pins it.
pub(super) const MISSES_BEFORE_PIN: u32 = 8;

/// The pins on one cache.
#[derive(Default)]
pub(super) struct Pins(AtomicCount);

/// While this exists, nothing is evicted.
pub(crate) struct Pin<'a>(&'a Pins);

impl Pins {
    pub(super) fn pin(&self) -> Pin<'_> {
        self.0.increment();
        Pin(self)
    }

    pub(super) fn allow_eviction(&self) -> bool {
        self.0.get() == 0
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0 .0.decrement();
    }
}
