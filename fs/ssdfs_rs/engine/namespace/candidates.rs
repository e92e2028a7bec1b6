// SPDX-License-Identifier: GPL-2.0

//! The blocks that deduplication may share, and their fingerprints.
//!
//! Whoever means to overwrite a block withdraws it in the transaction that finds it unshared, and
//! a sharer checks in its own that the block is still listed. So one of the two always yields.

use super::Inodes;
use crate::engine::btree::Tree;
use crate::engine::format::fingerprint::{decode_lead, Run};
use crate::engine::format::inode::VolumeRecord;
use crate::engine::format::wire::Writer;
use crate::engine::format::{BlockNo, Extent};
use crate::engine::segment::Transaction;
use crate::engine::Result;
use crate::platform::Vec;
use core::ops::ControlFlow;
use zerocopy::IntoBytes;

const RUNS: u64 = VolumeRecord::Candidates as u64;
const LEADS: u64 = VolumeRecord::Fingerprints as u64;

/// The most runs withdrawn at once. Each may change another leaf of the fingerprints.
const RUNS_AT_ONCE: usize = 4;

/// The volume's candidates tree and fingerprints tree.
pub(super) struct Candidates {
    runs: Tree,
    leads: Tree,
}

impl Candidates {
    pub(super) fn load(txn: &mut Transaction<'_>) -> Result<Self> {
        Ok(Self {
            runs: txn.tree(RUNS)?,
            leads: txn.tree(LEADS)?,
        })
    }

    fn save(&self, txn: &mut Transaction<'_>) -> Result<()> {
        txn.put_tree(RUNS, &self.runs)?;
        txn.put_tree(LEADS, &self.leads)
    }

    /// The first block of a run that began with contents of this fingerprint.
    pub(super) fn find(
        &self,
        txn: &mut Transaction<'_>,
        fingerprint: u64,
    ) -> Result<Option<BlockNo>> {
        self.leads.get(txn, fingerprint, decode_lead)
    }

    /// Whether the block at `start` may be shared.
    pub(super) fn contains(&self, txn: &mut Transaction<'_>, start: BlockNo) -> Result<bool> {
        let Some(key) = self.runs.floor(txn, start.0)? else {
            return Ok(false);
        };
        let run = self.runs.get(txn, key, |value| Run::decode(key, value))?;
        Ok(run.is_some_and(|run| run.members & Run::mask(key, Extent { start, len: 1 }) != 0))
    }

    /// Lists a run of new blocks, the first of which has `fingerprint`.
    pub(super) fn add(
        &mut self,
        txn: &mut Transaction<'_>,
        run: Extent,
        fingerprint: u64,
    ) -> Result<()> {
        let record = Run {
            fingerprint: fingerprint.into(),
            members: Run::mask(run.start.0, run),
        };
        self.runs.put(txn, run.start.0, record.as_bytes())?;
        let mut lead = Vec::new();
        lead.number(run.start.0)?;
        self.leads.put(txn, fingerprint, &lead)?;
        self.save(txn)
    }

    /// Takes a prefix of `extent` off the list for good, and returns that prefix. It needs no space.
    pub(super) fn withdraw(
        &mut self,
        txn: &mut Transaction<'_>,
        mut extent: Extent,
    ) -> Result<Extent> {
        let Extent { start, .. } = extent;
        let first = self.runs.floor(txn, start.0)?.unwrap_or(start.0);
        let mut touched = Vec::new();
        let last = extent.end().0.saturating_sub(1);
        self.runs.scan(txn, first..=last, |key, value| {
            if touched.len() == RUNS_AT_ONCE {
                extent.len = key.saturating_sub(start.0).max(1);
                return Ok(ControlFlow::Break(()));
            }
            let run = Run::decode(key, value)?;
            if run.members & Run::mask(key, extent) != 0 {
                touched.push((key, run))?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for &(key, mut run) in touched.iter() {
            run.members &= !Run::mask(key, extent);
            if run.members != 0 {
                self.runs.put(txn, key, run.as_bytes())?;
                continue;
            }
            self.runs.remove(txn, key)?;
            if self.find(txn, run.fingerprint.get())? == Some(BlockNo(key)) {
                self.leads.remove(txn, run.fingerprint.get())?;
            }
        }
        if !touched.is_empty() {
            self.save(txn)?;
        }
        Ok(extent)
    }
}
