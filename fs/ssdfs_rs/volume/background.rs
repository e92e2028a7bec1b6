// SPDX-License-Identifier: GPL-2.0

//! The thread of a volume: it collects garbage within a budget, and bounds what a power cut loses.
//!
//! It only works ahead. A writer that runs short of clean erase blocks does its own share of the
//! copying, so no budget can stall one.

use super::OpenDevice;
use crate::engine::{self, Result};
use crate::linux::kthread::{self, CurrentThread, Thread};
use crate::platform::{check_not_killed, new_mutex, relax, Arc, Mutex};
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::time::{Instant, Monotonic};

/// The time between rounds while there is work, in milliseconds.
const BUSY_TICK: u32 = 100;
/// The same while there is none.
const QUIET_TICK: u32 = 1000;
/// How long nobody must have used the volume for it to count as idle, in milliseconds.
const IDLE_AFTER: u64 = 2000;
/// How many times its budget the thread may spend on an idle volume.
const IDLE_FACTOR: u64 = 8;

/// How hard the thread works.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    /// The I/O that its copying may cause while the volume is in use, in KiB a second.
    pub budget: u32,
    /// How long a change may wait to become durable, in seconds.
    pub commit_interval: u32,
}

impl Pace {
    /// The values that `budget` can take.
    pub(crate) const BUDGETS: RangeInclusive<u32> = 0..=1 << 24;
    /// The longest `commit_interval`.
    pub(crate) const MAX_COMMIT_INTERVAL: u32 = 3600;
    /// The pace that a mount starts with.
    pub(crate) const DEFAULT: Self = Self {
        budget: 4096,
        commit_interval: 5,
    };
}

/// What others tell the thread.
pub(crate) struct Background {
    /// Locked during each step, so that whoever clears it knows that none is under way.
    may_write: Mutex<bool>,
    was_used: AtomicBool,
    budget: AtomicU32,
    commit_interval: AtomicU32,
    panics: AtomicBool,
    is_stop_expected: AtomicBool,
}

impl Background {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            may_write: new_mutex!(false)?,
            was_used: AtomicBool::new(false),
            budget: AtomicU32::new(Pace::DEFAULT.budget),
            commit_interval: AtomicU32::new(Pace::DEFAULT.commit_interval),
            panics: AtomicBool::new(false),
            is_stop_expected: AtomicBool::new(false),
        })
    }

    /// Returns once the thread has stopped writing.
    pub(crate) fn pause(&self) {
        *self.may_write.lock() = false;
    }

    /// Lets it write.
    pub(crate) fn resume(&self) {
        *self.may_write.lock() = true;
    }

    /// Notes that somebody wants the device, which is then not idle.
    pub(crate) fn note_use(&self) {
        // Looking first keeps the cache line shared between busy processors.
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
    }

    /// The current pace.
    pub(crate) fn pace(&self) -> Pace {
        Pace {
            budget: self.budget.load(Relaxed),
            commit_interval: self.commit_interval.load(Relaxed),
        }
    }

    /// Changes the pace from the next round on.
    pub(crate) fn set_pace(&self, pace: Pace) {
        self.budget.store(pace.budget, Relaxed);
        self.commit_interval.store(pace.commit_interval, Relaxed);
    }

    /// Whether the kernel panics when a fault stops the volume.
    pub(crate) fn panics(&self) -> bool {
        self.panics.load(Relaxed)
    }

    /// Sets that. It has no bearing on a volume that has stopped already.
    pub(crate) fn set_panics(&self, panics: bool) {
        self.panics.store(panics, Relaxed);
    }

    /// Says that the volume is about to stop, and not for a fault.
    pub(super) fn expect_stop(&self) {
        self.is_stop_expected.store(true, Relaxed);
    }

    /// Frees what is left of deleted files in the thread's stead, unless it is paused.
    ///
    /// A caller that is being killed leaves the rest to the thread, or to the next mount.
    pub(crate) fn finish_freeing(&self, engine: &engine::Volume) {
        while check_not_killed().is_ok() && self.step(|| engine.invalidation_step()) == Some(true) {
            relax();
        }
    }

    /// Runs `step` unless the thread is paused. The engine reports its own failures.
    fn step<T>(&self, step: impl FnOnce() -> Result<T>) -> Option<T> {
        self.may_write.lock().then(step)?.ok()
    }
}

