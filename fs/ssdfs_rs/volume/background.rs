// SPDX-License-Identifier: GPL-2.0

//! The thread of a volume. It gives the engine's [`Service`] its ticks, and carries out
//! `errors=panic`.

pub(crate) use crate::engine::Pace;

use super::OpenDevice;
use crate::engine::{Milliseconds, Result, Service};
use crate::linux::kthread::{self, CurrentThread, Thread};
use crate::platform::Arc;
use core::ops::Deref;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::time::{Instant, Monotonic};

/// The service, and what else others tell the thread.
pub(crate) struct Background {
    service: Service,
    /// When the service's clock read zero.
    started: Instant<Monotonic>,
    panics: AtomicFlag,
    is_stop_expected: AtomicFlag,
}

impl Background {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            service: Service::new(0)?,
            started: Instant::now(),
            panics: AtomicFlag::new(false),
            is_stop_expected: AtomicFlag::new(false),
        })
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

/// Starts the thread.
pub(super) fn spawn(volume: Arc<OpenDevice>) -> kernel::error::Result<Thread> {
    let name = volume.disk.name();
    Thread::spawn(format_args!("ssdfs_gc/{name}"), move |thread| {
        run(&volume, thread)
    })
}

fn run(volume: &OpenDevice, thread: &CurrentThread) {
    let background = &volume.background;
    let mut pause = Service::QUIET_TICK;
    let mut is_sound = volume.engine.failure().is_none();
    while rest(volume, thread, pause) {
        if let Some(error) = volume.engine.failure().filter(|_| is_sound) {
            is_sound = false;
            if background.panics() && !background.is_stop_expected.load(Relaxed) {
                let name = volume.disk.name();
                kthread::panic(format_args!("ssdfs_rs: {name}: {error}, with errors=panic"));
            }
        }
        pause = background.tick(&volume.engine, &|| background.now());
    }
}

/// Lets `time` pass, but commits for writers that ask. Returns whether the thread should go on.
fn rest(volume: &OpenDevice, thread: &CurrentThread, time: Milliseconds) -> bool {
    let background = &volume.background;
    let end = background.now() + time;
    let mut left = time;
    // It sleeps even if no time is left, as that is where it learns that it has to stop.
    while thread.sleep(left as u32) {
        background.commit_for_writers(&volume.engine);
        left = end.saturating_sub(background.now());
        if left == 0 {
            return true;
        }
    }
    false
}
