// SPDX-License-Identifier: GPL-2.0

//! Readahead. Long runs are read by workers, so that the device, the processors that verify and
//! unpack, and the program that waits are all busy at once.

use super::{File, Inode, LockedFolio, Operations};
use crate::linux::{bindings, io_group::IoGroup};
use kernel::{alloc::flags::GFP_NOWAIT, page::PAGE_SIZE, prelude::*, sync::atomic::Relaxed};

/// A window is shared between this many workers, if each then gets from `MIN_RUN` to `MAX_RUN`
/// bytes. Fewer would make small requests, and more would keep the reader waiting for the first.
const SHARES: usize = 4;
const MIN_RUN: usize = 256 << 10;
const MAX_RUN: usize = 1 << 20;
/// This many are not worth waking a worker for.
const SHORT_RUN: usize = 32 << 10;
/// The folios of a run, if they are as large as they can be, or of a compressed one.
const USUAL_FOLIOS: usize = 16;

/// Folios to fill.
///
/// # Invariants
///
/// They are ascending, there is at least one, and they belong to `inode`. Eviction has to lock
/// each of them, so the inode and its superblock live until the last is dropped.
struct Run<T: Operations> {
    inode: *const Inode<T>,
    folios: KVec<LockedFolio<'static>>,
}

// SAFETY: Any thread may unlock a folio, and use an inode.
unsafe impl<T: Operations> Send for Run<T> {}

impl<T: Operations> Run<T> {
    fn read(mut self) {
        // SAFETY: By the invariant, as the folios are dropped only after the call.
        let inode = unsafe { &*self.inode };
        // A folio that is not filled is read alone if it is needed, and its reader gets the error.
        let _ = T::read_folios(inode, &mut self.folios);
    }
}

/// Adds the folios that the file system would read anyway to a short window.
///
/// # Safety
///
/// `control` must be ours, be for `inode`, and have given no folio yet.
unsafe fn widen<T: Operations>(inode: &Inode<T>, control: *mut bindings::readahead_control) {
    // SAFETY: By the caller's promise.
    let (first, count) = unsafe { ((*control)._index, bindings::readahead_count(control)) };
    let (start, length) = (first as u64 * PAGE_SIZE as u64, count as usize * PAGE_SIZE);
    if length > SHORT_RUN {
        return;
    }
    let wider = T::widen(inode, start..start + length as u64);
    let (from, to) = (wider.start.min(start), wider.end.min(inode.size()));
    if (from < start || to > start + length as u64) && from < to && to - from <= MIN_RUN as u64 {
        // SAFETY: By the caller's promise. The kernel stops at a folio that it has already.
        unsafe { bindings::readahead_expand(control, from as i64, (to - from) as usize) };
    }
}

pub(super) unsafe extern "C" fn readahead<T: Operations>(
    control: *mut kernel::bindings::readahead_control,
) {
    let control = control.cast::<bindings::readahead_control>();
    // SAFETY: The control is ours during the call, and the reader keeps the inode alive.
    let (inode, count) = unsafe {
        let inode = Inode::<T>::from_raw((*(*control).mapping).host);
        widen(inode, control);
        (inode, bindings::readahead_count(control) as usize)
    };
    let mut empty = core::iter::from_fn(|| {
        // SAFETY: As above. Each folio comes locked, for us to unlock.
        unsafe {
            let folio = bindings::readahead_folio(control);
            (!folio.is_null()).then(|| LockedFolio::from_lock(folio))
        }
    });
    // Nobody waits for advice, or asks again for what is left out of it.
    let is_advice = T::advisers(inode).load(Relaxed) > 0;
    if count == 1 && !is_advice {
        // Here the request would wait behind the caller's plug. `read_folio` is called with none.
        return drop(empty.next());
    }
    let workers = inode.super_block().workers();
    let window = count * PAGE_SIZE;
    let share = (window / SHARES).clamp(MIN_RUN, MAX_RUN) / PAGE_SIZE;
    let mut left = count;
    while left > 0 {
        let (mut folios, mut pages) = (KVec::new(), 0);
        // If this fails, so does the first push.
        let _ = folios.reserve(left.min(USUAL_FOLIOS), GFP_NOWAIT);
        for folio in empty.by_ref() {
            pages += folio.pages();
            if folios.push(folio, GFP_NOWAIT).is_err() || pages >= share {
                break;
            }
        }
        if folios.is_empty() {
            return;
        }
        left = left.saturating_sub(pages);
        let run = Run { inode, folios };
        if window <= SHORT_RUN && !is_advice {
            run.read();
            continue;
        }
        let reader = IoGroup::current();
        let read = move || IoGroup::act_for(reader.as_ref(), || run.read());
        if workers.try_spawn(GFP_NOWAIT, read).is_err() {
            return;
        }
    }
}

pub(super) unsafe extern "C" fn fadvise<T: Operations>(
    file: *mut bindings::file,
    offset: i64,
    length: i64,
    advice: c_int,
) -> c_int {
    // SAFETY: The caller keeps the file open.
    let advisers = T::advisers(unsafe { File::<T>::from_raw(file) }.inode());
    let count = u32::from(advice == bindings::POSIX_FADV_WILLNEED);
    advisers.add(count, Relaxed);
    // SAFETY: The arguments are the VFS's own.
    let status = unsafe { bindings::generic_fadvise(file, offset, length, advice) };
    advisers.fetch_sub(count, Relaxed);
    status
}
