// SPDX-License-Identifier: GPL-2.0

//! A hash map whose allocations can fail.

use crate::engine::map as inner;
use crate::format::fragment::FragmentKey;
use crate::format::BlockNo;
use crate::segment::View;
use crate::Result;

/// A key that can be spread over a table.
pub trait Key: Copy + Eq {
    /// Bits that differ between most keys.
    fn bits(self) -> u64;
}

macro_rules! keys {
    ($($key:ty),*) => {
        $(impl Key for $key {
            fn bits(self) -> u64 {
                inner::Key::bits(self)
            }
        })*
    };
}

keys!(BlockNo, (View, BlockNo), FragmentKey);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Keyed<K>(K);

impl<K: Key> inner::Key for Keyed<K> {
    fn bits(self) -> u64 {
        self.0.bits()
    }
}

/// An unordered map, by open addressing with linear probing.
pub struct Map<K, V>(inner::Map<Keyed<K>, V>);

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(inner::Map::default())
    }
}

impl<K: Key, V> Map<K, V> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The value of `key`.
    pub fn get(&self, key: K) -> Option<&V> {
        self.0.get(Keyed(key))
    }

    /// The value of `key`, to change it.
    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.0.get_mut(Keyed(key))
    }

    /// Makes sure that `additional` inserts cannot fail.
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        self.0.reserve(additional)
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub fn insert(&mut self, key: K, value: V) -> Result<Option<V>> {
        self.0.insert(Keyed(key), value)
    }

    /// Removes `key`, and returns its value.
    pub fn remove(&mut self, key: K) -> Option<V> {
        self.0.remove(Keyed(key))
    }

    /// Every entry, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.0.iter().map(|(key, value)| (key.0, value))
    }

    /// Removes up to `count` entries that `unwanted` accepts, and returns how many.
    ///
    /// It goes round at most twice from where it last stopped, so that `unwanted` can give an
    /// entry a second chance.
    pub fn evict(&mut self, count: usize, mut unwanted: impl FnMut(K, &mut V) -> bool) -> usize {
        self.0.evict(count, |key, value| unwanted(key.0, value))
    }
}
