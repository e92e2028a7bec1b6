// SPDX-License-Identifier: GPL-2.0

//! What a file system can do to an inode's page cache: `struct address_space`.

use super::{to_loff, FileSystem, FileType, Inode, LockedFolio, LockedInode};
use super::{BLOCK_SIZE, MAX_FOLIO_PAGES};
use crate::linux::bindings;
use core::ops::Range;
use kernel::{
    error::{from_err_ptr, to_result},
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
    types::ScopeGuard,
};

/// The first and the last byte of `range`, which is how C takes it, unless it is empty.
fn inclusive(range: Range<u64>) -> Option<(i64, i64)> {
    (!range.is_empty()).then(|| (to_loff(range.start), to_loff(range.end - 1)))
}

/// Whether the first block boundary from `position` on lies within a page.
fn divides_page(position: u64) -> bool {
    let boundary = position.checked_next_multiple_of(BLOCK_SIZE as u64);
    boundary.is_some_and(|boundary| boundary % PAGE_SIZE as u64 != 0)
}

impl<T: FileSystem> Inode<T> {
    fn find_folio(&self, position: u64, flags: bindings::fgf_t) -> Result<LockedFolio<'_>> {
        // Other caches lack the operations that the kernel calls on a folio, or are never written.
        if !self.is(FileType::Regular) {
            return Err(EINVAL);
        }
        let index = c_ulong::try_from(i64::try_from(position)? >> PAGE_SHIFT)?;
        let mapping = self.mapping();
        // SAFETY: The mapping is valid. With `FGP_LOCK` the folio comes locked and counted.
        unsafe {
            let flags = flags | bindings::FGP_LOCK;
            let folio = bindings::__filemap_get_folio(mapping, index, flags, (*mapping).gfp_mask);
            Ok(LockedFolio::from_raw(from_err_ptr(folio)?))
        }
    }

    /// Locks a regular file's folio at `position` for a write. If there is none it adds an empty
    /// one, of at most `length` bytes or one page.
    pub(crate) fn folio_for_write(&self, position: u64, length: usize) -> Result<LockedFolio<'_>> {
        // SAFETY: The function only computes.
        let order = unsafe { bindings::fgf_set_order(length.max(PAGE_SIZE)) };
        self.find_folio(position, bindings::FGP_WRITEBEGIN | order)
    }

    /// Writes back the dirty folios in `range`, and waits for them.
    pub(crate) fn write_back(&self, range: Range<u64>) -> Result {
        inclusive(range).map_or(Ok(()), |(first, last)| {
            // SAFETY: The mapping is valid.
            to_result(unsafe {
                bindings::filemap_write_and_wait_range(self.mapping(), first, last)
            })
        })
    }

    /// The first page from `first` to `last` whose folio has `tag`.
    fn find_tagged(
        &self,
        mut first: c_ulong,
        last: c_ulong,
        tag: bindings::xa_mark_t,
    ) -> Option<c_ulong> {
        // SAFETY: The mapping is valid, and the search locks for itself. The folio is not used.
        let found =
            unsafe { bindings::xa_find(&raw mut (*self.mapping()).i_pages, &mut first, last, tag) };
        (!found.is_null()).then_some(first)
    }

    /// Locks the first folio that overlaps `range` and is dirty or being written back. It may be
    /// neither by then.
    pub(crate) fn next_unwritten(&self, range: Range<u64>) -> Option<LockedFolio<'_>> {
        let (first, last) = inclusive(range)?;
        let [mut first, last] = [first, last].map(|byte| (byte >> PAGE_SHIFT) as c_ulong);
        while first <= last {
            // In the order in which a folio has the tags, so that one is not missed by both.
            let dirty = self.find_tagged(first, last, bindings::PAGECACHE_TAG_DIRTY);
            let until = dirty.unwrap_or(last);
            let index = self
                .find_tagged(first, until, bindings::PAGECACHE_TAG_WRITEBACK)
                .or(dirty)?;
            match self.find_folio((index as u64) << PAGE_SHIFT, 0) {
                Ok(folio) => return Some(folio),
                Err(_) => first = index.checked_add(1)?,
            }
        }
        None
    }

    /// Drops the clean folios that overlap `range`. Fails with `EBUSY` if any are dirty.
    pub(crate) fn invalidate(&self, range: Range<u64>) -> Result {
        inclusive(range).map_or(Ok(()), |(first, last)| {
            let [first, last] = [first, last].map(|byte| (byte >> PAGE_SHIFT) as c_ulong);
            // SAFETY: The mapping is valid.
            to_result(unsafe {
                bindings::invalidate_inode_pages2_range(self.mapping(), first, last)
            })
        })
    }

    /// Keeps an error for the next `fsync` of every open file, and for `syncfs`.
    pub(crate) fn record_write_error(&self, error: Error) {
        // SAFETY: The mapping is valid.
        unsafe { bindings::mapping_set_error(self.mapping(), error.to_errno()) };
    }

    /// Holds off [`LockedInode::block_faults`] until the guard is dropped.
    pub(super) fn allow_faults(&self) -> impl Sized + '_ {
        // SAFETY: The mapping is valid.
        let lock = unsafe { &raw mut (*self.mapping()).invalidate_lock };
        // SAFETY: The lock lives as long as the inode.
        unsafe { bindings::down_read(lock) };
        // SAFETY: It was taken above, on this thread, as a raw pointer cannot be sent.
        ScopeGuard::new(move || unsafe { bindings::up_read(lock) })
    }
}

