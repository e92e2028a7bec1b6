// SPDX-License-Identifier: GPL-2.0

//! C strings, and formatting into bytes.

use crate::alloc::{flags::GFP_KERNEL, KVec};
use crate::error::{code::ENOMEM, Result};
use crate::ffi::{c_char, CStr};
use core::fmt::{self, Write};

/// Passing a [`CStr`] to and from the kernel, whose `char` is not that of `core`.
pub trait CStrExt {
    /// # Safety
    ///
    /// `text` must be a C string that does not change during `'a`.
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self;

    /// The string, for C.
    fn as_char_ptr(&self) -> *const c_char;
}

impl CStrExt for CStr {
    #[inline]
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self {
        // SAFETY: By the caller's promise.
        unsafe { Self::from_ptr(text.cast()) }
    }

    #[inline]
    fn as_char_ptr(&self) -> *const c_char {
        as_char_ptr_in_const_context(self)
    }
}

/// [`CStrExt::as_char_ptr`], for constants.
#[inline]
pub const fn as_char_ptr_in_const_context(text: &CStr) -> *const c_char {
    text.as_ptr().cast()
}

/// `text` up to its NUL, or an empty string if it has none.
pub const fn terminated(text: &str) -> &CStr {
    match CStr::from_bytes_until_nul(text.as_bytes()) {
        Ok(text) => text,
        Err(_) => c"",
    }
}

/// A C string on the heap.
pub struct CString(KVec<u8>);

impl CString {
    /// Formats `text`.
    pub fn try_from_fmt(text: fmt::Arguments<'_>) -> Result<Self> {
        struct Growing(KVec<u8>);

        impl Write for Growing {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                let added = self.0.extend_from_slice(text.as_bytes(), GFP_KERNEL);
                added.or(Err(fmt::Error))
            }
        }

        let mut bytes = Growing(KVec::new());
        write!(bytes, "{text}\0").or(Err(ENOMEM))?;
        Ok(Self(bytes.0))
    }

    /// The string, for C.
    pub fn as_char_ptr(&self) -> *const c_char {
        self.0.as_ptr()
    }
}

/// Writes as much text as fits in a buffer, and fails if that is not all.
pub struct Formatter<'a> {
    buffer: &'a mut [u8],
    written: usize,
}

impl<'a> Formatter<'a> {
    /// Starts at the front of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, written: 0 }
    }

    /// How much of the buffer has been used.
    pub fn bytes_written(&self) -> usize {
        self.written
    }
}

impl Write for Formatter<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = &mut self.buffer[self.written..];
        let length = text.len().min(room.len());
        room[..length].copy_from_slice(&text.as_bytes()[..length]);
        self.written += length;
        (length == text.len()).then_some(()).ok_or(fmt::Error)
    }
}

/// Lends `action` as much of `text` as a message needs, as a C string on the stack.
#[inline(never)]
pub fn with_c_string<R>(text: fmt::Arguments<'_>, action: impl FnOnce(*const c_char) -> R) -> R {
    let mut buffer = [0; 384];
    let [room @ .., _terminator] = &mut buffer;
    let _is_whole = Formatter::new(room).write_fmt(text);
    action(buffer.as_ptr())
}
