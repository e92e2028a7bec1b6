// SPDX-License-Identifier: GPL-2.0

//! Failed writes: the erase block is copied verbatim to another, which takes its LEB.

use super::{Flash, Writer};
use crate::engine::counters::Counter;
use crate::engine::error::insist;
use crate::engine::format::Peb;
use crate::engine::{Error, Result};
use crate::platform::{Arc, Vec};

/// A device on which this many erase blocks fail in a row is itself failing.
pub(super) const MAX_ATTEMPTS: usize = 3;
const COPY_PAGES: u32 = 64;

impl Flash {
    pub(super) fn retire(&self, peb: Peb) {
        self.device.report(format_args!(
            "a write to PEB {} failed; it is retired",
            peb.0
        ));
        self.mapping(|mapping| mapping.retire(peb));
    }

    /// Erases `peb`, and returns whether it can be used. One that is worn out is retired.
    pub(super) fn erase_or_retire(&self, peb: Peb) -> Result<bool> {
        match insist(|| self.erase(peb)) {
            Err(Error::Io) if self.device.is_worn_out(self.page_offset(peb, 0)) => {
                self.device
                    .report(format_args!("PEB {} is worn out; it is retired", peb.0));
                self.mapping(|mapping| mapping.retire(peb));
                Ok(false)
            }
            erased => erased.map(|()| true),
        }
    }

    /// Finishes a zone that has failed, so that it stops being active, if it still can be.
    pub(super) fn abandon(&self, peb: Peb) {
        let _ = self.finish(peb);
    }

    /// Copies the logs of `from` to `to`, and returns whether `to` took them.
    fn copy(&self, from: Peb, to: Peb) -> Result<bool> {
        let record = self.mapping(|mapping| mapping.get(from).record);
        for first in (0..record.pages).step_by(COPY_PAGES as usize) {
            let pages = first..record.pages.min(first + COPY_PAGES);
            let data = insist(|| Arc::new(self.salvage_pages(from, pages.clone())?.0))?;
            for counter in [
                Counter::DeviceBytes,
                Counter::MainBytes,
                Counter::MigrationBytes,
            ] {
                self.count(counter, data.len() as u64);
            }
            let offset = self.page_offset(to, first);
            if insist(|| self.device.write(offset, data.clone(), record.head as u8))?
                .wait()
                .is_err()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Writer {
    /// Moves `failed`, with the logs that are in flight to it, to a good erase block.
    pub(super) fn replace_failed(&mut self, flash: &Flash, failed: Peb) -> Result<()> {
        let in_flight = insist(|| Vec::copy_of(&flash.shared.lock().in_flight))?;
        for write in in_flight.iter().filter(|write| write.peb == failed) {
            // Whatever became of them, they are copied from memory.
            let _ = write.completion.wait();
        }
        flash.abandon(failed);
        for _ in 0..MAX_ATTEMPTS {
            let spare = self.take_erased(flash, false)?;
            if !flash.copy(failed, spare)? {
                flash.abandon(spare);
                flash.retire(spare);
                continue;
            }
            let mut shared = flash.shared.lock();
            shared.mapping.substitute(failed, spare)?;
            shared.in_flight.retain(|write| write.peb != failed);
            drop(shared);
            flash.retire(failed);
            return match self
                .position
                .heads
                .iter_mut()
                .find(|head| **head == Some(failed))
            {
                Some(head) => {
                    *head = Some(spare);
                    Ok(())
                }
                None => insist(|| flash.finish(spare)),
            };
        }
        Err(Error::Io)
    }
}
