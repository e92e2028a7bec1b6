// SPDX-License-Identifier: GPL-2.0

//! Keeping erase blocks clean: when to erase, when to migrate, and who waits for it.

use super::collector::Choice;
use super::placement::pick_unworn;
use super::{Store, Turn};
use crate::engine::counters::Counter;
use crate::engine::flash::superblock::pebs_per_copy;
use crate::engine::format::log::Head;
use crate::engine::format::PAGE_SIZE;
use crate::engine::options::VictimPolicy;
use crate::engine::{Error, Result};
use crate::platform::check_not_killed;
use core::ops::Range;

/// Wear is looked at once in this many erases.
const LEVELLING_INTERVAL: u64 = 4;

/// Whether the one who waits for room can turn back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Committed,
    Killable,
}

impl Store {
    /// Whether blocks are grouped by their kind. An overfull volume cannot afford the heads.
    pub(super) fn groups(&self) -> bool {
        let working = self.working.lock();
        working.options.grouping && !working.excess.is_overfull
    }

    /// The erase blocks that are clean, or will be without any copying.
    fn coming_clean(&self, turn: &Turn) -> u32 {
        let dead = self.flash.mapping(|mapping| mapping.dead_count());
        turn.writer.clean_pebs(&self.flash) + dead + turn.collector.awaiting_checkpoint
    }

    /// How many clean erase blocks are lacking.
    fn shortage(&self, turn: &Turn) -> u32 {
        self.limits()
            .target(&self.flash.geometry())
            .saturating_sub(self.coming_clean(turn))
    }

    fn any_victim(&self) -> Choice {
        let (peb_size, working) = (self.flash.geometry().peb_size, self.working.lock());
        Choice {
            policy: working.options.victims,
            // With no slack, saving the table would take all that a fuller victim gives.
            max_live: if working.excess.is_overfull {
                peb_size / 4 * 3
            } else {
                u64::MAX
            },
        }
    }

    /// Erases a batch of dead erase blocks, once what emptied them is durable. Returns how many.
    pub(super) fn erase_dead(&self, turn: &mut Turn) -> Result<u32> {
        if !self.flash.mapping(|mapping| mapping.has_erasable()) {
            return Ok(0);
        }
        self.make_durable(turn)?;
        turn.writer.erase_dead(&self.flash)
    }

    /// Starts to move cold data off an erase block that has been spared too long.
    ///
    /// An ordinary victim gives way: on a full volume there always is one, and it is picked again.
    fn level_wear(&self, turn: &mut Turn) {
        let (collector, erases) = (&mut turn.collector, self.counters()[Counter::Erases]);
        if !collector.is_levelling
            && !self.working.lock().excess.is_overfull
            && erases.wrapping_sub(collector.levelled_at) >= LEVELLING_INTERVAL
        {
            collector.levelled_at = erases;
            if let Some(peb) = self.flash.mapping(pick_unworn) {
                collector.aim(&self.flash, peb, true);
            }
        }
    }

    /// Makes a writer of `bytes` copy its share, which grows with the shortage.
    fn pace(&self, turn: &mut Turn, bytes: u64) -> Result<()> {
        self.level_wear(turn);
        let shortage = u64::from(self.shortage(turn));
        let collector = &mut turn.collector;
        collector.debt = match shortage {
            0 if collector.is_levelling => collector.debt + bytes / 2,
            0 => 0,
            _ => collector.debt + bytes * collector.cost.max(8) * (3 + shortage.min(5)) / 64,
        };
        while turn.collector.debt >= self.limits().step_bytes {
            let is_short = self.shortage(turn) > 0;
            if !(is_short || turn.collector.is_levelling) || !self.has_clean(turn, 0)? {
                turn.collector.debt = 0;
                break;
            }
            // Levelling alone is no reason to go on to another victim.
            let mut choice = self.any_victim();
            if !is_short {
                choice.max_live = 0;
            }
            let done = self.migrate_step(turn, choice)?.unwrap_or(0);
            turn.collector.debt = if done == 0 {
                0
            } else {
                turn.collector.debt.saturating_sub(done)
            };
        }
        Ok(())
    }

    /// Whether `needed` erase blocks can be opened, after any erases that take no copying.
    fn has_clean(&self, turn: &mut Turn, needed: u32) -> Result<bool> {
        let floor = self.limits().commit_floor(&self.flash.geometry());
        while turn.writer.clean_pebs(&self.flash) < floor + needed {
            if self.erase_dead(turn)? > 0 {
                continue;
            }
            let has_recent_dead = self.flash.mapping(|mapping| mapping.review_dead());
            if !has_recent_dead && turn.collector.awaiting_checkpoint == 0 {
                return Ok(false);
            }
            self.checkpoint_in(turn, false)?;
        }
        Ok(true)
    }

