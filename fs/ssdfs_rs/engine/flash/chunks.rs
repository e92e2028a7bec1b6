// SPDX-License-Identifier: GPL-2.0

//! A cache of *chunks*: aligned ranges of an erase block in which small reads have crowded.
//!
//! Diffs, nodes and small files are scattered over their logs, and a request costs a card as much as
//! 36 KiB do. So the third small read in a chunk fetches all of it. Hits earn the right to do that,
//! which keeps random reads of much more than the cache holds from paying for it.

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
const MISSES_BEFORE_LOAD: u8 = 3;
/// The most chunks whose misses are remembered.
const MAX_MISSED: usize = 512;

/// One use of an erase block. What has been written to it never changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Use {
    pub(super) peb: Peb,
    pub(super) erases: u32,
}

/// A chunk, by its first page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Chunk(pub(super) Use, pub(super) FlashPage);

impl Key for Chunk {
    fn bits(self) -> u64 {
        let Self(Use { peb, erases }, first) = self;
        u64::from(erases) << 44 ^ u64::from(peb.0) << 16 ^ u64::from(first.0 / CHUNK_PAGES)
    }
}

/// The chunks of a small read, each with the pages that it has of it, from its own start.
fn parts(of: Use, pages: &Range<FlashPage>) -> impl Iterator<Item = (Chunk, Range<usize>)> {
    let (start, end) = (pages.start.0, pages.end.0);
    let end = if end - start <= SMALL_PAGES { end } else { 0 };
    let firsts = (start - start % CHUNK_PAGES..end).step_by(CHUNK_PAGES as usize);
    firsts.map(move |first| {
        let within = start.saturating_sub(first) as usize..CHUNK_PAGES.min(end - first) as usize;
        (Chunk(of, FlashPage(first)), within)
    })
}

enum Entry {
    Loading,
    /// It is short if its erase block was.
    Ready {
        pages: Arc<Buffer>,
        was_used: bool,
    },
}

#[derive(Default)]
struct State {
    entries: Map<Chunk, Entry>,
    misses: Map<Chunk, u8>,
    /// The most entries.
    limit: usize,
    /// The pages that have been loaded and that no hit has paid for.
    debt: usize,
}

impl State {
    fn evict(&mut self, count: usize) -> usize {
        self.entries
            .evict(count.min(self.entries.len()), |_, entry| match entry {
                Entry::Loading => false,
                Entry::Ready { was_used, .. } => !core::mem::take(was_used),
            })
    }

    /// Counts a miss, and returns whether the caller is to load the chunk.
    fn miss(&mut self, chunk: Chunk) -> Result<bool> {
        self.debt = self.debt.saturating_sub(1);
        let misses = self.misses.remove(chunk).unwrap_or(0).saturating_add(1);
        if misses < MISSES_BEFORE_LOAD || self.debt / CHUNK_PAGES as usize >= self.limit {
            self.misses
                .evict((self.misses.len() >= MAX_MISSED).into(), |_, _| true);
            return self.misses.insert(chunk, misses).map(|_| false);
        }
        if self.entries.len() >= self.limit && self.evict(1) == 0 {
            return Ok(false);
        }
        self.entries.insert(chunk, Entry::Loading)?;
        self.debt += CHUNK_PAGES as usize;
        Ok(true)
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

    /// Holds at most `pages`.
    pub(crate) fn set_limit(&self, pages: usize) {
        let state = &mut *self.state.lock();
        state.limit = pages / CHUNK_PAGES as usize;
        state.evict(state.entries.len().saturating_sub(state.limit));
    }

    /// Announces a read of `pages`, and adds the chunks that the caller has to load to `loads`. Each
    /// comes with its length, as the device has the pages before `landed`.
    pub(super) fn expect(
        &self,
        (of, landed): (Use, FlashPage),
        pages: &Range<FlashPage>,
        loads: &mut Vec<(Chunk, u32)>,
    ) -> Result<()> {
        for (chunk, within) in parts(of, pages).filter(|_| pages.end <= landed) {
            let state = &mut *self.state.lock();
            match state.entries.get(chunk) {
                Some(Entry::Ready { pages, .. }) if pages.len() < within.end * PAGE_SIZE => {}
                Some(_) => continue,
                None => {}
            }
            loads.reserve(1)?;
            if state.miss(chunk)? {
                loads.push((chunk, CHUNK_PAGES.min(landed - chunk.1)))?;
            }
        }
        Ok(())
    }

    /// Ends a load, which may have failed.
    pub(super) fn put(&self, chunk: Chunk, pages: Option<Arc<Buffer>>) {
        let entries = &mut self.state.lock().entries;
        match (pages, entries.get_mut(chunk)) {
            (Some(pages), Some(entry)) => {
                *entry = Entry::Ready {
                    pages,
                    was_used: true,
                }
            }
            _ => drop(entries.remove(chunk)),
        }
        self.loaded.notify_all();
    }

    fn get(&self, chunk: Chunk) -> Option<Arc<Buffer>> {
        let mut state = self.state.lock();
        loop {
            match state.entries.get_mut(chunk)? {
                Entry::Loading => self.loaded.wait(&mut state),
                Entry::Ready { pages, was_used } => {
                    *was_used = true;
                    let pages = pages.clone();
                    state.debt = state.debt.saturating_sub(REQUEST_PAGES as usize);
                    return Some(pages);
                }
            }
        }
    }

    /// A copy of `pages`, if they are cached or being loaded. The caller has ended its own loads.
    pub(super) fn copy(&self, of: Use, pages: &Range<FlashPage>) -> Result<Option<Buffer>> {
        let mut found = [None, None];
        for ((chunk, within), slot) in parts(of, pages).zip(&mut found) {
            let bytes = within.start * PAGE_SIZE..within.end * PAGE_SIZE;
            match self.get(chunk) {
                Some(whole) if whole.len() >= bytes.end => *slot = Some((whole, bytes)),
                _ => return Ok(None),
            }
        }
        let slices = found
            .iter()
            .flatten()
            .map(|(whole, bytes)| &whole[bytes.clone()]);
        let join = || Buffer::joined((pages.end - pages.start) as usize, slices);
        found[0].is_some().then(join).transpose()
    }

    /// Drops the chunks of `pages`, which are not what was written.
    pub(super) fn forget(&self, of: Use, pages: &Range<FlashPage>) {
        let entries = &mut self.state.lock().entries;
        for (chunk, _) in parts(of, pages) {
            if matches!(entries.get(chunk), Some(Entry::Ready { .. })) {
                entries.remove(chunk);
            }
        }
    }

    /// The pages that [`Chunks::shrink`] could free, or 0 if finding out would mean waiting.
    pub(crate) fn evictable(&self) -> usize {
        let state = self.state.try_lock();
        state.map_or(0, |state| state.entries.len() * CHUNK_PAGES as usize)
    }

    /// Frees about `pages`, without waiting for the lock, and returns how many.
    pub(crate) fn shrink(&self, pages: usize) -> usize {
        let (state, count) = (self.state.try_lock(), pages.div_ceil(CHUNK_PAGES as usize));
        state.map_or(0, |mut state| {
            pages.min(state.evict(count) * CHUNK_PAGES as usize)
        })
    }
}
