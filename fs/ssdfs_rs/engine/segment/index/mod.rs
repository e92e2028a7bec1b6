// SPDX-License-Identifier: GPL-2.0

//! The index of logical blocks: the offset table, its versions, and the snapshots that see them.

mod comparing;
pub(crate) mod counting;
pub(super) mod history;
mod linking;
pub(crate) mod loose;
pub(super) mod saving;
pub(crate) mod state;
pub(crate) mod strays;
pub(crate) mod table;
pub(crate) mod ties;
pub(crate) mod versions;

use super::pins::{Pin, Pins, MISSES_BEFORE_PIN};
use crate::engine::error::{ensure, retry_alloc};
use crate::engine::flash::{Fetched, Flash, LogReader, ReadPlan};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::delta::Source;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::{flags, Log};
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::record::Record;
use crate::engine::format::tie::{TieRecord, TieRecords};
use crate::engine::format::{BlockNo, Extent, Segment, SEGMENT_BLOCKS};
use crate::engine::{Error, FlashPage, Result, Stack};
use crate::platform::{new_rwlock, Arc, AtomicCount, ReadGuard, RwLock, Vec, WriteGuard};
use core::ops::Range;
use state::IndexState;
use table::{Fragment, Lookup, Miss, OffsetTable};

/// The most fragments that are read together.
const READ_AHEAD: u8 = 16;

/// The index, with its lock and its loading. Look-ups share the lock.
///
/// # Invariants
///
/// Only the volume's one writer changes what it says. Others add and evict unchanged fragments.
pub(crate) struct Index {
    flash: Arc<Flash>,
    state: RwLock<IndexState>,
    /// The most unchanged fragments to keep.
    cache_limit: AtomicCount,
    pins: Pins,
}

/// Whether reading both pieces costs one request.
fn are_close(left: Address, right: Address) -> bool {
    left.place == right.place && left.end().abs_diff(right.offset.into()) < FlashPage::SIZE
}

impl Index {
    #[inline(never)]
    pub(super) fn new(flash: Arc<Flash>, roots: Roots, cache_limit: usize) -> Result<Self> {
        Ok(Self {
            flash,
            state: new_rwlock!(IndexState::new(roots)?)?,
            cache_limit: AtomicCount::new(cache_limit),
            pins: Pins::default(),
        })
    }

