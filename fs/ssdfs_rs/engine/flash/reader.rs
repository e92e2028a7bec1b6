// SPDX-License-Identifier: GPL-2.0

//! Carrying out a plan: reading its pieces from the cache or the device, and verifying them.

use super::chunks::Load;
use super::fetched::{Bytes, Fetched, Pages};
use super::mender::Mender;
use super::pages::{complete, landed, PageReader};
use super::plan::ReadPlan;
use super::request::{Piece, Request, Source};
use crate::engine::few::Few;
use crate::engine::format::health::Fault;
use crate::engine::format::{piece, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result, Stack};
use crate::platform::{Arc, Buffer, Vec};
use core::iter::once;

/// The most requests that are submitted together.
const MAX_REQUESTS: usize = 64;

impl ReadPlan<'_> {
    /// Makes the reads, verifies the pieces, and rebuilds those that are damaged if it can.
    ///
    /// It fails with `Io` only if the device does not read at all.
    #[inline(always)]
    pub(crate) fn fetch(mut self) -> Result<Fetched> {
        self.fetch_rest()
    }

    /// Like [`ReadPlan::fetch`], through the [cache of chunks](super::chunks).
    #[inline(always)]
    pub(crate) fn fetch_cached(mut self) -> Result<Fetched> {
        self.use_cache(true)?;
        self.fetch_rest()
    }

    /// Tells the cache that these pieces will be read soon.
    pub(crate) fn foresee(&self) -> Result<()> {
        let foresee = |it: &Request| self.flash.chunks.foresee(it, it.pieces(&self.pieces));
        self.requests.iter().try_for_each(foresee)
    }

    /// Lets the cache take on the requests that it finds worth it, and loads what it lacks for them.
    /// If it `may_guess`, that can be more than anybody has announced.
    #[inline(never)]
    pub(crate) fn use_cache(&mut self, may_guess: bool) -> Result<()> {
        let (chunks, mut loads) = (&self.flash.chunks, Vec::new());
        let expected = self.requests.iter_mut().try_for_each(|it| {
            if chunks.expect(it, it.pieces(&self.pieces), may_guess, &mut loads)? {
                it.source = Source::Cache;
            }
            Ok(())
        });
        (loads.chunks(MAX_REQUESTS)).for_each(|loads| self.load(loads));
        expected
    }

    /// Reads pages into the cache. If that fails, the requests find out by themselves.
    #[inline(never)]
    fn load(&self, loads: &[Load]) {
        let (media, mut requests) = (&self.flash.media, Few::default());
        let joined = || loads.chunk_by(Load::is_followed_by);
        let listed = joined().try_for_each(|it| requests.push(Load::request(it, media)));
        let submit = |()| media.device().start_reads(&requests).ok();
        let mut pending = listed.ok().and_then(submit);
        for loads in joined() {
            let pages = pending.as_mut().and_then(|pending| pending.next()?.ok());
            self.put(loads, pages);
        }
    }

    /// Ends `loads`, which one request has read as `pages`.
    #[inline(never)]
    fn put(&self, loads: &[Load], mut pages: Option<Buffer>) {
        let mut start = 0;
        for load in loads {
            // Each chunk is evicted alone, so it needs memory of its own.
            let copy = |all: &Buffer| Buffer::joined(load.len(), once(&all[start..])).ok();
            let own = match loads.len() {
                1 => pages.take(),
                _ => pages.as_ref().and_then(copy),
            };
            (self.flash.chunks).put(load, own.and_then(|own| Arc::new(own).ok()));
            start += load.len() * PAGE_SIZE;
        }
    }

    /// Like [`ReadPlan::fetch`], for the requests that have not been delivered.
    #[inline(never)]
    pub(crate) fn fetch_rest(&mut self) -> Result<Fetched> {
        loop {
            let mut fetched = self.read()?;
            fetched.is_verified = self.is_intact(&fetched);
            if fetched.is_verified {
                return Ok(fetched);
            }
            if !self.distrust_cache() {
                self.rescue(&mut || self.mend(&mut fetched))?;
                return Ok(fetched);
            }
        }
    }

    /// Has the cache forget what it gave, as it may be to blame. Returns whether it gave anything.
    #[inline(never)]
    fn distrust_cache(&mut self) -> bool {
        let mut has_hits = false;
        for request in (self.requests.iter_mut()).filter(|it| it.source == Source::Cache) {
            self.flash.chunks.forget(request);
            (request.source, has_hits) = (Source::Device, true);
        }
        has_hits
    }

    /// Runs `work`, which deals with a fault. That goes deep, and a read can start deep.
    fn rescue(&self, work: &mut (dyn FnMut() -> Result<()> + Send)) -> Result<()> {
        self.flash.media.aside(Stack::Rescue, work)
    }

    /// Makes the reads, and no more.
    pub(crate) fn read(&mut self) -> Result<Fetched> {
        let (mut fetched, mut next) = (Fetched::default(), 0);
        let reads = &mut fetched.reads;
        while next < self.requests.len() {
            match self.read_many(&mut next, reads) {
                Err(Error::Io) => self.rescue(&mut || self.salvage(&mut next, reads))?,
                read => read?,
            }
        }
        Ok(fetched)
    }

    /// Submits the requests from `next` on together, and takes them up to the first that fails.
    #[inline(never)]
    fn read_many(&self, next: &mut usize, reads: &mut Few<Pages>) -> Result<()> {
        let (media, in_flight) = (&self.flash.media, &self.in_flight[..]);
        let on_device = |request: &Request| {
            let pages = landed(in_flight, request.peb, &request.pages);
            Some(pages).filter(|pages| request.source == Source::Device && !pages.is_empty())
        };
        let (planned, mut requests, mut count) = (&self.requests[*next..], Few::default(), 0);
        while count < planned.len() && requests.len() < MAX_REQUESTS {
            if let Some(pages) = on_device(&planned[count]) {
                requests.push(media.request(planned[count].peb, pages))?;
            }
            count += 1;
        }
        let submit = || media.device().start_reads(&requests);
        let mut pending = (!requests.is_empty()).then(submit).transpose()?;
        for request in &planned[..count] {
            match request.source {
                Source::Delivered => {}
                Source::Cache => self.take_hits(request, reads)?,
                Source::Device => {
                    let wait = |_| pending.as_mut()?.next();
                    let prefix = on_device(request).and_then(wait).transpose()?;
                    let buffer = complete(prefix, in_flight, request.peb, &request.pages)?;
                    reads.push(request.gave(request.pages.start, Bytes::Own(buffer), true))?;
                }
            }
            *next += 1;
        }
        Ok(())
    }

    /// Adds what the cache has for `request`, or else reads it, as it has been evicted since.
    #[inline(never)]
    fn take_hits(&self, request: &Request, reads: &mut Few<Pages>) -> Result<()> {
        let before = reads.len();
        for piece in request.pieces(&self.pieces) {
            if (reads[before..].last()).is_some_and(|it| it.locate(piece.address).is_some()) {
                continue;
            }
            let Some(bytes) = self.flash.chunks.get(request, piece.pages())? else {
                reads.truncate(before);
                let buffer = PageReader(self.flash).read(request.peb, request.pages.clone())?;
                return reads.push(request.gave(request.pages.start, Bytes::Own(buffer), true));
            };
            reads.push(request.gave(piece.pages().start, bytes, true))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn salvage(&self, next: &mut usize, reads: &mut Few<Pages>) -> Result<()> {
        let request = &self.requests[*next];
        let (buffer, is_whole) =
            PageReader(self.flash).salvage(request.peb, request.pages.clone())?;
        *next += 1;
        reads.push(request.gave(request.pages.start, Bytes::Own(buffer), is_whole))
    }

    /// The pieces that have not been delivered, each once.
    fn wanted(&self) -> impl Iterator<Item = &Piece> {
        let is_same = |left: &Piece, right: &Piece| {
            (left.address, left.checksum) == (right.address, right.checksum)
        };
        let requests = (self.requests.iter()).filter(|it| it.source != Source::Delivered);
        requests.flat_map(move |it| it.pieces(&self.pieces).chunk_by(is_same).map(|it| &it[0]))
    }

    #[inline(never)]
    fn is_intact(&self, fetched: &Fetched) -> bool {
        (self.wanted())
            .all(|it| fetched.unchecked(it.address).map(piece::checksum) == Ok(it.checksum))
    }

    /// Rebuilds the damaged pieces. None is the cache's.
    #[inline(never)]
    fn mend(&self, fetched: &mut Fetched) -> Result<()> {
        let (mut mender, mut lost) = (Mender::new(self.flash), None);
        for wanted in self.wanted() {
            let (nth, bytes) = fetched.find(wanted.address)?;
            let read = &mut fetched.reads[nth];
            let Bytes::Own(buffer) = &mut read.bytes else {
                return Err(Error::Invalid("a cached piece was to be mended"));
            };
            let piece = &mut buffer[bytes];
            if piece::checksum(piece) == wanted.checksum
                || mender.mend(read.peb, (wanted.address, wanted.checksum), piece)?
            {
                continue;
            }
            if lost.replace(nth) != Some(nth) {
                let fault = if read.is_whole {
                    Fault::Checksum
                } else {
                    Fault::Read
                };
                self.flash.record(fault, read.peb.0.into());
            }
        }
        fetched.is_verified = lost.is_none();
        Ok(())
    }
}

impl Request {
    fn gave(&self, first: FlashPage, bytes: Bytes, is_whole: bool) -> Pages {
        Pages {
            place: self.place,
            peb: self.peb,
            first,
            bytes,
            is_whole,
        }
    }
}
