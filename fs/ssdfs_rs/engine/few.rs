// SPDX-License-Identifier: GPL-2.0

//! A vector that holds its first item in place, so that work on a single block allocates nothing.

use super::Result;
use crate::platform::Vec;
use core::ops::{Deref, DerefMut};

/// A list that mostly has one item.
pub(crate) enum Few<T> {
    One(Option<T>),
    Many(Vec<T>),
}

impl<T> Default for Few<T> {
    fn default() -> Self {
        Self::One(None)
    }
}

impl<T> Few<T> {
    /// An empty list with room for `capacity` items.
    pub(crate) fn with_capacity(capacity: usize) -> Result<Self> {
        match capacity {
            ..=1 => Ok(Self::default()),
            _ => Vec::with_capacity(capacity).map(Self::Many),
        }
    }

    /// Appends `item`. After an error the list is as it was.
    #[inline(always)]
    pub(crate) fn push(&mut self, item: T) -> Result<()> {
        match self {
            Self::Many(items) => return items.push(item),
            Self::One(only @ None) => *only = Some(item),
            Self::One(first) => *self = Self::Many(Self::pair(first, item)?),
        }
        Ok(())
    }

    /// Appends `items`.
    #[inline(always)]
    pub(crate) fn extend(&mut self, mut items: impl ExactSizeIterator<Item = T>) -> Result<()> {
        match self {
            Self::Many(all) => all.extend(items),
            Self::One(_) => items.try_for_each(|item| self.push(item)),
        }
    }

    #[inline(never)]
    fn pair(first: &mut Option<T>, second: T) -> Result<Vec<T>> {
        let mut items = Vec::with_capacity(2)?;
        first.take().map_or(Ok(()), |first| items.push(first))?;
        items.push(second).map(|()| items)
    }

    /// Keeps the first `len` items.
    pub(crate) fn truncate(&mut self, len: usize) {
        match self {
            Self::Many(items) => items.truncate(len),
            Self::One(only) => drop(only.take_if(|_| len == 0)),
        }
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::One(only) => only.as_slice(),
            Self::Many(items) => items,
        }
    }
}

impl<T> DerefMut for Few<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::One(only) => only.as_mut_slice(),
            Self::Many(items) => items,
        }
    }
}
