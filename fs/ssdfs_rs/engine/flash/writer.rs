// SPDX-License-Identifier: GPL-2.0

//! The write heads, and the life of an erase block: opened, appended to, sealed, erased.

use super::mapping::MappingTable;
use super::superblock::Superblock;
use super::{Flash, InFlight};
use crate::engine::counters::Counter;
use crate::engine::error::insist;
use crate::engine::format::checkpoint::{LogPosition, PebRecord, PebState};
use crate::engine::format::log::{Head, Header, Preamble, HEADS};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Buffer};

/// The most that is on its way to the device at once, which is what an fsync can queue behind.
const MAX_IN_FLIGHT_BYTES: usize = 2 << 20;
const MAX_IN_FLIGHT_LOGS: usize = 32;
/// The most erase blocks that are erased together.
const ERASE_BATCH: usize = 32;
/// The zones that are active besides the heads: two of the superblock segment, and an anchor.
const OTHER_ACTIVE_ZONES: u32 = 3;

/// What all logs of one transaction share.
#[derive(Clone, Copy)]
pub struct Stamp {
    /// The version of its new pieces.
    pub clock: u64,
    /// The lowest logical block that has never been allocated.
    pub next_block: u64,
    /// The counter that its bytes go to.
    pub cause: Counter,
    /// The erase block that is migrating, to be paired with one that this opens.
    pub victim: Option<Peb>,
    /// Its pieces have lain still for long, so a worn erase block can rest under them.
    pub is_settled: bool,
}

/// Where a log goes.
pub(super) struct Spot {
    pub place: Place,
    pub page: u32,
    /// The pages left in the erase block.
    pub room: u32,
    pub preamble: Option<Preamble>,
}

/// All that writes to the device.
pub struct Writer {
    pub(super) position: LogPosition,
    pub(super) superblock: Superblock,
    /// The last log that recovery is sure to reach.
    pub(super) flushed: u64,
    /// Whether each head has stated the epoch in its erase block.
    pub(super) is_introduced: [bool; HEADS],
    /// Recovery cannot follow the logs from the last checkpoint to here.
    pub(super) is_chain_broken: bool,
    /// How many heads the device can keep open.
    head_count: usize,
    /// Pages written since the last flush.
    pub(super) unflushed_pages: u64,
    /// Logs and pages written since the last checkpoint.
    pub(super) since_checkpoint: (u64, u64),
}

impl Writer {
    pub(super) fn new(flash: &Flash, position: LogPosition, superblock: Superblock) -> Self {
        let max_active = flash
            .device
            .zones()
            .map_or(u32::MAX, |zones| zones.max_active);
        Self {
            position,
            superblock,
            flushed: position.sequence,
            is_introduced: [false; HEADS],
            is_chain_broken: false,
            head_count: HEADS.min(max_active.saturating_sub(OTHER_ACTIVE_ZONES) as usize),
            unflushed_pages: 0,
            since_checkpoint: (0, 0),
        }
    }

    /// Where the next logs go.
    pub fn position(&self) -> LogPosition {
        self.position
    }

    /// The random number of this mount.
    pub fn epoch(&self) -> u64 {
        self.position.epoch
    }

    /// Whether the last checkpoint closed the volume.
    pub fn is_closed(&self) -> bool {
        self.position.is_closed
    }

    /// Whether only a checkpoint can make the logs so far durable.
    pub fn needs_checkpoint(&self) -> bool {
        self.is_chain_broken
    }

    /// Says that recovery would take one of the logs so far for torn.
    pub(in crate::engine) fn break_chain(&mut self) {
        self.is_chain_broken = true;
    }

    /// The logs and the pages that recovery would go through.
    pub fn since_checkpoint(&self) -> (u64, u64) {
        self.since_checkpoint
    }

    /// The pages written since the last flush.
    pub fn unflushed_pages(&self) -> u64 {
        self.unflushed_pages
    }

    /// Starts `epoch`. No log may follow on from those before until there is a checkpoint.
    pub fn begin_epoch(&mut self, flash: &Flash, epoch: u64) -> Result<()> {
        if self.head_count == 0 {
            return Err(Error::Unsupported(
                "the device keeps fewer than four zones active",
            ));
        }
        if self.superblock.anchor.features.read_only_compatible != 0 {
            return Err(Error::Unsupported(
                "the volume has newer features: mount it read-only",
            ));
        }
        // What recovery read may so far be only in the device's cache.
        flash.flush()?;
        self.superblock.abandon(flash);
        if !self.position.is_closed {
            // Any of them may end in a torn log.
            flash.device.finish_all_zones()?;
            for peb in self.position.heads.iter_mut().filter_map(Option::take) {
                flash.mapping(|mapping| mapping.seal(peb));
            }
        }
        if let Some(peb) = self.position.next_peb.take() {
            flash.mapping(|mapping| mapping.release(peb, false));
        }
        self.position.epoch = epoch;
        self.is_introduced = [false; HEADS];
        self.is_chain_broken = true;
        Ok(())
    }

