// SPDX-License-Identifier: GPL-2.0

//! A device in memory that counts what an ordinary SSD would program to serve it.
//!
//! The SSD maps pages, has one write point, honours discards, and cleans its emptiest block.

use ssdfs_core::device::{Completion, Device};
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::Result;
use std::sync::{Mutex, MutexGuard};

const BLOCK_PAGES: usize = 128;
const SPARE_PERCENT: usize = 10;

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
    write_point: usize,
    pages: Pages,
}

impl State {
    fn invalidate(&mut self, page: usize) {
        if let Some(old) = self.location[page].take() {
            self.holder[old] = None;
            self.valid[old / BLOCK_PAGES] -= 1;
        }
    }

    fn program(&mut self, page: usize) {
        self.invalidate(page);
        let (at, block) = (self.write_point, self.write_point / BLOCK_PAGES);
        (self.location[page], self.holder[at]) = (Some(at), Some(page));
        self.valid[block] += 1;
        self.pages.programmed += 1;
        self.write_point += 1;
        if self.write_point / BLOCK_PAGES != block {
            self.is_full[block] = true;
            self.write_point = self.erased.pop().expect("an erased block") * BLOCK_PAGES;
        }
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
                    self.program(page);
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
    pub fn new(size: u64) -> Self {
        let pages = size as usize / PAGE_SIZE;
        let blocks = pages / BLOCK_PAGES * (100 + SPARE_PERCENT) / 100;
        Self(Mutex::new(State {
            bytes: vec![0; size as usize],
            location: vec![None; pages],
            holder: vec![None; blocks * BLOCK_PAGES],
            valid: vec![0; blocks],
            is_full: vec![false; blocks],
            erased: (1..blocks).collect(),
            write_point: 0,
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

impl Completion for Done {
    fn wait(&self) -> Result<()> {
        Ok(())
    }
}

impl Device for Ssd {
    fn size(&self) -> u64 {
        self.state().bytes.len() as u64
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        let mut buffer = Buffer::zeroed(pages)?;
        let len = buffer.len();
        buffer.copy_from_slice(&self.state().bytes[offset as usize..][..len]);
        Ok(buffer)
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, _stream: u8) -> Result<Arc<dyn Completion>> {
        let (mut state, offset) = (self.state(), offset as usize);
        state.bytes[offset..][..data.len()].copy_from_slice(&data);
        for page in offset / PAGE_SIZE..(offset + data.len()) / PAGE_SIZE {
            state.pages.sent += 1;
            state.program(page);
            state.clean();
        }
        Ok(Arc::from_std(std::sync::Arc::new(Done)))
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        let mut state = self.state();
        (offset as usize / PAGE_SIZE..(offset + len) as usize / PAGE_SIZE)
            .for_each(|page| state.invalidate(page));
        Ok(())
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        eprintln!("{message}");
    }
}
