// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a mounted volume.
//!
//! The number of erase blocks is in the anchor, so it changes with one checkpoint in a new
//! superblock segment. A shrink first puts a fence before the erase blocks that are to go, and
//! empties them by ordinary migration. The fence is only in memory: a cut leaves the old size.

use super::collector::{Choice, Collector};
use super::room::Caller;
use super::space::Limits;
use super::{Budget, Store, Turn};
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::log::Head;
use crate::engine::format::{Geometry, Peb};
use crate::engine::options::VictimPolicy;
use crate::engine::{Error, Result};
use crate::platform::{check_not_killed, relax, wait_for_memory};

/// Picks no victim after the one that was aimed at.
const NO_OTHER: Choice = Choice {
    policy: VictimPolicy::Greedy,
    max_live: 0,
};

impl Store {
    /// Makes the volume `size` bytes, in whole erase blocks, while it is in use.
    pub(in crate::engine) fn resize(&self, size: u64) -> Result<()> {
        let geometry = self.flash.geometry_at(size)?;
        let leaving = {
            let mut working = self.working.lock();
            working.check_writable()?;
            if working.leaving_pebs.is_some() {
                return Err(Error::Invalid("the volume is being resized already"));
            }
            let leaving = self.flash.geometry().pebs.saturating_sub(geometry.pebs);
            working.leaving_pebs = Some(leaving);
            self.recount(&mut working);
            if leaving > 0 && working.space.check(Budget::Growing, 1).is_err() {
                working.leaving_pebs = None;
                self.recount(&mut working);
                return Err(Error::NoSpace);
            }
            leaving
        };
        let vacated = if leaving > 0 {
            self.vacate(&geometry)
        } else {
            Ok(())
        };
        let outcome = vacated.and_then(|()| self.adopt(geometry));

        let _turn = self.turn.lock();
        self.flash
            .mapping(|mapping| mapping.set_fence(mapping.geometry().pebs));
        let mut working = self.working.lock();
        working.leaving_pebs = None;
        self.recount(&mut working);
        outcome
    }

    fn adopt(&self, geometry: Geometry) -> Result<()> {
        if geometry == self.flash.geometry() {
            return self.sync();
        }
        self.checkpoint_after(false, |turn| {
            // This leaves the checkpoint that follows no table to save, and so no log to write.
            self.checkpoint_in(turn, false)
                .inspect_err(|error| self.stop(*error))?;
            turn.writer.resize(&self.flash, geometry)?;
            *self.limits.lock() = Limits::new(&geometry);
            self.working.lock().leaving_pebs = Some(0);
            Ok(())
        })
    }

    /// Empties the erase blocks that `goal` lacks.
    fn vacate(&self, goal: &Geometry) -> Result<()> {
        // Others get their turns in between.
        let repeat = |step: &mut dyn FnMut(&mut Turn) -> Result<Option<bool>>| loop {
            check_not_killed()?;
            if !self.in_turn(&mut *step)?.ok_or(Error::Io)? {
                return Ok::<_, Error>(());
            }
            relax();
        };
        repeat(&mut |turn| self.lower_fence(turn, goal).map(Some))?;
        // The volume's own collector must not work on these, as they give it no room.
        let mut mover = Collector::default();
        let leaving = goal.pebs..self.flash.geometry().pebs;
        let mut pebs = leaving.clone().map(Peb);
        repeat(&mut |turn| self.move_out(turn, &mut mover, &mut pebs))?;
        self.checkpoint()?;
        for peb in leaving.map(Peb) {
            loop {
                let record = self.flash.mapping(|mapping| mapping.get(peb).record);
                if record.state != PebState::Used {
                    break;
                }
                if record.live.pieces > 0 {
                    return Err(Error::Damaged(peb.0));
                }
                // A dead erase block that is being read is free in a moment.
                if self.in_turn(|turn| self.erase_dead(turn))? == 0 {
                    wait_for_memory();
                }
            }
        }
        Ok(())
    }

    /// Moves the fence past the clean erase blocks that can be spared. Says if more is to do.
    fn lower_fence(&self, turn: &mut Turn, goal: &Geometry) -> Result<bool> {
        self.make_room(turn, &[(Head::Hot, goal.peb_size)], Caller::Killable)?;
        let mut fence = self.flash.mapping(|mapping| mapping.fence());
        if fence == goal.pebs {
            turn.writer.retreat(&self.flash)?;
            return self.checkpoint_in(turn, false).map(|()| false);
        }
        let floor = self.limits().commit_floor(&self.flash.geometry());
        let mut spare = turn.writer.clean_pebs(&self.flash).saturating_sub(floor);
        self.flash.mapping(|mapping| {
            while fence > goal.pebs && spare > 0 {
                fence -= 1;
                spare -= u32::from(mapping.get(Peb(fence)).record.state == PebState::Clean);
            }
            mapping.set_fence(fence);
        });
        turn.collector.give_up_from(Peb(fence));
        Ok(true)
    }

    /// Copies one step's worth out of `pebs`. Says if more is to do, unless reads are failing.
    fn move_out(
        &self,
        turn: &mut Turn,
        mover: &mut Collector,
        pebs: &mut impl Iterator<Item = Peb>,
    ) -> Result<Option<bool>> {
        if !mover.has_victim() {
            let is_live = |peb: &Peb| self.flash.mapping(|it| it.get(*peb).record.live.pieces > 0);
            let Some(peb) = pebs.find(is_live) else {
                return Ok(Some(false));
            };
            mover.aim(&self.flash, peb, false);
        }
        let needs = [(Head::Hot, self.limits().step_bytes)];
        self.make_room(turn, &needs, Caller::Killable)?;
        core::mem::swap(&mut turn.collector, mover);
        let moved = self.migrate_step(turn, NO_OTHER);
        core::mem::swap(&mut turn.collector, mover);
        Ok(moved?.map(|_| true))
    }
}
