// SPDX-License-Identifier: GPL-2.0

//! The segment constructor: the one door through which logs and checkpoints reach the device.

use super::builder::LogBuilder;
use super::frame::Ending;
use super::front::Unsettled;
use super::heads::{Backlog, Heads, LogContext};
use super::recovery::Recovered;
use super::superblock::Superblock;
use super::{eraser, Flash};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::checkpoint::LogPosition;
use crate::engine::format::layout::Layout;
use crate::engine::format::log::{Head, Log};
use crate::engine::format::{Geometry, Peb};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Vec};

/// Adds the records of one transaction, whose pieces live for `'a`.
pub(crate) type Fill<'f, 'a> = dyn FnMut(&mut LogBuilder<'_, 'a>) -> Result<()> + 'f;

/// Why a checkpoint is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// It names the logs before it that have not settled, and recovery reads those back.
    Routine,
    /// They settle first, so that it frees every dead erase block.
    Freeing,
    /// Likewise, and no log follows it.
    Closing,
}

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

    /// Moves past the logs that follow the checkpoint, and gives `apply` those that have records.
    pub(crate) fn recover(
        &mut self,
        recovered: &Recovered,
        apply: &mut dyn FnMut(&Log) -> Result<()>,
    ) -> Result<()> {
        let flash = &*self.flash;
        for (peb, log) in recovered.logs.iter() {
            self.heads.replay(flash, *peb, log)?;
            if !log.records.is_empty() {
                apply(log)?;
            }
        }
        // A torn log may have opened the window, so it is given up.
        let window = self.heads.window.next.take();
        flash.mapping(|mapping| {
            recovered
                .traces
                .iter()
                .try_for_each(|peb| mapping.keep(*peb))?;
            mapping.end_replay(window)
        })
    }

    /// Starts `epoch`. No log may follow on from those before until there is a checkpoint.
    pub(crate) fn begin_epoch(&mut self, epoch: u64) -> Result<()> {
        if !self.heads.exist() {
            return Err(Error::Unsupported(
                "the device keeps fewer than four zones active",
            ));
        }
        self.flash.features().check_writable()?;
        self.heads.flush_replayed(&self.flash)?;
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
        fill(&mut builder).inspect_err(|_| builder.abandon())?;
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

    /// Like [`Self::flush`], even on a card that lies. It ends the grace of dead erase blocks.
    pub(crate) fn settle(&mut self) -> Result<()> {
        self.heads.settle(&self.flash)
    }

    /// The pages that have not settled.
    pub(crate) fn unsettled_pages(&self) -> u64 {
        self.heads.flusher.settling.pages
    }

    /// Takes up writing after the device has failed. A checkpoint has to follow.
    pub(crate) fn resume(&mut self) -> Result<()> {
        // The last transaction may lack its end.
        self.heads.skip();
        self.heads.is_down = false;
        self.heads.flusher.is_doubtful = true;
        self.flush()
    }

    /// Adds the volume's health to its last checkpoint, if this mount has written one and is not closed.
    pub(crate) fn save_health(&mut self) -> Result<()> {
        match self.is_closed {
            true => Ok(()),
            false => self.superblock.save_health(&self.flash),
        }
    }

    /// Uses at most `count` heads.
    pub(crate) fn limit_heads(&mut self, count: u32) {
        self.heads.limit(&self.flash, count as usize);
    }

    /// Stops writing to the erase blocks that are `unwanted`.
    pub(crate) fn seal_if(&mut self, unwanted: &dyn Fn(Peb) -> bool) -> Result<()> {
        self.heads.seal_if(&self.flash, unwanted)
    }

    /// Whether only a checkpoint can make the logs so far durable.
    pub(crate) fn needs_checkpoint(&self) -> bool {
        self.heads.window.is_chain_broken
    }

    /// Says that the next transaction counts only through a checkpoint.
    pub(crate) fn break_chain(&mut self) {
        self.heads.window.is_chain_broken = true;
    }

    /// Says that the next transaction has a damaged piece, so that recovery would take it for torn.
    pub(crate) fn expect_damage(&mut self) {
        self.break_chain();
        self.heads.flusher.settling.is_opaque = true;
    }

    /// Pads each head to `ending`, so that no later cut can reach what a checkpoint needs.
    pub(crate) fn pad(&mut self, ending: Ending) -> Result<()> {
        self.heads.pad_all(&self.flash, ending)
    }

    /// Makes the logs so far durable, and then a checkpoint that holds `roots`.
    #[inline(never)]
    pub(crate) fn checkpoint(&mut self, roots: &[u8], occasion: Occasion) -> Result<()> {
        self.pad(Ending::NandPage)?;
        self.flush()?;
        let settling = &self.heads.flusher.settling;
        if settling.pages > 0 && (occasion != Occasion::Routine || !settling.can_be_named()) {
            self.settle()?;
        }
        self.draft(roots, occasion == Occasion::Closing)?;
        let flash = &*self.flash;
        self.superblock.write(flash, &mut self.heads.window)?;
        self.is_closed = occasion == Occasion::Closing;
        let unsettled = self.heads.flusher.settling.spans().map(|span| span.peb);
        flash.mapping(|mapping| mapping.checkpointed(unsettled));
        self.heads.checkpointed(flash);
        match self.is_closed {
            true => self.settle(),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn draft(&mut self, roots: &[u8], closes: bool) -> Result<()> {
        // A checkpoint changes more than its logs say, so they must not lead past one that is lost.
        self.heads.skip();
        let (flash, position) = (&*self.flash, self.heads.position(closes));
        flash.count(Counter::Checkpoints, 1);
        if closes && position.epoch == flash.first_epoch() {
            // An earlier mkfs with this UUID may have left records that would follow on from this
            // one. In a new segment, only one with the very same roots would have its nonce.
            self.superblock.abandon(flash);
        }
        let settling = &self.heads.flusher.settling;
        let mut unsettled = Unsettled {
            settled: settling.settled,
            spans: Vec::new(),
        };
        for span in settling.spans() {
            retry_alloc(|| unsettled.spans.push(span))?;
        }
        self.superblock.draft(&position, roots, unsettled)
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

    /// Makes a batch of dead erase blocks clean, whose grace is over, and returns how many.
    pub(crate) fn erase_dead(&mut self) -> Result<u32> {
        eraser::erase_dead(&self.flash)
    }

    /// Changes what the anchors say of the volume, with the next checkpoint.
    ///
    /// If that changes the layout, all heads have to be sealed.
    pub(crate) fn describe(&mut self, identity: Identity, features: Features) {
        let layout = Layout::new(features, &self.flash.geometry());
        self.flash.mapping(|mapping| mapping.set_layout(layout));
        *self.flash.description.lock() = (identity, features);
        self.superblock.abandon(&self.flash);
    }

    /// Whether one anchor failed to take the last change.
    pub(crate) fn has_stale_anchor(&self) -> bool {
        self.superblock.anchors.has_stale
    }

    /// Stops writing behind the fence. The checkpoint that has to follow moves the superblock.
    pub(crate) fn retreat(&mut self) -> Result<()> {
        let fence = self.flash.mapping(|mapping| mapping.fence());
        self.seal_if(&|peb| peb.0 >= fence)?;
        self.heads.window.give_up_from(&self.flash, Peb(fence));
        self.superblock.abandon(&self.flash);
        Ok(())
    }

    /// Changes the number of erase blocks, with the next checkpoint.
    ///
    /// No log may come before that, as it could name an erase block that the anchor lacks.
    pub(crate) fn resize(&mut self, geometry: Geometry) -> Result<()> {
        if geometry.pebs < self.flash.geometry().pebs {
            eraser::await_discards(&self.flash);
        }
        self.flash.mapping(|mapping| mapping.resize(geometry))?;
        self.superblock.abandon(&self.flash);
        Ok(())
    }
}

// Only in the deprecated crate `ssdfs-engine`.
#[cfg(facade)]
#[path = "../../../../tools/lib/engine/constructor.rs"]
mod facade;
