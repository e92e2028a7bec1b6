// SPDX-License-Identifier: GPL-2.0

//! Open files, and the steps from which a read or a write is put together.

use super::{to_count, to_loff, FileSystem, Inode, LockedInode};
use crate::linux::bindings;
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{
    error::to_result,
    iov::{IovIterDest, IovIterSource},
    prelude::*,
    types::{Opaque, ScopeGuard},
};

/// An open file or directory: `struct file`.
///
/// # Invariants
///
/// It is open on an [`Inode<T>`].
#[repr(transparent)]
pub(crate) struct File<T: FileSystem>(Opaque<bindings::file>, PhantomData<T>);

impl<T: FileSystem> File<T> {
    /// # Safety
    ///
    /// `raw` must meet the invariant for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::file) -> &'a Self {
        // SAFETY: `Self` is transparent.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::file {
        self.0.get()
    }

    /// Keeps it open until the guard is dropped.
    pub(super) fn hold(&self) -> impl Sized {
        let raw = self.0.get();
        // SAFETY: The file is open.
        unsafe { bindings::hold_file(raw) };
        // SAFETY: This gives back the reference that was taken above.
        ScopeGuard::new(move || unsafe { bindings::fput(raw) })
    }

    /// The inode that it is open on.
    pub(crate) fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariant.
        unsafe { Inode::from_raw((*self.0.get()).f_inode) }
    }

    /// The number of the directory that has the name by which it was opened. It is the inode's own
    /// for the root, and for a file that a handle has found without a path.
    pub(crate) fn parent_number(&self) -> u64 {
        // SAFETY: The file is open.
        unsafe { bindings::file_parent_number(self.0.get()) }
    }

    /// Fails unless the task owns the inode, or may act as if it did.
    pub(crate) fn check_owner(&self) -> Result {
        // SAFETY: The file is open.
        let is_owner = unsafe { bindings::file_owner_or_capable(self.0.get()) };
        is_owner.then_some(()).ok_or(EPERM)
    }

    /// Keeps the mount writable and not frozen until the guard is dropped. The VFS does this for
    /// every operation that changes something, except an ioctl.
    pub(crate) fn want_write(&self) -> Result<impl Sized + '_> {
        let raw = self.0.get();
        // SAFETY: The file is open.
        to_result(unsafe { bindings::mnt_want_write_file(raw) })?;
        // SAFETY: This ends what was started above.
        Ok(ScopeGuard::new(move || unsafe {
            bindings::mnt_drop_write_file(raw)
        }))
    }

    /// Writes back `range`, waits, and reports any write error that this file has not yet seen.
    pub(crate) fn write_back(&self, range: Range<u64>) -> Result {
        let (first, last) = (to_loff(range.start), to_loff(range.end.saturating_sub(1)));
        // SAFETY: The file is open.
        to_result(unsafe { bindings::file_write_and_wait_range(self.0.get(), first, last) })
    }

    /// Whether it was opened, mounted or flagged so that each change is durable at once.
    pub(crate) fn is_synchronous(&self) -> bool {
        // SAFETY: The file is open.
        let flags = unsafe { read_once!((*self.0.get()).f_flags) };
        flags & bindings::O_DSYNC != 0 || self.inode().is_synchronous()
    }

    /// Updates the access time, if the mount options call for it.
    pub(crate) fn mark_accessed(&self) {
        // SAFETY: The file is open.
        unsafe { bindings::file_accessed(self.0.get()) };
    }

    /// Updates the times and drops set-user-ID privileges, before the contents change.
    pub(crate) fn mark_modified(&self, inode: &LockedInode<T>) -> Result {
        self.check_is_open_on(inode)?;
        // SAFETY: The file is open, and its inode is locked.
        to_result(unsafe { bindings::file_modified(self.0.get()) })
    }

    fn check_is_open_on(&self, inode: &Inode<T>) -> Result {
        ptr::eq(self.inode(), inode).then_some(()).ok_or(EINVAL)
    }
}

