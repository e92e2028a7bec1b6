// SPDX-License-Identifier: GPL-2.0

//! Pieces: the byte strings in logs that blocks are made of.

use super::{stored_enum, Place, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::xxh64;

/// The most blocks that are compressed together.
pub const MAX_RUN: usize = 16;
/// The most diffs on top of a base.
pub const MAX_DIFFS: usize = 3;
/// What a repair stores, as zstd, for a block that is lost. It is neither a frame nor the length of
/// a diff, so every version fails to read it, and yet it has its checksum.
pub const LOSS_MARKER: [u8; 1] = [0xff];

/// What a [sealed](super::sealed) piece has before its ciphertext.
pub(super) const SEALED_FRONT: usize = 9;

/// The checksum of a piece: the low half of its XXH64.
///
/// Every byte of data passes through here. On a processor with no CRC instruction, Linux computes
/// CRC-32C a byte at a time, and this hash takes eight.
pub fn checksum(bytes: &[u8]) -> u32 {
    // A fuzzer's mutations would not get past a real checksum.
    if cfg!(fuzzing) {
        return 0;
    }
    xxh64(0, bytes) as u32
}

stored_enum! {
    /// How a piece's bytes are packed.
    Codec {
        /// Not at all. A whole block leaves out its trailing zeros.
        None = 0,
        /// A zstd frame.
        Zstd = 1,
        /// An LZ4 block.
        Lz4 = 2,
        /// LZO1X.
        Lzo = 3,
        /// Raw deflate.
        Zlib = 4,
    }
}

stored_enum! {
    /// What a piece says about its block.
    Kind {
        /// All of it: a base.
        Whole = 0,
        /// A diff against the version before.
        Delta = 1,
        /// A diff against the base, which replaces the diffs before it.
        Cumulative = 2,
        /// It is free. This has no bytes, and only hides what a snapshot still holds.
        Tombstone = 3,
    }
}

stored_enum! {
    /// What a piece belongs to.
    Class {
        /// File data, charged by its stored size.
        Data = 0,
        /// Pre-allocated file data, charged in full.
        Reserved = 1,
        /// A b-tree node, charged in full.
        Node = 2,
        /// A fragment of the offset table.
        Table = 3,
    }
}

/// How to read a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    /// Base or diff.
    pub kind: Kind,
    /// The packing.
    pub codec: Codec,
    /// The use.
    pub class: Class,
    /// The number of consecutive blocks that it holds.
    pub blocks: u8,
}

impl Form {
    /// A whole uncompressed block of data: what a stream of descriptors or rows starts from.
    pub const PLAIN: Self = Self {
        kind: Kind::Whole,
        codec: Codec::None,
        class: Class::Data,
        blocks: 1,
    };

    /// The number for the device.
    pub fn encode(self) -> u16 {
        let low = self.kind as u16 | (self.class as u16) << 2 | (self.codec as u16) << 4;
        low | u16::from(self.blocks - 1) << 7
    }

    /// Decodes a number from the device.
    pub fn decode(bits: u16) -> Result<Self> {
        ensure(
            usize::from(bits >> 7) < MAX_RUN,
            "a piece holds too many blocks",
        )?;
        let form = Self {
            kind: Kind::decode(bits as u8 & 3)?,
            class: Class::decode(bits as u8 >> 2 & 3)?,
            codec: Codec::decode(bits as u8 >> 4 & 7)?,
            blocks: (bits >> 7) as u8 + 1,
        };
        let may_run =
            form.kind == Kind::Whole && form.class == Class::Data && form.codec != Codec::None;
        ensure(
            form.blocks == 1 || may_run,
            "a piece cannot hold several blocks",
        )?;
        Ok(form)
    }

    /// Whether this is a diff.
    pub fn is_diff(self) -> bool {
        matches!(self.kind, Kind::Delta | Kind::Cumulative)
    }

    /// Checks that a piece of this form can be `len` bytes long.
    pub fn check_len(self, len: u16) -> Result<()> {
        let may_be_sealed = (self.kind, self.codec) == (Kind::Whole, Codec::Zstd);
        let front = if may_be_sealed { SEALED_FRONT } else { 0 };
        let fits = usize::from(len) <= front + usize::from(self.blocks) * BLOCK_SIZE;
        ensure(fits, "a piece is longer than its blocks")?;
        ensure(
            (len == 0) == (self.kind == Kind::Tombstone),
            "a piece is empty, or a tombstone is not",
        )
    }
}

/// Where a piece is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The logical erase block and its generation.
    pub place: Place,
    /// Bytes from the start of the erase block.
    pub offset: u32,
    /// The length in bytes.
    pub len: u16,
}

impl Address {
    /// The offset after the last byte.
    pub fn end(self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }
}