/// Starts the thread.
pub(super) fn spawn(volume: Arc<OpenDevice>) -> kernel::error::Result<Thread> {
    let name = volume.disk.name();
    Thread::spawn(format_args!("ssdfs_gc/{name}"), move |thread| {
        run(&volume, thread)
    })
}

fn milliseconds_since(start: Instant<Monotonic>) -> u64 {
    start.elapsed().as_millis() as u64
}

fn run(volume: &OpenDevice, thread: &CurrentThread) {
    let background = &volume.background;
    let (mut last_used, mut last_clean) = (Instant::now(), Instant::now());
    // Bytes that may still be spent. A step can overdraw it, and later rounds pay that back.
    let mut allowance = 0;
    let mut tick = QUIET_TICK;
    let mut is_sound = volume.engine.failure().is_none();
    while commit_while_resting(volume, thread, tick) {
        if let Some(error) = volume.engine.failure().filter(|_| is_sound) {
            is_sound = false;
            if background.panics() && !background.is_stop_expected.load(Relaxed) {
                let name = volume.disk.name();
                kthread::panic(format_args!("ssdfs_rs: {name}: {error}, with errors=panic"));
            }
        }
        let (now, pace) = (Instant::now(), background.pace());
        if background.was_used.swap(false, Relaxed) {
            last_used = now;
        }
        let idle = milliseconds_since(last_used) >= IDLE_AFTER;
        let rate = u64::from(pace.budget) * 1024 * if idle { IDLE_FACTOR } else { 1 };
        allowance = allowance.min(0) + (rate * u64::from(BUSY_TICK) / 1000) as i64;
        let has_more =
            clean_up(volume, idle) | (pace.budget != 0 && collect(volume, idle, &mut allowance));
        tick = if has_more { BUSY_TICK } else { QUIET_TICK };

        if !volume.engine.is_dirty() {
            last_clean = now;
        } else if milliseconds_since(last_clean) >= u64::from(pace.commit_interval) * 1000 {
            background.step(|| volume.engine.sync());
            last_clean = now;
        }
    }
}

/// Lets `time` pass, but commits for writers that ask. Returns whether the thread should go on.
fn commit_while_resting(volume: &OpenDevice, thread: &CurrentThread, time: u32) -> bool {
    let start = Instant::now();
    while let left @ 1.. = u64::from(time).saturating_sub(milliseconds_since(start)) {
        if !thread.sleep(left as u32) {
            return false;
        }
        if volume.engine.is_nearly_full() {
            volume.background.step(|| volume.engine.commit());
        }
    }
    true
}

/// Frees, sweeps and erases for at most a tick, and says whether there is more to do. Nothing is
/// copied, so the budget does not apply.
fn clean_up(volume: &OpenDevice, idle: bool) -> bool {
    let engine = &volume.engine;
    let can_erase = || engine.admin().has_erasable();
    // On an idle device erasing is worth a flush of its own. The engine does it before any copying.
    let step =
        || Ok(engine.cleanup_step()? || (idle && can_erase() && engine.background_step(idle)? > 0));
    let start = Instant::now();
    while volume.background.step(step) == Some(true) {
        if milliseconds_since(start) >= u64::from(BUSY_TICK) {
            return true;
        }
        relax();
    }
    false
}

/// Works until the allowance is spent or a user returns, and says whether there is more to do.
fn collect(volume: &OpenDevice, idle: bool, allowance: &mut i64) -> bool {
    let background = &volume.background;
    while *allowance > 0 && !(idle && background.was_used.load(Relaxed)) {
        match background.step(|| volume.engine.background_step(idle)) {
            None | Some(0) => return false,
            Some(cost) => *allowance = allowance.saturating_sub_unsigned(cost),
        }
        relax();
    }
    true
}
