// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks, and waiting under them.

use crate::ffi::CStr;
use crate::types::{NotThreadSafe, Opaque};
use crate::{bindings, str::CStrExt};
use core::ops::{Deref, DerefMut};
use core::{cell::UnsafeCell, pin::Pin};
use pin_init::{pin_init_from_closure, PinInit};

/// What lockdep knows a class of locks by.
pub struct LockClassKey(Opaque<bindings::lock_class_key>);

// SAFETY: Only lockdep uses it, under its own lock.
unsafe impl Sync for LockClassKey {}

impl LockClassKey {
    /// A class for `static_lock_class!` to put in a static, which lockdep requires.
    pub const fn for_static() -> Self {
        Self(Opaque::zeroed())
    }

    /// The key, for C.
    #[inline]
    pub fn as_ptr(&self) -> *mut bindings::lock_class_key {
        self.0.get()
    }
}

/// A class of its own for the locks that are made at this place in the source.
#[macro_export]
macro_rules! static_lock_class {
    () => {{
        static CLASS: $crate::sync::LockClassKey = $crate::sync::LockClassKey::for_static();
        ::core::pin::Pin::static_ref(&CLASS)
    }};
}

/// This place in the source, as the name of a lock.
#[macro_export]
macro_rules! optional_name {
    () => {
        const { $crate::str::terminated(concat!(file!(), ":", line!(), "\0")) }
    };
}

/// A lock that owns its value.
///
/// # Invariants
///
/// `raw` is initialized, and `value` is used only with it held.
pub struct Mutex<T> {
    raw: Opaque<bindings::mutex>,
    value: UnsafeCell<T>,
}

// SAFETY: The mutex belongs to no thread while it is free, and a guard borrows it.
unsafe impl<T: Send> Send for Mutex<T> {}
// SAFETY: One thread at a time has the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// A free lock.
    pub fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self> {
        // SAFETY: This initializes both fields, and the name and the class last for ever.
        unsafe {
            pin_init_from_closure(move |slot: *mut Self| {
                let raw = (&raw mut (*slot).raw).cast();
                bindings::mutex_init(raw, name.as_char_ptr(), class.as_ptr());
                (&raw mut (*slot).value).write(UnsafeCell::new(value));
                Ok(())
            })
        }
    }

    /// Waits for the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        // SAFETY: By the invariant.
        unsafe { bindings::mutex_lock(self.raw.get()) };
        MutexGuard(self, NotThreadSafe)
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        // SAFETY: By the invariant.
        let is_taken = unsafe { bindings::mutex_try_lock(self.raw.get()) };
        is_taken.then(|| MutexGuard(self, NotThreadSafe))
    }
}

/// Access to the value of a [`Mutex`].
///
/// # Invariants
///
/// This task holds the mutex.
#[must_use]
pub struct MutexGuard<'a, T>(&'a Mutex<T>, NotThreadSafe);

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant only this guard reaches the value.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: As above, and the guard is borrowed for as long.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::mutex_unlock(self.0.raw.get()) };
    }
}

/// Lets threads wait for a change to the value of a [`Mutex`].
///
/// # Invariants
///
/// The queue is initialized.
#[repr(transparent)]
pub struct CondVar(Opaque<bindings::wait_queue_head>);

// SAFETY: The queue belongs to no thread.
unsafe impl Send for CondVar {}
// SAFETY: The queue does its own locking.
unsafe impl Sync for CondVar {}

/// Makes a [`CondVar`], with a class of its own.
#[macro_export]
macro_rules! new_condvar {
    () => {
        $crate::sync::CondVar::new($crate::optional_name!(), $crate::static_lock_class!())
    };
}

impl CondVar {
    /// A condition with no waiters.
    pub fn new(name: &'static CStr, class: Pin<&'static LockClassKey>) -> impl PinInit<Self> {
        // SAFETY: `Self` is transparent, and the name and the class last for ever.
        unsafe {
            pin_init_from_closure(move |slot: *mut Self| {
                bindings::__init_waitqueue_head(slot.cast(), name.as_char_ptr(), class.as_ptr());
                Ok(())
            })
        }
    }

    /// Unlocks, sleeps until notified, and locks again.
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        // SAFETY: By both invariants. Nothing uses the value while the guard is borrowed.
        unsafe { bindings::wait_unlocked(self.0.get(), guard.0.raw.get()) };
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        // SAFETY: By the invariant.
        unsafe { bindings::wake_up_all(self.0.get()) };
    }
}
