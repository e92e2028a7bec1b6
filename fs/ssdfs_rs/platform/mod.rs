// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel. `engine/host/platform` is the twin that the tools use,
//! and documents the contract.

mod atomic;
mod codecs;
mod memory;
mod sync;
mod vec;
mod xxh64;

pub(crate) use crate::linux::hash::{crc32c, random_u64};
pub(crate) use crate::linux::rwsem::{ReadGuard, WriteGuard};
pub(crate) use crate::linux::task::{caller_is, may_exceed_limits, relax, wait_for_memory};
pub(crate) use atomic::{AtomicCount, AtomicFlag};
pub(crate) use codecs::Codecs;
pub(crate) use kernel::alloc::KBox as Box;
pub(crate) use memory::{Arc, Block, Buffer};
pub(crate) use sync::{new_mutex, new_rwlock};
pub(crate) use sync::{Condvar, Guard, Mutex, RwLock};
pub(crate) use vec::Vec;
pub(crate) use xxh64::xxh64;

use crate::engine::{Error, Result};
use crate::linux::task::{self, NoFsScope};
use kernel::alloc::{flags, Flags};

/// Fails if the calling task is being killed.
pub(crate) fn check_not_killed() -> Result<()> {
    task::check_not_killed().or(Err(Error::Killed))
}

/// `name` as all that differ from it only in case are. One that is not UTF-8 stays as it is.
pub(crate) fn fold_case(name: &[u8]) -> Result<Vec<u8>> {
    /// No character grows more than that.
    const GROWTH: usize = 4;
    let mut folded = Vec::new();
    folded.resize(GROWTH * name.len() + 1, 0)?;
    match crate::linux::unicode::fold_case(name, &mut folded) {
        Ok(Some(len)) => folded.truncate(len),
        Ok(None) => return Vec::copy_of(name),
        Err(_) => {
            return Err(Error::Corrupt(
                "a folder ignores case, and the volume lacks that feature",
            ))
        }
    }
    Ok(folded)
}

/// Runs an allocation for the engine.
///
/// Reclaim must not evict one of our inodes on its behalf, as that takes the engine's locks. A
/// failure is handled by the caller, so it needs no warning in the kernel log.
pub(crate) fn allocate<T, E>(
    allocation: impl FnOnce(Flags) -> core::result::Result<T, E>,
) -> Result<T> {
    let _scope = NoFsScope::enter();
    allocation(flags::GFP_KERNEL | flags::__GFP_NOWARN).or(Err(Error::NoMemory))
}
