// SPDX-License-Identifier: GPL-2.0

//! Small types for working with C.

use core::marker::{PhantomData, PhantomPinned};
use core::{cell::UnsafeCell, mem::MaybeUninit};

/// A C object, which may change at any time, need not be initialized, and must not move.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    /// One that has no contents yet.
    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()), PhantomPinned)
    }

    /// One whose bytes are all zero.
    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()), PhantomPinned)
    }

    /// The object, for C.
    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// A field that keeps its owner on one thread.
pub type NotThreadSafe = PhantomData<*mut ()>;
/// The value of that field.
#[allow(non_upper_case_globals)]
pub const NotThreadSafe: NotThreadSafe = PhantomData;

/// Runs an action when it is dropped.
pub struct ScopeGuard<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> ScopeGuard<F> {
    /// A guard for `action`.
    pub fn new(action: F) -> Self {
        Self(Some(action))
    }
}

impl<F: FnOnce()> Drop for ScopeGuard<F> {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}
