// SPDX-License-Identifier: GPL-2.0

//! The write heads: the erase blocks that are open, and the one sequence of logs over all of them.

use super::window::Window;
use super::{retire, Flash, InFlight};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::format::checkpoint::{LogPosition, PebRecord, PebState};
use crate::engine::format::log::{Head, Header, Log, Preamble, HEADS};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Arc, Buffer};

/// The most that is on its way to the device at once, which is what an fsync can queue behind.
const MAX_IN_FLIGHT_BYTES: usize = 2 << 20;
const MAX_IN_FLIGHT_LOGS: usize = 32;
/// The zones that are active besides the heads: two of the superblock segment, and an anchor.
const OTHER_ACTIVE_ZONES: u32 = 3;

/// What all logs of one transaction share.
#[derive(Clone, Copy)]
pub(crate) struct LogContext {
    /// The version of its new pieces.
    pub(crate) clock: u64,
    /// The lowest logical block that has never been allocated.
    pub(crate) next_block: u64,
    /// The counter that its bytes go to.
    pub(crate) cause: Counter,
    /// The erase block that is migrating, to be paired with one that this opens.
    pub(crate) victim: Option<Peb>,
    /// Its pieces have lain still for long, so a worn erase block can rest under them.
    pub(crate) is_static: bool,
}

/// Where a log goes.
pub(super) struct LogTarget {
    pub(super) place: Place,
    pub(super) page: FlashPage,
    /// The pages left in the erase block.
    pub(super) room: u32,
    pub(super) preamble: Option<Preamble>,
}

/// What has been written that a cut would make recovery go through.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    /// The logs and the pages since the last checkpoint.
    pub(crate) logs: u64,
    pub(crate) pages: u64,
    /// The pages since the last flush.
    pub(crate) unflushed_pages: u64,
}

/// The open erase blocks.
///
/// # Invariants
///
/// An erase block is only appended to, and each log has the next number of `sequence`.
pub(super) struct Heads {
    pebs: [Option<Peb>; HEADS],
    pub(super) window: Window,
    /// The random number of this mount.
    epoch: u64,
    /// The number of the last log.
    sequence: u64,
    /// The last log that recovery is sure to reach.
    flushed: u64,
    /// Whether each head has stated the epoch in its erase block.
    has_preamble: [bool; HEADS],
    /// How many heads the device can keep open.
    count: usize,
    pub(super) backlog: Backlog,
}

impl Heads {
    pub(super) fn new(flash: &Flash, position: &LogPosition) -> Self {
        let zones = flash.media.device().zones();
        let max_active = zones.map_or(u32::MAX, |zones| zones.max_active);
        Self {
            pebs: position.heads,
            window: Window {
                next: position.next_peb,
                is_chain_broken: false,
            },
            epoch: position.epoch,
            sequence: position.sequence,
            flushed: position.sequence,
            has_preamble: [false; HEADS],
            count: HEADS.min(max_active.saturating_sub(OTHER_ACTIVE_ZONES) as usize),
            backlog: Backlog::default(),
        }
    }

