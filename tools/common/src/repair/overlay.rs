// SPDX-License-Identifier: GPL-2.0

//! A device whose writes stay in memory, so that a repair can be tried with no risk.

use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::{ended_write, reads_in_turn};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, IoResult, PendingReads, PendingWrite, ReadRequest};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub struct Overlay {
    below: Arc<dyn Device>,
    pages: Mutex<BTreeMap<u64, Box<[u8]>>>,
}

impl Overlay {
    pub fn over(below: Arc<dyn Device>) -> Arc<dyn Device> {
        Arc::from_std(std::sync::Arc::new(Self {
            below,
            pages: Mutex::default(),
        }))
    }

    fn pages(&self) -> MutexGuard<'_, BTreeMap<u64, Box<[u8]>>> {
        self.pages.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for Overlay {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(reads_in_turn(requests, |offset, pages| {
            self.read(offset, pages)
        }))
    }

    fn read(&self, offset: u64, count: usize) -> IoResult<Buffer> {
        let (pages, range) = (self.pages(), offset..offset + (count * PAGE_SIZE) as u64);
        let mut buffer = if pages.range(range.clone()).count() < count {
            self.below.read(offset, count)?
        } else {
            Buffer::zeroed(count)?
        };
        for (at, page) in pages.range(range) {
            buffer[(at - offset) as usize..][..PAGE_SIZE].copy_from_slice(page);
        }
        Ok(buffer)
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        _stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        let pages = parts.iter().flat_map(|part| part.chunks(PAGE_SIZE));
        self.pages()
            .extend((offset..).step_by(PAGE_SIZE).zip(pages.map(Box::from)));
        Ok(ended_write(Ok(())))
    }

    fn flush(&self) -> IoResult<()> {
        Ok(())
    }

    /// A discard is advice.
    fn erase(&self, _offset: u64, _len: u64) -> IoResult<()> {
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.below.report(message);
    }
}
