// SPDX-License-Identifier: GPL-2.0

//! The committer: it turns the running batch into the pieces and records of one transaction.

use super::room::Room;
use crate::engine::counters::Counter;
use crate::engine::flash::{Ending, LogBuilder, LARGE_PAGES};
use crate::engine::format::delta::allows_deltas;
use crate::engine::format::fragment::Row;
use crate::engine::format::log::{Head, HEADS};
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Descriptor, Owner, Record};
use crate::engine::format::{diff, BlockNo, Codec, Extent, BLOCK_SIZE, PAGE_SIZE};
use crate::engine::segment::cache::Stored;
use crate::engine::segment::charges::{logged_len, PIECE_OVERHEAD};
use crate::engine::segment::delta::linker::{Linked, Linker};
use crate::engine::segment::parts::Parts;
use crate::engine::segment::piece::packer::{self, Diff, DiffChain, Encoded, Packer};
use crate::engine::segment::piece::Packed;
use crate::engine::segment::{Staged, View};
use crate::engine::sort::sort_by_key;
use crate::engine::{Event, Result};
use crate::platform::{Arc, Vec};

/// Nodes get a log of their own from this many bytes on. Fewer would mostly add padding.
const SEPARATE_NODES: u64 = 16 * PAGE_SIZE as u64;
/// A commit of more blocks is packed tightly. Its last page is too small a part of it to matter.
const SMALL_COMMIT_BLOCKS: usize = 16;

/// A new piece, with the head that takes it.
pub(super) type Piece = (Head, Descriptor, Arc<Packed>);

/// A batch, encoded.
#[derive(Default)]
pub(super) struct Commit {
    pub(super) pieces: Vec<Piece>,
    frees: Vec<Extent>,
    linker: Linker,
    /// What the cache is to hold of each block that was written.
    cached: Vec<(BlockNo, Option<Stored>)>,
    unchanged: u64,
    pub(super) version: u64,
}

impl Commit {
    fn node_bytes(&self) -> u64 {
        let pieces = self.pieces.iter().map(|(_, piece, _)| piece);
        let nodes = pieces.filter(|piece| piece.form.class == Class::Node);
        nodes.map(|it| logged_len(it.len)).sum()
    }

