// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from its surroundings. The kernel has a twin with the same names.
//!
//! Every allocation can fail with [`Error::NoMemory`](crate::Error::NoMemory), and none may
//! start file system writeback.

mod caller;
mod codecs;
pub mod faults;
mod memory;
mod sync;
mod unicode;
mod vec;

#[cfg(not(facade))]
pub use caller::as_user;
pub(crate) use caller::{caller_is, may_exceed_limits};
pub use codecs::{crc32c, xxh64, Codecs};
pub use memory::{Arc, Block, Buffer};
pub use std::boxed::Box;
pub(crate) use sync::{new_mutex, new_rwlock};
pub use sync::{AtomicCount, AtomicFlag, Condvar, Guard, Mutex, ReadGuard, RwLock, WriteGuard};
pub(crate) use unicode::fold_case;
pub use vec::Vec;

/// Returns unpredictable bits. A host test makes them repeatable with `fastrand::seed`.
pub fn random_u64() -> u64 {
    fastrand::u64(..)
}

/// Pauses after a failed allocation that has to be tried again.
pub fn wait_for_memory() {
    std::thread::yield_now();
}

/// Lets other threads run, in the middle of long work. Called with no spinning lock held.
pub fn relax() {}

/// Fails with [`Killed`](crate::Error::Killed) if the calling task is being killed. Long work asks
/// wherever it can stop. On a host, only a test makes it so.
pub fn check_not_killed() -> crate::Result<()> {
    faults::signal()
}
