// SPDX-License-Identifier: GPL-2.0

//! Folding the case of names, by the kernel's tables of Unicode 12.1.

use super::bindings;
use core::{
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{error::from_err_ptr, prelude::*};

/// Null, or what `load_unicode` gave. They may be a module, so they are loaded for the first volume
/// that needs them.
static TABLES: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// The tables, which stay until [`unload`].
pub(super) fn load() -> Result<*mut c_void> {
    let loaded = TABLES.load(Ordering::Acquire);
    if !loaded.is_null() {
        return Ok(loaded);
    }
    // SAFETY: The function has no requirements.
    let new = from_err_ptr(unsafe { bindings::load_unicode() })?;
    let set = TABLES.compare_exchange(loaded, new, Ordering::AcqRel, Ordering::Acquire);
    Ok(set.map_or_else(
        |other| {
            // SAFETY: Nobody else has seen ours.
            unsafe { bindings::unload_unicode(new) };
            other
        },
        |_| new,
    ))
}

/// # Safety
///
/// Nothing may use the tables any more.
pub(super) unsafe fn unload() {
    let loaded = TABLES.swap(ptr::null_mut(), Ordering::Acquire);
    if !loaded.is_null() {
        // SAFETY: By the caller's promise.
        unsafe { bindings::unload_unicode(loaded) };
    }
}

/// Puts `name`, folded, in `out`, and returns its length. Gives `None` if it is not UTF-8 or `out` is
/// too short, and fails if no mount has loaded the tables.
pub(crate) fn fold_case(name: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
    let (tables, length) = (TABLES.load(Ordering::Acquire), name.len().try_into()?);
    if tables.is_null() {
        return Err(EOPNOTSUPP);
    }
    // SAFETY: The tables are loaded, and both buffers have the lengths given.
    let folded =
        unsafe { bindings::fold_case(tables, name.as_ptr(), length, out.as_mut_ptr(), out.len()) };
    Ok(usize::try_from(folded).ok())
}
