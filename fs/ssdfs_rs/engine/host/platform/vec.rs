// SPDX-License-Identifier: GPL-2.0

//! A vector whose growth can fail.

use super::faults;
use crate::{Error, Result};
use std::ops::{Deref, DerefMut};

/// A growable array, which may be larger than the kernel's slab allocator allows.
///
/// An operation that fits the reserved capacity does not fail.
#[derive(Debug, PartialEq, Eq)]
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vec = Self::new();
        vec.reserve(capacity)?;
        Ok(vec)
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if additional > self.0.capacity() - self.0.len() {
            faults::allocation()?;
            self.0.try_reserve(additional).or(Err(Error::NoMemory))?;
        }
        Ok(())
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T) -> Result<()> {
        self.reserve(1)?;
        self.0.push(item);
        Ok(())
    }

    /// Appends `items`, which is quicker than pushing each.
    pub(crate) fn extend(&mut self, items: impl ExactSizeIterator<Item = T>) -> Result<()> {
        self.reserve(items.len())?;
        self.0.extend(items);
        Ok(())
    }

    /// Inserts `item` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: T) -> Result<()> {
        self.reserve(1)?;
        self.0.insert(index, item);
        Ok(())
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Removes the item at `index`, if there is one, and closes the gap.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.len()).then(|| self.0.remove(index))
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
    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        self.0.retain(keep);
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
        self.0.extend_from_slice(items);
        Ok(())
    }

    /// Truncates, or pads with `filler`, to `len` items.
    pub fn resize(&mut self, len: usize, filler: T) -> Result<()> {
        self.reserve(len.saturating_sub(self.len()))?;
        self.0.resize(len, filler);
        Ok(())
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
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
