// SPDX-License-Identifier: GPL-2.0

//! The threads of a volume. One gives the engine's [`Service`] its ticks, and carries out
//! `errors=panic`. The other keeps the engine from waiting for memory for ever.

pub(crate) use crate::engine::Pace;

use super::OpenDevice;
use crate::engine::{Milliseconds, Result, Service};
use crate::linux::kthread::{CurrentThread, Thread};
use crate::linux::task::ask_for_page;
use crate::platform::Arc;
use core::ops::Deref;
use kernel::time::{Instant, Monotonic};

/// The service, and its clock.
pub(crate) struct Background {
    service: Service,
    /// When the service's clock read zero.
    started: Instant<Monotonic>,
}

impl Background {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            service: Service::new(0)?,
            started: Instant::now(),
        })
    }

    fn now(&self) -> Milliseconds {
        self.started.elapsed().as_millis() as Milliseconds
    }
}

impl Deref for Background {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.service
    }
}

/// Starts a thread that asks for memory now and then, and holds no lock.
///
/// The engine's own allocations may not enter a file system, so the kernel ends no program for
/// them, and retries without end. If all else waits for the engine, nobody would free anything.
pub(super) fn spawn_memory_watch(volume: &OpenDevice) -> kernel::error::Result<Thread> {
    const PERIOD_MS: u32 = 5000;
    let name = volume.disk.name();
    Thread::spawn(format_args!("ssdfs_mem/{name}"), |thread| {
        while thread.sleep(PERIOD_MS) {
            ask_for_page();
        }
    })
}

/// Starts the thread of the service.
pub(super) fn spawn(volume: Arc<OpenDevice>) -> kernel::error::Result<Thread> {
    let name = volume.disk.name();
    let disk = volume.disk.clone();
    Thread::spawn(format_args!("ssdfs_gc/{name}"), move |thread| {
        run(&volume, thread)
    })
    .inspect(|thread| disk.faults.set_thread(thread.alarm()))
}

fn run(volume: &OpenDevice, thread: &CurrentThread) {
    let background = &volume.background;
    let mut pause = Service::QUIET_TICK;
    while rest(volume, thread, pause) {
        pause = background.tick(&volume.engine, &|| background.now());
    }
}

/// Lets `time` pass, but commits for writers that ask. Returns whether the thread should go on.
fn rest(volume: &OpenDevice, thread: &CurrentThread, time: Milliseconds) -> bool {
    let background = &volume.background;
    let end = background.now() + time;
    let mut left = time;
    // It sleeps even if no time is left, as that is where it learns that it has to stop.
    while sleep(volume, thread, left) {
        background.commit_for_writers(&volume.engine);
        left = end.saturating_sub(background.now());
        if left == 0 {
            return true;
        }
    }
    false
}

/// A stop wakes the thread. One that comes while it is awake must not wait for the next sleep's end.
fn sleep(volume: &OpenDevice, thread: &CurrentThread, time: Milliseconds) -> bool {
    volume.panic_if_due();
    let goes_on = thread.sleep(time as u32);
    volume.panic_if_due();
    goes_on
}
