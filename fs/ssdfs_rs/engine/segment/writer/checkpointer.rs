// SPDX-License-Identifier: GPL-2.0

//! The checkpointer: it saves what changed in the offset table, so that recovery can start there.

use crate::engine::error::retry_alloc;
use crate::engine::flash::{Backlog, LogBuilder};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::Head;
use crate::engine::format::piece::{self, Class, Form};
use crate::engine::format::record::{Descriptor, Owner, Record};
use crate::engine::format::BlockNo;
use crate::engine::segment::parts::Parts;
use crate::engine::{FlashPage, Result};
use crate::platform::Vec;

const MIB_PAGES: u64 = (1 << 20) / FlashPage::SIZE;
/// Recovery goes through at most about this many logs and pages.
const MAX_LOGS: u64 = 4096;
const MAX_PAGES: u64 = 64 * MIB_PAGES;
/// It reads the pages that have not settled in full, to see whether they are torn or lost.
pub(super) const MAX_UNSETTLED_PAGES: u64 = 32 * MIB_PAGES;
pub(super) const MAX_UNFLUSHED_PAGES: u64 = 16 * MIB_PAGES;
/// The backlog's cost is a bound, and about three times the truth. This much of it is set aside.
const COST_THIRDS: u64 = 2;

#[derive(Clone, Copy)]
pub(super) struct Checkpointer<'a>(pub(super) &'a Parts);

impl Checkpointer<'_> {
    /// Whether recovery would pass its bounds without a checkpoint.
    pub(super) fn is_due(self, backlog: Backlog) -> bool {
        backlog.logs >= MAX_LOGS || backlog.pages >= MAX_PAGES || self.0.is_table_backlog_full()
    }

    /// Adds the changed fragments, leaves first, as each changes its parent.
    ///
    /// The caller pins the index: a saved fragment cannot be read back until its log is written.
    #[inline(never)]
    pub(super) fn save_table(self, builder: &mut LogBuilder<'_, '_>) -> Result<()> {
        let (index, limits) = (&self.0.index, self.0.space.limits());
        let (_, cost) = index.lock_shared().table.backlog();
        // What is left can go to writing fragments whole where a diff would do.
        let mut spare = limits
            .checkpoint_bytes()
            .saturating_sub(cost * COST_THIRDS / 3);
        let head = if self.0.groups() {
            Head::Tables
        } else {
            Head::Hot
        };
        for level in 0..FragmentKey::ROOT.level() {
            for key in retry_alloc(|| index.lock_shared().table.dirty_at(level))? {
                self.save_fragment(builder, head, key, &mut spare)?;
            }
        }
        Ok(())
    }

    fn save_fragment(
        self,
        builder: &mut LogBuilder<'_, '_>,
        head: Head,
        key: FragmentKey,
        spare: &mut u64,
    ) -> Result<()> {
        let index = &self.0.index;
        let encoded = index.change(|state| state.encode_fragment(key, spare))?;
        let version = index.lock_shared().clock;
        let form = Form {
            kind: encoded.kind,
            class: Class::Table,
            ..Form::PLAIN
        };
        let mut rows = retry_alloc(|| Vec::with_capacity(encoded.pieces.len()))?;
        for bytes in encoded.pieces.iter() {
            let checksum = piece::checksum(bytes);
            let piece = Descriptor {
                block: BlockNo(key.0),
                version,
                base_version: version,
                form,
                len: bytes.len() as u16,
                checksum,
                owner: Owner::default(),
            };
            rows.push(Row {
                version,
                address: builder.push_packed(head, &Record::Piece(piece), bytes)?,
                checksum,
                form,
                slot: key.parent().1,
                ..Row::FIRST
            })?;
        }
        index.change(|state| state.link_fragment(&self.0.flash, key, &encoded, &rows))
    }

    /// The segment layer's part of the checkpoint, once the table has been saved.
    #[inline(never)]
    pub(super) fn encode_roots(self) -> Result<Vec<u8>> {
        let next_block = self.0.staging.lock_shared().next_block;
        let state = &mut *self.0.index.lock();
        state.tidy_history()?;
        self.0.flash.set_block_counts(state.blocks);
        let roots = Roots {
            clock: state.clock,
            next_block,
            ledger: state.ledger,
            sweep: state.sweep,
            table: Vec::copy_of(state.table.all_saved())?,
            history: core::mem::take(&mut state.history),
        };
        let bytes = roots.encode();
        state.history = roots.history;
        self.0.index.trim_cache(&mut state.table, 0);
        bytes
    }
}
