// SPDX-License-Identifier: GPL-2.0

//! The offset translation table in memory: fragments that are read on demand, and that stay from
//! their first change until the next checkpoint.

use super::versions::slot_rows;
use crate::engine::flash::Fetched;
use crate::engine::format::fragment::{FragmentKey, Row, BITMAP_LEN, MAX_ROW_LEN};
use crate::engine::format::record::MAX_RECORD_LEN;
use crate::engine::format::tie::{apply_fragment, slot_ties, Tie};
use crate::engine::format::{Segment, SEGMENT_BLOCKS};
use crate::engine::map::{Key, Map};
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::{AtomicFlag, Vec};
use core::ops::Range;

/// What saving a changed fragment can cost besides its rows: a piece, and its parent's rows.
pub(crate) const FRAGMENT_COST: u64 = (BITMAP_LEN + MAX_RECORD_LEN + 4 * MAX_ROW_LEN) as u64;

/// Why work on the offset table has ended early.
pub(crate) enum Miss {
    /// It needs this fragment from the device, and has changed nothing.
    Fragment(FragmentKey),
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The result of work on the offset table.
pub(crate) type Lookup<T> = core::result::Result<T, Miss>;

impl Key for FragmentKey {
    fn bits(self) -> u64 {
        self.0
    }
}

/// One fragment.
#[derive(Default)]
#[allow(unreachable_pub, reason = "the facade exports it")]
pub struct Fragment {
    /// By slot.
    pub rows: Vec<Row>,
    /// By slot. Only a leaf has any.
    pub(crate) ties: Vec<Tie>,
    /// The slots that have changed since the last checkpoint.
    pub(crate) changed: u128,
    /// The slots that its stored diffs replace.
    pub(crate) in_diffs: u128,
    /// It has to be written whole, to leave an erase block that is migrating.
    pub(crate) must_move: bool,
    is_dirty: bool,
    was_used: AtomicFlag,
}

impl Fragment {
    /// The fragment whose base and diffs are `pieces`.
    #[inline(never)]
    pub(crate) fn decode(pieces: &[Row], fetched: &Fetched) -> Result<Self> {
        let mut decoded = Self {
            was_used: AtomicFlag::new(true),
            ..Self::default()
        };
        for row in pieces {
            let bytes = fetched.piece(row.address, row.checksum)?;
            let slots = apply_fragment(bytes, &mut decoded.rows, &mut decoded.ties)?;
            decoded.in_diffs |= if row.form.is_diff() { slots } else { 0 };
        }
        Ok(decoded)
    }
}

/// Puts `items` in the place of `range`, and moves the rest of `list` once. It allocates only to grow.
pub(super) fn splice<T: Copy>(
    list: &mut Vec<T>,
    range: Range<usize>,
    items: impl ExactSizeIterator<Item = T> + Clone,
) -> Result<()> {
    let (rest, end) = (range.end..list.len(), range.start + items.len());
    if end != range.end {
        list.extend(items.clone().skip(range.len()))?;
        list.copy_within(rest.clone(), end);
        list.truncate(end + rest.len());
    }
    for (place, item) in list[range.start..].iter_mut().zip(items) {
        *place = item;
    }
    Ok(())
}

/// The cached fragments.
pub(crate) struct OffsetTable {
    fragments: Map<FragmentKey, Fragment>,
    root: Fragment,
    dirty: usize,
    save_cost: u64,
}

impl OffsetTable {
    pub(crate) fn new(root: Vec<Row>) -> Self {
        Self {
            fragments: Map::default(),
            root: Fragment {
                rows: root,
                is_dirty: true,
                ..Fragment::default()
            },
            dirty: 0,
            save_cost: 0,
        }
    }

    fn cached(&self, key: FragmentKey) -> Option<&Fragment> {
        if key == FragmentKey::ROOT {
            return Some(&self.root);
        }
        self.fragments.get(key)
    }

    fn cached_mut(&mut self, key: FragmentKey) -> Option<&mut Fragment> {
        if key == FragmentKey::ROOT {
            return Some(&mut self.root);
        }
        self.fragments.get_mut(key)
    }

    pub(crate) fn has(&self, key: FragmentKey) -> bool {
        self.cached(key).is_some()
    }

    /// Caches a fragment that has been read.
    pub(crate) fn insert(&mut self, key: FragmentKey, fragment: Fragment) -> Result<()> {
        self.fragments.insert(key, fragment).map(drop)
    }

    /// Succeeds if the uncached fragment `key` is empty, which its nearest cached ancestor tells.
    fn prove_empty(&self, mut key: FragmentKey) -> Lookup<()> {
        loop {
            let (parent, slot) = key.parent();
            match self.cached(parent) {
                None => key = parent,
                Some(above) if slot_rows(&above.rows, slot).is_empty() => return Ok(()),
                Some(_) => return Err(Miss::Fragment(key)),
            }
        }
    }

    /// The rows of a fragment.
    pub(crate) fn rows(&self, key: FragmentKey) -> Lookup<&[Row]> {
        let Some(fragment) = self.cached(key) else {
            return self.prove_empty(key).map(|()| &[][..]);
        };
        fragment.was_used.raise();
        Ok(&fragment.rows)
    }

    /// The rows and the ties of `segment`.
    pub(crate) fn leaf(&self, segment: Segment) -> Lookup<(&[Row], &[Tie])> {
        let key = FragmentKey::leaf(segment);
        let Some(fragment) = self.cached(key) else {
            return self.prove_empty(key).map(|()| (&[][..], &[][..]));
        };
        fragment.was_used.raise();
        Ok((&fragment.rows, &fragment.ties))
    }

