// SPDX-License-Identifier: GPL-2.0

//! A sparse device in memory that is cheap to copy.
//!
//! It lets any page be written at any time, as a damaged mapping table may well ask for that.

use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::platform::{self, Buffer};
use ssdfs_core::{Device, IoError, IoResult, PendingReads, PendingWrite, ReadRequest};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

pub const SIZE: u64 = 32 << 20;

/// The pages that have been written, by their offset.
pub type Pages = BTreeMap<u64, Arc<Vec<u8>>>;

pub struct Memory(pub Mutex<Pages>);

impl Memory {
    pub fn new(pages: Pages) -> Arc<Self> {
        Arc::new(Self(Mutex::new(pages)))
    }

    pub fn device(self: &Arc<Self>) -> platform::Arc<dyn Device> {
        platform::Arc::from_std(self.clone())
    }

    fn serve(&self, offset: u64, count: usize) -> IoResult<Buffer> {
        let mut buffer = Buffer::zeroed(count)?;
        check_range(offset, buffer.len() as u64)?;
        let pages = self.0.lock().unwrap();
        for (page, at) in buffer
            .chunks_mut(PAGE_SIZE)
            .zip((offset..).step_by(PAGE_SIZE))
        {
            match pages.get(&at) {
                Some(stored) => page.copy_from_slice(stored),
                None => page.fill(0),
            }
        }
        Ok(buffer)
    }
}

fn check_range(offset: u64, len: u64) -> IoResult<()> {
    assert_eq!(offset % PAGE_SIZE as u64, 0, "a request is not aligned");
    let is_inside = offset.saturating_add(len) <= SIZE;
    is_inside.then_some(()).ok_or(IoError::Other)
}

struct Done;

impl PendingWrite for Done {
    fn wait(&self) -> IoResult<()> {
        Ok(())
    }
}

impl Device for Memory {
    fn size(&self) -> u64 {
        SIZE
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(Box::new(
            requests
                .iter()
                .map(|request| self.serve(request.offset, request.pages)),
        ))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[platform::Arc<Buffer>],
        _: u8,
    ) -> IoResult<platform::Arc<dyn PendingWrite>> {
        check_range(offset, parts.iter().map(|part| part.len() as u64).sum())?;
        let pages = parts.iter().flat_map(|part| part.chunks(PAGE_SIZE));
        let copies = pages.map(|page| Arc::new(page.to_vec()));
        self.0
            .lock()
            .unwrap()
            .extend((offset..).step_by(PAGE_SIZE).zip(copies));
        Ok(platform::Arc::from_std(Arc::new(Done)))
    }

    fn flush(&self) -> IoResult<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        check_range(offset, len)?;
        self.0
            .lock()
            .unwrap()
            .retain(|at, _| !(offset..offset + len).contains(at));
        Ok(())
    }

    fn report(&self, _: std::fmt::Arguments<'_>) {}
}
