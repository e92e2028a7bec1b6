// SPDX-License-Identifier: GPL-2.0

//! The C declarations that the module and this crate name. The script `bind` generates them.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

include!(env!("FS_BINDINGS"));

/// A function in a kernel that runs 32-bit programs, and otherwise null.
pub const compat_ptr_ioctl: Option<unsafe extern "C" fn(*mut file, u32, usize) -> isize> = {
    #[cfg(CONFIG_COMPAT)]
    let function = Some(raw::compat_ptr_ioctl as _);
    #[cfg(not(CONFIG_COMPAT))]
    let function = None;
    function
};

// SAFETY: These hold only numbers, pointers and optional functions.
unsafe impl pin_init::Zeroable for address_space_operations {}
unsafe impl pin_init::Zeroable for file_operations {}
unsafe impl pin_init::Zeroable for iattr {}
unsafe impl pin_init::Zeroable for inode_operations {}
unsafe impl pin_init::Zeroable for quotactl_ops {}
unsafe impl pin_init::Zeroable for super_operations {}
unsafe impl pin_init::Zeroable for vm_operations_struct {}
