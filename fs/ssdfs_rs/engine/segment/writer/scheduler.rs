// SPDX-License-Identifier: GPL-2.0

//! The scheduler: when to erase, to migrate and to take a checkpoint, and who waits for it.

use super::collector::{Aim, Collector, Folding, VictimRule};
use super::committer::{Commit, Committer};
use super::grouping::Grouping;
use super::pacer::Pacer;
use super::repacker::Repacker;
use super::steps::{Mount, Steps};
use super::sweeper::Sweep;
use crate::engine::counters::Counter;
use crate::engine::error::{pause, retry_alloc};
use crate::engine::flash::{eraser, Occasion, SegmentConstructor};
use crate::engine::format::log::{Head, HEADS};
use crate::engine::options::VictimPolicy;
use crate::engine::segment::index::counting::block_counts;
use crate::engine::segment::limits::Limits;
use crate::engine::segment::parts::Parts;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{check_not_killed, Arc};

/// An idle volume copies ahead of need until one erase block in this many is clean beyond that.
const PEBS_PER_EXTRA_CLEAN: u32 = 32;
/// That only pays for victims that are at most this many quarters live.
const IDLE_VICTIM_QUARTERS: u64 = 1;
/// With no slack, saving the table would take all that a fuller victim than this gives.
const OVERFULL_VICTIM_QUARTERS: u64 = 3;
/// A writer copies once it owes this many steps. An SSD that fills its own erase blocks in the order
/// of the writes then mixes fewer copies, which last, with new data, which does not.
const STEPS_IN_A_ROW: u64 = 2;
/// Copying the volume this many times over without enough gain means that none is to be had.
const MAX_FUTILE_PASSES: u64 = 2;
/// After this many steps that left fragments to a checkpoint, a victim's age counts too. What
/// checkpoints have just written looks the emptiest, and is as empty again once it has moved.
const MAX_TABLE_STEPS: u8 = 4;
/// The most discards that an unmount waits for, and the most erase blocks in each.
const CLOSING_DISCARDS: u32 = 64;
const PEBS_PER_DISCARD: u32 = 256;

/// Whether the one who waits for room can turn back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    Committed,
    Killable,
}

fn padded_bytes(needs: &[(Head, u64)]) -> u64 {
    let padded = |(_, bytes): &(Head, u64)| bytes.next_multiple_of(FlashPage::SIZE);
    needs.iter().map(padded).sum()
}

/// The right to write to the device.
///
/// # Invariants
///
/// Between its calls, at least the [recovery floor](Limits::recovery_floor) of erase blocks is
/// clean, unless the volume is overfull.
pub(crate) struct Scheduler {
    pub(crate) steps: Steps,
    grouping: Grouping,
    pacer: Pacer,
    repacker: Repacker,
    /// Healing has copied pieces that no checkpoint has given their parity yet.
    has_healed: bool,
}

impl Scheduler {
    pub(crate) fn new(parts: Arc<Parts>, constructor: SegmentConstructor) -> Self {
        let collector = Collector::default();
        Self {
            steps: Steps {
                parts,
                constructor,
                collector,
                is_torn: false,
            },
            grouping: Grouping::default(),
            pacer: Pacer::default(),
            repacker: Repacker::default(),
            has_healed: false,
        }
    }

    fn parts(&self) -> &Parts {
        &self.steps.parts
    }

    fn limits(&self) -> Limits {
        self.parts().space.limits()
    }

    /// Writes the checkpoint that starts an epoch.
    pub(crate) fn open(&mut self, mount: Mount) -> Result<()> {
        if mount == Mount::Open {
            // Damage is for those to report who need what it hides.
            let _ = retry_alloc(|| block_counts(&self.parts().index));
        }
        let (target, constructor) = (self.limits().target(), &mut self.steps.constructor);
        while constructor.clean_pebs() < target && constructor.erase_dead()? > 0 {}
        self.steps.checkpoint_on(match mount {
            Mount::Open => Occasion::Routine,
            Mount::Closed => Occasion::Closing,
        })
    }

    /// Goes on from wherever a failing device has stopped it, and makes all changes durable.
    pub(crate) fn resume(&mut self) -> Result<()> {
        self.steps.collector = Collector::default();
        self.parts()
            .flash
            .mapping(|mapping| mapping.forget_drained());
        self.steps.constructor.resume()?;
        self.steps.checkpoint()?;
        if !self.parts().staging.lock_shared().committing.is_empty() {
            self.write_batch()?;
        }
        self.sync().map(drop)
    }

    /// Commits, and writes a checkpoint after which recovery reads no dead erase block.
    pub(crate) fn checkpoint_to_free(&mut self) -> Result<()> {
        self.commit()?;
        self.make_room(&[], Caller::Killable)?;
        self.steps.checkpoint_on(Occasion::Freeing)
    }

