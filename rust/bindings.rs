// SPDX-License-Identifier: GPL-2.0

//! The C declarations: the kernel crate's, and those that `Kbuild` generates from `helpers.c`.
//!
//! Where both have a name, ours wins. That matters for structures such as `fs_context`, which the
//! kernel crate knows only as opaque; a pointer is cast where the two meet.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn,
    unused_imports
)]

pub use kernel::bindings::*;
use kernel::ffi;

// The stand-in for the kernel crate has ours too.
#[cfg(not(STAND_IN))]
include!(env!("FS_BINDINGS"));
