// SPDX-License-Identifier: GPL-2.0

//! The PEB mapping table: the state of each physical erase block, and the LEB that it holds.
//!
//! It stays in memory, at about 90 bytes an erase block. `mkfs` keeps their number low.

use super::dead::Dead;
use super::discards::Discards;
use super::exposure::Exposure;
use super::peb_info::{Erasure, Grace, PebInfo};
use super::pool::Pool;
use crate::engine::error::{ensure, retry_alloc};
use crate::engine::format::checkpoint::{Live, LogPosition, PebRecord, PebState};
use crate::engine::format::fragment::Row;
use crate::engine::format::geometry::{ANCHOR_PEBS, MAX_PEBS};
use crate::engine::format::layout::Layout;
use crate::engine::format::log::{Head, Log};
use crate::engine::format::wire::{Reader, Writer};
use crate::engine::format::{Geometry, Leb, Peb, Place};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;
use core::ops::Range;

const UNMAPPED: Error = Error::Corrupt("an address is in no erase block");

/// The table. It changes only through its named transitions.
///
/// # Invariants
///
/// `lebs` names exactly the PEBs that are used. A PEB is in `clean` only if it is clean and not
/// promised, and it is made clean only when it has no live piece and no reader.
pub(crate) struct MappingTable {
    geometry: Geometry,
    layout: Layout,
    pebs: Vec<PebInfo>,
    /// For each LEB, the PEBs of its even and odd generation. An anchor's number means none.
    lebs: Vec<[u32; 2]>,
    /// The clean PEBs that are not promised. It has room for all PEBs.
    clean: Pool,
    /// Every dead PEB, and maybe some that have come alive again. It has room for all PEBs.
    dead: Vec<Peb>,
    bad: u32,
    stranded: u32,
    erases: u64,
    leb_cursor: u32,
    search_cursor: u32,
    /// No PEB before these is owed a discard, or waits to be healed.
    owed_cursor: u32,
    heal_cursor: u32,
    /// The discards that are under way.
    erasures: u32,
    /// The PEBs from here on are neither handed out nor searched: the volume is shrinking.
    fence: u32,
}

impl MappingTable {
    /// The most erase blocks that one search looks at, so that its cost is the same on any volume.
    pub(crate) const SEARCH_WINDOW: u32 = 4096;

    /// The memory for each erase block: an element of `pebs`, `lebs`, `clean` and `dead`.
    #[cfg(not(MODULE))]
    pub(crate) const BYTES_PER_PEB: usize =
        size_of::<PebInfo>() + size_of::<[u32; 2]>() + size_of::<(u32, Peb)>() + size_of::<Peb>();

    /// The table of an unused device. Call [`MappingTable::reindex`] once its records are set.
    pub(crate) fn new(geometry: Geometry, layout: Layout) -> Result<Self> {
        let mut table = Self {
            geometry,
            layout,
            pebs: Vec::new(),
            lebs: Vec::new(),
            clean: Pool::default(),
            dead: Vec::new(),
            bad: 0,
            stranded: 0,
            erases: 0,
            leb_cursor: 0,
            search_cursor: 0,
            owed_cursor: 0,
            heal_cursor: 0,
            erasures: 0,
            fence: geometry.pebs,
        };
        table.pebs.resize(
            geometry.pebs as usize,
            PebInfo::new(PebRecord::new(PebState::Clean, 0)),
        )?;
        for anchor in &mut table.pebs[..ANCHOR_PEBS as usize] {
            anchor.record.state = PebState::Anchor;
        }
        Ok(table)
    }

    /// The table that has `records`, one for each erase block, and as many pages `protected`.
    #[cfg(not(MODULE))]
    pub(crate) fn from_records(
        geometry: Geometry,
        layout: Layout,
        records: &[PebRecord],
        protected: &[u32],
    ) -> Result<Self> {
        let mut table = Self::new(geometry, layout)?;
        ensure(
            records.len() == table.pebs.len(),
            "the mapping table lacks entries",
        )?;
        table
            .pebs
            .iter_mut()
            .zip(records)
            .for_each(|(info, record)| info.record = *record);
        for (info, end) in table.pebs.iter_mut().zip(protected) {
            if layout.has_parity() && *end <= info.record.pages {
                info.protected = layout.unit(*end).start;
            }
        }
        table.reindex().map(|()| table)
    }

