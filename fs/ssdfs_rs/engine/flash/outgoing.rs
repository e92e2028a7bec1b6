// SPDX-License-Identifier: GPL-2.0

//! Getting one checkpoint record into both copies of the superblock segment.

use super::anchor_writer::write_now;
use super::checkpoints::{locate, read_record};
use super::Flash;
use crate::engine::error::retry_alloc;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::Header;
use crate::engine::format::health::Fault;
use crate::engine::format::{pages_for, Peb, PAGE_SIZE};
use crate::engine::media::IoError;
use crate::engine::{FlashPage, Result};
use crate::platform::Vec;
use core::ops::Range;

/// A write that has failed.
#[derive(Clone, Copy)]
pub(super) struct Failure {
    pub(super) peb: Peb,
    pub(super) page: FlashPage,
    pub(super) error: IoError,
}

/// What became of a record.
pub(super) enum Appended {
    Durable,
    /// There was no room, or the device has dropped it.
    Not,
    Failed(Failure),
}

/// A record on its way to the device.
pub(super) struct Outgoing {
    record: Vec<u8>,
    pub(super) pages: Range<u32>,
    /// How far it has come: the copy, and the page of that.
    copy: usize,
    at: u32,
}

impl Outgoing {
    /// `record`, for `page` of the segment.
    pub(super) fn new(record: Vec<u8>, page: u32) -> Self {
        Self {
            pages: page..page + pages_for(record.len()) as u32,
            record,
            copy: 0,
            at: page,
        }
    }

    /// Writes the rest of it, and flushes.
    pub(super) fn send(&mut self, flash: &Flash, anchor: &Anchor) -> Result<Appended> {
        while self.copy < 2 {
            let (peb, page, pages) = locate(anchor, self.copy, self.at, self.pages.end);
            let rest = &self.record[(self.at - self.pages.start) as usize * PAGE_SIZE..];
            let write = || write_now(flash, (peb, page, pages), rest);
            if let Err(error) = write()? {
                if !flash.media.device().can_overwrite() || write()?.is_err() {
                    return Ok(Appended::Failed(Failure { peb, page, error }));
                }
                flash.announce(Fault::Write, peb.0.into());
            }
            self.at += pages;
            if self.at == self.pages.end {
                (self.copy, self.at) = (self.copy + 1, self.pages.start);
            }
        }
        match flash.flush()? || self.has_arrived(flash, anchor) {
            true => Ok(Appended::Durable),
            false => Ok(Appended::Not),
        }
    }

    #[inline(never)]
    fn has_arrived(&self, flash: &Flash, anchor: &Anchor) -> bool {
        (0..2).all(|copy| {
            let read =
                retry_alloc(|| read_record(flash.media.device(), anchor, copy, self.pages.start));
            matches!(read, Ok(Some((body, _))) if body[..] == self.record[size_of::<Header>()..])
        })
    }
}
