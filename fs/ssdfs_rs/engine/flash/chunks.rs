// SPDX-License-Identifier: GPL-2.0

//! A cache of pages of logs, for reads that are too small to be efficient.
//!
//! Diffs, nodes and small files are scattered over their logs, and a request costs a card as much as
//! 36 KiB do. So pages that hold more than was wanted are kept, and where small reads crowd, their
//! whole *chunk* is fetched. Hits earn the right to do that, which keeps random reads of much more
//! than the cache holds from paying for it.

use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::map::{Key, Map};
use crate::engine::{FlashPage, Result};
use crate::platform::{new_mutex, Arc, Buffer, Condvar, Mutex, Vec};
use core::ops::Range;

const CHUNK_PAGES: u32 = 64;
/// The pages that take as long to transfer as a request takes to start.
pub(super) const REQUEST_PAGES: u32 = 9;
/// A longer read is efficient as it is. It touches at most two chunks.
const SMALL_PAGES: u32 = CHUNK_PAGES / 2;
/// The misses that get a chunk fetched. Where little is live, they first have to cost as much as it.
const DENSE_MISSES: u8 = 3;
const SPARSE_MISSES: u8 = 8;
/// The most chunks whose misses are remembered.
const MAX_MISSED: usize = 512;

/// Where an entry starts. What one use of an erase block has been given never changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Start {
    pub(super) peb: Peb,
    erases: u32,
    pub(super) page: FlashPage,
}

impl Key for Start {
    fn bits(self) -> u64 {
        u64::from(self.erases) << 44 ^ u64::from(self.peb.0) << 24 ^ u64::from(self.page.0)
    }
}

/// A read, with what the cache goes by.
pub(super) struct Wanted {
    pub(super) peb: Peb,
    pub(super) erases: u32,
    pub(super) pages: Range<FlashPage>,
    /// How far the device has the erase block.
    pub(super) landed: FlashPage,
    /// Whether much of the erase block is live.
    pub(super) is_dense: bool,
    /// The bytes of its pieces.
    pub(super) bytes: usize,
}

impl Wanted {
    fn len(&self) -> u32 {
        self.pages.end - self.pages.start
    }

    fn is_cacheable(&self) -> bool {
        self.len() <= SMALL_PAGES && self.pages.end <= self.landed
    }

    /// The entry that starts at `page`, and its pages that are wanted, up to its `most`.
    fn part(&self, page: u32, most: u32) -> (Start, Range<u32>) {
        let (peb, erases) = (self.peb, self.erases);
        let within = self.pages.start.0.saturating_sub(page)..most.min(self.pages.end.0 - page);
        let page = FlashPage(page);
        (Start { peb, erases, page }, within)
    }

    /// The entry that has just these pages.
    fn own(&self) -> (Start, Range<u32>) {
        self.part(self.pages.start.0, self.len())
    }

    fn chunks(&self) -> impl Iterator<Item = (Start, Range<u32>)> + '_ {
        let firsts = self.pages.start.0 / CHUNK_PAGES * CHUNK_PAGES..self.pages.end.0;
        (firsts.step_by(CHUNK_PAGES as usize)).map(|first| self.part(first, CHUNK_PAGES))
    }
}

struct Entry {
    len: u32,
    /// `None` while they are being read.
    pages: Option<Arc<Buffer>>,
    was_used: bool,
}

#[derive(Default)]
struct State {
    entries: Map<Start, Entry>,
    misses: Map<Start, u8>,
    /// The pages of the entries, and the most that there may be.
    pages: usize,
    limit: usize,
    /// The pages of chunks that no hit has paid for.
    debt: usize,
}

impl State {
    /// Evicts until at most `pages` are left, as far as it can.
    #[inline(never)]
    fn trim(&mut self, pages: usize) {
        while self.pages > pages {
            let evicted = self.entries.evict(1, |_, entry| {
                let goes = entry.pages.is_some() && !core::mem::take(&mut entry.was_used);
                self.pages -= entry.len as usize * usize::from(goes);
                goes
            });
            if evicted == 0 {
                break;
            }
        }
    }

    fn has(&self, (start, within): &(Start, Range<u32>)) -> bool {
        self.entries
            .get(*start)
            .is_some_and(|entry| entry.len >= within.end)
    }

    #[inline(never)]
    fn remove(&mut self, start: Start) {
        self.pages -= self
            .entries
            .remove(start)
            .map_or(0, |entry| entry.len as usize);
    }

