// SPDX-License-Identifier: GPL-2.0

//! Reading logs back, for recovery, migration and salvage.

use crate::engine::{offline, FlashPage};
use crate::format::log::Log;
use crate::format::{Peb, Place};
use crate::platform::Buffer;
use crate::Result;
use core::ops::Range;

/// Goes through the logs of one erase block.
pub struct Walker {
    /// The erase block.
    pub peb: Peb,
    /// Where the next log is looked for.
    pub page: u32,
    /// The page at which the walk ends.
    pub end: u32,
    /// The epoch and the place of the logs, from the last preamble.
    pub origin: Option<(u64, Place)>,
    inner: offline::Walker,
}

/// Reads pages of the erase block.
pub type ReadPages<'a> = dyn Fn(Peb, Range<u32>) -> Result<Buffer> + 'a;

type Step = fn(&mut offline::Walker, &offline::ReadPages<'_>) -> Result<Option<Log>>;

impl Walker {
    /// A walk over `pages` of `peb`.
    pub fn new(peb: Peb, pages: Range<u32>, origin: Option<(u64, Place)>) -> Self {
        Self {
            peb,
            page: pages.start,
            end: pages.end,
            origin,
            inner: offline::Walker::new(peb, FlashPage(pages.start)..FlashPage(pages.end), origin),
        }
    }

    /// The log at the current page, if there is an intact one, which the walk then steps over.
    pub fn take(&mut self, read: &ReadPages<'_>) -> Result<Option<Log>> {
        self.step(offline::Walker::take, read)
    }

    /// The next intact log, stepping page by page over anything else.
    pub fn seek(&mut self, read: &ReadPages<'_>) -> Result<Option<Log>> {
        self.step(offline::Walker::seek, read)
    }

    fn step(&mut self, step: Step, read: &ReadPages<'_>) -> Result<Option<Log>> {
        let inner = &mut self.inner;
        (inner.peb, inner.origin) = (self.peb, self.origin);
        (inner.page, inner.end) = (FlashPage(self.page), FlashPage(self.end));
        let log = step(inner, &|peb, pages| read(peb, pages.start.0..pages.end.0));
        (self.page, self.origin) = (inner.page.0, inner.origin);
        log
    }
}
