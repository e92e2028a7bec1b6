// SPDX-License-Identifier: GPL-2.0

//! A hash table whose growth can fail, and can be done ahead of an insert that must not.

use super::Result;
use crate::platform::Vec;

/// A key that can be spread over a table.
pub(crate) trait Key: Copy + Eq {
    /// Bits that differ between most keys.
    fn bits(self) -> u64;
}

impl Key for u64 {
    fn bits(self) -> u64 {
        self
    }
}

/// An unordered map, by open addressing with linear probing.
pub(crate) struct Map<K, V> {
    /// Empty or a power of two long, and never more than half full.
    slots: Vec<Option<(K, V)>>,
    len: usize,
    /// Where [`Map::evict`] looks next.
    hand: usize,
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            len: 0,
            hand: 0,
        }
    }
}

impl<K: Key, V> Map<K, V> {
    /// The number of entries.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn home(&self, key: K) -> usize {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        // Only the product's top bits keep neighbouring keys evenly apart.
        let fraction = key.bits().wrapping_mul(GOLDEN_RATIO) >> 32;
        (fraction.wrapping_mul(self.slots.len() as u64) >> 32) as usize
    }

    fn mask(&self) -> usize {
        self.slots.len().saturating_sub(1)
    }

    /// The slot that holds `key`, or where it would go.
    fn slot_of(&self, key: K) -> usize {
        let mut slot = self.home(key);
        while matches!(self.slots.get(slot), Some(Some((other, _))) if *other != key) {
            slot = (slot + 1) & self.mask();
        }
        slot
    }

    /// The value of `key`.
    pub(crate) fn get(&self, key: K) -> Option<&V> {
        let entry = self.slots.get(self.slot_of(key))?;
        entry.as_ref().map(|(_, value)| value)
    }

    /// The value of `key`, to change it.
    pub(crate) fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let slot = self.slot_of(key);
        self.slots.get_mut(slot)?.as_mut().map(|(_, value)| value)
    }

    /// Makes sure that `additional` inserts cannot fail.
    pub(crate) fn reserve(&mut self, additional: usize) -> Result<()> {
        let needed = (self.len + additional) * 2;
        if needed <= self.slots.len() {
            return Ok(());
        }
        let size = needed.next_power_of_two().max(8);
        let mut slots = Vec::new();
        slots.extend((0..size).map(|_| None))?;
        for (key, value) in core::mem::replace(&mut self.slots, slots)
            .into_iter()
            .flatten()
        {
            let slot = self.slot_of(key);
            self.slots[slot] = Some((key, value));
        }
        Ok(())
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub(crate) fn insert(&mut self, key: K, value: V) -> Result<Option<V>> {
        if let Some(present) = self.get_mut(key) {
            return Ok(Some(core::mem::replace(present, value)));
        }
        self.reserve(1)?;
        let slot = self.slot_of(key);
        self.slots[slot] = Some((key, value));
        self.len += 1;
        Ok(None)
    }

    /// Removes `key`, and returns its value.
    pub(crate) fn remove(&mut self, key: K) -> Option<V> {
        self.take(self.slot_of(key))
    }

    fn take(&mut self, mut gap: usize) -> Option<V> {
        let (_, value) = self.slots.get_mut(gap)?.take()?;
        self.len -= 1;
        // Close the gap, or a later probe would stop short at it.
        let mask = self.mask();
        let mut slot = (gap + 1) & mask;
        while let Some((key, _)) = &self.slots[slot] {
            if slot.wrapping_sub(self.home(*key)) & mask >= slot.wrapping_sub(gap) & mask {
                self.slots.swap(gap, slot);
                gap = slot;
            }
            slot = (slot + 1) & mask;
        }
        Some(value)
    }

    /// Every entry, in no order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.slots
            .iter()
            .flatten()
            .map(|(key, value)| (*key, value))
    }

    /// Removes up to `count` entries that `unwanted` accepts, and returns how many.
    ///
    /// It goes round at most twice from where it last stopped, so that `unwanted` can give an
    /// entry a second chance.
    pub(crate) fn evict(
        &mut self,
        count: usize,
        mut unwanted: impl FnMut(K, &mut V) -> bool,
    ) -> usize {
        let mut evicted = 0;
        for _ in 0..self.slots.len() * 2 {
            if evicted == count {
                break;
            }
            // An odd stride visits every slot, and does not leave one end of the table crowded.
            self.hand = self.hand.wrapping_add(0x9e37_79b1) & self.mask();
            let entry = self.slots[self.hand].as_mut();
            if entry.is_some_and(|(key, value)| unwanted(*key, value)) {
                self.take(self.hand);
                evicted += 1;
            }
        }
        if self.is_empty() {
            *self = Self::default();
        }
        evicted
    }
}

#[cfg(all(test, not(MODULE)))]
mod tests {
    use super::{Key, Map};
    use crate::engine::Error;
    use crate::platform::faults;
    use std::collections::BTreeMap;

    /// Four neighbours have the same hash, so probes are long and wrap around.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    struct Clashing(u64);

    impl Key for Clashing {
        fn bits(self) -> u64 {
            self.0 / 4
        }
    }

    #[test]
    fn behaves_as_a_map() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (Map::default(), BTreeMap::new());
            let keys = [6, 40, 600][rng.usize(..3)];
            for value in 0..2000 {
                let key = Clashing(rng.u64(..keys));
                match rng.u8(..32) {
                    0 => {
                        let (count, odd) = (
                            rng.usize(..8),
                            model.values().filter(|it| *it % 2 == 1).count(),
                        );
                        let evicted = map.evict(count, |key, value| {
                            *value % 2 == 1 && model.remove(&key).is_some()
                        });
                        assert!((count.min(odd).min(1)..=count.min(odd)).contains(&evicted));
                    }
                    1..12 => assert_eq!(map.remove(key), model.remove(&key)),
                    12..16 => assert_eq!(map.get(key), model.get(&key)),
                    _ => assert_eq!(map.insert(key, value), Ok(model.insert(key, value))),
                }
                assert_eq!(map.len(), model.len());
            }
            assert_eq!(
                map.iter()
                    .map(|(key, value)| (key, *value))
                    .collect::<BTreeMap<_, _>>(),
                model,
                "seed {seed}"
            );
        }
    }

    #[test]
    fn reserved_inserts_do_not_allocate_and_failed_growth_loses_nothing() {
        let mut map = Map::default();
        map.reserve(100).unwrap();
        faults::fail_allocation_after(0);
        let inserted = (0..)
            .take_while(|key| map.insert(Clashing(*key), *key).is_ok())
            .count() as u64;
        assert!(inserted >= 100);
        faults::fail_allocation_after(0);
        assert_eq!(map.reserve(1000), Err(Error::NoMemory));
        assert!((0..inserted).all(|key| map.get(Clashing(key)) == Some(&key)));
        assert_eq!(map.len() as u64, inserted);
    }
}
