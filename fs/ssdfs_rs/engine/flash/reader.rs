// SPDX-License-Identifier: GPL-2.0

//! Reading pieces: plan under the locks, which pins their erase blocks, and read without them.

use super::mender::Mender;
use super::pages::{complete, landed, select, PageReader};
use super::walk::Walker;
use super::{Flash, InFlight};
use crate::engine::error::ensure;
use crate::engine::format::health::Fault;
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

/// Reads logs and their pieces.
#[derive(Clone, Copy)]
pub(crate) struct LogReader<'a>(pub(crate) &'a Flash);

/// Reads that are still to be made. Their erase blocks are not erased while this exists.
pub(crate) struct ReadPlan<'a> {
    reader: LogReader<'a>,
    pieces: Vec<(Address, u32)>,
    planned: Vec<Request>,
    in_flight: Vec<InFlight>,
}

/// What one request gave.
struct Pages {
    place: Place,
    peb: Peb,
    first: FlashPage,
    buffer: Buffer,
    /// Otherwise it has zeros for the pages that cannot be read.
    is_whole: bool,
}

/// The pages that a plan read, in order.
pub(crate) struct Fetched {
    reads: Vec<Pages>,
    /// Whether every piece of the plan is known to have its checksum.
    is_verified: bool,
}

impl<'a> LogReader<'a> {
    /// Plans to read `pieces`, each an address and a checksum. The caller keeps them live during
    /// this call.
    pub(crate) fn plan(self, pieces: impl Iterator<Item = (Address, u32)>) -> Result<ReadPlan<'a>> {
        let mut sorted = Vec::with_capacity(pieces.size_hint().0)?;
        for piece in pieces {
            sorted.push(piece)?;
        }
        sort_by_key(&mut sorted, |(address, _)| *address);
        let mut plan = ReadPlan {
            reader: self,
            pieces: sorted,
            planned: Vec::new(),
            in_flight: Vec::new(),
        };
        // After the plan, so that an error releases the lock before the plan unpins.
        let mut placement = self.0.placement.lock();
        for (address, _) in plan.pieces.iter() {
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

    /// A walk over all logs of a used erase block.
    pub(crate) fn walk(self, peb: Peb) -> Walker {
        let end = self.0.mapping(|mapping| mapping.get(peb).record.pages);
        Walker::new(peb, FlashPage(0)..FlashPage(end), None)
    }
}

impl ReadPlan<'_> {
    /// Makes the reads, verifies the pieces, and rebuilds those that are damaged if it can.
    ///
    /// It fails with `Io` only if the device does not read at all.
    pub(crate) fn fetch(self) -> Result<Fetched> {
        let mut fetched = self.read()?;
        self.verify(&mut fetched)?;
        Ok(fetched)
    }

    /// Makes the reads, and no more.
    pub(crate) fn read(&self) -> Result<Fetched> {
        let mut reads = Vec::with_capacity(self.planned.len())?;
        while reads.len() < self.planned.len() {
            match self.read_many(&mut reads) {
                Err(Error::Io) => self.salvage_next(&mut reads)?,
                read => read?,
            }
        }
        Ok(Fetched {
            reads,
            is_verified: false,
        })
    }

    /// Submits the next requests together, and takes them up to the first that fails.
    #[inline(never)]
    fn read_many(&self, reads: &mut Vec<Pages>) -> Result<()> {
        let (media, in_flight) = (&self.reader.0.media, &self.in_flight[..]);
        let on_device = |request: &Request| landed(in_flight, request.peb, &request.pages);
        let planned =
            &self.planned[reads.len()..self.planned.len().min(reads.len() + MAX_REQUESTS)];
        let mut requests = Vec::with_capacity(planned.len())?;
        for request in planned.iter().filter(|it| !on_device(it).is_empty()) {
            requests.push(media.request(request.peb, on_device(request)))?;
        }
        let mut pending = media.device().start_reads(&requests)?;
        for request in planned {
            let wait = || pending.next().ok_or(Error::Io)?.map_err(Error::from);
            let prefix = (!on_device(request).is_empty()).then(wait).transpose()?;
            let buffer = complete(prefix, in_flight, request.peb, &request.pages)?;
            reads.push(request.gave(buffer, true))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn salvage_next(&self, reads: &mut Vec<Pages>) -> Result<()> {
        let (flash, request) = (self.reader.0, &self.planned[reads.len()]);
        let (buffer, is_whole) = PageReader(flash).salvage(request.peb, request.pages.clone())?;
        reads.push(request.gave(buffer, is_whole))
    }

    #[inline(never)]
    fn verify(&self, fetched: &mut Fetched) -> Result<()> {
        let (flash, mut mender, mut lost) = (self.reader.0, None, None);
        for same in self.pieces.chunk_by(|left, right| left == right) {
            let (nth, bytes) = fetched.find(same[0].0)?;
            let read = &mut fetched.reads[nth];
            let piece = &mut read.buffer[bytes];
            if piece::checksum(piece) == same[0].1 {
                continue;
            }
            let mender = mender.get_or_insert_with(|| Mender::new(flash));
            if !mender.mend(read.peb, same[0], piece)? && lost.replace(nth) != Some(nth) {
                let fault = if read.is_whole {
                    Fault::Checksum
                } else {
                    Fault::Read
                };
                flash.record(fault, read.peb.0.into());
            }
        }
        fetched.is_verified = lost.is_none();
        Ok(())
    }
}

impl Request {
    fn gave(&self, buffer: Buffer, is_whole: bool) -> Pages {
        Pages {
            place: self.place,
            peb: self.peb,
            first: self.pages.start,
            buffer,
            is_whole,
        }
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
    /// Whether every page could be read.
    #[cfg(facade)]
    pub(crate) fn is_whole(&self) -> bool {
        self.reads.iter().all(|read| read.is_whole)
    }

    /// Which read has the piece at `address`, and where.
    fn find(&self, address: Address) -> Result<(usize, Range<usize>)> {
        let page = FlashPage(address.offset / PAGE_SIZE as u32);
        let is_before = |it: &Pages| (it.place, it.first) <= (address.place, page);
        let earlier = &self.reads[..self.reads.partition_point(is_before)];
        let mut candidates =
            (earlier.iter().enumerate().rev()).take_while(|(_, read)| read.place == address.place);
        let found = candidates.find_map(|(nth, read)| {
            let start = (u64::from(address.offset) - read.first.offset()) as usize;
            let end = start + usize::from(address.len);
            (end <= read.buffer.len()).then_some((nth, start..end))
        });
        found.ok_or(Error::Invalid("a piece was not in the plan"))
    }

    /// The piece at `address`, whatever state it is in.
    pub(crate) fn unchecked(&self, address: Address) -> Result<&[u8]> {
        let (nth, bytes) = self.find(address)?;
        Ok(&self.reads[nth].buffer[bytes])
    }

    /// The piece that was planned with `address` and `checksum`. It is `Damaged`, or gives `Io` if
    /// that is for pages which cannot be read.
    pub(crate) fn piece(&self, address: Address, checksum: u32) -> Result<&[u8]> {
        let (nth, bytes) = self.find(address)?;
        let read = &self.reads[nth];
        match &read.buffer[bytes] {
            piece if self.is_verified || piece::checksum(piece) == checksum => Ok(piece),
            _ if read.is_whole => Err(Error::Damaged(read.peb.0)),
            _ => Err(Error::Io),
        }
    }
}
