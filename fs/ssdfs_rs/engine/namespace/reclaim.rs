// SPDX-License-Identifier: GPL-2.0

//! Deferred work: freeing what was deleted, erasing, healing, and migrating ahead of need.

use super::invalidation::invalidation_step;
use super::Volume;
use crate::engine::segment::{healing, Budget};
use crate::engine::{FlashPage, Result};

/// What a step that copies nothing counts for, in bytes of I/O.
const CLEANUP_COST: u64 = FlashPage::SIZE;

impl Volume {
    /// Frees a bounded part of what deleted files held, and returns whether there was any.
    pub fn invalidation_step(&self) -> Result<bool> {
        self.store.transact(Budget::Paid, &mut invalidation_step)
    }

    /// Like [`Volume::invalidation_step`], and then for deleted snapshots.
    pub(super) fn reclaim_step(&self) -> Result<bool> {
        Ok(self.invalidation_step()? || self.store.sweep_step()?)
    }

    /// Does one bounded piece of the deferred work that copies nothing: freeing deleted files,
    /// sweeping deleted snapshots, erasing. Returns whether there was any.
    pub fn cleanup_step(&self) -> Result<bool> {
        let erase = || {
            self.store
                .as_writer(|scheduler| scheduler.erase_ahead(false))
        };
        Ok(self.is_writable() && (self.reclaim_step()? || erase()?))
    }

    /// Does one bounded piece of deferred work, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that nothing is left to do. An `idle` device gets work that could have waited.
    pub fn background_step(&self, idle: bool) -> Result<u64> {
        if !self.is_writable() {
            return Ok(0);
        }
        if self.reclaim_step()? {
            return Ok(CLEANUP_COST);
        }
        if self
            .store
            .as_writer(|scheduler| scheduler.erase_ahead(idle))?
        {
            return Ok(CLEANUP_COST);
        }
        // A test of parity that cannot read must not keep the rest from being done.
        if let Ok(cost @ 1..) = healing::heal_step(&self.store) {
            return Ok(cost);
        }
        self.store
            .as_writer(|scheduler| scheduler.migrate_ahead(idle))
    }

    /// Finishes freeing all that was deleted, and returns whether that gave any space.
    pub fn reclaim_space(&self) -> Result<bool> {
        let available = || self.store.parts.space.space().available();
        let before = available();
        loop {
            while self.reclaim_step()? {}
            self.store.commit()?;
            if !self.store.is_sweeping() {
                return Ok(available() > before);
            }
        }
    }
}
