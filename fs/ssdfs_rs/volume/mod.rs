// SPDX-License-Identifier: GPL-2.0

//! An open device, shared by the mount of its live volume and those of its snapshots.

mod background;
mod disk;
mod registry;
mod sysfs;
#[cfg(CONFIG_KUNIT)]
mod tests;

pub use background::Pace;
pub use registry::{Registry, VolumeRef};

use crate::engine::segment::Store;
use crate::engine::{self, Options};
use crate::linux::shrinker::{total_memory, Shrink};
use crate::platform::Arc;
use background::Background;
use disk::Disk;

/// The engine's defaults, with caches that fit this machine's memory.
pub fn default_options() -> Options {
    Options::for_memory(total_memory())
}

/// The engine on a device.
pub struct Volume {
    /// The file system.
    pub engine: engine::Volume,
    /// The device.
    pub disk: Arc<Disk>,
    /// The controls of the thread that does deferred work.
    pub background: Background,
}

impl Volume {
    /// Recovers the volume into memory, without a write.
    fn open(disk: Disk) -> engine::Result<Self> {
        let disk = Arc::new(disk)?;
        Ok(Self {
            engine: engine::Volume::open(Arc(disk.0.clone()), default_options())?,
            disk,
            background: Background::new()?,
        })
    }

    /// The engine's logical blocks: syncing, snapshots and counters.
    pub fn store(&self) -> &Store {
        self.engine.store()
    }

    /// Starts taking changes. See [`engine::Volume::make_writable`].
    pub fn start_writing(&self, free_orphans: bool) -> engine::Result<()> {
        self.engine.make_writable(free_orphans)?;
        self.background.resume();
        Ok(())
    }

    /// Makes everything durable, so that the next mount needs no recovery, and stops writing.
    pub fn stop_writing(&self) -> engine::Result<()> {
        self.background.pause();
        if self.store().is_writable() {
            self.store().close()?;
        }
        Ok(())
    }

    /// Stops all writing as a power cut would. It was asked for, so it is no cause for a panic.
    pub fn shut_down(&self) {
        self.background.expect_stop();
        self.store().shut_down();
    }
}

impl Shrink for Volume {
    fn count(&self) -> usize {
        self.store().cached()
    }

    fn shrink(&self, wanted: usize) -> usize {
        self.store().shrink(wanted)
    }
}
