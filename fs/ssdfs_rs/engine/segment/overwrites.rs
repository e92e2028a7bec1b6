// SPDX-License-Identifier: GPL-2.0

//! Readying a file's blocks to be staged: those that resemble what they overwrite wait for a diff,
//! those that resemble other blocks become deltas, and the others are compressed at once.

use super::delta::drafter::{Drafter, MatchHistory};
use super::heat::FileHeat;
use super::parts::Parts;
use super::piece::noise::NoiseHistory;
use super::piece::packer::{Packer, MAX_DIFF_BYTES, SHORT_DIFF};
use super::piece::sealer::{self, SEAL_BYTES};
use super::{BlockReader, Staged, View};
use crate::engine::format::{diff, BlockNo};
use crate::engine::{Cipher, Error, Result};
use crate::platform::{Arc, Block, Vec};

/// After this many blocks in a row that were unlike their old contents, a file is only sampled.
const MISSES_BEFORE_SAMPLING: u32 = 16;
/// One block in this many is then read.
const SAMPLE_INTERVAL: u32 = 128;

/// Whether reading a file's old contents has lately paid off in diffs, and compressing its new ones.
#[derive(Default)]
pub(crate) struct OverwriteHistory {
    /// Overwritten blocks that were unlike their old contents, since reading those last paid off.
    misses: u32,
    noise: NoiseHistory,
    matches: MatchHistory,
    pub(crate) heat: FileHeat,
    /// About the bytes that have been staged, since somebody took this.
    pub(crate) staged_bytes: u64,
}

impl OverwriteHistory {
    fn is_sampling(&self) -> bool {
        self.misses >= MISSES_BEFORE_SAMPLING
    }

    fn is_worth_reading(&self) -> bool {
        !self.is_sampling() || self.misses % SAMPLE_INTERVAL == 0
    }
}

/// The contents of `block`, if they are in memory.
fn old_content(parts: &Parts, block: BlockNo) -> Option<Arc<Block>> {
    let batches = parts.staging.lock_shared();
    let staged = batches.staged(block).map(|staged| staged.content.clone());
    staged.or_else(|| parts.cache.get(View::LIVE, block, |it| it.content.clone()))
}

/// Gives `sink` the position of each of `blocks` and a prefix of its contents, of which the rest is
/// zeros. They stay in the cache, for the diffs and the next comparison.
pub(crate) fn read_old_contents(
    parts: &Parts,
    blocks: &[BlockNo],
    sink: &mut dyn FnMut(usize, &[u8]),
) -> Result<()> {
    let mut missing = Vec::copy_of(blocks)?;
    missing.retain(|block| old_content(parts, *block).is_none());
    BlockReader(parts).load(View::LIVE, &missing)?;
    for (nth, block) in blocks.iter().enumerate() {
        match old_content(parts, *block) {
            Some(old) => sink(nth, &old),
            // It has been evicted already.
            None => BlockReader(parts).read(View::LIVE, &[*block], &mut |_, old| sink(nth, old))?,
        }
    }
    Ok(())
}

/// Which blocks resemble what they overwrite, as one bit each.
#[derive(Clone, Copy, Default)]
struct Similar {
    all: u64,
    /// Those whose diffs are too short for a delta to beat.
    close: u64,
    /// Those that it took a read to find.
    read: u64,
}

#[inline(never)]
fn find_similar(
    parts: &Parts,
    staged: &mut [Staged],
    history: &mut OverwriteHistory,
) -> Result<Similar> {
    let (mut similar, mut has_read) = (Similar::default(), false);
    for nth in 0..staged.len() {
        if !staged[nth].overwrites {
            continue;
        }
        let block = staged[nth].block;
        let mut old = old_content(parts, block);
        if old.is_none() && history.is_worth_reading() {
            has_read = true;
            // While reading pays, the rest of the batch shares its requests and its runs.
            let count = if history.is_sampling() {
                1
            } else {
                staged.len()
            };
            let mut blocks = Vec::new();
            for next in staged[nth..].iter().take(count).filter(|it| it.overwrites) {
                blocks.push(next.block)?;
            }
            // Old contents that cannot be read are no reason not to replace them.
            if BlockReader(parts).load(View::LIVE, &blocks) == Err(Error::NoMemory) {
                return Err(Error::NoMemory);
            }
            old = old_content(parts, block);
        }
        // The new contents take their place in the cache, so a journal is read back only once.
        staged[nth].may_grow |= old.is_some();
        let changed = old.map_or(usize::MAX, |old| diff::estimate(&old, &staged[nth].content));
        if changed <= MAX_DIFF_BYTES {
            similar.all |= 1 << nth;
            similar.close |= u64::from(changed <= SHORT_DIFF) << nth;
            // The last block of a log is cached and similar, whatever the others are.
            if has_read {
                (history.misses, similar.read) = (0, similar.read | 1 << nth);
            }
        } else {
            history.misses = history.misses.wrapping_add(1);
        }
    }
    Ok(similar)
}

/// Drafts deltas for those of `staged` where that pays, and returns which, as one bit each.
#[inline(never)]
fn draft_deltas(
    parts: &Parts,
    drafter: &mut Drafter<'_>,
    staged: &mut [Staged],
    similar: Similar,
) -> Result<u64> {
    let mut drafted = 0;
    for nth in (0..staged.len()).filter(|nth| similar.close >> nth & 1 == 0) {
        let Staged { block, content, .. } = &staged[nth];
        let old = (similar.all >> nth & 1 == 1).then(|| old_content(parts, *block));
        let rival = old.flatten().map(|old| diff::estimate(&old, content));
        drafted |= u64::from(drafter.draft(&mut staged[..=nth], rival)?) << nth;
    }
    Ok(drafted)
}

/// Packs those of up to 64 blocks of one file that will be neither diffs nor deltas. It may read.
///
/// Without the `user` who owns the file, they take no part in deltas.
pub(crate) fn prepare(
    parts: &Parts,
    staged: &mut [Staged],
    user: Option<u32>,
    history: &mut OverwriteHistory,
) -> Result<()> {
    let misses = history.misses;
    let similar = match parts.status.options().diffs {
        true => find_similar(parts, staged, history)?,
        false => Similar::default(),
    };
    let mut drafter = user.and_then(|user| Drafter::new(parts, user, &mut history.matches));
    let drafted = match &mut drafter {
        Some(drafter) => draft_deltas(parts, drafter, staged, similar)?,
        None => 0,
    };
    // Reading has not paid where deltas take the place of the diffs.
    let beaten = (similar.read & drafted).count_ones();
    if 2 * beaten > similar.read.count_ones() {
        history.misses = history.misses.max(misses.wrapping_add(staged.len() as u32));
    }
    let (codecs, max_piece) = (&parts.codecs, parts.space.limits().max_piece);
    Packer { codecs, max_piece }.pack_all(staged, similar.all | drafted, &mut history.noise)?;
    if let Some(drafter) = drafter {
        drafter.offer(staged);
    }
    Ok(())
}

/// Compresses and encrypts up to 64 blocks of one file. They are compared with nothing, and nothing
/// remembers them.
#[inline(never)]
pub(crate) fn prepare_sealed(
    parts: &Parts,
    staged: &mut [Staged],
    cipher: &dyn Cipher,
    history: &mut OverwriteHistory,
) -> Result<()> {
    let (codecs, max_piece) = (&parts.codecs, parts.space.limits().max_piece - SEAL_BYTES);
    Packer { codecs, max_piece }.pack_all(staged, 0, &mut history.noise)?;
    sealer::seal(cipher, staged)
}
