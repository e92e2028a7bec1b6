// SPDX-License-Identifier: GPL-2.0

//! The segment constructor: the one door through which logs and checkpoints reach the device.

use super::builder::LogBuilder;
use super::heads::{Backlog, Heads, LogContext};
use super::superblock::Superblock;
use super::{eraser, recovery, Flash};
use crate::engine::counters::Counter;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::checkpoint::LogPosition;
use crate::engine::format::log::{Head, Log};
use crate::engine::format::{Geometry, Peb};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Vec};
use core::ops::Range;

/// Adds the records of one transaction, whose pieces live for `'a`.
pub(crate) type Fill<'f, 'a> = dyn FnMut(&mut LogBuilder<'_, 'a>) -> Result<()> + 'f;

/// All that writes to the device. A volume has one, and whoever holds it is the only writer.
pub(crate) struct SegmentConstructor {
    flash: Arc<Flash>,
    heads: Heads,
    superblock: Superblock,
    /// Whether the last checkpoint closed the volume, so that no log follows it.
    is_closed: bool,
}

impl SegmentConstructor {
    pub(super) fn new(flash: Arc<Flash>, position: &LogPosition, superblock: Superblock) -> Self {
        Self {
            heads: Heads::new(&flash, position),
            flash,
            superblock,
            is_closed: position.is_closed,
        }
    }

    pub(crate) fn flash(&self) -> &Arc<Flash> {
        &self.flash
    }

    /// Where the next logs go.
    pub(crate) fn position(&self) -> LogPosition {
        self.heads.position(self.is_closed)
    }

    /// Gives `apply` the logs that follow the last checkpoint, in order, and moves past them.
    ///
    /// Returns the erase block in which damage hides further logs that were durable.
    pub(crate) fn recover(
        &mut self,
        apply: &mut dyn FnMut(&Log) -> Result<()>,
    ) -> Result<Option<Peb>> {
        let flash = &*self.flash;
        let recovered = recovery::find_logs(flash, &self.position())?;
        for (peb, log) in recovered.logs.iter() {
            self.heads.replay(flash, *peb, log)?;
            apply(log)?;
        }
        // A torn log may have opened the window, so it is given up.
        let window = self.heads.window.next.take();
        flash.mapping(|mapping| mapping.end_replay(window))?;
        Ok(recovered.damage)
    }

    /// Starts `epoch`. No log may follow on from those before until there is a checkpoint.
    pub(crate) fn begin_epoch(&mut self, epoch: u64) -> Result<()> {
        if !self.heads.exist() {
            return Err(Error::Unsupported(
                "the device keeps fewer than four zones active",
            ));
        }
        self.flash.features().check_writable()?;
        // What recovery read may so far be only in the device's cache.
        self.flash.flush()?;
        self.superblock.abandon(&self.flash);
        self.heads.begin_epoch(&self.flash, epoch, !self.is_closed)
    }

    /// Writes the transaction that `fill` describes, and returns its logs. They are on their way,
    /// and not yet durable. Only a failing device, or `fill`, fails it.
    #[inline(never)]
    pub(crate) fn write(
        &mut self,
        context: &LogContext,
        fill: &mut Fill<'_, '_>,
    ) -> Result<Vec<Log>> {
        let mut builder = LogBuilder::new(&self.flash, &mut self.heads, context);
        fill(&mut builder)?;
        builder.commit()
    }

    /// Waits until the device has accepted every log.
    pub(crate) fn drain(&mut self) -> Result<()> {
        self.heads.drain(&self.flash)
    }

    /// Makes every log durable, unless it [takes a checkpoint](Self::needs_checkpoint).
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.heads.flush(&self.flash)
    }

    /// Whether only a checkpoint can make the logs so far durable.
    pub(crate) fn needs_checkpoint(&self) -> bool {
        self.heads.window.is_chain_broken
    }

    /// Says that recovery would take the next transaction for torn.
    pub(crate) fn break_chain(&mut self) {
        self.heads.window.is_chain_broken = true;
    }

    /// Makes the logs so far durable, and then a checkpoint that holds `roots`.
    #[inline(never)]
    pub(crate) fn checkpoint(&mut self, roots: &[u8], closes: bool) -> Result<()> {
        self.flush()?;
        self.is_closed = closes;
        let (flash, position) = (&*self.flash, self.position());
        flash.count(Counter::Checkpoints, 1);
        if closes && position.epoch == flash.first_epoch() {
            // An earlier mkfs with this UUID may have left records that would follow on from this
            // one. In a new segment, only one with the very same roots would have its nonce.
            self.superblock.abandon(flash);
        }
        self.superblock
            .write(flash, &mut self.heads.window, &position, roots)?;
        flash.mapping(|mapping| mapping.checkpointed());
        self.heads.checkpointed();
        Ok(())
    }

    /// What a cut would make recovery go through.
    pub(crate) fn backlog(&self) -> Backlog {
        self.heads.backlog
    }

    /// The head that takes the logs of `head`, where the device cannot keep all of them open.
    pub(crate) fn serving(&self, head: Head) -> Head {
        self.heads.serving(head)
    }

    /// The pages left in the erase block of `head`.
    pub(crate) fn room(&self, head: Head) -> u32 {
        self.heads.room(&self.flash, head)
    }

    /// The number of clean erase blocks.
    pub(crate) fn clean_pebs(&self) -> u32 {
        let unpromised = self.flash.mapping(|mapping| mapping.clean_count());
        unpromised + u32::from(self.heads.window.next.is_some())
    }

    /// Erases a batch of dead erase blocks, and returns how many.
    ///
    /// Every commit so far must be durable, as any of them may be what emptied one.
    pub(crate) fn erase_dead(&mut self) -> Result<u32> {
        eraser::erase_dead(&self.flash)
    }

    /// Erases the clean erase blocks among `pebs` that may hold old data, and counts those.
    pub(crate) fn trim(&mut self, pebs: Range<u32>) -> Result<u32> {
        eraser::trim(&self.flash, pebs)
    }

    /// Changes what the anchors say of the volume, with the next checkpoint.
    pub(crate) fn describe(&mut self, identity: Identity, features: Features) {
        *self.flash.description.lock() = (identity, features);
        self.superblock.abandon(&self.flash);
    }

    /// Whether one anchor failed to take the last change.
    pub(crate) fn has_stale_anchor(&self) -> bool {
        self.superblock.has_stale_anchor
    }

    /// Stops writing behind the fence. The checkpoint that has to follow moves the superblock.
    pub(crate) fn retreat(&mut self) -> Result<()> {
        let fence = self.flash.mapping(|mapping| mapping.fence());
        self.heads.give_up_from(&self.flash, Peb(fence))?;
        self.superblock.abandon(&self.flash);
        Ok(())
    }

    /// Changes the number of erase blocks, with the next checkpoint.
    ///
    /// No log may come before that, as it could name an erase block that the anchor lacks.
    pub(crate) fn resize(&mut self, geometry: Geometry) -> Result<()> {
        self.flash.mapping(|mapping| mapping.resize(geometry))?;
        self.superblock.abandon(&self.flash);
        Ok(())
    }
}

// Only in the deprecated crate `ssdfs-engine`.
#[cfg(facade)]
#[path = "../../../../tools/lib/engine/constructor.rs"]
mod facade;
