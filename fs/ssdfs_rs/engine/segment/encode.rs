// SPDX-License-Identifier: GPL-2.0

//! Turning blocks into pieces: compression and Diff-On-Write.
//!
//! A writer compresses its own blocks before they are staged, so that writers work in parallel.
//! Diffs are left to the commit, as only it knows what they will apply to.

use super::cache::Stored;
use super::{Staged, Store, View};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{self, Class, Form, Kind, MAX_DIFFS, MAX_RUN};
use crate::engine::format::wire::{resize_zeroed, Writer};
use crate::engine::format::{diff, BlockNo, Codec, BLOCK_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Block, Vec};

/// The most bytes in a block's diffs together. Past it the block is written whole.
const MAX_DIFF_BYTES: usize = BLOCK_SIZE * 3 / 4;
/// A diff this short is taken as it is, without trying compression.
const SHORT_DIFF: usize = 384;
/// Packing has to save this much of each block to be worth a read across pages.
const MIN_SAVING: usize = BLOCK_SIZE / 16;

/// Whether reading a file's old contents has lately paid off in diffs.
#[derive(Default)]
pub struct Habit {
    /// Overwritten blocks since the last one that resembled its old contents.
    misses: u32,
}

impl Habit {
    fn is_worth_reading(&self) -> bool {
        const PATIENCE: u32 = 16;
        const SAMPLE: u32 = 128;
        self.misses < PATIENCE || self.misses % SAMPLE == 0
    }
}

enum Bytes {
    Packed(Vec<u8>),
    /// The start of a block, which needs no copy.
    Plain(Arc<Block>, usize),
}

/// A piece that is ready for a log.
pub(super) struct Packed {
    pub form: Form,
    pub checksum: u32,
    bytes: Bytes,
}

impl Packed {
    fn new(form: Form, bytes: Bytes) -> Result<Arc<Self>> {
        let mut packed = Self {
            form,
            checksum: 0,
            bytes,
        };
        packed.checksum = piece::checksum(packed.bytes());
        Arc::new(packed)
    }

    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Packed(bytes) => bytes,
            Bytes::Plain(block, len) => &block[..*len],
        }
    }

    /// The bytes for each of its blocks.
    pub fn share(&self) -> u64 {
        self.bytes().len().div_ceil(self.form.blocks.max(1).into()) as u64
    }
}

/// Which blocks a commit may store as diffs.
#[derive(Clone, Copy)]
pub(super) enum Diffs {
    Never,
    /// Space is short. A diff adds to what its block takes, where a new base replaces the old one,
    /// unless that stays for the rest of its run or for a snapshot.
    OnKeptBases,
    Always,
}

/// What a commit makes of a block that was not packed before.
pub(super) enum Encoded {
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

impl Store {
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

    fn pack_one(&self, staged: &Staged) -> Result<Arc<Packed>> {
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
        let limit = self
            .limits()
            .max_piece
            .min(run.len() * (BLOCK_SIZE - MIN_SAVING));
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

    /// Which of `staged` resemble what they overwrite, as one bit each.
    fn find_similar(&self, staged: &[Staged], habit: &mut Habit) -> Result<u64> {
        let old_content = |block: BlockNo| {
            let mut working = self.working.lock();
            let staged = working.staged(block).map(|staged| staged.content.clone());
            staged.or_else(|| {
                working
                    .cache
                    .get(View::LIVE, block)
                    .map(|stored| stored.content.clone())
            })
        };
        let mut similar = 0;
        for (nth, write) in staged
            .iter()
            .enumerate()
            .filter(|(_, write)| write.overwrites)
        {
            let mut old = old_content(write.block);
            if old.is_none() && habit.is_worth_reading() {
                let mut blocks = Vec::copy_of(&[write.block])?;
                let follows = |next: &&Staged| habit.misses == 0 && next.overwrites;
                for next in staged[nth + 1..].iter().take_while(follows) {
                    if blocks.last().is_some_and(|last| last.plus(1) == next.block) {
                        blocks.push(next.block)?;
                    }
                }
                // Old contents that cannot be read are no reason not to replace them.
                if self.load(View::LIVE, &blocks) == Err(Error::NoMemory) {
                    return Err(Error::NoMemory);
                }
                old = old_content(write.block);
            }
            if old.is_some_and(|old| diff::estimate(&old, &write.content) <= MAX_DIFF_BYTES) {
                (similar, habit.misses) = (similar | 1 << nth, 0);
            } else {
                habit.misses = habit.misses.wrapping_add(1);
            }
        }
        Ok(similar)
    }

    /// Packs those of up to 64 blocks of one file that will not be diffs. It may read.
    pub fn prepare(&self, staged: &mut [Staged], habit: &mut Habit) -> Result<()> {
        let similar = if self.options().diffs {
            self.find_similar(staged, habit)?
        } else {
            0
        };
        // A run is read whole, so its length is weighed against the cost of a random read.
        let longest = (self.limits().max_piece * 2 / BLOCK_SIZE).min(MAX_RUN);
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

    /// Packs one block at its commit: as a diff against `stored`, if that is allowed and smaller.
    pub(super) fn encode(
        &self,
        staged: &Staged,
        stored: Option<&Stored>,
        allowed: Diffs,
    ) -> Result<Encoded> {
        let whole = || self.pack_one(staged);
        let Some(stored) = stored else {
            return whole().map(Encoded::Whole);
        };
        let mut may_diff = false;
        let chain = self.with_tables(|tables| {
            let live_first = tables.history.live_first;
            let mut rows = tables.chain(View::LIVE, staged.block)?;
            let latest = rows
                .clone()
                .next_back()
                .map(|row| (row.version, row.form.class));
            let base = rows.next().unwrap_or(&Row::FIRST);
            let base_version = base.version;
            may_diff = match allowed {
                Diffs::Never => false,
                Diffs::OnKeptBases => {
                    staged.class == Class::Data
                        && (base.form.blocks > 1 || base_version < live_first)
                }
                Diffs::Always => true,
            };
            let diff_bytes: usize = rows.clone().map(|row| usize::from(row.address.len)).sum();
            Ok((latest == Some((stored.version, staged.class)))
                .then(|| (base_version, rows.count(), diff_bytes)))
        })?;
        if chain.is_some() && **stored.content == **staged.content {
            return Ok(Encoded::Unchanged);
        }
        let Some((base_version, diffs, diff_bytes)) = chain.filter(|_| may_diff) else {
            return whole().map(Encoded::Whole);
        };

        let mut found = None;
        if diffs < MAX_DIFFS {
            let edits = diff::encode(
                &stored.content,
                &staged.content,
                MAX_DIFF_BYTES.saturating_sub(diff_bytes),
            )?;
            found = edits.map(|edits| (Kind::Delta, stored.version, edits));
        }
        if found.is_none() && diffs > 0 {
            let edits = diff::encode(&stored.base, &staged.content, MAX_DIFF_BYTES)?;
            found = edits.map(|edits| (Kind::Cumulative, base_version, edits));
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
            if let Some(packed) = self.compress(staged.codec, &edits, front, edits.len() * 7 / 8)? {
                (edits, form.codec) = (packed, staged.codec);
            }
        }
        if edits.len() > SHORT_DIFF || edits.len() >= significant_len(&staged.content) {
            let whole = whole()?;
            // A base also frees the chain, and shortens the diffs that follow.
            if whole.bytes().len() * 3 / 4 <= edits.len() {
                return Ok(Encoded::Whole(whole));
            }
        }
        Ok(Encoded::Diff(
            Packed::new(form, Bytes::Packed(edits))?,
            applies_to,
            stored.base.clone(),
        ))
    }
}
