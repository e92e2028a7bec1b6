// SPDX-License-Identifier: GPL-2.0

//! Swap files. The kernel reads and writes their pages on the device, with no call to the file system.

use super::{File, FileSystem, Inode, LockedInode, Operations};
use crate::linux::bindings;
use core::{marker::PhantomData, ops::Range};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*};

/// `swapon` and `swapoff`. In between, the VFS keeps the file from being changed.
pub(crate) trait SwapOperations: FileSystem {
    /// Gives all of `area` its place on the device. After a failure nothing uses what was added.
    fn start_swap(inode: &LockedInode<Self>, area: &mut SwapArea<'_>) -> Result;

    /// Learns that the kernel has done with those places.
    fn end_swap(inode: &Inode<Self>);
}

/// A swap area that is being set up: `struct swap_info_struct`.
///
/// # Invariants
///
/// `raw` is ours during `'a`, and its first `placed` pages have their extents.
pub(crate) struct SwapArea<'a> {
    raw: *mut c_void,
    pages: c_ulong,
    placed: c_ulong,
    extents: c_int,
    _call: PhantomData<&'a mut ()>,
}

impl SwapArea<'_> {
    /// Its size.
    pub(crate) fn bytes(&self) -> u64 {
        self.pages as u64 * PAGE_SIZE as u64
    }

    /// Puts the next pages in the whole pages of the device's `bytes`, as far as any are left.
    pub(crate) fn add(&mut self, bytes: Range<u64>) -> Result {
        let (first, end) = (
            bytes.start.div_ceil(PAGE_SIZE as u64),
            bytes.end / PAGE_SIZE as u64,
        );
        let count = (self.pages - self.placed).min(end.saturating_sub(first) as c_ulong);
        if count > 0 {
            // SAFETY: By the invariant, and these pages follow those.
            let added = unsafe { bindings::add_swap_pages(self.raw, self.placed, count, first) };
            to_result(added)?;
            (self.placed, self.extents) = (self.placed + count, self.extents + added);
        }
        Ok(())
    }
}

pub(super) unsafe extern "C" fn activate<T: Operations>(
    raw: *mut bindings::swap_info_struct,
    file: *mut bindings::file,
    span: *mut bindings::sector_t,
) -> c_int {
    // SAFETY: `swapon` has the file open and its inode locked, and the area is ours during the call.
    let (inode, pages) = unsafe {
        (
            LockedInode::<T>::from_raw((*file).f_inode),
            bindings::swap_pages(raw.cast()),
        )
    };
    let mut area = SwapArea {
        raw: raw.cast(),
        pages,
        placed: 0,
        extents: 0,
        _call: PhantomData,
    };
    if let Err(error) = T::start_swap(inode, &mut area) {
        return error.to_errno();
    }
    // A page without an extent would be a bug in the kernel's eyes.
    if area.placed < pages {
        T::end_swap(inode);
        return EINVAL.to_errno();
    }
    // SAFETY: `span` is the caller's variable.
    unsafe { span.write(pages as u64) };
    area.extents
}

pub(super) unsafe extern "C" fn deactivate<T: Operations>(file: *mut bindings::file) {
    // SAFETY: The caller has the file open.
    T::end_swap(unsafe { File::<T>::from_raw(file) }.inode());
}
