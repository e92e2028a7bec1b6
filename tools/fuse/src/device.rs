// SPDX-License-Identifier: GPL-2.0

//! The disk under a mount. It may grow or fail for a while, and its discards can be turned on for
//! a trim.

use parking_lot::Mutex;
use ssdfs_common::disk::serve;
use ssdfs_common::Disk;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{
    Device, Fault, Incident, IoResult, Milliseconds, PendingReads, PendingWrite, ReadRequest, Zones,
};
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long all reads may fail before the engine stops waiting for them, and its pause meanwhile.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(10);
const OUTAGE_PAUSE: Milliseconds = 500;

pub struct MountedDisk {
    pub disk: Disk,
    discards: bool,
    /// The trims that are under way.
    trims: AtomicU32,
    /// When the engine began to wait for reads. One of its probes that succeeds ends the outage.
    outage_start: Mutex<Option<Instant>>,
    /// A volume that has stopped has waited already.
    has_stopped: AtomicBool,
}

impl MountedDisk {
    pub fn new(disk: Disk, discards: bool) -> Self {
        Self {
            disk,
            discards,
            trims: AtomicU32::new(0),
            outage_start: Mutex::new(None),
            has_stopped: AtomicBool::new(false),
        }
    }

    /// Runs `work` with discards on, whatever the mount options say.
    pub fn with_discards<T>(&self, work: impl FnOnce() -> T) -> T {
        self.trims.fetch_add(1, Relaxed);
        let result = work();
        self.trims.fetch_sub(1, Relaxed);
        result
    }
}

impl Device for MountedDisk {
    fn size(&self) -> u64 {
        serve::current_size(&self.disk).unwrap_or(self.disk.size())
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        self.disk.start_reads(requests)
    }

    fn read(&self, offset: u64, pages: usize) -> IoResult<Buffer> {
        let read = self.disk.read(offset, pages);
        read.inspect(|_| *self.outage_start.lock() = None)
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        self.disk.start_write(offset, parts, stream)
    }

    fn flush(&self) -> IoResult<()> {
        self.disk.flush()
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        match self.discards() {
            true => self.disk.erase(offset, len),
            false => Ok(()),
        }
    }

    fn discards(&self) -> bool {
        self.discards || self.zones().is_some() || self.trims.load(Relaxed) > 0
    }

    fn await_reads(&self) -> bool {
        let start = *self.outage_start.lock().get_or_insert_with(Instant::now);
        start.elapsed() < OUTAGE_PATIENCE && self.pause(OUTAGE_PAUSE)
    }

    fn can_overwrite(&self) -> bool {
        self.zones().is_none()
    }

    fn pause(&self, time: Milliseconds) -> bool {
        !self.has_stopped.load(Relaxed) && self.disk.pause(time)
    }

    fn now(&self) -> i64 {
        self.disk.now()
    }

    fn notify(&self, incident: Incident) {
        if incident.fault == Fault::Stopped {
            self.has_stopped.store(true, Relaxed);
        }
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        self.disk.finish(offset, len)
    }

    fn zones(&self) -> Option<Zones> {
        self.disk.zones()
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        self.disk.finish_all_zones()
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.disk.report(message);
    }
}
