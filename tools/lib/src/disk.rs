// SPDX-License-Identifier: GPL-2.0

//! A block device or an image file, as the engine wants to see it.

use crate::convert::FromEngine;
use ssdfs_engine::device::{Completion, Device, Zones};
use ssdfs_engine::platform::{Arc, Buffer};
use ssdfs_engine::{Result, Volume};
use std::fmt;

pub use crate::common::disk::{Access, Disk, InUse, Limits};

impl Disk {
    /// Hands the disk to the engine.
    pub fn into_device(self) -> Arc<dyn Device> {
        Arc::from_std(std::sync::Arc::new(self))
    }

    /// Opens the volume on the disk, read-only.
    pub fn into_volume(self) -> Result<Volume> {
        Volume::open(self.into_device(), crate::machine::options())
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        FromEngine(self).size()
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        FromEngine(self).read(offset, pages)
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, stream: u8) -> Result<Arc<dyn Completion>> {
        FromEngine(self).write(offset, data, stream)
    }

    fn flush(&self) -> Result<()> {
        FromEngine(self).flush()
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        FromEngine(self).erase(offset, len)
    }

    fn finish(&self, offset: u64, len: u64) -> Result<()> {
        FromEngine(self).finish(offset, len)
    }

    fn zones(&self) -> Option<Zones> {
        FromEngine(self).zones()
    }

    fn finish_all_zones(&self) -> Result<()> {
        FromEngine(self).finish_all_zones()
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        FromEngine(self).report(message);
    }
}