    /// Where the next logs go.
    pub(super) fn position(&self, is_closed: bool) -> LogPosition {
        LogPosition {
            is_closed,
            epoch: self.epoch,
            sequence: self.sequence,
            next_peb: self.window.next,
            heads: self.pebs,
        }
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Whether the device can keep any open.
    pub(super) fn exist(&self) -> bool {
        self.count > 0
    }

    /// Starts `epoch`. After a cut any head may end in a torn log, so all are sealed.
    pub(super) fn begin_epoch(&mut self, flash: &Flash, epoch: u64, was_cut: bool) -> Result<()> {
        if was_cut {
            flash.media.device().finish_all_zones()?;
            for peb in self.pebs.iter_mut().filter_map(Option::take) {
                flash.mapping(|mapping| mapping.seal(peb));
            }
        }
        self.window.give_up_from(flash, Peb(0));
        self.window.is_chain_broken = true;
        (self.epoch, self.has_preamble) = (epoch, [false; HEADS]);
        Ok(())
    }

    /// Moves past a log in `peb` that recovery has found.
    pub(super) fn replay(&mut self, flash: &Flash, peb: Peb, log: &Log) -> Result<()> {
        let head = Head::decode(log.header.head)?;
        flash.mapping(|mapping| {
            if let (0, Some(preamble)) = (log.page, log.preamble) {
                if let Some(full) = self.pebs[head as usize].replace(peb) {
                    mapping.seal(full);
                }
                mapping.replay_open(peb, head, log.place)?;
                self.window.next = preamble.next_peb();
            }
            mapping.replay_append(peb, log)
        })?;
        self.sequence = log.header.sequence.get();
        self.flushed = self.sequence;
        Ok(())
    }

    /// Notes that a checkpoint has made all logs so far needless.
    pub(super) fn checkpointed(&mut self) {
        (self.flushed, self.backlog) = (self.sequence, Backlog::default());
        self.window.is_chain_broken = false;
    }

    /// The head that takes the logs of `head`, where the device cannot keep all of them open.
    pub(super) fn serving(&self, head: Head) -> Head {
        const BY_WORTH: [Head; HEADS] = [
            Head::Hot,
            Head::Cold,
            Head::Tables,
            Head::Warm,
            Head::ReadOnly,
            Head::Nodes,
        ];
        let open = &BY_WORTH[..self.count.max(1)];
        match head {
            _ if open.contains(&head) => head,
            Head::Warm | Head::ReadOnly if open.contains(&Head::Cold) => Head::Cold,
            _ => Head::Hot,
        }
    }

    /// The pages left in the erase block of `head`.
    pub(super) fn room(&self, flash: &Flash, head: Head) -> u32 {
        self.pebs[self.serving(head) as usize].map_or(0, |peb| {
            flash.mapping(|mapping| mapping.geometry().peb_pages() - mapping.get(peb).record.pages)
        })
    }

    /// Ends the erase block of `head`, if it has one.
    pub(super) fn seal(&mut self, flash: &Flash, head: Head) -> Result<()> {
        if flash.media.device().zones().is_some() {
            self.drain(flash)?;
        }
        let Some(peb) = self.pebs[head as usize].take() else {
            return Ok(());
        };
        flash.mapping(|mapping| mapping.seal(peb));
        Ok(flash.media.finish(peb)?)
    }

    /// Stops writing to `first` and the erase blocks after it.
    pub(super) fn give_up_from(&mut self, flash: &Flash, first: Peb) -> Result<()> {
        for head in Head::ALL {
            if self.pebs[*head as usize].is_some_and(|peb| peb >= first) {
                self.seal(flash, *head)?;
            }
        }
        self.window.give_up_from(flash, first);
        Ok(())
    }

    /// Gives `head` a new erase block, and the window its next.
    #[inline(never)]
    fn open(&mut self, flash: &Flash, head: Head, context: &LogContext) -> Result<()> {
        let peb = if context.is_static {
            self.window.take_worn(flash)
        } else {
            self.window.take_next(flash)
        }?;
        flash.mapping(|mapping| {
            let record = PebRecord {
                head,
                place: mapping.place_for(context.victim),
                ..PebRecord::new(PebState::Used, 0)
            };
            mapping.occupy(peb, record)
        })?;
        self.window.refill(flash);
        (self.pebs[head as usize], self.has_preamble[head as usize]) = (Some(peb), false);
        Ok(())
    }

    /// Finds room for a log of at least `pages` at `head`.
    pub(super) fn target(
        &mut self,
        flash: &Flash,
        head: Head,
        pages: u32,
        context: &LogContext,
    ) -> Result<LogTarget> {
        if self.room(flash, head) < pages {
            self.seal(flash, head)?;
            self.open(flash, head, context)?;
        }
        let peb = self.pebs[head as usize].ok_or(Error::NoSpace)?;
        let (geometry, place, written) = flash.mapping(|mapping| {
            let record = &mapping.get(peb).record;
            (mapping.geometry(), record.place, record.pages)
        });
        let has_preamble = core::mem::replace(&mut self.has_preamble[head as usize], true);
        let preamble = (!has_preamble).then(|| Preamble {
            seed: flash.seed.into(),
            epoch: self.epoch.into(),
            place: place.0.into(),
            next_peb: self.window.next.map_or(0, |next| next.0).into(),
            stride_pages: ((geometry.stride / FlashPage::SIZE) as u32).into(),
            peb_pages: geometry.peb_pages().into(),
        });
        Ok(LogTarget {
            place,
            page: FlashPage(written),
            room: geometry.peb_pages() - written,
            preamble,
        })
    }

    /// A header with the next log's sequence number and flush mark.
    pub(super) fn next_header(&self) -> Header {
        let unflushed = u32::try_from(self.sequence - self.flushed).unwrap_or(u32::MAX);
        let mut header = Header::default();
        (header.sequence, header.unflushed) = ((self.sequence + 1).into(), unflushed.into());
        header
    }

    /// Starts writing the next log, at the target that `head` was last given.
    pub(super) fn append(
        &mut self,
        flash: &Flash,
        head: Head,
        clock: u64,
        data: Arc<Buffer>,
    ) -> Result<()> {
        let has_room = |in_flight: &[InFlight]| {
            let bytes: usize = in_flight.iter().map(|log| log.data.len()).sum();
            bytes + data.len() <= MAX_IN_FLIGHT_BYTES && in_flight.len() < MAX_IN_FLIGHT_LOGS
        };
        loop {
            let may_go = has_room(&flash.placement.lock().in_flight);
            if may_go || !self.await_oldest(flash)? {
                break;
            }
        }
        let peb = self.pebs[head as usize].ok_or(Error::NoSpace)?;
        let page = FlashPage(flash.mapping(|mapping| mapping.get(peb).record.pages));
        let pages = (data.len() / PAGE_SIZE) as u32;
        retry_alloc(|| flash.placement.lock().in_flight.reserve(1))?;
        let write = flash.media.start_write(peb, page, &data, head as u8)?;

        let mut placement = flash.placement.lock();
        placement.in_flight.push(InFlight {
            peb,
            page,
            data,
            write,
        })?;
        placement.mapping.append(peb, page + pages, clock);
        self.sequence += 1;
        self.backlog.logs += 1;
        self.backlog.pages += u64::from(pages);
        self.backlog.unflushed_pages += u64::from(pages);
        Ok(())
    }

    /// Waits for the oldest log in flight, and returns whether there was one.
    fn await_oldest(&mut self, flash: &Flash) -> Result<bool> {
        let Some(oldest) = flash.placement.lock().in_flight.first().cloned() else {
            return Ok(false);
        };
        let Err(error) = oldest.write.wait() else {
            flash.placement.lock().in_flight.remove(0);
            return Ok(true);
        };
        let spare = retire::replace(flash, &mut self.window, oldest.peb, error)?;
        match self.pebs.iter_mut().find(|it| **it == Some(oldest.peb)) {
            Some(head) => *head = Some(spare),
            None => flash.media.finish(spare)?,
        }
        Ok(true)
    }

    /// Waits until every log is on the device, if need be in another erase block.
    pub(super) fn drain(&mut self, flash: &Flash) -> Result<()> {
        while self.await_oldest(flash)? {}
        Ok(())
    }

    /// Makes every log durable, unless the window's chain is broken.
    pub(super) fn flush(&mut self, flash: &Flash) -> Result<()> {
        self.drain(flash)?;
        if self.backlog.unflushed_pages > 0 {
            flash.flush()?;
            self.backlog.unflushed_pages = 0;
        }
        if !self.window.is_chain_broken {
            self.flushed = self.sequence;
        }
        Ok(())
    }
}
