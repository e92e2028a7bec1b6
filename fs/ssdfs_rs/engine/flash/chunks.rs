// SPDX-License-Identifier: GPL-2.0

//! A cache of pages of logs, for reads that are too small to be efficient.
//!
//! Diffs, nodes and small files are scattered over their logs, and a request costs a card as much as
//! 36 KiB do. So pages that hold more than was wanted are kept, by the *chunk* that they lie in, and
//! a miss can load more of its chunk:
//!
//! - The pages near it that a scan of a file has *foreseen*.
//! - Otherwise all of it, on a *guess*, where small reads crowd. Hits earn the right to guess, which
//!   keeps random reads of much more than the cache holds from paying for it.

use super::fetched::Bytes;
use super::request::{Piece, Request, MAX_GAP, REQUEST_PAGES};
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::map::{Key, Map};
use crate::engine::media::{Media, ReadRequest};
use crate::engine::{FlashPage, Result};
use crate::platform::{new_mutex, Arc, Buffer, Condvar, Guard, Mutex, Vec};
use core::ops::Range;

/// A bit for each page of a chunk.
type PageSet = u64;

const CHUNK_PAGES: u32 = PageSet::BITS;
/// The most that one request loads.
const JOINED_CHUNKS: u32 = 4;
/// The misses that lead to a guess. Where little is live, they first have to cost as much as it.
const DENSE_MISSES: u8 = 3;
const SPARSE_MISSES: u8 = 8;
/// The most chunks whose misses are remembered, and whose foreseen pages are.
const MAX_MISSED: usize = 512;
const MAX_FORESEEN: usize = 2048;

/// Names a chunk. What one use of an erase block has been given never changes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ChunkKey {
    peb: Peb,
    erases: u32,
    first: FlashPage,
}

impl Key for ChunkKey {
    fn bits(self) -> u64 {
        u64::from(self.erases) << 44 ^ u64::from(self.peb.0) << 24 ^ u64::from(self.first.0)
    }
}

impl ChunkKey {
    fn of(request: &Request, page: FlashPage) -> Self {
        Self {
            peb: request.peb,
            erases: request.erases,
            first: FlashPage(page.0 / CHUNK_PAGES * CHUNK_PAGES),
        }
    }

    /// The chunks that `request` overlaps.
    fn all_of(request: &Request) -> impl Iterator<Item = Self> + '_ {
        let firsts = Self::of(request, request.pages.start).first.0..request.pages.end.0;
        (firsts.step_by(CHUNK_PAGES as usize)).map(|page| Self::of(request, FlashPage(page)))
    }

    /// Those of `pages` that are in this chunk.
    fn set(self, pages: Range<FlashPage>) -> PageSet {
        let below = |page: FlashPage| {
            let count = page.0.saturating_sub(self.first.0);
            !PageSet::MAX.checked_shl(count).unwrap_or(0)
        };
        below(pages.end) & !below(pages.start)
    }

    /// The pages of this chunk that `pieces` are in.
    fn set_of(self, pieces: &[Piece]) -> PageSet {
        pieces.iter().fold(0, |set, it| set | self.set(it.pages()))
    }

    /// The requests for `pages`: they read through short gaps, but not through what is `barred`.
    fn requests(self, mut pages: PageSet, barred: PageSet) -> impl Iterator<Item = Load> {
        core::iter::from_fn(move || {
            let mut load: Option<Range<FlashPage>> = None;
            while pages != 0 {
                let page = self.first + pages.trailing_zeros();
                let so_far = load.get_or_insert(page..page);
                if page - so_far.end > MAX_GAP || self.set(so_far.end..page) & barred != 0 {
                    break;
                }
                (so_far.end, pages) = (page + 1, pages & (pages - 1));
            }
            load.map(|pages| Load { chunk: self, pages })
        })
    }
}

/// Pages of one chunk that somebody has undertaken to read for the cache.
pub(super) struct Load {
    chunk: ChunkKey,
    pages: Range<FlashPage>,
}

