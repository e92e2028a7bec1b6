// SPDX-License-Identifier: GPL-2.0

//! Atomic values. C never sees them, so Rust's own will do.

use core::cell::UnsafeCell;
use core::sync::atomic::{self, fence, Ordering};

pub use Ordering::{Acquire, Relaxed, Release, SeqCst as Full};

/// A flag that threads share.
pub type AtomicFlag = Atomic<bool>;

/// A value that threads share.
#[repr(transparent)]
pub struct Atomic<T>(UnsafeCell<T>);

// SAFETY: A shared one is reached only by atomic operations.
unsafe impl<T: Send> Sync for Atomic<T> {}

impl<T> Atomic<T> {
    /// One that starts as `value`.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }
}

/// In the kernel's model, [`Full`] orders even plain accesses on both sides.
#[inline(always)]
fn ordered<T>(order: Ordering, operation: impl FnOnce(Ordering) -> T) -> T {
    if !matches!(order, Full) {
        return operation(order);
    }
    fence(Full);
    let result = operation(Relaxed);
    fence(Full);
    result
}

macro_rules! values {
    ($($value:ty: $atomic:ident),*) => {$(
        impl Atomic<$value> {
            #[inline]
            fn shared(&self) -> &atomic::$atomic {
                const { assert!(align_of::<$value>() == align_of::<atomic::$atomic>()) };
                // SAFETY: It is aligned, and is never reached in another way.
                unsafe { atomic::$atomic::from_ptr(self.0.get()) }
            }

            /// Its value.
            #[inline]
            pub fn load(&self, order: Ordering) -> $value {
                self.shared().load(order)
            }

            /// Gives it `value`.
            #[inline]
            pub fn store(&self, value: $value, order: Ordering) {
                self.shared().store(value, order);
            }

            /// Gives it `value`, and returns the one before.
            #[inline]
            pub fn xchg(&self, value: $value, order: Ordering) -> $value {
                ordered(order, |order| self.shared().swap(value, order))
            }
        }
    )*};
}

macro_rules! numbers {
    ($($value:ty: $atomic:ident),*) => {$(
        values!($value: $atomic);

        impl Atomic<$value> {
            /// Adds `amount`.
            #[inline]
            pub fn add(&self, amount: $value, order: Ordering) {
                self.fetch_add(amount, order);
            }

            /// Adds `amount`, and returns the value before.
            #[inline]
            pub fn fetch_add(&self, amount: $value, order: Ordering) -> $value {
                ordered(order, |order| self.shared().fetch_add(amount, order))
            }

            /// Takes `amount` off, and returns the value before.
            #[inline]
            pub fn fetch_sub(&self, amount: $value, order: Ordering) -> $value {
                ordered(order, |order| self.shared().fetch_sub(amount, order))
            }
        }
    )*};
}

values!(bool: AtomicBool);
numbers!(i32: AtomicI32, u32: AtomicU32, i64: AtomicI64, u64: AtomicU64, usize: AtomicUsize);
