// SPDX-License-Identifier: GPL-2.0

//! The offset translation table in memory: fragments that are read on demand, and that stay from
//! their first change until the next checkpoint.

use super::apply::Tables;
use super::versions::slot_rows;
use super::Store;
use crate::engine::flash::Fetched;
use crate::engine::format::fragment::{self, FragmentKey, Row, BITMAP_LEN, MAX_ROW_LEN};
use crate::engine::format::record::MAX_RECORD_LEN;
use crate::engine::format::{Segment, PAGE_SIZE, SEGMENT_BLOCKS};
use crate::engine::map::{Key, Map};
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// What saving a changed fragment can cost besides its rows: a piece, and its parent's rows.
const FRAGMENT_COST: u64 = (BITMAP_LEN + MAX_RECORD_LEN + 4 * MAX_ROW_LEN) as u64;
/// Work that has started over this often suspends eviction, so that it is sure to finish.
pub(super) const PATIENCE: u32 = 8;
/// The most fragments that are read together.
const READ_AHEAD: u8 = 16;

impl Key for FragmentKey {
    fn bits(self) -> u64 {
        self.0.rotate_left(8)
    }
}

/// One fragment.
#[derive(Default)]
pub struct Fragment {
    /// By slot.
    pub rows: Vec<Row>,
    /// The slots that have changed since the last checkpoint.
    pub(super) changed: u128,
    /// The slots that its stored diffs replace.
    pub(super) in_diffs: u128,
    /// It has to be written whole, to leave an erase block that is migrating.
    pub(super) must_move: bool,
    is_dirty: bool,
    was_used: bool,
}

impl Fragment {
    /// The fragment whose base and diffs are `pieces`.
    fn decode(pieces: &[Row], fetched: &Fetched) -> Result<Self> {
        let mut decoded = Self {
            was_used: true,
            ..Self::default()
        };
        for row in pieces {
            let bytes = fetched.piece(row.address, row.checksum)?;
            let slots = fragment::apply(bytes, &mut decoded.rows)?;
            decoded.in_diffs |= if row.form.is_diff() { slots } else { 0 };
        }
        Ok(decoded)
    }
}

/// The cached fragments.
pub struct Table {
    fragments: Map<FragmentKey, Fragment>,
    root: Fragment,
    dirty: usize,
    save_cost: u64,
    cache_limit: usize,
    /// While this is above zero nothing is evicted.
    pub(super) holds: u32,
    /// The fragment that the last [`Error::Uncached`] was about.
    missing: FragmentKey,
}

impl Table {
    pub(super) fn new(root: Vec<Row>, cache_limit: usize) -> Self {
        Self {
            fragments: Map::default(),
            root: Fragment {
                rows: root,
                is_dirty: true,
                ..Fragment::default()
            },
            dirty: 0,
            save_cost: 0,
            cache_limit,
            holds: 0,
            missing: FragmentKey::ROOT,
        }
    }

    fn cached(&mut self, key: FragmentKey) -> Option<&mut Fragment> {
        if key == FragmentKey::ROOT {
            return Some(&mut self.root);
        }
        self.fragments.get_mut(key)
    }

    /// Succeeds if the uncached fragment `key` is empty, which its nearest cached ancestor tells.
    fn prove_empty(&mut self, mut key: FragmentKey) -> Result<()> {
        loop {
            let (parent, slot) = key.parent();
            match self.cached(parent) {
                None => key = parent,
                Some(above) if slot_rows(&above.rows, slot).is_empty() => return Ok(()),
                Some(_) => {
                    self.missing = key;
                    return Err(Error::Uncached);
                }
            }
        }
    }

    /// The rows of a fragment.
    pub fn rows(&mut self, key: FragmentKey) -> Result<&[Row]> {
        if self.cached(key).is_none() {
            return self.prove_empty(key).map(|()| &[][..]);
        }
        Ok(self.cached(key).map_or(&[], |fragment| {
            fragment.was_used = true;
            &fragment.rows
        }))
    }

