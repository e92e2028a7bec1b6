// SPDX-License-Identifier: GPL-2.0

//! An open volume, shared by the mount of the live files and those of its snapshots.

use crate::device::MountedDisk;
use anyhow::{bail, Context, Result};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use ssdfs_common::Disk;
use ssdfs_core::mount_options::Settings;
use ssdfs_core::{platform, Device, Milliseconds, Service, View, Volume};
use ssdfs_core::{Occasion, Plans};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

pub struct OpenVolume {
    pub engine: Volume,
    pub service: Service,
    pub device: Arc<MountedDisk>,
    /// The device or the image.
    pub source: PathBuf,
    /// The view of each mount. The lock is held while a snapshot is opened or deleted.
    pub views: Mutex<Vec<View>>,
    /// Why the volume could not be closed at its unmount, if it could not.
    pub close_failure: OnceLock<ssdfs_core::Error>,
    /// Every change shares it, so whoever has it alone knows that none is under way.
    changes: RwLock<()>,
    /// Whether a read-write mount is under way, even if a fault has stopped it.
    may_write: AtomicBool,
    opened: Instant,
}

impl OpenVolume {
    /// Recovers the volume into memory, without a write.
    pub fn open(disk: Disk, source: &Path, settings: &Settings) -> Result<Self> {
        let device = Arc::new(MountedDisk::new(disk, settings.discard));
        let shared: Arc<dyn Device> = device.clone();
        let engine = Volume::open(platform::Arc::from_std(shared), settings.engine)?;
        engine.admin().set_policy(settings.policy);
        engine.admin().set_zstd_level(settings.zstd_level);
        let service = Service::new(0)?;
        service.set_pace(settings.pace);
        Ok(Self {
            engine,
            service,
            device,
            source: source.into(),
            views: Mutex::default(),
            close_failure: OnceLock::new(),
            changes: RwLock::default(),
            may_write: AtomicBool::new(false),
            opened: Instant::now(),
        })
    }

    /// Starts taking changes, and the thread that commits and collects for as long as the process
    /// lives.
    pub fn start_writing(self: &Arc<Self>) -> Result<()> {
        let started = self.engine.make_writable(true);
        if started == Err(ssdfs_core::Error::ReadOnly) && self.engine.fallback().is_some() {
            bail!(
                "the device has lost flushed writes: run fsck.ssdfs_rs, or leave out 'nofallback'"
            );
        }
        started.context("cannot mount read-write")?;
        self.may_write.store(true, Relaxed);
        if let Err(error) = Plans(&self.engine).advance(Occasion::Mount) {
            eprintln!("ssdfsctl: the planned rollback or switch has failed: {error}");
        }
        self.service.resume();
        let volume = self.clone();
        let work = move || loop {
            let clock = || volume.opened.elapsed().as_millis() as Milliseconds;
            let pause = volume.service.tick(&volume.engine, &clock);
            thread::sleep(Duration::from_millis(pause));
        };
        thread::Builder::new().name("ssdfs_gc".into()).spawn(work)?;
        Ok(())
    }

    /// To be held throughout a change, and never twice by one thread.
    pub fn begin_change(&self) -> RwLockReadGuard<'_, ()> {
        self.changes.read()
    }

    /// Runs `work` while nothing else changes the volume.
    pub fn while_frozen<T>(&self, work: impl FnOnce() -> T) -> T {
        let _frozen = self.changes.write();
        self.service.pause();
        let result = work();
        if self.engine.is_writable() {
            self.service.resume();
        }
        result
    }

    /// Makes every change so far durable, or reports that the volume has failed.
    pub fn sync(&self) -> ssdfs_core::Result<()> {
        self.service.note_use();
        if self.engine.is_writable() {
            return self.engine.sync();
        }
        // A volume that stopped with nothing left to write has lost nothing.
        match self.engine.is_dirty() {
            true => Err(ssdfs_core::Error::Io),
            false => Ok(()),
        }
    }

    /// Makes everything durable, so that the next mount needs no recovery, and stops writing.
    pub fn close(&self) -> ssdfs_core::Result<()> {
        self.while_frozen(|| {
            let closed = match self.engine.is_writable() {
                true => self.engine.close(),
                false => self.sync(),
            };
            self.save_health();
            closed
        })
    }

    /// Leaves a record of what stopped the volume, if anything has, and the device takes it.
    fn save_health(&self) {
        if self.may_write.swap(false, Relaxed) {
            let _ = self.engine.save_health();
        }
    }

    /// Stops writing at once, and makes what has been written durable. The next mount recovers it.
    pub fn leave(&self) -> ssdfs_core::Result<()> {
        let was_writable = self.engine.is_writable();
        self.save_health();
        self.engine.shut_down();
        match was_writable {
            true => Ok(self.device.flush()?),
            false => self.sync(),
        }
    }
}
