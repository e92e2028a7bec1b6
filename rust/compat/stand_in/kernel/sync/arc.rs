// SPDX-License-Identifier: GPL-2.0

//! A value with a count of references.

use crate::alloc::{AllocError, Flags, InPlaceInit, KBox};
use crate::error::{Error, Result};
use core::marker::{PhantomData, Unsize};
use core::mem::{offset_of, ManuallyDrop, MaybeUninit};
use core::ops::{CoerceUnsized, Deref};
use core::ptr::{self, NonNull};
use core::sync::atomic::{fence, AtomicUsize, Ordering};
use pin_init::PinInit;

#[repr(C)]
struct Counted<T: ?Sized> {
    /// It has 64 bits, so it cannot overflow.
    references: AtomicUsize,
    value: T,
}

/// One reference to a shared value, which never moves.
///
/// # Invariants
///
/// The pointer comes from `KBox::into_raw`, and this is one of its `references`.
pub struct Arc<T: ?Sized>(NonNull<Counted<T>>, PhantomData<Counted<T>>);

// SAFETY: Any thread that has one shares the value, and may be the one to drop it.
unsafe impl<T: ?Sized + Send + Sync> Send for Arc<T> {}
// SAFETY: As above, since a shared one can be cloned.
unsafe impl<T: ?Sized + Send + Sync> Sync for Arc<T> {}

impl<T: ?Sized + Unsize<U>, U: ?Sized> CoerceUnsized<Arc<U>> for Arc<T> {}

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(UniqueArc::new_uninit(flags)?.write(value).into())
    }

    /// Gives up the reference without releasing it.
    pub fn into_raw(self) -> *const T {
        // SAFETY: By the invariant.
        unsafe { &raw const (*ManuallyDrop::new(self).0.as_ptr()).value }
    }

    /// # Safety
    ///
    /// `value` must come from [`into_raw`](Self::into_raw), and be taken back only once.
    pub unsafe fn from_raw(value: *const T) -> Self {
        // SAFETY: It points to that field of a `Counted`.
        let counted = unsafe {
            NonNull::new_unchecked(value.cast_mut()).byte_sub(offset_of!(Counted<T>, value))
        };
        Self(counted.cast(), PhantomData)
    }
}

impl<T: ?Sized> Arc<T> {
    fn counted(&self) -> &Counted<T> {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }

    /// Whether both refer to one allocation.
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        ptr::addr_eq(this.0.as_ptr(), other.0.as_ptr())
    }
}

impl<T> InPlaceInit<T> for Arc<T> {
    type Pinned = Self;

    fn pin_init<E>(init: impl PinInit<T, E>, flags: Flags) -> Result<Self>
    where
        Error: From<E>,
    {
        let mut room = UniqueArc::<T>::new_uninit(flags)?;
        // SAFETY: The memory is ours, and an `Arc` never moves its value.
        unsafe {
            init.initialize(room.0.value.as_mut_ptr())?;
            Ok(room.assume_init().into())
        }
    }
}

impl<T: ?Sized> Clone for Arc<T> {
    fn clone(&self) -> Self {
        self.counted().references.fetch_add(1, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl<T: ?Sized> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T: ?Sized> Drop for Arc<T> {
    fn drop(&mut self) {
        if self.counted().references.fetch_sub(1, Ordering::Release) == 1 {
            // What the other owners did to the value comes before its drop.
            fence(Ordering::Acquire);
            // SAFETY: By the invariant, and this was the last reference.
            drop(unsafe { KBox::from_raw(self.0.as_ptr()) });
        }
    }
}

/// An [`Arc`] that has not been shared yet.
///
/// # Invariants
///
/// The count is one.
pub struct UniqueArc<T>(KBox<Counted<T>>);

impl<T> UniqueArc<T> {
    /// Room for a value.
    pub fn new_uninit(flags: Flags) -> Result<UniqueArc<MaybeUninit<T>>, AllocError> {
        let mut room = KBox::<Counted<MaybeUninit<T>>>::new_uninit(flags)?;
        // SAFETY: The memory is ours, and the count is the only field that must be written.
        unsafe {
            (&raw mut (*room.as_mut_ptr()).references).write(AtomicUsize::new(1));
            Ok(UniqueArc(room.assume_init()))
        }
    }
}

impl<T> UniqueArc<MaybeUninit<T>> {
    /// Moves `value` into it.
    pub fn write(mut self, value: T) -> UniqueArc<T> {
        self.0.value.write(value);
        // SAFETY: It has just been written.
        unsafe { self.assume_init() }
    }

    /// # Safety
    ///
    /// The value must have been written.
    unsafe fn assume_init(self) -> UniqueArc<T> {
        // SAFETY: By the caller's promise, and the two have one layout.
        UniqueArc(unsafe { KBox::from_raw(KBox::into_raw(self.0).cast()) })
    }
}

impl<T> From<UniqueArc<T>> for Arc<T> {
    fn from(unique: UniqueArc<T>) -> Self {
        // SAFETY: A box is never null.
        let counted = unsafe { NonNull::new_unchecked(KBox::into_raw(unique.0)) };
        Self(counted, PhantomData)
    }
}
