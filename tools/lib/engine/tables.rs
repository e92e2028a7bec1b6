// SPDX-License-Identifier: GPL-2.0

//! The index's state, as the released `Tables`. It is moved out of the index for each call.

use super::flash::Flash;
use super::segment::table::Fragment;
use super::segment::{View, Views};
use crate::counters::BlockCounts;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::index::table::{Lookup, Miss, OffsetTable};
use crate::engine::segment::index::versions::slot_rows;
use crate::format::checkpoint::{Ledger, Roots};
use crate::format::fragment::{FragmentKey, Row};
use crate::format::piece::Address;
use crate::format::record::Descriptor;
use crate::format::snapshot::History;
use crate::format::{BlockNo, Segment};
use crate::{Error, Result};
use core::mem::swap;

/// The state that the logs so far amount to.
pub struct Tables {
    /// The offset table.
    pub table: Table,
    /// The snapshots.
    pub history: History,
    /// What each view sees.
    pub views: Views,
    /// The version of the last transaction.
    pub clock: u64,
    /// The space in use.
    pub ledger: Ledger,
    /// The segment from which a deleted snapshot's versions are still to be dropped.
    pub sweep: Option<Segment>,
}

/// The cached fragments.
pub struct Table {
    inner: OffsetTable,
    /// The counts of the blocks. They are dropped when a caller edits rows, to be made afresh.
    blocks: Option<BlockCounts>,
    /// The fragment that the last [`Error::Uncached`] was about.
    missing: FragmentKey,
}

/// `lookup` as the release had it, which notes in `missing` what it lacks.
fn found<T>(lookup: Lookup<T>, missing: &mut FragmentKey) -> Result<T> {
    lookup.map_err(|miss| match miss {
        Miss::Failed(error) => error,
        Miss::Fragment(key) => {
            *missing = key;
            Error::Uncached
        }
    })
}

/// Tables and a state that have changed their contents, until this is dropped.
struct Lent<'a>(&'a mut Tables, &'a mut IndexState);

impl<'a> Lent<'a> {
    fn new(tables: &'a mut Tables, state: &'a mut IndexState) -> Self {
        let mut lent = Self(tables, state);
        lent.exchange();
        lent
    }

    fn exchange(&mut self) {
        let IndexState {
            table,
            history,
            views,
            clock,
            ledger,
            sweep,
            blocks,
            new_waste: _,
            is_repacking: _,
        } = self.1;
        swap(&mut self.0.table.inner, table);
        swap(&mut self.0.table.blocks, blocks);
        swap(&mut self.0.history, history);
        swap(&mut self.0.views, views);
        swap(&mut self.0.clock, clock);
        swap(&mut self.0.ledger, ledger);
        swap(&mut self.0.sweep, sweep);
    }
}

impl Drop for Lent<'_> {
    fn drop(&mut self) {
        self.exchange();
    }
}

impl Tables {
    /// Empty tables, which stand in the index while a caller works on the real ones.
    pub(super) fn blank() -> Result<Self> {
        let IndexState {
            table,
            history,
            views,
            clock,
            ledger,
            sweep,
            blocks,
            new_waste: _,
            is_repacking: _,
        } = IndexState::new(Roots::default())?;
        let table = Table {
            inner: table,
            blocks,
            missing: FragmentKey::ROOT,
        };
        Ok(Self {
            table,
            history,
            views,
            clock,
            ledger,
            sweep,
        })
    }

    /// Runs `work` once on `state`. Its own failure is inside, where the index does not retry it.
    pub(super) fn attempt<T>(
        &mut self,
        state: &mut IndexState,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Lookup<Result<T>> {
        let lent = Lent::new(self, state);
        let live_first = lent.0.history.live_first;
        let result = work(lent.0);
        if lent.0.history.live_first != live_first {
            lent.0.table.blocks = None;
        }
        match result {
            Err(Error::Uncached) => Err(Miss::Fragment(lent.0.table.missing)),
            done => Ok(done),
        }
    }

    /// The rows of `block`, in all views.
    pub fn rows(&mut self, block: BlockNo) -> Result<&[Row]> {
        Ok(slot_rows(
            self.table.rows(FragmentKey::leaf(block.segment()))?,
            block.slot(),
        ))
    }

    /// The base and the diffs of `block` in `view`. A free block has none.
    pub fn chain(
        &mut self,
        view: View,
        block: BlockNo,
    ) -> Result<impl DoubleEndedIterator<Item = &Row> + Clone> {
        let rows = slot_rows(
            self.table.rows(FragmentKey::leaf(block.segment()))?,
            block.slot(),
        );
        Ok(self.views.get(view)?.chain(rows)?.rows(rows))
    }

    /// Adds a new piece.
    pub fn write(&mut self, flash: &Flash, piece: &Descriptor, address: Address) -> Result<()> {
        let mut state = IndexState::new(Roots::default())?;
        let written = Lent::new(self, &mut state)
            .1
            .write(&flash.inner, piece, address);
        found(written, &mut self.table.missing)
    }
}

impl Table {
    /// The rows of a fragment.
    pub fn rows(&mut self, key: FragmentKey) -> Result<&[Row]> {
        found(self.inner.rows(key), &mut self.missing)
    }

    /// The rows that locate the pieces of the fragment `key`.
    pub fn pieces_of(&mut self, key: FragmentKey) -> Result<&[Row]> {
        found(self.inner.pieces_of(key), &mut self.missing)
    }

    /// A fragment that is about to change. The caller tells of each slot with [`Table::touch`].
    pub fn edit(&mut self, key: FragmentKey) -> Result<&mut Fragment> {
        self.blocks = None;
        found(self.inner.edit(key), &mut self.missing)
    }

    /// Notes that `slot` of a fragment from [`Table::edit`] has changed.
    pub fn touch(&mut self, key: FragmentKey, slot: u8) {
        self.inner.touch(key, slot);
    }

    /// The first segment from `from` on that may have rows.
    pub fn next_segment(&mut self, from: Segment) -> Result<Option<Segment>> {
        found(self.inner.next_segment(from), &mut self.missing)
    }

    /// The slots of an index fragment below which there may be rows.
    pub fn children(&mut self, key: FragmentKey) -> Result<u128> {
        found(self.inner.children(key), &mut self.missing)
    }
}
