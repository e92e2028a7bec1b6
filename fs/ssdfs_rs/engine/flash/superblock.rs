// SPDX-License-Identifier: GPL-2.0

//! Writing the superblock segment, which holds the checkpoints twice.
//!
//! It moves when it is full and at each read-write mount. Nothing is then ever appended after a
//! torn record, and a lost copy or anchor is made good.

use super::anchor_writer::{write_now, AnchorWriter};
use super::checkpoints::{pebs_per_copy, usable_pages};
use super::front::{Front, Unsettled};
use super::outgoing::{Appended, Failure, Outgoing};
use super::peb_info::Erasure;
use super::retire::MAX_ATTEMPTS;
use super::window::Window;
use super::{eraser, Flash};
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{LogPosition, PebRecord, PebState};
use crate::engine::format::health::Fault;
use crate::engine::format::{pages_for, Peb};
use crate::engine::media::Backoff;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{xxh64, Vec};

/// The state of the superblock segment.
pub(super) struct Superblock {
    anchor: Anchor,
    pub(super) anchors: AnchorWriter,
    /// Where the next record goes, if this segment may be appended to.
    next_page: Option<u32>,
    /// The health of a stopped volume, which the device has not taken yet.
    unsent: Option<Outgoing>,
    /// Earlier segments, to which an anchor may still point.
    left: Vec<Peb>,
    /// The last record, and then the one that is being written. They are large for a stack.
    fronts: Vec<(Front, Unsettled)>,
}

/// Makes erase blocks of a segment clean, but for those that are retired or cut off.
fn release(flash: &Flash, pebs: impl Iterator<Item = Peb>) {
    let erasure = match flash.media.device().can_overwrite() {
        true => Erasure::Owed,
        false => Erasure::Unknown,
    };
    flash.mapping(|mapping| {
        let count = mapping.geometry().pebs;
        for peb in pebs.filter(|peb| peb.0 < count) {
            if mapping.get(peb).record.state == PebState::Superblock {
                mapping.release(peb, erasure);
            }
        }
    });
}

/// Retires the erase blocks of `failures` that fail again, now that the device is known to work.
#[inline(never)]
fn judge(flash: &Flash, window: &mut Window, failures: &[Failure]) -> Result<()> {
    for Failure { peb, page, error } in failures.iter().copied() {
        let is_bad = match flash.media.device().can_overwrite() {
            true => write_now(flash, (peb, FlashPage(0), page.0 + 1), &[])?.is_err(),
            false => window.blame(peb, error),
        };
        if is_bad && peb.0 < flash.geometry().pebs {
            eraser::retire(flash, peb, error)?;
        }
    }
    Ok(())
}

impl Superblock {
    /// The segment that `anchor` points to. Nothing is appended to it.
    pub(super) fn new(anchor: Anchor, good_anchor: u32) -> Self {
        Self {
            anchor,
            anchors: AnchorWriter::new(good_anchor),
            next_page: None,
            unsent: None,
            left: Vec::new(),
            fronts: Vec::new(),
        }
    }

    /// Makes the next checkpoint go to a new segment.
    pub(super) fn abandon(&mut self, flash: &Flash) {
        (self.next_page, self.unsent) = (None, None);
        for peb in self.anchor.superblock.iter() {
            flash.media.abandon(*peb);
        }
    }

    /// Sets what the next checkpoint says.
    #[inline(never)]
    pub(super) fn draft(
        &mut self,
        position: &LogPosition,
        roots: &[u8],
        unsettled: Unsettled,
    ) -> Result<()> {
        retry_alloc(|| self.fronts.reserve(2))?;
        self.fronts.truncate(1);
        let front = Front {
            position: *position,
            roots: retry_alloc(|| Vec::copy_of(roots))?,
            ..Front::default()
        };
        if self.fronts.is_empty() {
            self.fronts.push(Default::default())?;
        }
        self.fronts.push((front, unsettled))
    }

    /// Makes the checkpoint that was drafted durable.
    pub(super) fn write(&mut self, flash: &Flash, window: &mut Window) -> Result<()> {
        match self.append_draft(flash, window)? {
            Appended::Durable => {}
            Appended::Not => self.move_on(flash, window, None)?,
            Appended::Failed(failure) => self.move_on(flash, window, Some(failure))?,
        }
        self.fronts.swap(0, 1);
        Ok(())
    }

    /// Repeats the last checkpoint with the volume's present health, if this mount has written one.
    #[inline(never)]
    pub(super) fn save_health(&mut self, flash: &Flash) -> Result<()> {
        if self.unsent.is_none() {
            self.unsent = self.prepare(flash, 0)?;
        }
        let Some(outgoing) = &mut self.unsent else {
            return Ok(());
        };
        let sent = outgoing.send(flash, &self.anchor);
        if matches!(sent, Ok(Appended::Durable)) {
            self.next_page = self.unsent.take().map(|it| it.pages.end);
            return Ok(());
        }
        self.unsent
            .take_if(|_| !flash.media.device().can_overwrite());
        flash.has_unsaved_fault.raise();
        Err(Error::Io)
    }

