// SPDX-License-Identifier: GPL-2.0

//! The store: it runs transactions, and gives the right to write to one caller at a time.

use super::parts::Parts;
use super::pins::MISSES_BEFORE_PIN;
use super::status::Mode;
use super::transaction::{keeping_result, Attempt, Transaction, Work};
use super::writer::{Caller, Scheduler};
use super::{BlockReader, Budget, View};
use crate::engine::flash::{eraser, SegmentConstructor};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::delta::allows_deltas;
use crate::engine::format::{BlockNo, Extent};
use crate::engine::{Error, Options, Result, Stack};
use crate::platform::{new_mutex, Arc, Condvar, Guard, Mutex};

/// How far syncs have come.
#[derive(Default)]
struct Durability {
    /// The number of transactions that are durable.
    changes: u64,
    is_syncing: bool,
}

/// What keeps a transaction from running.
#[derive(Clone, Copy)]
enum Obstacle {
    /// It lacks a node of the volume as it was after this many changes.
    Node(BlockNo, u64),
    Sweep,
    FullBatch,
}

/// The logical blocks of one volume.
pub(crate) struct Store {
    pub(crate) parts: Arc<Parts>,
    scheduler: Mutex<Scheduler>,
    /// No other lock is taken under this one.
    durability: Mutex<Durability>,
    /// Signals the end of a sync.
    synced: Condvar,
}

impl Store {
    /// A read-only store as of the checkpoint that has `roots`.
    pub(crate) fn new(
        constructor: SegmentConstructor,
        roots: Roots,
        options: Options,
    ) -> Result<Self> {
        Self::of(
            Parts::new(constructor.flash(), roots, options)?,
            constructor,
        )
    }

    #[inline(never)]
    fn of(parts: Arc<Parts>, constructor: SegmentConstructor) -> Result<Self> {
        Ok(Self {
            scheduler: new_mutex!(Scheduler::new(parts.clone(), constructor))?,
            parts,
            durability: new_mutex!(Durability::default())?,
            synced: Condvar::new()?,
        })
    }

