// SPDX-License-Identifier: GPL-2.0

//! Memory, whose allocation can fail.

mod boxed;
mod vec;

pub use boxed::KBox;
pub use vec::{IntoIter, KVVec};

use crate::{bindings, error::Error, error::Result, ffi::c_void, page::PAGE_SIZE};
use core::{alloc::Layout, ops::BitOr, ptr, ptr::NonNull};
use pin_init::PinInit;

/// The module keeps only short vectors in this, and for those the two do the same.
pub type KVec<T> = KVVec<T>;

/// There is not enough memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// How hard an allocation may try.
#[derive(Clone, Copy)]
pub struct Flags(bindings::gfp_t);

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The values of [`Flags`].
pub mod flags {
    use super::{bindings, Flags};

    /// It may sleep, and reclaim.
    pub const GFP_KERNEL: Flags = Flags(bindings::GFP_KERNEL);
    /// It may not sleep.
    pub const GFP_NOWAIT: Flags = Flags(bindings::GFP_NOWAIT);
    /// A failure is not logged.
    pub const __GFP_NOWARN: Flags = Flags(bindings::__GFP_NOWARN);
    /// The memory is cleared.
    pub const __GFP_ZERO: Flags = Flags(bindings::__GFP_ZERO);
}

/// An owner of memory in which a `T` can be made.
pub trait InPlaceInit<T> {
    /// The owner, in a form that cannot move the value.
    type Pinned;

    /// Allocates, and has `init` make the value there.
    fn pin_init<E>(init: impl PinInit<T, E>, flags: Flags) -> Result<Self::Pinned>
    where
        Error: From<E>;
}

type Allocator = unsafe extern "C" fn(usize, bindings::gfp_t) -> *mut c_void;

/// Room for `count` values, which is dangling if that is no bytes.
fn allocate<T>(allocator: Allocator, count: usize, flags: Flags) -> Result<NonNull<T>, AllocError> {
    // Up to a page, both allocators align to any power of two that divides the size.
    const { assert!(align_of::<T>() <= PAGE_SIZE) };
    match Layout::array::<T>(count).or(Err(AllocError))?.size() {
        0 => Ok(NonNull::dangling()),
        // SAFETY: Any size and flags may be asked for.
        size => NonNull::new(unsafe { allocator(size, flags.0) }.cast()).ok_or(AllocError),
    }
}

/// Drops `value` and frees its memory, which has `size` bytes.
///
/// # Safety
///
/// The memory must come from [`allocate`], and the caller must own both.
unsafe fn release<T: ?Sized>(value: *mut T, size: usize) {
    // SAFETY: By the caller's promise. The function frees what either allocator gave.
    unsafe {
        ptr::drop_in_place(value);
        if size != 0 {
            bindings::kvfree(value.cast());
        }
    }
}
