// SPDX-License-Identifier: GPL-2.0

//! Errors, as the kernel's negative numbers.

use crate::{alloc::AllocError, bindings, ffi::c_int};
use core::num::{NonZeroI32, TryFromIntError};
use core::{convert::Infallible, fmt, ptr, str::Utf8Error};

const MAX_ERRNO: c_int = bindings::MAX_ERRNO as c_int;

/// An errno.
///
/// # Invariants
///
/// The number is from `-MAX_ERRNO` to -1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(NonZeroI32);

/// A value or an errno.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// The errors by name.
#[allow(missing_docs)]
pub mod code {
    use super::{bindings, c_int, Error};

    macro_rules! codes {
        ($($name:ident)*) => {
            $(pub const $name: Error = Error::checked(-(bindings::$name as c_int)).unwrap();)*
        };
    }

    codes! {
        E2BIG EACCES EAGAIN EBADMSG EBUSY ECHILD EDQUOT EEXIST EFAULT EFBIG EILSEQ EINTR EINVAL EIO
        EISDIR EMLINK ENAMETOOLONG ENODATA ENODEV ENOENT ENOMEM ENOPARAM ENOSPC ENOTDIR ENOTEMPTY
        ENOTTY ENXIO EOPNOTSUPP EOVERFLOW EPERM ERANGE EROFS ESHUTDOWN ESRCH ESTALE ETXTBSY EUCLEAN
        EXDEV
    }
}

impl Error {
    #[inline]
    const fn checked(errno: c_int) -> Option<Self> {
        match NonZeroI32::new(errno) {
            Some(number) if -MAX_ERRNO <= errno && errno < 0 => Some(Self(number)),
            _ => None,
        }
    }

    /// The error of a negative number. One that is no errno gives `EINVAL`.
    #[inline]
    pub fn from_errno(errno: c_int) -> Self {
        Self::checked(errno).unwrap_or(code::EINVAL)
    }

    /// The negative number.
    #[inline]
    pub fn to_errno(self) -> c_int {
        self.0.get()
    }

    /// The error in the place of a pointer.
    pub fn to_ptr<T>(self) -> *mut T {
        ptr::without_provenance_mut(self.to_errno() as usize)
    }
}

macro_rules! conversions {
    ($($from:ty => $name:ident),*) => {$(
        impl From<$from> for Error {
            #[inline]
            fn from(_: $from) -> Self {
                code::$name
            }
        }
    )*};
}

conversions!(AllocError => ENOMEM, TryFromIntError => EINVAL, Utf8Error => EINVAL, fmt::Error => EINVAL);

impl From<Infallible> for Error {
    #[inline]
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

/// Fails if a C function has returned a negative number.
#[inline]
pub fn to_result(status: c_int) -> Result {
    match status {
        0.. => Ok(()),
        _ => Err(Error::from_errno(status)),
    }
}

/// Fails if a C function has returned an error in the place of a pointer.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    let errno = c_int::try_from(pointer.addr() as isize).ok();
    errno.and_then(Error::checked).map_or(Ok(pointer), Err)
}