    /// Starts a new segment with the draft.
    #[inline(never)]
    fn move_on(
        &mut self,
        flash: &Flash,
        window: &mut Window,
        first: Option<Failure>,
    ) -> Result<()> {
        let mut failures = retry_alloc(|| Vec::with_capacity(MAX_ATTEMPTS + 1))?;
        failures.extend_from_slice(first.as_slice())?;
        self.abandon(flash);
        // Recovery needs it until the anchors have changed, and then frees it by itself.
        retry_alloc(|| self.left.extend_from_slice(&self.anchor.superblock))?;
        // All of them settle before an anchor points here.
        self.fronts[1].1 = Unsettled::default();
        let started = self.start_somewhere(flash, window, &mut failures);
        let moved = started.and_then(|()| {
            self.anchors.write(flash, &self.anchor)?;
            judge(flash, window, &failures)
        });
        if moved.is_ok() {
            release(flash, core::mem::take(&mut self.left).iter().copied());
        } else {
            self.next_page = None;
        }
        self.forgive(flash, &mut failures);
        moved
    }

    /// Gives back the erase blocks of `failures` that have not been retired.
    fn forgive(&self, flash: &Flash, failures: &mut Vec<Failure>) {
        let pebs = failures.iter().map(|it| it.peb);
        release(flash, pebs.filter(|peb| !self.left.contains(peb)));
        failures.clear();
    }

    /// Writes the draft to one new segment after another, until it is durable or patience ends.
    fn start_somewhere(
        &mut self,
        flash: &Flash,
        window: &mut Window,
        failures: &mut Vec<Failure>,
    ) -> Result<()> {
        let (mut backoff, mut attempts) = (Backoff::default(), 0);
        loop {
            let started = self.start_segment(flash, window);
            let appended = started.and_then(|()| self.append_draft(flash, window));
            match appended {
                Ok(Appended::Durable) => return Ok(()),
                Ok(Appended::Failed(failure)) => failures.push(failure)?,
                _ => {}
            }
            self.abandon(flash);
            let pebs = core::mem::take(&mut self.anchor.superblock);
            let is_innocent = |peb: &Peb| failures.iter().all(|it| it.peb != *peb);
            release(flash, pebs.iter().copied().filter(is_innocent));
            // The suspects may be all that was clean.
            let is_short = matches!(appended, Err(Error::NoSpace)) && !failures.is_empty();
            if !is_short {
                appended?;
            }
            attempts += 1;
            if attempts == MAX_ATTEMPTS || is_short {
                attempts = 0;
                self.forgive(flash, failures);
                if !backoff.pause(&flash.media) {
                    return Err(Error::Io);
                }
            }
        }
    }

    /// Writes the draft to both copies, and flushes.
    fn append_draft(&mut self, flash: &Flash, window: &mut Window) -> Result<Appended> {
        if self.next_page.is_some() {
            window.refill(flash);
            self.fronts[1].0.position.next_peb = window.next;
        }
        let Some(mut outgoing) = self.prepare(flash, 1)? else {
            return Ok(Appended::Not);
        };
        let appended = outgoing.send(flash, &self.anchor)?;
        match appended {
            Appended::Durable => self.next_page = Some(outgoing.pages.end),
            Appended::Failed(Failure { peb, .. }) => flash.announce(Fault::Write, peb.0.into()),
            Appended::Not => {}
        }
        Ok(appended)
    }

    /// One of the fronts as the record for `page`, if there is room. Only the draft has entries.
    #[inline(never)]
    fn encode(&mut self, flash: &Flash, nth: usize, page: u32) -> Result<Option<Vec<u8>>> {
        let ((front, unsettled), mut entries) = (&mut self.fronts[nth], Vec::new());
        flash.has_unsaved_fault.swap(false);
        flash.health(|health| front.annotate(health, unsettled))?;
        flash.wear_history(|history| front.add_wear(history))?;
        let (room, mut spare) = (usable_pages(&self.anchor).saturating_sub(page), 0);
        if nth == 1 {
            front.counters = flash.counters();
            flash.mapping(|mapping| mapping.encode(page == 0, &mut entries))?;
            // For the health, should the volume stop.
            spare = front.pages()? * u32::from(page > 0);
        }
        if page == 0 {
            front.add_anchor(&self.anchor)?;
        }
        let record = front.encode(&entries, (self.anchor.nonce, page), room)?;
        Ok((pages_for(record.len()) as u32 + spare <= room).then_some(record))
    }

    /// Gives one of the fronts the next pages, if there is room. Nothing can follow until it is durable.
    fn prepare(&mut self, flash: &Flash, nth: usize) -> Result<Option<Outgoing>> {
        let Some(page) = self.next_page.take() else {
            return Ok(None);
        };
        let record = retry_alloc(|| self.encode(flash, nth, page))?;
        Ok(record.map(|record| Outgoing::new(record, page)))
    }

    /// Takes the erase blocks of a new segment, and describes it in the anchor that is in memory.
    #[inline(never)]
    fn start_segment(&mut self, flash: &Flash, window: &mut Window) -> Result<()> {
        let (geometry, anchor) = (flash.geometry(), &mut self.anchor);
        let count = 2 * pebs_per_copy(&geometry) as usize;
        anchor.superblock = retry_alloc(|| Vec::with_capacity(count))?;
        for _ in 0..count {
            let peb = window.take_outside(flash)?;
            flash
                .mapping(|mapping| mapping.occupy(peb, PebRecord::new(PebState::Superblock, 0)))?;
            anchor.superblock.push(peb)?;
        }
        let Front {
            position, roots, ..
        } = &self.fronts[1].0;
        anchor.sequence = anchor.sequence.saturating_add(1);
        anchor.nonce = xxh64(position.epoch ^ anchor.sequence, roots);
        anchor.geometry = geometry;
        (anchor.identity, anchor.features) = *flash.description.lock();
        self.next_page = Some(0);
        Ok(())
    }
}
