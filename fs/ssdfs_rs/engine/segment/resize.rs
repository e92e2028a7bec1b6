// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a mounted volume.
//!
//! The number of erase blocks is in the anchor, so it changes with one checkpoint in a new
//! superblock segment. A shrink first puts a fence before the erase blocks that are to go, and
//! empties them by ordinary migration. The fence is only in memory: a cut leaves the old size.

use super::writer::collector::{Aim, Collector, VictimRule};
use super::writer::{Caller, Scheduler};
use super::Store;
use crate::engine::error::pause;
use crate::engine::flash::checkpoints::check_device;
use crate::engine::flash::Flash;
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::log::Head;
use crate::engine::format::{Geometry, Peb};
use crate::engine::{Error, Result};
use crate::platform::{check_not_killed, relax};

/// Makes the volume `size` bytes, in whole erase blocks, while it is in use.
pub(crate) fn resize(store: &Store, size: u64) -> Result<()> {
    let flash = &*store.parts.flash;
    let goal = flash.geometry().resized(size)?;
    check_device(flash.media.device(), &goal)?;
    let resize = Resize::begin(store, goal)?;
    if goal.pebs < flash.geometry().pebs {
        resize.vacate()?;
    }
    resize.adopt()
}

/// A resize that is under way. There is one at a time, and dropping it lifts the fence.
struct Resize<'a> {
    store: &'a Store,
    flash: &'a Flash,
    goal: Geometry,
}

impl<'a> Resize<'a> {
    /// Takes what is to go out of the capacity, if the contents fit without it.
    fn begin(store: &'a Store, goal: Geometry) -> Result<Self> {
        let (parts, writer) = (&*store.parts, store.lock_writer());
        parts.status.check_writable()?;
        parts.recount(0);
        parts.space.begin_resize(&parts.flash.geometry(), &goal)?;
        drop(writer);
        let flash = &parts.flash;
        Ok(Self { store, flash, goal })
    }

    fn adopt(&self) -> Result<()> {
        if self.goal == self.flash.geometry() {
            return self.store.sync();
        }
        self.store.checkpoint_after(|scheduler| {
            // This leaves the checkpoint that follows no table to save, and so no log to write.
            scheduler
                .steps
                .checkpoint()
                .inspect_err(|error| self.store.stop(*error))?;
            scheduler.steps.constructor.resize(self.goal)?;
            self.store.parts.space.set_leaving(Some(0));
            Ok(())
        })
    }

    /// Runs `step` while it says that more is to do. Others get to write in between.
    fn repeat(&self, step: &mut dyn FnMut(&mut Scheduler) -> Result<Option<bool>>) -> Result<()> {
        loop {
            check_not_killed()?;
            if !self.store.as_writer(&mut *step)?.ok_or(Error::Io)? {
                return Ok(());
            }
            relax();
        }
    }

    /// Empties the erase blocks that the goal lacks.
    fn vacate(&self) -> Result<()> {
        self.repeat(&mut |scheduler| self.lower_fence(scheduler).map(Some))?;
        let leaving = (self.goal.pebs..self.flash.geometry().pebs).map(Peb);
        self.move_all_out(leaving.clone())?;
        self.store.as_writer(Scheduler::checkpoint_to_free)?;
        for peb in leaving {
            let state = || {
                self.flash
                    .mapping(|it| (it.get(peb).record.state, it.get(peb).record.live.pieces))
            };
            while let (PebState::Used, pieces) = state() {
                if pieces > 0 {
                    return Err(Error::Damaged(peb.0));
                }
                // A dead erase block that is being read is free in a moment.
                if self
                    .store
                    .as_writer(|scheduler| scheduler.steps.erase_dead())?
                    == 0
                {
                    pause();
                }
            }
        }
        Ok(())
    }

    /// Moves the fence past the clean erase blocks that can be spared. Says if more is to do.
    fn lower_fence(&self, scheduler: &mut Scheduler) -> Result<bool> {
        scheduler.make_room(&[(Head::Hot, self.goal.peb_size)], Caller::Killable)?;
        let (steps, mut fence) = (&mut scheduler.steps, self.flash.mapping(|it| it.fence()));
        if fence == self.goal.pebs {
            steps.constructor.retreat()?;
            return steps.checkpoint().map(|()| false);
        }
        let floor = self.store.parts.space.limits().commit_floor();
        let mut spare = steps.constructor.clean_pebs().saturating_sub(floor);
        self.flash.mapping(|mapping| {
            while fence > self.goal.pebs && spare > 0 {
                fence -= 1;
                spare -= u32::from(mapping.get(Peb(fence)).record.state == PebState::Clean);
            }
            mapping.set_fence(fence);
        });
        steps.collector.give_up_from(Peb(fence));
        Ok(true)
    }

    /// Migrates the live pieces of `pebs`. It fails with `Io` if the device does not read.
    #[inline(never)]
    fn move_all_out(&self, mut pebs: impl Iterator<Item = Peb>) -> Result<()> {
        // The volume's own collector must not work on these, as they give it no room.
        let mut mover = Collector::default();
        let is_live = |peb: &Peb| self.flash.mapping(|it| it.get(*peb).record.live.pieces > 0);
        self.repeat(&mut |scheduler| {
            if mover.victim().is_none() {
                let Some(peb) = pebs.find(is_live) else {
                    return Ok(Some(false));
                };
                mover.aim(self.flash, peb, Aim::Space);
            }
            let needs = [(Head::Hot, self.store.parts.space.limits().step_bytes)];
            scheduler.make_room(&needs, Caller::Killable)?;
            core::mem::swap(&mut scheduler.steps.collector, &mut mover);
            let moved = scheduler.steps.migrate(VictimRule::NO_OTHER);
            core::mem::swap(&mut scheduler.steps.collector, &mut mover);
            Ok(moved?.map(|_| true))
        })
    }
}

impl Drop for Resize<'_> {
    fn drop(&mut self) {
        let _writer = self.store.lock_writer();
        self.flash
            .mapping(|mapping| mapping.set_fence(mapping.geometry().pebs));
        self.store.parts.space.set_leaving(None);
        self.store.parts.recount(0);
    }
}
