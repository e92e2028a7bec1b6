// SPDX-License-Identifier: GPL-2.0

//! A value that is set at most once.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, Ordering};

/// # Invariants
///
/// Only the thread that raised `is_claimed` changes `value`, and it raises `is_set` afterwards.
pub struct SetOnce<T> {
    is_claimed: AtomicBool,
    is_set: AtomicBool,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: One thread moves the value in, and then all share it.
unsafe impl<T: Send + Sync> Sync for SetOnce<T> {}

impl<T> SetOnce<T> {
    /// One that is not set.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            is_claimed: AtomicBool::new(false),
            is_set: AtomicBool::new(false),
            value: UnsafeCell::new(None),
        }
    }

    /// The value, if it is set.
    pub fn as_ref(&self) -> Option<&T> {
        if !self.is_set.load(Ordering::Acquire) {
            return None;
        }
        // SAFETY: By the invariant it never changes again.
        unsafe { &*self.value.get() }.as_ref()
    }

    /// Sets the value unless another call came first, and returns whether it did.
    pub fn populate(&self, value: T) -> bool {
        let is_first = !self.is_claimed.swap(true, Ordering::Relaxed);
        if is_first {
            // SAFETY: By the invariant nobody else writes, and nobody reads yet.
            unsafe { *self.value.get() = Some(value) };
            self.is_set.store(true, Ordering::Release);
        }
        is_first
    }
}
