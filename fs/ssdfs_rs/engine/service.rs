// SPDX-License-Identifier: GPL-2.0

//! What a volume's own thread does: it collects garbage within a budget, and bounds what a power
//! cut loses. The thread and the clock are the caller's.
//!
//! It only works ahead. A writer that runs short of clean erase blocks does its own share of the
//! copying, so no budget can stall one.

use super::segment::upkeep;
use super::{Result, Volume};
use crate::platform::{check_not_killed, new_mutex, relax, AtomicCount, AtomicFlag, Mutex};
use core::ops::RangeInclusive;

/// A length of time, or a reading of a clock that never goes back.
pub type Milliseconds = u64;

const SECOND: Milliseconds = 1000;
/// The time between ticks while there is work.
const BUSY_TICK: Milliseconds = 100;
/// How long nobody must have used the volume for it to count as idle.
const IDLE_AFTER: Milliseconds = 2 * SECOND;
/// How many times its budget the service may spend on an idle volume.
const IDLE_FACTOR: u64 = 8;

/// A discard that takes this long keeps users waiting. After one, this many times as long is theirs.
const SLOW_DISCARD: Milliseconds = 20;
const SLOW_DISCARD_REST: u64 = 20;
/// The least time between two writes that only record faults.
const HEALTH_INTERVAL: Milliseconds = 60 * SECOND;
/// A machine that is always unplugged, and writes little, would never have a checkpoint to keep its
/// history of wear. So it gets one this long after its mount, and then at gaps that double.
const FIRST_WEAR_GAP: Milliseconds = 15 * 60 * SECOND;
const LONGEST_WEAR_GAP: Milliseconds = 86_400 * SECOND;

/// How hard the service works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    /// The I/O that its copying may cause while the volume is in use, in KiB a second.
    pub budget: u32,
    /// How long a change may wait to become durable, in seconds.
    pub commit_interval: u32,
}

impl Pace {
    /// The values that `budget` can take.
    pub const BUDGETS: RangeInclusive<u32> = 0..=1 << 24;
    /// The longest `commit_interval`.
    pub const MAX_COMMIT_INTERVAL: u32 = 3600;
    /// The pace that a mount starts with.
    pub const DEFAULT: Self = Self {
        budget: 4096,
        commit_interval: 5,
    };

    /// The bytes of I/O that `time` is worth.
    fn earnings(self, time: Milliseconds, idle: bool) -> u64 {
        let factor = if idle { IDLE_FACTOR } else { 1 };
        u64::from(self.budget) * 1024 * factor * time / SECOND
    }
}

/// What one tick leaves for the next.
#[derive(Clone, Copy)]
struct Progress {
    last_tick: Milliseconds,
    last_used: Milliseconds,
    /// Every change from before this is durable.
    last_clean: Milliseconds,
    /// How long the last sync took that the service made.
    sync_time: Milliseconds,
    /// Bytes that may still be spent. A step can overdraw it, and later ticks pay that back.
    allowance: i64,
    /// If the last discard was slow, when the next may be made although the volume is in use.
    next_slow_discard: Option<Milliseconds>,
    next_health: Milliseconds,
    was_stopped: bool,
    /// How long the volume has been writable, and at which such time its wear is saved next.
    writable_for: Milliseconds,
    next_wear: Milliseconds,
}

/// The deferred work of one volume. One thread calls [`Service::tick`], and any may call the rest.
pub struct Service {
    /// Locked during each step, so that whoever clears it knows that none is under way. It is taken
    /// before the volume's locks.
    may_write: Mutex<bool>,
    /// No other lock is taken under it.
    progress: Mutex<Progress>,
    was_used: AtomicFlag,
    budget: AtomicCount,
    commit_interval: AtomicCount,
}

impl Service {
    /// The time between ticks while there is no work. No commit interval is shorter.
    pub const QUIET_TICK: Milliseconds = SECOND;

