// SPDX-License-Identifier: GPL-2.0

//! The two b-trees by which deduplication finds blocks that are stored already.
//!
//! The *candidates* tree lists, in short runs, the logical blocks that a writer may share. Each
//! holds a regular file's data, is mapped as written, and has not changed since it was listed: a
//! block leaves the tree before it is overwritten or freed, and never comes back.
//!
//! The *fingerprints* tree leads from the contents of a run's first block to that run. Each of its
//! records names a run that has its fingerprint. Of several such runs, at most one is named.

use super::wire::Reader;
use super::{BlockNo, Extent};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::{xxh64, Block};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most blocks in a run.
pub const RUN_BLOCKS: u64 = u8::BITS as u64;

/// The XXH64 of all of a block's bytes, with the seed that the volume hashes names with.
pub fn fingerprint(seed: u64, block: &Block) -> u64 {
    xxh64(seed, block)
}

/// A record of the candidates tree, 9 bytes. Its key is the run's first logical block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Run {
    /// The [`fingerprint`] that the first block had when it was listed.
    pub fingerprint: U64,
    /// Bit `n` is set while block `key + n` is a candidate. At least one is, and all of those
    /// lie below the next record's key.
    pub members: u8,
}

const _: () = assert!(size_of::<Run>() == 9);

impl Run {
    /// Decodes the record at `key`.
    pub fn decode(key: u64, bytes: &[u8]) -> Result<Self> {
        let run: Self = Reader(bytes).fixed()?;
        ensure(
            bytes.len() == size_of::<Self>(),
            "a run of candidates is too long",
        )?;
        ensure(run.members != 0, "a run of candidates has no members")?;
        ensure(
            BlockNo(key) < BlockNo::END,
            "a run of candidates starts out of range",
        )?;
        Ok(run)
    }

    /// The bits that stand for `extent` in the members of the run at `key`.
    pub fn mask(key: u64, extent: Extent) -> u8 {
        let below = |block: BlockNo| (1_u16 << block.0.saturating_sub(key).min(RUN_BLOCKS)) - 1;
        (below(extent.end()) & !below(extent.start)) as u8
    }
}

/// Decodes a record of the fingerprints tree, whose key is a [`fingerprint`]. The value is the key
/// of a [`Run`], as one variable-length number.
pub fn decode_lead(bytes: &[u8]) -> Result<BlockNo> {
    let mut reader = Reader(bytes);
    let first = BlockNo(reader.field(BlockNo::END.0, "a fingerprint's block is out of range")?);
    ensure(reader.is_empty(), "a fingerprint's record is too long").map(|()| first)
}
