// SPDX-License-Identifier: GPL-2.0

//! Planning to read pieces: which requests do it. That happens under the locks, and pins the erase
//! blocks, so that the reads can be made without them.

use super::pages::{landed, select};
use super::request::{Piece, Request, Source, MAX_GAP, REQUEST_PAGES};
use super::walk::Walker;
use super::{Flash, InFlight, MappingTable, Placement};
use crate::engine::error::ensure;
use crate::engine::few::Few;
use crate::engine::format::piece::Address;
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::sort::sort_by_key;
use crate::engine::{FlashPage, Result};
use crate::platform::Vec;

/// The longest request.
const MAX_PAGES: u32 = 512;
/// To spare this many blocks a copy, they get a request that has no other kind of piece.
const LONG_PLAIN: usize = 64;
/// An erase block is dense if this fraction of it is live.
const DENSE_SHARE: u64 = 4;
/// A read is scattered if its small requests and its gaps cost as much as this many requests.
const SCATTERED_REQUESTS: u32 = 4;

/// Whether `pieces` start with [`LONG_PLAIN`] plain ones that lie side by side.
#[inline(never)]
fn starts_long_plain(pieces: &[Piece]) -> bool {
    pieces.get(..LONG_PLAIN).is_some_and(|run| {
        let (first, last) = (run[0].address, run[LONG_PLAIN - 1].address);
        let is_close = last.end() <= u64::from(first.offset) + (LONG_PLAIN * PAGE_SIZE) as u64;
        first.place == last.place && is_close && run.iter().all(Piece::is_plain)
    })
}

impl Request {
    /// The request for the first of `pieces`, which is the plan's `nth`, and those that join it.
    fn starting(placement: &Placement, pieces: &[Piece], nth: u32) -> Result<Self> {
        let place = pieces[0].address.place;
        let peb = placement.mapping.resolve(place)?;
        let record = &placement.mapping.get(peb).record;
        let (first, written) = (pieces[0].pages().start, FlashPage(record.pages));
        let (mut end, mut count, mut bytes, mut is_plain) = (first, 0, 0_u32, true);
        let mut previous = None;
        for piece in pieces {
            let follows =
                piece.address.place == place && u64::from(piece.address.offset) == end.offset();
            // The usual piece of a stream, for which there is little to decide.
            if is_plain && follows && piece.is_plain() && end.0.wrapping_sub(first.0) < MAX_PAGES {
                (end, count, bytes) = (end + 1, count + 1, bytes + PAGE_SIZE as u32);
                continue;
            }
            let pages = piece.pages();
            if piece.address.place != place
                || pages.start > end + MAX_GAP
                || pages.end - first > MAX_PAGES
            {
                break;
            }
            let parts_here = match (is_plain, piece.is_plain()) {
                (true, false) => count as usize >= LONG_PLAIN,
                (false, true) => starts_long_plain(&pieces[count as usize..]),
                _ => false,
            };
            if parts_here {
                break;
            }
            if previous.replace(piece.address.offset) != Some(piece.address.offset) {
                bytes = bytes.saturating_add(piece.address.len.into());
            }
            is_plain &= piece.is_plain() && pages.start >= end;
            (end, count) = (end.max(pages.end), count + 1);
        }
        ensure(end <= written, "a piece is outside any log")?;
        Ok(Self {
            place,
            peb,
            erases: record.erases,
            pages: first..end,
            landed: landed(&placement.in_flight, peb, &(FlashPage(0)..written)).end,
            pieces: nth..nth + count,
            bytes,
            is_dense: u64::from(record.live.bytes) * DENSE_SHARE >= written.offset(),
            is_plain,
            source: Source::Device,
        })
    }
}

/// Reads logs and their pieces.
#[derive(Clone, Copy)]
pub(crate) struct LogReader<'a>(pub(crate) &'a Flash);

/// Reads that are still to be made. Their erase blocks are not erased while this exists.
pub(crate) struct ReadPlan<'a> {
    pub(super) flash: &'a Flash,
    /// By address.
    pub(super) pieces: Few<Piece>,
    pub(super) requests: Few<Request>,
    pub(super) in_flight: Vec<InFlight>,
}

impl<'a> LogReader<'a> {
    /// Plans to read `pieces`, each an address and a checksum. The caller keeps them live during
    /// this call.
    pub(crate) fn plan(self, pieces: impl Iterator<Item = (Address, u32)>) -> Result<ReadPlan<'a>> {
        let mut list = Few::with_capacity(pieces.size_hint().0)?;
        for (address, checksum) in pieces {
            list.push(Piece {
                address,
                checksum,
                target: None,
            })?;
        }
        self.plan_pieces(list)
    }

    /// The same for pieces that may have targets.
    #[inline(never)]
    pub(crate) fn plan_pieces(self, mut pieces: Few<Piece>) -> Result<ReadPlan<'a>> {
        sort_by_key(&mut pieces, |piece| {
            u64::from(piece.address.place.0) << u32::BITS | u64::from(piece.address.offset)
        });
        let mut plan = ReadPlan {
            flash: self.0,
            pieces,
            requests: Few::default(),
            in_flight: Vec::new(),
        };
        // After the plan, so that an error releases the lock before the plan unpins.
        let mut placement = self.0.placement.lock();
        let mut nth = 0;
        while let rest @ [_, ..] = &plan.pieces[nth as usize..] {
            let request = Request::starting(&placement, rest, nth)?;
            let peb = request.peb;
            nth = request.pieces.end;
            plan.requests.push(request)?;
            placement.mapping.pin(peb);
        }
        let is_wanted =
            |log: &InFlight| (plan.requests.iter()).any(|it| log.overlaps(it.peb, &it.pages));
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
    /// Whether it takes many requests, or long ones, that each bring little.
    pub(crate) fn is_scattered(&self) -> bool {
        let waste = |it: &Request| match it.is_sparse() {
            true => 1 + (it.pages.end - it.pages.start) / REQUEST_PAGES,
            false => (!it.is_efficient()).into(),
        };
        self.requests.iter().map(waste).sum::<u32>() >= SCATTERED_REQUESTS
    }
}

impl Drop for ReadPlan<'_> {
    fn drop(&mut self) {
        let unpin = |mapping: &mut MappingTable| {
            self.requests.iter().for_each(|it| mapping.unpin(it.peb));
        };
        self.flash.mapping(unpin);
    }
}
