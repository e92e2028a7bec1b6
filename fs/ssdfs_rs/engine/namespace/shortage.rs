// SPDX-License-Identifier: GPL-2.0

//! Waiting for space: for what is being freed, for what repacking gains, and for what dirty blocks
//! hold beyond their need.

use super::accounts::settle_accounts;
use super::Volume;
use crate::engine::error::pause;
use crate::engine::format::inode::Ino;
use crate::engine::segment::transaction::{keeping_result, Work};
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{Error, Result};
use crate::platform::check_not_killed;

/// Steps of freeing between two tries: a writer waits for the space that it needs, not for all.
const STEPS_PER_TRY: usize = 16;
/// The passes of the repacker that a writer waits for: the rest of one, and one from the start.
const MAX_PASSES: u32 = 2;
/// The rounds of writeback in a row that may return nothing. What is then still reserved belongs to
/// blocks that are not dirty.
const MAX_IDLE_ROUNDS: u32 = 25;

/// Whether writeback may give what a change lacked.
fn may_be_held(error: Error) -> bool {
    error == Error::NoSpace || error == Error::QUOTA_HELD
}

impl Volume {
    /// Repeats `attempt` while it lacks space that is on its way back. A fatal signal ends that.
    pub(in crate::engine) fn with_space<T>(
        &self,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let (mut is_freeing, mut passes) = (true, 0);
        loop {
            match attempt() {
                Err(Error::NoSpace) if self.gain_space(&mut is_freeing, &mut passes)? => {}
                done => return done,
            }
        }
    }

    /// Does a bounded part of what gives space, and returns whether another try could succeed.
    /// Repacking costs writes, so it comes once nothing `is_freeing`.
    #[inline(never)]
    fn gain_space(&self, is_freeing: &mut bool, passes: &mut u32) -> Result<bool> {
        check_not_killed()?;
        if *is_freeing {
            for _ in 0..STEPS_PER_TRY {
                *is_freeing = *is_freeing && self.reclaim_step()?;
            }
            self.store.commit()?;
            // A commit that frees many deltas leaves their sources to a sweep.
            *is_freeing |= self.store.is_sweeping();
            return Ok(true);
        }
        if *passes == MAX_PASSES {
            return Ok(false);
        }
        let has_ended = self.store.repack_step()?;
        *passes += u32::from(has_ended == Some(true));
        Ok(has_ended.is_some())
    }

    /// Runs `work` as one atomic change. It may be started several times.
    pub(in crate::engine) fn change<T>(
        &self,
        budget: Budget,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        keeping_result(work, |work| self.run_change(budget, work))
    }

    #[inline(never)]
    fn run_change(&self, budget: Budget, work: &mut Work<'_, ()>) -> Result<()> {
        let work: &mut Work<'_, ()> = &mut |txn| work(txn).and_then(|()| settle_accounts(txn));
        self.with_space(|| self.store.run(View::LIVE, Some(budget), work))
    }

    /// Like [`Volume::change`], and names `ino` in the report of any damage.
    pub(super) fn change_inode<T>(
        &self,
        budget: Budget,
        ino: Ino,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        keeping_result(work, |work| self.blame(ino, self.run_change(budget, work)))
    }

    /// Runs `change`, for a caller whose dirty blocks hold reservations. If it lacks space or quota,
    /// those are written through `write_back` while all other writers wait, so its error is the truth.
    ///
    /// A fatal signal ends the wait.
    pub fn with_writeback<T>(
        &self,
        write_back: &dyn Fn() -> Result<()>,
        mut change: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        if !self.is_short.get() {
            match change() {
                Err(error) if may_be_held(error) => {}
                done => return done,
            }
        }
        while self.is_short.swap(true) {
            check_not_killed()?;
            pause();
        }
        let mut idle_rounds = 0;
        let outcome = loop {
            let reserved = self.store.parts.space.space().reserved;
            match change() {
                Err(Error::NoSpace) if reserved > 0 && idle_rounds < MAX_IDLE_ROUNDS => {}
                Err(error) if error == Error::QUOTA_HELD => {
                    if idle_rounds == MAX_IDLE_ROUNDS {
                        break Err(Error::OVER_QUOTA);
                    }
                }
                done => break done,
            }
            if let Err(error) = write_back() {
                break Err(error);
            }
            if self.store.parts.space.space().reserved < reserved {
                idle_rounds = 0;
            } else {
                idle_rounds += 1;
                pause();
            }
        };
        self.is_short.swap(false);
        outcome
    }
}
