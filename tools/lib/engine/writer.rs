// SPDX-License-Identifier: GPL-2.0

//! The segment constructor, as the released `Writer` and `LogBuilder`.
//!
//! The constructor knows its erase blocks, so the `Flash` that each call names is not needed.

use super::flash::Flash;
use crate::counters::Counter;
use crate::engine::flash::{
    self as inner, eraser, Ending, LogContext, Occasion, SegmentConstructor,
};
use crate::format::anchor::Identity;
use crate::format::checkpoint::{LogPosition, PebState};
use crate::format::log::{Head, Log};
use crate::format::piece::Address;
use crate::format::record::Record;
use crate::format::{Geometry, Peb};
use crate::platform::Vec;
use crate::Result;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// What all logs of one transaction share.
#[derive(Clone, Copy)]
pub struct Stamp {
    /// The version of its new pieces.
    pub clock: u64,
    /// The lowest logical block that has never been allocated.
    pub next_block: u64,
    /// The counter that its bytes go to.
    pub cause: Counter,
    /// The erase block that is migrating, to be paired with one that this opens.
    pub victim: Option<Peb>,
    /// Its pieces have lain still for long, so a worn erase block can rest under them.
    pub is_settled: bool,
}

/// The whole transactions that follow the last checkpoint.
pub struct Recovered {
    /// Their logs in order, each with its erase block.
    pub logs: Vec<(Peb, Log)>,
    /// The erase block in which damage hides further logs that were durable.
    pub damage: Option<Peb>,
}

/// All that writes to the device.
pub struct Writer {
    pub(super) constructor: SegmentConstructor,
    /// That of the [`LogBuilder`] which has borrowed this.
    context: Option<LogContext>,
}

// It had these before it held a pointer to its erase blocks.
impl UnwindSafe for Writer {}
impl RefUnwindSafe for Writer {}

impl Writer {
    pub(super) fn wrap(constructor: SegmentConstructor) -> Self {
        Self {
            constructor,
            context: None,
        }
    }

    /// Where the next logs go.
    pub fn position(&self) -> LogPosition {
        self.constructor.position()
    }

    /// The random number of this mount.
    pub fn epoch(&self) -> u64 {
        self.position().epoch
    }

    /// Whether the last checkpoint closed the volume.
    pub fn is_closed(&self) -> bool {
        self.position().is_closed
    }

    /// Whether only a checkpoint can make the logs so far durable.
    pub fn needs_checkpoint(&self) -> bool {
        self.constructor.needs_checkpoint()
    }

    /// The logs and the pages that recovery would go through.
    pub fn since_checkpoint(&self) -> (u64, u64) {
        let backlog = self.constructor.backlog();
        (backlog.logs, backlog.pages)
    }

    /// The pages written since the last flush.
    pub fn unflushed_pages(&self) -> u64 {
        self.constructor.backlog().unflushed_pages
    }

    /// Starts `epoch`. No log may follow on from those before until there is a checkpoint.
    pub fn begin_epoch(&mut self, _: &Flash, epoch: u64) -> Result<()> {
        self.constructor.begin_epoch(epoch)
    }

    /// The head that takes the logs of `head`, where the device cannot keep all of them open.
    pub fn serving(&self, head: Head) -> Head {
        self.constructor.serving(head)
    }

    /// The pages left in the erase block of `head`.
    pub fn room(&self, _: &Flash, head: Head) -> u32 {
        self.constructor.room(head)
    }

    /// The clean erase blocks.
    pub fn clean_pebs(&self, _: &Flash) -> u32 {
        self.constructor.clean_pebs()
    }

    /// Ends the erase block of `head`, if it has one.
    pub fn seal(&mut self, _: &Flash, head: Head) -> Result<()> {
        self.constructor.seal_head(head)
    }

    /// Waits until every log is on the device, if need be in another erase block.
    pub fn drain(&mut self, _: &Flash) -> Result<()> {
        self.constructor.drain()
    }

    /// Makes every log durable, unless there is [a checkpoint due](Self::needs_checkpoint).
    pub fn flush(&mut self, _: &Flash) -> Result<()> {
        self.constructor.flush()
    }