    pub(crate) fn reader(&self) -> BlockReader<'_> {
        BlockReader(&self.parts)
    }

    /// Waits until nobody else writes to the device, whatever the mode.
    pub(crate) fn lock_writer(&self) -> Guard<'_, Scheduler> {
        self.scheduler.lock()
    }

    /// Stops all writing because of `error`.
    pub(crate) fn stop(&self, error: Error) {
        self.parts.status.stop(&self.parts.flash, error);
    }

    /// Runs `work` as the one writer. It cannot be taken back, so a failure stops the volume. It
    /// gives way to a fatal signal only where it has nothing under way.
    pub(crate) fn as_writer<T>(&self, work: impl FnOnce(&mut Scheduler) -> Result<T>) -> Result<T> {
        let mut scheduler = self.lock_writer();
        self.parts.status.check_writable()?;
        work(&mut scheduler).map_err(|error| {
            if error == Error::Killed {
                return error;
            }
            self.stop(error);
            Error::Io
        })
    }

    /// Like [`Store::as_writer`], for a caller who may be deep in its stack already.
    fn as_writer_aside(&self, work: fn(&mut Scheduler) -> Result<()>) -> Result<()> {
        (self.parts.flash.media).aside(Stack::Writer, &mut || self.as_writer(work))
    }

    /// Stops all writing, as a power cut would. It returns once no write can start.
    pub(crate) fn shut_down(&self) {
        let _writer = self.lock_writer();
        self.parts.status.shut_down();
        eraser::await_discards(&self.parts.flash);
    }

    /// Runs `work` on the nodes of `view`. Any changes that it makes are dropped.
    pub(crate) fn inspect<T>(&self, view: View, work: &mut Work<'_, T>) -> Result<T> {
        keeping_result(work, |work| self.run(view, None, work))
    }

    /// Runs `work` as one atomic change to the live volume.
    pub(crate) fn transact<T>(&self, budget: Budget, work: &mut Work<'_, T>) -> Result<T> {
        keeping_result(work, |work| self.run(View::LIVE, Some(budget), work))
    }

    /// Runs `work` until nothing is in its way: as a change if it has a budget, or else as a look.
    pub(crate) fn run(
        &self,
        view: View,
        budget: Option<Budget>,
        work: &mut Work<'_, ()>,
    ) -> Result<()> {
        let (mut misses, mut _pin) = (0, None);
        let error = loop {
            let obstacle = match self.attempt(view, budget, work) {
                Ok(None) => return Ok(()),
                Ok(Some(obstacle)) => obstacle,
                Err(error) => break error,
            };
            let load = |block, changes| self.reader().load_node(view, block, changes);
            let cleared = match obstacle {
                Obstacle::Node(block, changes) => {
                    misses += 1;
                    if misses == MISSES_BEFORE_PIN {
                        _pin = Some(self.parts.cache.pin());
                    }
                    match budget {
                        // Its caller has no way back, so it sits out reads that fail for a while.
                        Some(Budget::Paid) => {
                            self.parts.flash.media.retry_reads(|| load(block, changes))
                        }
                        _ => load(block, changes),
                    }
                }
                Obstacle::Sweep => self.sweep_step().map(drop),
                Obstacle::FullBatch => self.as_writer_aside(Scheduler::commit_if_full),
            };
            if let Err(error) = cleared {
                break error;
            }
        };
        let is_damage = matches!(error, Error::Damaged(_) | Error::Corrupt(_));
        // A repair has seen what a snapshot has lost, and no change depends on it.
        let is_known = error == Error::LOST && view != View::LIVE;
        if is_damage && !is_known && self.parts.status.options().stop_on_damage {
            self.stop(error);
        }
        Err(error)
    }

    /// Runs `work` once. It is a frame of its own, so that it takes no stack during a commit.
    #[inline(never)]
    fn attempt(
        &self,
        view: View,
        budget: Option<Budget>,
        work: &mut Work<'_, ()>,
    ) -> Result<Option<Obstacle>> {
        let parts = &*self.parts;
        let Some(budget) = budget else {
            let batches = parts.staging.lock_shared();
            return Ok(
                match Transaction::attempt(parts, &batches, view, true, work)? {
                    Attempt::Done(_) => None,
                    Attempt::Missed(block) => Some(Obstacle::Node(block, batches.changes)),
                },
            );
        };
        let mut batches = parts.staging.lock();
        parts.status.check_writable()?;
        if parts.space.awaits_sweep() {
            return Ok(Some(Obstacle::Sweep));
        }
        if batches.running.is_full(&parts.space.limits()) {
            return Ok(Some(Obstacle::FullBatch));
        }
        match Transaction::attempt(parts, &batches, view, budget != Budget::Paid, work)? {
            Attempt::Done(changes) => changes.publish(parts, &mut batches, budget).map(|()| None),
            Attempt::Missed(block) => Ok(Some(Obstacle::Node(block, batches.changes))),
        }
    }

    /// Hands all changes so far to the device, and does not wait for them to be durable.
    pub(crate) fn commit(&self) -> Result<()> {
        self.as_writer_aside(|scheduler| scheduler.commit().map(drop))
    }

    /// Whether some change is not yet durable.
    pub(crate) fn is_dirty(&self) -> bool {
        let changes = self.parts.staging.lock_shared().changes;
        self.durability.lock().changes < changes
    }

    /// Whether somebody is waiting for a flush.
    pub(crate) fn is_syncing(&self) -> bool {
        self.durability.lock().is_syncing
    }

    /// Makes all changes so far durable. Callers who come together share a commit and a flush.
    pub(crate) fn sync(&self) -> Result<()> {
        let wanted = self.parts.staging.lock_shared().changes;
        let mut durability = self.durability.lock();
        while durability.is_syncing && durability.changes < wanted {
            self.synced.wait(&mut durability);
        }
        let is_durable = durability.changes >= wanted;
        durability.is_syncing |= !is_durable;
        drop(durability);
        if is_durable {
            return self
                .parts
                .status
                .failure()
                .map_or(Ok(()), |_| Err(Error::Io));
        }

        let synced = self.as_writer(Scheduler::sync);
        let mut durability = self.durability.lock();
        durability.is_syncing = false;
        durability.changes = durability.changes.max(synced.unwrap_or(0));
        self.synced.notify_all();
        synced.map(drop)
    }

    /// Commits all changes and writes a checkpoint.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_after(|_| Ok(()))
    }

    /// Commits all changes, runs `change`, and writes the checkpoint that makes it count.
    ///
    /// If `change` fails it has changed nothing, and its error is returned.
    pub(crate) fn checkpoint_after(
        &self,
        change: impl FnOnce(&mut Scheduler) -> Result<()>,
    ) -> Result<()> {
        self.as_writer(|scheduler| {
            let changes = scheduler.commit()?;
            scheduler.make_room(&[], Caller::Killable)?;
            let outcome = change(scheduler);
            if outcome.is_ok() {
                scheduler.steps.checkpoint()?;
                self.note_durable(changes);
                self.parts.recount(0);
            }
            Ok(outcome)
        })?
    }

    /// Like [`Store::checkpoint_after`], for a `change` to what the live volume descends from.
    pub(crate) fn change_history(
        &self,
        change: &mut dyn FnMut(&mut Scheduler) -> Result<()>,
    ) -> Result<()> {
        let changed = self.checkpoint_after(change);
        // The live view changes with the checkpoint, and until then look-ups cache the old one.
        let _batches = self.parts.staging.lock();
        self.parts.cache.clear();
        changed
    }

    fn note_durable(&self, changes: u64) {
        let mut durability = self.durability.lock();
        durability.changes = durability.changes.max(changes);
    }

    /// Makes everything durable and ends the read-write mount, if this is one.
    ///
    /// The next open then has nothing to recover. No change may be under way.
    pub(crate) fn close(&self) -> Result<()> {
        if self.parts.status.mode() == Mode::ReadOnly {
            return Ok(());
        }
        self.as_writer(|scheduler| {
            self.note_durable(scheduler.close()?);
            self.parts.status.set_mode(Mode::ReadOnly);
            eraser::await_discards(&self.parts.flash);
            self.parts.recount(0);
            Ok(())
        })
    }

    /// Whether deleted snapshots or deltas may still hold space.
    pub(crate) fn is_sweeping(&self) -> bool {
        self.parts.index.lock_shared().sweep.is_some()
    }

    /// Drops a bounded part of what those held, and returns whether there was any.
    pub(crate) fn sweep_step(&self) -> Result<bool> {
        if !self.is_sweeping() {
            return Ok(false);
        }
        self.as_writer_aside(Scheduler::sweep).map(|()| true)
    }

    /// Repacks a bounded part of what is stored loosely. Returns `None` if there is no such work, or
    /// else whether that has ended a pass over the volume.
    pub(crate) fn repack_step(&self) -> Result<Option<bool>> {
        // Where there is no slack, migration could not make the room for it.
        if self.parts.space.is_overfull() || !self.parts.index.lock_shared().needs_repacking() {
            return Ok(None);
        }
        self.as_writer_aside(Scheduler::repack)?;
        Ok(Some(!self.parts.index.lock_shared().is_repacking))
    }

    /// Sees to it that the offset table has the latest contents of `blocks`.
    pub(crate) fn commit_if_staged(&self, mut blocks: impl Iterator<Item = BlockNo>) -> Result<()> {
        let batches = self.parts.staging.lock_shared();
        let is_staged = blocks.any(|block| batches.staged(block).is_some());
        drop(batches);
        match is_staged {
            true => self.commit(),
            false => Ok(()),
        }
    }

    /// Sees to it that `extent` gains no more deltas, which would keep its blocks from being freed.
    pub(crate) fn withdraw_sources(&self, extent: Extent) -> Result<()> {
        if allows_deltas(self.parts.flash.features()) {
            // A commit can make sources of its blocks.
            self.commit_if_staged((0..extent.len).map(|nth| extent.start.plus(nth)))?;
            self.parts.recent.forget(extent);
            // One that is under way may have found them already.
            drop(self.lock_writer());
        }
        Ok(())
    }

    /// Whether overwriting `block` frees as much as any contents can take.
    pub(crate) fn releases_whole_block(&self, block: BlockNo) -> Result<bool> {
        self.commit_if_staged([block].into_iter())?;
        self.parts
            .index
            .read(|state| state.releases_whole_block(block))
    }
}
