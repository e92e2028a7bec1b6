// SPDX-License-Identifier: GPL-2.0

//! The disk under a mount, which may grow, and whose discards can be turned on for a trim.

use ssdfs_common::disk::serve;
use ssdfs_common::Disk;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, IoResult, PendingReads, PendingWrite, ReadRequest, Zones};
use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub struct MountedDisk {
    pub disk: Disk,
    discards: bool,
    /// The trims that are under way.
    trims: AtomicU32,
}

impl MountedDisk {
    pub fn new(disk: Disk, discards: bool) -> Self {
        Self {
            disk,
            discards,
            trims: AtomicU32::new(0),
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
