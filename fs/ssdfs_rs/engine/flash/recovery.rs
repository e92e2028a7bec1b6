// SPDX-License-Identifier: GPL-2.0

//! Rolling forward: finding the logs that follow the last checkpoint.
//!
//! Logs are numbered over all heads. The next one is at the end of a head, or at the start of the
//! erase block that the last one opened has named. They count up to the first that is missing or
//! torn, and of those only whole transactions. If a later log says that a missing one had been
//! flushed, the card has lied.

use super::mender::Mender;
use super::walk::Walker;
use super::Flash;
use crate::engine::error::ensure;
use crate::engine::format::checkpoint::LogPosition;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::log::{flags, Header, Log, HEADS, MAX_LOG_PAGES};
use crate::engine::format::{Peb, Place};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;

/// Far more logs, and bytes of records, than a writer leaves between checkpoints.
const MAX_LOGS: usize = 1 << 16;
const MAX_RECORD_BYTES: usize = 32 << 20;

/// What recovery had to give up, although the device had said that it was durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fallback {
    /// The logs that are known to have been dropped.
    pub dropped_logs: u64,
    /// The loss reaches further back than erase blocks are kept, so older data may be damaged.
    pub is_beyond_window: bool,
}

/// The furthest that any log of this epoch says that logs had come.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    pub(super) written: u64,
    flushed: u64,
    pub(super) settled: u64,
    /// The erase block of the log that says the most, or of a gap before it.
    witness: Option<Peb>,
}

impl Seen {
    fn add(&mut self, peb: Peb, header: &Header) {
        if header.flushed() > self.flushed {
            (self.flushed, self.witness) = (header.flushed(), Some(peb));
        }
        self.written = self.written.max(header.sequence.get());
        self.settled = self.settled.max(header.settled());
    }
}

/// The whole transactions that follow a checkpoint.
#[derive(Default)]
pub(crate) struct Recovered {
    /// Their logs in order, each with its erase block.
    pub(crate) logs: Vec<(Peb, Log)>,
    pub(crate) fallback: Option<Fallback>,
    pub(super) seen: Seen,
    /// If there was a loss, the erase blocks that may have later logs. They have to stay until the
    /// next checkpoint, so that another recovery comes to the same end.
    pub(super) traces: Vec<Peb>,
}

impl Recovered {
    /// The erase block in which damage hides further logs that were durable.
    #[cfg(facade)]
    pub(crate) fn damage(&self) -> Option<Peb> {
        self.fallback.map(|_| self.seen.witness.unwrap_or(Peb(0)))
    }
}

/// A place where the next log can be, and what is there.
struct Candidate {
    walker: Walker,
    log: Option<Log>,
}

#[inline(never)]
fn candidate(mender: &Mender<'_>, epoch: u64, mut walker: Walker) -> Result<Candidate> {
    let (page, origin) = (walker.page, walker.origin);
    let mut log = mender.take_log(&mut walker)?;
    if walker.origin.is_none_or(|(stated, _)| stated != epoch) {
        log = None;
    }
    if log.is_none() {
        (walker.page, walker.origin) = (page, origin);
    }
    Ok(Candidate { walker, log })
}

/// Finds the logs to replay. It writes nothing.
pub(super) fn find_logs(flash: &Flash, position: &LogPosition) -> Result<Recovered> {
    let mut recovered = Recovered::default();
    if !position.is_closed {
        // Every head ends in what is no log, and parity would be asked about each.
        roll_forward(
            flash,
            &mut Mender::without_parity(flash),
            position,
            &mut recovered,
        )?;
    }
    if recovered.fallback.is_none() {
        recovered.traces.clear();
    } else if flash.layout().has_parity() {
        recovered = Recovered::default();
        roll_forward(flash, &mut Mender::ahead(flash), position, &mut recovered)?;
    }
    Ok(recovered)
}

#[inline(never)]
fn roll_forward(
    flash: &Flash,
    mender: &mut Mender<'_>,
    position: &LogPosition,
    Recovered {
        logs,
        fallback,
        seen,
        traces,
    }: &mut Recovered,
) -> Result<()> {
    seen.written = position.sequence;
    let candidates = follow_chain((flash, mender), position, logs)?;
    logs.iter()
        .for_each(|(peb, log)| seen.add(*peb, &log.header));
    look_beyond(flash, position.epoch, candidates, (seen, traces))?;

    let mut whole = 0;
    for (nth, (peb, log)) in logs.iter().enumerate() {
        if log.header.sequence > seen.settled && !mender.has_all_pieces(*peb, log)? {
            break;
        }
        // Padding can come in the middle of a transaction, so it ends none.
        if log.header.has(flags::COMMIT) || (log.records.is_empty() && whole == nth) {
            whole = nth + 1;
        }
    }
    for (peb, _) in logs[whole..].iter() {
        if !traces.contains(peb) {
            traces.push(*peb)?;
        }
    }
    logs.truncate(whole);
    let reached = position.sequence + whole as u64;
    *fallback = (seen.flushed > reached).then(|| Fallback {
        dropped_logs: seen.written - reached,
        is_beyond_window: seen.settled > reached,
    });
    Ok(())
}

/// Adds the logs that follow on from `position` to `logs`, and returns what lies past the last.
#[inline(never)]
fn follow_chain(
    (flash, mender): (&Flash, &Mender<'_>),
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
            .map(|walker| candidate(mender, position.epoch, walker))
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
        candidates[head] = Some(candidate(mender, position.epoch, walker)?);
    }
    Ok(candidates)
}

/// Takes in what the logs past the end of the chain say.
#[inline(never)]
fn look_beyond(
    flash: &Flash,
    epoch: u64,
    candidates: Vec<Option<Candidate>>,
    (seen, traces): (&mut Seen, &mut Vec<Peb>),
) -> Result<()> {
    /// The page after the longest log, and a few logs more.
    const REACH: u32 = MAX_LOG_PAGES as u32 + 32;
    let (mender, chain_end) = (Mender::without_parity(flash), seen.written);
    for Candidate {
        mut walker,
        mut log,
    } in candidates.into_iter().flatten()
    {
        let end = walker.end;
        walker.end = end.min(walker.page + REACH);
        loop {
            if let Some(log) = log.filter(|_| walker.origin.is_some_and(|it| it.0 == epoch)) {
                // An earlier use of the erase block has lower numbers.
                if log.header.sequence > chain_end && traces.last() != Some(&walker.peb) {
                    traces.push(walker.peb)?;
                }
                if log.header.sequence > seen.written {
                    walker.end = end.min(walker.page + REACH);
                }
                seen.add(walker.peb, &log.header);
            }
            walker.origin = Some((epoch, Place(0)));
            log = mender.seek_log(&mut walker)?;
            if log.is_none() {
                break;
            }
        }
    }
    Ok(())
}
