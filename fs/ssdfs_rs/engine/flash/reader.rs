// SPDX-License-Identifier: GPL-2.0

//! Reading pieces: plan under the locks, which pins their erase blocks, and read without them.

use super::chunks::{Start, Wanted, REQUEST_PAGES};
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
use crate::platform::{Arc, Buffer, Vec};
use core::ops::Range;

/// A gap between pieces that costs less than a request is read too.
const MAX_GAP: u32 = REQUEST_PAGES - 1;
/// An erase block is dense if this fraction of it is live.
const DENSE_SHARE: u64 = 4;
/// The longest request.
const MAX_PAGES: u32 = 256;
/// The most requests that are submitted together.
const MAX_REQUESTS: usize = 32;

/// Pages that are read with one request.
struct Request {
    place: Place,
    wanted: Wanted,
    /// The pages, if the cache had them.
    hit: Option<Buffer>,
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
            let record = &placement.mapping.get(peb).record;
            let written = FlashPage(0)..FlashPage(record.pages);
            ensure(pages.end <= written.end, "a piece is outside any log")?;
            let bytes = usize::from(address.len);
            match plan.planned.last_mut().map(|last| &mut last.wanted) {
                Some(last)
                    if last.peb == peb
                        && pages.start <= last.pages.end + MAX_GAP
                        && pages.end - last.pages.start <= MAX_PAGES =>
                {
                    (last.pages.end, last.bytes) =
                        (last.pages.end.max(pages.end), last.bytes + bytes);
                }
                _ => {
                    let wanted = Wanted {
                        peb,
                        erases: record.erases,
                        pages,
                        landed: landed(&placement.in_flight, peb, &written).end,
                        is_dense: u64::from(record.live.bytes) * DENSE_SHARE
                            >= written.end.offset(),
                        bytes,
                    };
                    let hit = None;
                    plan.planned.push(Request { place, wanted, hit })?;
                    placement.mapping.pin(peb);
                }
            }
        }
        let is_wanted = |log: &InFlight| {
            plan.planned
                .iter()
                .any(|it| log.overlaps(it.wanted.peb, &it.wanted.pages))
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
    pub(crate) fn fetch(mut self) -> Result<Fetched> {
        let mut fetched = self.read()?;
        self.verify(&mut fetched)?;
        Ok(fetched)
    }

    /// Like [`ReadPlan::fetch`], through the [cache of chunks](super::chunks).
    #[inline(always)]
    pub(crate) fn fetch_cached(mut self) -> Result<Fetched> {
        self.fill_cache()?;
        let has_hits = self.take_hits()?;
        self.fetch_rest(has_hits)
    }

    #[inline(never)]
    fn fetch_rest(&mut self, mut has_hits: bool) -> Result<Fetched> {
        // A read uses the hits up, so a second one goes to the device.
        loop {
            let mut fetched = self.read()?;
            if !core::mem::take(&mut has_hits) {
                return self.verify(&mut fetched).map(|()| fetched);
            }
            if self.trust(&mut fetched) {
                return Ok(fetched);
            }
        }
    }

    /// Loads what the cache finds worth having for the requests.
    #[inline(never)]
    fn fill_cache(&self) -> Result<()> {
        let (chunks, mut loads) = (&self.reader.0.chunks, Vec::new());
        let expect = |it: &Request| chunks.expect(&it.wanted, &mut loads);
        let expected = self.planned.iter().try_for_each(expect);
        loads
            .chunks(MAX_REQUESTS)
            .for_each(|loads| self.load(loads));
        expected
    }

    /// Gives the requests what the cache has, and returns whether that is anything.
    #[inline(never)]
    fn take_hits(&mut self) -> Result<bool> {
        for request in self.planned.iter_mut() {
            request.hit = self.reader.0.chunks.copy(&request.wanted)?;
        }
        Ok(self.planned.iter().any(|request| request.hit.is_some()))
    }

    /// Reads pages into the cache. If that fails, the requests find out by themselves.
    #[inline(never)]
    fn load(&self, loads: &[(Start, u32)]) {
        let (flash, mut requests) = (self.reader.0, Vec::new());
        let listed = loads.iter().try_for_each(|(start, pages)| {
            requests.push(
                flash
                    .media
                    .request(start.peb, start.page..start.page + *pages),
            )
        });
        let submit = |()| flash.media.device().start_reads(&requests).ok();
        let mut pending = listed.ok().and_then(submit);
        for (start, _) in loads {
            let pages = pending.as_mut().and_then(|pending| pending.next()?.ok());
            flash
                .chunks
                .put(*start, pages.and_then(|pages| Arc::new(pages).ok()));
        }
    }

    /// Whether every piece has its checksum. If not, the cache may be to blame, and forgets them.
    #[inline(never)]
    fn trust(&self, fetched: &mut Fetched) -> bool {
        fetched.is_verified = self.is_intact(fetched);
        for request in self.planned.iter().filter(|_| !fetched.is_verified) {
            self.reader.0.chunks.forget(&request.wanted);
        }
        fetched.is_verified
    }

    fn verify(&self, fetched: &mut Fetched) -> Result<()> {
        fetched.is_verified = self.is_intact(fetched);
        match fetched.is_verified {
            true => Ok(()),
            false => self.rescue(&mut || self.mend(fetched)),
        }
    }

    /// Runs `work`, which deals with a fault. That goes deep, and a read can start deep.
    fn rescue(&self, work: &mut (dyn FnMut() -> Result<()> + Send)) -> Result<()> {
        let (device, mut done) = (self.reader.0.media.device(), Err(Error::Io));
        device.on_rescue_stack(&mut || done = work());
        done
    }

    /// Makes the reads, and no more.
    pub(crate) fn read(&mut self) -> Result<Fetched> {
        let mut reads = Vec::with_capacity(self.planned.len())?;
        while reads.len() < self.planned.len() {
            match self.read_many(&mut reads) {
                Err(Error::Io) => self.rescue(&mut || self.salvage_next(&mut reads))?,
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
    fn read_many(&mut self, reads: &mut Vec<Pages>) -> Result<()> {
        let (media, in_flight) = (&self.reader.0.media, &self.in_flight[..]);
        let on_device = |request: &Request| {
            let pages = landed(in_flight, request.wanted.peb, &request.wanted.pages);
            Some(pages).filter(|pages| request.hit.is_none() && !pages.is_empty())
        };
        let (planned, mut requests) = (&mut self.planned[reads.len()..], Vec::new());
        let mut count = 0;
        while count < planned.len() && requests.len() < MAX_REQUESTS {
            if let Some(pages) = on_device(&planned[count]) {
                requests.push(media.request(planned[count].wanted.peb, pages))?;
            }
            count += 1;
        }
        let mut pending = media.device().start_reads(&requests)?;
        for request in &mut planned[..count] {
            let wait = |_| pending.next().ok_or(Error::Io)?.map_err(Error::from);
            let prefix = on_device(request)
                .map(wait)
                .transpose()?
                .or(request.hit.take());
            let buffer = complete(prefix, in_flight, request.wanted.peb, &request.wanted.pages)?;
            reads.push(request.gave(buffer, true))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn salvage_next(&self, reads: &mut Vec<Pages>) -> Result<()> {
        let (flash, request) = (self.reader.0, &self.planned[reads.len()]);
        let (buffer, is_whole) =
            PageReader(flash).salvage(request.wanted.peb, request.wanted.pages.clone())?;
        reads.push(request.gave(buffer, is_whole))
    }

    #[inline(never)]
    fn is_intact(&self, fetched: &Fetched) -> bool {
        let mut pieces = self.pieces.chunk_by(|left, right| left == right);
        pieces.all(|same| fetched.unchecked(same[0].0).map(piece::checksum) == Ok(same[0].1))
    }

    #[inline(never)]
    fn mend(&self, fetched: &mut Fetched) -> Result<()> {
        let (flash, mut mender, mut lost) = (self.reader.0, Mender::new(self.reader.0), None);
        for same in self.pieces.chunk_by(|left, right| left == right) {
            let (nth, bytes) = fetched.find(same[0].0)?;
            let read = &mut fetched.reads[nth];
            let piece = &mut read.buffer[bytes];
            if piece::checksum(piece) == same[0].1 {
                continue;
            }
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
            peb: self.wanted.peb,
            first: self.wanted.pages.start,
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
                .for_each(|request| mapping.unpin(request.wanted.peb))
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