    /// The head that takes the logs of `head`, where the device cannot keep all of them open.
    pub fn serving(&self, head: Head) -> Head {
        const BY_WORTH: [Head; HEADS] = [
            Head::Hot,
            Head::Cold,
            Head::Tables,
            Head::Warm,
            Head::ReadOnly,
            Head::Nodes,
        ];
        let open = &BY_WORTH[..self.head_count.max(1)];
        match head {
            _ if open.contains(&head) => head,
            Head::Warm | Head::ReadOnly if open.contains(&Head::Cold) => Head::Cold,
            _ => Head::Hot,
        }
    }

    /// The pages left in the erase block of `head`.
    pub fn room(&self, flash: &Flash, head: Head) -> u32 {
        self.position.heads[self.serving(head) as usize].map_or(0, |peb| {
            flash.mapping(|mapping| mapping.geometry().peb_pages() - mapping.get(peb).record.pages)
        })
    }

    /// The clean erase blocks.
    pub fn clean_pebs(&self, flash: &Flash) -> u32 {
        flash.mapping(|mapping| mapping.clean_count()) + u32::from(self.position.next_peb.is_some())
    }

    /// Takes an erased PEB from outside the updating window, or failing that the window's.
    pub(super) fn take_erased(&mut self, flash: &Flash, from_window: bool) -> Result<Peb> {
        let mut window = self.position.next_peb.take_if(|_| from_window);
        loop {
            let peb = window.take().or_else(|| {
                // Recovery would not look there.
                self.is_chain_broken = true;
                let clean = flash.mapping(MappingTable::take_clean);
                clean.or_else(|| self.position.next_peb.take())
            });
            if let Some(peb) = Self::erased(flash, peb.ok_or(Error::NoSpace)?)? {
                return Ok(peb);
            }
        }
    }

    /// Readies a promised PEB for its use, unless it turns out to be worn out.
    fn erased(flash: &Flash, peb: Peb) -> Result<Option<Peb>> {
        if flash.mapping(|mapping| mapping.needs_erase(peb)) && !flash.erase_or_retire(peb)? {
            return Ok(None);
        }
        flash.count(Counter::Erases, 1);
        Ok(Some(peb))
    }

    /// Ends the erase block of `head`, if it has one.
    pub fn seal(&mut self, flash: &Flash, head: Head) -> Result<()> {
        if flash.device.zones().is_some() {
            self.drain(flash)?;
        }
        let Some(peb) = self.position.heads[head as usize].take() else {
            return Ok(());
        };
        flash.mapping(|mapping| mapping.seal(peb));
        insist(|| flash.finish(peb))
    }

    /// Gives `head` a new erase block, and the updating window its next.
    fn open(&mut self, flash: &Flash, head: Head, stamp: &Stamp) -> Result<()> {
        let worn = stamp
            .is_settled
            .then(|| flash.mapping(MappingTable::take_worn));
        let worn = worn
            .flatten()
            .map_or(Ok(None), |peb| Self::erased(flash, peb))?;
        let peb = match worn {
            Some(peb) => {
                // Recovery would not look there.
                self.is_chain_broken = true;
                peb
            }
            None => self.take_erased(flash, true)?,
        };
        let window = self.position.next_peb;
        self.position.next_peb = flash.mapping(|mapping| {
            let record = PebRecord {
                head,
                place: mapping.place_for(stamp.victim),
                ..PebRecord::new(PebState::Used, 0)
            };
            mapping.occupy(peb, record)?;
            Ok(window.or_else(|| mapping.take_clean()))
        })?;
        self.position.heads[head as usize] = Some(peb);
        self.is_introduced[head as usize] = false;
        Ok(())
    }

    /// Finds room for a log of at least `pages` at `head`.
    pub(super) fn spot(
        &mut self,
        flash: &Flash,
        head: Head,
        pages: u32,
        stamp: &Stamp,
    ) -> Result<Spot> {
        if self.room(flash, head) < pages {
            self.seal(flash, head)?;
            self.open(flash, head, stamp)?;
        }
        let peb = self.position.heads[head as usize].ok_or(Error::NoSpace)?;
        let (geometry, record) =
            flash.mapping(|mapping| (mapping.geometry(), mapping.get(peb).record));
        let is_introduced = core::mem::replace(&mut self.is_introduced[head as usize], true);
        let preamble = (!is_introduced).then(|| Preamble {
            seed: flash.seed.into(),
            epoch: self.position.epoch.into(),
            place: record.place.0.into(),
            next_peb: self.position.next_peb.map_or(0, |next| next.0).into(),
            stride_pages: ((geometry.stride / PAGE_SIZE as u64) as u32).into(),
            peb_pages: geometry.peb_pages().into(),
        });
        Ok(Spot {
            place: record.place,
            page: record.pages,
            room: geometry.peb_pages() - record.pages,
            preamble,
        })
    }

