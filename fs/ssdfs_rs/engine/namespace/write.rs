// SPDX-License-Identifier: GPL-2.0

//! Writing a file's blocks: plan where they go, compress them with no shared lock held, and then
//! publish them together with the extents and the size that expose them.

use super::candidates::Candidates;
use super::dedup::{self, Matches};
use super::extents::Extents;
use super::sharing::Sharing;
use super::{FileHandle, Inodes, Volume};
use crate::engine::counters::Counter;
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{self, flags, Inode, Part, MAX_FILE_SIZE, MAX_INLINE};
use crate::engine::format::piece::Class;
use crate::engine::format::record::Owner;
use crate::engine::format::{BlockNo, Codec, Extent, BLOCK_SIZE};
use crate::engine::segment::{
    self, Budget, OverwriteHistory, Staged, Transaction, View, BLOCK_RESERVE,
};
use crate::engine::{Cipher, Credit, Error, Feature, FileBlock, Reservation, Result};
use crate::platform::{Arc, Block, Vec};

/// The most blocks in one [`Volume::write_blocks`].
pub const MAX_BATCH: usize = 32;
/// The most spare logical blocks that a growing file holds.
const MAX_SPARE: u64 = 32768;

/// New contents for a file block.
pub struct DirtyBlock<'a> {
    /// The file block.
    pub index: FileBlock,
    /// The contents, which are zeros past the end of the file.
    pub data: Arc<Block>,
    /// From [`Volume::reserve_block`].
    pub reservation: Reservation<'a>,
}

/// Where one block goes.
#[derive(Clone, Copy)]
struct Target {
    old: Option<Mapping>,
    /// `None` for inline.
    new: Option<Mapping>,
    /// Whether `new` has these contents already.
    is_twin: bool,
}

impl Target {
    /// The logical block, unless the file block has had it before.
    fn gained(&self) -> Option<BlockNo> {
        let block = self.new?.extent.start;
        (self.old.map(|old| old.extent.start) != Some(block)).then_some(block)
    }
}

/// How a file's blocks are packed.
enum Packing<'a> {
    /// With deltas against other blocks of this user.
    For(u32),
    Sealed(&'a dyn Cipher),
}

/// Blocks that are ready to be published.
pub(super) struct Prepared<'a> {
    blocks: &'a [DirtyBlock<'a>],
    targets: Vec<Target>,
    pub(super) staged: Vec<Staged>,
    spare: Extent,
}

fn single(index: u64, block: BlockNo, state: ExtentState) -> Mapping {
    Mapping {
        index,
        extent: Extent {
            start: block,
            len: 1,
        },
        state,
    }
}

/// The codec for a file's blocks, on a mount that uses `usual`.
pub(super) fn codec_for(inode: &Inode, usual: Codec) -> Codec {
    match usual {
        _ if inode.flags & flags::NO_COMPRESS != 0 => Codec::None,
        Codec::None if inode.flags & flags::COMPRESS != 0 => Codec::Zstd,
        codec => codec,
    }
}

/// Whether writing over the block `old` changes this file alone. If so, it stays that way:
/// deduplication will not share it from now on.
pub(super) fn take_sole_ownership(
    txn: &mut Transaction<'_>,
    sharing: &Sharing,
    old: &Mapping,
) -> Result<bool> {
    let is_sole = sharing.owners(txn, old.extent)?.1 == 1;
    if is_sole {
        Candidates::load(txn)?.withdraw(txn, old.extent)?;
    }
    Ok(is_sole)
}