    /// Whether no block has changed after all.
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.frees.is_empty()
    }

    /// The head of its first log, which takes its links.
    fn first_head(&self) -> Head {
        self.pieces.first().map_or(Head::Hot, |(head, ..)| *head)
    }

    /// The head of its last log, which takes its frees.
    fn last_head(&self) -> Head {
        (self.pieces.last()).map_or(Head::Hot, |(head, ..)| Head::Hot.max(*head))
    }

    /// The bytes that it brings to each head.
    #[inline(never)]
    pub(super) fn needs(&self) -> [(Head, u64); HEADS] {
        let mut needs = core::array::from_fn(|nth| (Head::ALL[nth], 0));
        for (head, piece, _) in self.pieces.iter() {
            needs[*head as usize].1 += logged_len(piece.len);
        }
        needs[self.first_head() as usize].1 += self.linker.link_bytes() as u64;
        let records = self.frees.len() + self.linker.sweeps.len();
        needs[self.last_head() as usize].1 += records as u64 * PIECE_OVERHEAD;
        needs
    }

    /// How far its logs are padded.
    #[inline(never)]
    pub(super) fn ending(&self) -> Ending {
        let bytes: u64 = self.needs().iter().map(|(_, bytes)| bytes).sum();
        match bytes >= (LARGE_PAGES * PAGE_SIZE) as u64 {
            true => Ending::NandPage,
            false => Ending::Page,
        }
    }

    #[inline(never)]
    fn clear(&mut self) {
        *self = Self::default();
    }

    /// Puts its pieces in the order of their logs.
    pub(super) fn sort(&mut self) {
        sort_by_key(&mut self.pieces, |(head, piece, _)| {
            (*head, piece.area(), piece.block)
        });
    }

    /// Adds the piece for the first blocks of `staged`.
    #[inline(never)]
    fn add(&mut self, staged: &[Staged], (packed, origin): Encoded) -> Result<()> {
        let (version, form) = (self.version, packed.form);
        let piece = Descriptor {
            block: staged[0].block,
            version,
            base_version: origin.as_ref().map_or(version, |origin| origin.version),
            form,
            len: packed.bytes().len() as u16,
            checksum: packed.checksum,
            owner: staged[0].owner,
        };
        for write in &staged[..form.blocks.into()] {
            self.linker.note(write, &packed)?;
            let stored = write.may_grow.then(|| Stored {
                version,
                content: write.content.clone(),
                base: origin
                    .as_ref()
                    .map_or(&write.content, |it| &it.base)
                    .clone(),
                is_node: write.class == Class::Node,
            });
            self.cached.push((write.block, stored))?;
        }
        self.pieces.push((Head::Hot, piece, packed))
    }

    /// Adds a sealed run that has lost blocks, of which `first` is block `part`. Only the commit's
    /// own frees can have taken them, and those follow the piece.
    #[inline(never)]
    fn add_broken_run(&mut self, first: &Staged, part: u8, packed: &Arc<Packed>) -> Result<()> {
        let piece = Descriptor {
            block: BlockNo(first.block.0 - u64::from(part)),
            version: self.version,
            base_version: self.version,
            form: packed.form,
            len: packed.bytes().len() as u16,
            checksum: packed.checksum,
            owner: Owner {
                index: first.owner.index.saturating_sub(part.into()),
                ..first.owner
            },
        };
        self.pieces.push((Head::Hot, piece, packed.clone()))
    }

    pub(super) fn fill<'a>(&'a self, builder: &mut LogBuilder<'_, 'a>) -> Result<()> {
        for records in self.linker.records.iter() {
            builder.push_ties(self.first_head(), records)?;
        }
        for (head, piece, packed) in self.pieces.iter() {
            builder.push(*head, &Record::Piece(*piece), packed.bytes())?;
        }
        let frees = self.frees.iter().copied().map(Record::Free);
        let mut records = frees.chain(self.linker.sweeps.iter().copied().map(Record::Sweep));
        records.try_for_each(|record| builder.push(self.last_head(), &record, &[]))
    }

    /// Has the links swept of the deltas that it replaces or frees.
    #[inline(never)]
    fn unlink(&mut self, parts: &Parts) -> Result<()> {
        for (_, Descriptor { block, form, .. }, _) in self.pieces.iter() {
            if !form.is_diff() && form.class != Class::Node {
                let (start, len) = (*block, form.blocks.into());
                self.linker.unlink(parts, Extent { start, len })?;
            }
        }
        let mut frees = self.frees.iter();
        frees.try_for_each(|extent| self.linker.unlink(parts, *extent))?;
        self.linker.defer()
    }
}

/// The piece that a writer made for the first blocks of `staged`, if they are still its.
fn intact_piece(staged: &[Staged]) -> Option<&Arc<Packed>> {
    let packed = staged[0].packed.as_ref()?;
    let run = staged.get(..packed.form.blocks.into())?;
    run.iter().all(|it| it.has_piece(packed)).then_some(packed)
}

/// What is to become of a block that its writer has not packed.
enum Encoding {
    Whole,
    Diff(Diff),
    Delta(Linked),
}

impl Encoding {
    fn plain_len(&self, staged: &Staged) -> usize {
        match self {
            Self::Whole => packer::plain_len(staged),
            Self::Diff(diff) => diff.plain_len(),
            Self::Delta(delta) => delta.plain_len(),
        }
    }
}

/// Which blocks a commit may store as diffs.
#[derive(Clone, Copy)]
enum Diffs {
    Never,
    /// Space is short. A diff adds to what its block takes, where a new base replaces the old one,
    /// unless that stays for the rest of its run or for a snapshot.
    OnKeptBases,
    Always,
}

impl Diffs {
    fn include(self, is_base_kept: bool) -> bool {
        match self {
            Self::Never => false,
            Self::OnKeptBases => is_base_kept,
            Self::Always => true,
        }
    }
}

