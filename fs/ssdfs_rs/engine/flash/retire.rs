// SPDX-License-Identifier: GPL-2.0

//! Failed writes. They are repeated until it is clear whether the device or the erase block is at
//! fault. In that case it is copied verbatim to another, which takes its LEB.

use super::pages::PageReader;
use super::peb_info::Erasure;
use super::window::Window;
use super::{eraser, Flash};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::health::Fault;
use crate::engine::format::Peb;
use crate::engine::media::{Backoff, IoError, IoResult};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Arc, Vec};

/// A device on which this many erase blocks fail in a row is itself failing.
pub(super) const MAX_ATTEMPTS: usize = 3;
/// The pages that are copied at a time.
const COPY_PAGES: u32 = 64;

/// Copies the logs of `from` to `to`. The inner result is that of the writes.
#[inline(never)]
fn copy(flash: &Flash, from: Peb, to: Peb) -> Result<IoResult<()>> {
    let (end, head) = flash.mapping(|mapping| {
        let record = &mapping.get(from).record;
        (record.pages, record.head)
    });
    for first in (0..end).step_by(COPY_PAGES as usize).map(FlashPage) {
        let pages = first..FlashPage(end).min(first + COPY_PAGES);
        let data = retry_alloc(|| Arc::new(PageReader(flash).salvage(from, pages.clone())?.0))?;
        flash.count_written(Counter::MigrationBytes, Counter::MainBytes, data.len());
        let written = flash.media.write(to, first, &data, head as u8);
        if written.is_err() {
            return Ok(written);
        }
    }
    Ok(Ok(()))
}

/// Notes that the logs of `peb` are on the device, up to the one at `last`.
fn forget(flash: &Flash, peb: Peb, last: FlashPage) {
    let in_flight = &mut flash.placement.lock().in_flight;
    in_flight.retain(|log| log.peb != peb || log.page > last);
}

/// Waits for the logs in flight to `peb`, and repeats those that failed, if the device allows it.
/// Returns whether all are now on the device.
#[inline(never)]
fn repeat(flash: &Flash, peb: Peb) -> Result<bool> {
    let in_flight = retry_alloc(|| Vec::copy_of(&flash.placement.lock().in_flight))?;
    let logs = || in_flight.iter().filter(|log| log.peb == peb);
    logs().for_each(|log| _ = log.wait());
    if !flash.media.device().can_overwrite() {
        return Ok(false);
    }
    let head = flash.mapping(|mapping| mapping.get(peb).record.head);
    for log in logs().filter(|log| log.wait().is_err()) {
        match flash.media.write(peb, log.page, &log.data, head as u8) {
            Ok(()) => forget(flash, peb, log.page),
            Err(IoError::Gone) => return Err(Error::Io),
            Err(_) => return Ok(false),
        }
    }
    forget(flash, peb, FlashPage(u32::MAX));
    Ok(true)
}

/// Erases `peb` and writes it again, if all its logs are in flight, and returns whether they have
/// landed. An outage can fail more erase blocks than a full volume has spares.
#[inline(never)]
fn start_over(flash: &Flash, peb: Peb) -> Result<bool> {
    let in_flight = retry_alloc(|| Vec::copy_of(&flash.placement.lock().in_flight))?;
    let mut logs = in_flight.iter().filter(|log| log.peb == peb).peekable();
    let (media, is_whole) = (&flash.media, logs.peek().is_some_and(|it| it.page.0 == 0));
    if !is_whole || media.device().can_overwrite() || media.erase(peb, 1).is_err() {
        return Ok(false);
    }
    let head = flash.mapping(|mapping| mapping.get(peb).record.head);
    let has_landed = logs.all(|log| media.write(peb, log.page, &log.data, head as u8).is_ok());
    match has_landed {
        true => forget(flash, peb, FlashPage(u32::MAX)),
        false => media.abandon(peb),
    }
    Ok(has_landed)
}

/// Copies `failed` to the first of a few spares that takes it. Those that do not are given back,
/// and blamed if the device [is known to have been working](Window::blame) meanwhile.
#[inline(never)]
fn copy_to_spare(
    flash: &Flash,
    window: &mut Window,
    failed: Peb,
    blames: bool,
) -> Result<Option<Peb>> {
    let (mut refused, mut found) = ([None; MAX_ATTEMPTS], Ok(None));
    for slot in &mut refused {
        let spare = match window.take_outside(flash) {
            Ok(spare) => spare,
            Err(error) => {
                found = (error == Error::NoSpace).then_some(None).ok_or(error);
                break;
            }
        };
        match copy(flash, failed, spare) {
            Ok(Ok(())) => found = Ok(Some(spare)),
            Ok(Err(error)) => *slot = Some((spare, error)),
            Err(error) => (*slot, found) = (Some((spare, IoError::Other)), Err(error)),
        }
        if found != Ok(None) {
            break;
        }
    }
    for (spare, error) in refused.into_iter().flatten() {
        flash.media.abandon(spare);
        if blames && matches!(found, Ok(Some(_))) && window.blame(spare, error) {
            eraser::retire(flash, spare, error)?;
        } else {
            flash.mapping(|mapping| mapping.release(spare, Erasure::Unknown));
        }
    }
    found
}

/// Gets the logs that are in flight to `failed` onto the device, and returns where they now are.
#[inline(never)]
pub(super) fn recover(
    flash: &Flash,
    window: &mut Window,
    failed: Peb,
    error: IoError,
) -> Result<Peb> {
    if error == IoError::Gone {
        return Err(error.into());
    }
    flash.announce(Fault::Write, failed.0.into());
    let (media, mut backoff, mut is_outage) = (&flash.media, Backoff::default(), false);
    let spare = loop {
        if repeat(flash, failed)? || error != IoError::WornOut && start_over(flash, failed)? {
            return Ok(failed);
        }
        if !media.device().can_overwrite() {
            media.abandon(failed);
        }
        if let Some(spare) = copy_to_spare(flash, window, failed, !is_outage)? {
            break spare;
        }
        if !core::mem::replace(&mut is_outage, true) {
            media.report(format_args!("the device fails all writes: {error}"));
        }
        if !backoff.pause(media) {
            return Err(Error::Io);
        }
    };
    // The device works, at least by now. So only a failure from here on is the erase block's.
    if repeat(flash, failed)? {
        flash.mapping(|mapping| mapping.release(spare, Erasure::Unknown));
        return Ok(failed);
    }
    let is_bad = media.device().can_overwrite() || (!is_outage && window.blame(failed, error));
    let mut placement = flash.placement.lock();
    placement.mapping.substitute(failed, spare)?;
    placement.in_flight.retain(|log| log.peb != failed);
    if !is_bad {
        return placement.mapping.set_aside(failed).map(|()| spare);
    }
    drop(placement);
    eraser::retire(flash, failed, error).map(|()| spare)
}