    /// The rows that locate the pieces of the fragment `key`.
    pub fn pieces_of(&mut self, key: FragmentKey) -> Result<&[Row]> {
        let (parent, slot) = key.parent();
        Ok(slot_rows(self.rows(parent)?, slot))
    }

    /// A fragment that is about to change. The caller tells of each slot with [`Table::touch`].
    pub fn edit(&mut self, key: FragmentKey) -> Result<&mut Fragment> {
        if self.cached(key).is_none() {
            self.prove_empty(key)?;
            let (parent, slot) = key.parent();
            self.edit(parent)?.changed |= 1 << slot;
            self.fragments.insert(key, Fragment::default())?;
        }
        if self
            .cached(key)
            .is_some_and(|fragment| !core::mem::replace(&mut fragment.is_dirty, true))
        {
            self.dirty += 1;
            self.save_cost += FRAGMENT_COST;
        }
        self.cached(key).ok_or(Error::Uncached)
    }

    /// Notes that `slot` of a fragment from [`Table::edit`] has changed.
    pub fn touch(&mut self, key: FragmentKey, slot: u8) {
        let Some(fragment) = self.cached(key) else {
            return;
        };
        let rows = slot_rows(&fragment.rows, slot).len();
        // A slot that is counted already has gained at most a diff.
        let new_rows = if fragment.changed >> slot & 1 == 0 {
            rows
        } else {
            usize::from(rows > 1)
        };
        fragment.changed |= 1 << slot;
        self.save_cost += (new_rows * MAX_ROW_LEN) as u64;
    }

    /// Makes the next checkpoint write a fragment whole.
    pub(super) fn relocate(&mut self, key: FragmentKey) -> Result<()> {
        let fragment = self.edit(key)?;
        if !core::mem::replace(&mut fragment.must_move, true) {
            let rows = fragment.rows.len();
            self.save_cost += (rows * MAX_ROW_LEN) as u64;
        }
        Ok(())
    }

    /// The first segment from `from` on that may have rows.
    pub fn next_segment(&mut self, from: Segment) -> Result<Option<Segment>> {
        self.next_below(FragmentKey::ROOT, from)
    }

    /// The slots of an index fragment below which there may be rows.
    pub fn children(&mut self, key: FragmentKey) -> Result<u128> {
        let stored = self
            .rows(key)?
            .iter()
            .fold(0, |slots, row| slots | 1_u128 << row.slot);
        Ok(stored | self.cached(key).map_or(0, |fragment| fragment.changed))
    }

