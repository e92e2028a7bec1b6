// SPDX-License-Identifier: GPL-2.0

//! An open device, shared by the mount of its live volume and those of its snapshots.

mod background;
mod disk;
mod registry;
mod sysfs;
#[cfg(CONFIG_KUNIT)]
mod tests;

pub(crate) use background::Pace;
pub(crate) use registry::{Registry, VolumeRef};

use crate::engine::{self, Admin, Options};
use crate::linux::shrinker::{total_memory, Shrink};
use crate::platform::Arc;
use background::Background;
use disk::Disk;

/// The engine's defaults, with caches that fit this machine's memory.
pub(crate) fn default_options() -> Options {
    Options::for_memory(total_memory())
}

/// The engine on a device.
pub(crate) struct OpenDevice {
    /// The file system.
    pub engine: engine::Volume,
    /// The device.
    pub disk: Arc<Disk>,
    /// The controls of the thread that does deferred work.
    pub background: Background,
}

impl OpenDevice {
    /// Recovers the volume into memory, without a write.
    fn open(disk: Disk) -> engine::Result<Self> {
        let disk = Arc::new(disk)?;
        Ok(Self {
            engine: engine::Volume::open(Arc(disk.0.clone()), default_options())?,
            disk,
            background: Background::new()?,
        })
    }

    /// The volume as a whole: its settings, its figures and its snapshots.
    pub(crate) fn admin(&self) -> Admin<'_> {
        self.engine.admin()
    }

    /// Starts taking changes. See [`engine::Volume::make_writable`].
    pub(crate) fn start_writing(&self, free_orphans: bool) -> engine::Result<()> {
        self.engine.make_writable(free_orphans)?;
        self.background.resume();
        Ok(())
    }

    /// Makes everything durable, so that the next mount needs no recovery, and stops writing.
    pub(crate) fn stop_writing(&self) -> engine::Result<()> {
        self.background.pause();
        if self.engine.is_writable() {
            self.engine.close()?;
        }
        Ok(())
    }

    /// Stops all writing as a power cut would. It was asked for, so it is no cause for a panic.
    pub(crate) fn shut_down(&self) {
        self.background.expect_stop();
        self.engine.shut_down();
    }
}

impl Shrink for OpenDevice {
    fn count(&self) -> usize {
        self.admin().cached()
    }

    fn shrink(&self, wanted: usize) -> usize {
        self.admin().shrink(wanted)
    }
}
