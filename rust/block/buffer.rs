// SPDX-License-Identifier: GPL-2.0

//! Memory for transfers.

use crate::linux::memory;
use core::ops::{Deref, DerefMut};
use kernel::{
    alloc::{AllocError, Flags},
    prelude::*,
};

/// A buffer is a whole number of these: the largest sector that it can serve.
const UNIT: usize = 4096;

/// Memory that a device can reach. An arbitrary slice may not be: it could be on the stack.
///
/// # Invariants
///
/// Whole [`UNIT`]s from `kvmalloc`. That aligns such a size to a unit, and to a kernel page if the
/// memory is not physically contiguous.
pub struct IoBuffer(KVVec<u8>);

/// Any other length could start within a sector.
fn whole_units(length: usize) -> Result<usize, AllocError> {
    (length % UNIT == 0).then_some(length).ok_or(AllocError)
}

impl IoBuffer {
    /// Allocates `length` bytes of zeros, which must be a multiple of 4 KiB.
    pub fn zeroed(length: usize, flags: Flags) -> Result<Self, AllocError> {
        KVVec::zeroed(whole_units(length)?, flags).map(Self)
    }
}

impl Deref for IoBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for IoBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// An [`IoBuffer`] that has no contents yet, which saves clearing what is about to be overwritten.
///
/// # Invariants
///
/// `bytes` is empty. Its capacity is `length`, in memory that is fit for an [`IoBuffer`].
pub struct IoSpace {
    bytes: KVVec<u8>,
    length: usize,
}

impl IoSpace {
    /// Allocates `length` bytes, which must be a multiple of 4 KiB.
    pub fn new(length: usize, flags: Flags) -> Result<Self, AllocError> {
        let bytes = KVVec::with_capacity(whole_units(length)?, flags)?;
        Ok(Self { bytes, length })
    }

    /// Fills it with as much of `parts` as fits, and then zeros.
    pub fn fill<'a>(mut self, parts: impl Iterator<Item = &'a [u8]>) -> IoBuffer {
        let (mut next, mut room) = self.raw_parts();
        for part in parts {
            let length = part.len().min(room);
            // SAFETY: There is `room` at `next`, and nothing else refers to this memory.
            unsafe {
                memory::copy(next, &part[..length]);
                next = next.add(length);
            }
            room -= length;
        }
        // SAFETY: As above, and this initializes the rest.
        unsafe {
            next.write_bytes(0, room);
            self.assume_filled()
        }
    }

    /// Where it starts, and its length.
    pub(in crate::linux) fn raw_parts(&mut self) -> (*mut u8, usize) {
        (self.bytes.as_mut_ptr(), self.length)
    }

    /// # Safety
    ///
    /// Every byte must have been written.
    pub(super) unsafe fn assume_filled(mut self) -> IoBuffer {
        // SAFETY: By the invariant and the caller's promise.
        unsafe { self.bytes.inc_len(self.length) };
        IoBuffer(self.bytes)
    }
}
