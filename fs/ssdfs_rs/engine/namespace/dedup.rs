// SPDX-License-Identifier: GPL-2.0

//! Deduplication at writeback: a dirty block whose *twin* is stored already shares that.
//!
//! Fingerprints are scattered over their tree, so each one stored changes another leaf. Only the
//! first block of each run has one, and a hit leads to the twins of its neighbours too. So a copy
//! of a file is caught whole, and a copied part if it covers the start of a run.

use super::candidates::Candidates;
use super::extents::Extents;
use super::sharing::Sharing;
use super::{DirtyBlock, Inodes, Volume, MAX_BATCH};
use crate::engine::format::fingerprint::{fingerprint, RUN_BLOCKS};
use crate::engine::format::inode::Ino;
use crate::engine::format::{BlockNo, Extent};
use crate::engine::segment::{Transaction, View, BLOCK_RESERVE};
use crate::engine::{Credit, Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// No credit covers listing a block, so none is listed with less space than this available.
const ROOM_TO_LIST: u64 = 4 * MAX_BATCH as u64 * BLOCK_RESERVE;

/// What is known of each block of a batch. It is empty where there is no deduplication.
#[derive(Default)]
pub(super) struct Matches {
    /// `None` for a block of zeros, which is cheaper to store than to share.
    fingerprints: Vec<Option<u64>>,
    twins: Vec<Option<BlockNo>>,
    may_list: bool,
}

/// A guess that file block `index` and its neighbours have their twins around `twin`.
struct Lead {
    index: u64,
    twin: BlockNo,
    /// The positions in the batch for which it is worth trying.
    reach: Range<usize>,
}

impl Matches {
    /// A candidate that had the same bytes as the `nth` block.
    pub(super) fn twin(&self, nth: usize) -> Option<BlockNo> {
        self.twins.get(nth).copied().flatten()
    }

    /// Gives up on sharing, so that the next plan cannot fail.
    pub(super) fn forget_twins(&mut self) {
        self.twins.clear();
    }

    /// Lists new logical blocks as candidates. Each comes with its position in the batch.
    pub(super) fn list(
        &self,
        txn: &mut Transaction<'_>,
        new: impl Iterator<Item = (usize, BlockNo)>,
    ) -> Result<()> {
        if !self.may_list {
            return Ok(());
        }
        let mut runs: Vec<(Extent, u64)> = Vec::new();
        for (nth, start) in new {
            match (runs.last_mut(), self.fingerprints[nth]) {
                (Some((run, _)), _) if run.end() == start && run.len < RUN_BLOCKS => run.len += 1,
                (_, Some(fingerprint)) => runs.push((Extent { start, len: 1 }, fingerprint))?,
                (_, None) => {}
            }
        }
        let mut candidates = Candidates::load(txn)?;
        runs.into_iter()
            .try_for_each(|(run, fingerprint)| candidates.add(txn, run, fingerprint))
    }
}

/// Adds an owner to each of `twins`, unless one has been withdrawn. Returns whether it did.
pub(super) fn claim(
    txn: &mut Transaction<'_>,
    twins: impl Iterator<Item = BlockNo>,
) -> Result<bool> {
    let mut twins = twins.peekable();
    if twins.peek().is_none() {
        return Ok(true);
    }
    let candidates = Candidates::load(txn)?;
    let mut extents: Vec<Extent> = Vec::new();
    for start in twins {
        if !candidates.contains(txn, start)? {
            return Ok(false);
        }
        match extents.last_mut() {
            Some(last) if last.end() == start => last.len += 1,
            _ => extents.push(Extent { start, len: 1 })?,
        }
    }
    let mut sharing = Sharing::load(txn)?;
    for mut rest in extents {
        while rest.len > 0 {
            let part = sharing.share(txn, rest)?;
            (rest.start, rest.len) = (part.end(), rest.len - part.len);
        }
    }
    Ok(true)
}

/// The guesses for a batch, best first.
fn leads(
    txn: &mut Transaction<'_>,
    ino: Ino,
    blocks: &[DirtyBlock<'_>],
    fingerprints: &[Option<u64>],
) -> Result<Vec<Lead>> {
    const RUN: usize = RUN_BLOCKS as usize;
    let mut leads = Vec::new();
    // A copy that the batch before was part of most likely goes on.
    if let Some(index) = blocks
        .first()
        .and_then(|first| first.index.0.checked_sub(1))
    {
        let inode = txn.inode(ino)?;
        if let Some(before) = Extents::of(txn, &inode)?.at(txn, index)? {
            if Sharing::load(txn)?.owners(txn, before.extent)?.1 > 1 {
                let (twin, reach) = (before.extent.start, 0..blocks.len());
                leads.push(Lead { index, twin, reach })?;
            }
        }
    }
    let candidates = Candidates::load(txn)?;
    for (nth, (block, fingerprint)) in blocks.iter().zip(fingerprints).enumerate() {
        let Some(fingerprint) = fingerprint else {
            continue;
        };
        if let Some(twin) = candidates.find(txn, *fingerprint)? {
            leads.push(Lead {
                index: block.index.0,
                twin,
                reach: nth.saturating_sub(RUN - 1)..blocks.len().min(nth + RUN),
            })?;
        }
    }
    Ok(leads)
}

impl Volume {
    /// Looks for twins of `blocks`, if the volume deduplicates. It reads with no shared lock held.
    #[inline(never)]
    pub(super) fn find_matches(&self, ino: Ino, blocks: &[DirtyBlock<'_>]) -> Result<Matches> {
        let mut matches = Matches::default();
        if !self.store.parts.status.options().dedup {
            return Ok(matches);
        }
        matches.may_list = self.store.parts.space.space().available() >= ROOM_TO_LIST;
        matches.twins.resize(blocks.len(), None)?;
        let seed = self.store.parts.flash.seed();
        for DirtyBlock { data, .. } in blocks {
            let has_data = data.iter().any(|byte| *byte != 0);
            let fingerprint = has_data.then(|| fingerprint(seed, data));
            matches.fingerprints.push(fingerprint)?;
        }
        let leads = self.inspect_inode(View::LIVE, ino, |txn| {
            leads(txn, ino, blocks, &matches.fingerprints)
        })?;
        for lead in leads {
            self.follow(&lead, blocks, &mut matches.twins)?;
        }
        Ok(matches)
    }

    /// Compares the blocks that have no twin yet with the candidates that `lead` points to.
    fn follow(
        &self,
        lead: &Lead,
        blocks: &[DirtyBlock<'_>],
        twins: &mut [Option<BlockNo>],
    ) -> Result<()> {
        let (positions, guesses) = self.inspect(View::LIVE, |txn| {
            let candidates = Candidates::load(txn)?;
            let (mut positions, mut guesses) = (Vec::new(), Vec::new());
            for nth in lead.reach.clone().filter(|nth| twins[*nth].is_none()) {
                let (index, credit) = (blocks[nth].index.0, blocks[nth].reservation.credit());
                let guess = lead.twin.plus(index).0.checked_sub(lead.index);
                // Only a reserved credit has room for a new extent.
                match guess.map(BlockNo).filter(|_| credit == Credit::Reserved) {
                    Some(guess) if candidates.contains(txn, guess)? => {
                        positions.push(nth)?;
                        guesses.push(guess)?;
                    }
                    _ => {}
                }
            }
            Ok((positions, guesses))
        })?;
        let compared = self
            .store
            .reader()
            .read(View::LIVE, &guesses, &mut |at, stored| {
                let nth = positions[at];
                let rest = blocks[nth].data.strip_prefix(stored);
                if rest.is_some_and(|rest| rest.iter().all(|byte| *byte == 0)) {
                    twins[nth] = Some(guesses[at]);
                }
            });
        match compared {
            Err(Error::NoMemory) => compared,
            // A candidate that has been freed, or cannot be read, is no twin.
            _ => Ok(()),
        }
    }
}