    /// Adds an entry that the caller is to load, and lists it in `loads`, if there is room for it.
    fn claim(&mut self, start: Start, len: u32, loads: &mut Vec<(Start, u32)>) -> Result<bool> {
        let Some(others) = self.limit.checked_sub(len as usize) else {
            return Ok(false);
        };
        if self
            .entries
            .get(start)
            .is_some_and(|entry| entry.pages.is_none())
        {
            return Ok(false);
        }
        self.remove(start);
        self.trim(others);
        if self.pages > others {
            return Ok(false);
        }
        loads.reserve(1)?;
        let (pages, was_used) = (None, true);
        self.entries.insert(
            start,
            Entry {
                len,
                pages,
                was_used,
            },
        )?;
        self.pages += len as usize;
        loads.push((start, len)).map(|()| true)
    }

    /// Counts a miss, and returns whether the chunk is worth fetching.
    #[inline(never)]
    fn miss(&mut self, chunk: Start, is_dense: bool) -> Result<bool> {
        self.debt = self.debt.saturating_sub(1);
        let misses = self.misses.remove(chunk).unwrap_or(0).saturating_add(1);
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
        self.misses.insert(chunk, misses).map(|_| false)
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

    /// Announces a read, and adds the entries that the caller has to load to `loads`, with their lengths.
    pub(super) fn expect(&self, wanted: &Wanted, loads: &mut Vec<(Start, u32)>) -> Result<()> {
        if !wanted.is_cacheable() {
            return Ok(());
        }
        let state = &mut *self.state.lock();
        if state.has(&wanted.own()) {
            return Ok(());
        }
        let mut is_covered = true;
        for part in wanted.chunks() {
            let (chunk, len) = (part.0, CHUNK_PAGES.min(wanted.landed - part.0.page));
            is_covered &= state.has(&part)
                || (state.miss(chunk, wanted.is_dense)? && state.claim(chunk, len, loads)?);
        }
        if !is_covered && 2 * wanted.bytes < wanted.len() as usize * PAGE_SIZE {
            state.claim(wanted.own().0, wanted.len(), loads)?;
        }
        Ok(())
    }

    /// Ends a load, which may have failed.
    pub(super) fn put(&self, start: Start, pages: Option<Arc<Buffer>>) {
        let state = &mut *self.state.lock();
        match state.entries.get_mut(start) {
            Some(entry) if pages.is_some() => entry.pages = pages,
            _ => state.remove(start),
        }
        self.loaded.notify_all();
    }

    /// An entry that has the pages `within`, and where their bytes are.
    fn get(&self, part: (Start, Range<u32>)) -> Option<(Arc<Buffer>, Range<usize>)> {
        let (mut state, (start, within)) = (self.state.lock(), part);
        loop {
            let entry = state
                .entries
                .get_mut(start)
                .filter(|entry| entry.len >= within.end)?;
            let Some(pages) = entry.pages.clone() else {
                self.loaded.wait(&mut state);
                continue;
            };
            entry.was_used = true;
            let earned = REQUEST_PAGES * u32::from(entry.len > SMALL_PAGES);
            state.debt = state.debt.saturating_sub(earned as usize);
            return Some((
                pages,
                within.start as usize * PAGE_SIZE..within.end as usize * PAGE_SIZE,
            ));
        }
    }

    /// A copy of what is `wanted`, if it is cached or being loaded. The caller has ended its own loads.
    pub(super) fn copy(&self, wanted: &Wanted) -> Result<Option<Buffer>> {
        if !wanted.is_cacheable() {
            return Ok(None);
        }
        let mut found = [self.get(wanted.own()), None];
        if found[0].is_none() {
            for (part, slot) in wanted.chunks().zip(&mut found) {
                *slot = self.get(part);
                if slot.is_none() {
                    return Ok(None);
                }
            }
        }
        let slices = found
            .iter()
            .flatten()
            .map(|(whole, bytes)| &whole[bytes.clone()]);
        Buffer::joined(wanted.len() as usize, slices).map(Some)
    }

    /// Drops what it has of a read that has given something else than was written.
    pub(super) fn forget(&self, wanted: &Wanted) {
        let state = &mut *self.state.lock();
        for (start, _) in wanted.chunks().chain([wanted.own()]) {
            if state
                .entries
                .get(start)
                .is_some_and(|entry| entry.pages.is_some())
            {
                state.remove(start);
            }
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
