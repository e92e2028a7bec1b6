// SPDX-License-Identifier: GPL-2.0

//! Reading pieces: plan under the locks, which pins their erase blocks, and read without them.

use super::walk::Walker;
use super::{Flash, InFlight};
use crate::engine::error::ensure;
use crate::engine::format::log::Log;
use crate::engine::format::piece::{self, Address};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Buffer, Vec};
use core::ops::Range;

/// Pieces this many pages apart are still read with one request.
const MAX_GAP: u32 = 2;
/// The longest request.
const MAX_PAGES: u32 = 256;
/// The most requests that are submitted together.
const MAX_REQUESTS: usize = 32;

/// Pages that are read with one request.
struct Request {
    place: Place,
    peb: Peb,
    pages: Range<FlashPage>,
}

/// Reads logs and their pieces, from the device or from the writes that are on their way to it.
#[derive(Clone, Copy)]
pub(crate) struct LogReader<'a>(pub(crate) &'a Flash);

/// Reads that are still to be made. Their erase blocks are not erased while this exists.
pub(crate) struct ReadPlan<'a> {
    reader: LogReader<'a>,
    planned: Vec<Request>,
    in_flight: Vec<InFlight>,
}

/// The pages that a plan read, in order.
pub(crate) struct Fetched(Vec<(Place, Peb, FlashPage, Buffer)>);

impl InFlight {
    fn end(&self) -> FlashPage {
        self.page + (self.data.len() / PAGE_SIZE) as u32
    }

    fn overlaps(&self, peb: Peb, pages: &Range<FlashPage>) -> bool {
        self.peb == peb && self.page < pages.end && pages.start < self.end()
    }
}

/// Copies of the logs among `in_flight` that are `wanted`.
fn select(in_flight: &[InFlight], wanted: impl Fn(&InFlight) -> bool) -> Result<Vec<InFlight>> {
    let mut selected = Vec::new();
    for log in in_flight.iter().filter(|log| wanted(log)) {
        selected.push(log.clone())?;
    }
    Ok(selected)
}

/// The prefix of `pages` that is on the device. The logs in flight to an erase block are its last.
fn landed(in_flight: &[InFlight], peb: Peb, pages: &Range<FlashPage>) -> Range<FlashPage> {
    let logs = in_flight.iter().filter(|log| log.overlaps(peb, pages));
    let end = logs.map(|log| log.page.max(pages.start)).min();
    pages.start..end.unwrap_or(pages.end)
}

/// All of `pages`, from the `prefix` that was on the device and from the logs in flight.
fn complete(
    prefix: Option<Buffer>,
    in_flight: &[InFlight],
    peb: Peb,
    pages: &Range<FlashPage>,
) -> Result<Buffer> {
    let count = (pages.end - pages.start) as usize;
    let prefix = match prefix {
        Some(whole) if whole.len() == count * PAGE_SIZE => return Ok(whole),
        prefix => prefix,
    };
    let mut buffer = Buffer::zeroed(count)?;
    if let Some(prefix) = prefix {
        buffer[..prefix.len()].copy_from_slice(&prefix);
    }
    for log in in_flight.iter().filter(|log| log.overlaps(peb, pages)) {
        let (first, end) = (pages.start.max(log.page), pages.end.min(log.end()));
        let bytes = |from| (first - from) as usize * PAGE_SIZE..(end - from) as usize * PAGE_SIZE;
        buffer[bytes(pages.start)].copy_from_slice(&log.data[bytes(log.page)]);
    }
    Ok(buffer)
}

