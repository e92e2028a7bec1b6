// SPDX-License-Identifier: GPL-2.0

//! Failed writes: the erase block is copied verbatim to another, which takes its LEB.

use super::window::Window;
use super::{eraser, Flash, LogReader};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::Peb;
use crate::engine::media::{IoError, IoResult};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Arc, Vec};

/// A device on which this many erase blocks fail in a row is itself failing.
pub(super) const MAX_ATTEMPTS: usize = 3;
/// The pages that are copied at a time.
const COPY_PAGES: u32 = 64;

/// Copies the logs of `from` to `to`. The inner result is that of the writes.
fn copy(flash: &Flash, from: Peb, to: Peb) -> Result<IoResult<()>> {
    let (end, head) = flash.mapping(|mapping| {
        let record = &mapping.get(from).record;
        (record.pages, record.head)
    });
    for first in (0..end).step_by(COPY_PAGES as usize).map(FlashPage) {
        let pages = first..FlashPage(end).min(first + COPY_PAGES);
        let read = || Arc::new(LogReader(flash).salvage_pages(from, pages.clone())?.0);
        let data = retry_alloc(read)?;
        flash.count_written(Counter::MigrationBytes, Counter::MainBytes, data.len());
        let written = flash
            .media
            .start_write(to, first, &data, head as u8)?
            .wait();
        if written.is_err() {
            return Ok(written);
        }
    }
    Ok(Ok(()))
}

/// Moves `failed`, with the logs that are in flight to it, to a good erase block, and returns that.
#[inline(never)]
pub(super) fn replace(
    flash: &Flash,
    window: &mut Window,
    failed: Peb,
    error: IoError,
) -> Result<Peb> {
    if error == IoError::Gone {
        return Err(error.into());
    }
    let in_flight = retry_alloc(|| Vec::copy_of(&flash.placement.lock().in_flight))?;
    for log in in_flight.iter().filter(|log| log.peb == failed) {
        // Whatever became of them, they are copied from memory.
        let _ = log.write.wait();
    }
    flash.media.abandon(failed);
    for _ in 0..MAX_ATTEMPTS {
        let spare = window.take_outside(flash)?;
        if let Err(error) = copy(flash, failed, spare)? {
            flash.media.abandon(spare);
            eraser::retire(flash, spare, error)?;
            continue;
        }
        let mut placement = flash.placement.lock();
        placement.mapping.substitute(failed, spare)?;
        placement.in_flight.retain(|log| log.peb != failed);
        drop(placement);
        return eraser::retire(flash, failed, error).map(|()| spare);
    }
    Err(Error::Io)
}
