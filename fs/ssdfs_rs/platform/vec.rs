// SPDX-License-Identifier: GPL-2.0

//! A vector whose growth can fail.

use super::allocate;
use crate::engine::{Error, Result};
use crate::linux::memory;
use core::ops::{Deref, DerefMut};
use kernel::alloc::{flags::GFP_NOWAIT, KVVec};

/// A growable array, which may be larger than the slab allocator allows.
///
/// Only [`reserve`](Self::reserve) allocates. The flags that other methods pass on go unused.
#[derive(Debug, PartialEq, Eq)]
pub struct Vec<T>(pub KVVec<T>);

impl<T> Vec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Self(KVVec::new())
    }

    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vec = Self::new();
        vec.reserve(capacity)?;
        Ok(vec)
    }

    /// Makes room for `additional` more items.
    #[inline]
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if additional <= self.0.capacity() - self.0.len() {
            return Ok(());
        }
        self.grow(additional)
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<()> {
        // Growing from one item would reallocate three times on the way to eight.
        let at_least = match size_of::<T>() {
            size @ ..=16 => 64 / size.max(1),
            ..=128 => 4,
            _ => 1,
        };
        allocate(|flags| self.0.reserve(additional.max(at_least), flags))
    }

    /// Appends `item`.
    #[inline]
    pub fn push(&mut self, item: T) -> Result<()> {
        self.reserve(1)?;
        self.0.push_within_capacity(item).or(Err(Error::NoMemory))
    }

    /// Appends `items`, which is quicker than pushing each.
    #[inline(always)]
    pub(crate) fn extend(&mut self, items: impl ExactSizeIterator<Item = T>) -> Result<()> {
        self.reserve(items.len())?;
        memory::fill_spare(&mut self.0, items);
        Ok(())
    }

    /// Inserts `item` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: T) -> Result<()> {
        self.reserve(1)?;
        let inserted = self.0.insert_within_capacity(index, item);
        inserted.or(Err(Error::Invalid("insertion beyond the end of a vector")))
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Removes the item at `index`, if there is one, and closes the gap.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        self.0.remove(index).ok()
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Removes every item and keeps the capacity.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Keeps, in order, the items that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|item| keep(item));
    }
}

impl<T: Clone> Vec<T> {
    /// A copy of `items`.
    pub fn copy_of(items: &[T]) -> Result<Self> {
        let mut vec = Self::new();
        vec.extend_from_slice(items)?;
        Ok(vec)
    }

    /// Appends a copy of `items`.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<()> {
        self.reserve(items.len())?;
        self.0
            .extend_from_slice(items, GFP_NOWAIT)
            .or(Err(Error::NoMemory))
    }

    /// Truncates, or pads with `filler`, to `len` items.
    pub fn resize(&mut self, len: usize, filler: T) -> Result<()> {
        self.reserve(len.saturating_sub(self.len()))?;
        self.0
            .resize(len, filler, GFP_NOWAIT)
            .or(Err(Error::NoMemory))
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = <KVVec<T> as IntoIterator>::IntoIter;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
