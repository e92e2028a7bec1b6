// SPDX-License-Identifier: GPL-2.0

//! A program's memory. The kernel checks each address as it copies.

use crate::error::{code::EFAULT, Result};
use crate::{bindings, ffi::CStr};

/// An address in the calling program.
#[derive(Clone, Copy)]
pub struct UserPtr(usize);

impl UserPtr {
    /// Wraps `address`.
    #[inline]
    pub fn from_addr(address: usize) -> Self {
        Self(address)
    }
}

/// Bytes in the calling program, for one copy in either direction.
pub struct UserSlice {
    address: usize,
    length: usize,
}

impl UserSlice {
    /// The `length` bytes at `start`.
    pub fn new(start: UserPtr, length: usize) -> Self {
        let address = start.0;
        Self { address, length }
    }

    /// Itself, as one type serves both directions.
    pub fn reader(self) -> Self {
        self
    }

    /// The same.
    pub fn writer(self) -> Self {
        self
    }

    /// Fills `out` from its start.
    pub fn read_slice(self, out: &mut [u8]) -> Result {
        let (to, length) = (out.as_mut_ptr().cast(), out.len());
        // SAFETY: The function writes only to the slice.
        let copy = || unsafe { bindings::read_user(to, self.address, length) };
        (length <= self.length && copy())
            .then_some(())
            .ok_or(EFAULT)
    }

    /// Copies `bytes` to its start.
    pub fn write_slice(self, bytes: &[u8]) -> Result {
        let (from, length) = (bytes.as_ptr().cast(), bytes.len());
        // SAFETY: The function reads only the slice.
        let copy = || unsafe { bindings::write_user(self.address, from, length) };
        (length <= self.length && copy())
            .then_some(())
            .ok_or(EFAULT)
    }

    /// Copies the C string at its start, cut short if `buffer` is.
    pub fn strcpy_into_buf(self, buffer: &mut [u8]) -> Result<&CStr> {
        let room = buffer.len().min(self.length);
        // SAFETY: The function writes at most `room` bytes.
        let copied =
            unsafe { bindings::read_user_string(buffer.as_mut_ptr(), self.address, room as isize) };
        let copied = usize::try_from(copied).or(Err(EFAULT))?;
        if copied == buffer.len() {
            *buffer.last_mut().ok_or(EFAULT)? = 0;
        }
        CStr::from_bytes_until_nul(&buffer[..room]).or(Err(EFAULT))
    }
}
