// SPDX-License-Identifier: GPL-2.0

//! The shared extents b-tree: how many extents map each logical block.

use super::candidates::Candidates;
use super::Inodes;
use crate::engine::btree::Tree;
use crate::engine::format::fork::Shared;
use crate::engine::format::inode::VolumeRecord;
use crate::engine::format::{BlockNo, Extent};
use crate::engine::segment::Transaction;
use crate::engine::Result;
use core::ops::ControlFlow;
use zerocopy::IntoBytes;

const KEY: u64 = VolumeRecord::SharedExtents as u64;

/// The volume's shared extents.
pub(super) struct Sharing(Tree);

impl Sharing {
    pub(super) fn load(txn: &mut Transaction<'_>) -> Result<Self> {
        txn.tree(KEY).map(Self)
    }

    /// The record that holds `block`.
    fn holding(&self, txn: &mut Transaction<'_>, block: BlockNo) -> Result<Option<(Extent, u64)>> {
        let Some(key) = self.0.floor(txn, block.0)? else {
            return Ok(None);
        };
        let record = self.0.get(txn, key, |value| Shared::decode(key, value))?;
        Ok(record.filter(|(extent, _)| extent.contains(block)))
    }

    /// The longest prefix of `extent` whose blocks have the same number of owners, and that number.
    pub(super) fn owners(
        &self,
        txn: &mut Transaction<'_>,
        extent: Extent,
    ) -> Result<(Extent, u64)> {
        let (mut end, mut owners) = (extent.end().0, 1);
        if let Some((record, count)) = self.holding(txn, extent.start)? {
            (end, owners) = (end.min(record.end().0), count);
        } else {
            self.0.scan(txn, extent.start.0 + 1..=end, |key, _| {
                end = key;
                Ok(ControlFlow::Break(()))
            })?;
        }
        Ok((
            Extent {
                start: extent.start,
                len: end - extent.start.0,
            },
            owners,
        ))
    }

    /// Adds an owner to a prefix of `extent`, and returns that prefix.
    pub(super) fn share(&mut self, txn: &mut Transaction<'_>, extent: Extent) -> Result<Extent> {
        let (part, owners) = self.owners(txn, extent)?;
        self.set(txn, part, owners.saturating_add(1))?;
        Ok(part)
    }

    /// Takes an owner from a prefix of `extent`, frees it if none is left, and returns that prefix.
    pub(super) fn release(&mut self, txn: &mut Transaction<'_>, extent: Extent) -> Result<Extent> {
        let (part, owners) = self.owners(txn, extent)?;
        if owners > 1 {
            return self.set(txn, part, owners - 1).map(|()| part);
        }
        let part = Candidates::load(txn)?.withdraw(txn, part)?;
        txn.free(part).map(|()| part)
    }

    /// Sets the owners of `part`, which lies in one record or in none.
    fn set(&mut self, txn: &mut Transaction<'_>, part: Extent, owners: u64) -> Result<()> {
        let (mut start, mut end) = (part.start, part.end());
        if let Some((record, before)) = self.holding(txn, start)? {
            self.0.remove(txn, record.start.0)?;
            self.put(txn, record.start, start, before)?;
            self.put(txn, end, record.end(), before)?;
        }
        for neighbour in [BlockNo(start.0.saturating_sub(1)), end] {
            if let Some((record, _)) = self.holding(txn, neighbour)?.filter(|(_, n)| *n == owners) {
                self.0.remove(txn, record.start.0)?;
                (start, end) = (start.min(record.start), end.max(record.end()));
            }
        }
        self.put(txn, start, end, owners)?;
        txn.put_tree(KEY, &self.0)
    }

    fn put(
        &mut self,
        txn: &mut Transaction<'_>,
        start: BlockNo,
        end: BlockNo,
        owners: u64,
    ) -> Result<()> {
        if start == end || owners == 1 {
            return Ok(());
        }
        let record = Shared {
            len: (end.0 - start.0).into(),
            owners: owners.into(),
        };
        self.0.put(txn, start.0, record.as_bytes())
    }
}