    /// Derives all else from the records, and checks that they agree.
    pub(crate) fn reindex(&mut self) -> Result<()> {
        let count = self.pebs.len();
        self.clean.clear();
        self.dead.clear();
        self.clean.reserve(count)?;
        self.dead.reserve(count)?;
        self.lebs.resize(count.max(self.lebs.len()), [0; 2])?;
        self.lebs.fill([0; 2]);
        (self.bad, self.erases, self.owed_cursor, self.heal_cursor) = (0, 0, 0, 0);
        for peb in (0..self.geometry.pebs).map(Peb) {
            let info = &mut self.pebs[peb.0 as usize];
            info.is_listed_dead = false;
            let (record, is_open) = (info.record, info.is_open);
            let is_anchor = record.state == PebState::Anchor;
            let sound =
                is_anchor == (peb.0 < ANCHOR_PEBS) && record.pages <= self.geometry.peb_pages();
            ensure(sound, "the mapping table has a malformed entry")?;
            self.erases += u64::from(record.erases);
            match record.state {
                PebState::Clean if !is_open => self.push_clean(peb),
                PebState::Used => {
                    // A volume that has shrunk has LEBs beyond its number of PEBs.
                    let leb = record.place.leb().0;
                    ensure(leb < MAX_PEBS, "a LEB is out of range")?;
                    self.lebs
                        .resize(self.lebs.len().max(leb as usize + 1), [0; 2])?;
                    ensure(
                        self.occupant(record.place).is_none(),
                        "two PEBs hold the same LEB",
                    )?;
                    self.map(record.place, peb)?;
                    self.list_if_dead(peb);
                }
                PebState::Bad => self.bad += 1,
                _ => {}
            }
        }
        Ok(())
    }

    /// The erase blocks.
    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// How logs and parity fill them.
    pub(crate) fn layout(&self) -> Layout {
        self.layout
    }

    /// Changes that, while no head is open.
    pub(crate) fn set_layout(&mut self, layout: Layout) {
        (self.layout, self.heal_cursor) = (layout, 0);
    }

    /// The end of the PEBs that are put to use.
    pub(crate) fn fence(&self) -> u32 {
        self.fence
    }

    /// Moves that end.
    pub(crate) fn set_fence(&mut self, fence: u32) {
        if core::mem::replace(&mut self.fence, fence) != fence {
            // Its lists have their room, and its records agreed before.
            let _ = retry_alloc(|| self.reindex());
        }
    }

    /// Adds clean PEBs at the end, or drops unused ones from it.
    pub(super) fn resize(&mut self, geometry: Geometry) -> Result<()> {
        let count = geometry.pebs as usize;
        self.clean.reserve(count)?;
        self.dead.reserve(count.saturating_sub(self.dead.len()))?;
        self.lebs.resize(count.max(self.lebs.len()), [0; 2])?;
        let unused = PebInfo::new(PebRecord::new(PebState::Clean, 0));
        self.pebs.resize(count, unused)?;
        (self.geometry, self.fence, self.leb_cursor) = (geometry, geometry.pebs, 0);
        retry_alloc(|| self.reindex())
    }

    /// One erase block of the volume.
    pub(crate) fn get(&self, peb: Peb) -> &PebInfo {
        &self.pebs[peb.0 as usize]
    }

