// SPDX-License-Identifier: GPL-2.0

//! Choosing the checkpoint that a mount starts from: the newest of which nothing is lost.

use super::mender::Mender;
use super::open::Saved;
use super::recovery::{self, Fallback, Recovered};
use super::settling::Span;
use super::SegmentConstructor;
use crate::engine::media::Device;
use crate::engine::Result;
use crate::platform::{Arc, Vec};

/// The most checkpoints that are given up.
const MAX_STEPS: u32 = 16;

/// A checkpoint, and the logs that follow it.
pub(crate) struct Start {
    pub(crate) constructor: SegmentConstructor,
    /// The segment layer's part of the checkpoint.
    pub(crate) roots: Vec<u8>,
    pub(crate) recovered: Recovered,
}

/// What trying a checkpoint found.
#[derive(Clone, Copy, Default)]
struct Verdict {
    /// Its number in the superblock segment, from 1.
    number: u32,
    is_sound: bool,
    /// The last log that is known to have been written, and the last that had settled.
    written: u64,
    settled: u64,
    /// The last log that it leads to.
    reached: u64,
}

/// Fills `start` from the first `records` checkpoints. It is large, and so is not returned.
#[inline(never)]
fn load(
    device: &Arc<dyn Device>,
    records: u32,
    start: &mut Option<Start>,
    verdict: &mut Verdict,
) -> Result<Vec<Span>> {
    *start = None;
    resume(Saved::read(&**device, records), device, start, verdict)
}

#[inline(never)]
fn resume(
    saved: Result<Saved>,
    device: &Arc<dyn Device>,
    start: &mut Option<Start>,
    verdict: &mut Verdict,
) -> Result<Vec<Span>> {
    let mut saved = saved?;
    let (unsettled, roots) = (saved.unsettled()?, core::mem::take(&mut saved.front.roots));
    (verdict.number, verdict.settled) = (saved.number, unsettled.settled);
    *start = Some(Start {
        constructor: saved.resume(device.clone())?,
        roots,
        recovered: Recovered::default(),
    });
    Ok(unsettled.spans)
}

#[inline(never)]
fn judge(start: &mut Start, spans: &[Span], verdict: &mut Verdict) -> Result<()> {
    let (flash, position) = (&**start.constructor.flash(), start.constructor.position());
    start.recovered = recovery::find_logs(flash, &position)?;
    let Recovered { logs, seen, .. } = &start.recovered;
    verdict.reached = position.sequence + logs.len() as u64;
    verdict.written = seen.written.max(position.sequence);
    let named = verdict.settled;
    verdict.settled = named.max(seen.settled);
    verdict.is_sound = true;
    // The number of the checkpoint itself is that of no log.
    if verdict.settled + 1 < position.sequence {
        let mut mender = Mender::new(flash);
        for span in spans {
            verdict.is_sound &= mender.has_all_logs((position.epoch, named), *span)?;
        }
    }
    Ok(())
}

fn attempt(device: &Arc<dyn Device>, records: u32, start: &mut Option<Start>) -> Result<Verdict> {
    let mut verdict = Verdict::default();
    let spans = load(device, records, start, &mut verdict)?;
    start
        .as_mut()
        .map_or(Ok(()), |start| judge(start, &spans, &mut verdict))?;
    Ok(verdict)
}

/// Fills `start` from the newest sound checkpoint on `device`.
///
/// It never goes back past what had settled, as erase blocks may have been reused since. The newest
/// checkpoint is then kept, with its damage.
#[inline(never)]
pub(crate) fn find_start(device: &Arc<dyn Device>, start: &mut Option<Start>) -> Result<()> {
    let newest = attempt(device, u32::MAX, start)?;
    if newest.is_sound {
        return Ok(());
    }
    let (mut numbers, mut found) = ((1..newest.number).rev().take(MAX_STEPS as usize), newest);
    while let (false, Some(number)) = (found.is_sound, numbers.next()) {
        found = attempt(device, number, start)?;
    }
    let is_beyond_window = !found.is_sound || found.reached < newest.settled;
    if is_beyond_window {
        found = attempt(device, u32::MAX, start)?;
    }
    if let Some(start) = start {
        start.recovered.fallback = Some(Fallback {
            dropped_logs: newest.written.saturating_sub(found.reached),
            is_beyond_window,
        });
    }
    Ok(())
}
