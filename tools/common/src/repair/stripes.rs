// SPDX-License-Identifier: GPL-2.0

//! Rebuilding pieces and log headers from parity, with no volume open.

use super::pages::{take_log, Pages};
use ssdfs_core::format::log::{Header, Log};
use ssdfs_core::format::piece::Address;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::{rebuild_pages, rebuild_piece};
use ssdfs_core::platform::Buffer;
use ssdfs_core::{FlashPage, Layout, Result};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

/// The pages that are kept, which is two stripes. Each piece in a ruined page needs all of one.
const MOST_CACHED: usize = 1024;

/// What was read for the last few rebuilds.
#[derive(Default)]
pub struct Cache {
    /// By offset and number of pages.
    known: HashMap<(u64, u32), Vec<u8>>,
    total: usize,
}

/// The stripes of one erase block.
pub struct Stripes<'a> {
    pub pages: &'a Pages,
    pub cache: &'a RefCell<Cache>,
    pub layout: Layout,
    /// Where the erase block is on the device.
    pub span: Range<u64>,
    /// The pages from its start that are known to have their parity.
    pub protected: u32,
}

impl Stripes<'_> {
    fn read(&self, pages: Range<FlashPage>) -> Result<Buffer> {
        let key = (
            self.span.start + pages.start.offset(),
            pages.end - pages.start,
        );
        let Cache { known, total } = &mut *self.cache.borrow_mut();
        if let Some(bytes) = known.get(&key) {
            let mut buffer = Buffer::zeroed(key.1 as usize)?;
            buffer.copy_from_slice(bytes);
            return Ok(buffer);
        }
        let buffer = self.pages.read(&self.span, pages)?;
        if *total >= MOST_CACHED {
            (*known, *total) = Default::default();
        }
        *total += key.1 as usize;
        known.insert(key, buffer.to_vec());
        Ok(buffer)
    }

    /// The piece at `address`, if parity can give it `checksum`.
    pub fn piece(&self, address: Address, checksum: u32) -> Result<Option<Vec<u8>>> {
        let read = |pages| self.read(pages);
        rebuild_piece(self.layout, self.protected, &read, address, checksum)
    }

    /// Reads `pages`, and takes those that are in `unit` from parity.
    fn read_without(&self, pages: Range<FlashPage>, unit: &Range<u32>) -> Result<Buffer> {
        let lost = pages.start.0.max(unit.start)..pages.end.0.min(unit.end);
        let (mut buffer, read) = (self.read(pages.clone())?, |pages| self.read(pages));
        if !lost.is_empty() {
            if let Some(rebuilt) = rebuild_pages(self.layout, self.protected, &read, &lost)? {
                let start = (lost.start - pages.start.0) as usize * PAGE_SIZE;
                buffer[start..][..rebuilt.len()].copy_from_slice(&rebuilt);
            }
        }
        Ok(buffer)
    }

    /// The log at `page` and its epoch, if parity gives back its header or its records.
    pub fn log(&self, page: u32, epoch: Option<u64>) -> Result<Option<(u64, Log)>> {
        let width = (self.layout.parity_bytes() as usize / PAGE_SIZE).max(1) as u32;
        let first = self.read(FlashPage(page)..FlashPage(page + 1))?;
        let records = Header::peek(&first).map_or(0..0, |(header, _)| header.records());
        let records = FlashPage::covering(records.start as u64..records.end as u64);
        let suspects = [0].into_iter().chain(records.start.0..records.end.0);
        let mut units = Vec::from_iter(suspects.map(|nth| (page + nth) / width * width));
        units.dedup();
        for start in units {
            let read = |_, pages| self.read_without(pages, &(start..start + width));
            if let found @ Some(_) = take_log(&self.span, page, epoch, &read)? {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
