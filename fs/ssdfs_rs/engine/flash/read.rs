// SPDX-License-Identifier: GPL-2.0

//! Reading pieces: plan under the locks, which pins their erase blocks, and read without them.

use super::{Flash, InFlight};
use crate::engine::error::ensure;
use crate::engine::format::piece::{self, Address};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::{Buffer, Vec};
use core::ops::Range;

/// Pieces this many pages apart are still read with one request.
const MAX_GAP: u32 = 2;
/// The longest request.
const MAX_PAGES: u32 = 256;

/// Pages that are read together.
struct Stretch {
    place: Place,
    peb: Peb,
    pages: Range<u32>,
}

/// Reads that are still to be made. Their erase blocks are not erased while this exists.
pub struct ReadPlan<'a> {
    flash: &'a Flash,
    stretches: Vec<Stretch>,
    in_flight: Vec<InFlight>,
}

/// The pages that a plan read.
pub struct Fetched(Vec<(Place, Peb, u32, Buffer)>);

impl InFlight {
    fn pages(&self) -> Range<u32> {
        self.page..self.page + (self.data.len() / PAGE_SIZE) as u32
    }

    fn overlaps(&self, peb: Peb, pages: &Range<u32>) -> bool {
        self.peb == peb && self.page < pages.end && pages.start < self.pages().end
    }
}

impl Flash {
    /// Plans to read the pieces at `addresses`, which the caller keeps live during this call.
    pub fn plan(&self, addresses: &mut [Address]) -> Result<ReadPlan<'_>> {
        sort_by_key(addresses, |address| *address);
        let mut plan = ReadPlan {
            flash: self,
            stretches: Vec::new(),
            in_flight: Vec::new(),
        };
        let mut shared = self.shared.lock();
        for address in addresses.iter() {
            let peb = shared.mapping.resolve(address.place)?;
            let pages =
                address.offset / PAGE_SIZE as u32..address.end().div_ceil(PAGE_SIZE as u64) as u32;
            ensure(
                pages.end <= shared.mapping.get(peb).record.pages,
                "a piece is outside any log",
            )?;
            match plan.stretches.last_mut() {
                Some(last)
                    if last.peb == peb
                        && pages.start <= last.pages.end + MAX_GAP
                        && pages.end - last.pages.start <= MAX_PAGES =>
                {
                    last.pages.end = last.pages.end.max(pages.end);
                }
                _ => {
                    plan.stretches.push(Stretch {
                        place: address.place,
                        peb,
                        pages,
                    })?;
                    shared.mapping.pin(peb);
                }
            }
        }
        for write in shared.in_flight.iter() {
            if plan
                .stretches
                .iter()
                .any(|stretch| write.overlaps(stretch.peb, &stretch.pages))
            {
                plan.in_flight.push(write.clone())?;
            }
        }
        drop(shared);
        Ok(plan)
    }

    /// Reads pages of an erase block that the caller keeps from being erased.
    pub fn read_pages(&self, peb: Peb, pages: Range<u32>) -> Result<Buffer> {
        let mut in_flight = Vec::new();
        for write in self
            .shared
            .lock()
            .in_flight
            .iter()
            .filter(|write| write.overlaps(peb, &pages))
        {
            in_flight.push(write.clone())?;
        }
        self.read_around(&in_flight, peb, pages)
    }

    /// The logs in flight to an erase block are its last, so only what precedes them is read.
    fn read_around(&self, in_flight: &[InFlight], peb: Peb, pages: Range<u32>) -> Result<Buffer> {
        let writes = in_flight.iter().filter(|write| write.overlaps(peb, &pages));
        let on_device = writes
            .clone()
            .map(|write| write.page)
            .min()
            .unwrap_or(pages.end);
        let offset = self.page_offset(peb, pages.start);
        if on_device == pages.end {
            return self.device.read(offset, pages.len());
        }
        let mut buffer = Buffer::zeroed(pages.len())?;
        if on_device > pages.start {
            let front = self
                .device
                .read(offset, (on_device - pages.start) as usize)?;
            buffer[..front.len()].copy_from_slice(&front);
        }
        for write in writes {
            let (first, end) = (
                pages.start.max(write.page),
                pages.end.min(write.pages().end),
            );
            let bytes =
                |from: u32| (first - from) as usize * PAGE_SIZE..(end - from) as usize * PAGE_SIZE;
            buffer[bytes(pages.start)].copy_from_slice(&write.data[bytes(write.page)]);
        }
        Ok(buffer)
    }
}

impl ReadPlan<'_> {
    /// Makes the reads.
    pub fn fetch(self) -> Result<Fetched> {
        let mut fetched = Vec::with_capacity(self.stretches.len())?;
        for Stretch { place, peb, pages } in self.stretches.iter() {
            let buffer = self
                .flash
                .read_around(&self.in_flight, *peb, pages.clone())?;
            fetched.push((*place, *peb, pages.start, buffer))?;
        }
        Ok(Fetched(fetched))
    }

    /// Makes the reads as [`Flash::salvage_pages`] does.
    pub(in crate::engine) fn salvage(self) -> Result<(Fetched, bool)> {
        let (mut fetched, mut is_whole) = (Vec::with_capacity(self.stretches.len())?, true);
        for Stretch { place, peb, pages } in self.stretches.iter() {
            let (buffer, has_all) = self.flash.salvage_pages(*peb, pages.clone())?;
            fetched.push((*place, *peb, pages.start, buffer))?;
            is_whole &= has_all;
        }
        Ok((Fetched(fetched), is_whole))
    }
}

impl Drop for ReadPlan<'_> {
    fn drop(&mut self) {
        let mut shared = self.flash.shared.lock();
        self.stretches
            .iter()
            .for_each(|stretch| shared.mapping.unpin(stretch.peb));
    }
}

impl Fetched {
    fn find(&self, address: Address) -> Result<(Peb, &[u8])> {
        let page = address.offset / PAGE_SIZE as u32;
        let after = self
            .0
            .partition_point(|(place, _, first, _)| (*place, *first) <= (address.place, page));
        let mut candidates = self.0[..after]
            .iter()
            .rev()
            .take_while(|(place, ..)| *place == address.place);
        let found = candidates.find_map(|(_, peb, first, buffer)| {
            let start = address.offset as usize - *first as usize * PAGE_SIZE;
            Some((*peb, buffer.get(start..start + usize::from(address.len))?))
        });
        found.ok_or(Error::Invalid("a piece was not in the plan"))
    }

    /// The piece at `address`, whatever state it is in.
    pub fn unchecked(&self, address: Address) -> Result<&[u8]> {
        self.find(address).map(|(_, bytes)| bytes)
    }

    /// The piece at `address`, which must have `checksum`.
    pub fn piece(&self, address: Address, checksum: u32) -> Result<&[u8]> {
        match self.find(address)? {
            (_, bytes) if piece::checksum(bytes) == checksum => Ok(bytes),
            (peb, _) => Err(Error::Damaged(peb.0)),
        }
    }
}
