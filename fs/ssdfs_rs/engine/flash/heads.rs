// SPDX-License-Identifier: GPL-2.0

//! The write heads: the erase blocks that are open, and the one sequence of logs over all of them.

use super::flusher::Flusher;
use super::frame::{Content, Ending, Frame};
use super::window::Window;
use super::{retire, Flash, InFlight};
use crate::engine::counters::Counter;
use crate::engine::format::checkpoint::{LogPosition, PebRecord, PebState};
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::log::{Head, Header, Log, Preamble, HEADS, MAX_LOG_PAGES};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};

/// The most that is on its way to the device at once, which is what an fsync can queue behind.
const MAX_IN_FLIGHT_BYTES: usize = 2 << 20;
const MAX_IN_FLIGHT_LOGS: usize = 32;
/// The zones that are active besides the heads: two of the superblock segment, and an anchor.
const OTHER_ACTIVE_ZONES: u32 = 3;
/// The heads of a RAID. Each keeps a physical erase block in memory, and a checkpoint can cost it two.
const RAID_HEADS: usize = 2;
/// What a stripe can waste: a header, and a gap that the longest piece does not fit.
const STRIPE_GAP: u32 = 10;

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
    /// How far its logs are padded, at the least.
    pub(crate) ending: Ending,
}

/// Where a log goes.
pub(super) struct LogTarget {
    pub(super) place: Place,
    pub(super) page: FlashPage,
    /// The pages that it can take, and whether those are the rest of its stripe.
    pub(super) room: u32,
    pub(super) ends_stripe: bool,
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
    pub(super) flusher: Flusher,
    /// What the last transaction said, for the logs that only pad.
    pub(super) context: LogContext,
    /// Whether each head has stated the epoch in its erase block.
    has_preamble: [bool; HEADS],
    /// How many heads are used.
    count: usize,
    /// The device has outlasted our patience, so logs stay in memory.
    pub(super) is_down: bool,
    pub(super) backlog: Backlog,
}

impl Heads {
    pub(super) fn new(flash: &Flash, position: &LogPosition) -> Self {
        let mut heads = Self {
            pebs: position.heads,
            window: Window::default(),
            epoch: position.epoch,
            sequence: position.sequence,
            flusher: Flusher::default(),
            context: LogContext {
                clock: 0,
                next_block: 0,
                cause: Counter::CheckpointBytes,
                victim: None,
                is_static: false,
                ending: Ending::Page,
            },
            has_preamble: [false; HEADS],
            count: 0,
            is_down: false,
            backlog: Backlog::default(),
        };
        (heads.window.next, heads.flusher.flushed) = (position.next_peb, position.sequence);
        heads.limit(flash, HEADS);
        heads
    }

