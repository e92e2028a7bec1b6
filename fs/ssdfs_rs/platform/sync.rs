// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks. The kernel's must not move, so each lives in a box.

use super::{allocate, ReadGuard, WriteGuard};
use crate::engine::Result;
use crate::linux::rwsem::RwSemaphore;
use kernel::prelude::{CStr, InPlaceInit, KBox, Pin};
use kernel::sync::{self, LockClassKey};

/// Makes a `Result<Mutex<T>>`. It is a macro so that each use is a lock class of its own.
macro_rules! new_mutex {
    ($value:expr) => {
        $crate::platform::Mutex::new(
            $value,
            kernel::optional_name!(),
            kernel::static_lock_class!(),
        )
    };
}
pub(crate) use new_mutex;

/// Access to the value of a locked [`Mutex`].
pub(crate) type Guard<'a, T> = sync::MutexGuard<'a, T>;

/// A lock that owns its value.
pub(crate) struct Mutex<T>(Pin<KBox<sync::Mutex<T>>>);

impl<T> Mutex<T> {
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> Result<Self> {
        allocate(|flags| KBox::pin_init(sync::Mutex::new(value, name, class), flags)).map(Self)
    }

    /// Waits for the lock.
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }

    /// Takes the lock if that needs no waiting.
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.0.try_lock()
    }
}

/// Makes a `Result<RwLock<T>>`, as [`new_mutex`] does.
macro_rules! new_rwlock {
    ($value:expr) => {
        $crate::platform::RwLock::new(
            $value,
            kernel::optional_name!(),
            kernel::static_lock_class!(),
        )
    };
}
pub(crate) use new_rwlock;

/// A lock that readers share. A writer that waits holds new readers off, so none may take it twice.
pub(crate) struct RwLock<T>(Pin<KBox<RwSemaphore<T>>>);

impl<T> RwLock<T> {
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> Result<Self> {
        allocate(|flags| KBox::pin_init(RwSemaphore::new(value, name, class), flags)).map(Self)
    }

    /// Waits for shared access.
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        self.0.read()
    }

    /// Waits for exclusive access.
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        self.0.write()
    }

    /// Takes shared access if that needs no waiting.
    pub(crate) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        self.0.try_read()
    }

    /// Takes exclusive access if that needs no waiting.
    pub(crate) fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        self.0.try_write()
    }
}

/// Lets threads wait for a change to the value of a [`Mutex`].
pub(crate) struct Condvar(Pin<KBox<sync::CondVar>>);

impl Condvar {
    /// A condition with no waiters.
    pub(crate) fn new() -> Result<Self> {
        allocate(|flags| KBox::pin_init(sync::new_condvar!(), flags)).map(Self)
    }

    /// Unlocks, sleeps until notified, and locks again. Signals do not interrupt it.
    pub(crate) fn wait<T>(&self, guard: &mut Guard<'_, T>) {
        self.0.wait(guard);
    }

    /// Wakes every waiter.
    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}
