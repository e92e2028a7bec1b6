// SPDX-License-Identifier: GPL-2.0

//! How the page cache calls a file system: to read, to write back, and before a folio is changed.

use super::readahead::readahead;
use super::{
    swap, to_loff, to_status, FileSystem, Inode, LockedFolio, LockedInode, Operations,
    WritebackFolio,
};
use crate::linux::{bindings, compat, io_group::IoGroup};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
    sync::atomic::Atomic,
};

/// Operations on the contents of regular files and symbolic links.
pub(crate) trait PageCacheOperations: FileSystem {
    /// Fills folios, which are in ascending order. It may run on another thread than the reader's.
    fn read_folios(inode: &Inode<Self>, folios: &mut [LockedFolio<'_>]) -> Result;

    /// Where the calls are counted that are asking for its contents to be read in advance.
    fn advisers(inode: &Inode<Self>) -> &Atomic<u32>;

    /// The bytes that are worth reading along with `range`, which is short.
    fn widen(inode: &Inode<Self>, range: Range<u64>) -> Range<u64>;

    /// Replaces a large folio with single pages. This is done to one that readahead has failed to
    /// fill, so that a bad page does not take its neighbours with it, and to one that a mapping is
    /// about to change, as the kernel would not tell which of its pages do. It may instead only
    /// ready the folio for that, as the caller looks again.
    fn split(inode: &Inode<Self>, folio: LockedFolio<'_>) -> Result;

    /// Stores dirty folios. This runs without the inode's lock, and must not take it.
    fn write_back(inode: &Inode<Self>, folios: &mut Writeback<'_>) -> Result;

    /// Locks the folio at the start of `range`, which `write` is about to change as far as the
    /// folio goes. Unless that is all of it, it must be up to date.
    fn begin_write(inode: &LockedInode<Self>, range: Range<u64>) -> Result<LockedFolio<'_>>;

    /// Locks the page that a shared mapping is about to change. Returns `None` if that is gone.
    fn begin_mapped_write<'a>(
        inode: &Inode<Self>,
        fault: &WriteFault<'a>,
    ) -> Result<Option<LockedFolio<'a>>>;

    /// Learns that `range` of a folio with a private word will not be written back: it was
    /// truncated, or a write copied nothing. If that is all of the folio, the word must go.
    fn abandon(inode: &Inode<Self>, folio: &LockedFolio<'_>, range: Range<u64>);
}

/// The dirty folios that are to be written now, in ascending order. They are chosen before the
/// first is returned, so a writer that runs meanwhile adds none.
///
/// # Invariants
///
/// `mapping` and `control` are valid during `'a`. `last` is what `writeback_iter` last returned.
pub(crate) struct Writeback<'a> {
    mapping: *mut bindings::address_space,
    control: *mut bindings::writeback_control,
    last: *mut bindings::folio,
    finished: bool,
    _inode: PhantomData<&'a ()>,
}

impl<'a> Writeback<'a> {
    /// Moves the start down to the byte that `position` gives, if it is above that. This has no
    /// effect after the first call of [`next`](Self::next).
    pub(crate) fn start_no_later_than(&mut self, position: impl FnOnce() -> u64) {
        // SAFETY: By the invariant. Any start is valid, and the kernel keeps the place of cyclic
        // writeback with no lock.
        unsafe {
            if (*self.control).range_cyclic() != 0 {
                let place = &raw mut (*self.mapping).writeback_index;
                let limit = c_ulong::try_from(position() >> PAGE_SHIFT).unwrap_or(c_ulong::MAX);
                place.write_volatile(place.read_volatile().min(limit));
            } else if (*self.control).range_start > 0 {
                let limit = to_loff(position());
                (*self.control).range_start = (*self.control).range_start.min(limit);
            }
        }
    }

    /// The group that has dirtied most of the file, and is to pay for this.
    pub(crate) fn payer(&self) -> Option<IoGroup> {
        // SAFETY: By the invariant.
        unsafe { IoGroup::of_writeback(self.control) }
    }

    /// Marks the next folio clean and write-protects it, lets `copy` see it locked, and returns it
    /// as under writeback. A change after that dirties it again.
    pub(crate) fn next<R>(
        &mut self,
        copy: impl FnOnce(&LockedFolio<'a>) -> R,
    ) -> Option<(WritebackFolio<'a>, R)> {
        if self.finished {
            return None;
        }
        let (mapping, control) = (self.mapping, self.control);
        // SAFETY: By the invariant. The iterator's batch holds a reference to `last`.
        self.last = unsafe { bindings::writeback_iter(mapping, control, self.last, &mut 0) };
        self.finished = self.last.is_null();
        // SAFETY: The folio comes locked, for us to unlock, and not under writeback.
        (!self.finished).then(|| unsafe {
            let folio = LockedFolio::from_lock(self.last);
            bindings::account_cgroup_owner(control, self.last);
            let copied = copy(&folio);
            (folio.start_writeback(), copied)
        })
    }
}

impl Drop for Writeback<'_> {
    /// The iterator must run to its end to release its batch. What is left stays dirty.
    fn drop(&mut self) {
        let control = self.control;
        // SAFETY: The folio is locked, and belongs to this writeback.
        let redirty = |folio: &LockedFolio<'_>| unsafe {
            bindings::folio_redirty_for_writepage(control, folio.as_raw())
        };
        while self.next(redirty).is_some() {}
    }
}

/// A store through a shared mapping to a folio that is write-protected.
///
/// # Invariants
///
/// The fault holds a reference to `folio`, which was in `mapping`, during `'a`.
pub(crate) struct WriteFault<'a> {
    folio: *mut bindings::folio,
    mapping: *mut bindings::address_space,
    _inode: PhantomData<&'a ()>,
}

impl<'a> WriteFault<'a> {
    /// The bytes of the file that its page stands for.
    pub(crate) fn bytes(&self) -> Range<u64> {
        // SAFETY: By the invariant the folio is valid.
        let start = unsafe { bindings::folio_pos(self.folio) } as u64;
        start..start + PAGE_SIZE as u64
    }

