// SPDX-License-Identifier: GPL-2.0

//! Folds: new bases for blocks that are [stored loosely](crate::engine::segment::index::loose).
//!
//! A fold is written like an overwrite with the same contents. Its blocks keep their numbers, and get
//! a new version. It is never charged more than what it replaces, so it needs no reservation.

use crate::engine::flash::LogBuilder;
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::log::Head;
use crate::engine::format::piece::{Class, Codec};
use crate::engine::format::record::{Descriptor, Owner, Record};
use crate::engine::format::BlockNo;
use crate::engine::segment::index::loose::Loose;
use crate::engine::segment::parts::Parts;
use crate::engine::segment::piece::Packed;
use crate::engine::segment::rewrite::pack_whole;
use crate::engine::segment::{BlockReader, Staged};
use crate::engine::sort::sort_by_key;
use crate::engine::{FlashPage, Result, Stack};
use crate::platform::{relax, Arc, Block, Vec};

/// The most that ending one more log wastes.
pub(super) const EXTRA_LOG_BYTES: u64 = NAND_PAGES as u64 * FlashPage::SIZE;
/// The most blocks that one step packs again, which bounds how long a sync waits for it.
pub(super) const MAX_FOLDED_BLOCKS: u32 = 1024;
/// About so many are read together.
const BLOCKS_AT_ONCE: u32 = 64;

/// Says whether a base is to be folded, given the bytes of the folds so far and of its own.
pub(super) type Judge<'j> = dyn FnMut(&Descriptor, &Loose, u64, u64) -> bool + 'j;

/// The folds of one transaction.
pub(super) struct Folds {
    pub(super) head: Head,
    pieces: Vec<(Descriptor, Arc<Packed>)>,
    /// Each block, with the first block and the version of its old base.
    blocks: Vec<(BlockNo, BlockNo, u64)>,
    bytes: u64,
}

impl Default for Folds {
    fn default() -> Self {
        Self {
            head: Head::Hot,
            pieces: Vec::new(),
            blocks: Vec::new(),
            bytes: 0,
        }
    }
}

/// The positions of the live blocks in the base of `loose`.
fn live_parts(loose: &Loose) -> impl Iterator<Item = u64> {
    let parts = loose.parts;
    (0..u16::BITS.into()).filter(move |part| parts >> part & 1 == 1)
}

/// The contents of the blocks that are made from `bases`, in order. Encrypted ones have none.
#[inline(never)]
fn read(parts: &Parts, bases: &[(Descriptor, Loose)]) -> Result<Vec<Option<Arc<Block>>>> {
    let (mut blocks, mut contents) = (Vec::new(), Vec::new());
    for (base, loose) in bases {
        live_parts(loose).try_for_each(|part| blocks.push(base.block.plus(part)))?;
    }
    contents.resize(blocks.len(), None)?;
    parts.flash.media.aside(Stack::Blocks, &mut || {
        BlockReader(parts).read_unsealed(&blocks, &mut |nth, unpacked| {
            contents[nth] = Some(Arc::new(Block::copy_of(unpacked.content)?)?);
            Ok(())
        })
    })?;
    Ok(contents)
}

/// The blocks that are made from `base`, to be packed as it was. Their file is not known here.
#[inline(never)]
fn stage_like(
    (base, loose): &(Descriptor, Loose),
    contents: &[Option<Arc<Block>>],
) -> Result<Vec<Staged>> {
    let (mut staged, form) = (Vec::with_capacity(contents.len())?, base.form);
    for (part, content) in live_parts(loose).zip(contents.iter().flatten()) {
        let owner = Owner {
            index: base.owner.index.saturating_add(part),
            ..base.owner
        };
        let block = base.block.plus(part);
        let mut write = Staged::new(block, content.clone(), form.class, owner, form.codec);
        write.is_verbatim =
            loose.holds_whole_block() && (form.class, form.codec) == (Class::Data, Codec::None);
        staged.push(write)?;
    }
    Ok(staged)
}

impl Folds {
    /// The bytes that they bring to their head.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The clock of their transaction, which is their version.
    pub(super) fn clock(&self, parts: &Parts) -> u64 {
        parts.index.lock_shared().clock + u64::from(!self.pieces.is_empty())
    }