    /// The rows that locate the pieces of the fragment `key`.
    pub(crate) fn pieces_of(&self, key: FragmentKey) -> Lookup<&[Row]> {
        let (parent, slot) = key.parent();
        Ok(slot_rows(self.rows(parent)?, slot))
    }

    /// A fragment that is about to change. The caller tells of each slot with [`OffsetTable::touch`].
    pub(crate) fn edit(&mut self, key: FragmentKey) -> Lookup<&mut Fragment> {
        if !self.has(key) {
            self.create(key)?;
        }
        self.mark_dirty(key)
    }

    /// Makes the empty fragment `key` and those above it, from the top down, by a loop to spare the stack.
    #[inline(never)]
    fn create(&mut self, key: FragmentKey) -> Lookup<()> {
        while !self.has(key) {
            self.prove_empty(key)?;
            let mut highest = key;
            while !self.has(highest.parent().0) {
                highest = highest.parent().0;
            }
            let (parent, slot) = highest.parent();
            self.mark_dirty(parent)?.changed |= 1 << slot;
            self.fragments.insert(highest, Fragment::default())?;
        }
        Ok(())
    }

    fn mark_dirty(&mut self, key: FragmentKey) -> Lookup<&mut Fragment> {
        let fragment = match key {
            FragmentKey::ROOT => &mut self.root,
            _ => self.fragments.get_mut(key).ok_or(Miss::Fragment(key))?,
        };
        if !core::mem::replace(&mut fragment.is_dirty, true) {
            self.dirty += 1;
            self.save_cost += FRAGMENT_COST;
        }
        Ok(fragment)
    }

    /// Notes that `slot` of a fragment from [`OffsetTable::edit`] has changed.
    pub(crate) fn touch(&mut self, key: FragmentKey, slot: u8) {
        let Some(fragment) = self.cached_mut(key) else {
            return;
        };
        let rows = slot_rows(&fragment.rows, slot).len();
        // A slot that is counted already has gained at most a diff.
        let new_rows = if fragment.changed >> slot & 1 == 0 {
            rows + slot_ties(&fragment.ties, slot).len()
        } else {
            usize::from(rows > 1)
        };
        fragment.changed |= 1 << slot;
        self.save_cost += (new_rows * MAX_ROW_LEN) as u64;
    }

    /// Like [`OffsetTable::touch`], for a slot that has gained no row and `new` ties.
    pub(crate) fn touch_ties(&mut self, key: FragmentKey, slot: u8, new: u64) {
        match self
            .cached(key)
            .is_some_and(|it| it.changed >> slot & 1 == 1)
        {
            true => self.save_cost += new * MAX_ROW_LEN as u64,
            false => self.touch(key, slot),
        }
    }

    /// Makes the next checkpoint write a fragment whole.
    pub(crate) fn relocate(&mut self, key: FragmentKey) -> Lookup<()> {
        let fragment = self.edit(key)?;
        if !core::mem::replace(&mut fragment.must_move, true) {
            let rows = fragment.rows.len() + fragment.ties.len();
            self.save_cost += (rows * MAX_ROW_LEN) as u64;
        }
        Ok(())
    }

    /// The first segment from `from` on that may have rows.
    pub(crate) fn next_segment(&self, from: Segment) -> Lookup<Option<Segment>> {
        self.next_below(FragmentKey::ROOT, from)
    }

    /// The slots of an index fragment below which there may be rows.
    pub(crate) fn children(&self, key: FragmentKey) -> Lookup<u128> {
        let stored = self
            .rows(key)?
            .iter()
            .fold(0, |slots, row| slots | 1_u128 << row.slot);
        Ok(stored | self.cached(key).map_or(0, |fragment| fragment.changed))
    }

    fn next_below(&self, key: FragmentKey, from: Segment) -> Lookup<Option<Segment>> {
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
    pub(crate) fn backlog(&self) -> (usize, u64) {
        (self.dirty, self.save_cost)
    }

    /// The changed fragments of one level, in order.
    pub(crate) fn dirty_at(&self, level: u8) -> Result<Vec<FragmentKey>> {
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
    pub(crate) fn saved(&mut self, key: FragmentKey, in_diffs: u128) {
        let Some(fragment) = self.fragments.get_mut(key) else {
            return;
        };
        *fragment = Fragment {
            rows: core::mem::take(&mut fragment.rows),
            ties: core::mem::take(&mut fragment.ties),
            in_diffs,
            ..Fragment::default()
        };
        if fragment.rows.is_empty() {
            self.fragments.remove(key);
        }
        self.dirty -= 1;
    }

    /// Notes that all fragments are stored, and returns the root's rows.
    pub(crate) fn all_saved(&mut self) -> &[Row] {
        (self.save_cost, self.root.changed) = (0, 0);
        &self.root.rows
    }

    pub(crate) fn evictable(&self) -> usize {
        self.fragments.len() - self.dirty
    }

    /// Evicts up to `count` unchanged fragments, and returns how many.
    pub(crate) fn evict(&mut self, count: usize) -> usize {
        let count = count.min(self.evictable());
        self.fragments
            .evict(count, |_, it| !it.is_dirty && !it.was_used.swap(false))
    }
}

#[cfg(all(test, not(MODULE)))]
mod tests {
    use super::{splice, Vec};

    #[test]
    fn splicing_grows_shrinks_and_replaces() {
        let ranges = (0..=4).flat_map(|start| (start..=4).map(move |end| start..end));
        for (range, count) in ranges.flat_map(|it| (0..4).map(move |count| (it.clone(), count))) {
            let mut model = std::vec![1_u8, 2, 3, 4];
            let mut list = Vec::copy_of(&model).unwrap();
            splice(&mut list, range.clone(), 10..10 + count).unwrap();
            model.splice(range, 10..10 + count);
            assert_eq!(*list, *model);
        }
    }
}
