// SPDX-License-Identifier: GPL-2.0

//! Turning blocks into pieces: compression and Diff-On-Write. Nothing here reads or takes a lock.
//!
//! A writer compresses its own blocks before they are staged, so that writers work in parallel.
//! Diffs are left to the commit, as only it knows what they will apply to.

use super::packed::{Bytes, Packed};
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
const SHORT_DIFF: usize = 384;
/// A longer one is stored compressed if that leaves at most this many eighths.
const PACKED_DIFF_EIGHTHS: usize = 7;
/// Packing has to save this much of each block to be worth a read across pages.
const MIN_SAVING: usize = BLOCK_SIZE / 16;
/// A run is as long as fits the longest piece if it compresses this well.
const EXPECTED_RATIO: usize = 2;

/// The stored pieces that a new diff would join.
#[derive(Clone, Copy)]
pub(crate) struct DiffChain {
    pub(crate) base_version: u64,
    pub(crate) diffs: usize,
    pub(crate) diff_bytes: usize,
}

/// What a commit makes of a block that was not packed before.
pub(crate) enum Encoded {
    Unchanged,
    Whole(Arc<Packed>),
    /// With the version that it applies to, and the block's base.
    Diff(Arc<Packed>, u64, Arc<Block>),
}

/// Tells noise from a sample of its bytes, which it spreads evenly over all values.
fn looks_random(block: &[u8]) -> bool {
    const STEP: usize = 9;
    // Of 456 random bytes about 405 pairs are equal, and of text over ten times as many.
    const MAX_EQUAL_PAIRS: usize = 560;
    let mut seen = [0_u16; 256];
    let mut pairs = 0;
    for byte in block.iter().step_by(STEP) {
        pairs += usize::from(seen[usize::from(*byte)]);
        seen[usize::from(*byte)] += 1;
    }
    pairs <= MAX_EQUAL_PAIRS
}

/// The length of `block` without its trailing zeros, and at least 1.
fn significant_len(block: &[u8]) -> usize {
    let zero_words = block
        .rchunks_exact(8)
        .take_while(|word| **word == [0; 8])
        .count();
    (block.len() - zero_words * 8).max(1)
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

    /// Packs one block whole.
    pub(crate) fn pack_one(&self, staged: &Staged) -> Result<Arc<Packed>> {
        const TOO_SHORT: usize = 32;
        let form = Form {
            class: staged.class,
            ..Form::PLAIN
        };
        let len = significant_len(&staged.content);
        if len > TOO_SHORT && staged.codec != Codec::None && !looks_random(&staged.content) {
            let limit = (len - 1).min(BLOCK_SIZE - MIN_SAVING);
            if let Some(bytes) = self.compress(staged.codec, &staged.content, Vec::new(), limit)? {
                return Packed::new(
                    Form {
                        codec: staged.codec,
                        ..form
                    },
                    Bytes::Packed(bytes),
                );
            }
        }
        let len = if staged.is_verbatim || len > BLOCK_SIZE - MIN_SAVING {
            BLOCK_SIZE
        } else {
            len
        };
        Packed::new(form, Bytes::Plain(staged.content.clone(), len))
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
    pub(crate) fn pack_all(&self, staged: &mut [Staged], similar: u64) -> Result<()> {
        // A run is read whole, so its length is weighed against the cost of a random read.
        let longest = (self.max_piece * EXPECTED_RATIO / BLOCK_SIZE).min(MAX_RUN);
        let mut at = 0;
        while at < staged.len() {
            if similar >> at & 1 == 1 {
                staged[at].may_grow = true;
                at += 1;
                continue;
            }
            let first = staged[at].block;
            let joins = |(nth, next): &(usize, &Staged)| {
                (next.block, next.class, similar >> (at + nth) & 1)
                    == (first.plus(*nth as u64), Class::Data, 0)
                    && next.codec != Codec::None
                    && !looks_random(&next.content)
            };
            let most = longest.min(first.left_in_segment() as usize);
            let len = staged[at..]
                .iter()
                .take(most)
                .enumerate()
                .take_while(joins)
                .count()
                .max(1);
            let run = &mut staged[at..at + len];
            let together = if len > 1 { self.pack_run(run)? } else { None };
            for write in run {
                write.packed = Some(together.clone().map_or_else(|| self.pack_one(write), Ok)?);
            }
            at += len;
        }
        Ok(())
    }

    /// Packs a block as a diff against `old`, which `chain` stores, or whole if that is better.
    pub(in crate::engine::segment) fn pack_diff(
        &self,
        staged: &Staged,
        old: &Stored,
        chain: DiffChain,
    ) -> Result<Encoded> {
        let whole = || self.pack_one(staged);
        let mut found = None;
        if chain.diffs < MAX_DIFFS {
            let edits = diff::encode(
                &old.content,
                &staged.content,
                MAX_DIFF_BYTES.saturating_sub(chain.diff_bytes),
            )?;
            found = edits.map(|edits| (Kind::Delta, old.version, edits));
        }
        if found.is_none() && chain.diffs > 0 {
            let edits = diff::encode(&old.base, &staged.content, MAX_DIFF_BYTES)?;
            found = edits.map(|edits| (Kind::Cumulative, chain.base_version, edits));
        }
        // A block that is back at its base has an empty diff, which no piece can hold.
        let Some((kind, applies_to, mut edits)) = found.filter(|(.., edits)| !edits.is_empty())
        else {
            return whole().map(Encoded::Whole);
        };
        let mut form = Form {
            kind,
            class: staged.class,
            ..Form::PLAIN
        };
        if edits.len() > SHORT_DIFF {
            let mut front = Vec::new();
            front.number(edits.len() as u64)?;
            if let Some(packed) = self.compress(
                staged.codec,
                &edits,
                front,
                edits.len() * PACKED_DIFF_EIGHTHS / 8,
            )? {
                (edits, form.codec) = (packed, staged.codec);
            }
        }
        if edits.len() > SHORT_DIFF || edits.len() >= significant_len(&staged.content) {
            let whole = whole()?;
            if whole.bytes().len() * DIFF_QUARTERS / 4 <= edits.len() {
                return Ok(Encoded::Whole(whole));
            }
        }
        Ok(Encoded::Diff(
            Packed::new(form, Bytes::Packed(edits))?,
            applies_to,
            old.base.clone(),
        ))
    }
}
