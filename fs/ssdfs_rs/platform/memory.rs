// SPDX-License-Identifier: GPL-2.0

//! Owned and shared memory.

use super::allocate;
use crate::engine::format::{BLOCK_SIZE, PAGE_SIZE as FLASH_PAGE_SIZE};
use crate::engine::{Error, Result};
use crate::linux::block::{IoBuffer, IoSpace};
use crate::linux::memory;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use kernel::alloc::KBox;

/// A reference-counted value.
pub struct Arc<T: ?Sized>(pub kernel::sync::Arc<T>);

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        allocate(|flags| kernel::sync::Arc::new(value, flags)).map(Self)
    }

    /// Takes the value out of `slot`, but only once there is memory for it.
    pub(crate) fn new_from(slot: &mut Option<T>) -> Result<Self> {
        let room = allocate(kernel::sync::UniqueArc::new_uninit)?;
        let value = slot.take().ok_or(Error::NotFound)?;
        Ok(Self(room.write(value).into()))
    }
}

impl<T: ?Sized> Arc<T> {
    /// Whether both refer to one allocation.
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        kernel::sync::Arc::ptr_eq(&this.0, &other.0)
    }
}

impl<T: ?Sized> Clone for Arc<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// One block on the heap. It never passes over the stack.
pub struct Block(KBox<[u8; BLOCK_SIZE]>);

impl Block {
    /// A block of zeros.
    pub fn zeroed() -> Result<Self> {
        allocate(KBox::zeroed).map(Self)
    }

    /// A block that `write` initializes, which saves clearing it first.
    pub fn written_by(
        write: impl FnOnce(KBox<MaybeUninit<[u8; BLOCK_SIZE]>>) -> Result<KBox<[u8; BLOCK_SIZE]>>,
    ) -> Result<Self> {
        write(allocate(KBox::new_uninit)?).map(Self)
    }

    /// The first block's worth of `bytes`, padded with zeros.
    pub fn copy_of(bytes: &[u8]) -> Result<Self> {
        Self::written_by(|room| Ok(memory::fill(room, bytes)))
    }
}

/// Whole flash pages that a device can read and write.
pub struct Buffer(pub IoBuffer);

impl Buffer {
    /// The bytes in `pages` flash pages. If that overflows, it is more than can be allocated.
    fn length(pages: usize) -> usize {
        pages.saturating_mul(FLASH_PAGE_SIZE)
    }

    /// A buffer of `pages` pages of zeros.
    pub fn zeroed(pages: usize) -> Result<Self> {
        allocate(|flags| IoBuffer::zeroed(Self::length(pages), flags)).map(Self)
    }

    /// Room for a buffer of `pages` pages.
    pub fn space(pages: usize) -> Result<IoSpace> {
        allocate(|flags| IoSpace::new(Self::length(pages), flags))
    }

    /// A buffer of `pages` pages: as much of `parts` as fits, and then zeros.
    pub fn joined<'a>(pages: usize, parts: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        Ok(Self(Self::space(pages)?.fill(parts)))
    }
}

impl AsRef<IoBuffer> for Buffer {
    fn as_ref(&self) -> &IoBuffer {
        &self.0
    }
}

macro_rules! deref_to_bytes {
    ($name:ty) => {
        impl Deref for $name {
            type Target = [u8];

            fn deref(&self) -> &[u8] {
                &self.0[..]
            }
        }

        impl DerefMut for $name {
            fn deref_mut(&mut self) -> &mut [u8] {
                &mut self.0[..]
            }
        }
    };
}

deref_to_bytes!(Block);
deref_to_bytes!(Buffer);
