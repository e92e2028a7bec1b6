// SPDX-License-Identifier: GPL-2.0

//! Rolling forward: finding the logs that follow the last checkpoint.
//!
//! Logs are numbered over all heads. The next one is at the end of a head, or at the start of the
//! erase block that the last one opened has named. They count up to the first that is missing or
//! torn, and of those only whole transactions.

use super::mapping::MappingTable;
use super::walk::Walker;
use super::{Flash, Writer};
use crate::engine::error::ensure;
use crate::engine::format::checkpoint::{LogPosition, PebState};
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::log::{flags, Head, Log, HEADS, MAX_LOG_PAGES};
use crate::engine::format::piece;
use crate::engine::format::record::Record;
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// Far more logs, and bytes of records, than a writer leaves between checkpoints.
const MAX_LOGS: usize = 1 << 16;
const MAX_RECORD_BYTES: usize = 32 << 20;

/// The whole transactions that follow the last checkpoint.
pub struct Recovered {
    /// Their logs in order, each with its erase block.
    pub logs: Vec<(Peb, Log)>,
    /// The erase block in which damage hides further logs that were durable.
    pub damage: Option<Peb>,
}

/// A place where the next log can be, and what is there.
struct Candidate {
    walker: Walker,
    log: Option<Log>,
}

/// Marks the heads and the window of a checkpoint in its mapping table, and checks them.
pub(super) fn restore_position(
    mapping: &mut MappingTable,
    position: &LogPosition,
    superblock: &[Peb],
) -> Result<()> {
    let in_use = |peb: &Peb| mapping.get(*peb).record.state == PebState::Superblock;
    ensure(
        superblock.iter().all(in_use),
        "the mapping table contradicts the anchor",
    )?;
    for peb in (0..mapping.geometry().pebs).map(Peb) {
        // The segment before this one was still in use when the table was saved.
        if mapping.get(peb).record.state == PebState::Superblock && !superblock.contains(&peb) {
            mapping.edit(peb).record.state = PebState::Clean;
        }
    }
    let heads = position
        .heads
        .iter()
        .flatten()
        .map(|peb| (*peb, PebState::Used));
    for (peb, state) in heads.chain(position.next_peb.map(|peb| (peb, PebState::Clean))) {
        let info = mapping.edit(peb);
        ensure(
            info.record.state == state && !info.is_open,
            "a checkpoint has a bad write head",
        )?;
        info.is_open = true;
    }
    mapping.reindex()
}

impl Writer {
    fn candidate(&self, flash: &Flash, mut walker: Walker) -> Result<Candidate> {
        let (page, origin) = (walker.page, walker.origin);
        let mut log = walker.take(&|peb, pages| flash.read_pages(peb, pages))?;
        if walker
            .origin
            .is_none_or(|(epoch, _)| epoch != self.position.epoch)
        {
            log = None;
        }
        if log.is_none() {
            (walker.page, walker.origin) = (page, origin);
        }
        Ok(Candidate { walker, log })
    }

    /// Finds the logs to replay. It changes nothing, on the device or in memory.
    pub fn roll_forward(&self, flash: &Flash) -> Result<Recovered> {
        let mut recovered = Recovered {
            logs: Vec::new(),
            damage: None,
        };
        if self.position.is_closed {
            return Ok(recovered);
        }
        let geometry = flash.geometry();
        let start = |peb: Option<Peb>, page, place| {
            let origin = Some((self.position.epoch, place));
            let walker = peb.map(|peb| Walker::new(peb, page..geometry.peb_pages(), origin));
            walker
                .map(|walker| self.candidate(flash, walker))
                .transpose()
        };
        // One for each head, and last the window.
        let mut candidates = Vec::with_capacity(HEADS + 1)?;
        for peb in self.position.heads {
            let record = peb.map(|peb| flash.mapping(|mapping| mapping.get(peb).record));
            let (page, place) = record.map_or((0, Place(0)), |record| (record.pages, record.place));
            candidates.push(start(peb, page, place)?)?;
        }
        candidates.push(start(self.position.next_peb, 0, Place(0))?)?;

        let (mut sequence, mut flushed, mut record_bytes) = (self.position.sequence, 0, 0);
        loop {
            let is_next = |it: &Candidate| {
                it.log
                    .as_ref()
                    .is_some_and(|log| log.header.sequence == sequence + 1)
            };
            let Some(nth) = candidates
                .iter()
                .position(|it| it.as_ref().is_some_and(is_next))
            else {
                break;
            };
            let Some(Candidate {
                walker,
                log: Some(log),
            }) = candidates[nth].take()
            else {
                break;
            };
            let head = usize::from(log.header.head);
            if nth == HEADS {
                let next = log
                    .preamble
                    .ok_or(Error::Corrupt("an erase block has no preamble"))?
                    .next_peb();
                let inside = next.is_none_or(|next| (ANCHOR_PEBS..geometry.pebs).contains(&next.0));
                ensure(inside, "a log names an erase block outside the volume")?;
                candidates[HEADS] = start(next, 0, Place(0))?;
            }
            record_bytes += log.records.len();
            let bounded = recovered.logs.len() < MAX_LOGS && record_bytes <= MAX_RECORD_BYTES;
            ensure(
                bounded && (nth == HEADS || nth == head),
                "the logs do not follow their checkpoint",
            )?;
            (sequence, flushed) = (sequence + 1, flushed.max(log.header.flushed()));
            recovered.logs.push((walker.peb, log))?;
            candidates[head] = Some(self.candidate(flash, walker)?);
        }
        recovered.damage = self.find_damage(flash, candidates, sequence + 1)?;

        let mut whole = 0;
        for (nth, (peb, log)) in recovered.logs.iter().enumerate() {
            let may_be_torn = log.header.sequence > flushed && recovered.damage.is_none();
            if may_be_torn && !pieces_are_intact(flash, *peb, log)? {
                break;
            }
            if log.header.has(flags::COMMIT) {
                whole = nth + 1;
            }
        }
        recovered.logs.truncate(whole);
        Ok(recovered)
    }

