// SPDX-License-Identifier: GPL-2.0

//! The most recent additions to the kernel's crates that the module uses. `Kbuild` takes those
//! crates only if this compiles against them, which also needs the rustc that built them.

#![no_std]

use kernel::error::code::EDQUOT;
use kernel::iov::{IovIterDest, IovIterSource};
use kernel::module::this_module;
use kernel::prelude::{FromBytes, IntoBytes, KBox, KVVec, UserPtr, GFP_KERNEL};
use kernel::str::{as_char_ptr_in_const_context, CStrExt, Formatter};
use kernel::sync::{aref::ARef, atomic::AtomicFlag, SetOnce};
use zerocopy_derive::Immutable;

fn allocate() {
    let _ = KVVec::<u8>::zeroed(1, GFP_KERNEL);
    let _ = KBox::<[u8; 1]>::zeroed(GFP_KERNEL);
}