    /// Every erase block.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Peb, &PebInfo)> {
        (0..).map(Peb).zip(self.pebs.iter())
    }

    /// The next few thousand erase blocks, going round the volume from one call to the next.
    pub(crate) fn window(&mut self) -> impl Iterator<Item = (Peb, &PebInfo)> {
        let (count, first) = (self.fence, self.search_cursor);
        let len = count.min(Self::SEARCH_WINDOW);
        self.search_cursor = (first + len) % count.max(1);
        let table = &*self;
        (first..first + len)
            .map(move |at| Peb(at % count.max(1)))
            .map(|peb| (peb, table.get(peb)))
    }

    /// One erase block, whose record the next checkpoint is to save.
    fn edit(&mut self, peb: Peb) -> &mut PebInfo {
        let info = &mut self.pebs[peb.0 as usize];
        info.has_changed = true;
        info
    }

    /// The PEB that holds `place` or the generation two from it.
    fn occupant(&self, place: Place) -> Option<Peb> {
        let peb = self.lebs.get(place.leb().0 as usize)?[usize::from(place.generation() & 1)];
        (peb >= ANCHOR_PEBS).then_some(Peb(peb))
    }

    fn map(&mut self, place: Place, peb: Peb) -> Result<()> {
        let pair = self.lebs.get_mut(place.leb().0 as usize).ok_or(UNMAPPED)?;
        pair[usize::from(place.generation() & 1)] = peb.0;
        Ok(())
    }

    /// The PEB that holds `place`.
    pub(crate) fn resolve(&self, place: Place) -> Result<Peb> {
        self.occupant(place)
            .filter(|peb| self.get(*peb).record.place == place)
            .ok_or(UNMAPPED)
    }

    /// The destination of the migration pair whose source is `peb`, if it is one.
    pub(crate) fn destination_of(&self, peb: Peb) -> Option<Peb> {
        let record = Some(&self.get(peb).record).filter(|it| it.state == PebState::Used)?;
        self.resolve(record.place.successor()).ok()
    }

    /// The place for a new PEB: with `victim` as a migration pair if it can be, or else alone.
    pub(crate) fn place_for(&mut self, victim: Option<Peb>) -> Place {
        let source = victim
            .map(|victim| self.get(victim))
            .filter(|info| info.is_sealed());
        let destination = source.map(|info| info.record.place.successor());
        if let Some(place) = destination.filter(|place| self.occupant(*place).is_none()) {
            return place;
        }
        // There are as many LEBs as PEBs, and the anchors take none, so one is free.
        while self.lebs[self.leb_cursor as usize] != [0; 2] {
            self.leb_cursor = (self.leb_cursor + 1) % self.geometry.pebs.max(1);
        }
        Place::new(Leb(self.leb_cursor), 0)
    }

    /// The number of clean PEBs that are not promised.
    pub(crate) fn clean_count(&self) -> u32 {
        self.clean.len() as u32
    }

    /// About the number of PEBs that need only an erase to be clean.
    pub(crate) fn dead_count(&self) -> u32 {
        self.dead.len() as u32
    }

    /// The number of retired PEBs.
    pub(crate) fn bad_count(&self) -> u32 {
        self.bad
    }

    /// The number of PEBs that unreadable pieces keep from being erased.
    pub(crate) fn stranded_count(&self) -> u32 {
        self.stranded
    }

    /// Notes that migration has left pieces in `peb`, and returns whether that is news.
    pub(super) fn strand(&mut self, peb: Peb) -> bool {
        let was_stranded = core::mem::replace(&mut self.pebs[peb.0 as usize].is_stranded, true);
        self.stranded += u32::from(!was_stranded);
        !was_stranded
    }

    /// Has migration try the stranded PEBs again.
    pub(crate) fn retry_stranded(&mut self) {
        for info in self.pebs.iter_mut().filter(|info| info.is_stranded) {
            info.is_drained = false;
        }
        self.heal_cursor = 0;
    }

    /// Forgets which PEBs the collector has been through.
    pub(crate) fn forget_drained(&mut self) {
        self.pebs
            .iter_mut()
            .for_each(|info| info.is_drained = false);
        self.heal_cursor = 0;
    }

    /// The mean erase count.
    pub(crate) fn mean_erases(&self) -> u32 {
        (self.erases / u64::from(self.geometry.pebs.max(1))) as u32
    }

    fn push_clean(&mut self, peb: Peb) {
        if peb.0 < self.fence {
            self.clean.put(peb, self.get(peb).record.erases);
        }
    }

    /// Promises the least worn clean PEB to the caller.
    pub(crate) fn take_clean(&mut self) -> Option<Peb> {
        let peb = self.clean.take_least_worn()?;
        self.pebs[peb.0 as usize].is_open = true;
        Some(peb)
    }

    /// Promises a much worn clean PEB to the caller.
    pub(crate) fn take_worn(&mut self) -> Option<Peb> {
        let peb = self.clean.take_worn(Self::SEARCH_WINDOW as usize)?;
        self.pebs[peb.0 as usize].is_open = true;
        Some(peb)
    }

    /// The discards of clean PEBs.
    pub(super) fn discards(&mut self) -> Discards<'_> {
        Discards {
            pebs: &mut self.pebs[..self.fence as usize],
            cursor: &mut self.owed_cursor,
            under_way: &mut self.erasures,
        }
    }

    /// Gives back the PEBs of a discard. The fence may have passed them since it began.
    pub(super) fn end_discard(&mut self, pebs: Range<u32>, erasure: Erasure) {
        self.erasures -= 1;
        let pebs = self
            .pebs
            .iter_mut()
            .skip(pebs.start as usize)
            .take(pebs.len());
        pebs.for_each(|info| info.erasure = erasure);
    }

    /// Puts a promised PEB to use, as `record` but for the erase count.
    pub(crate) fn occupy(&mut self, peb: Peb, record: PebRecord) -> Result<()> {
        if record.state == PebState::Used {
            self.map(record.place, peb)?;
        }
        let erases = self.get(peb).record.erases.saturating_add(1);
        self.erases += 1;
        *self.edit(peb) = PebInfo {
            is_open: record.state == PebState::Used,
            is_recent: record.state == PebState::Used,
            has_changed: true,
            ..PebInfo::new(PebRecord { erases, ..record })
        };
        Ok(())
    }

    /// Opens `peb` as a log in recovery says, taking it and its place from dead PEBs if need be.
    ///
    /// That they were erased is not logged. [`MappingTable::end_replay`] has to follow.
    pub(crate) fn replay_open(&mut self, peb: Peb, head: Head, place: Place) -> Result<()> {
        for old in [Some(peb), self.occupant(place)].into_iter().flatten() {
            let info = self.get(old);
            let is_free =
                info.record.state == PebState::Clean || (info.is_dead() && !info.is_recent);
            ensure(is_free, "a log opens an erase block that is in use")?;
            self.vacate(old, PebState::Clean);
        }
        self.occupy(
            peb,
            PebRecord {
                head,
                place,
                ..PebRecord::new(PebState::Used, 0)
            },
        )
    }

    /// Notes that `peb` holds logs up to `end`, the last of them written at `clock`.
    pub(super) fn append(&mut self, peb: Peb, end: FlashPage, clock: u64) {
        let info = self.edit(peb);
        (info.record.pages, info.record.written_at, info.is_recent) = (end.0, clock, true);
    }

    /// Like [`MappingTable::append`], for a log that recovery has found.
    pub(super) fn replay_append(&mut self, peb: Peb, log: &Log) -> Result<()> {
        let record = &self.get(peb).record;
        let follows =
            (record.state, record.place, record.pages) == (PebState::Used, log.place, log.page);
        ensure(follows, "a log contradicts the mapping table")?;
        self.append(peb, FlashPage(log.end()), log.header.clock.get());
        self.doubt(peb);
        // This parity may be torn, so it does not replace an earlier one of its stripe.
        let is_whole = self.layout.stripe(log.page) == (self.get(peb).protected..log.end());
        if self.layout.has_parity() && is_whole {
            self.protect(peb, log.end());
        }
        Ok(())
    }

    /// Notes that recovery reads `peb`.
    pub(super) fn doubt(&mut self, peb: Peb) {
        self.edit(peb).is_recent = true;
        self.exposure().doubt(peb);
    }

    /// Notes that the pages of `peb` before `end` have their parity.
    pub(super) fn protect(&mut self, peb: Peb, end: u32) {
        self.edit(peb).protected = end;
    }

    /// What parity covers.
    pub(crate) fn exposure(&mut self) -> Exposure<'_> {
        let count = self.pebs.len() * usize::from(self.layout.has_parity());
        Exposure {
            pebs: &mut self.pebs[..count],
            fence: self.fence,
            cursor: &mut self.heal_cursor,
        }
    }

    /// Keeps `peb` as it is until the next checkpoint. Only recovery does that to a clean one.
    pub(super) fn keep(&mut self, peb: Peb) -> Result<()> {
        if self.get(peb).record.state == PebState::Clean {
            self.set_aside(peb)?;
        }
        self.edit(peb).is_recent = true;
        Ok(())
    }

    /// Ends recovery. The `window` is no longer promised, unless a log has opened it.
    pub(super) fn end_replay(&mut self, window: Option<Peb>) -> Result<()> {
        if let Some(peb) = window {
            let info = self.edit(peb);
            info.is_open &= info.record.state != PebState::Clean;
        }
        self.reindex()
    }

    /// Marks the heads and the window of the checkpoint that has been decoded, and checks them.
    pub(super) fn restore(&mut self, position: &LogPosition, superblock: &[Peb]) -> Result<()> {
        let in_use = |peb: &Peb| self.get(*peb).record.state == PebState::Superblock;
        ensure(
            superblock.iter().all(in_use),
            "the mapping table contradicts the anchor",
        )?;
        for peb in (0..self.geometry().pebs).map(Peb) {
            // The segment before this one was still in use when the table was saved.
            if self.get(peb).record.state == PebState::Superblock && !superblock.contains(&peb) {
                self.edit(peb).record.state = PebState::Clean;
            }
        }
        let heads = position
            .heads
            .iter()
            .flatten()
            .map(|peb| (*peb, PebState::Used));
        for (peb, state) in heads.chain(position.next_peb.map(|peb| (peb, PebState::Clean))) {
            let info = self.edit(peb);
            ensure(
                info.record.state == state && !info.is_open,
                "a checkpoint has a bad write head",
            )?;
            info.is_open = true;
        }
        self.reindex()
    }

    /// Sets whether the collector has been through `peb`.
    pub(crate) fn set_drained(&mut self, peb: Peb, is_drained: bool) {
        self.edit(peb).is_drained = is_drained;
        if !is_drained {
            self.heal_cursor = self.heal_cursor.min(peb.0);
        }
    }

    /// Ends the writing of `peb`.
    pub(crate) fn seal(&mut self, peb: Peb) {
        let info = self.edit(peb);
        info.is_open = false;
        if info.is_exposed() {
            self.heal_cursor = self.heal_cursor.min(peb.0);
        }
        self.list_if_dead(peb);
    }

    fn vacate(&mut self, peb: Peb, state: PebState) {
        let PebInfo {
            record,
            readers,
            is_stranded,
            ..
        } = *self.get(peb);
        self.stranded -= u32::from(is_stranded);
        if record.state == PebState::Used && self.occupant(record.place) == Some(peb) {
            self.lebs[record.place.leb().0 as usize][usize::from(record.place.generation() & 1)] =
                0;
        }
        let empty = PebInfo::new(PebRecord::new(state, record.erases));
        *self.edit(peb) = PebInfo {
            has_changed: true,
            readers,
            ..empty
        };
    }

    /// Makes `peb` clean.
    pub(super) fn release(&mut self, peb: Peb, erasure: Erasure) {
        let is_erasing = self.get(peb).erasure == Erasure::UnderWay;
        self.vacate(peb, PebState::Clean);
        self.edit(peb).erasure = if is_erasing {
            Erasure::UnderWay
        } else {
            erasure
        };
        self.owed_cursor = self.owed_cursor.min(peb.0);
        self.push_clean(peb);
    }

    /// Takes `peb` out of use for good.
    pub(crate) fn retire(&mut self, peb: Peb) {
        self.dead.retain(|dead| *dead != peb);
        self.vacate(peb, PebState::Bad);
        self.bad += 1;
    }

    /// Makes the promised PEB `to`, a verbatim copy of `from`, take its place.
    pub(crate) fn substitute(&mut self, from: Peb, to: Peb) -> Result<()> {
        let old = *self.get(from);
        self.occupy(to, old.record)?;
        let copy = self.edit(to);
        (copy.protected, copy.condition) = (old.protected, old.condition);
        self.heal_cursor = self.heal_cursor.min(to.0);
        if !old.is_open {
            self.seal(to);
        }
        Ok(())
    }

    /// Makes `peb` a dead PEB that recovery may still read, with a LEB of its own.
    pub(super) fn set_aside(&mut self, peb: Peb) -> Result<()> {
        self.dead.retain(|dead| *dead != peb);
        self.vacate(peb, PebState::Used);
        let place = self.place_for(None);
        let info = self.edit(peb);
        (info.record.place, info.is_recent) = (place, true);
        self.map(place, peb).map(|()| self.list_if_dead(peb))
    }

    fn list_if_dead(&mut self, peb: Peb) {
        let info = &mut self.pebs[peb.0 as usize];
        if info.is_dead() && !info.is_listed_dead {
            info.is_listed_dead = self.dead.push(peb).is_ok();
        }
    }

    /// The dead PEBs.
    pub(crate) fn dead(&mut self) -> Dead<'_> {
        Dead {
            list: &mut self.dead,
            pebs: &mut self.pebs,
        }
    }

    /// Whether some dead PEB will be free once all has settled.
    pub(crate) fn has_erasable(&self) -> bool {
        self.dead.iter().any(|peb| self.get(*peb).is_erasable())
    }

    /// Counts the piece of `row` as live.
    pub(crate) fn add(&mut self, row: &Row) -> Result<()> {
        let peb = self.resolve(row.address.place)?;
        let info = self.edit(peb);
        info.record.live.add(row);
        info.grace = Grace::Running;
        Ok(())
    }

    /// Stops counting the piece of `row`, and returns whether it was in a migration's source.
    pub(crate) fn remove(&mut self, row: &Row) -> Result<bool> {
        let peb = self.resolve(row.address.place)?;
        let live = &mut self.edit(peb).record.live;
        live.remove(row)?;
        if live.pieces == 0 {
            *live = Live::default();
        }
        self.list_if_dead(peb);
        Ok(self.destination_of(peb).is_some())
    }

    /// Keeps `peb` from being erased while it is read.
    pub(super) fn pin(&mut self, peb: Peb) {
        self.pebs[peb.0 as usize].readers += 1;
    }

    pub(super) fn unpin(&mut self, peb: Peb) {
        if let Some(info) = self.pebs.get_mut(peb.0 as usize) {
            info.readers = info.readers.saturating_sub(1);
        }
    }

    /// Appends all records, or the changed ones, to a checkpoint.
    pub(super) fn encode(&self, all: bool, out: &mut Vec<u8>) -> Result<()> {
        let unused = PebRecord::new(PebState::Clean, 0);
        let mut next = 0;
        for (peb, info) in self.iter() {
            let is_wanted = if all {
                info.record != unused
            } else {
                info.has_changed
            };
            if is_wanted {
                out.number(peb.0 - next)?;
                info.encode(self.layout, out)?;
                next = peb.0 + 1;
            }
        }
        Ok(())
    }

    /// Takes the records of a checkpoint.
    pub(super) fn decode(&mut self, reader: &mut Reader<'_>) -> Result<()> {
        let mut next = 0;
        while !reader.is_empty() {
            let peb = next + reader.below(u64::from(self.geometry.pebs) - next)?;
            self.pebs[peb as usize] = PebInfo::decode(self.layout, reader)?;
            next = peb + 1;
        }
        Ok(())
    }

    /// Notes that a checkpoint has saved the table. Recovery reads only the logs before it that are
    /// in `unsettled`.
    pub(super) fn checkpointed(&mut self, unsettled: impl Iterator<Item = Peb>) {
        for info in self.pebs.iter_mut() {
            (info.has_changed, info.is_recent) = (false, false);
        }
        unsettled.for_each(|peb| self.pebs[peb.0 as usize].is_recent = true);
    }
}

// Only in the deprecated crate `ssdfs-engine`.
#[cfg(facade)]
#[path = "../../../../tools/lib/engine/mapping.rs"]
pub(crate) mod facade;
