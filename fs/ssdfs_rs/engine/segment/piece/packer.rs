// SPDX-License-Identifier: GPL-2.0

//! Turning blocks into pieces: compression and Diff-On-Write. Nothing here reads or takes a lock.
//!
//! A writer compresses its own blocks before they are staged, so that writers work in parallel.
//! Diffs are left to the commit, as only it knows what they will apply to.

use super::noise::{looks_random, NoiseHistory};
use super::packed::{Bytes, Packed};
use super::sealer::SEAL_BYTES;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Class, Form, Kind, MAX_DIFFS, MAX_RUN};
use crate::engine::format::wire::{resize_zeroed, Writer};
use crate::engine::format::{diff, Codec, BLOCK_SIZE};
use crate::engine::segment::cache::Stored;
use crate::engine::segment::Staged;
use crate::engine::Result;
use crate::platform::{Arc, Block, Codecs, Vec};

/// Diffs are worth it up to this many quarters of the block whole. A base also frees the chain,
/// and shortens the diffs that follow.
const DIFF_QUARTERS: usize = 3;
/// The most bytes in a block's diffs together.
pub(crate) const MAX_DIFF_BYTES: usize = BLOCK_SIZE * DIFF_QUARTERS / 4;
/// A diff this short is taken as it is, without trying compression.
pub(crate) const SHORT_DIFF: usize = 384;
/// A longer one is stored compressed if that leaves at most this many eighths.
const PACKED_DIFF_EIGHTHS: usize = 7;
/// A diff of at most this many thirds of its block's contents is sure to beat the block whole.
const CLEAR_DIFF_THIRDS: usize = 2;
/// Packing has to save this much of each block to be worth a read across pages.
const MIN_SAVING: usize = BLOCK_SIZE / 16;
/// A run is as long as fits the longest piece if it compresses this well.
const EXPECTED_RATIO: usize = 2;

/// The stored pieces that a new diff would join.
#[derive(Clone, Copy)]
pub(crate) struct DiffChain {
    pub(crate) base: Row,
    pub(crate) diffs: usize,
    pub(crate) diff_bytes: usize,
}

/// What a diff builds on.
pub(crate) struct Origin {
    /// The version that it applies to.
    pub(crate) version: u64,
    /// The block's contents before any diffs.
    pub(crate) base: Arc<Block>,
}

/// A diff that has not been packed yet.
pub(crate) struct Diff {
    kind: Kind,
    edits: Vec<u8>,
    chain: DiffChain,
    origin: Origin,
}

impl Diff {
    /// The diff from `old`, which `chain` stores, to `new`, if the chain can take one. They
    /// differ first at `start`.
    pub(in crate::engine::segment) fn find(
        old: &Stored,
        chain: DiffChain,
        new: &[u8],
        start: usize,
    ) -> Result<Option<Self>> {
        let mut found = None;
        if chain.diffs < MAX_DIFFS {
            let limit = MAX_DIFF_BYTES.saturating_sub(chain.diff_bytes);
            let edits = diff::encode_from(&old.content, new, start, limit)?;
            found = edits.map(|edits| (Kind::Delta, old.version, edits));
        }
        if found.is_none() && chain.diffs > 0 {
            let edits = diff::encode(&old.base, new, MAX_DIFF_BYTES)?;
            found = edits.map(|edits| (Kind::Cumulative, chain.base.version, edits));
        }
        // A block that is back at its base has an empty diff, which no piece can hold.
        let found = found.filter(|(.., edits)| !edits.is_empty());
        Ok(found.map(|(kind, version, edits)| Self {
            kind,
            edits,
            chain,
            origin: Origin {
                version,
                base: old.base.clone(),
            },
        }))
    }

    /// Its length if it is not compressed.
    pub(crate) fn plain_len(&self) -> usize {
        self.edits.len()
    }

    fn into_piece(self, class: Class, codec: Codec) -> Result<Encoded> {
        let form = Form {
            kind: self.kind,
            class,
            codec,
            ..Form::PLAIN
        };
        let packed = Packed::new(form, Bytes::Packed(self.edits))?;
        Ok((packed, Some(self.origin)))
    }
}

