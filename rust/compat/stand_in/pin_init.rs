// SPDX-License-Identifier: GPL-2.0

//! Stands in for the kernel's `pin_init`: making values that must never move.

#![no_std]

use core::convert::Infallible;

/// Makes a `T` in its final place.
///
/// # Safety
///
/// `initialize` must leave a valid `T` if it succeeds, and nothing to drop if it fails.
pub unsafe trait PinInit<T, E = Infallible> {
    /// # Safety
    ///
    /// `slot` must be writable, and the value must stay there until it is dropped.
    unsafe fn initialize(self, slot: *mut T) -> Result<(), E>;
}

struct Closure<F>(F);

// SAFETY: By the promise of whoever called `pin_init_from_closure`.
unsafe impl<T, E, F: FnOnce(*mut T) -> Result<(), E>> PinInit<T, E> for Closure<F> {
    unsafe fn initialize(self, slot: *mut T) -> Result<(), E> {
        self.0(slot)
    }
}

/// # Safety
///
/// `closure` must do what [`PinInit`] demands of `initialize`.
pub unsafe fn pin_init_from_closure<T, E>(
    closure: impl FnOnce(*mut T) -> Result<(), E>,
) -> impl PinInit<T, E> {
    Closure(closure)
}

/// # Safety
///
/// Bytes that are all zero must be a valid value.
pub unsafe trait Zeroable {}

// SAFETY: Zero is a number.
unsafe impl Zeroable for u8 {}
// SAFETY: As above.
unsafe impl Zeroable for u64 {}
// SAFETY: An array is only its items.
unsafe impl<T: Zeroable, const N: usize> Zeroable for [T; N] {}

/// The value whose bytes are all zero.
pub const fn zeroed<T: Zeroable>() -> T {
    // SAFETY: By the trait's promise.
    unsafe { core::mem::zeroed() }
}