    /// Writes the checkpoint that ends one, and returns the number of changes that it covers.
    pub(crate) fn close(&mut self) -> Result<u64> {
        self.commit()?;
        while self.steps.erase_dead()? > 0 {}
        for _ in 0..CLOSING_DISCARDS {
            // A discard is only advice.
            if eraser::discard_owed(&self.parts().flash, PEBS_PER_DISCARD, &|| true) != Ok(true) {
                break;
            }
        }
        // Erasing takes long, and a change that has slipped in since must not be left behind.
        let changes = self.commit()?;
        self.make_room(&[], Caller::Committed)?;
        self.steps
            .checkpoint_on(Occasion::Closing)
            .map(|()| changes)
    }

    /// Commits the running batch, and returns the number of changes that are now in logs.
    pub(crate) fn commit(&mut self) -> Result<u64> {
        let (has_batch, changes) = Committer(self.parts()).begin();
        if has_batch {
            self.write_batch()?;
            self.steps.bound_recovery()?;
        }
        Ok(changes)
    }

    fn write_batch(&mut self) -> Result<()> {
        if !self.try_to_write_batch(Folding::Any)? {
            self.try_to_write_batch(Folding::Never)?;
        }
        Ok(())
    }

    /// Returns `false` if the migration that has made room has folded blocks. The commit's version
    /// and its diffs are then out of date.
    #[inline(never)]
    fn try_to_write_batch(&mut self, folding: Folding) -> Result<bool> {
        self.parts().costs.begin_commit();
        let mut commit = Commit::default();
        self.encode(&mut commit)?;
        if !commit.is_empty() {
            self.group(&mut commit);
            if !self.make_room_for(&commit, folding)? {
                return Ok(false);
            }
            self.steps.write_commit(&commit)?;
        }
        Committer(self.parts()).end(&mut commit);
        Ok(true)
    }

    #[inline(never)]
    fn encode(&self, commit: &mut Commit) -> Result<()> {
        let parts = self.parts();
        (parts.flash.media).patiently(|| Committer(parts).encode(commit))
    }

    /// Returns whether every block still has its version.
    #[inline(never)]
    fn make_room_for(&mut self, commit: &Commit, folding: Folding) -> Result<bool> {
        let (needs, clock) = (commit.needs(), self.parts().index.lock_shared().clock);
        // The writer has paid its share the first time.
        if folding != Folding::Never {
            self.pace(padded_bytes(&needs), folding)?;
        }
        self.free_by_copying(&needs, Caller::Committed, folding)?;
        Ok(self.parts().index.lock_shared().clock == clock)
    }

    /// Spreads `commit` over the heads, with erase blocks that it needs no migration for.
    #[inline(never)]
    fn group(&mut self, commit: &mut Commit) {
        let Steps {
            parts, constructor, ..
        } = &self.steps;
        if parts.flash.media.device().keeps_heads_apart() && parts.groups() {
            let needed = self.limits().commit_floor() + self.pebs_for(&commit.needs());
            let spare = self.coming_clean().saturating_sub(needed);
            // It only saves wear, so the commit can do without.
            if self
                .grouping
                .place(parts, constructor, &mut commit.pieces, spare)
                == Ok(true)
            {
                commit.sort();
            }
        }
    }

    /// Commits, unless another writer has since the caller found the batch full.
    pub(crate) fn commit_if_full(&mut self) -> Result<()> {
        let limits = self.limits();
        let is_full = self.parts().staging.lock_shared().running.is_full(&limits);
        if is_full {
            self.commit()?;
        }
        Ok(())
    }

    /// Commits and flushes, and returns the number of changes that are now durable.
    pub(crate) fn sync(&mut self) -> Result<u64> {
        let changes = self.commit()?;
        self.steps.make_durable()?;
        self.parts().staging.lock().running.note_sync();
        Ok(changes)
    }

    /// Commits, and waits until the device has accepted the logs.
    pub(crate) fn write_out(&mut self) -> Result<()> {
        self.commit()?;
        self.steps.constructor.drain()
    }

    /// Does one step of the sweep.
    #[inline(never)]
    pub(crate) fn sweep(&mut self) -> Result<()> {
        let sweep = Sweep::plan(self.parts())?;
        if !sweep.is_empty() {
            self.make_room(&sweep.needs(), Caller::Committed)?;
            let context = self.steps.context(Counter::CommitBytes);
            self.steps
                .write(&context, &mut |builder| sweep.fill(builder))?;
        }
        sweep.end(self.parts());
        // Its reserves may be what keeps deleted files from being freed, and so the volume full.
        if self.parts().index.lock_shared().keeps_swept_snapshot() {
            self.make_room(&[], Caller::Committed)?;
            self.steps.checkpoint()?;
            self.parts().recount(0);
        }
        self.steps.bound_recovery()
    }