impl<T: FileSystem> LockedInode<T> {
    /// Until the guard is dropped, keeps reads from adding folios to the cache and mappings from
    /// dirtying clean ones. The holder must not touch user memory, which may map this file.
    pub(crate) fn block_faults(&self) -> impl Sized + '_ {
        // SAFETY: The mapping is valid.
        let lock = unsafe { &raw mut (*self.mapping()).invalidate_lock };
        // SAFETY: The lock lives as long as the inode.
        unsafe { bindings::down_write(lock) };
        // SAFETY: It was taken above, on this thread, as a raw pointer cannot be sent.
        ScopeGuard::new(move || unsafe { bindings::up_write(lock) })
    }

    /// Sets the length, and drops the cache beyond it, dirty or not.
    pub(crate) fn truncate_cache(&self, size: u64) {
        // SAFETY: The inode is valid and locked.
        unsafe { bindings::truncate_setsize(self.as_raw(), to_loff(size)) };
    }

    /// Drops the folios within `range`, dirty or not, and zeroes its part of those at the ends. The
    /// caller blocks faults, and the next store to any of the range's whole blocks takes one.
    pub(crate) fn punch_cache(&self, range: Range<u64>) {
        if let Some((first, last)) = inclusive(range.clone()) {
            // The kernel unmaps only whole pages.
            for edge in [range.start, range.end] {
                if edge % PAGE_SIZE as u64 != 0 {
                    let _ = self.find_folio(edge, 0).map(|folio| folio.write_protect());
                }
            }
            // SAFETY: The inode is valid and locked.
            unsafe { bindings::truncate_pagecache_range(self.as_raw(), first, last) };
        }
    }

    /// Writes back and drops every folio that overlaps `range`, whose contents are about to be
    /// replaced. The caller blocks faults.
    pub(crate) fn drop_cache(&self, range: Range<u64>) -> Result {
        // A folio that was only punched could stay, with zeros in place of the new contents.
        const FOLIO: u64 = (MAX_FOLIO_PAGES * PAGE_SIZE) as u64;
        let end = range.end.checked_next_multiple_of(FOLIO);
        let whole = range.start - range.start % FOLIO..end.unwrap_or(u64::MAX);
        self.write_back(whole.clone())?;
        self.punch_cache(whole);
        Ok(())
    }

    /// Readies the last page for the file to grow. It clears what a mapping may have stored after
    /// the end, and sees that the first store to any of the page's new blocks faults.
    pub(crate) fn prepare_growth(&self) {
        let size = self.size();
        let tail = size..size.next_multiple_of(PAGE_SIZE as u64);
        if tail.is_empty() {
            return;
        }
        // Nothing can have been stored in a folio that is missing, or has not been read.
        if let Ok(folio) = self.find_folio(size, 0) {
            if divides_page(size) {
                folio.write_protect();
            }
            let _ = folio.zero(tail);
        }
    }
}