    /// Looks past the end of the chain for a log which says that log `missing` had been flushed.
    fn find_damage(
        &self,
        flash: &Flash,
        candidates: Vec<Option<Candidate>>,
        missing: u64,
    ) -> Result<Option<Peb>> {
        /// The page after the longest log, and a few logs more.
        const REACH: u32 = MAX_LOG_PAGES as u32 + 32;
        let (mut suspect, mut witness) = (None, None);
        for Candidate {
            mut walker,
            mut log,
        } in candidates.into_iter().flatten()
        {
            let is_broken = log.is_none();
            walker.end = walker.end.min(walker.page + REACH);
            loop {
                if let Some(log) =
                    log.filter(|_| walker.origin.is_some_and(|it| it.0 == self.position.epoch))
                {
                    if log.header.flushed() >= missing {
                        witness = Some(walker.peb);
                        suspect = suspect.or(witness.filter(|_| is_broken));
                        break;
                    }
                }
                walker.origin = Some((self.position.epoch, Place(0)));
                log = match flash.next_log(&mut walker) {
                    Ok(None) | Err(Error::Io) => break,
                    found => found?,
                };
            }
        }
        Ok(suspect.or(witness))
    }

    /// Moves the heads and the mapping table past a log that [`Writer::roll_forward`] found.
    pub fn replay(&mut self, flash: &Flash, peb: Peb, log: &Log) -> Result<()> {
        let head = Head::decode(log.header.head)?;
        let mut shared = flash.shared.lock();
        let mapping = &mut shared.mapping;
        if let (0, Some(preamble)) = (log.page, log.preamble) {
            if let Some(full) = self.position.heads[head as usize].replace(peb) {
                mapping.seal(full);
            }
            mapping.replay_open(peb, head, log.place)?;
            self.position.next_peb = preamble.next_peb();
        }
        let info = mapping.edit(peb);
        let follows = (info.record.state, info.record.place, info.record.pages)
            == (PebState::Used, log.place, log.page);
        ensure(follows, "a log contradicts the mapping table")?;
        (info.record.pages, info.is_recent) = (log.end(), true);
        info.record.written_at = log.header.clock.get();
        self.position.sequence = log.header.sequence.get();
        self.flushed = self.position.sequence;
        Ok(())
    }

    /// Ends the replay. The window is given up, as a torn log may have opened it.
    pub fn end_replay(&mut self, flash: &Flash) -> Result<()> {
        flash.mapping(|mapping| {
            if let Some(peb) = self.position.next_peb.take() {
                let info = mapping.edit(peb);
                info.is_open &= info.record.state != PebState::Clean;
            }
            mapping.reindex()
        })
    }
}

fn pieces_are_intact(flash: &Flash, peb: Peb, log: &Log) -> Result<bool> {
    let bytes = flash.read_pages(peb, log.page..log.end())?;
    for entry in log.entries() {
        if let (Record::Piece(descriptor), address) = entry? {
            let start = address.offset as usize - log.page as usize * PAGE_SIZE;
            if piece::checksum(&bytes[start..][..address.len.into()]) != descriptor.checksum {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
