// SPDX-License-Identifier: GPL-2.0

//! A device whose writes stay in memory, so that a repair can be tried with no risk.

use crate::disk::Done;
use ssdfs_core::device::{Completion, Device};
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::Result;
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

    fn read(&self, offset: u64, count: usize) -> Result<Buffer> {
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

    fn write(&self, offset: u64, data: Arc<Buffer>, _stream: u8) -> Result<Arc<dyn Completion>> {
        self.pages().extend(
            (offset..)
                .step_by(PAGE_SIZE)
                .zip(data.chunks(PAGE_SIZE).map(Box::from)),
        );
        Ok(Arc::from_std(std::sync::Arc::new(Done(Ok(())))))
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// A discard is advice.
    fn erase(&self, _offset: u64, _len: u64) -> Result<()> {
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.below.report(message);
    }
}