fn plan(
    txn: &mut Transaction<'_>,
    inode: &Inode,
    blocks: &[DirtyBlock<'_>],
    may_inline: bool,
    matches: &Matches,
) -> Result<(Vec<Target>, Extent)> {
    let (extents, sharing) = (Extents::of(txn, inode)?, Sharing::load(txn)?);
    let (mut spare, is_sealed) = (inode.spare, has_sealed_blocks(inode));
    let mut targets = Vec::with_capacity(blocks.len())?;
    let mut known = extents.list(txn, 0..0, 0)?;
    let end = blocks.last().map_or(0, |last| last.index.0 + 1);
    for (nth, index) in blocks.iter().map(|block| block.index.0).enumerate() {
        if index >= known.end {
            known = extents.list(txn, index..end, 1)?;
        }
        let old = known
            .mappings
            .iter()
            .find_map(|mapping| mapping.clip(index, index + 1));
        let twin = matches.twin(nth);
        let mut is_twin = false;
        let new = match old {
            Some(old)
                if matches!(old.state, ExtentState::Preallocated | ExtentState::Filled)
                    && take_sole_ownership(txn, &sharing, &old)? =>
            {
                Some(Mapping {
                    state: ExtentState::Filled,
                    ..old
                })
            }
            _ if may_inline && index == 0 && !is_sealed => None,
            _ if twin.is_some() => {
                is_twin = true;
                twin.map(|twin| single(index, twin, ExtentState::Written))
            }
            Some(old)
                if !(is_sealed && txn.is_in_sealed_run(old.extent.start))
                    && take_sole_ownership(txn, &sharing, &old)? =>
            {
                Some(Mapping {
                    state: ExtentState::Written,
                    ..old
                })
            }
            _ => {
                if spare.len == 0 {
                    let wanted = (blocks.len() - nth) as u64 + inode.blocks.min(MAX_SPARE);
                    spare = txn.allocate(wanted)?;
                }
                let block = spare.start;
                spare = Extent {
                    start: block.plus(1),
                    len: spare.len - 1,
                };
                Some(single(index, block, ExtentState::Written))
            }
        };
        targets.push(Target { old, new, is_twin })?;
    }
    Ok((targets, spare))
}

pub(super) fn store_inline(
    txn: &mut Transaction<'_>,
    inode: &mut Inode,
    data: &[u8],
) -> Result<()> {
    let data = &data[..data.len().min(MAX_INLINE)];
    let len = data
        .iter()
        .rposition(|byte| *byte != 0)
        .map_or(1, |last| last + 1);
    inode.blocks += u64::from(txn.inline(inode.ino)?.is_none());
    txn.put_record(inode.ino.key(Part::Inline), Some(&data[..len]))
}

/// Gives a new symbolic link its target, and stores it.
pub(super) fn store_symlink(
    txn: &mut Transaction<'_>,
    inode: &mut Inode,
    target: &[u8],
) -> Result<()> {
    if target.len() > inode::MAX_SYMLINK {
        return Err(Error::NameTooLong);
    }
    if target.is_empty() || target.contains(&0) && !Feature::Encryption.marks(inode) {
        return Err(Error::Invalid(
            "a link's target cannot be empty or hold NUL",
        ));
    }
    if target.len() <= MAX_INLINE {
        store_inline(txn, inode, target)?;
    } else {
        let block = txn
            .add_data(
                Owner {
                    ino: inode.ino.0,
                    index: 0,
                },
                target,
            )?
            .start;
        let mut extents = Extents::of(txn, inode)?;
        extents.replace(txn, 0..1, &[single(0, block, ExtentState::Written)])?;
        extents.save(txn, inode)?;
        inode.blocks = 1;
    }
    inode.size = target.len() as u64;
    txn.put_inode(inode)
}

impl Prepared<'_> {
    /// The logical blocks that the file gains, twins or new ones, by position in the batch.
    fn gained(&self, twins: bool) -> impl Iterator<Item = (usize, BlockNo)> + '_ {
        let targets = self.targets.iter().enumerate();
        targets
            .filter(move |(_, target)| target.is_twin == twins)
            .filter_map(|(nth, target)| Some((nth, target.gained()?)))
    }

    /// Makes the blocks part of the file. The caller stores `inode`.
    pub(super) fn publish(&self, txn: &mut Transaction<'_>, inode: &mut Inode) -> Result<()> {
        let (mut extents, mut sharing) = (Extents::of(txn, inode)?, Sharing::load(txn)?);
        let mut remapped: Vec<Mapping> = Vec::new();
        let mut filled = 0;
        for (block, &Target { old, new, .. }) in self.blocks.iter().zip(self.targets.iter()) {
            let was_preallocated = old.is_some_and(|old| old.state == ExtentState::Preallocated);
            filled += i64::from(was_preallocated);
            if block.reservation.credit() == Credit::Reserved {
                txn.spend_reservation(BLOCK_RESERVE);
            } else if was_preallocated {
                txn.charge(BLOCK_RESERVE);
            }
            if let Some(old) = old.filter(|old| new.is_none_or(|new| new.extent != old.extent)) {
                sharing.release(txn, old.extent)?;
            }
            inode.blocks =
                (inode.blocks + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            let Some(mapping) = new else {
                extents.replace(txn, 0..1, &[])?;
                store_inline(txn, inode, &block.data)?;
                continue;
            };
            if block.index.0 == 0 {
                txn.drop_inline(inode)?;
            }
            if new != old
                && !remapped
                    .last_mut()
                    .is_some_and(|last| last.absorb(&mapping))
            {
                remapped.push(mapping)?;
            }
        }
        for mapping in remapped {
            extents.replace(txn, mapping.index..mapping.end(), &[mapping])?;
        }
        // The inode's node follows them.
        txn.expect_blocks(self.staged.len() + 1)?;
        for staged in self.staged.iter() {
            txn.put_block(staged.clone())?;
        }
        inode.spare = self.spare;
        txn.count_preallocated(-filled)?;
        extents.save(txn, inode)
    }
}