impl Load {
    fn set(&self) -> PageSet {
        self.chunk.set(self.pages.clone())
    }

    pub(super) fn len(&self) -> usize {
        (self.pages.end - self.pages.start) as usize
    }

    /// Whether one request is to read both.
    pub(super) fn is_followed_by(&self, next: &Self) -> bool {
        (self.chunk.peb, self.pages.end) == (next.chunk.peb, next.pages.start)
            && next.pages.start.0 % (JOINED_CHUNKS * CHUNK_PAGES) != 0
    }

    /// The one request for `loads`, which follow each other.
    pub(super) fn request(loads: &[Self], media: &Media) -> ReadRequest {
        let pages = loads[0].pages.start..loads[loads.len() - 1].pages.end;
        media.request(loads[0].chunk.peb, pages)
    }
}

#[derive(Default)]
struct Chunk {
    /// What each load has brought. They do not overlap.
    buffers: Vec<(PageSet, Arc<Buffer>)>,
    /// The pages of those, and the ones that are `loading`.
    held: PageSet,
    loading: PageSet,
    is_guess: bool,
    was_used: bool,
}

#[derive(Default)]
struct State {
    chunks: Map<ChunkKey, Chunk>,
    misses: Map<ChunkKey, u8>,
    foreseen: Map<ChunkKey, PageSet>,
    /// The pages that are held, and the most that may be.
    pages: usize,
    limit: usize,
    /// The pages of guesses that no hit has paid for.
    debt: usize,
}

impl State {
    /// Evicts until at most `pages` are left, as far as it can.
    #[inline(never)]
    fn trim(&mut self, pages: usize) {
        while self.pages > pages {
            let evicted = self.chunks.evict(1, |_, chunk| {
                let goes = chunk.loading == 0 && !core::mem::take(&mut chunk.was_used);
                self.pages -= chunk.held.count_ones() as usize * usize::from(goes);
                goes
            });
            if evicted == 0 {
                break;
            }
        }
    }

    /// Gives up `pages` of a chunk, which cut no buffer in two.
    #[inline(never)]
    fn release(&mut self, key: ChunkKey, pages: PageSet) {
        if let Some(chunk) = self.chunks.get_mut(key) {
            self.pages -= (chunk.held & pages).count_ones() as usize;
            chunk.held &= !pages;
            chunk.buffers.retain(|(set, _)| set & pages == 0);
            if chunk.held == 0 {
                self.chunks.remove(key);
            }
        }
    }

    /// The pages of a chunk that are held, and those of them that are being loaded.
    fn held(&self, key: ChunkKey) -> (PageSet, PageSet) {
        (self.chunks.get(key)).map_or((0, 0), |chunk| (chunk.held, chunk.loading))
    }

    /// Adds `load` to `loads` if there is room for it. It replaces the buffers that lie in its gaps.
    #[inline(never)]
    fn claim(&mut self, load: Load, is_guess: bool, loads: &mut Vec<Load>) -> Result<()> {
        let (key, pages) = (load.chunk, load.set());
        let Some(others) = self.limit.checked_sub(pages.count_ones() as usize) else {
            return Ok(());
        };
        self.release(key, pages);
        self.trim(others);
        if self.pages > others {
            return Ok(());
        }
        loads.reserve(1)?;
        if self.chunks.get(key).is_none() {
            self.chunks.insert(key, Chunk::default())?;
        }
        if let Some(chunk) = self.chunks.get_mut(key) {
            (chunk.held, chunk.loading) = (chunk.held | pages, chunk.loading | pages);
            (chunk.is_guess, chunk.was_used) = (chunk.is_guess || is_guess, true);
            self.pages += pages.count_ones() as usize;
        }
        self.unforesee(key, pages);
        loads.push(load)
    }

