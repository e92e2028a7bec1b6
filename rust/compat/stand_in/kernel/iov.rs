// SPDX-License-Identifier: GPL-2.0

//! The buffers of a read or a write.

use crate::{bindings, types::Opaque};
use core::marker::PhantomData;

/// A `struct iov_iter` over buffers that live for `'a`.
#[repr(transparent)]
pub struct IovIter<'a, const IS_DESTINATION: bool>(
    Opaque<bindings::iov_iter>,
    PhantomData<&'a mut [u8]>,
);

/// Where a read puts its bytes.
pub type IovIterDest<'a> = IovIter<'a, true>;
/// Where a write takes them from.
pub type IovIterSource<'a> = IovIter<'a, false>;

impl<const IS_DESTINATION: bool> IovIter<'_, IS_DESTINATION> {
    /// # Safety
    ///
    /// `raw` must be valid, of this direction, and the caller's alone for `'b`.
    pub unsafe fn from_raw<'b>(raw: *mut bindings::iov_iter) -> &'b mut Self {
        // SAFETY: `Self` is transparent.
        unsafe { &mut *raw.cast() }
    }

    /// The iterator, for C.
    pub fn as_raw(&mut self) -> *mut bindings::iov_iter {
        self.0.get()
    }

    /// The bytes that are left.
    pub fn len(&self) -> usize {
        // SAFETY: The iterator is valid.
        unsafe { bindings::iov_iter_count(self.0.get()) }
    }

    /// Whether no bytes are left.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl IovIterDest<'_> {
    /// Copies as much of `bytes` as it can, and returns how much that was.
    pub fn copy_to_iter(&mut self, bytes: &[u8]) -> usize {
        // SAFETY: The iterator is a valid destination, and the function reads only the slice.
        unsafe { bindings::copy_to_iter(bytes.as_ptr().cast(), bytes.len(), self.as_raw()) }
    }
}
