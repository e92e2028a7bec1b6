// SPDX-License-Identifier: GPL-2.0

//! A value on the heap.

use super::{allocate, flags::__GFP_ZERO, release, AllocError, Flags, InPlaceInit};
use crate::{bindings, error::Error, error::Result};
use core::marker::{PhantomData, Unsize};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{CoerceUnsized, Deref, DerefMut};
use core::{pin::Pin, ptr::NonNull};
use pin_init::{PinInit, Zeroable};

/// Owns a value in memory from `kmalloc`.
///
/// # Invariants
///
/// The pointer comes from `allocate`, and is to a valid value that nothing else refers to.
pub struct KBox<T: ?Sized>(NonNull<T>, PhantomData<T>);

// SAFETY: It is only the value's owner.
unsafe impl<T: ?Sized + Send> Send for KBox<T> {}
// SAFETY: As above.
unsafe impl<T: ?Sized + Sync> Sync for KBox<T> {}

impl<T: ?Sized + Unsize<U>, U: ?Sized> CoerceUnsized<KBox<U>> for KBox<T> {}

impl<T> KBox<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self::new_uninit(flags)?.write(value))
    }

    /// Room for a value.
    pub fn new_uninit(flags: Flags) -> Result<KBox<MaybeUninit<T>>, AllocError> {
        Ok(KBox(allocate(bindings::kmalloc, 1, flags)?, PhantomData))
    }

    /// A value whose bytes are all zero.
    pub fn zeroed(flags: Flags) -> Result<Self, AllocError>
    where
        T: Zeroable,
    {
        // SAFETY: The memory is cleared, which by the trait's promise is a value.
        Ok(unsafe { Self::new_uninit(flags | __GFP_ZERO)?.assume_init() })
    }
}

impl<T> KBox<MaybeUninit<T>> {
    /// Moves `value` into it.
    pub fn write(mut self, value: T) -> KBox<T> {
        (*self).write(value);
        // SAFETY: It has just been written.
        unsafe { self.assume_init() }
    }

    /// # Safety
    ///
    /// The value must have been written.
    pub unsafe fn assume_init(self) -> KBox<T> {
        KBox(ManuallyDrop::new(self).0.cast(), PhantomData)
    }
}

impl<T: ?Sized> KBox<T> {
    /// Gives up the value without dropping it.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `raw` must come from [`into_raw`](Self::into_raw), and nothing else may use it from now on.
    pub unsafe fn from_raw(raw: *mut T) -> Self {
        // SAFETY: `into_raw` never gives null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }
}

impl<T> InPlaceInit<T> for KBox<T> {
    type Pinned = Pin<Self>;

    fn pin_init<E>(init: impl PinInit<T, E>, flags: Flags) -> Result<Pin<Self>>
    where
        Error: From<E>,
    {
        let room = Self::new_uninit(flags)?;
        // SAFETY: The memory is ours, and a pinned box keeps the value there until it is dropped.
        unsafe {
            init.initialize(room.0.as_ptr().cast())?;
            Ok(Pin::new_unchecked(room.assume_init()))
        }
    }
}

impl<T: ?Sized> Deref for KBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for KBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Drop for KBox<T> {
    fn drop(&mut self) {
        let size = size_of_val::<T>(self);
        // SAFETY: By the invariant.
        unsafe { release(self.0.as_ptr(), size) };
    }
}
