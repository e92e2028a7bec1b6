// SPDX-License-Identifier: GPL-2.0

//! Folios of the page cache.
//!
//! User space may write to a folio through a mapping at any time, even while it is locked. So its
//! bytes are only ever copied in and out. The exception is a folio that is not up to date, which no
//! mapping has.

use crate::linux::bindings;
use core::{
    cell::Cell,
    marker::PhantomData,
    mem::{ManuallyDrop, MaybeUninit},
    num::NonZeroUsize,
    ops::Range,
    ptr::{self, NonNull},
    slice,
};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*};

/// The size of a file's block, whatever the kernel's page. Folios are filled and copied by blocks.
pub(crate) const BLOCK_SIZE: usize = 4096;
/// The blocks in a page, which is the least that the kernel caches, maps or write-protects.
pub(crate) const PAGE_BLOCKS: usize = PAGE_SIZE / BLOCK_SIZE;
/// The most blocks in a folio. It leaves four bits of a word for each.
pub(crate) const MAX_FOLIO_BLOCKS: usize = usize::BITS as usize / 4;
/// The most pages in a folio.
pub(crate) const MAX_FOLIO_PAGES: usize = MAX_FOLIO_BLOCKS / PAGE_BLOCKS;
const _: () = assert!(MAX_FOLIO_PAGES > 0, "pages above 64 KiB are not supported");

/// Keeps a folio that is filled from becoming up to date.
const HELD_BACK: usize = 1 << (usize::BITS - 1);

/// A locked folio. Dropping it unlocks it.
///
/// # Invariants
///
/// Owns the lock of, and a reference to, a folio in the cache of an inode that lives for `'a`. The
/// folio is `pages` long. That is at most [`MAX_FOLIO_PAGES`], unless it is up to date and clean:
/// older kernels collapse a program's text into huge folios, whatever its file allows.
pub(crate) struct LockedFolio<'a> {
    raw: NonNull<bindings::folio>,
    position: u64,
    pages: usize,
    /// A bit for each block that `fill` has initialized, and [`HELD_BACK`].
    filled: Cell<usize>,
    _inode: PhantomData<&'a ()>,
}

impl<'a> LockedFolio<'a> {
    /// # Safety
    ///
    /// The caller must hand over what the invariant says is owned.
    pub(super) unsafe fn from_raw(raw: *mut bindings::folio) -> Self {
        // SAFETY: The folio is valid, and the lock keeps it from moving or being split.
        unsafe {
            Self {
                raw: NonNull::new_unchecked(raw),
                position: bindings::folio_pos(raw) as u64,
                pages: bindings::folio_nr_pages(raw),
                filled: Cell::new(0),
                _inode: PhantomData,
            }
        }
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
        self.raw.as_ptr()
    }