impl<'a> LogReader<'a> {
    /// Plans to read the pieces at `addresses`, which the caller keeps live during this call.
    pub(crate) fn plan(self, addresses: impl Iterator<Item = Address>) -> Result<ReadPlan<'a>> {
        let mut sorted = Vec::with_capacity(addresses.size_hint().0)?;
        for address in addresses {
            sorted.push(address)?;
        }
        sort_by_key(&mut sorted, |address| *address);
        let mut plan = ReadPlan {
            reader: self,
            planned: Vec::new(),
            in_flight: Vec::new(),
        };
        // After the plan, so that an error releases the lock before the plan unpins.
        let mut placement = self.0.placement.lock();
        for address in sorted.iter() {
            let (place, peb) = (address.place, placement.mapping.resolve(address.place)?);
            let pages = FlashPage::covering(address.offset.into()..address.end());
            let is_inside = pages.end.0 <= placement.mapping.get(peb).record.pages;
            ensure(is_inside, "a piece is outside any log")?;
            match plan.planned.last_mut() {
                Some(last)
                    if last.peb == peb
                        && pages.start <= last.pages.end + MAX_GAP
                        && pages.end - last.pages.start <= MAX_PAGES =>
                {
                    last.pages.end = last.pages.end.max(pages.end);
                }
                _ => {
                    plan.planned.push(Request { place, peb, pages })?;
                    placement.mapping.pin(peb);
                }
            }
        }
        let is_wanted = |log: &InFlight| {
            plan.planned
                .iter()
                .any(|it| log.overlaps(it.peb, &it.pages))
        };
        plan.in_flight = select(&placement.in_flight, is_wanted)?;
        drop(placement);
        Ok(plan)
    }

    /// Reads pages of an erase block that the caller keeps from being erased.
    pub(crate) fn read_pages(self, peb: Peb, pages: Range<FlashPage>) -> Result<Buffer> {
        let is_wanted = |log: &InFlight| log.overlaps(peb, &pages);
        let in_flight = select(&self.0.placement.lock().in_flight, is_wanted)?;
        let request = self.0.media.request(peb, landed(&in_flight, peb, &pages));
        let read = || self.0.media.device().read(request.offset, request.pages);
        let prefix = (request.pages > 0).then(read).transpose()?;
        complete(prefix, &in_flight, peb, &pages)
    }

    /// Like [`LogReader::read_pages`], with zeros for the pages that are lost, and says whether
    /// none is. It fails only if the device does not read at all.
    pub(crate) fn salvage_pages(self, peb: Peb, pages: Range<FlashPage>) -> Result<(Buffer, bool)> {
        let media = &self.0.media;
        let read = |pages: Range<_>| match media.retry_reads(|| self.read_pages(peb, pages.clone()))
        {
            Err(Error::Io) if media.answers() => Ok(None),
            read => read.map(Some),
        };
        if let Some(buffer) = read(pages.clone())? {
            return Ok((buffer, true));
        }
        let (mut buffer, mut is_whole) =
            (Buffer::zeroed((pages.end - pages.start) as usize)?, true);
        for (nth, room) in (0..).zip(buffer.chunks_mut(PAGE_SIZE)) {
            match read(pages.start + nth..pages.start + (nth + 1))? {
                Some(bytes) => room.copy_from_slice(&bytes),
                None => is_whole = false,
            }
        }
        Ok((buffer, is_whole))
    }

    /// A walk over all logs of a used erase block.
    pub(crate) fn walk(self, peb: Peb) -> Walker {
        let end = self.0.mapping(|mapping| mapping.get(peb).record.pages);
        Walker::new(peb, FlashPage(0)..FlashPage(end), None)
    }

    /// The next intact log of `walker`.
    pub(crate) fn next_log(self, walker: &mut Walker) -> Result<Option<Log>> {
        walker.seek(&|peb, pages| self.read_pages(peb, pages))
    }
}

impl ReadPlan<'_> {
    /// Makes the reads, many at a time.
    pub(crate) fn fetch(self) -> Result<Fetched> {
        let (media, in_flight) = (&self.reader.0.media, &self.in_flight[..]);
        let on_device = |request: &Request| landed(in_flight, request.peb, &request.pages);
        let mut fetched = Vec::with_capacity(self.planned.len())?;
        let mut requests = Vec::with_capacity(self.planned.len().min(MAX_REQUESTS))?;
        for planned in self.planned.chunks(MAX_REQUESTS) {
            requests.clear();
            for request in planned
                .iter()
                .filter(|request| !on_device(request).is_empty())
            {
                requests.push(media.request(request.peb, on_device(request)))?;
            }
            let mut reads = media.device().start_reads(&requests)?;
            for request in planned {
                let wait = || reads.next().ok_or(Error::Io)?.map_err(Error::from);
                let prefix = (!on_device(request).is_empty()).then(wait).transpose()?;
                let buffer = complete(prefix, in_flight, request.peb, &request.pages)?;
                fetched.push((request.place, request.peb, request.pages.start, buffer))?;
            }
        }
        Ok(Fetched(fetched))
    }

    /// Makes the reads as [`LogReader::salvage_pages`] does.
    pub(crate) fn salvage(self) -> Result<(Fetched, bool)> {
        let (mut fetched, mut is_whole) = (Vec::with_capacity(self.planned.len())?, true);
        for Request { place, peb, pages } in self.planned.iter() {
            let (buffer, has_all) = self.reader.salvage_pages(*peb, pages.clone())?;
            fetched.push((*place, *peb, pages.start, buffer))?;
            is_whole &= has_all;
        }
        Ok((Fetched(fetched), is_whole))
    }
}

impl Drop for ReadPlan<'_> {
    fn drop(&mut self) {
        let unpin = |mapping: &mut super::MappingTable| {
            self.planned
                .iter()
                .for_each(|request| mapping.unpin(request.peb))
        };
        self.reader.0.mapping(unpin);
    }
}

impl Fetched {
    fn find(&self, address: Address) -> Result<(Peb, &[u8])> {
        let page = FlashPage(address.offset / PAGE_SIZE as u32);
        let after = self
            .0
            .partition_point(|(place, _, first, _)| (*place, *first) <= (address.place, page));
        let mut candidates = self.0[..after]
            .iter()
            .rev()
            .take_while(|(place, ..)| *place == address.place);
        let found = candidates.find_map(|(_, peb, first, buffer)| {
            let start = (u64::from(address.offset) - first.offset()) as usize;
            Some((*peb, buffer.get(start..start + usize::from(address.len))?))
        });
        found.ok_or(Error::Invalid("a piece was not in the plan"))
    }

    /// The piece at `address`, whatever state it is in.
    pub(crate) fn unchecked(&self, address: Address) -> Result<&[u8]> {
        self.find(address).map(|(_, bytes)| bytes)
    }

    /// The piece at `address`, which must have `checksum`.
    pub(crate) fn piece(&self, address: Address, checksum: u32) -> Result<&[u8]> {
        match self.find(address)? {
            (_, bytes) if piece::checksum(bytes) == checksum => Ok(bytes),
            (peb, _) => Err(Error::Damaged(peb.0)),
        }
    }
}
