// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks, and atomic values.

use super::faults;
use crate::Result;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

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

/// Makes a `Result<RwLock<T>>`, as [`new_mutex`] does.
macro_rules! new_rwlock {
    ($value:expr) => {
        $crate::platform::RwLock::new($value)
    };
}
pub(crate) use new_rwlock;

/// Shared access to the value of a [`RwLock`].
pub type ReadGuard<'a, T> = parking_lot::RwLockReadGuard<'a, T>;
/// Exclusive access to it.
pub type WriteGuard<'a, T> = parking_lot::RwLockWriteGuard<'a, T>;

/// A lock that readers share. A writer that waits holds new readers off, so none may take it twice.
pub struct RwLock<T>(Box<parking_lot::RwLock<T>>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Result<Self> {
        faults::allocation()?;
        Ok(Self(Box::new(parking_lot::RwLock::new(value))))
    }

    /// Waits for shared access.
    pub fn read(&self) -> ReadGuard<'_, T> {
        self.0.read()
    }

    /// Waits for exclusive access.
    pub fn write(&self) -> WriteGuard<'_, T> {
        self.0.write()
    }

    /// Takes shared access if that needs no waiting.
    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        self.0.try_read()
    }

    /// Takes exclusive access if that needs no waiting.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        self.0.try_write()
    }
}

/// A flag that threads share. Only [`AtomicFlag::swap`] orders other accesses to memory.
#[derive(Default)]
pub struct AtomicFlag(AtomicBool);

impl AtomicFlag {
    /// A flag that starts as `value`.
    pub const fn new(value: bool) -> Self {
        Self(AtomicBool::new(value))
    }

    /// Its value.
    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Sets it. Looking first keeps its cache line shared between busy processors.
    pub fn raise(&self) {
        if !self.get() {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    /// Gives it `value`, and returns the one before.
    pub fn swap(&self, value: bool) -> bool {
        self.0.swap(value, Ordering::SeqCst)
    }
}

/// A number that threads share. It orders no other access to memory.
#[derive(Default)]
pub struct AtomicCount(AtomicUsize);

impl AtomicCount {
    /// A count that starts at `value`.
    pub const fn new(value: usize) -> Self {
        Self(AtomicUsize::new(value))
    }

    /// Its value.
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    /// Gives it `value`.
    pub fn set(&self, value: usize) {
        self.0.store(value, Ordering::Relaxed);
    }

    /// Adds one.
    pub fn increment(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    /// Takes one off.
    pub fn decrement(&self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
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