/// One read or write in progress: `struct kiocb`.
///
/// # Invariants
///
/// `raw` is valid, and ours alone, during `'a`, and its file is `file`.
pub(crate) struct Kiocb<'a, T: FileSystem> {
    raw: *mut bindings::kiocb,
    file: &'a File<T>,
}

impl<'a, T: FileSystem> Kiocb<'a, T> {
    /// # Safety
    ///
    /// `raw` must be a request on a `File<T>` that is ours alone during `'a`.
    pub(super) unsafe fn from_raw(raw: *mut bindings::kiocb) -> Self {
        // SAFETY: A request keeps its file open.
        let file = unsafe { File::from_raw((*raw).ki_filp) };
        Self { raw, file }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::kiocb {
        self.raw
    }

    /// Whether it is direct, and its caller takes the result later.
    pub(super) fn is_deferrable(&self) -> bool {
        // SAFETY: By the invariant.
        self.is_direct() && !unsafe { bindings::is_sync_kiocb(self.raw) }
    }

    /// The file.
    pub(crate) fn file(&self) -> &'a File<T> {
        self.file
    }

    /// Whether it asks to bypass the page cache.
    pub(crate) fn is_direct(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { (*self.raw).ki_flags as u32 & bindings::IOCB_DIRECT != 0 }
    }

    /// The offset of the next byte.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: By the invariant. The VFS has refused negative offsets.
        unsafe { (*self.raw).ki_pos as u64 }
    }

    /// Moves past `count` bytes that were transferred directly.
    pub(crate) fn advance(&mut self, count: usize) {
        // SAFETY: By the invariant.
        unsafe { (*self.raw).ki_pos = to_loff(self.position().saturating_add(count as u64)) };
    }

    /// Reads through the page cache.
    pub(crate) fn read_cached(&mut self, destination: &mut IovIterDest<'_>) -> Result<usize> {
        // SAFETY: The request and the iterator are valid.
        to_count(unsafe { bindings::filemap_read(self.raw, destination.as_raw(), 0) })
    }

    /// Moves to the end for `O_APPEND` and shortens `source` to the size limits. Returns its length.
    pub(crate) fn check_write(
        &mut self,
        inode: &LockedInode<T>,
        source: &mut IovIterSource<'_>,
    ) -> Result<usize> {
        self.file.check_is_open_on(inode)?;
        // SAFETY: The request and the iterator are valid, and the inode is locked.
        to_count(unsafe { bindings::generic_write_checks(self.raw, source.as_raw()) })
    }

    /// Writes through the page cache, calling `begin_write` for each folio.
    pub(crate) fn write_cached(
        &mut self,
        inode: &LockedInode<T>,
        source: &mut IovIterSource<'_>,
    ) -> Result<usize> {
        self.file.check_is_open_on(inode)?;
        // SAFETY: The request and the iterator are valid, and the inode is locked. Only regular
        // files are written to, and their caches have `write_begin` and `write_end`.
        to_count(unsafe { bindings::generic_perform_write(self.raw, source.as_raw()) })
    }

    /// Copies as much of `source` as fits `buffer`, and gives it to `store`. If that fails, the
    /// request and `source` are as they were.
    pub(crate) fn write_through(
        &mut self,
        source: &mut IovIterSource<'_>,
        buffer: &mut [u8],
        store: impl FnOnce(&[u8]) -> Result,
    ) -> Result<usize> {
        let (to, from) = (buffer.as_mut_ptr().cast(), source.as_raw());
        // SAFETY: The iterator is valid, and the buffer has room for the count.
        let count = unsafe { bindings::take_from_iter(to, buffer.len(), from) };
        if count == 0 {
            return Err(EFAULT);
        }
        if let Err(error) = store(&buffer[..count]) {
            // SAFETY: The iterator has just given that many bytes.
            unsafe { bindings::give_back_to_iter(from, count) };
            return Err(error);
        }
        self.advance(count);
        Ok(count)
    }

    /// Makes the last `count` bytes durable if `O_SYNC` or the like asks for that.
    pub(crate) fn sync_if_asked(&mut self, count: usize) -> Result {
        // SAFETY: The request is valid.
        to_count(unsafe { bindings::generic_write_sync(self.raw, count as isize) }).map(drop)
    }
}