/// A block's piece, and what that builds on if it is a diff.
pub(crate) type Encoded = (Arc<Packed>, Option<Origin>);

fn is_zero(word: &[u8]) -> bool {
    *word == [0; 8]
}

/// The length of `block` without its trailing zeros, and at least 1.
pub(crate) fn significant_len(block: &[u8]) -> usize {
    let is_blank = |line: &&[u8]| line.chunks_exact(8).all(is_zero);
    let rest = &block[..block.len() - block.rchunks_exact(64).take_while(is_blank).count() * 64];
    let zero_words = rest.rchunks_exact(8).take_while(|it| is_zero(it)).count();
    (rest.len() - zero_words * 8).max(1)
}

/// About how many bytes of `block` are not zeros, which cost a compressor next to nothing.
fn content_len(block: &[u8]) -> usize {
    block.chunks_exact(8).filter(|it| !is_zero(it)).count() * 8
}

/// The length of a block that is stored whole and not compressed.
pub(crate) fn plain_len(staged: &Staged) -> usize {
    match significant_len(&staged.content) {
        len if staged.is_verbatim || len > BLOCK_SIZE - MIN_SAVING => BLOCK_SIZE,
        len => len,
    }
}

/// Packs a block whole, and does not compress it.
pub(crate) fn pack_plain(staged: &Staged) -> Result<Arc<Packed>> {
    let form = Form {
        class: staged.class,
        ..Form::PLAIN
    };
    Packed::new(
        form,
        Bytes::Plain(staged.content.clone(), plain_len(staged)),
    )
}

/// Packs blocks, each with the codec that its file has chosen.
pub(crate) struct Packer<'a> {
    pub(crate) codecs: &'a Codecs,
    /// The longest piece.
    pub(crate) max_piece: usize,
}