/// The three stages of a commit. Between the second and the third, its logs are written.
#[derive(Clone, Copy)]
pub(super) struct Committer<'a>(pub(super) &'a Parts);

impl Committer<'_> {
    /// Sets the running batch aside, if it has anything, and says so. Also returns the number of
    /// changes up to its end.
    #[inline(never)]
    pub(super) fn begin(self) -> (bool, u64) {
        let limits = self.0.space.limits();
        let batches = &mut *self.0.staging.lock();
        let has_batch = !batches.running.is_empty();
        if has_batch {
            batches.committing = batches.running.take(&limits);
        }
        (has_batch, batches.changes)
    }

    /// Encodes the batch that was set aside, as `commit`. It changes nothing else, so it can be tried again.
    #[inline(never)]
    pub(super) fn encode(self, commit: &mut Commit) -> Result<()> {
        commit.clear();
        let batches = self.0.staging.lock_shared();
        let staged = batches.committing.writes()?;
        commit.frees = Vec::copy_of(&batches.committing.frees)?;
        drop(batches);
        let diffs = match self.0.status.options().diffs {
            false => Diffs::Never,
            true if self.0.has_ample_space() => Diffs::Always,
            true => Diffs::OnKeptBases,
        };

        commit.version = self.0.index.lock_shared().clock + staged.len().max(1) as u64;
        commit.pieces.reserve(staged.len())?;
        commit.cached.reserve(staged.len())?;
        commit.linker.resolve(self.0, &staged, commit.version)?;
        let plans = self.plan(commit, &staged, diffs)?;
        // Where space is short, every byte counts.
        let is_small = staged.len() <= SMALL_COMMIT_BLOCKS && matches!(diffs, Diffs::Always);
        let planned = plans.len();
        self.pack(commit, plans, is_small)?;
        // In a stream those are its nodes, and with them in front there is nothing left to sort.
        commit.pieces.rotate_right(planned);
        if allows_deltas(self.0.flash.features()) {
            commit.unlink(self.0)?;
        }

        if self.0.groups() && commit.node_bytes() >= SEPARATE_NODES {
            let nodes = commit
                .pieces
                .iter_mut()
                .filter(|(_, piece, _)| piece.form.class == Class::Node);
            nodes.for_each(|(head, ..)| *head = Head::Nodes);
        }
        commit.sort();
        Ok(())
    }

    /// Adds the pieces that writers have made to `commit`, and plans the other blocks that changed.
    #[inline(never)]
    fn plan<'s>(
        self,
        commit: &mut Commit,
        mut staged: &'s [Staged],
        allowed: Diffs,
    ) -> Result<Vec<(&'s Staged, Encoding)>> {
        let (mut plans, count) = (Vec::new(), staged.len());
        while let Some(first) = staged.first() {
            let (mut blocks, nth) = (1, count - staged.len());
            if let Some(packed) = intact_piece(staged) {
                blocks = packed.form.blocks.into();
                commit.add(staged, (packed.clone(), None))?;
            } else if let (Some(part), Some(packed)) = (first.sealed_part, &first.packed) {
                blocks = staged.iter().take_while(|it| it.has_piece(packed)).count();
                commit.add_broken_run(first, part, packed)?;
            } else if let Some(delta) = commit.linker.link(nth, first, commit.version)? {
                plans.push((first, Encoding::Delta(delta)))?;
            } else if first.recent.is_some() || first.draft.is_some() {
                // Other deltas may count on its bytes.
                plans.push((first, Encoding::Whole))?;
            } else if let Some(plan) = self.plan_block(first, allowed)? {
                plans.push((first, plan))?;
            } else {
                commit.unchanged += 1;
            }
            staged = &staged[blocks..];
        }
        Ok(plans)
    }

    /// A diff if that is allowed and there is one, and nothing for a block that is as it was.
    fn plan_block(self, staged: &Staged, allowed: Diffs) -> Result<Option<Encoding>> {
        let Some(old) = self.0.cache.get(View::LIVE, staged.block, Stored::clone) else {
            return Ok(Some(Encoding::Whole));
        };
        let Some((chain, is_base_kept)) = self.chain_of(staged, &old)? else {
            return Ok(Some(Encoding::Whole));
        };
        let diff = match diff::common_prefix(&old.content, &staged.content) {
            BLOCK_SIZE => return Ok(None),
            same if allowed.include(is_base_kept) => {
                Diff::find(&old, chain, &staged.content, same)?
            }
            _ => None,
        };
        Ok(Some(diff.map_or(Encoding::Whole, Encoding::Diff)))
    }

    /// Adds the pieces for `plans`. If the commit `is_small`, it compresses them only for as long
    /// as that might save a page.
    #[inline(never)]
    fn pack(
        self,
        commit: &mut Commit,
        plans: Vec<(&Staged, Encoding)>,
        is_small: bool,
    ) -> Result<()> {
        let (codecs, max_piece) = (&self.0.codecs, self.0.space.limits().max_piece);
        let packer = Packer { codecs, max_piece };
        let mut room = Room::new(commit.pieces.len() + plans.len() + commit.frees.len());
        room.settle(0, commit.linker.bytes());
        for (_, piece, _) in commit.pieces.iter() {
            room.settle(0, piece.len.into());
        }
        for (staged, plan) in plans.iter() {
            room.expect(plan.plain_len(staged));
        }
        for (staged, plan) in plans {
            let plain_len = plan.plain_len(staged);
            let encoded = match (plan, room.spare().filter(|_| is_small)) {
                (Encoding::Whole, Some(_)) if staged.is_tail => (packer::pack_plain(staged)?, None),
                (Encoding::Whole, _) => (packer.pack_one(staged)?, None),
                (Encoding::Delta(delta), None) => (delta.pack(&packer, staged.codec)?, None),
                (Encoding::Delta(delta), Some(_)) => (delta.pack(&packer, Codec::None)?, None),
                (Encoding::Diff(diff), None) => packer.pack_tightly(staged, diff)?,
                (Encoding::Diff(diff), Some(spare)) => {
                    packer.pack_loosely(staged, diff, plain_len + spare)?
                }
            };
            room.settle(plain_len, encoded.0.bytes().len());
            commit.add(core::slice::from_ref(staged), encoded)?;
        }
        Ok(())
    }

    /// The pieces of a block, if they amount to `old`, and whether they are data whose base would
    /// stay in any case.
    fn chain_of(self, staged: &Staged, old: &Stored) -> Result<Option<(DiffChain, bool)>> {
        self.0.index.read(|state| {
            let mut rows = state.chain(View::LIVE, staged.block)?;
            let is_old = |row: &Row| (row.version, row.form.class) == (old.version, staged.class);
            let is_current = rows.clone().next_back().is_some_and(is_old);
            Ok(rows.next().filter(|_| is_current).map(|base| {
                let chain = DiffChain {
                    base: *base,
                    diffs: rows.clone().count(),
                    diff_bytes: rows.map(|row| usize::from(row.address.len)).sum(),
                };
                let is_kept = base.form.blocks > 1 || base.version < state.history.live_first;
                (chain, is_kept && staged.class == Class::Data)
            }))
        })
    }

    /// Charges the authors of `commit` with the `bytes` that it took, and tells a tracer.
    #[inline(never)]
    pub(super) fn account(self, commit: &Commit, bytes: u64) {
        let pieces = commit.pieces.iter().map(|(_, piece, _)| piece);
        self.0.costs.end_commit(pieces, bytes);
        self.0.flash.media.device().trace(Event::Commit {
            version: commit.version,
            pieces: commit.pieces.len() as u32,
            bytes,
        });
    }

    /// Lets readers go to the cache and the offset table for what was committed.
    #[inline(never)]
    pub(super) fn end(self, commit: &mut Commit) {
        let (Self(parts), commit) = (self, core::mem::take(commit));
        parts.flash.count(Counter::Unchanged, commit.unchanged);
        let limit = parts.status.options().cache_blocks;
        let mut batches = parts.staging.lock();
        parts.cache.update(commit.cached, limit);
        commit.linker.end(parts, commit.version);
        let committed = core::mem::take(&mut batches.committing);
        drop(batches);
        parts.recount(committed.charge);
    }
}
