// SPDX-License-Identifier: GPL-2.0

//! Which control group each write to the device is charged to.
//!
//! A log holds the blocks of many writers, and a request can have only one group. So each goes to the
//! group that has staged the most and not yet paid for it.

use crate::engine::Result;
use crate::linux::io_group::IoGroup;
use crate::platform::{new_mutex, AtomicFlag, Mutex, Vec};

/// The most groups that are told apart at a time. What further ones write is the root's.
const MAX_DEBTS: usize = 32;
/// What is staged is in the next commit or the one after. What is then left was an overestimate.
const COMMITS_TO_PAY: u8 = 3;

struct Debt {
    /// `None` is the root.
    group: Option<IoGroup>,
    bytes: i64,
    commits_left: u8,
}

/// The debts of one volume. No lock is taken under theirs.
pub(crate) struct Payers {
    debts: Mutex<Vec<Debt>>,
    /// Whether a group other than the root has one.
    has_debts: AtomicFlag,
}

impl Payers {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            debts: new_mutex!(Vec::with_capacity(MAX_DEBTS)?)?,
            has_debts: AtomicFlag::new(false),
        })
    }

    /// Notes that `group` has staged about `bytes`.
    pub(crate) fn note(&self, group: Option<&IoGroup>, bytes: u64) {
        if group.is_none() && !self.has_debts.get() {
            return;
        }
        let (mut debts, commits_left) = (self.debts.lock(), COMMITS_TO_PAY);
        self.has_debts.raise();
        if let Some(debt) = debts.iter_mut().find(|it| it.group.as_ref() == group) {
            (debt.bytes, debt.commits_left) = (debt.bytes + bytes as i64, commits_left);
        } else if debts.len() < MAX_DEBTS {
            // It has the room.
            let _ = debts.push(Debt {
                group: group.cloned(),
                bytes: bytes as i64,
                commits_left,
            });
        }
    }

    /// The group that pays for a write of `bytes`.
    pub(super) fn take(&self, bytes: usize) -> Option<IoGroup> {
        let mut debts = self.has_debts.get().then(|| self.debts.lock())?;
        let debt = debts.iter_mut().max_by_key(|it| it.bytes);
        let debt = debt.filter(|it| it.bytes > 0)?;
        debt.bytes -= bytes as i64;
        debt.group.clone()
    }

    /// Follows a commit.
    pub(super) fn age(&self) {
        if self.has_debts.get() {
            let mut debts = self.debts.lock();
            for debt in debts.iter_mut() {
                // Headers and metadata come on top of what was staged, and earn no credit.
                (debt.bytes, debt.commits_left) = (debt.bytes.max(0), debt.commits_left - 1);
            }
            debts.retain(|it| it.commits_left > 0);
            self.has_debts
                .swap(debts.iter().any(|it| it.group.is_some()));
        }
    }
}