    /// A service that is paused, and has the default pace.
    pub fn new(now: Milliseconds) -> Result<Self> {
        Ok(Self {
            may_write: new_mutex!(false)?,
            progress: new_mutex!(Progress {
                last_tick: now,
                last_used: now,
                last_clean: now,
                sync_time: 0,
                allowance: 0,
                next_slow_discard: None,
                next_health: now,
                was_stopped: false,
                writable_for: 0,
                next_wear: FIRST_WEAR_GAP,
            })?,
            was_used: AtomicFlag::new(false),
            budget: AtomicCount::new(Pace::DEFAULT.budget as usize),
            commit_interval: AtomicCount::new(Pace::DEFAULT.commit_interval as usize),
        })
    }

    /// Returns once it has stopped writing.
    pub fn pause(&self) {
        *self.may_write.lock() = false;
    }

    /// Lets it write.
    pub fn resume(&self) {
        *self.may_write.lock() = true;
    }

    /// Notes that somebody wants the device, which is then not idle.
    pub fn note_use(&self) {
        self.was_used.raise();
    }

    /// The current pace.
    pub fn pace(&self) -> Pace {
        Pace {
            budget: self.budget.get() as u32,
            commit_interval: self.commit_interval.get() as u32,
        }
    }

    /// Changes the pace from the next tick on.
    pub fn set_pace(&self, pace: Pace) {
        self.budget.set(pace.budget as usize);
        self.commit_interval.set(pace.commit_interval as usize);
    }

    /// Does the work that is due by `clock`, and returns how long to rest before the next tick.
    pub fn tick(&self, volume: &Volume, clock: &impl Fn() -> Milliseconds) -> Milliseconds {
        let (now, pace) = (clock(), self.pace());
        let mut progress = *self.progress.lock();
        if self.was_used.swap(false) {
            progress.last_used = now;
        }
        let idle = now - progress.last_used >= IDLE_AFTER;
        // Nothing is saved up, so that a quiet spell does not end in a burst.
        let earned = pace.earnings((now - progress.last_tick).min(BUSY_TICK), idle);
        progress.allowance = progress.allowance.min(0).saturating_add_unsigned(earned);
        let passed = now - core::mem::replace(&mut progress.last_tick, now);
        // Before the other work, so that it is on time, and after it, for what came due meanwhile.
        self.sync_if_due(volume, &mut progress, clock);
        let has_more = self.clean_up(volume, idle, clock)
            | (pace.budget != 0 && self.collect(volume, idle, &mut progress.allowance))
            | self.discard(volume, &mut progress, clock);
        self.save_health(volume, &mut progress, clock);
        self.track_wear(volume, &mut progress, passed);
        let until_sync = self.sync_if_due(volume, &mut progress, clock);
        *self.progress.lock() = progress;
        until_sync.min(if has_more {
            BUSY_TICK
        } else {
            Self::QUIET_TICK
        })
    }

    /// Syncs if a change would otherwise outlast the commit interval, and returns the time until
    /// the next one could.
    fn sync_if_due(
        &self,
        volume: &Volume,
        progress: &mut Progress,
        clock: &impl Fn() -> Milliseconds,
    ) -> Milliseconds {
        let interval = u64::from(self.pace().commit_interval) * SECOND;
        // It has to have ended by then. The limit keeps a slow device from doing nothing else.
        let due = |it: &Progress| it.last_clean + interval - it.sync_time.min(interval / 2);
        let now = clock();
        if !volume.is_dirty() {
            progress.last_clean = now;
        } else if now >= due(progress) {
            self.step(|| volume.sync());
            (progress.last_clean, progress.sync_time) = (now, clock() - now);
        }
        due(progress).saturating_sub(clock())
    }

    /// Commits a batch that is [nearly full](Volume::is_nearly_full), for a writer that has woken
    /// the thread between two ticks.
    pub fn commit_for_writers(&self, volume: &Volume) {
        if volume.is_nearly_full() {
            self.step(|| volume.commit());
        }
    }

