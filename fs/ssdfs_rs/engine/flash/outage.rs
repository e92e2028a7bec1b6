// SPDX-License-Identifier: GPL-2.0

//! Failed reads: telling a device that is away for a while from a page that is lost.

use super::Flash;
use crate::engine::error::insist;
use crate::engine::format::geometry::ANCHOR_PEBS;
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::{Error, Result};
use crate::platform::Buffer;
use core::ops::Range;

/// How often a read is tried again on a device that answers others.
const RETRIES: u32 = 3;
/// The most pauses for one failure, however patient the device is.
const MAX_PAUSES: u32 = 1000;

impl Flash {
    /// Whether the device reads at all, which its anchors stand for.
    pub(in crate::engine) fn answers(&self) -> bool {
        let read = |peb| insist(|| self.device.read(self.page_offset(Peb(peb), 0), 1));
        (0..ANCHOR_PEBS).any(|peb| read(peb).is_ok())
    }

    /// Waits for the device to answer, for as long as that is worth it.
    fn comes_back(&self) -> bool {
        for pauses in 0..MAX_PAUSES {
            if self.answers() {
                return true;
            }
            if pauses == 0 {
                self.device
                    .report(format_args!("the device fails all reads"));
            }
            if !self.device.await_reads() {
                break;
            }
        }
        false
    }

    /// Repeats `step`, which only reads, until it is clear that it will keep failing.
    pub(in crate::engine) fn retry_io<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut tries = 0;
        loop {
            match step() {
                Err(Error::Io) if tries < RETRIES && self.comes_back() => tries += 1,
                done => return done,
            }
        }
    }

    /// Like [`Flash::retry_io`], and waits for memory too.
    pub(in crate::engine) fn retry_reads<T>(
        &self,
        mut step: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.retry_io(|| insist(&mut step))
    }

    /// Reads pages of an erase block that the caller keeps from being erased, with zeros for those
    /// that are lost, and says whether none is. It fails only if the device does not read at all.
    pub(in crate::engine) fn salvage_pages(
        &self,
        peb: Peb,
        pages: Range<u32>,
    ) -> Result<(Buffer, bool)> {
        let read = |pages: Range<u32>| match self.retry_io(|| self.read_pages(peb, pages.clone())) {
            Err(Error::Io) if self.answers() => Ok(None),
            read => read.map(Some),
        };
        if let Some(buffer) = read(pages.clone())? {
            return Ok((buffer, true));
        }
        let (mut buffer, mut is_whole) = (Buffer::zeroed(pages.len())?, true);
        for (page, room) in pages.zip(buffer.chunks_mut(PAGE_SIZE)) {
            match read(page..page + 1)? {
                Some(bytes) => room.copy_from_slice(&bytes),
                None => is_whole = false,
            }
        }
        Ok((buffer, is_whole))
    }

    /// Notes that migration has to leave pieces in `peb`, which no longer counts as room.
    pub(in crate::engine) fn strand(&self, peb: Peb) {
        if self.mapping(|mapping| mapping.strand(peb)) {
            self.device.report(format_args!(
                "PEB {} stays in use for what cannot be read",
                peb.0
            ));
        }
    }
}
