// SPDX-License-Identifier: GPL-2.0

//! The steps that write. Each takes it that there are clean erase blocks for it, which is the
//! scheduler's job. The only checkpoints that they add are those that recovery needs.

use super::checkpointer::{Checkpointer, MAX_UNFLUSHED_PAGES, MAX_UNSETTLED_PAGES};
use super::collector::{Collector, Migration, VictimRule};
use super::committer::{Commit, Committer};
use super::folds::Folds;
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::flash::{Ending, Fill, LogContext, Occasion, SegmentConstructor};
use crate::engine::segment::parts::Parts;
use crate::engine::{Event, FlashPage, Result};
use crate::platform::Arc;

/// What a checkpoint says of the read-write mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mount {
    Open,
    /// No log follows, so the next mount has nothing to recover.
    Closed,
}

/// What the writer holds.
pub(crate) struct Steps {
    pub(super) parts: Arc<Parts>,
    pub(crate) constructor: SegmentConstructor,
    pub(crate) collector: Collector,
    /// A failure has left a transaction half applied, so only a new mount can go on.
    pub(crate) is_torn: bool,
}

impl Steps {
    /// The context of logs that add no new version, and whose bytes count for `cause`.
    pub(crate) fn context(&self, cause: Counter) -> LogContext {
        let next_block = self.parts.staging.lock_shared().next_block;
        LogContext {
            clock: self.parts.index.lock_shared().clock,
            next_block,
            cause,
            victim: None,
            is_static: false,
            ending: Ending::Page,
        }
    }

    /// Writes the logs of one step, and applies it as recovery would. Every log passes here.
    ///
    /// Returns their bytes.
    #[inline(never)]
    pub(crate) fn write(&mut self, context: &LogContext, fill: &mut Fill<'_, '_>) -> Result<u64> {
        let logs = self.constructor.write(context, fill)?;
        let applied = logs.iter().try_for_each(|log| self.parts.index.apply(log));
        applied.inspect_err(|_| self.is_torn = true)?;
        let mut pages = 0;
        self.parts.flash.wear_history(|history| {
            for log in logs.iter() {
                history.count(log.page..log.end());
                pages += u64::from(log.end() - log.page);
            }
        });
        Ok(pages * FlashPage::SIZE)
    }

    /// Writes a batch.
    #[inline(never)]
    pub(super) fn write_commit(&mut self, commit: &Commit) -> Result<()> {
        let context = LogContext {
            ending: commit.ending(),
            clock: commit.version,
            ..self.context(Counter::CommitBytes)
        };
        let bytes = self.write(&context, &mut |builder| commit.fill(builder))?;
        Committer(&self.parts).account(commit, bytes);
        Ok(())
    }

