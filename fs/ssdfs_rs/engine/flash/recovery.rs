// SPDX-License-Identifier: GPL-2.0

//! Rolling forward: finding the logs that follow the last checkpoint.
//!
//! Logs are numbered over all heads. The next one is at the end of a head, or at the start of the
//! erase block that the last one opened has named. They count up to the first that is missing or
//! torn, and of those only whole transactions.

use super::walk::Walker;
use super::{Flash, LogReader};
use crate::engine::error::ensure;
use crate::engine::format::checkpoint::LogPosition;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::log::{flags, Log, HEADS, MAX_LOG_PAGES};
use crate::engine::format::piece;
use crate::engine::format::record::Record;
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;

/// Far more logs, and bytes of records, than a writer leaves between checkpoints.
const MAX_LOGS: usize = 1 << 16;
const MAX_RECORD_BYTES: usize = 32 << 20;

/// The whole transactions that follow the last checkpoint.
pub(super) struct Recovered {
    /// Their logs in order, each with its erase block.
    pub(super) logs: Vec<(Peb, Log)>,
    /// The erase block in which damage hides further logs that were durable.
    pub(super) damage: Option<Peb>,
}

/// A place where the next log can be, and what is there.
struct Candidate {
    walker: Walker,
    log: Option<Log>,
}

#[inline(never)]
fn candidate(flash: &Flash, epoch: u64, mut walker: Walker) -> Result<Candidate> {
    let (page, origin) = (walker.page, walker.origin);
    let mut log = walker.take(&|peb, pages| LogReader(flash).read_pages(peb, pages))?;
    if walker.origin.is_none_or(|(stated, _)| stated != epoch) {
        log = None;
    }
    if log.is_none() {
        (walker.page, walker.origin) = (page, origin);
    }
    Ok(Candidate { walker, log })
}

/// Finds the logs to replay. It changes nothing, on the device or in memory.
pub(super) fn find_logs(flash: &Flash, position: &LogPosition) -> Result<Recovered> {
    let mut recovered = Recovered {
        logs: Vec::new(),
        damage: None,
    };
    if position.is_closed {
        return Ok(recovered);
    }
    let candidates = follow_chain(flash, position, &mut recovered.logs)?;
    let missing = position.sequence + recovered.logs.len() as u64 + 1;
    recovered.damage = find_damage(flash, position.epoch, candidates, missing)?;

    let marks = recovered.logs.iter().map(|(_, log)| log.header.flushed());
    let (flushed, mut whole) = (marks.max().unwrap_or(0), 0);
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

/// Adds the logs that follow on from `position` to `logs`, and returns what lies past the last.
#[inline(never)]
fn follow_chain(
    flash: &Flash,
    position: &LogPosition,
    logs: &mut Vec<(Peb, Log)>,
) -> Result<Vec<Option<Candidate>>> {
    let geometry = flash.geometry();
    let start = |peb: Option<Peb>, page, place| {
        let origin = Some((position.epoch, place));
        let walker = peb.map(|peb| {
            Walker::new(
                peb,
                FlashPage(page)..FlashPage(geometry.peb_pages()),
                origin,
            )
        });
        walker
            .map(|walker| candidate(flash, position.epoch, walker))
            .transpose()
    };
    // One for each head, and last the window.
    let mut candidates = Vec::with_capacity(HEADS + 1)?;
    for peb in position.heads {
        let record = peb.map(|peb| flash.mapping(|mapping| mapping.get(peb).record));
        let (page, place) = record.map_or((0, Place(0)), |record| (record.pages, record.place));
        candidates.push(start(peb, page, place)?)?;
    }
    candidates.push(start(position.next_peb, 0, Place(0))?)?;

    let (mut sequence, mut record_bytes) = (position.sequence, 0);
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
        let bounded = logs.len() < MAX_LOGS && record_bytes <= MAX_RECORD_BYTES;
        ensure(
            bounded && (nth == HEADS || nth == head),
            "the logs do not follow their checkpoint",
        )?;
        sequence += 1;
        logs.push((walker.peb, log))?;
        candidates[head] = Some(candidate(flash, position.epoch, walker)?);
    }
    Ok(candidates)
}

/// Looks past the end of the chain for a log which says that log `missing` had been flushed.
#[inline(never)]
fn find_damage(
    flash: &Flash,
    epoch: u64,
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
            if let Some(log) = log.filter(|_| walker.origin.is_some_and(|it| it.0 == epoch)) {
                if log.header.flushed() >= missing {
                    witness = Some(walker.peb);
                    suspect = suspect.or(witness.filter(|_| is_broken));
                    break;
                }
            }
            walker.origin = Some((epoch, Place(0)));
            log = match LogReader(flash).next_log(&mut walker) {
                Ok(None) | Err(Error::Io) => break,
                found => found?,
            };
        }
    }
    Ok(suspect.or(witness))
}

#[inline(never)]
fn pieces_are_intact(flash: &Flash, peb: Peb, log: &Log) -> Result<bool> {
    let bytes = LogReader(flash).read_pages(peb, FlashPage(log.page)..FlashPage(log.end()))?;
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