    /// Does one step of repacking what is stored loosely, to gain space.
    #[inline(never)]
    pub(crate) fn repack(&mut self) -> Result<()> {
        // Another writer may have ended the pass that the caller has waited to join.
        let is_needed = self.parts().index.lock_shared().needs_repacking();
        if !is_needed || self.repacker.search(&self.steps.parts) {
            return Ok(());
        }
        // An open head's last logs have to be there to be read.
        self.steps.constructor.drain()?;
        let folds = self.repacker.plan(&self.steps.parts);
        if folds.bytes() == 0 {
            return Ok(());
        }
        self.make_room(&[(folds.head, folds.bytes())], Caller::Committed)?;
        self.steps.write_folds(&folds)
    }

    /// Erases a batch of dead erase blocks, and returns whether there was one. Unless the device is
    /// `idle`, that waits for flushes that someone else has paid for.
    pub(crate) fn erase_ahead(&mut self, idle: bool) -> Result<bool> {
        let has_free = self
            .parts()
            .flash
            .mapping(|mapping| mapping.dead().has_free());
        Ok((idle || has_free) && self.steps.erase_dead()? > 0)
    }

    /// Does one step of emptying the erase blocks that parity does not cover, and returns about how
    /// many bytes of I/O it cost: none if there is nothing that it can do.
    pub(crate) fn heal(&mut self) -> Result<u64> {
        let flash = self.parts().flash.clone();
        let next =
            || flash.mapping(|it| it.exposure().next().map(|(peb, it)| (peb, it.is_exposed())));
        let Some((peb, is_exposed)) = next().filter(|_| !self.parts().space.is_overfull()) else {
            if !core::mem::take(&mut self.has_healed) {
                return Ok(0);
            }
            self.make_room(&[], Caller::Committed)?;
            return self.steps.checkpoint().map(|()| FlashPage::SIZE);
        };
        if !is_exposed {
            return Ok(FlashPage::SIZE);
        }
        self.steps.constructor.seal_if(&|head| head == peb)?;
        self.make_room(&[(Head::Cold, self.limits().step_bytes)], Caller::Killable)?;
        self.has_healed = true;
        if next() != Some((peb, true)) {
            return Ok(FlashPage::SIZE);
        }
        if self.steps.collector.victim() != Some(peb) {
            self.steps.collector.aim(&flash, peb, Aim::Healing);
        }
        Ok(self.steps.migrate(VictimRule::NO_OTHER)?.unwrap_or(0))
    }

    /// Does one step of migration that no writer waits for, and returns about how many bytes of
    /// I/O it cost. An `idle` device gets work that could have waited.
    pub(crate) fn migrate_ahead(&mut self, idle: bool) -> Result<u64> {
        let (geometry, mut rule) = (self.parts().flash.geometry(), self.usual_rule());
        let ample = self.limits().target() + geometry.pebs / PEBS_PER_EXTRA_CLEAN;
        if self.shortage() == 0 && !(idle && self.steps.collector.victim().is_some()) {
            if !idle || self.coming_clean() >= ample {
                return Ok(0);
            }
            rule.max_live = geometry.peb_size / 4 * IDLE_VICTIM_QUARTERS;
        }
        if !self.free_without_copying(0)? {
            rule.folding = Folding::Shorter;
        }
        Ok(self.steps.migrate(rule)?.unwrap_or(0))
    }

    /// The erase blocks that are clean, or will be without any copying.
    fn coming_clean(&self) -> u32 {
        let dead = self.parts().flash.mapping(|mapping| mapping.dead_count());
        self.steps.constructor.clean_pebs() + dead + self.steps.collector.awaiting_checkpoint()
    }

    /// How many clean erase blocks are lacking.
    fn shortage(&self) -> u32 {
        self.limits().target().saturating_sub(self.coming_clean())
    }

    #[inline(never)]
    fn usual_rule(&self) -> VictimRule {
        let parts = self.parts();
        VictimRule {
            policy: parts.status.options().victims,
            max_live: if parts.space.is_overfull() {
                parts.flash.geometry().peb_size / 4 * OVERFULL_VICTIM_QUARTERS
            } else {
                u64::MAX
            },
            folding: Folding::Any,
        }
    }

