// SPDX-License-Identifier: GPL-2.0

//! The device, addressed by erase block and flash page.

mod destination;
mod device;

pub use destination::{BlockCheck, Destination, Transfer};
pub use device::{Device, IoError, IoResult, PendingReads, PendingWrite, ReadRequest, Stack};

use super::error::retry_alloc;
use super::format::geometry::ANCHOR_PEBS;
use super::format::{Geometry, Peb};
use super::{Error, FlashPage, Milliseconds, Result};
use crate::platform::{new_mutex, wait_for_memory, Arc, Buffer, Mutex, Vec};
use core::fmt;
use core::ops::Range;

/// How often a read is tried again on a device that answers others.
pub(crate) const READ_RETRIES: u32 = 3;
/// The most pauses for one failed read, however patient the device is.
const MAX_PAUSES: u32 = 1000;

/// The pauses before a change is given up: the first, the longest, and their sum.
const FIRST_PAUSE: Milliseconds = 10;
const LONGEST_PAUSE: Milliseconds = 1000;
const PATIENCE: Milliseconds = 10_000;

/// The pauses between the tries of one change.
#[derive(Default)]
pub(crate) struct Backoff {
    waited: Milliseconds,
}

impl Backoff {
    /// Waits twice as long as the last time, and returns whether to try again.
    pub(crate) fn pause(&mut self, media: &Media) -> bool {
        let (time, is_over) = (
            (self.waited + FIRST_PAUSE).min(LONGEST_PAUSE),
            self.waited >= PATIENCE,
        );
        self.waited += time;
        !is_over && media.device.pause(time)
    }
}

/// A device, and where its erase blocks lie. Only reads fail for lack of memory.
pub(crate) struct Media {
    device: Arc<dyn Device>,
    /// A resize changes only the number of erase blocks, which is not used here.
    layout: Geometry,
    /// Zones that were abandoned while the device was failing, and so may still be active.
    unfinished: Mutex<Vec<Peb>>,
}

/// What is written cannot be taken back, so a request waits for its memory.
fn with_memory<T>(mut request: impl FnMut() -> IoResult<T>) -> IoResult<T> {
    loop {
        match request() {
            Err(IoError::NoMemory) => wait_for_memory(),
            done => return done,
        }
    }
}

impl Media {
    pub(crate) fn new(device: Arc<dyn Device>, layout: Geometry) -> Result<Self> {
        let unfinished = new_mutex!(Vec::new())?;
        Ok(Self {
            device,
            layout,
            unfinished,
        })
    }

    pub(crate) fn device(&self) -> &dyn Device {
        &*self.device
    }

    /// Tells the administrator of a fault.
    pub(crate) fn report(&self, message: fmt::Arguments<'_>) {
        self.device.report(message);
    }

    /// The request for `pages` of `peb`, to be given to [`Device::start_reads`] with others.
    pub(crate) fn request(&self, peb: Peb, pages: Range<FlashPage>) -> ReadRequest {
        ReadRequest {
            offset: self.layout.offset(peb) + pages.start.offset(),
            pages: (pages.end - pages.start) as usize,
        }
    }

    pub(crate) fn start_write(
        &self,
        peb: Peb,
        page: FlashPage,
        data: &Arc<Buffer>,
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        if page == FlashPage(0) {
            self.abandon_again(peb);
        }
        let (offset, parts) = (
            self.layout.offset(peb) + page.offset(),
            core::slice::from_ref(data),
        );
        with_memory(|| self.device.start_write(offset, parts, stream))
    }

    /// Makes one write, and waits for it.
    pub(crate) fn write(
        &self,
        peb: Peb,
        page: FlashPage,
        data: &Arc<Buffer>,
        stream: u8,
    ) -> IoResult<()> {
        self.start_write(peb, page, data, stream)?.wait()
    }

    /// Repeats `request` with [back-off](Backoff), while it fails in a way that may pass.
    pub(crate) fn insist(&self, request: &mut dyn FnMut() -> IoResult<()>) -> IoResult<()> {
        let mut backoff = Backoff::default();
        loop {
            match request() {
                Err(error) if error.may_pass() && backoff.pause(self) => {}
                done => return done,
            }
        }
    }

    pub(crate) fn flush(&self) -> IoResult<()> {
        with_memory(|| self.device.flush())
    }

    /// Erases `count` erase blocks from `first` on.
    pub(crate) fn erase(&self, first: Peb, count: usize) -> IoResult<()> {
        let (offset, len) = self.layout.span(first);
        with_memory(|| self.device.erase(offset, len * count as u64))
    }

    /// Says that nothing more is written to `peb` before its next erase.
    pub(crate) fn finish(&self, peb: Peb) -> IoResult<()> {
        let (offset, len) = self.layout.span(peb);
        with_memory(|| self.device.finish(offset, len))
    }

    /// Finishes a zone that may have failed, so that it stops being active if it still can.
    pub(crate) fn abandon(&self, peb: Peb) {
        if self.finish(peb) == Err(IoError::Other) && !self.unfinished.lock().contains(&peb) {
            let _ = retry_alloc(|| self.unfinished.lock().push(peb));
        }
    }

    /// Tries the unfinished zones again, as `opened` is about to count against the device's limit.
    #[inline(never)]
    fn abandon_again(&self, opened: Peb) {
        let unfinished = core::mem::take(&mut *self.unfinished.lock());
        let others = unfinished.iter().filter(|peb| **peb != opened);
        others.for_each(|peb| self.abandon(*peb));
    }

    /// Reads an anchor, which stands for the device as a whole.
    fn probe(&self) -> IoResult<()> {
        let read = |peb| with_memory(|| self.device.read(self.layout.offset(Peb(peb)), 1));
        (1..ANCHOR_PEBS)
            .fold(read(0), |first, peb| first.or_else(|_| read(peb)))
            .map(drop)
    }

    /// Whether the device reads at all. If so, a read that keeps failing has met a lost page.
    pub(crate) fn answers(&self) -> bool {
        self.probe().is_ok()
    }

    /// Waits for the device to answer, for as long as that is worth it.
    fn comes_back(&self) -> bool {
        for pauses in 0..MAX_PAUSES {
            let Err(error) = self.probe() else {
                return true;
            };
            if pauses == 0 {
                self.report(format_args!("the device fails all reads: {error}"));
            }
            if error == IoError::Gone || !self.device.await_reads() {
                break;
            }
        }
        false
    }

    /// Repeats `step`, which only reads, until it is clear that it will keep failing.
    pub(crate) fn retry_reads<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut tries = 0;
        loop {
            match step() {
                Err(Error::Io) if tries < READ_RETRIES && self.comes_back() => tries += 1,
                done => return done,
            }
        }
    }

    /// Runs `work` on an empty `stack`, for a caller who may be deep in its own.
    pub(crate) fn aside(
        &self,
        stack: Stack,
        work: &mut (dyn FnMut() -> Result<()> + Send),
    ) -> Result<()> {
        let mut done = Err(Error::Io);
        self.device.on_stack(stack, &mut || done = work());
        done
    }

    /// Like [`Media::retry_reads`], and waits for memory too: for work that has no way back.
    pub(crate) fn patiently<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        self.retry_reads(|| retry_alloc(&mut step))
    }
}
