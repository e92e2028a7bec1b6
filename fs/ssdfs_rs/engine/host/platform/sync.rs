// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks.

use super::faults;
use crate::Result;

/// Makes a `Result<Mutex<T>>`. It is a macro so that each use is a lock class of its own.
macro_rules! new_mutex {
    ($value:expr) => {
        $crate::platform::Mutex::new($value)
    };
}
pub(crate) use new_mutex;

/// Access to the value of a locked [`Mutex`].
pub type Guard<'a, T> = parking_lot::MutexGuard<'a, T>;

/// A lock that owns its value.
pub struct Mutex<T>(Box<parking_lot::Mutex<T>>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Result<Self> {
        faults::allocation()?;
        Ok(Self(Box::new(parking_lot::Mutex::new(value))))
    }

    /// Waits for the lock.
    pub fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.0.try_lock()
    }
}

/// Lets threads wait for a change to the value of a [`Mutex`].
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    /// A condition with no waiters.
    pub fn new() -> Result<Self> {
        faults::allocation()?;
        Ok(Self(parking_lot::Condvar::new()))
    }

    /// Unlocks, sleeps until notified, and locks again. Signals do not interrupt it.
    pub fn wait<T>(&self, guard: &mut Guard<'_, T>) {
        self.0.wait(guard);
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}