    /// Locks the folio, unless it has been truncated since the fault began.
    pub(crate) fn lock(&self) -> Option<LockedFolio<'a>> {
        // SAFETY: By the invariant the folio is valid. One that has left the cache is only dropped.
        unsafe {
            bindings::folio_lock(self.folio);
            let folio = LockedFolio::from_lock(self.folio);
            (bindings::folio_owner(self.folio) == self.mapping).then_some(folio)
        }
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const OPERATIONS: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            read_folio: Some(read_folio::<T>),
            readahead: Some(readahead::<T>),
            writepages: Some(writepages::<T>),
            write_begin: Some(write_begin::<T>),
            write_end: Some(write_end::<T>),
            dirty_folio: Some(bindings::filemap_dirty_folio),
            invalidate_folio: Some(invalidate_folio::<T>),
            release_folio: Some(release_folio::<T>),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(bindings::filemap_migrate_folio),
            swap_activate: Some(swap::activate::<T>),
            swap_deactivate: Some(swap::deactivate::<T>),
            error_remove_folio: Some(bindings::generic_error_remove_folio),
            ..pin_init::zeroed()
        };

    pub(super) const MAPPING: &'static bindings::vm_operations_struct =
        &bindings::vm_operations_struct {
            fault: Some(bindings::filemap_fault),
            map_pages: Some(bindings::filemap_map_pages),
            page_mkwrite: Some(page_mkwrite::<T>),
            ..pin_init::zeroed()
        };
}

/// # Safety
///
/// `folio` must be locked and in the cache of an `Inode<T>` during `'a`.
unsafe fn owner<'a, T: FileSystem>(folio: *mut bindings::folio) -> &'a Inode<T> {
    // SAFETY: Eviction has to lock each folio to remove it, so the inode still has its data.
    unsafe { Inode::from_raw((*bindings::folio_owner(folio)).host) }
}

unsafe extern "C" fn read_folio<T: Operations>(
    _file: *mut bindings::file,
    raw: *mut bindings::folio,
) -> c_int {
    // SAFETY: The folio comes locked, for us to unlock. The reader keeps the inode alive.
    let (inode, folio) = unsafe { (owner::<T>(raw), LockedFolio::from_lock(raw)) };
    if !folio.is_large() {
        return to_status(T::read_folios(inode, &mut [folio]));
    }
    let look_again = bindings::positive_aop_returns_AOP_TRUNCATED_PAGE as c_int;
    T::split(inode, folio).map_or_else(Error::to_errno, |()| look_again)
}

unsafe extern "C" fn writepages<T: Operations>(
    mapping: *mut bindings::address_space,
    control: *mut kernel::bindings::writeback_control,
) -> c_int {
    // SAFETY: The caller keeps the inode from eviction.
    let inode = unsafe { Inode::<T>::from_raw((*mapping).host) };
    let control = control.cast::<bindings::writeback_control>();
    // SAFETY: The control is ours during the call.
    let (start, was_tagged) = unsafe {
        let asked = ((*control).range_start, (*control).tagged_writepages());
        (*control).set_tagged_writepages(1);
        asked
    };
    let mut folios = Writeback {
        mapping,
        control,
        last: ptr::null_mut(),
        finished: false,
        _inode: PhantomData,
    };
    let written = T::write_back(inode, &mut folios);
    drop(folios);
    // SAFETY: As above. The caller may use it for another inode.
    unsafe {
        (*control).range_start = start;
        (*control).set_tagged_writepages(was_tagged);
    }
    to_status(written)
}

