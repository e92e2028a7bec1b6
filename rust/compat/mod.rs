// SPDX-License-Identifier: GPL-2.0

//! What differs between kernels. The rest of the module is written for the newest.
//!
//! `probes.c` finds the differences, as `HAS_*`. `helpers.c` evens out the functions that we call,
//! and this file the methods that the kernel calls. `stand_in` replaces the kernel's Rust crates
//! where they are missing, which `STAND_IN` tells.

// As in `fs`: only the VFS may call the methods, through a table of `T`.
#![allow(clippy::missing_safety_doc)]

use super::bindings;
use super::fs::{create_named, prepare_mapping, to_status, Operations};
use core::fmt;
use kernel::prelude::*;

/// The first argument of `write_begin` and `write_end`.
#[cfg(HAS_WRITE_BEGIN_WITH_KIOCB)]
pub(super) type WriteOrigin = *const bindings::kiocb;
#[cfg(not(HAS_WRITE_BEGIN_WITH_KIOCB))]
pub(super) type WriteOrigin = *mut bindings::file;

pub(super) unsafe extern "C" fn create<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    #[cfg(not(HAS_CREATE_WITHOUT_EXCL))] _is_exclusive: bool,
) -> c_int {
    let mode = mode | bindings::S_IFREG as u16;
    // SAFETY: The arguments are the VFS's own.
    to_status(unsafe { create_named::<T>(idmap, directory, dentry, (mode, 0), None) })
}

#[cfg(HAS_MKDIR_RETURNING_DENTRY)]
type MkdirOutcome = *mut bindings::dentry;
#[cfg(not(HAS_MKDIR_RETURNING_DENTRY))]
type MkdirOutcome = c_int;

pub(super) unsafe extern "C" fn mkdir<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
) -> MkdirOutcome {
    let mode = mode | bindings::S_IFDIR as u16;
    // SAFETY: The arguments are the VFS's own.
    let created = unsafe { create_named::<T>(idmap, directory, dentry, (mode, 0), None) };
    #[cfg(HAS_MKDIR_RETURNING_DENTRY)]
    return created.map_or_else(Error::to_ptr, |()| core::ptr::null_mut());
    #[cfg(not(HAS_MKDIR_RETURNING_DENTRY))]
    return to_status(created);
}

/// `table`, with the method that maps a file.
pub(super) const fn with_mmap<T: Operations>(
    table: bindings::file_operations,
) -> bindings::file_operations {
    bindings::file_operations {
        #[cfg(HAS_MMAP_PREPARE)]
        mmap_prepare: Some(mmap_prepare::<T>),
        #[cfg(not(HAS_MMAP_PREPARE))]
        mmap: Some(mmap::<T>),
        ..table
    }
}

#[cfg(HAS_MMAP_PREPARE)]
unsafe extern "C" fn mmap_prepare<T: Operations>(area: *mut bindings::vm_area_desc) -> c_int {
    // SAFETY: The description is ours to complete, and its file is open.
    unsafe {
        let table = prepare_mapping::<T>((*area).file, bindings::area_writes_to_file(area));
        to_status(table.map(|table| (*area).vm_ops = table))
    }
}

#[cfg(not(HAS_MMAP_PREPARE))]
unsafe extern "C" fn mmap<T: Operations>(
    file: *mut bindings::file,
    area: *mut bindings::vm_area_struct,
) -> c_int {
    // SAFETY: The area is ours to complete, and the file is open.
    unsafe {
        let table = prepare_mapping::<T>(file, bindings::area_writes_to_file(area));
        to_status(table.map(|table| (*area).vm_ops = table))
    }
}

/// Lends `print` a format and its one argument, with which a function like `printf` gives `text`.
pub(super) fn as_printf<R>(
    text: fmt::Arguments<'_>,
    print: impl FnOnce(*const c_char, *const c_void) -> R,
) -> R {
    #[cfg(not(STAND_IN))]
    return print(c"%pA".as_char_ptr(), (&raw const text).cast());
    // `%pA` is missing, or calls the kernel's own `core`, which may be another compiler's.
    #[cfg(STAND_IN)]
    return kernel::str::with_c_string(text, |text| print(c"%s".as_char_ptr(), text.cast()));
}