    /// Writes a checkpoint of all that has been committed.
    pub(crate) fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_on(Occasion::Routine)
    }

    /// Like [`Steps::checkpoint`], on any occasion.
    #[inline(never)]
    pub(super) fn checkpoint_on(&mut self, occasion: Occasion) -> Result<()> {
        let (parts, ending) = (self.parts.clone(), self.checkpoint_ending(occasion));
        let earlier_bytes = parts.flash.total(Counter::CheckpointBytes);
        let is_raid = parts.flash.layout().members().is_some();
        let context = LogContext {
            ending: if is_raid { Ending::NandPage } else { ending },
            ..self.context(Counter::CheckpointBytes)
        };
        let (checkpointer, pin) = (Checkpointer(&parts), parts.index.pin());
        self.constructor.break_chain();
        self.write(&context, &mut |builder| checkpointer.save_table(builder))?;
        drop(pin);
        self.constructor.pad(ending)?;
        let roots = retry_alloc(|| checkpointer.encode_roots())?;
        self.constructor.checkpoint(&roots, occasion)?;
        self.collector.checkpointed();
        self.trace_checkpoint(occasion, earlier_bytes);
        Ok(())
    }

    #[inline(never)]
    fn trace_checkpoint(&self, occasion: Occasion, earlier_bytes: u64) {
        let flash = &self.parts.flash;
        flash.media.device().trace(Event::Checkpoint {
            number: flash.total(Counter::Checkpoints),
            is_closing: occasion == Occasion::Closing,
            bytes: flash
                .total(Counter::CheckpointBytes)
                .wrapping_sub(earlier_bytes),
        });
    }

    #[inline(never)]
    fn trace_migration(&self, context: &LogContext, bytes: u64) {
        if let Some(victim) = context.victim.filter(|_| bytes > 0) {
            self.parts.flash.media.device().trace(Event::Migration {
                victim,
                is_levelling: context.is_static,
                bytes,
            });
        }
    }

    /// The parity of a RAID could take all that migration gains, so it waits while room is short.
    #[inline(never)]
    fn checkpoint_ending(&self, occasion: Occasion) -> Ending {
        let is_short = self.constructor.clean_pebs() < self.parts.space.limits().target();
        match self.parts.flash.layout().members() {
            Some(_) if is_short && occasion != Occasion::Closing => Ending::NandPage,
            _ => Ending::Parity,
        }
    }

    /// Makes every log so far durable, even on a card that lies.
    fn settle(&mut self) -> Result<()> {
        if self.constructor.needs_checkpoint() {
            self.checkpoint()?;
        }
        self.constructor.settle()
    }

    /// Makes every log so far durable.
    pub(super) fn make_durable(&mut self) -> Result<()> {
        self.constructor.flush()?;
        if self.constructor.needs_checkpoint() {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Keeps what recovery has to do within its bounds. It is called between steps.
    pub(crate) fn bound_recovery(&mut self) -> Result<()> {
        let backlog = self.constructor.backlog();
        if Checkpointer(&self.parts).is_due(backlog) {
            self.checkpoint()
        } else if self.constructor.unsettled_pages() >= MAX_UNSETTLED_PAGES {
            self.settle()
        } else if backlog.unflushed_pages >= MAX_UNFLUSHED_PAGES {
            self.make_durable()
        } else {
            Ok(())
        }
    }

    /// Makes a batch of dead erase blocks clean, once what emptied them has settled. Returns how many.
    pub(crate) fn erase_dead(&mut self) -> Result<u32> {
        if self
            .parts
            .flash
            .mapping(|it| it.has_erasable() && !it.dead().has_free())
        {
            self.settle()?;
        }
        self.constructor.erase_dead()
    }

    /// Does one step of migration, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that there is no victim to gain from, and `None` that the device does not read.
    pub(crate) fn migrate(&mut self, rule: VictimRule) -> Result<Option<u64>> {
        let cost = self.copy(rule)?;
        self.bound_recovery().map(|()| cost)
    }

    /// Writes folds that no migration has led to.
    #[inline(never)]
    pub(super) fn write_folds(&mut self, folds: &Folds) -> Result<()> {
        let context = LogContext {
            clock: folds.clock(&self.parts),
            ..self.context(Counter::MigrationBytes)
        };
        self.write(&context, &mut |builder| folds.fill(builder))?;
        folds.end(&self.parts);
        self.bound_recovery()
    }

    #[inline(never)]
    fn copy(&mut self, rule: VictimRule) -> Result<Option<u64>> {
        let is_static = self.collector.is_levelling();
        match &self.collector.plan(&self.parts, &self.constructor, rule) {
            Ok(Some(migration)) => self.write_copies(migration, is_static).map(Some),
            Ok(None) => Ok(None),
            Err(error) => Err(*error),
        }
    }

    #[inline(never)]
    fn write_copies(&mut self, migration: &Migration, is_static: bool) -> Result<u64> {
        // Recovery would take its log for torn, so a checkpoint has to pass that before the victim
        // is erased.
        if migration.has_damage() {
            self.constructor.expect_damage();
        }
        let context = LogContext {
            victim: migration.source,
            is_static,
            clock: migration.folds.clock(&self.parts),
            ..self.context(Counter::MigrationBytes)
        };
        let mut left = 0;
        let bytes = self.write(&context, &mut |builder| {
            migration.fill(builder).map(|count| left = count)
        })?;
        self.trace_migration(&context, bytes);
        self.collector.end(&self.parts, migration, left)
    }
}