    /// Each foreseen page is loaded for that only once, which bounds the cost of a wrong forecast.
    fn unforesee(&mut self, key: ChunkKey, pages: PageSet) {
        if let Some(foreseen) = self.foreseen.get_mut(key) {
            *foreseen &= !pages;
            if *foreseen == 0 {
                self.foreseen.remove(key);
            }
        }
    }

    /// Counts a miss, and returns whether the whole chunk is worth fetching.
    #[inline(never)]
    fn miss(&mut self, key: ChunkKey, is_dense: bool) -> Result<bool> {
        self.debt = self.debt.saturating_sub(1);
        let misses = self.misses.remove(key).unwrap_or(0).saturating_add(1);
        let enough = if is_dense {
            DENSE_MISSES
        } else {
            SPARSE_MISSES
        };
        if misses >= enough && self.debt < self.limit {
            self.debt += CHUNK_PAGES as usize;
            return Ok(true);
        }
        self.misses
            .evict((self.misses.len() >= MAX_MISSED).into(), |_, _| true);
        self.misses.insert(key, misses).map(|_| false)
    }

    /// Claims what is worth loading now that `request` is `missing` pages of a chunk. If it
    /// `keeps` them, that is at least those.
    #[inline(never)]
    fn serve(
        &mut self,
        request: &Request,
        (key, missing): (ChunkKey, PageSet),
        (keeps, may_guess): (bool, bool),
        loads: &mut Vec<Load>,
    ) -> Result<()> {
        let foreseen = self.foreseen.get(key).copied().unwrap_or(0);
        let is_guess = may_guess && foreseen == 0 && self.miss(key, request.is_dense)?;
        let (held, loading) = self.held(key);
        let others = match is_guess {
            true => key.set(FlashPage(0)..request.landed),
            false => foreseen,
        } & !held;
        let own = key.set(request.pages.clone());
        // A page that is not a block of its own may have pieces for the rest of a scan.
        let keeps = keeps || !request.is_plain && foreseen & missing != 0;
        // A request that is read whole takes its gaps along, or the next chunk would cut it in two.
        let needed = if own & held == 0 { own } else { missing };
        for load in key.requests(others | needed, loading) {
            let is_needed = load.set() & missing != 0;
            if is_guess || is_needed && (keeps || load.set() & !own != 0) {
                self.claim(load, is_guess, loads)?;
            }
        }
        self.unforesee(key, missing);
        Ok(())
    }
}

/// The cache. No other lock is taken under its own.
pub(crate) struct Chunks {
    state: Mutex<State>,
    /// Signals the end of a load.
    loaded: Condvar,
}

