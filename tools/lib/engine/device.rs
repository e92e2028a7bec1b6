// SPDX-License-Identifier: GPL-2.0

//! The block device, as the engine sees it.

use crate::platform::{Arc, Buffer};
use crate::Result;
use core::fmt;

pub use crate::engine::Zones;

/// Storage that is appended to and erased in large blocks. Offsets are bytes, and multiples of
/// the page size. A failed request gives [`Error::Io`](crate::Error::Io).
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Reads `pages` from `offset` into a new buffer, and waits for it.
    fn read(&self, offset: u64, pages: usize) -> Result<Buffer>;

    /// Starts writing `data`, with a placement hint counted from 0.
    ///
    /// Writes to one erase block come in order, and must reach a zoned device in order. An error
    /// returned here, and not by the completion, means that nothing was started.
    fn write(&self, offset: u64, data: Arc<Buffer>, stream: u8) -> Result<Arc<dyn Completion>>;

    /// Makes every completed write and erase durable.
    fn flush(&self) -> Result<()>;

    /// Discards, or resets, whole erase blocks, and waits for it.
    ///
    /// Where a discard is only advice, a missing or failed one is no error.
    fn erase(&self, offset: u64, len: u64) -> Result<()>;

    /// Says that nothing more is written to this erase block before its next erase.
    ///
    /// A zoned device finishes the zone, unless it is empty or full already.
    fn finish(&self, _offset: u64, _len: u64) -> Result<()> {
        Ok(())
    }

    /// The limits of a zoned device.
    fn zones(&self) -> Option<Zones> {
        None
    }

    /// Finishes every partly written zone, so that none counts against the device's limits.
    fn finish_all_zones(&self) -> Result<()> {
        Ok(())
    }

    /// Tells the administrator of a fault.
    fn report(&self, message: fmt::Arguments<'_>);
}

/// A write on its way to the device.
pub trait Completion: Send + Sync {
    /// Waits for the write. It may be called again, and then gives the same result.
    fn wait(&self) -> Result<()>;
}