    fn next_below(&mut self, key: FragmentKey, from: Segment) -> Result<Option<Segment>> {
        let present = self.children(key)?;
        let span = SEGMENT_BLOCKS.pow(u32::from(key.level()) - 1);
        for slot in (0..SEGMENT_BLOCKS as u8).filter(|slot| present >> slot & 1 == 1) {
            let child = key.child(slot);
            if child.first_segment().0 + span <= from.0 {
                continue;
            }
            if child.level() == 0 {
                return Ok(Some(child.first_segment()));
            }
            if let Some(found) = self.next_below(child, from)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The number of changed fragments, and the most bytes that saving their changes takes.
    pub(super) fn backlog(&self) -> (usize, u64) {
        (self.dirty, self.save_cost)
    }

    /// The changed fragments of one level, in order.
    pub(super) fn dirty_at(&self, level: u8) -> Result<Vec<FragmentKey>> {
        let mut keys = Vec::new();
        for (key, fragment) in self.fragments.iter() {
            if fragment.is_dirty && key.level() == level {
                keys.push(key)?;
            }
        }
        sort_by_key(&mut keys, |key| *key);
        Ok(keys)
    }

    /// Notes that a fragment is stored, with diffs that replace `in_diffs`.
    pub(super) fn saved(&mut self, key: FragmentKey, in_diffs: u128) {
        let Some(fragment) = self.fragments.get_mut(key) else {
            return;
        };
        *fragment = Fragment {
            rows: core::mem::take(&mut fragment.rows),
            in_diffs,
            ..Fragment::default()
        };
        if fragment.rows.is_empty() {
            self.fragments.remove(key);
        }
        self.dirty -= 1;
    }

    /// Notes that all fragments are stored, and returns the root's rows.
    pub(super) fn all_saved(&mut self) -> &[Row] {
        (self.save_cost, self.root.changed) = (0, 0);
        self.shrink(self.evictable().saturating_sub(self.cache_limit));
        &self.root.rows
    }

    pub(super) fn set_cache_limit(&mut self, limit: usize) {
        self.cache_limit = limit;
    }

    pub(super) fn evictable(&self) -> usize {
        self.fragments.len() - self.dirty
    }

    pub(super) fn shrink(&mut self, count: usize) -> usize {
        let count = if self.holds > 0 {
            0
        } else {
            count.min(self.evictable())
        };
        self.fragments.evict(count, |_, it| {
            !it.is_dirty && !core::mem::take(&mut it.was_used)
        })
    }
}

impl Store {
    /// Runs `work` on the tables, reading the fragments that it lacks.
    ///
    /// If `work` fails with [`Error::Uncached`] it is started again, so it changes nothing first.
    pub fn with_tables<T>(&self, mut work: impl FnMut(&mut Tables) -> Result<T>) -> Result<T> {
        let mut tries = 0;
        let mut tables = self.tables.lock();
        let result = loop {
            match work(&mut tables) {
                Err(Error::Uncached) => tries += 1,
                done => break done,
            }
            tables.table.holds += u32::from(tries == PATIENCE);
            let key = tables.table.missing;
            drop(tables);
            let loaded = self.load_fragment(key);
            tables = self.tables.lock();
            if let Err(error) = loaded {
                break Err(error);
            }
        };
        tables.table.holds -= u32::from(tries >= PATIENCE);
        result
    }

    /// Reads a fragment into the cache, and those that follow it if a reader seems to go in order.
    fn load_fragment(&self, key: FragmentKey) -> Result<()> {
        let (parent, slot) = key.parent();
        let previous = slot.checked_sub(1).map(|slot| parent.child(slot));
        let is_in_order = key.level() == 0
            && previous.is_some_and(|previous| self.tables.lock().table.cached(previous).is_some());
        let ahead = slot..(slot + READ_AHEAD).min(SEGMENT_BLOCKS as u8);
        // A fault in a fragment that nobody asked for must not fail this one.
        if is_in_order && self.load_fragments(parent, ahead).is_ok() {
            return Ok(());
        }
        self.load_fragments(parent, slot..slot + 1)
    }

    /// Reads children of `parent` into the cache, unless another thread gets in the way. Of all
    /// but the first it takes only those that lie close to the one before.
    fn load_fragments(&self, parent: FragmentKey, slots: Range<u8>) -> Result<()> {
        let mut tables = self.tables.lock();
        let mut pieces: Vec<Row> = Vec::new();
        for key in slots.map(|slot| parent.child(slot)) {
            let is_cached = tables.table.cached(key).is_some();
            let own = match tables.table.pieces_of(key) {
                Err(Error::Uncached) | Ok([]) => break,
                own => own?,
            };
            let is_close = |last: &Row| own.iter().all(|row| are_close(last, row));
            if is_cached || !pieces.last().is_none_or(is_close) {
                break;
            }
            pieces.extend_from_slice(own)?;
        }
        let plan = self.plan(pieces.iter())?;
        drop(tables);

        let fetched = plan.fetch()?;
        // The one that was asked for comes last, so that the others cannot evict it.
        for own in pieces.chunk_by(|left, right| left.slot == right.slot).rev() {
            let fragment = Fragment::decode(own, &fetched)?;
            let (key, table) = (parent.child(own[0].slot), &mut self.tables.lock().table);
            if table.pieces_of(key).is_ok_and(|now| now == own) && table.cached(key).is_none() {
                table.shrink((table.evictable() + 1).saturating_sub(table.cache_limit));
                table.fragments.insert(key, fragment)?;
            }
        }
        Ok(())
    }
}

/// Whether reading both pieces costs one request.
fn are_close(left: &Row, right: &Row) -> bool {
    let (left, right) = (left.address, right.address);
    left.place == right.place && left.end().abs_diff(right.offset.into()) < PAGE_SIZE as u64
}
