// SPDX-License-Identifier: GPL-2.0

//! Writing the superblock segment, which holds the checkpoints twice.
//!
//! It moves when it is full and at each read-write mount. Nothing is then ever appended after a
//! torn record, and a lost copy or anchor is made good.

use super::anchor_writer::{write_now, AnchorWriter};
use super::checkpoints::{locate, pebs_per_copy, read_record, usable_pages};
use super::front::{Front, Unsettled};
use super::peb_info::Erasure;
use super::retire::MAX_ATTEMPTS;
use super::window::Window;
use super::{eraser, Flash};
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{Header, LogPosition, PebRecord, PebState};
use crate::engine::format::health::Fault;
use crate::engine::format::{pages_for, Peb, PAGE_SIZE};
use crate::engine::media::{Backoff, IoError};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{xxh64, Vec};

/// A write that has failed.
#[derive(Clone, Copy)]
struct Failure {
    peb: Peb,
    page: FlashPage,
    error: IoError,
}

/// What became of a record.
enum Appended {
    Durable,
    /// There was no room, or the device has dropped it.
    Not,
    Failed(Failure),
}

/// The state of the superblock segment.
pub(super) struct Superblock {
    anchor: Anchor,
    pub(super) anchors: AnchorWriter,
    /// Where the next record goes, if this segment may be appended to.
    next_page: Option<u32>,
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
            left: Vec::new(),
            fronts: Vec::new(),
        }
    }

    /// Makes the next checkpoint go to a new segment.
    pub(super) fn abandon(&mut self, flash: &Flash) {
        self.next_page = None;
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
        if self.next_page.is_none() {
            return Ok(());
        }
        if !matches!(self.append(flash, 0), Ok(Appended::Durable)) {
            flash.has_unsaved_fault.raise();
            return Err(Error::Io);
        }
        Ok(())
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

    fn append_draft(&mut self, flash: &Flash, window: &mut Window) -> Result<Appended> {
        if self.next_page.is_some() {
            window.refill(flash);
            self.fronts[1].0.position.next_peb = window.next;
        }
        self.append(flash, 1)
    }

    /// One of the fronts as the record for `page`, if there is room. Only the draft has entries.
    #[inline(never)]
    fn encode(&mut self, flash: &Flash, nth: usize, page: u32) -> Result<Option<Vec<u8>>> {
        let ((front, unsettled), mut entries) = (&mut self.fronts[nth], Vec::new());
        flash.has_unsaved_fault.swap(false);
        flash.health(|health| front.annotate(health, unsettled))?;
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

    /// Writes a record to both copies, and flushes.
    fn append(&mut self, flash: &Flash, nth: usize) -> Result<Appended> {
        let Some(page) = self.next_page else {
            return Ok(Appended::Not);
        };
        let Some(record) = retry_alloc(|| self.encode(flash, nth, page))? else {
            return Ok(Appended::Not);
        };
        let end = page + pages_for(record.len()) as u32;
        self.next_page = None;
        for copy in 0..2 {
            let mut at = page;
            while at < end {
                let (peb, first, pages) = locate(&self.anchor, copy, at, end);
                let rest = &record[(at - page) as usize * PAGE_SIZE..];
                let write = || write_now(flash, (peb, first, pages), rest);
                if let Err(error) = write()? {
                    flash.announce(Fault::Write, peb.0.into());
                    if !flash.media.device().can_overwrite() || write()?.is_err() {
                        let page = first;
                        return Ok(Appended::Failed(Failure { peb, page, error }));
                    }
                }
                at += pages;
            }
        }
        if !flash.flush()? && !self.has_record(flash, page, &record) {
            return Ok(Appended::Not);
        }
        self.next_page = Some(end);
        Ok(Appended::Durable)
    }

    #[inline(never)]
    fn has_record(&self, flash: &Flash, page: u32, record: &[u8]) -> bool {
        (0..2).all(|copy| {
            let read = retry_alloc(|| read_record(flash.media.device(), &self.anchor, copy, page));
            matches!(read, Ok(Some((body, _))) if body[..] == record[size_of::<Header>()..])
        })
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