impl Packer<'_> {
    /// Appends `input`, compressed, to `front`, if that makes at most `limit` bytes.
    fn compress(
        &self,
        codec: Codec,
        input: &[u8],
        mut front: Vec<u8>,
        limit: usize,
    ) -> Result<Option<Vec<u8>>> {
        let start = front.len();
        if codec == Codec::None || limit <= start {
            return Ok(None);
        }
        resize_zeroed(&mut front, limit)?;
        let len = self.codecs.compress(codec, input, &mut front[start..])?;
        len.map(|len| Vec::copy_of(&front[..start + len]))
            .transpose()
    }

    /// `edits` with their length in front and compressed, if that pays.
    pub(crate) fn compress_edits(&self, codec: Codec, edits: &[u8]) -> Result<Option<Vec<u8>>> {
        if edits.len() <= SHORT_DIFF {
            return Ok(None);
        }
        let mut front = Vec::new();
        front.number(edits.len() as u64)?;
        self.compress(codec, edits, front, edits.len() * PACKED_DIFF_EIGHTHS / 8)
    }

    /// Packs one block whole.
    pub(crate) fn pack_one(&self, staged: &Staged) -> Result<Arc<Packed>> {
        if staged.codec == Codec::None || looks_random(&staged.content) {
            return pack_plain(staged);
        }
        self.try_to_compress(staged)
    }

    fn try_to_compress(&self, staged: &Staged) -> Result<Arc<Packed>> {
        const TOO_SHORT: usize = 32;
        let len = significant_len(&staged.content);
        if len > TOO_SHORT {
            let limit = (len - 1).min(BLOCK_SIZE - MIN_SAVING);
            if let Some(bytes) = self.compress(staged.codec, &staged.content, Vec::new(), limit)? {
                let form = Form {
                    class: staged.class,
                    codec: staged.codec,
                    ..Form::PLAIN
                };
                return Packed::new(form, Bytes::Packed(bytes));
            }
        }
        pack_plain(staged)
    }

    fn pack_run(&self, run: &[Staged]) -> Result<Option<Arc<Packed>>> {
        let mut input = Vec::with_capacity(run.len() * BLOCK_SIZE)?;
        run.iter()
            .try_for_each(|staged| input.extend_from_slice(&staged.content))?;
        let limit = self.max_piece.min(run.len() * (BLOCK_SIZE - MIN_SAVING));
        let form = Form {
            codec: run[0].codec,
            blocks: run.len() as u8,
            ..Form::PLAIN
        };
        let bytes = self.compress(form.codec, &input, Vec::new(), limit)?;
        bytes
            .map(|bytes| Packed::new(form, Bytes::Packed(bytes)))
            .transpose()
    }

    /// Packs up to 64 blocks of one file, neighbours together. Those that have their bit in
    /// `similar` are left for a diff.
    #[inline(never)]
    pub(crate) fn pack_all(
        &self,
        staged: &mut [Staged],
        similar: u64,
        history: &mut NoiseHistory,
    ) -> Result<()> {
        let mut promising = 0_u64;
        for (nth, write) in staged.iter_mut().enumerate() {
            if similar >> nth & 1 == 1 {
                continue;
            }
            if write.codec == Codec::None || history.is_noise(&write.content) {
                write.packed = Some(pack_plain(write)?);
                history.note(false);
            } else {
                promising |= 1 << nth;
            }
        }
        // A run is read whole, so its length is weighed against the cost of a random read.
        let longest = ((self.max_piece + SEAL_BYTES) * EXPECTED_RATIO / BLOCK_SIZE).min(MAX_RUN);
        while promising != 0 {
            let at = promising.trailing_zeros() as usize;
            let first = staged[at].block;
            let joins = |(nth, next): &(usize, &Staged)| {
                (next.block, next.class) == (first.plus(*nth as u64), Class::Data)
                    && promising >> (at + nth) & 1 == 1
            };
            let most = longest.min(first.left_in_segment() as usize);
            let candidates = staged[at..].iter().take(most).enumerate();
            let len = candidates.take_while(joins).count().max(1);
            let run = &mut staged[at..at + len];
            let together = if len > 1 { self.pack_run(run)? } else { None };
            for write in run {
                let alone = || self.try_to_compress(write);
                let packed = together.clone().map_or_else(alone, Ok)?;
                history.note(packed.form.codec != Codec::None);
                write.packed = Some(packed);
            }
            promising &= !(((1 << len) - 1) << at);
        }
        Ok(())
    }

    /// Packs a block in as few bytes as it can: as `diff`, or whole if that is better.
    #[inline(never)]
    pub(crate) fn pack_tightly(&self, staged: &Staged, mut diff: Diff) -> Result<Encoded> {
        let (plain_len, mut codec) = (diff.edits.len(), Codec::None);
        if let Some(packed) = self.compress_edits(staged.codec, &diff.edits)? {
            (diff.edits, codec) = (packed, staged.codec);
        }
        let len = diff.edits.len();
        let is_doubtful = || plain_len * 3 > content_len(&staged.content) * CLEAR_DIFF_THIRDS;
        if len > SHORT_DIFF && is_doubtful() || len >= significant_len(&staged.content) {
            let whole = self.pack_one(staged)?;
            if whole.bytes().len() * DIFF_QUARTERS / 4 <= len {
                return Ok((whole, None));
            }
        }
        diff.into_piece(staged.class, codec)
    }

    /// Packs a block that has `room` bytes for nothing, which `diff` fits as it is. Data is stored
    /// whole if that fits too, so that one request reads it.
    #[inline(never)]
    pub(crate) fn pack_loosely(&self, staged: &Staged, diff: Diff, room: usize) -> Result<Encoded> {
        let DiffChain { base, diffs, .. } = diff.chain;
        let stored_len = usize::from(base.address.len) / usize::from(base.form.blocks.max(1));
        let was_plain_tail = base.form.codec == Codec::None && stored_len < BLOCK_SIZE;
        if staged.is_tail {
            // The next append replaces it, so it is not worth compressing until it is full.
            if plain_len(staged) <= room {
                return Ok((pack_plain(staged)?, None));
            }
        } else if staged.class != Class::Node && (was_plain_tail || diffs > 0 && stored_len <= room)
        {
            let whole = self.pack_one(staged)?;
            if whole.bytes().len() <= room {
                return Ok((whole, None));
            }
        }
        diff.into_piece(staged.class, Codec::None)
    }
}