unsafe extern "C" fn write_begin<T: Operations>(
    _origin: compat::WriteOrigin,
    mapping: *mut bindings::address_space,
    position: i64,
    length: c_uint,
    out: *mut *mut bindings::folio,
    _private: *mut *mut c_void,
) -> c_int {
    // SAFETY: Only `Kiocb::write_cached` leads here, and it demands the lock.
    let inode = unsafe { LockedInode::<T>::from_raw((*mapping).host) };
    let position = position as u64;
    let folio = T::begin_write(inode, position..position + u64::from(length)).and_then(|folio| {
        // SAFETY: The folio is locked.
        let is_own = unsafe { bindings::folio_owner(folio.as_raw()) } == mapping;
        let is_right = is_own && folio.bytes().contains(&position);
        is_right.then_some(folio).ok_or(EIO)
    });
    // SAFETY: `out` is the caller's variable. It passes the folio on to `write_end`.
    to_status(folio.map(|folio| unsafe { out.write(folio.into_raw()) }))
}

unsafe extern "C" fn write_end<T: Operations>(
    _origin: compat::WriteOrigin,
    mapping: *mut bindings::address_space,
    position: i64,
    _length: c_uint,
    copied: c_uint,
    raw: *mut bindings::folio,
    _private: *mut c_void,
) -> c_int {
    // SAFETY: The inode is locked as in `write_begin`, which gave up this folio.
    let (inode, folio) = unsafe {
        (
            LockedInode::<T>::from_raw((*mapping).host),
            LockedFolio::from_raw(raw),
        )
    };
    // A short copy into a folio that was not read leaves a gap. The caller tries again.
    let (start, end) = (position as u64, position as u64 + u64::from(copied));
    if copied == 0 || !(folio.is_uptodate() || folio.bytes() == (start..end)) {
        if !folio.is_dirty() {
            T::abandon(inode, &folio, folio.bytes());
        }
        return 0;
    }
    // SAFETY: The folio is locked, and every byte of it has been initialized.
    unsafe { bindings::folio_mark_uptodate(raw) };
    // The size grows under the folio's lock, or writeback could cut off what was just written.
    if end > inode.size() {
        inode.set_size(end);
    }
    // SAFETY: The folio is locked.
    unsafe { bindings::folio_mark_dirty(raw) };
    copied as c_int
}

unsafe extern "C" fn invalidate_folio<T: Operations>(
    raw: *mut bindings::folio,
    offset: usize,
    length: usize,
) {
    // SAFETY: The folio is locked and still in the cache. The caller keeps the lock.
    unsafe {
        LockedFolio::borrow(raw, |folio| {
            let start = folio.bytes().start + offset as u64;
            T::abandon(owner::<T>(raw), folio, start..start + length as u64);
        });
    }
}

unsafe extern "C" fn release_folio<T: Operations>(
    raw: *mut bindings::folio,
    gfp: bindings::gfp_t,
) -> bool {
    // SAFETY: The folio is locked and still in the cache. The caller keeps the lock.
    unsafe {
        LockedFolio::borrow(raw, |folio| {
            let releasable = !folio.is_dirty() && gfp & bindings::__GFP_FS != 0;
            if releasable {
                T::abandon(owner::<T>(raw), folio, folio.bytes());
            }
            releasable
        })
    }
}

unsafe extern "C" fn page_mkwrite<T: Operations>(
    fault: *mut bindings::vm_fault,
) -> bindings::vm_fault_t {
    // SAFETY: During a fault the area keeps its file open, and the fault holds the page.
    let (file, inode, raw) = unsafe {
        let file = (*(*fault).__bindgen_anon_1.vma).vm_file;
        let inode = Inode::<T>::from_raw((*file).f_inode);
        (file, inode, bindings::page_folio((*fault).page))
    };
    let _unfrozen = inode.super_block().start_page_fault();
    let _allowed = inode.allow_faults();
    if inode.check_mutable().is_err() {
        return bindings::vm_fault_reason_VM_FAULT_SIGBUS;
    }
    // SAFETY: The file is open. A timestamp that cannot be updated does not stop the store.
    unsafe { bindings::file_update_time(file) };
    let fault = WriteFault {
        folio: raw,
        mapping: inode.mapping(),
        _inode: PhantomData,
    };
    // SAFETY: The fault holds the folio, which can shrink but never grows.
    let locked = if unsafe { bindings::folio_nr_pages(raw) } > 1 {
        let large = fault.lock().filter(LockedFolio::is_large);
        large
            .map_or(Ok(()), |folio| T::split(inode, folio))
            .map(|()| None)
    } else {
        T::begin_mapped_write(inode, &fault)
    };
    match locked {
        // SAFETY: The folio is locked. The caller takes over the lock, but not our reference.
        Ok(Some(folio)) if folio.as_raw() == raw => unsafe {
            bindings::folio_mark_dirty(raw);
            bindings::folio_put(folio.into_raw());
            bindings::vm_fault_reason_VM_FAULT_LOCKED
        },
        Ok(_) => bindings::vm_fault_reason_VM_FAULT_NOPAGE,
        // SAFETY: The function only computes.
        Err(error) => unsafe { bindings::vmf_fs_error(error.to_errno()) },
    }
}
