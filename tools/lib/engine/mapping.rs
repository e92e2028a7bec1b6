// SPDX-License-Identifier: GPL-2.0

//! The PEB mapping table: the state of each physical erase block, and the LEB that it holds.

// This module is a child of the table's own.

use super::{Erasure, PebInfo};
use crate::engine::{Census, Layout};
use crate::format::anchor::Features;
use crate::format::checkpoint::PebRecord;
use crate::format::fragment::Row;
use crate::format::log::Head;
use crate::format::{Geometry, Peb, Place};
use crate::Result;

/// The table.
pub struct MappingTable(pub(crate) super::MappingTable);

impl MappingTable {
    /// The most erase blocks that one search looks at, so that its cost is the same on any volume.
    pub const SEARCH_WINDOW: u32 = super::MappingTable::SEARCH_WINDOW;

    /// The table of an unused device. Call [`MappingTable::reindex`] once its records are set.
    pub fn new(geometry: Geometry) -> Result<Self> {
        super::MappingTable::new(geometry, Layout::new(Features::default(), &geometry)).map(Self)
    }

    /// Derives all else from the records, and checks that they agree.
    pub fn reindex(&mut self) -> Result<()> {
        self.0.reindex()
    }

    /// The erase blocks.
    pub fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    /// The end of the PEBs that are put to use.
    pub fn fence(&self) -> u32 {
        self.0.fence()
    }

    /// Moves that end.
    pub fn set_fence(&mut self, fence: u32) {
        self.0.set_fence(fence);
    }

    /// One erase block of the volume.
    pub fn get(&self, peb: Peb) -> &PebInfo {
        self.0.get(peb)
    }

    /// Every erase block.
    pub fn iter(&self) -> impl Iterator<Item = (Peb, &PebInfo)> {
        self.0.iter()
    }

    /// The next few thousand erase blocks, going round the volume from one call to the next.
    pub fn window(&mut self) -> impl Iterator<Item = (Peb, &PebInfo)> {
        self.0.window()
    }

    /// One erase block, to change what does not affect its state or its place.
    pub fn edit(&mut self, peb: Peb) -> &mut PebInfo {
        self.0.edit(peb)
    }

    /// The PEB that holds `place`.
    pub fn resolve(&self, place: Place) -> Result<Peb> {
        self.0.resolve(place)
    }

    /// Whether `peb` is the source of a migration pair.
    pub fn is_source(&self, peb: Peb) -> bool {
        self.0.destination_of(peb).is_some()
    }

    /// The place for a new PEB: with `victim` as a migration pair if it can be, or else alone.
    pub fn place_for(&mut self, victim: Option<Peb>) -> Place {
        self.0.place_for(victim)
    }

    /// The number of clean PEBs that are not promised.
    pub fn clean_count(&self) -> u32 {
        self.0.clean_count()
    }

    /// About the number of PEBs that need only an erase to be clean.
    pub fn dead_count(&self) -> u32 {
        self.0.dead_count()
    }

    /// The number of retired PEBs.
    pub fn bad_count(&self) -> u32 {
        self.0.bad_count()
    }

    /// The mean erase count.
    pub fn mean_erases(&self) -> u32 {
        self.0.mean_erases()
    }

    /// Promises the least worn clean PEB to the caller.
    pub fn take_clean(&mut self) -> Option<Peb> {
        self.0.take_clean()
    }

    /// Promises a much worn clean PEB to the caller.
    pub fn take_worn(&mut self) -> Option<Peb> {
        self.0.take_worn()
    }

    /// Whether a clean PEB has to be erased before its use.
    pub fn needs_erase(&self, peb: Peb) -> bool {
        self.0.get(peb).erasure != Erasure::Done
    }

    /// Notes that a clean PEB has been erased.
    pub fn mark_erased(&mut self, peb: Peb) {
        self.0.pebs[peb.0 as usize].erasure = Erasure::Done;
    }

    /// Puts a promised PEB to use, as `record` but for the erase count.
    pub fn occupy(&mut self, peb: Peb, record: PebRecord) -> Result<()> {
        self.0.occupy(peb, record)
    }

    /// Opens `peb` as a log in recovery says, taking it and its place from dead PEBs if need be.
    ///
    /// That they were erased is not logged. Call [`MappingTable::reindex`] afterwards.
    pub fn replay_open(&mut self, peb: Peb, head: Head, place: Place) -> Result<()> {
        self.0.replay_open(peb, head, place)
    }

    /// Ends the writing of `peb`.
    pub fn seal(&mut self, peb: Peb) {
        self.0.seal(peb);
    }

    /// Makes `peb` clean.
    pub fn release(&mut self, peb: Peb, is_erased: bool) {
        self.0.release(
            peb,
            if is_erased {
                Erasure::Done
            } else {
                Erasure::Unknown
            },
        );
    }

    /// Takes `peb` out of use for good.
    pub fn retire(&mut self, peb: Peb) {
        self.0.retire(peb);
    }

    /// Makes the promised PEB `to`, a verbatim copy of `from`, take its place.
    pub fn substitute(&mut self, from: Peb, to: Peb) -> Result<()> {
        self.0.substitute(from, to)
    }

    /// Forgets the listed PEBs that are not dead, and returns whether any waits for a checkpoint.
    pub fn review_dead(&mut self) -> bool {
        self.0.dead().review()
    }

    /// Whether [`MappingTable::take_dead`] would find any.
    pub fn has_erasable(&self) -> bool {
        self.0.has_erasable()
    }

    /// Takes dead PEBs that neither recovery nor a reader needs, to be erased and released.
    pub fn take_dead<'b>(&mut self, batch: &'b mut [Peb]) -> &'b [Peb] {
        self.0.dead().mark();
        self.0.dead().settle();
        self.0.dead().take(batch)
    }

    /// Counts the piece of `row` as live.
    pub fn add(&mut self, row: &Row) -> Result<()> {
        self.0.add(row)
    }

    /// Stops counting the piece of `row`, and returns whether it was in a migration's source.
    pub fn remove(&mut self, row: &Row) -> Result<bool> {
        self.0.remove(row)
    }

    /// Counts the erase blocks.
    pub fn census(&self) -> Census {
        Census::of(&self.0)
    }
}