    /// Erases a batch of dead erase blocks, and returns how many.
    ///
    /// Every commit so far must be durable, as any of them may be what emptied one.
    pub fn erase_dead(&mut self, flash: &Flash) -> Result<u32> {
        if flash.inner.mapping(|table| table.has_erasable()) {
            self.constructor.settle()?;
        }
        self.constructor.erase_dead()
    }

    /// Erases the clean erase blocks among `pebs` that may hold old data, and counts all clean.
    pub fn trim(&mut self, flash: &Flash, pebs: core::ops::Range<u32>) -> Result<u32> {
        for peb in (pebs.start..pebs.end.min(flash.geometry().pebs)).map(Peb) {
            eraser::discard(&flash.inner, peb, 1, &|| true)?;
        }
        Ok(flash.clean_among(pebs))
    }

    /// Changes the UUID and the label, with the next checkpoint.
    pub fn set_identity(&mut self, flash: &Flash, identity: Identity) {
        self.constructor.describe(identity, flash.inner.features());
    }

    /// Makes the logs so far durable, and then a checkpoint that holds `roots`.
    pub fn checkpoint(&mut self, _: &Flash, roots: &[u8], closes: bool) -> Result<()> {
        self.constructor.pad(Ending::Parity)?;
        self.constructor.checkpoint(
            roots,
            if closes {
                Occasion::Closing
            } else {
                Occasion::Freeing
            },
        )
    }

    /// Finds the logs to replay. It changes nothing, on the device or in memory.
    pub fn roll_forward(&self, _: &Flash) -> Result<Recovered> {
        self.constructor.find_logs()
    }

    /// Moves the heads and the mapping table past a log that [`Writer::roll_forward`] found.
    pub fn replay(&mut self, _: &Flash, peb: Peb, log: &Log) -> Result<()> {
        self.constructor.replay(peb, log)
    }

    /// Ends the replay. The window is given up, as a torn log may have opened it.
    pub fn end_replay(&mut self, _: &Flash) -> Result<()> {
        self.constructor.end_replay()
    }

    /// Stops writing behind the fence. The checkpoint that has to follow moves the superblock.
    pub fn retreat(&mut self, _: &Flash) -> Result<()> {
        self.constructor.retreat()
    }

    /// Changes the number of erase blocks, with the next checkpoint.
    ///
    /// No log may come before that, as it could name an erase block that the anchor lacks.
    pub fn resize(&mut self, _: &Flash, geometry: Geometry) -> Result<()> {
        self.constructor.resize(geometry)
    }
}

impl Flash {
    /// The number of clean erase blocks among `pebs`.
    fn clean_among(&self, pebs: core::ops::Range<u32>) -> u32 {
        self.inner.mapping(|table| {
            let existing = pebs.start..pebs.end.min(table.geometry().pebs);
            let is_clean = |peb: &u32| table.get(Peb(*peb)).record.state == PebState::Clean;
            existing.filter(is_clean).count() as u32
        })
    }
}

/// Writes one transaction, as any number of logs to any heads. Only a failing device fails it.
pub struct LogBuilder<'a>(inner::LogBuilder<'a, 'a>);

impl<'a> LogBuilder<'a> {
    /// Starts a transaction.
    pub fn new(_: &'a Flash, writer: &'a mut Writer, stamp: Stamp) -> Self {
        let Stamp {
            clock,
            next_block,
            cause,
            victim,
            is_settled,
        } = stamp;
        let context = writer.context.insert(LogContext {
            clock,
            next_block,
            cause,
            victim,
            is_static: is_settled,
            ending: Ending::Page,
        });
        Self(writer.constructor.start_logs(context))
    }

    /// Adds a record and its piece. Those of one head come area by area.
    pub fn push(&mut self, head: Head, record: &Record, piece: &'a [u8]) -> Result<()> {
        self.0.push(head, record, piece)
    }

    /// Adds a record whose piece is not for the main area, and returns where that goes.
    pub fn push_packed(&mut self, head: Head, record: &Record, piece: &[u8]) -> Result<Address> {
        self.0.push_packed(head, record, piece)
    }

    /// Ends the transaction, and returns its logs. They are on their way, and not yet durable.
    pub fn commit(self) -> Result<Vec<Log>> {
        SegmentConstructor::end_logs(self.0)
    }
}