    /// Makes folds for those `bases` that `judge` wants. The caller is the writer.
    ///
    /// No fold has to be made, so it leaves out what cannot be read, or what there is no memory for.
    #[inline(never)]
    pub(super) fn pack(
        &mut self,
        parts: &Parts,
        bases: impl Iterator<Item = (Descriptor, Loose)>,
        judge: &mut Judge<'_>,
    ) {
        let (mut group, mut grouped, mut total) = (Vec::new(), 0, 0);
        for (base, loose) in bases {
            // A commit is about to replace it, or wants it as the base of a diff.
            let batches = parts.staging.lock_shared();
            if live_parts(&loose).any(|part| batches.staged(base.block.plus(part)).is_some()) {
                continue;
            }
            drop(batches);
            if total >= MAX_FOLDED_BLOCKS || group.push((base, loose)).is_err() {
                break;
            }
            (grouped, total) = (grouped + loose.blocks(), total + loose.blocks());
            if grouped >= BLOCKS_AT_ONCE {
                let _ = self.pack_group(parts, &group, judge);
                group.clear();
                grouped = 0;
            }
        }
        let _ = self.pack_group(parts, &group, judge);
        sort_by_key(&mut self.pieces, |(piece, _)| (piece.area(), piece.block));
        sort_by_key(&mut self.blocks, |(block, ..)| *block);
    }

    #[inline(never)]
    fn pack_group(
        &mut self,
        parts: &Parts,
        bases: &[(Descriptor, Loose)],
        judge: &mut Judge<'_>,
    ) -> Result<()> {
        let contents = read(parts, bases)?;
        let mut rest = &contents[..];
        for base in bases {
            let own;
            (own, rest) = rest.split_at(base.1.blocks() as usize);
            if own.iter().all(Option::is_some) {
                let mut staged = stage_like(base, own)?;
                let cost = pack_whole(parts, &parts.codecs, &mut staged)?;
                self.add(parts, base, (&staged, cost), judge)?;
            }
        }
        relax();
        Ok(())
    }

    /// Adds the pieces of `staged`, which cost what [`pack_whole`] said, or none of them.
    #[inline(never)]
    fn add(
        &mut self,
        parts: &Parts,
        (base, loose): &(Descriptor, Loose),
        (staged, (bytes, charge)): (&[Staged], (u64, u64)),
        judge: &mut Judge<'_>,
    ) -> Result<()> {
        self.pieces.reserve(staged.len())?;
        self.blocks.reserve(staged.len())?;
        if charge > loose.charge || !judge(base, loose, self.bytes, bytes) {
            return Ok(());
        }
        self.bytes += bytes;
        let version = parts.index.lock_shared().clock + 1;
        for (first, packed) in Staged::pieces(staged) {
            let piece = Descriptor {
                block: first.block,
                version,
                base_version: version,
                form: packed.form,
                len: packed.bytes().len() as u16,
                checksum: packed.checksum,
                owner: first.owner,
            };
            self.pieces.push((piece, packed.clone()))?;
        }
        let mut blocks = staged.iter().map(|it| (it.block, base.block, base.version));
        blocks.try_for_each(|block| self.blocks.push(block))
    }

    /// Whether they replace `piece`, which is live.
    pub(super) fn replaces(&self, piece: &Descriptor) -> bool {
        let from = self.blocks.partition_point(|it| it.0 < piece.block);
        let end = piece.block.plus(piece.form.blocks.into());
        let mut within = self.blocks[from..].iter().take_while(|it| it.0 < end);
        within.any(|&(_, first, version)| match piece.form.is_diff() {
            true => piece.version > version,
            false => (piece.block, piece.version) == (first, version),
        })
    }

    /// Adds them to a migration's transaction, after any copies.
    pub(super) fn fill<'a>(&'a self, builder: &mut LogBuilder<'_, 'a>) -> Result<()> {
        if !self.pieces.is_empty() {
            builder.end_copies()?;
        }
        for (piece, packed) in self.pieces.iter() {
            builder.push(self.head, &Record::Piece(*piece), packed.bytes())?;
        }
        Ok(())
    }

    /// Brings the cache and the space up to date, once they are in the offset table.
    #[inline(never)]
    pub(super) fn end(&self, parts: &Parts) {
        if !self.blocks.is_empty() {
            parts.cache.forget(self.blocks.iter().map(|it| it.0));
            parts.recount(0);
        }
    }
}