    /// Makes a writer of `bytes` copy its share, which grows with the shortage.
    fn pace(&mut self, bytes: u64, folding: Folding) -> Result<()> {
        if self.parts().status.policy().levels_wear && !self.parts().space.is_overfull() {
            self.steps.collector.level_wear(&self.steps.parts.flash);
        }
        let (shortage, collector) = (self.shortage(), &self.steps.collector);
        self.pacer
            .charge(bytes, shortage, collector.cost(), collector.is_levelling());
        if !self.pacer.owes(STEPS_IN_A_ROW * self.limits().step_bytes) {
            return Ok(());
        }
        while self.pacer.owes(self.limits().step_bytes) {
            let (is_short, mut rule) = (self.shortage() > 0, self.usual_rule());
            rule.folding = folding;
            // Levelling alone is no reason to go on to another victim.
            if !is_short {
                rule.max_live = 0;
            }
            let may_copy = (is_short || self.steps.collector.is_levelling())
                && self.free_without_copying(0)?;
            let copied = if may_copy {
                self.steps.migrate(rule)?
            } else {
                None
            };
            self.pacer.pay(copied.unwrap_or(0));
        }
        Ok(())
    }

    /// Whether `needed` erase blocks can be opened, after any erases that take no copying.
    fn free_without_copying(&mut self, needed: u32) -> Result<bool> {
        let floor = self.limits().commit_floor();
        while self.steps.constructor.clean_pebs() < floor + needed {
            if self.steps.erase_dead()? > 0 {
                continue;
            }
            let has_recent_dead = self
                .parts()
                .flash
                .mapping(|mapping| mapping.dead().review());
            if !has_recent_dead && self.steps.collector.awaiting_checkpoint() == 0 {
                return Ok(false);
            }
            self.steps.checkpoint_on(Occasion::Freeing)?;
        }
        Ok(true)
    }

    /// The most erase blocks that `needs` open.
    #[inline(never)]
    fn pebs_for(&self, needs: &[(Head, u64)]) -> u32 {
        let (limits, constructor) = (self.limits(), &self.steps.constructor);
        let mut bytes = [0; HEADS];
        for (head, more) in needs {
            bytes[constructor.serving(*head) as usize] += more;
        }
        let opened = |(head, bytes): (&Head, u64)| limits.pebs_for(bytes, constructor.room(*head));
        Head::ALL.iter().zip(bytes).map(opened).sum()
    }

    /// Makes sure that each head can take its bytes. It is called between steps, and leaves every
    /// block its version.
    pub(crate) fn make_room(&mut self, needs: &[(Head, u64)], caller: Caller) -> Result<()> {
        self.pace(padded_bytes(needs), Folding::Never)?;
        self.free_by_copying(needs, caller, Folding::Never)
    }

    /// Migrates until each head can take its bytes.
    #[inline(never)]
    fn free_by_copying(
        &mut self,
        needs: &[(Head, u64)],
        caller: Caller,
        folding: Folding,
    ) -> Result<()> {
        let mut allowance = MAX_FUTILE_PASSES * self.parts().flash.geometry().size();
        let (mut has_retried, mut table_steps) = (false, 0_u8);
        loop {
            let wanted = self.pebs_for(needs);
            if self.free_without_copying(wanted)? {
                // A checkpoint on the way may have used up the room of a head.
                if self.pebs_for(needs) <= wanted {
                    return Ok(());
                }
                continue;
            }
            if caller == Caller::Killable {
                check_not_killed()?;
            }
            let rule = VictimRule {
                policy: match table_steps {
                    ..MAX_TABLE_STEPS => VictimPolicy::Greedy,
                    _ => VictimPolicy::CostBenefit,
                },
                folding: folding.min(Folding::Shorter),
                ..self.usual_rule()
            };
            let done = self.steps.migrate(rule)?.ok_or(Error::Io)?;
            if self.steps.collector.awaiting_checkpoint() > 0 {
                table_steps = table_steps.saturating_add(1);
                // Such a step only looks up, and its cost comes with the checkpoint.
                if table_steps > MAX_TABLE_STEPS {
                    allowance = allowance.saturating_sub(self.limits().table_bytes);
                }
            }
            let flash = &self.parts().flash;
            if (1..=allowance).contains(&done) {
                allowance -= done;
            } else if done == 0 && flash.mapping(|mapping| mapping.dead_count()) > 0 {
                // A dead erase block that is being read is free in a moment.
                pause();
            } else if done == 0 && !core::mem::replace(&mut has_retried, true) {
                flash.mapping(|mapping| mapping.retry_stranded());
            } else {
                return self.borrow_from_floor(padded_bytes(needs));
            }
        }
    }

    /// Lets an overfull volume write `bytes` to what is kept clean for migration and recovery.
    ///
    /// It takes no change that grows, and the deletions that end this state have to be written.
    #[inline(never)]
    fn borrow_from_floor(&self, bytes: u64) -> Result<()> {
        let limits = self.limits();
        let needed = self.pebs_for(&[(Head::Hot, bytes + limits.checkpoint_bytes())]);
        let has_room = self.steps.constructor.clean_pebs() >= needed + limits.superblock_pebs;
        (self.parts().space.is_overfull() && has_room)
            .then_some(())
            .ok_or(Error::NoSpace)
    }
}
