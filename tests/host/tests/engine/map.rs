// SPDX-License-Identifier: GPL-2.0

//! The hash table, against the standard library's b-tree.

use ssdfs_core::map::{Key, Map};
use ssdfs_core::platform::faults;
use ssdfs_core::Error;
use ssdfs_tests::{for_seeds, pick};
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
    for_seeds(0..100, |rng| {
        let (mut map, mut model) = (Map::default(), BTreeMap::new());
        let keys = pick(rng, &[6, 40, 600]);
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
            model
        );
    });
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