    /// A header with the next log's sequence number and flush mark.
    pub(super) fn next_header(&self) -> Header {
        let mut header = Header::default();
        header.sequence = (self.position.sequence + 1).into();
        header.unflushed = u32::try_from(self.position.sequence - self.flushed)
            .unwrap_or(u32::MAX)
            .into();
        header
    }

    /// Starts writing the next log, at the spot that `head` was last given.
    pub(super) fn append(
        &mut self,
        flash: &Flash,
        head: Head,
        clock: u64,
        data: Arc<Buffer>,
        spent: &[(Counter, usize)],
    ) -> Result<()> {
        loop {
            let shared = flash.shared.lock();
            let bytes: usize = shared.in_flight.iter().map(|write| write.data.len()).sum();
            let has_room = bytes + data.len() <= MAX_IN_FLIGHT_BYTES
                && shared.in_flight.len() < MAX_IN_FLIGHT_LOGS;
            drop(shared);
            if has_room || !self.await_oldest(flash)? {
                break;
            }
        }
        let peb = self.position.heads[head as usize].ok_or(Error::NoSpace)?;
        let page = flash.mapping(|mapping| mapping.get(peb).record.pages);
        let pages = (data.len() / PAGE_SIZE) as u32;
        insist(|| flash.shared.lock().in_flight.reserve(1))?;
        let offset = flash.page_offset(peb, page);
        let completion = insist(|| flash.device.write(offset, data.clone(), head as u8))?;

        let mut shared = flash.shared.lock();
        shared.in_flight.push(InFlight {
            peb,
            page,
            data,
            completion,
        })?;
        let info = shared.mapping.edit(peb);
        (info.record.pages, info.is_recent) = (page + pages, true);
        info.record.written_at = clock;
        spent
            .iter()
            .for_each(|(counter, bytes)| shared.counters.add(*counter, *bytes as u64));
        self.position.sequence += 1;
        self.unflushed_pages += u64::from(pages);
        self.since_checkpoint.0 += 1;
        self.since_checkpoint.1 += u64::from(pages);
        Ok(())
    }

    /// Waits for the oldest log in flight, and returns whether there was one.
    fn await_oldest(&mut self, flash: &Flash) -> Result<bool> {
        let Some(oldest) = flash.shared.lock().in_flight.first().cloned() else {
            return Ok(false);
        };
        if oldest.completion.wait().is_ok() {
            flash.shared.lock().in_flight.remove(0);
        } else {
            self.replace_failed(flash, oldest.peb)?;
        }
        Ok(true)
    }

    /// Waits until every log is on the device, if need be in another erase block.
    pub fn drain(&mut self, flash: &Flash) -> Result<()> {
        while self.await_oldest(flash)? {}
        Ok(())
    }

    /// Makes every log durable, unless there is [a checkpoint due](Self::needs_checkpoint).
    pub fn flush(&mut self, flash: &Flash) -> Result<()> {
        self.drain(flash)?;
        if self.unflushed_pages > 0 {
            flash.flush()?;
            self.unflushed_pages = 0;
        }
        if !self.is_chain_broken {
            self.flushed = self.position.sequence;
        }
        Ok(())
    }

    /// Erases a batch of dead erase blocks, and returns how many.
    ///
    /// Every commit so far must be durable, as any of them may be what emptied one.
    pub fn erase_dead(&mut self, flash: &Flash) -> Result<u32> {
        let mut batch = [Peb(0); ERASE_BATCH];
        let dead = flash.mapping(|mapping| mapping.take_dead(&mut batch));
        let geometry = flash.geometry();
        for run in dead.chunk_by(|left, right| left.0 + 1 == right.0) {
            let (offset, len) = geometry.span(run[0]);
            let is_discarded = flash.device.discards();
            let release = |peb: &Peb| flash.mapping(|mapping| mapping.release(*peb, is_discarded));
            if insist(|| flash.device.erase(offset, len * run.len() as u64)).is_ok() {
                run.iter().for_each(release);
                continue;
            }
            for peb in run {
                if flash.erase_or_retire(*peb)? {
                    release(peb);
                }
            }
        }
        Ok(dead.len() as u32)
    }

    /// Erases the clean erase blocks among `pebs` that may hold old data, and counts those.
    pub fn trim(&mut self, flash: &Flash, pebs: core::ops::Range<u32>) -> Result<u32> {
        let mut trimmed = 0;
        for peb in (pebs.start..pebs.end.min(flash.geometry().pebs)).map(Peb) {
            let (state, is_dirty) =
                flash.mapping(|table| (table.get(peb).record.state, table.needs_erase(peb)));
            if state != PebState::Clean || !is_dirty {
                continue;
            }
            match insist(|| flash.erase(peb)) {
                // It is retired when its turn comes.
                Err(Error::Io) if flash.device.is_worn_out(flash.page_offset(peb, 0)) => continue,
                erased => erased?,
            }
            flash.mapping(|mapping| mapping.mark_erased(peb));
            trimmed += 1;
        }
        Ok(trimmed)
    }
}
