// SPDX-License-Identifier: GPL-2.0

//! An open device, shared by the mount of its live volume and those of its snapshots.

mod background;
mod disk;
mod faults;
mod payers;
mod registry;
mod sysfs;
#[cfg(CONFIG_KUNIT)]
mod tests;

pub(crate) use background::Pace;
pub(crate) use registry::{Registry, VolumeRef};

use crate::engine::{self, Admin, Device, Fault, Options, Stack};
use crate::linux::kthread;
use crate::linux::shrinker::{total_memory, Shrink};
use crate::platform::{Arc, AtomicFlag};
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
    /// Whether a read-write mount is under way, even if a fault has stopped it.
    may_write: AtomicFlag,
}

impl OpenDevice {
    /// Recovers the volume into memory, without a write.
    fn open(disk: Disk) -> engine::Result<Self> {
        let disk = Arc::new(disk)?;
        let mut opened = Err(engine::Error::Io);
        disk.on_stack(Stack::Writer, &mut || {
            opened = engine::Volume::open(Arc(disk.0.clone()), default_options());
        });
        Ok(Self {
            engine: opened?,
            disk,
            background: Background::new()?,
            may_write: AtomicFlag::default(),
        })
    }

    /// The volume as a whole: its settings, its figures and its snapshots.
    pub(crate) fn admin(&self) -> Admin<'_> {
        self.engine.admin()
    }

    /// Starts taking changes, or resumes that. See [`engine::Volume::make_writable`].
    pub(crate) fn start_writing(&self, free_orphans: bool) -> engine::Result<()> {
        self.panic_if_due();
        self.engine.make_writable(free_orphans)?;
        self.may_write.raise();
        self.disk.faults.note_resumed();
        self.background.resume();
        Ok(())
    }

    /// Makes everything durable, so that the next mount needs no recovery, and stops writing.
    pub(crate) fn stop_writing(&self) -> engine::Result<()> {
        self.background.pause();
        let mut closed = Ok(());
        if self.engine.is_writable() {
            (self.disk).on_stack(Stack::Writer, &mut || closed = self.engine.close());
        }
        self.save_health();
        self.may_write.swap(false);
        closed
    }

    /// Leaves a record of what stopped the volume, if anything has, and the device takes it.
    fn save_health(&self) {
        if self.may_write.get() {
            self.disk
                .on_stack(Stack::Writer, &mut || _ = self.engine.save_health());
        }
    }

    /// Carries out `errors=panic`. Without the record, the next boot would not check the volume.
    #[inline(never)]
    fn panic_if_due(&self) {
        if self.disk.faults.is_panic_due() {
            self.save_health();
            let name = self.disk.name();
            let error = self.engine.failure().unwrap_or(engine::Error::Io);
            kthread::panic(format_args!("ssdfs_rs: {name}: {error}, with errors=panic"));
        }
    }

    /// Stops all writing as a power cut would. It was asked for, so it is no cause for a panic.
    pub(crate) fn shut_down(&self) {
        self.disk.faults.expect_stop();
        self.may_write.swap(false);
        self.engine.shut_down();
    }

    /// Says that the volume is about to be shut down because its device is gone, which is a fault.
    pub(crate) fn note_removal(&self) {
        self.disk.faults.note(Fault::Stopped);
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
