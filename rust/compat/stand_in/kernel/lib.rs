// SPDX-License-Identifier: GPL-2.0

//! Stands in for the `kernel` crate, where a kernel does not offer one that the module can use.
//!
//! It has the items that the module names, under the same paths, and no others.

#![no_std]
#![feature(coerce_unsized, unsize)]

pub mod alloc;
pub mod bindings;
pub mod error;
pub mod iov;
pub mod module;
pub mod print;
pub mod seq_file;
pub mod str;
pub mod sync;
pub mod task;
pub mod time;
pub mod types;
pub mod uaccess;
pub mod workqueue;

pub use module::{Module, ThisModule};

/// C's types, as the kernel has them: `char` is unsigned, and `long` is a word.
#[allow(missing_docs, non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{
        c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void, CStr,
    };
    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// What most files need.
pub mod prelude {
    pub use crate::alloc::{flags::*, InPlaceInit, KBox, KVVec, KVec};
    pub use crate::error::{code::*, Error, Result};
    pub use crate::ffi::*;
    pub use crate::{module, pr_err, pr_info, str::CStrExt as _, uaccess::UserPtr, ThisModule};
    pub use core::pin::Pin;
    pub use pin_init::PinInit;
    pub use zerocopy::{FromBytes, IntoBytes};
    pub use zerocopy_derive::{FromBytes, IntoBytes};
}

/// The kernel's page.
pub mod page {
    /// The bits of an offset within a page.
    pub const PAGE_SHIFT: usize = crate::bindings::PAGE_SHIFT;
    /// The bytes in a page.
    pub const PAGE_SIZE: usize = 1 << PAGE_SHIFT;
}

/// Processors.
pub mod cpu {
    /// One more than the highest number that a processor can have.
    pub fn nr_cpu_ids() -> u32 {
        // SAFETY: The function only reads a number that is set during boot.
        unsafe { crate::bindings::possible_cpu_ids() }
    }
}

/// The numbers of ioctls whose argument points to a `T`.
#[allow(non_snake_case)]
pub mod ioctl {
    use crate::bindings;

    const fn command<T>(direction: u32, group: u32, number: u32) -> u32 {
        (direction << bindings::_IOC_DIRSHIFT)
            | ((size_of::<T>() as u32) << bindings::_IOC_SIZESHIFT)
            | (group << bindings::_IOC_TYPESHIFT)
            | (number << bindings::_IOC_NRSHIFT)
    }

    /// One that the program reads.
    pub const fn _IOR<T>(group: u32, number: u32) -> u32 {
        command::<T>(bindings::_IOC_READ, group, number)
    }

    /// One that the program writes.
    pub const fn _IOW<T>(group: u32, number: u32) -> u32 {
        command::<T>(bindings::_IOC_WRITE, group, number)
    }

    /// One that it writes and then reads.
    pub const fn _IOWR<T>(group: u32, number: u32) -> u32 {
        _IOR::<T>(group, number) | _IOW::<T>(group, number)
    }
}
