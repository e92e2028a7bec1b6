// SPDX-License-Identifier: GPL-2.0

//! Filling memory that has not been cleared first.

use crate::linux::bindings;
use core::mem::MaybeUninit;
use kernel::prelude::*;

/// Copies `bytes` to `target`. A whole page goes by `copy_page`, which needs no care for its ends.
///
/// # Safety
///
/// `target` must have room for them, and nothing else may refer to it.
pub(super) unsafe fn copy(target: *mut u8, bytes: &[u8]) {
    // SAFETY: By the caller's promise.
    unsafe { bindings::copy_bytes(target.cast(), bytes.as_ptr().cast(), bytes.len()) };
}

/// Fills `room` with as much of `bytes` as fits, and then zeros.
pub(crate) fn fill<const N: usize>(
    mut room: KBox<MaybeUninit<[u8; N]>>,
    bytes: &[u8],
) -> KBox<[u8; N]> {
    let length = bytes.len().min(N);
    // SAFETY: `room` has `N` bytes that nothing else refers to, and the two steps cover them all.
    unsafe {
        let start = room.as_mut_ptr().cast::<u8>();
        copy(start, &bytes[..length]);
        start.add(length).write_bytes(0, N - length);
        room.assume_init()
    }
}

/// Appends as many of `items` as `vec` has room for.
#[inline(always)]
pub(crate) fn fill_spare<T>(vec: &mut KVVec<T>, items: impl Iterator<Item = T>) {
    let (len, room, mut count) = (vec.len(), vec.capacity() - vec.len(), 0);
    // SAFETY: The `room` items after `len` are within the capacity, and `count` of them get written.
    unsafe {
        let spare = vec.as_mut_ptr().add(len);
        for (nth, item) in (0..room).zip(items) {
            spare.add(nth).write(item);
            count = nth + 1;
        }
        vec.inc_len(count);
    }
}
