// SPDX-License-Identifier: GPL-2.0

//! Names by their hash, for directories and extended attributes alike.

use crate::engine::btree::Tree;
use crate::engine::format::dentry;
use crate::engine::segment::Transaction;
use crate::engine::Result;
use core::ops::ControlFlow;

/// The key under which a name is, or would go.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub enum Slot<T> {
    /// The name is there, with what was made of its value.
    Taken(u64, T),
    /// The lowest key that it can take.
    Free(u64),
    /// Too many names have the same hash.
    Crowded,
}

/// Looks through the keys that `name` can have for a value that `matching` accepts.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn find_slot<T>(
    txn: &mut Transaction<'_>,
    tree: &Tree,
    name: &[u8],
    mut matching: impl FnMut(&[u8]) -> Result<Option<T>>,
) -> Result<Slot<T>> {
    let keys = dentry::bucket(txn.hash_seed(), name);
    let (mut free, mut taken) = (keys.start, None);
    tree.scan(txn, keys.start..=keys.end - 1, |key, value| {
        free += u64::from(key == free);
        taken = matching(value)?.map(|found| Slot::Taken(key, found));
        Ok(if taken.is_some() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })?;
    Ok(taken.unwrap_or(if free < keys.end {
        Slot::Free(free)
    } else {
        Slot::Crowded
    }))
}
