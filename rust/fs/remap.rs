// SPDX-License-Identifier: GPL-2.0

//! Clones and deduplication, which lock two files at once.

use super::{File, FileSystem, Inode, LockedInode, Operations};
use crate::linux::bindings;
use core::{cell::Cell, ptr};
use kernel::{error::to_result, prelude::*, types::NotThreadSafe};

/// A checked request to clone or deduplicate.
///
/// Both files are locked, their faults are blocked and both ranges are written back. They start on
/// block boundaries, and end on one or at the end of the source. For deduplication they compared
/// equal.
pub(crate) struct Remap<'a, T: FileSystem> {
    /// The file whose blocks are to be shared.
    pub source: &'a Inode<T>,
    /// Where they start.
    pub source_offset: u64,
    /// The file that gets them. It may be the source.
    pub target: &'a LockedInode<T>,
    /// Where they go.
    pub target_offset: u64,
    /// The number of bytes, which is not zero.
    pub length: u64,
    /// The target, as it was opened.
    pub target_file: &'a File<T>,
    locks: &'a PairLock<'a, T>,
}

impl<T: FileSystem> Remap<'_, T> {
    /// Lets the source be read from now on, unless it is also the target.
    ///
    /// That lets its faults in too, so the caller must hold off stores through mappings itself.
    pub(crate) fn admit_readers(&self) {
        self.locks.share_source();
    }
}

/// Holds `i_rwsem` and `invalidate_lock` of two inodes, which may be one.
///
/// # Invariants
///
/// This task holds the target's for writing. It holds the source's for reading if `is_shared`,
/// which needs two inodes, and otherwise for writing.
struct PairLock<'a, T: FileSystem> {
    source: &'a Inode<T>,
    target: &'a Inode<T>,
    is_shared: Cell<bool>,
    _this_task: NotThreadSafe,
}

impl<'a, T: FileSystem> PairLock<'a, T> {
    fn new(source: &'a Inode<T>, target: &'a Inode<T>) -> Self {
        // SAFETY: The inodes are valid. The functions order them, or lock once if they are the same.
        unsafe {
            bindings::lock_two_nondirectories(source.as_raw(), target.as_raw());
            bindings::filemap_invalidate_lock_two(source.mapping(), target.mapping());
        }
        Self {
            source,
            target,
            is_shared: Cell::new(false),
            _this_task: NotThreadSafe,
        }
    }

    fn share_source(&self) {
        if !ptr::eq(self.source, self.target) && !self.is_shared.replace(true) {
            for lock in semaphores(self.source) {
                // SAFETY: By the invariant, it has been held for writing until now.
                unsafe { bindings::downgrade_write(lock) };
            }
        }
    }
}

impl<T: FileSystem> Drop for PairLock<'_, T> {
    fn drop(&mut self) {
        for lock in semaphores(self.target) {
            // SAFETY: By the invariant.
            unsafe { bindings::up_write(lock) };
        }
        for lock in semaphores(self.source) {
            if self.is_shared.get() {
                // SAFETY: By the invariant.
                unsafe { bindings::up_read(lock) };
            } else if !ptr::eq(self.source, self.target) {
                // SAFETY: By the invariant, and it is not one of those released above.
                unsafe { bindings::up_write(lock) };
            }
        }
    }
}

fn semaphores<T: FileSystem>(inode: &Inode<T>) -> [*mut bindings::rw_semaphore; 2] {
    // SAFETY: The inode and its mapping are valid.
    unsafe {
        [
            &raw mut (*inode.mapping()).invalidate_lock,
            &raw mut (*inode.as_raw()).i_rwsem,
        ]
    }
}

pub(super) unsafe extern "C" fn remap_file_range<T: Operations>(
    source_file: *mut bindings::file,
    source_offset: i64,
    target_file: *mut bindings::file,
    target_offset: i64,
    mut length: i64,
    flags: c_uint,
) -> i64 {
    if flags & !(bindings::REMAP_FILE_DEDUP | bindings::REMAP_FILE_ADVISORY) != 0 {
        return EINVAL.to_errno().into();
    }
    // SAFETY: The VFS has checked that both are open regular files on one superblock.
    let (source, target) = unsafe {
        (
            File::<T>::from_raw(source_file),
            File::from_raw(target_file),
        )
    };
    let locks = PairLock::new(source.inode(), target.inode());
    // SAFETY: The files are open and locked. This may shorten `length`.
    let prepared = to_result(unsafe {
        bindings::generic_remap_file_range_prep(
            source_file,
            source_offset,
            target_file,
            target_offset,
            &mut length,
            flags,
        )
    });
    let request = Remap {
        source: source.inode(),
        source_offset: source_offset as u64,
        // SAFETY: `locks` outlives the request, and holds the target's for writing.
        target: unsafe { LockedInode::from_raw(target.inode().as_raw()) },
        target_offset: target_offset as u64,
        length: length as u64,
        target_file: target,
        locks: &locks,
    };
    match prepared.and_then(|()| {
        if length == 0 {
            Ok(())
        } else {
            T::remap(&request)
        }
    }) {
        Ok(()) => length,
        Err(error) => error.to_errno().into(),
    }
}

/// With this the VFS tries no clone of its own, but it lets the files be on two superblocks.
pub(super) unsafe extern "C" fn copy_file_range<T: Operations>(
    source_file: *mut bindings::file,
    from: i64,
    target_file: *mut bindings::file,
    to: i64,
    length: usize,
    _flags: c_uint,
) -> isize {
    /// The result has to fit the `int` of a 32-bit program.
    const MOST: usize = 1 << 30;
    let length = length.min(MOST);
    // SAFETY: The VFS has checked that both are open regular files, which have this method.
    let (source, target) = unsafe {
        (
            File::<T>::from_raw(source_file),
            File::<T>::from_raw(target_file),
        )
    };
    let shared = if ptr::eq(source.inode().super_block(), target.inode().super_block()) {
        let flags = bindings::REMAP_FILE_CAN_SHORTEN;
        // SAFETY: They are on one superblock.
        unsafe { remap_file_range::<T>(source_file, from, target_file, to, length as i64, flags) }
    } else {
        match T::copy_across(
            source.inode(),
            from as u64,
            target,
            to as u64,
            length as u64,
        ) {
            Ok(done) => done as i64,
            Err(error) => return error.to_errno() as isize,
        }
    };
    if shared > 0 {
        return shared as isize;
    }
    // SAFETY: The files are open, and the VFS has checked the range.
    unsafe { bindings::splice_copy_file_range(source_file, from, target_file, to, length) }
}
