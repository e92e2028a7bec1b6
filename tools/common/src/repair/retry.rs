// SPDX-License-Identifier: GPL-2.0

//! A device that tells a lost page from a passing error, and both from a device that is failing.
//!
//! A repair gives up whatever it cannot read, so a page has to be readable or lost from its start to
//! its end. A read that fails is tried again page by page, and a page is lost only if it keeps
//! failing while others read. If none does, or one fails that was read before, the device is
//! failing. It then takes no more requests, which leaves the volume as a power cut would.

use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::reads_in_turn;
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, IoError, IoResult, PendingReads, PendingWrite, ReadRequest, Zones};
use ssdfs_core::{Error, Result};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, iter, thread};

const PAGE: u64 = PAGE_SIZE as u64;
/// How often a page is read on its own before it counts as lost.
const TRIES: u32 = 4;
/// The pages, evenly spread, that are asked whether the device reads at all.
const PROBES: u64 = 8;
/// The time that lost pages get to come back, before anything is given up for them.
const GRACE: Duration = Duration::from_millis(100);
/// How often work is started while lost pages keep coming back.
const ATTEMPTS: u32 = 3;

/// What to do about a device that is failing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnFailure {
    /// Fail every request from then on.
    GiveUp,
    /// Fail only that read. It is for salvage, which risks nothing and wants all that is left.
    GoOn,
}

/// What is known of the pages, by their numbers.
#[derive(Default)]
struct Record {
    /// A bit for each page that has been read or written since its last erase.
    sound: Vec<u64>,
    lost: BTreeSet<u64>,
    last_read: u64,
    is_failing: bool,
}

impl Record {
    fn is_sound(&self, page: u64) -> bool {
        let word = self.sound.get((page / 64) as usize);
        word.is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    /// Notes that `pages` are not lost, and whether they are known to be sound.
    fn mark(&mut self, pages: Range<u64>, is_sound: bool) {
        for page in pages {
            self.lost.remove(&page);
            if let Some(word) = self.sound.get_mut((page / 64) as usize) {
                *word = *word & !(1 << (page % 64)) | u64::from(is_sound) << (page % 64);
            }
        }
    }
}

fn pages_of(offset: u64, len: u64) -> Range<u64> {
    offset / PAGE..(offset + len) / PAGE
}

/// The device that a repair works on.
pub struct Retrying {
    below: Arc<dyn Device>,
    on_failure: OnFailure,
    record: Mutex<Record>,
}

impl Retrying {
    pub fn over(below: Arc<dyn Device>, on_failure: OnFailure) -> std::sync::Arc<Self> {
        let record = Record {
            sound: vec![0; below.size().div_ceil(64 * PAGE) as usize],
            ..Record::default()
        };
        std::sync::Arc::new(Self {
            below,
            on_failure,
            record: Mutex::new(record),
        })
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fails if the device has been given up.
    fn check(&self) -> IoResult<()> {
        (!self.record().is_failing)
            .then_some(())
            .ok_or(IoError::Gone)
    }

    fn give_up(&self) {
        self.record().is_failing = self.on_failure == OnFailure::GiveUp;
    }

    /// Repeats `work` for as long as it returns `None`, which it does if [`Retrying::has_regained`].
    pub fn repeat<T>(&self, mut work: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        for _ in 0..ATTEMPTS {
            let outcome = work();
            // Whatever else has gone wrong may be only a sign of this.
            self.check()?;
            if let Some(done) = outcome? {
                return Ok(done);
            }
        }
        Err(Error::Io)
    }

    /// Reads the lost pages once more, and returns whether any has come back.
    ///
    /// It has to say no before anything is given up for what could not be read.
    pub fn has_regained(&self) -> IoResult<bool> {
        self.check()?;
        let lost = self.record().lost.clone();
        if lost.is_empty() || self.on_failure == OnFailure::GoOn {
            return Ok(false);
        }
        thread::sleep(GRACE);
        let regained = lost
            .iter()
            .filter(|page| self.read_once(*page * PAGE, 1).is_ok());
        let has_regained = regained.count() > 0;
        if !self.answers() {
            self.give_up();
        }
        self.check().map(|()| has_regained)
    }

    fn read_once(&self, offset: u64, count: usize) -> IoResult<Buffer> {
        let buffer = self.below.read(offset, count)?;
        let mut record = self.record();
        record.mark(pages_of(offset, buffer.len() as u64), true);
        record.last_read = offset;
        Ok(buffer)
    }

    /// Whether the device reads at all, after as long a wait as it asks for.
    fn answers(&self) -> bool {
        let (last_read, pages) = (self.record().last_read, self.size() / PAGE);
        let spread = (0..PROBES).map(|nth| pages * nth / PROBES * PAGE);
        let probes = iter::once(last_read).chain(spread);
        while !probes
            .clone()
            .any(|offset| self.below.read(offset, 1).is_ok())
        {
            if !self.below.await_reads() {
                return false;
            }
        }
        true
    }

    fn read_page(&self, page: u64) -> IoResult<Buffer> {
        for _ in 0..TRIES {
            match self.read_once(page * PAGE, 1) {
                read @ (Ok(_) | Err(IoError::NoMemory)) => return read,
                Err(_) if self.answers() => {}
                Err(error) => {
                    self.give_up();
                    return Err(error);
                }
            }
        }
        if self.record().is_sound(page) {
            self.give_up();
        }
        self.record().lost.insert(page);
        Err(IoError::Medium)
    }
}

impl Device for Retrying {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(reads_in_turn(requests, |offset, pages| {
            self.read(offset, pages)
        }))
    }

    fn read(&self, offset: u64, count: usize) -> IoResult<Buffer> {
        self.check()?;
        let pages = pages_of(offset, count as u64 * PAGE);
        // A device can take seconds over a bad sector, each time.
        if self.record().lost.range(pages.clone()).next().is_some() {
            return Err(IoError::Medium);
        }
        self.read_once(offset, count).or_else(|_| {
            let mut buffer = Buffer::zeroed(count)?;
            for (page, room) in pages.zip(buffer.chunks_mut(PAGE_SIZE)) {
                room.copy_from_slice(&self.read_page(page)?);
            }
            Ok(buffer)
        })
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        self.check()?;
        let len = parts.iter().map(|part| part.len() as u64).sum();
        self.record().mark(pages_of(offset, len), true);
        self.below.start_write(offset, parts, stream)
    }

    fn flush(&self) -> IoResult<()> {
        self.check().and_then(|()| self.below.flush())
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        self.check()?;
        self.record().mark(pages_of(offset, len), false);
        self.below.erase(offset, len)
    }

    fn discards(&self) -> bool {
        self.below.discards()
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        self.check().and_then(|()| self.below.finish(offset, len))
    }

    fn zones(&self) -> Option<Zones> {
        self.below.zones()
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        self.check().and_then(|()| self.below.finish_all_zones())
    }

    fn now(&self) -> i64 {
        self.below.now()
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.below.report(message);
    }
}
