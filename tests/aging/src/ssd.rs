// SPDX-License-Identifier: GPL-2.0

//! A device in memory that counts what an ordinary SSD would program to serve it.
//!
//! The SSD maps pages, honours discards, and cleans its emptiest block.

use ssdfs_core::format::log::HEADS;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, IoResult, PendingReads, PendingWrite, ReadRequest};
use std::sync::{Mutex, MutexGuard};

const BLOCK_PAGES: usize = 128;
const SPARE_PERCENT: usize = 10;

/// Where the SSD puts what it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Streams {
    /// It has one write point.
    None,
    /// It has one for each placement stream, and one for its own copies.
    Known,
    /// The same, but it does not say so, and new data is not grouped.
    Unknown,
}

/// Running totals, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pages {
    /// Written by the file system.
    pub sent: u64,
    /// Those, and the SSD's own copies.
    pub programmed: u64,
}

struct State {
    bytes: Vec<u8>,
    /// The flash page of each logical page.
    location: Vec<Option<usize>>,
    /// The logical page in each flash page.
    holder: Vec<Option<usize>>,
    /// The valid pages of each full block.
    valid: Vec<usize>,
    is_full: Vec<bool>,
    erased: Vec<usize>,
    streams: Streams,
    /// The last is for copies, and for all if there are no streams.
    write_points: [Option<usize>; HEADS + 1],
    pages: Pages,
}

impl State {
    fn invalidate(&mut self, page: usize) {
        if let Some(old) = self.location[page].take() {
            self.holder[old] = None;
            self.valid[old / BLOCK_PAGES] -= 1;
        }
    }

    fn program(&mut self, page: usize, point: usize) {
        self.invalidate(page);
        let open = || self.erased.pop().expect("an erased block") * BLOCK_PAGES;
        let at = self.write_points[point].unwrap_or_else(open);
        let block = at / BLOCK_PAGES;
        (self.location[page], self.holder[at]) = (Some(at), Some(page));
        self.valid[block] += 1;
        self.pages.programmed += 1;
        self.is_full[block] = (at + 1) / BLOCK_PAGES != block;
        self.write_points[point] = (!self.is_full[block]).then_some(at + 1);
    }

    fn clean(&mut self) {
        while self.erased.len() < 2 {
            let full = (0..self.valid.len()).filter(|block| self.is_full[*block]);
            let victim = full
                .min_by_key(|block| self.valid[*block])
                .expect("a full block");
            self.is_full[victim] = false;
            for at in victim * BLOCK_PAGES..(victim + 1) * BLOCK_PAGES {
                if let Some(page) = self.holder[at] {
                    self.program(page, HEADS);
                }
            }
            self.erased.push(victim);
        }
    }
}

/// The device.
pub struct Ssd(Mutex<State>);

impl Ssd {
    /// A new SSD of `size` bytes.
    pub fn new(size: u64, streams: Streams) -> Self {
        let pages = size as usize / PAGE_SIZE;
        let blocks = pages / BLOCK_PAGES * (100 + SPARE_PERCENT) / 100;
        Self(Mutex::new(State {
            bytes: vec![0; size as usize],
            location: vec![None; pages],
            holder: vec![None; blocks * BLOCK_PAGES],
            valid: vec![0; blocks],
            is_full: vec![false; blocks],
            erased: (0..blocks).collect(),
            streams,
            write_points: Default::default(),
            pages: Pages::default(),
        }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("an earlier panic")
    }

    /// The totals so far.
    pub fn pages(&self) -> Pages {
        self.state().pages
    }
}

struct Done;

impl PendingWrite for Done {
    fn wait(&self) -> IoResult<()> {
        Ok(())
    }
}

impl Device for Ssd {
    fn size(&self) -> u64 {
        self.state().bytes.len() as u64
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(Box::new(requests.iter().map(|request| {
            let mut buffer = Buffer::zeroed(request.pages)?;
            let len = buffer.len();
            buffer.copy_from_slice(&self.state().bytes[request.offset as usize..][..len]);
            Ok(buffer)
        })))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        let (mut state, offset) = (self.state(), offset as usize);
        let mut end = offset;
        for part in parts {
            state.bytes[end..][..part.len()].copy_from_slice(part);
            end += part.len();
        }
        let point = match state.streams {
            Streams::None => HEADS,
            _ => usize::from(stream) % HEADS,
        };
        for page in offset / PAGE_SIZE..end / PAGE_SIZE {
            state.pages.sent += 1;
            state.program(page, point);
            state.clean();
        }
        Ok(Arc::from_std(std::sync::Arc::new(Done)))
    }

    fn flush(&self) -> IoResult<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        let mut state = self.state();
        (offset as usize / PAGE_SIZE..(offset + len) as usize / PAGE_SIZE)
            .for_each(|page| state.invalidate(page));
        Ok(())
    }

    fn keeps_heads_apart(&self) -> bool {
        self.state().streams == Streams::Known
    }

    fn can_overwrite(&self) -> bool {
        true
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        eprintln!("{message}");
    }
}