impl Chunks {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            state: new_mutex!(State::default())?,
            loaded: Condvar::new()?,
        })
    }

    /// Holds at most `pages`, in whole chunks.
    pub(crate) fn set_limit(&self, pages: usize) {
        let state = &mut *self.state.lock();
        state.limit = pages - pages % CHUNK_PAGES as usize;
        state.trim(state.limit);
    }

    /// Notes that `request`, which has `pieces`, is likely to come soon.
    pub(super) fn foresee(&self, request: &Request, pieces: &[Piece]) -> Result<()> {
        if request.is_efficient() || !request.has_landed() {
            return Ok(());
        }
        let foreseen = &mut self.state.lock().foreseen;
        for key in ChunkKey::all_of(request) {
            let pages = foreseen.remove(key).unwrap_or(0) | key.set_of(pieces);
            foreseen.evict((foreseen.len() >= MAX_FORESEEN).into(), |_, _| true);
            foreseen.insert(key, pages)?;
        }
        Ok(())
    }

    /// Announces `request`, which has `pieces`, and returns whether the cache takes it on. It adds
    /// to `loads` what the caller has to read and [put](Chunks::put), even after an error.
    pub(super) fn expect(
        &self,
        request: &Request,
        pieces: &[Piece],
        may_guess: bool,
        loads: &mut Vec<Load>,
    ) -> Result<bool> {
        if request.is_efficient() || !request.has_landed() {
            return Ok(false);
        }
        let state = &mut *self.state.lock();
        let (mut keeps, mut is_covered) = (request.is_sparse(), true);
        for key in ChunkKey::all_of(request) {
            let wanted = key.set_of(pieces);
            let (held, is_guess) = state.chunks.get_mut(key).map_or((0, false), |chunk| {
                chunk.was_used = true;
                (chunk.held & wanted, chunk.is_guess)
            });
            if held != wanted {
                let choices = (keeps || held != 0, may_guess);
                state.serve(request, (key, wanted & !held), choices, loads)?;
                is_covered &= wanted & !state.held(key).0 == 0;
            } else if is_guess {
                state.debt = state.debt.saturating_sub(REQUEST_PAGES as usize);
            }
            // Having a part, it takes the rest too.
            keeps |= is_covered;
        }
        Ok(is_covered)
    }

    /// Ends a load, which may have failed.
    pub(super) fn put(&self, load: &Load, buffer: Option<Arc<Buffer>>) {
        let (state, pages) = (&mut *self.state.lock(), load.set());
        if let Some(chunk) = state.chunks.get_mut(load.chunk) {
            chunk.loading &= !pages;
            if buffer.is_none_or(|buffer| chunk.buffers.push((pages, buffer)).is_err()) {
                state.release(load.chunk, pages);
            }
        }
        self.loaded.notify_all();
    }

    /// The buffer that has `page`, and the pages that it holds.
    fn buffer_at(
        &self,
        state: &mut Guard<'_, State>,
        request: &Request,
        page: FlashPage,
    ) -> Option<(Arc<Buffer>, Range<FlashPage>)> {
        let key = ChunkKey::of(request, page);
        let bit = key.set(page..page + 1);
        while state.held(key).1 & bit != 0 {
            self.loaded.wait(state);
        }
        let buffers = &state.chunks.get(key)?.buffers;
        let (pages, buffer) = buffers.iter().find(|(pages, _)| pages & bit != 0)?;
        let first = key.first + pages.trailing_zeros();
        let end = first + (buffer.len() / PAGE_SIZE) as u32;
        Some((buffer.clone(), first..end))
    }

    /// `pages` of the erase block of `request`, if they are cached or being loaded. The caller has
    /// ended its own loads.
    pub(super) fn get(&self, request: &Request, pages: Range<FlashPage>) -> Result<Option<Bytes>> {
        let (mut state, mut parts, mut at) = (self.state.lock(), Vec::new(), pages.start);
        while at < pages.end {
            let Some((buffer, has)) = self.buffer_at(&mut state, request, at) else {
                return Ok(None);
            };
            if at == pages.start && pages.end <= has.end {
                return Ok(Some(Bytes::Shared(buffer, has.start)));
            }
            parts.push((buffer, (at - has.start) as usize * PAGE_SIZE))?;
            at = has.end;
        }
        drop(state);
        let slices = parts.iter().map(|(buffer, from)| &buffer[*from..]);
        let joined = Buffer::joined((pages.end - pages.start) as usize, slices)?;
        Ok(Some(Bytes::Own(joined)))
    }

    /// Drops the chunks of a request that has given something else than was written.
    pub(super) fn forget(&self, request: &Request) {
        let state = &mut *self.state.lock();
        for key in ChunkKey::all_of(request) {
            state.release(key, !state.held(key).1);
        }
    }

    /// The pages that [`Chunks::shrink`] could free, or 0 if finding out would mean waiting.
    pub(crate) fn evictable(&self) -> usize {
        self.state.try_lock().map_or(0, |state| state.pages)
    }

    /// Frees at least `pages` if it can, without waiting for the lock. Returns how many, up to that.
    pub(crate) fn shrink(&self, pages: usize) -> usize {
        self.state.try_lock().map_or(0, |mut state| {
            let before = state.pages;
            state.trim(before.saturating_sub(pages));
            pages.min(before - state.pages)
        })
    }
}