    /// The bytes of the file that it stands for.
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.position..self.position + (self.pages * PAGE_SIZE) as u64
    }

    /// How many pages long it is.
    pub(crate) fn pages(&self) -> usize {
        self.pages
    }

    /// Whether it is longer than a page.
    pub(crate) fn is_large(&self) -> bool {
        self.pages > 1
    }

    /// Which of its blocks holds the file's byte at `position`.
    fn block_at(&self, position: u64) -> Option<usize> {
        self.bytes()
            .contains(&position)
            .then(|| (position - self.position) as usize / BLOCK_SIZE)
    }

    /// Where the block at `position` starts in the folio, if that has it and is up to date.
    fn readable_block(&self, position: u64) -> Result<usize> {
        let block = self.block_at(position).filter(|_| self.is_uptodate());
        Ok(block.ok_or(EIO)? * BLOCK_SIZE)
    }

    /// Whether it holds the file's contents.
    pub(crate) fn is_uptodate(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_test_uptodate(self.as_raw()) }
    }

    /// Whether it waits to be written back.
    pub(crate) fn is_dirty(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_test_dirty(self.as_raw()) }
    }

    /// Whether it is being written back.
    pub(crate) fn is_under_writeback(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_test_writeback(self.as_raw()) }
    }

    /// Whether I/O may be about to write to it, which takes no page fault. It can err towards
    /// `true`: some I/O, such as a direct read from NFS, holds a mapped page without a pin.
    pub(crate) fn is_pinned(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe {
            bindings::folio_maybe_dma_pinned(self.as_raw())
                || !self.is_large() && bindings::folio_mapped(self.as_raw())
        }
    }

    /// Fills the block at `position` with the start of `contents`, then zeros, if the folio has
    /// that block and is not up to date. It is once all of its blocks are filled.
    pub(crate) fn fill(&self, position: u64, contents: &[u8]) {
        let Some(block) = self.block_at(position).filter(|_| !self.is_uptodate()) else {
            return;
        };
        let (start, length) = (block * BLOCK_SIZE, contents.len().min(BLOCK_SIZE));
        self.filled.set(self.filled.get() | 1 << block);
        // SAFETY: Both ranges are within the folio, and together they initialize the block.
        unsafe {
            bindings::memcpy_to_folio(self.as_raw(), start, contents.as_ptr(), length);
            if length < BLOCK_SIZE {
                bindings::folio_zero_segment(self.as_raw(), start + length, start + BLOCK_SIZE);
            }
        }
        self.mark_if_filled();
    }

    /// Keeps it from becoming up to date before [`release_if`](Self::release_if).
    pub(super) fn hold_back(&self) {
        self.filled.set(self.filled.get() | HELD_BACK);
    }

    /// Makes it up to date, if it has been filled and `is_sound`. Returns whether it is.
    pub(super) fn release_if(&self, is_sound: impl FnOnce() -> bool) -> bool {
        self.filled.set(self.filled.get() & !HELD_BACK);
        if !self.is_uptodate() && self.is_filled() && is_sound() {
            self.mark_if_filled();
        }
        self.filled.set(0);
        self.is_uptodate()
    }

    fn is_filled(&self) -> bool {
        self.filled.get() == (1 << (self.pages * PAGE_BLOCKS)) - 1
    }

    fn mark_if_filled(&self) {
        if self.is_filled() {
            // SAFETY: The folio is locked, and all of it has been initialized.
            unsafe { bindings::folio_mark_uptodate(self.as_raw()) };
        }
    }

    /// Forgets that the blocks at these offsets were filled, as a device is about to change them.
    pub(super) fn unfill(&mut self, offsets: Range<usize>) {
        let below = |offset: usize| (1_usize << (offset / BLOCK_SIZE)) - 1;
        *self.filled.get_mut() &= !(below(offsets.end) ^ below(offsets.start));
    }

    /// Shows `check` each block at these offsets, with its position in the file, unless the folio is
    /// up to date. Those that pass count as filled.
    ///
    /// # Safety
    ///
    /// They must be whole blocks within the folio, and have been initialized.
    pub(super) unsafe fn fill_if(
        &mut self,
        offsets: Range<usize>,
        check: &mut impl FnMut(u64, &[u8]) -> bool,
    ) {
        if self.is_uptodate() {
            return;
        }
        // High memory is mapped a page at a time, and other memory always is.
        let step = if cfg!(CONFIG_HIGHMEM) {
            BLOCK_SIZE
        } else {
            offsets.len().max(1)
        };
        for offset in offsets.step_by(step) {
            let (mut position, mut bit) =
                (self.position + offset as u64, 1 << (offset / BLOCK_SIZE));
            // SAFETY: The mapping has `step` bytes. Nothing changes them meanwhile: the folio is
            // locked, is borrowed from whoever could fill it, and no program has it mapped.
            unsafe {
                let start = bindings::kmap_local_folio(self.as_raw(), offset);
                for block in slice::from_raw_parts(start.cast(), step).chunks_exact(BLOCK_SIZE) {
                    *self.filled.get_mut() |= if check(position, block) { bit } else { 0 };
                    (position, bit) = (position.wrapping_add(BLOCK_SIZE as u64), bit << 1);
                }
                bindings::kunmap_local(start);
            }
        }
        self.mark_if_filled();
    }

    /// Fills its first block with the start of `contents`, and all the rest with zeros, unless it
    /// is up to date.
    pub(crate) fn fill_all(&self, mut contents: &[u8]) {
        for position in self.bytes().step_by(BLOCK_SIZE) {
            self.fill(position, core::mem::take(&mut contents));
        }
    }

    /// Puts the first `length` bytes of the block at `position` in `out`, then zeros. Fails unless
    /// the folio has that block and is up to date.
    pub(crate) fn copy_block(
        &self,
        position: u64,
        length: usize,
        mut out: KBox<MaybeUninit<[u8; BLOCK_SIZE]>>,
    ) -> Result<KBox<[u8; BLOCK_SIZE]>> {
        let (start, length) = (self.readable_block(position)?, length.min(BLOCK_SIZE));
        // SAFETY: The block is within the folio and initialized. The two steps cover all of `out`.
        unsafe {
            let bytes = out.as_mut_ptr().cast::<u8>();
            bindings::memcpy_from_folio(bytes, self.as_raw(), start, length);
            bytes.add(length).write_bytes(0, BLOCK_SIZE - length);
            Ok(out.assume_init())
        }
    }

    /// Whether the folio is up to date, and has nothing but zeros in the block at `position`.
    pub(crate) fn is_zero_block(&self, position: u64) -> bool {
        const STEP: usize = 128;
        let is_zero = |offset| {
            let mut bytes = [0; STEP];
            // SAFETY: `STEP` divides a block, so the bytes are within the folio, and initialized.
            unsafe { bindings::memcpy_from_folio(bytes.as_mut_ptr(), self.as_raw(), offset, STEP) };
            bytes == [0; STEP]
        };
        self.readable_block(position)
            .is_ok_and(|start| (start..start + BLOCK_SIZE).step_by(STEP).all(is_zero))
    }

    /// Makes the next store through any mapping of it fault.
    pub(super) fn write_protect(&self) {
        // SAFETY: The folio is locked. What the page tables knew of stores passes to its flag.
        unsafe {
            if bindings::folio_mkclean(self.as_raw()) != 0 {
                bindings::folio_mark_dirty(self.as_raw());
            }
        }
    }

    /// Zeroes the file's bytes in `range`. Fails unless the folio has them and is up to date.
    pub(super) fn zero(&self, range: Range<u64>) -> Result {
        let own = self.bytes();
        if !self.is_uptodate() || ![own.start, range.start, range.end, own.end].is_sorted() {
            return Err(EINVAL);
        }
        let [start, end] = [range.start, range.end].map(|byte| (byte - own.start) as usize);
        // SAFETY: The range is within the folio, which is locked.
        unsafe { bindings::folio_zero_segment(self.as_raw(), start, end) };
        Ok(())
    }

    /// Zeroes the file's bytes in `range`, and queues the folio for writeback.
    pub(crate) fn zero_and_dirty(&self, range: Range<u64>) -> Result {
        self.zero(range)?;
        // SAFETY: The folio is locked.
        unsafe { bindings::folio_mark_dirty(self.as_raw()) };
        Ok(())
    }

    /// Waits until an earlier state of it is no longer being written back.
    pub(crate) fn wait_for_writeback(&self) {
        // SAFETY: The folio is valid.
        unsafe { bindings::folio_wait_writeback(self.as_raw()) };
    }

    /// Takes a regular file's folio out of the cache and of all mappings, dirty or not.
    pub(crate) fn remove(self) -> Result {
        self.wait_for_writeback();
        let raw = self.as_raw();
        // SAFETY: The folio is locked, in its owner's cache, and not under writeback.
        to_result(unsafe { bindings::generic_error_remove_folio(bindings::folio_owner(raw), raw) })
    }

    /// The word that the file system has attached to it.
    pub(crate) fn private(&self) -> Option<NonZeroUsize> {
        // SAFETY: The folio is valid, and the lock guards the word.
        NonZeroUsize::new(unsafe { bindings::folio_get_private(self.as_raw()) }.addr())
    }

    /// Attaches a word, and returns the one that it replaces. The kernel does not split a folio
    /// that has one, and calls `PageCacheOperations::abandon` before it drops any of it.
    pub(crate) fn replace_private(&self, word: Option<NonZeroUsize>) -> Option<NonZeroUsize> {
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
        let folio = WritebackFolio(self.raw, PhantomData);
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
pub(crate) struct WritebackFolio<'a>(NonNull<bindings::folio>, PhantomData<&'a ()>);

impl Drop for WritebackFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe {
            bindings::folio_end_writeback(self.0.as_ptr());
            bindings::folio_put(self.0.as_ptr());
        }
    }
}
