// SPDX-License-Identifier: GPL-2.0

//! The block device, as the engine sees it.

use crate::engine::format::geometry::Zones;
use crate::engine::format::health::Incident;
use crate::engine::{Error, Event, Milliseconds};
use crate::platform::{Arc, Box, Buffer};
use core::fmt;

/// Why a request failed. The kind decides what the engine does about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// There was no memory for it. Nothing was started, so it can be tried again.
    NoMemory,
    /// The device could not read or write those sectors.
    Medium,
    /// The erase block will never be erased or written again, as a read-only zone is not.
    WornOut,
    /// The device has been removed, so no erase block is to blame.
    Gone,
    /// The device gives no reason, or one that may pass, such as a time-out.
    Other,
}

/// The result of a request.
pub type IoResult<T> = core::result::Result<T, IoError>;

impl IoError {
    /// Whether the same request could succeed later.
    pub(crate) fn may_pass(self) -> bool {
        !matches!(self, Self::WornOut | Self::Gone)
    }
}

impl From<IoError> for Error {
    fn from(error: IoError) -> Self {
        match error {
            IoError::NoMemory => Self::NoMemory,
            _ => Self::Io,
        }
    }
}

/// For a device, whose allocations fail as the engine's do.
impl From<Error> for IoError {
    fn from(error: Error) -> Self {
        match error {
            Error::NoMemory => Self::NoMemory,
            _ => Self::Other,
        }
    }
}

impl fmt::Display for IoError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoMemory => "out of memory",
            Self::Medium => "medium error",
            Self::WornOut => "worn out",
            Self::Gone => "the device is gone",
            Self::Other => "input/output error",
        })
    }
}

/// One read among several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadRequest {
    /// The first byte.
    pub offset: u64,
    /// The length in flash pages.
    pub pages: usize,
}

/// Reads that have been submitted. Each step waits for the next, in the order of their requests.
pub type PendingReads<'a> = Box<dyn Iterator<Item = IoResult<Buffer>> + 'a>;

/// The kinds of work that get a stack of their own. Each kind has few workers, so work may wait only
/// for the kinds after its own. Those after `Writer` only read, and may be called with the right to write.
#[derive(Clone, Copy)]
pub enum Stack {
    /// A step of a rollback or a switch.
    Plan,
    /// Committing, and recovery.
    Writer,
    /// Loading logical blocks.
    Blocks,
    /// Loading fragments of the offset table.
    Table,
    /// Repeating a read that has failed, and rebuilding from parity.
    Rescue,
}

/// A write that has been submitted.
pub trait PendingWrite: Send + Sync {
    /// Waits for the write. It may be called again, and then gives the same result.
    fn wait(&self) -> IoResult<()>;
}

/// Storage that is appended to and erased in large blocks. Offsets are bytes, and multiples of
/// the flash page.
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Submits all of `requests`, each for a new buffer.
    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>>;

    /// Submits a write of `parts`, one after the other, with a placement hint counted from 0.
    ///
    /// Writes to one erase block come in order, and must reach a zoned device in order. An error
    /// returned here, and not by the wait, means that nothing was started.
    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>>;

    /// Makes every completed write and erase durable.
    fn flush(&self) -> IoResult<()>;

    /// Discards, or resets, whole erase blocks, and waits for it.
    ///
    /// Where a discard is only advice, a missing or failed one is no error.
    fn erase(&self, offset: u64, len: u64) -> IoResult<()>;

    /// Whether an erase reaches the device just now. Discards can be turned off.
    fn discards(&self) -> bool {
        true
    }

    /// Whether it is an ordinary disk: an erase block can be written again from its start with no
    /// erase, and a write that has failed can be repeated.
    fn can_overwrite(&self) -> bool {
        false
    }

    /// Sleeps before a request is repeated, and returns whether that is still worth it.
    fn pause(&self, _time: Milliseconds) -> bool {
        false
    }

    /// Pauses while all reads fail, and returns whether it is still worth waiting for them.
    fn await_reads(&self) -> bool {
        false
    }

    /// Says that nothing more is written to this erase block before its next erase.
    ///
    /// A zoned device finishes the zone, unless it is empty or full already.
    fn finish(&self, _offset: u64, _len: u64) -> IoResult<()> {
        Ok(())
    }

    /// Whether the writes of different heads stay in different erase blocks of the flash.
    fn keeps_heads_apart(&self) -> bool {
        self.zones().is_some()
    }

    /// The limits of a zoned device.
    fn zones(&self) -> Option<Zones> {
        None
    }

    /// Finishes every partly written zone, so that none counts against the device's limits.
    fn finish_all_zones(&self) -> IoResult<()> {
        Ok(())
    }

    /// Runs `work`, which goes deep and ends in I/O, and waits for it. Where stacks are small, it
    /// gets an empty one.
    fn on_stack(&self, _stack: Stack, work: &mut (dyn FnMut() + Send)) {
        work();
    }

    /// Tells the administrator of a fault.
    fn report(&self, message: fmt::Arguments<'_>);

    /// Tells programs of a fault. It must not call the volume.
    fn notify(&self, _incident: Incident) {}

    /// Tells a tracer of a step that has been written. It must not call the volume.
    fn trace(&self, _event: Event) {}

    /// The seconds since 1970, for the record of faults.
    fn now(&self) -> i64 {
        0
    }

    /// Makes one read, and waits for it.
    fn read(&self, offset: u64, pages: usize) -> IoResult<Buffer> {
        let requests = [ReadRequest { offset, pages }];
        let read = self.start_reads(&requests)?.next();
        read.unwrap_or(Err(IoError::Other))
    }
}
