// SPDX-License-Identifier: GPL-2.0

//! A sleeping lock that readers share.

use super::bindings;
use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
};
use kernel::{
    prelude::*,
    sync::LockClassKey,
    types::{NotThreadSafe, Opaque},
};

/// A `rw_semaphore` that owns its value.
///
/// A writer that waits holds new readers off, so a task that takes it twice can deadlock.
///
/// # Invariants
///
/// `raw` is initialized. `value` is read only with it held, and changed only with it held to write.
pub(crate) struct RwSemaphore<T> {
    raw: Opaque<bindings::rw_semaphore>,
    value: UnsafeCell<T>,
}

// SAFETY: The semaphore belongs to no thread while it is free, and a guard borrows it.
unsafe impl<T: Send> Send for RwSemaphore<T> {}
// SAFETY: Readers on several threads share the value, and a writer on any can move it out.
unsafe impl<T: Send + Sync> Sync for RwSemaphore<T> {}

impl<T> RwSemaphore<T> {
    /// A free lock, which lockdep knows by `name` and counts as one of `class`.
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self> {
        // SAFETY: `slot` is writable and pinned, and this initializes both fields. The name and the
        // class last for ever.
        unsafe {
            pin_init::pin_init_from_closure(move |slot: *mut Self| {
                let raw = (&raw mut (*slot).raw).cast();
                bindings::__init_rwsem(raw, name.as_char_ptr(), class.as_ptr());
                (&raw mut (*slot).value).write(UnsafeCell::new(value));
                Ok(())
            })
        }
    }

    /// Waits for shared access.
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: The semaphore is initialized.
        unsafe { bindings::down_read(self.raw.get()) };
        ReadGuard(self, NotThreadSafe)
    }

    /// Waits for exclusive access.
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: The semaphore is initialized.
        unsafe { bindings::down_write(self.raw.get()) };
        WriteGuard(self, NotThreadSafe)
    }

    /// Takes shared access if that needs no waiting.
    pub(crate) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        // SAFETY: The semaphore is initialized.
        let is_taken = unsafe { bindings::down_read_trylock(self.raw.get()) } != 0;
        is_taken.then(|| ReadGuard(self, NotThreadSafe))
    }

    /// Takes exclusive access if that needs no waiting.
    pub(crate) fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        // SAFETY: The semaphore is initialized.
        let is_taken = unsafe { bindings::down_write_trylock(self.raw.get()) } != 0;
        is_taken.then(|| WriteGuard(self, NotThreadSafe))
    }
}

/// Shared access to the value of a [`RwSemaphore`].
///
/// # Invariants
///
/// This task holds the semaphore to read.
#[must_use]
pub(crate) struct ReadGuard<'a, T>(&'a RwSemaphore<T>, NotThreadSafe);

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant there is no writer.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::up_read(self.0.raw.get()) };
    }
}

/// Exclusive access to the value of a [`RwSemaphore`].
///
/// # Invariants
///
/// This task holds the semaphore to write.
#[must_use]
pub(crate) struct WriteGuard<'a, T>(&'a RwSemaphore<T>, NotThreadSafe);

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant only this guard reaches the value.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: As above, and the guard is borrowed for as long.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::up_write(self.0.raw.get()) };
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_rwsem)]
mod tests {
    use super::*;

    #[test]
    fn readers_share_and_a_writer_excludes() -> Result {
        let lock = RwSemaphore::new(1, c"kunit", kernel::static_lock_class!());
        let lock = KBox::pin_init(lock, GFP_KERNEL)?;

        let reader = lock.read();
        assert!(lock.try_read().as_deref() == Some(&1));
        assert!(lock.try_write().is_none());
        drop(reader);

        let mut writer = lock.write();
        *writer = 2;
        assert!(lock.try_read().is_none());
        assert!(lock.try_write().is_none());
        drop(writer);

        assert!(lock.try_write().as_deref() == Some(&2));
        Ok(())
    }
}
