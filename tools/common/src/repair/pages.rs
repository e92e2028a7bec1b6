// SPDX-License-Identifier: GPL-2.0

//! Reading the pages and the logs of a device of which nothing is known yet.

use ssdfs_core::format::log::{Header, Log};
use ssdfs_core::format::{Peb, Place, PAGE_SIZE};
use ssdfs_core::offline::{ReadPages, Walker};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, Error, FlashPage, IoError, Result};
use std::cell::RefCell;
use std::ops::Range;

const PAGE: u64 = PAGE_SIZE as u64;
/// The pages that are read at once.
const WINDOW: u32 = 32;

/// Reads pages. Those that the device cannot read come as zeros, and fail their checksums.
pub struct Pages {
    pub device: Arc<dyn Device>,
    window: RefCell<(u64, Vec<u8>)>,
}

impl Pages {
    pub fn new(device: Arc<dyn Device>) -> Self {
        let window = RefCell::default();
        Self { device, window }
    }

    fn fetch(&self, offset: u64, pages: usize) -> Result<Buffer> {
        match self.device.read(offset, pages) {
            Err(IoError::Medium | IoError::WornOut | IoError::Other) => {}
            read => return Ok(read?),
        }
        let mut buffer = Buffer::zeroed(pages)?;
        if pages > 1 {
            for (nth, page) in (0..).zip(buffer.chunks_mut(PAGE_SIZE)) {
                page.copy_from_slice(&self.fetch(offset + nth * PAGE, 1)?);
            }
        }
        Ok(buffer)
    }

    /// Shows `look` the bytes of `range`, and reads ahead no further than `limit`.
    pub fn with<T>(
        &self,
        range: Range<u64>,
        limit: u64,
        look: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let (start, bytes) = &mut *self.window.borrow_mut();
        if range.start < *start || range.end > *start + bytes.len() as u64 {
            let first = range.start / PAGE;
            let end = range
                .end
                .div_ceil(PAGE)
                .max((first + u64::from(WINDOW)).min(limit / PAGE));
            (*start, *bytes) = (
                first * PAGE,
                self.fetch(first * PAGE, (end - first) as usize)?.to_vec(),
            );
        }
        Ok(look(
            &bytes[(range.start - *start) as usize..(range.end - *start) as usize],
        ))
    }

    pub fn header(&self, offset: u64, limit: u64) -> Result<Option<Header>> {
        self.with(offset..offset + PAGE, limit, |page| {
            Header::peek(page).map(|(header, _)| header)
        })
    }

    /// Reads `pages` of the erase block in `span`.
    pub fn read(&self, span: &Range<u64>, pages: Range<FlashPage>) -> Result<Buffer> {
        let [start, end] = [pages.start, pages.end].map(|page| span.start + page.offset());
        let mut buffer = Buffer::zeroed((pages.end - pages.start) as usize)?;
        self.with(start..end, span.end, |bytes| buffer.copy_from_slice(bytes))?;
        Ok(buffer)
    }

    /// The log at `page` of the erase block in `span`, with its epoch.
    pub fn log(
        &self,
        span: &Range<u64>,
        page: u32,
        epoch: Option<u64>,
    ) -> Result<Option<(u64, Log)>> {
        take_log(span, page, epoch, &|_, pages| self.read(span, pages))
    }
}

/// Like [`Pages::log`], from what `read` gives.
pub fn take_log(
    span: &Range<u64>,
    page: u32,
    epoch: Option<u64>,
    read: &ReadPages<'_>,
) -> Result<Option<(u64, Log)>> {
    let pages = ((span.end - span.start) / PAGE)
        .try_into()
        .unwrap_or(u32::MAX);
    let mut walker = Walker::new(
        Peb(0),
        FlashPage(page)..FlashPage(pages),
        epoch.map(|epoch| (epoch, Place(0))),
    );
    match walker.take(read) {
        Err(Error::Corrupt(_)) => Ok(None),
        log => Ok(walker.origin.map(|(epoch, _)| epoch).zip(log?)),
    }
}
