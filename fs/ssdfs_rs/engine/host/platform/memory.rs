// SPDX-License-Identifier: GPL-2.0

//! Owned and shared memory.

use super::faults;
use crate::format::{BLOCK_SIZE, PAGE_SIZE};
use crate::Result;
use std::ops::{Deref, DerefMut};

/// A reference-counted value.
pub struct Arc<T: ?Sized>(std::sync::Arc<T>);

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        faults::allocation()?;
        Ok(Self(std::sync::Arc::new(value)))
    }

    /// Takes the value out of `slot`, but only once there is memory for it.
    pub(crate) fn new_from(slot: &mut Option<T>) -> Result<Self> {
        faults::allocation()?;
        let value = slot.take().ok_or(crate::Error::NotFound)?;
        Ok(Self(std::sync::Arc::new(value)))
    }
}

impl<T: ?Sized> Arc<T> {
    /// Whether both refer to one allocation.
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        std::sync::Arc::ptr_eq(&this.0, &other.0)
    }

    /// Wraps a counted pointer, which is how a host makes an `Arc<dyn Trait>`. Hosts only.
    pub fn from_std(inner: std::sync::Arc<T>) -> Self {
        Self(inner)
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
pub struct Block(Box<[u8]>);

impl Block {
    /// A block of zeros.
    pub fn zeroed() -> Result<Self> {
        faults::allocation()?;
        Ok(Self(vec![0; BLOCK_SIZE].into()))
    }

    /// The first block's worth of `bytes`, padded with zeros.
    pub fn copy_of(bytes: &[u8]) -> Result<Self> {
        let mut block = Self::zeroed()?;
        let len = bytes.len().min(BLOCK_SIZE);
        block[..len].copy_from_slice(&bytes[..len]);
        Ok(block)
    }
}

/// Page-aligned memory that a device can read and write: whole pages, up to a few MiB.
pub struct Buffer(Box<[u8]>);

impl Buffer {
    /// A buffer of `pages` pages of zeros.
    pub fn zeroed(pages: usize) -> Result<Self> {
        faults::allocation()?;
        Ok(Self(vec![0; pages * PAGE_SIZE].into()))
    }

    /// A buffer of `pages` pages: as much of `parts` as fits, and then zeros.
    pub fn joined<'a>(pages: usize, parts: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        faults::allocation()?;
        let mut bytes = Vec::with_capacity(pages * PAGE_SIZE);
        parts.for_each(|part| bytes.extend_from_slice(part));
        bytes.resize(pages * PAGE_SIZE, 0);
        Ok(Self(bytes.into()))
    }
}

macro_rules! deref_to_bytes {
    ($name:ty) => {
        impl Deref for $name {
            type Target = [u8];

            fn deref(&self) -> &[u8] {
                &self.0
            }
        }

        impl DerefMut for $name {
            fn deref_mut(&mut self) -> &mut [u8] {
                &mut self.0
            }
        }
    };
}

deref_to_bytes!(Block);
deref_to_bytes!(Buffer);
