// SPDX-License-Identifier: GPL-2.0

//! Folios of the page cache, each one page long.
//!
//! User space may write to a folio through a mapping at any time, even while it is locked. So its
//! bytes are only ever copied in and out, and never lent as a slice.

use crate::linux::bindings;
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    num::NonZeroUsize,
    ops::Range,
    ptr::{self, NonNull},
};
use kernel::{page::PAGE_SIZE, prelude::*};

/// A locked folio. Dropping it unlocks it.
///
/// # Invariants
///
/// Owns the lock of, and a reference to, a folio of one page in the cache of an inode that lives
/// for `'a`.
pub struct LockedFolio<'a>(NonNull<bindings::folio>, PhantomData<&'a ()>);

impl<'a> LockedFolio<'a> {
    /// # Safety
    ///
    /// The caller must hand over what the invariant says is owned.
    pub(super) unsafe fn from_raw(raw: *mut bindings::folio) -> Self {
        // SAFETY: A folio that we hold a reference to is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    /// # Safety
    ///
    /// As for [`from_raw`](Self::from_raw), but the caller hands over only the lock.
    pub(super) unsafe fn from_lock(raw: *mut bindings::folio) -> Self {
        // SAFETY: The page cache's reference keeps a locked folio alive while we take ours.
        unsafe {
            bindings::folio_get(raw);
            Self::from_raw(raw)
        }
    }

    /// Lends `action` a folio that the caller keeps locked.
    ///
    /// # Safety
    ///
    /// The caller must hold what the invariant says is owned.
    pub(super) unsafe fn borrow<R>(
        raw: *mut bindings::folio,
        action: impl FnOnce(&Self) -> R,
    ) -> R {
        // SAFETY: The value is never dropped, so it releases nothing.
        action(&ManuallyDrop::new(unsafe { Self::from_raw(raw) }))
    }

    /// Gives up the lock and the reference without releasing them.
    pub(super) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).as_raw()
    }

    pub(super) fn as_raw(&self) -> *mut bindings::folio {
        self.0.as_ptr()
    }

    /// The offset of its first byte in the file.
    pub fn position(&self) -> u64 {
        // SAFETY: The folio is valid, and the lock keeps it in its place.
        unsafe { bindings::folio_pos(self.as_raw()) as u64 }
    }

    /// Whether it holds the file's contents.
    pub fn is_uptodate(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_test_uptodate(self.as_raw()) }
    }

    /// Whether it waits to be written back.
    pub fn is_dirty(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_test_dirty(self.as_raw()) }
    }

    /// Fills it with the start of `contents`, then zeros, and marks it up to date.
    pub fn fill(&self, contents: &[u8]) {
        let length = contents.len().min(PAGE_SIZE);
        // SAFETY: Both ranges are within the folio, and together they initialize all of it.
        unsafe {
            bindings::memcpy_to_folio(self.as_raw(), 0, contents.as_ptr(), length);
            bindings::folio_zero_segment(self.as_raw(), length, PAGE_SIZE);
            bindings::folio_mark_uptodate(self.as_raw());
        }
    }

    /// Copies as much of it as fits into `out`. Fails if it is not up to date.
    pub fn copy_to(&self, out: &mut [u8]) -> Result {
        if !self.is_uptodate() {
            return Err(EIO);
        }
        let length = out.len().min(PAGE_SIZE);
        // SAFETY: `length` bytes are within both, and the folio's are initialized.
        unsafe { bindings::memcpy_from_folio(out.as_mut_ptr(), self.as_raw(), 0, length) };
        Ok(())
    }

    /// Zeroes `range` of it, and queues it for writeback. Fails if it is not up to date.
    pub fn zero_and_dirty(&self, range: Range<usize>) -> Result {
        if !self.is_uptodate() || range.start > range.end || range.end > PAGE_SIZE {
            return Err(EINVAL);
        }
        // SAFETY: The range is within the folio, which is locked.
        unsafe {
            bindings::folio_zero_segment(self.as_raw(), range.start, range.end);
            bindings::folio_mark_dirty(self.as_raw());
        }
        Ok(())
    }

    /// Whether the file system has attached a word to it.
    pub fn has_private(&self) -> bool {
        // SAFETY: The folio is valid, and the lock guards the word.
        !unsafe { bindings::folio_get_private(self.as_raw()) }.is_null()
    }

    /// Attaches a word, and returns the one that it replaces. If the folio leaves the cache with a
    /// word attached, that goes to `PageCacheOperations::release_private`.
    pub fn replace_private(&self, word: Option<NonZeroUsize>) -> Option<NonZeroUsize> {
        // SAFETY: The folio is valid, the lock guards the word, and nobody follows it as a pointer.
        unsafe {
            let old = bindings::folio_detach_private(self.as_raw());
            if let Some(word) = word {
                bindings::folio_attach_private(
                    self.as_raw(),
                    ptr::without_provenance_mut(word.get()),
                );
            }
            NonZeroUsize::new(old.addr())
        }
    }

    /// Unlocks a folio that `writeback_iter` returned, and marks it as being written.
    ///
    /// # Safety
    ///
    /// It must not be under writeback already.
    pub(super) unsafe fn start_writeback(self) -> WritebackFolio<'a> {
        let folio = WritebackFolio(self.0, PhantomData);
        let raw = self.into_raw();
        // SAFETY: We hold the lock. Our reference passes to `folio`.
        unsafe {
            bindings::folio_start_writeback(raw);
            bindings::folio_unlock(raw);
        }
        folio
    }
}

impl Drop for LockedFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe {
            bindings::folio_unlock(self.as_raw());
            bindings::folio_put(self.as_raw());
        }
    }
}

/// A folio that is being written back. Truncation and `fsync` wait until this is dropped.
///
/// # Invariants
///
/// Owns a reference to a folio, and its writeback flag.
pub struct WritebackFolio<'a>(NonNull<bindings::folio>, PhantomData<&'a ()>);

impl Drop for WritebackFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe {
            bindings::folio_end_writeback(self.0.as_ptr());
            bindings::folio_put(self.0.as_ptr());
        }
    }
}