impl Volume {
    /// Writes up to [`MAX_BATCH`] blocks, in rising order, of a file that is now `size` bytes long.
    ///
    /// The stored size rises to cover them. It never fails for lack of space. It spends the
    /// blocks' reservations if it succeeds.
    pub fn write_blocks(
        &self,
        file: &FileHandle,
        blocks: &mut [DirtyBlock<'_>],
        size: u64,
    ) -> Result<Inode> {
        let end = blocks.last().map_or(0, |last| (last.index + 1).0);
        let in_order = blocks.is_sorted_by(|left, right| left.index < right.index);
        if blocks.len() > MAX_BATCH || !in_order || end > size.div_ceil(BLOCK_SIZE as u64) {
            return Err(Error::Invalid(
                "blocks are too many, out of order or past the end",
            ));
        }
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let (ino, mut history) = (file.ino(), file.lock());
        // As a change, because writeback has to sit out reads that fail for a while.
        let (stored_size, is_sealed) = self.change_inode(Budget::Paid, ino, |txn| {
            txn.inode(ino).map(|it| (it.size, has_sealed_blocks(&it)))
        })?;
        let mut matches = match is_sealed {
            true => Matches::default(),
            false => self.find_matches(ino, blocks)?,
        };
        loop {
            let largest = size.max(stored_size);
            let prepared = self.prepare_with(file, &mut history, blocks, largest, &matches)?;
            let mut stored = None;
            self.change_inode(Budget::Paid, ino, |txn| {
                stored = None;
                if dedup::claim(txn, prepared.gained(true).map(|(_, twin)| twin))? {
                    let inode = stored.insert(txn.inode(ino)?);
                    prepared.publish(txn, inode)?;
                    matches.list(txn, prepared.gained(false))?;
                    inode.size = inode.size.max(size.min(end * BLOCK_SIZE as u64));
                    txn.put_inode(inode)?;
                }
                Ok(())
            })?;
            if let Some(inode) = stored {
                let shared = prepared.gained(true).count() as u64;
                self.store.parts.flash.count(Counter::Deduplicated, shared);
                drop(prepared);
                blocks
                    .iter_mut()
                    .for_each(|block| block.reservation.spend());
                return Ok(inode);
            }
            matches.forget_twins();
        }
    }

    /// Plans and compresses `blocks` for a file of `size` bytes.
    pub(super) fn prepare<'a>(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
        blocks: &'a [DirtyBlock<'a>],
        size: u64,
    ) -> Result<Prepared<'a>> {
        self.prepare_with(file, history, blocks, size, &Matches::default())
    }

    fn prepare_with<'a>(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
        blocks: &'a [DirtyBlock<'a>],
        size: u64,
        matches: &Matches,
    ) -> Result<Prepared<'a>> {
        let parts = &self.store.parts;
        self.stage_with(
            file,
            history,
            blocks,
            (size, matches),
            |staged, packing, history| match packing {
                Packing::Sealed(cipher) => segment::prepare_sealed(parts, staged, cipher, history),
                Packing::For(user) => segment::prepare(parts, staged, Some(user), history),
            },
        )
    }

    /// Plans `blocks` of a file that is not encrypted, and leaves compressing them to the caller.
    #[inline(never)]
    pub(super) fn stage<'a>(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
        blocks: &'a [DirtyBlock<'a>],
        size: u64,
    ) -> Result<Prepared<'a>> {
        self.stage_with(
            file,
            history,
            blocks,
            (size, &Matches::default()),
            |_, _, _| Ok(()),
        )
    }

    #[inline(always)]
    fn stage_with<'a>(
        &self,
        file: &FileHandle,
        history: &mut OverwriteHistory,
        blocks: &'a [DirtyBlock<'a>],
        (size, matches): (u64, &Matches),
        pack: impl FnOnce(&mut [Staged], Packing<'_>, &mut OverwriteHistory) -> Result<()>,
    ) -> Result<Prepared<'a>> {
        let (ino, options) = (file.ino(), self.store.parts.status.options());
        let may_inline = options.inline_data && size <= MAX_INLINE as u64;
        let (codec, user, cipher, (targets, spare)) =
            self.change_inode(Budget::Paid, ino, |txn| {
                let inode = txn.inode(ino)?;
                let cipher = file.in_view(View::LIVE).cipher_for(&inode)?;
                let planned = plan(txn, &inode, blocks, may_inline, matches)?;
                Ok((codec_for(&inode, options.codec), inode.uid, cipher, planned))
            })?;
        let mut staged = Vec::with_capacity(blocks.len())?;
        let clock = self.store.parts.index.lock_shared().clock;
        let heat = (history.heat).write(clock, blocks.len() as u64, size / BLOCK_SIZE as u64);
        for (block, target) in blocks.iter().zip(targets.iter()) {
            let Some(new) = target.new.filter(|_| !target.is_twin) else {
                continue;
            };
            let class = if new.state == ExtentState::Filled {
                Class::Reserved
            } else {
                Class::Data
            };
            let owner = Owner {
                ino: ino.0,
                index: block.index.0,
            };
            let mut write = Staged::new(new.extent.start, block.data.clone(), class, owner, codec);
            write.heat = heat;
            write.overwrites = target.old == target.new;
            write.is_tail = (block.index + 1).offset() > size;
            write.may_grow = write.is_tail;
            // Without compression, a file of zeros must hold its space like any other.
            write.is_verbatim = codec == Codec::None && !write.is_tail;
            staged.push(write)?;
        }
        pack(
            &mut staged,
            cipher.map_or(Packing::For(user), Packing::Sealed),
            history,
        )?;
        history.staged_bytes += staged.iter().map(Staged::size).sum::<u64>();
        Ok(Prepared {
            blocks,
            targets,
            staged,
            spare,
        })
    }
}
