// SPDX-License-Identifier: GPL-2.0

//! Where the bytes went, over the life of a volume.

use core::ops::{Index, IndexMut};

macro_rules! counters {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// One running total. Checkpoints store them in this order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($(#[$doc])* $variant,)*
        }

        impl Counter {
            /// Every counter.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// The name shown to users.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

counters! {
    /// Bytes that programs wrote.
    UserBytes = "user_bytes",
    /// All bytes sent to the device: the sum of the areas, and the sum of the causes.
    DeviceBytes = "device_bytes",
    /// Area: whole uncompressed blocks.
    MainBytes = "area_main_bytes",
    /// Area: compressed blocks and large diffs.
    DiffBytes = "area_diff_bytes",
    /// Area: small pieces and metadata.
    JournalBytes = "area_journal_bytes",
    /// Area: log headers and descriptors.
    HeaderBytes = "area_header_bytes",
    /// Area: padding to a whole page.
    PaddingBytes = "area_padding_bytes",
    /// Area: checkpoint records and anchors.
    SuperblockBytes = "area_superblock_bytes",
    /// Cause: commits of data and metadata.
    CommitBytes = "cause_commit_bytes",
    /// Cause: copying by the collector.
    MigrationBytes = "cause_migration_bytes",
    /// Cause: checkpoints.
    CheckpointBytes = "cause_checkpoint_bytes",
    /// Pieces that left a migrating erase block because they were updated or deleted.
    SelfMigrated = "blocks_self_migrated",
    /// Pieces that the collector copied.
    Copied = "blocks_copied",
    /// Blocks that were written back unchanged, and skipped.
    Unchanged = "blocks_unchanged",
    /// Erase blocks put to use, each of which takes one erase.
    Erases = "erases",
    /// Cache flushes.
    Flushes = "flushes",
    /// Checkpoints.
    Checkpoints = "checkpoints",
    /// Blocks that were written back, and shared with a stored twin instead.
    Deduplicated = "blocks_deduplicated",
}

/// The live volume's logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockCounts {
    /// All of them.
    pub live: u64,
    /// At least those that are as a snapshot has them. Freeing one takes room, for its tombstone.
    pub frozen: u64,
}

/// A value for each [`Counter`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    totals: [u64; Counter::ALL.len()],
    /// Checkpoints store these after the totals, where a version that does not keep them up to
    /// date drops them.
    pub(crate) blocks: Option<BlockCounts>,
}

impl Counters {
    /// Adds `amount` to `counter`.
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self[counter] = self[counter].wrapping_add(amount);
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.totals[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.totals[counter as usize]
    }
}