    /// The state, for all that needs no fragment.
    pub(crate) fn lock_shared(&self) -> ReadGuard<'_, IndexState> {
        self.state.read()
    }

    /// Like [`Index::lock_shared`], for the writer.
    pub(crate) fn lock(&self) -> WriteGuard<'_, IndexState> {
        self.state.write()
    }

    /// Runs `work`, again after each fragment that it lacks has been read.
    pub(crate) fn read<T>(&self, mut work: impl FnMut(&IndexState) -> Lookup<T>) -> Result<T> {
        self.loading(|| work(&self.state.read()))
    }

    /// Like [`Index::read`], for the writer, who cannot give up: it waits for memory, and for
    /// reads that fail for a while.
    pub(crate) fn read_patiently<T>(
        &self,
        mut work: impl FnMut(&IndexState) -> Lookup<T>,
    ) -> Result<T> {
        self.flash.media.patiently(|| self.read(&mut work))
    }

    /// Like [`Index::read_patiently`], for work that changes nothing before its last look-up.
    pub(crate) fn change<T>(
        &self,
        mut work: impl FnMut(&mut IndexState) -> Lookup<T>,
    ) -> Result<T> {
        self.flash
            .media
            .patiently(|| self.loading(|| work(&mut self.state.write())))
    }

    fn loading<T>(&self, mut attempt: impl FnMut() -> Lookup<T>) -> Result<T> {
        let (mut misses, mut _pin) = (0, None);
        loop {
            let key = match attempt() {
                Ok(value) => return Ok(value),
                Err(Miss::Failed(error)) => return Err(error),
                Err(Miss::Fragment(key)) => key,
            };
            misses += 1;
            if misses == MISSES_BEFORE_PIN {
                _pin = Some(self.pin());
            }
            self.load_aside(key)?;
        }
    }

    /// Plans to read the pieces of `rows`. The caller holds the lock, or is the writer, which keeps
    /// them live.
    pub(crate) fn plan<'r>(&self, rows: impl Iterator<Item = &'r Row>) -> Result<ReadPlan<'_>> {
        LogReader(&self.flash).plan(rows.map(|row| (row.address, row.checksum)))
    }

    #[inline(never)]
    fn load_aside(&self, key: FragmentKey) -> Result<()> {
        self.flash.media.aside(Stack::Table, &mut || self.load(key))
    }

    /// Reads a fragment into the cache, and those that follow it if a reader seems to go in order.
    #[inline(never)]
    fn load(&self, key: FragmentKey) -> Result<()> {
        let (parent, slot) = key.parent();
        let previous = slot.checked_sub(1).map(|slot| parent.child(slot));
        let is_in_order =
            key.level() == 0 && previous.is_some_and(|it| self.state.read().table.has(it));
        let ahead = slot..(slot + READ_AHEAD).min(SEGMENT_BLOCKS as u8);
        // A fault in a fragment that nobody asked for must not fail this one.
        if is_in_order && self.load_children(parent, ahead).is_ok() {
            return Ok(());
        }
        self.load_children(parent, slot..slot + 1)
    }

    /// Reads children of `parent` into the cache, unless another thread gets in the way.
    fn load_children(&self, parent: FragmentKey, slots: Range<u8>) -> Result<()> {
        let mut pieces = Vec::new();
        let fetched = self
            .plan_children(parent, slots, &mut pieces)?
            .fetch_cached()?;
        self.cache_children(parent, &pieces, &fetched)
    }

    /// Of all children but the first it takes only those that lie close to the one before.
    #[inline(never)]
    fn plan_children(
        &self,
        parent: FragmentKey,
        slots: Range<u8>,
        pieces: &mut Vec<Row>,
    ) -> Result<ReadPlan<'_>> {
        let state = self.state.read();
        for key in slots.map(|slot| parent.child(slot)) {
            let Ok(own @ [_, ..]) = state.table.pieces_of(key) else {
                break;
            };
            let is_close = |last: &Row| own.iter().all(|row| are_close(last.address, row.address));
            if state.table.has(key) || !pieces.last().is_none_or(is_close) {
                break;
            }
            pieces.extend_from_slice(own)?;
        }
        self.plan(pieces.iter())
    }

    #[inline(never)]
    fn cache_children(&self, parent: FragmentKey, pieces: &[Row], fetched: &Fetched) -> Result<()> {
        // The one that was asked for comes last, so that the others cannot evict it.
        for own in pieces.chunk_by(|left, right| left.slot == right.slot).rev() {
            let fragment = Fragment::decode(own, fetched)?;
            let (key, table) = (parent.child(own[0].slot), &mut self.state.write().table);
            if table.pieces_of(key).is_ok_and(|now| now == own) && !table.has(key) {
                self.trim_cache(table, 1);
                table.insert(key, fragment)?;
            }
        }
        Ok(())
    }

    /// Evicts until `more` fragments fit in the cache.
    pub(super) fn trim_cache(&self, table: &mut OffsetTable, more: usize) {
        if self.pins.allow_eviction() {
            table.evict((table.evictable() + more).saturating_sub(self.cache_limit.get()));
        }
    }

    pub(super) fn pin(&self) -> Pin<'_> {
        self.pins.pin()
    }

    pub(super) fn set_cache_limit(&self, limit: usize) {
        self.cache_limit.set(limit);
    }

    /// The number of unchanged fragments, or 0 if finding out would mean waiting.
    pub(super) fn evictable(&self) -> usize {
        self.state.try_read().map_or(0, |it| it.table.evictable())
    }

    /// Evicts up to `count` of them, without waiting for the lock, and returns how many.
    pub(super) fn shrink(&self, count: usize) -> usize {
        let state = self
            .state
            .try_write()
            .filter(|_| self.pins.allow_eviction());
        state.map_or(0, |mut state| state.table.evict(count))
    }

    /// Makes the changes that `log` records. A commit and recovery do it with this same code.
    #[inline(never)]
    pub(crate) fn apply(&self, log: &Log) -> Result<()> {
        let (flash, clock) = (&*self.flash, log.header.clock.get());
        let mut state = self.state.write();
        ensure(clock >= state.clock, "a log turns the clock back")?;
        state.clock = clock;
        drop(state);
        self.apply_ties(log)?;
        for entry in log.entries() {
            let (record, address) = entry?;
            match record {
                // It counts only through the checkpoint that it was written for.
                Record::Piece(piece) if piece.form.class == Class::Table => {}
                Record::Piece(piece) if log.header.has(flags::MIGRATED) => {
                    self.change(|state| state.migrate(flash, &piece, address))?;
                }
                Record::Piece(piece) => {
                    ensure(piece.version == clock, "a new piece has an old version")?;
                    self.change(|state| state.write(flash, &piece, address))?;
                }
                Record::Free(mut rest) => {
                    while rest.len > 0 {
                        let len = rest.len.min(rest.start.left_in_segment());
                        self.change(|state| state.free(flash, Extent { len, ..rest }, clock))?;
                        (rest.start, rest.len) = (rest.start.plus(len), rest.len - len);
                    }
                }
                Record::Sweep(segment) => self.apply_sweep(segment)?,
            }
        }
        Ok(())
    }

    /// A source whose fragment is damaged keeps its pin. Failing would fail every later mount too.
    #[inline(never)]
    fn apply_sweep(&self, segment: Segment) -> Result<()> {
        let (flash, mut sources) = (&*self.flash, linking::FarSegments::default());
        loop {
            let swept = self.change(|state| {
                linking::drop_loose_links(state, flash, segment, &mut sources)?;
                state.sweep(flash, segment)
            });
            match (swept, sources.missing) {
                (Err(Error::Damaged(_) | Error::Corrupt(_)), Some(far)) => {
                    retry_alloc(|| sources.damaged.push(far))?;
                }
                _ => return swept,
            }
        }
    }

    #[inline(never)]
    fn apply_ties(&self, log: &Log) -> Result<()> {
        // A delta's links are made together, which moves the ties after them only once.
        let (mut delta, mut sources) = (BlockNo::END, Vec::new());
        for record in TieRecords::new(&log.records, log.header.clock.get()) {
            match record? {
                TieRecord::Link(block, source) => {
                    if block != delta {
                        self.link(delta, &sources)?;
                        sources.clear();
                        delta = block;
                    }
                    retry_alloc(|| sources.push(source))?;
                }
                TieRecord::SweepFrom(from) => {
                    let sweep = &mut self.state.write().sweep;
                    *sweep = Some(sweep.unwrap_or(from).min(from));
                }
            }
        }
        self.link(delta, &sources)
    }

    fn link(&self, delta: BlockNo, sources: &[Source]) -> Result<()> {
        match sources {
            [] => Ok(()),
            _ => self.change(|state| linking::link(state, delta, sources)),
        }
    }
}
