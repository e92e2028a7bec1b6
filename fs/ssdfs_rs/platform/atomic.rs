// SPDX-License-Identifier: GPL-2.0

//! Values that threads share without a lock, under the kernel's memory model.

use kernel::sync::atomic::{self, Atomic, Full, Relaxed};

/// A flag that threads share. Only [`AtomicFlag::swap`] orders other accesses to memory.
pub(crate) struct AtomicFlag(atomic::AtomicFlag);

impl AtomicFlag {
    /// A flag that starts as `value`.
    pub(crate) const fn new(value: bool) -> Self {
        Self(atomic::AtomicFlag::new(value))
    }

    /// Its value.
    pub(crate) fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Sets it. Looking first keeps its cache line shared between busy processors.
    pub(crate) fn raise(&self) {
        if !self.get() {
            self.0.store(true, Relaxed);
        }
    }

    /// Gives it `value`, and returns the one before.
    pub(crate) fn swap(&self, value: bool) -> bool {
        self.0.xchg(value, Full)
    }
}

impl Default for AtomicFlag {
    fn default() -> Self {
        Self::new(false)
    }
}

/// A number that threads share. It orders no other access to memory.
pub(crate) struct AtomicCount(Atomic<usize>);

impl AtomicCount {
    /// A count that starts at `value`.
    pub(crate) const fn new(value: usize) -> Self {
        Self(Atomic::new(value))
    }

    /// Its value.
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Gives it `value`.
    pub(crate) fn set(&self, value: usize) {
        self.0.store(value, Relaxed);
    }

    /// Adds one.
    pub(crate) fn increment(&self) {
        self.0.add(1, Relaxed);
    }

    /// Takes one off.
    pub(crate) fn decrement(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Default for AtomicCount {
    fn default() -> Self {
        Self::new(0)
    }
}