    /// Makes sure that each head can take its bytes. It is called between transactions.
    pub(super) fn make_room(
        &self,
        turn: &mut Turn,
        needs: &[(Head, u64)],
        caller: Caller,
    ) -> Result<()> {
        let bytes: u64 = needs
            .iter()
            .map(|(_, bytes)| bytes.next_multiple_of(PAGE_SIZE as u64))
            .sum();
        self.pace(turn, bytes)?;
        let needed = |turn: &Turn| -> u32 {
            let opened = |(head, bytes): &(Head, u64)| {
                self.limits()
                    .pebs_for(*bytes, turn.writer.room(&self.flash, *head))
            };
            needs.iter().map(opened).sum()
        };
        // Copying the volume twice over without enough gain means that none is to be had.
        let mut allowance = 2 * self.flash.geometry().size();
        let mut has_retried = false;
        loop {
            let wanted = needed(turn);
            if self.has_clean(turn, wanted)? {
                if needed(turn) <= wanted {
                    return Ok(());
                }
                continue;
            }
            if caller == Caller::Killable {
                check_not_killed()?;
            }
            let emptiest = Choice {
                policy: VictimPolicy::Greedy,
                ..self.any_victim()
            };
            let done = self.migrate_step(turn, emptiest)?.ok_or(Error::Io)?;
            if (1..=allowance).contains(&done) {
                allowance -= done;
            } else if done == 0 && self.flash.mapping(|mapping| mapping.dead_count()) > 0 {
                // A dead erase block that is being read is free in a moment.
                crate::platform::wait_for_memory();
            } else if done == 0 && !core::mem::replace(&mut has_retried, true) {
                self.flash.mapping(|mapping| mapping.retry_stranded());
            } else {
                return self.borrow_from_floor(turn, bytes);
            }
        }
    }

    /// Lets an overfull volume write `bytes` to what is kept clean for migration and recovery.
    ///
    /// It takes no change that grows, and the deletions that end this state have to be written.
    fn borrow_from_floor(&self, turn: &Turn, bytes: u64) -> Result<()> {
        let (limits, room) = (self.limits(), turn.writer.room(&self.flash, Head::Hot));
        let needed = limits.pebs_for(bytes + limits.checkpoint_bytes(), room)
            + 2 * pebs_per_copy(&self.flash.geometry());
        let is_overfull = self.working.lock().excess.is_overfull;
        (is_overfull && turn.writer.clean_pebs(&self.flash) >= needed)
            .then_some(())
            .ok_or(Error::NoSpace)
    }

    /// Erases a batch of dead erase blocks if that takes no flush, and returns whether it did.
    pub fn erase_step(&self) -> Result<bool> {
        self.in_turn(|turn| Ok(turn.writer.unflushed_pages() == 0 && self.erase_dead(turn)? > 0))
    }

    /// Does one bounded piece of deferred work, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that nothing is left to do. An `idle` device gets work that could have waited.
    pub fn background_step(&self, idle: bool) -> Result<u64> {
        if self.sweep_step()? {
            return Ok(PAGE_SIZE as u64);
        }
        self.in_turn(|turn| {
            // On a busy device, erasing waits for a flush that someone else has paid for.
            if (idle || turn.writer.unflushed_pages() == 0) && self.erase_dead(turn)? > 0 {
                return Ok(PAGE_SIZE as u64);
            }
            let geometry = self.flash.geometry();
            let ample = self.limits().target(&geometry) + geometry.pebs / 32;
            let choice = if self.shortage(turn) > 0 || (idle && turn.collector.has_victim()) {
                self.any_victim()
            } else if idle && self.coming_clean(turn) < ample {
                // Copying ahead of need only pays where little has to be copied.
                Choice {
                    max_live: geometry.peb_size / 4,
                    ..self.any_victim()
                }
            } else {
                return Ok(0);
            };
            self.has_clean(turn, 0)?;
            Ok(self.migrate_step(turn, choice)?.unwrap_or(0))
        })
    }

    /// Discards the unused erase blocks within `bytes` that have not been, and returns their size.
    pub fn trim(&self, bytes: Range<u64>) -> Result<u64> {
        /// The erase blocks between two chances for others to write.
        const BATCH: u32 = 64;
        let geometry = self.flash.geometry();
        let peb_at = |offset: u64| {
            (offset.saturating_add(geometry.shift) / geometry.stride.max(1))
                .min(geometry.pebs.into()) as u32
        };
        let (first, end) = (
            peb_at(bytes.start.saturating_add(geometry.stride - 1)),
            peb_at(bytes.end),
        );
        self.checkpoint()?;
        let mut trimmed = 0;
        while let erased @ 1.. = self.in_turn(|turn| self.erase_dead(turn))? {
            trimmed += erased;
        }
        for start in (first..end).step_by(BATCH as usize) {
            check_not_killed()?;
            trimmed +=
                self.in_turn(|turn| turn.writer.trim(&self.flash, start..end.min(start + BATCH)))?;
        }
        // The dead ones may lie outside the range.
        Ok(u64::from(trimmed.min(end.saturating_sub(first))) * geometry.stride)
    }
}