    /// Uses at most `count` heads. The next checkpoint seals the others.
    pub(super) fn limit(&mut self, flash: &Flash, count: usize) {
        let zones = flash.media.device().zones();
        let max_active = zones.map_or(u32::MAX, |zones| zones.max_active);
        let most = flash.layout().members().map_or(HEADS, |_| RAID_HEADS);
        self.count =
            (count.clamp(1, most)).min(max_active.saturating_sub(OTHER_ACTIVE_ZONES) as usize);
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

    /// Whether the device can keep any open.
    pub(super) fn exist(&self) -> bool {
        self.count > 0
    }

    /// Starts `epoch`, once all that the device has is settled.
    ///
    /// After a cut any head may end in a torn log, so all are sealed. So is one in which a new log
    /// could ruin an old one, or whose stripe has no parity so far.
    pub(super) fn begin_epoch(&mut self, flash: &Flash, epoch: u64, was_cut: bool) -> Result<()> {
        self.flusher.settle(flash, true)?;
        if was_cut {
            flash
                .media
                .insist(&mut || flash.media.device().finish_all_zones())?;
        }
        for head in Head::ALL {
            let is_unsafe = was_cut || self.lacks(flash, *head, Ending::Parity);
            if let Some(peb) = self.pebs[*head as usize].take_if(|_| is_unsafe) {
                flash.mapping(|mapping| mapping.seal(peb));
                if !was_cut {
                    flash.media.insist(&mut || flash.media.finish(peb))?;
                }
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
        self.flusher.flushed = self.sequence;
        let pages = log.end() - log.page;
        self.flusher.settling.add(peb, log.page, pages)
    }

    /// Flushes what recovery has read, which may so far be only in the device's cache.
    pub(super) fn flush_replayed(&mut self, flash: &Flash) -> Result<()> {
        self.flusher.flush(flash, self.epoch)
    }

    /// Leaves out one number, so that recovery cannot roll forward past this point.
    pub(super) fn skip(&mut self) {
        (self.sequence, self.window.is_chain_broken) = (self.sequence + 1, true);
    }

    /// Notes that a checkpoint has made all logs so far needless.
    pub(super) fn checkpointed(&mut self, flash: &Flash) {
        (self.backlog, self.window.is_chain_broken) = (Backlog::default(), false);
        self.note_flushed(flash);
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

    /// The pages that are left for pieces in the erase block of `head`.
    pub(super) fn room(&self, flash: &Flash, head: Head) -> u32 {
        self.pebs[self.serving(head) as usize].map_or(0, |peb| {
            flash.mapping(|mapping| {
                mapping
                    .layout()
                    .room(mapping.get(peb).record.pages, STRIPE_GAP)
            })
        })
    }

    /// Whether `head` is open, and its last log falls short of `ending`.
    fn lacks(&self, flash: &Flash, head: Head, ending: Ending) -> bool {
        self.pebs[head as usize].is_some_and(|peb| {
            flash.mapping(|mapping| {
                let (layout, info) = (mapping.layout(), mapping.get(peb));
                let end = info.record.pages;
                let wants_parity = layout.has_parity() && ending >= Ending::Parity;
                end < layout.padded_end(end) || (wants_parity && info.protected < end)
            })
        })
    }

    /// Adds a log with no records to `head`.
    #[inline(never)]
    fn pad(&mut self, flash: &Flash, head: Head, ending: Ending) -> Result<()> {
        let content = Content {
            preamble: self.place(flash, head)?.preamble,
            ..Content::default()
        };
        self.append(flash, head, &content, ending).map(drop)
    }

    /// Pads each head to `ending`, and seals those that are no longer used.
    pub(super) fn pad_all(&mut self, flash: &Flash, ending: Ending) -> Result<()> {
        for head in Head::ALL.iter().copied() {
            if self.serving(head) != head {
                self.seal(flash, head)?;
            } else if self.lacks(flash, head, ending) {
                self.pad(flash, head, ending)?;
            }
        }
        Ok(())
    }

    /// Ends the erase block of `head`, if it has one.
    pub(super) fn seal(&mut self, flash: &Flash, head: Head) -> Result<()> {
        if flash.layout().has_parity() && self.lacks(flash, head, Ending::Parity) {
            self.pad(flash, head, Ending::Parity)?;
        }
        if flash.media.device().zones().is_some() {
            self.drain(flash)?;
        }
        let Some(peb) = self.pebs[head as usize] else {
            return Ok(());
        };
        flash.media.insist(&mut || flash.media.finish(peb))?;
        self.pebs[head as usize] = None;
        flash.stripes.lock().forget(head);
        // Recovery takes it for open until a checkpoint says otherwise, so it must not be reused.
        flash.mapping(|mapping| mapping.keep(peb).map(|()| mapping.seal(peb)))
    }

    /// Seals the heads whose erase blocks are `unwanted`.
    pub(super) fn seal_if(&mut self, flash: &Flash, unwanted: &dyn Fn(Peb) -> bool) -> Result<()> {
        for head in Head::ALL {
            if self.pebs[*head as usize].is_some_and(unwanted) {
                self.seal(flash, *head)?;
            }
        }
        Ok(())
    }

    /// Gives `head` a new erase block, and the window its next.
    #[inline(never)]
    fn open(&mut self, flash: &Flash, head: Head) -> Result<()> {
        let context = &self.context;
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
    pub(super) fn target(&mut self, flash: &Flash, head: Head, pages: u32) -> Result<LogTarget> {
        let layout = flash.layout();
        let end = self.pebs[head as usize].map(|peb| flash.mapping(|it| it.get(peb).record.pages));
        match end {
            Some(end) if layout.room_in_stripe(end) >= pages => {}
            Some(end) if layout.stripes_after(end) > 0 => self.pad(flash, head, Ending::Stripe)?,
            _ => {
                self.seal(flash, head)?;
                self.open(flash, head)?;
            }
        }
        self.place(flash, head)
    }

    /// Where the next log of `head` goes. It has to be written.
    #[inline(never)]
    fn place(&mut self, flash: &Flash, head: Head) -> Result<LogTarget> {
        let peb = self.pebs[head as usize].ok_or(Error::NoSpace)?;
        let (geometry, place, written) = flash.mapping(|mapping| {
            let record = &mapping.get(peb).record;
            (mapping.geometry(), record.place, record.pages)
        });
        let (layout, longest) = (flash.layout(), MAX_LOG_PAGES as u32 - written % NAND_PAGES);
        let room = layout.room_in_stripe(written);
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
            room: room.min(longest),
            ends_stripe: room <= longest && layout.members().is_none(),
            preamble,
        })
    }

    /// Starts writing the next log, at the target that `head` was last given, and returns its header.
    ///
    /// If the device is down that is an error, but the log is in its place all the same.
    pub(super) fn append(
        &mut self,
        flash: &Flash,
        head: Head,
        content: &Content<'_>,
        ending: Ending,
    ) -> Result<Header> {
        let (mut header, mut outcome) = (Header::default(), Ok(()));
        let Flusher {
            flushed, settling, ..
        } = &self.flusher;
        header.number(self.sequence + 1, *flushed, settling.settled);
        (header.clock, header.next_block) =
            (self.context.clock.into(), self.context.next_block.into());
        header.head = head as u8;
        let peb = self.pebs[head as usize].ok_or(Error::NoSpace)?;
        let page = flash.mapping(|mapping| mapping.get(peb).record.pages);
        let frame = Frame::new(
            content,
            header,
            (self.epoch, page),
            (flash.layout(), ending),
        );
        for pages in frame.writes() {
            outcome = outcome.and_then(|()| self.await_room(flash, pages.len() * PAGE_SIZE));
            // Waiting may have moved the head to a copy of its erase block.
            let peb = self.pebs[head as usize].ok_or(Error::NoSpace)?;
            self.flusher.settling.add(peb, page, pages.len() as u32)?;
            frame.submit(flash, (head, peb), pages, self.is_down)?;
        }
        frame.count(flash, self.context.cause);
        self.sequence += 1;
        self.backlog.logs += 1;
        self.backlog.pages += frame.pages.len() as u64;
        self.backlog.unflushed_pages += frame.pages.len() as u64;
        outcome.map(|()| frame.header)
    }

    /// Waits until `bytes` more can be in flight.
    fn await_room(&mut self, flash: &Flash, bytes: usize) -> Result<()> {
        let has_room = |in_flight: &[InFlight]| {
            let taken: usize = in_flight.iter().map(|log| log.data.len()).sum();
            taken + bytes <= MAX_IN_FLIGHT_BYTES && in_flight.len() < MAX_IN_FLIGHT_LOGS
        };
        loop {
            let may_go = !self.is_down && has_room(&flash.placement.lock().in_flight);
            if may_go || !self.await_oldest(flash)? {
                return Ok(());
            }
        }
    }

    /// Waits for the oldest log in flight, and returns whether there was one.
    fn await_oldest(&mut self, flash: &Flash) -> Result<bool> {
        if self.is_down {
            return Err(Error::Io);
        }
        let Some(oldest) = flash.placement.lock().in_flight.first().cloned() else {
            return Ok(false);
        };
        let Err(error) = oldest.wait() else {
            let placement = &mut *flash.placement.lock();
            placement.in_flight.remove(0);
            let info = placement.mapping.get(oldest.peb);
            if info.is_sealed() && info.record.pages == oldest.end().0 {
                self.window.acquit(oldest.peb);
            }
            return Ok(true);
        };
        let recovered = retire::recover(flash, &mut self.window, oldest.peb, error);
        self.is_down = recovered.is_err();
        self.follow(flash, oldest.peb, recovered?).map(|()| true)
    }

    /// Goes on after a failed write to `failed`, whose logs are now in `holder`.
    #[inline(never)]
    fn follow(&mut self, flash: &Flash, failed: Peb, holder: Peb) -> Result<()> {
        if holder == failed {
            self.flusher.is_doubtful = true;
        } else {
            self.flusher.settling.substitute(failed, holder);
        }
        match self.pebs.iter_mut().find(|it| **it == Some(failed)) {
            Some(head) => *head = Some(holder),
            None if holder == failed && flash.media.device().can_overwrite() => {}
            None => flash.media.insist(&mut || flash.media.finish(holder))?,
        }
        Ok(())
    }

    /// Waits until every log is on the device, if need be in another erase block.
    pub(super) fn drain(&mut self, flash: &Flash) -> Result<()> {
        while self.await_oldest(flash)? {}
        Ok(())
    }

    /// Makes every log durable, unless the window's chain is broken.
    pub(super) fn flush(&mut self, flash: &Flash) -> Result<()> {
        self.drain(flash)?;
        if self.backlog.unflushed_pages > 0 || self.flusher.is_doubtful {
            self.flusher.flush(flash, self.epoch)?;
            self.backlog.unflushed_pages = 0;
        }
        self.note_flushed(flash);
        Ok(())
    }

    #[inline(never)]
    fn note_flushed(&mut self, flash: &Flash) {
        let is_current = !self.window.is_chain_broken;
        if is_current {
            self.flusher.flushed = self.sequence;
        }
        let is_unaligned = |head: &Head| self.lacks(flash, *head, Ending::NandPage);
        if is_current && !self.flusher.settling.has_mark() && !Head::ALL.iter().any(is_unaligned) {
            self.flusher.mark(flash, true);
        }
    }

    /// Like [`Heads::flush`], even on a card that lies.
    pub(super) fn settle(&mut self, flash: &Flash) -> Result<()> {
        self.pad_all(flash, Ending::NandPage)?;
        self.flush(flash)?;
        self.flusher.settle(flash, !self.window.is_chain_broken)
    }
}