    /// Frees what is left of deleted files in the thread's stead, unless the service is paused.
    ///
    /// A caller that is being killed leaves the rest to the thread, or to the next mount.
    pub fn finish_freeing(&self, volume: &Volume) {
        while check_not_killed().is_ok() && self.step(|| volume.invalidation_step()) == Some(true) {
            relax();
        }
    }

    /// Runs `step` unless the service is paused. The volume reports its own failures.
    fn step<T>(&self, step: impl FnOnce() -> Result<T>) -> Option<T> {
        self.may_write.lock().then(step)?.ok()
    }

    /// Frees, sweeps and erases for at most a tick, and says whether there is more to do. Nothing is
    /// copied, so the budget does not apply.
    fn clean_up(&self, volume: &Volume, idle: bool, clock: &impl Fn() -> Milliseconds) -> bool {
        // On an idle device erasing is worth a flush of its own. It comes before any copying.
        let can_erase = || idle && volume.admin().has_erasable();
        let step =
            || Ok(volume.cleanup_step()? || (can_erase() && volume.background_step(idle)? > 0));
        let end = clock() + BUSY_TICK;
        while self.step(step) == Some(true) {
            if clock() >= end {
                return true;
            }
            relax();
        }
        false
    }

    /// Writes the record of faults now and then, and at once when one has stopped the volume.
    fn save_health(
        &self,
        volume: &Volume,
        progress: &mut Progress,
        clock: &impl Fn() -> Milliseconds,
    ) {
        let is_stopped = volume.failure().is_some();
        let is_news = !core::mem::replace(&mut progress.was_stopped, is_stopped) && is_stopped;
        let is_due = is_news || clock() >= progress.next_health;
        if is_due && volume.store.parts.flash.has_unsaved_fault.get() {
            // A device that has failed it gets another chance sooner.
            let saved = self.step(|| volume.save_health());
            progress.next_health = clock() + saved.map_or(SECOND, |()| HEALTH_INTERVAL);
        }
    }

    /// Adds the time that has `passed` to the history of wear, and saves that now and then.
    #[inline(never)]
    fn track_wear(&self, volume: &Volume, progress: &mut Progress, passed: Milliseconds) {
        if !volume.is_writable() {
            return;
        }
        upkeep::pass_time(&volume.store, passed);
        progress.writable_for += passed;
        if progress.writable_for >= progress.next_wear {
            self.step(|| upkeep::save_wear(&volume.store));
            progress.next_wear =
                progress.writable_for + progress.writable_for.min(LONGEST_WEAR_GAP);
        }
    }

    /// Discards for at most a tick, and says whether there may be more to do.
    ///
    /// A card serves nothing else meanwhile. So slow discards wait for quiet, or come far apart.
    fn discard(
        &self,
        volume: &Volume,
        progress: &mut Progress,
        clock: &impl Fn() -> Milliseconds,
    ) -> bool {
        let end = clock() + BUSY_TICK;
        loop {
            let start = clock();
            let is_quiet = !self.was_used.get() && start - progress.last_used >= BUSY_TICK;
            let must_wait = |next| volume.store.is_syncing() || (!is_quiet && start < next);
            if progress.next_slow_discard.is_some_and(must_wait) {
                return false;
            }
            if start >= end {
                return true;
            }
            if self.step(|| volume.admin().discard_step()) != Some(true) {
                return false;
            }
            let took = clock() - start;
            progress.next_slow_discard =
                (took >= SLOW_DISCARD).then(|| clock() + took * SLOW_DISCARD_REST);
        }
    }

    /// Works until the allowance is spent or a user returns, and says whether there is more to do.
    fn collect(&self, volume: &Volume, idle: bool, allowance: &mut i64) -> bool {
        while *allowance > 0 && !(idle && self.was_used.get()) {
            match self.step(|| volume.background_step(idle)) {
                None | Some(0) => return false,
                Some(cost) => *allowance = allowance.saturating_sub_unsigned(cost),
            }
            relax();
        }
        true
    }
}
