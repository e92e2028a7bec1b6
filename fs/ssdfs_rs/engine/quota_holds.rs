// SPDX-License-Identifier: GPL-2.0

//! What dirty blocks hold of their owners' quotas, until writeback has counted them.
//!
//! Each dirty block is taken for a new one. Where that decides, they are written back first.

use super::error::retry_alloc;
use super::format::inode::Ino;
use super::map::{Key, Map};
use super::Result;
use crate::platform::{new_mutex, AtomicFlag, Mutex};

/// The keys of the three accounts that an inode counts in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owners(pub(crate) [u64; 3]);

/// What one inode counts for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Share {
    pub(crate) owners: Owners,
    pub(crate) blocks: u64,
}

/// An inode that counts for `new` in place of `old`.
pub(crate) struct Recharge {
    pub(crate) ino: Ino,
    pub(crate) old: Option<Share>,
    pub(crate) new: Option<Share>,
}

/// The key of an account, or an inode's number.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Number(u64);

impl Key for Number {
    fn bits(self) -> u64 {
        self.0
    }
}

/// Neither map has an entry of no blocks.
#[derive(Default)]
struct Held {
    by_file: Map<Number, (Owners, u64)>,
    by_account: Map<Number, u64>,
}

impl Held {
    fn of(&self, account: u64) -> u64 {
        self.by_account.get(Number(account)).map_or(0, |it| *it)
    }

    fn remove(&mut self, ino: Ino) -> Option<Owners> {
        let (owners, blocks) = self.by_file.remove(Number(ino.0))?;
        for account in owners.0 {
            match self.by_account.get_mut(Number(account)) {
                Some(held) if *held > blocks => *held -= blocks,
                _ => _ = self.by_account.remove(Number(account)),
            }
        }
        Some(owners)
    }

    fn add(&mut self, ino: Ino, owners: Owners, blocks: u64) -> Result<()> {
        self.by_account.reserve(owners.0.len())?;
        self.by_file.insert(Number(ino.0), (owners, blocks))?;
        for account in owners.0 {
            self.by_account
                .insert(Number(account), self.of(account) + blocks)?;
        }
        Ok(())
    }
}

/// The holds of one volume. No lock is taken under theirs.
pub(crate) struct QuotaHolds {
    /// Whether the volume has quotas.
    pub(crate) is_counting: AtomicFlag,
    held: Mutex<Held>,
}

impl QuotaHolds {
    pub(crate) fn new(is_counting: bool) -> Result<Self> {
        Ok(Self {
            is_counting: AtomicFlag::new(is_counting),
            held: new_mutex!(Held::default())?,
        })
    }

    /// The blocks that are held of `account`.
    pub(crate) fn of(&self, account: u64) -> u64 {
        self.held.lock().of(account)
    }

    /// Has `ino` hold `blocks` of `owners`, or of those that it holds some of already.
    ///
    /// They are counted under the lock, so that the last count is the one that stays.
    #[inline(never)]
    pub(crate) fn set(&self, ino: Ino, owners: Option<Owners>, blocks: &dyn Fn() -> u64) {
        let mut held = self.held.lock();
        let old = held.remove(ino);
        if let (Some(owners), blocks @ 1..) = (owners.or(old), blocks()) {
            // It fails only for lack of memory.
            let _ = retry_alloc(|| held.add(ino, owners, blocks));
        }
    }
}
