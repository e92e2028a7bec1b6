// SPDX-License-Identifier: GPL-2.0

//! Logical blocks: numbered, versioned 4 KiB blocks that change in atomic, ordered transactions.

use crate::engine::segment::{self as inner, OverwriteHistory};
use crate::format::fragment::Row;
use crate::format::piece::Class;
use crate::format::record::Owner;
use crate::format::snapshot::Snapshot;
use crate::format::{BlockNo, Codec};
use crate::platform::{Arc, Block, Codecs};
use crate::Result;
use std::panic::RefUnwindSafe;

pub use super::store::Store;
pub use super::tables::Tables;
pub use crate::engine::offline::{
    piece_charge, Budget, Transaction, Unpacked as Decoded, Unpacker as Decoder, Views,
    BLOCK_RESERVE, ROW_CHARGE,
};
pub use crate::engine::{Scrubbed, Space, View};

/// The offset translation table in memory.
pub mod table {
    pub use crate::engine::facade::tables::Table;
    pub use crate::engine::segment::index::table::Fragment;
}

/// Which of a block's rows a view sees.
pub mod versions {
    pub use crate::engine::offline::{run_range, slot_range, slot_rows, Chain, Lineage};
}

/// Checks a b-tree node that was read from the device.
pub type NodeVerifier = fn(&[u8]) -> Result<()>;

/// A snapshot as users see it.
pub type SnapshotInfo = Snapshot;

/// Whether reading a file's old contents has lately paid off in diffs.
#[derive(Default)]
pub struct Habit(pub(super) OverwriteHistory);

/// New contents for a logical block.
#[derive(Clone)]
pub struct Staged {
    /// Whether the block has contents already.
    pub overwrites: bool,
    /// Whether it is likely to be changed soon, so that it is worth caching.
    pub may_grow: bool,
    /// Whether even its trailing zeros are stored.
    pub is_verbatim: bool,
    /// All else. Its own three flags are not read.
    rest: inner::Staged,
}

impl Staged {
    /// Contents to be compressed with `codec`.
    pub fn new(
        block: BlockNo,
        content: Arc<Block>,
        class: Class,
        owner: Owner,
        codec: Codec,
    ) -> Self {
        Self::wrap(inner::Staged::new(block, content, class, owner, codec))
    }

    pub(super) fn wrap(rest: inner::Staged) -> Self {
        Self {
            overwrites: rest.overwrites,
            may_grow: rest.may_grow,
            is_verbatim: rest.is_verbatim,
            rest,
        }
    }

    pub(super) fn into_inner(self) -> inner::Staged {
        inner::Staged {
            overwrites: self.overwrites,
            may_grow: self.may_grow,
            is_verbatim: self.is_verbatim,
            ..self.rest
        }
    }
}

impl Transaction<'_> {
    /// Writes a block. The caller accounts for its space.
    pub fn stage(&mut self, staged: Staged) -> Result<()> {
        self.put_block(staged.into_inner())
    }
}

/// Nothing changes through a shared reference to one.
impl RefUnwindSafe for Transaction<'_> {}

impl Decoder {
    /// Decodes a base and its diffs, whose checked bytes `piece` gives.
    pub fn decode<'a, 'p: 'a>(
        &'a mut self,
        codecs: &Codecs,
        chain: &'a [Row],
        piece: impl Fn(&Row) -> Result<&'p [u8]>,
    ) -> Result<Decoded<'a>> {
        self.unpack(codecs, chain, piece)
    }
}
