// SPDX-License-Identifier: GPL-2.0

//! References to C objects that count their own.

use core::{ops::Deref, ptr::NonNull};

/// # Safety
///
/// An object must live from each `acquire` until the `release` that goes with it.
pub unsafe trait RefCounted {
    /// Adds a reference.
    fn acquire(&self);

    /// # Safety
    ///
    /// The caller must give up a reference to `this`.
    unsafe fn release(this: NonNull<Self>);
}

/// # Invariants
///
/// Owns one reference to the object.
pub struct ARef<T: RefCounted>(NonNull<T>);

// SAFETY: Any thread that has one shares the object, and may be the one to free it.
unsafe impl<T: RefCounted + Send + Sync> Send for ARef<T> {}
// SAFETY: As above, since a shared one can be cloned.
unsafe impl<T: RefCounted + Send + Sync> Sync for ARef<T> {}

impl<T: RefCounted> From<&T> for ARef<T> {
    fn from(object: &T) -> Self {
        object.acquire();
        Self(object.into())
    }
}

impl<T: RefCounted> Clone for ARef<T> {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl<T: RefCounted> Deref for ARef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T: RefCounted> Drop for ARef<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { T::release(self.0) };
    }
}
