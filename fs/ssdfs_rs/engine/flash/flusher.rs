// SPDX-License-Identifier: GPL-2.0

//! Flushing logs, on a device that may fail a flush, or only pretend to make one.

use super::mender::Mender;
use super::settling::Settling;
use super::Flash;
use crate::engine::format::health::Fault;
use crate::engine::{Error, Milliseconds, Result};

/// A card may lose any write that one of its last so many flushes has covered.
const WINDOW: u32 = 8;
/// The same for a card that has been caught at it, which also gets some time between them.
const LIARS_WINDOW: u32 = 64;
const LIARS_PAUSE: Milliseconds = 4;

fn is_liar(flash: &Flash) -> bool {
    flash.health(|health| health.count(Fault::LostWrites) > 0)
}

/// The flushes after which a flushed write has settled.
fn window(flash: &Flash) -> u32 {
    match is_liar(flash) {
        true => LIARS_WINDOW,
        false => WINDOW,
    }
}

/// Settles all that has been flushed. Nothing may have been written since.
#[inline(never)]
pub(super) fn age(flash: &Flash) -> Result<()> {
    let pauses = is_liar(flash);
    for _ in 0..window(flash) {
        if pauses {
            flash.media.device().pause(LIARS_PAUSE);
        }
        flash.flush()?;
    }
    Ok(())
}

/// How far the logs are durable.
#[derive(Default)]
pub(super) struct Flusher {
    /// The last log that recovery reaches, if the device is honest.
    pub(super) flushed: u64,
    pub(super) settling: Settling,
    /// A request has failed, so the device may have dropped its cache.
    pub(super) is_doubtful: bool,
}

impl Flusher {
    /// Flushes the logs of `epoch`, which the device has all accepted. It fails if any is gone.
    pub(super) fn flush(&mut self, flash: &Flash, epoch: u64) -> Result<()> {
        let flushed = flash.flush();
        self.is_doubtful |= flushed != Ok(true);
        flushed?;
        if self.is_doubtful {
            self.read_back(flash, epoch)?;
        }
        self.settling.count_flush(flash);
        Ok(())
    }

    #[inline(never)]
    fn read_back(&mut self, flash: &Flash, epoch: u64) -> Result<()> {
        let mut mender = Mender::without_parity(flash);
        if self.settling.is_opaque {
            mender.ignore_pieces();
        }
        for span in self.settling.spans() {
            if !flash
                .media
                .patiently(|| mender.has_all_logs((epoch, self.settling.settled), span))?
            {
                let media = &flash.media;
                media.report(format_args!(
                    "the device has dropped writes to PEB {}",
                    span.peb.0
                ));
                return Err(Error::Io);
            }
        }
        self.is_doubtful = false;
        Ok(())
    }

    /// Sets the [mark](super::settling). All is flushed, and each head is at the end of a NAND page.
    pub(super) fn mark(&mut self, flash: &Flash, is_current: bool) {
        self.settling
            .mark(flash, (self.flushed, window(flash)), is_current);
    }

    /// Sets the mark, and flushes until it has settled.
    pub(super) fn settle(&mut self, flash: &Flash, is_current: bool) -> Result<()> {
        self.mark(flash, is_current);
        age(flash).map(|()| self.settling.reach_mark(flash))
    }
}
