// SPDX-License-Identifier: GPL-2.0

//! The quota b-tree: an account for each user, group and project, and then the terms.

use super::inode::Inode;
use super::wire::{Reader, Writer};
use super::{stored_enum, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;

/// The key of its root in the inodes b-tree.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub const QUOTA_TREE: u64 = 7;

stored_enum! {
    /// Whose usage an account counts. The numbers are those of `quotactl`.
    QuotaKind {
        /// A file's owner.
        User = 0,
        /// Its group.
        Group = 1,
        /// Its project.
        Project = 2,
    }
}

impl QuotaKind {
    /// The mount option that enforces its limits.
    pub fn option(self) -> &'static str {
        ["usrquota", "grpquota", "prjquota"][self as usize]
    }

    /// The key of the account of `id`.
    pub fn key(self, id: u32) -> u64 {
        (self as u64) << 32 | u64::from(id)
    }
}

/// What is used of one resource, and its limits. A limit of 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// What is in use.
    pub used: u64,
    /// What may be exceeded until the deadline.
    pub soft: u64,
    /// What may never be.
    pub hard: u64,
    /// When the soft limit becomes hard, in seconds since 1970. It is 0 while that is kept.
    pub deadline: i64,
}

impl Allowance {
    fn is_over_soft(&self, total: u64) -> bool {
        self.soft > 0 && total > self.soft
    }

    /// Whether `more` can be added at the time `now`.
    pub(crate) fn admits(&self, more: u64, now: i64) -> bool {
        let total = self.used.saturating_add(more);
        let is_late = self.deadline != 0 && now >= self.deadline;
        (self.hard == 0 || total <= self.hard) && !(self.is_over_soft(total) && is_late)
    }

    /// Whether adding `more` would start the grace period.
    pub(crate) fn starts_grace(&self, more: u64) -> bool {
        self.deadline == 0 && self.is_over_soft(self.used.saturating_add(more))
    }

    /// Starts or ends the `grace` period, as what is used calls for.
    pub fn keep_time(&mut self, now: i64, grace: u32) {
        self.deadline = match (self.is_over_soft(self.used), self.deadline) {
            (false, _) => 0,
            (true, 0) => now.saturating_add(grace.into()),
            (true, running) => running,
        };
    }
}

/// One user's, group's or project's record. One that is all zeros is not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// Bytes: whole blocks, as if none were compressed or shared.
    pub space: Allowance,
    /// Inodes.
    pub inodes: Allowance,
}

impl Account {
    const SHORT: usize = 16;
    const LONG: usize = 64;

    /// The blocks that `inode` counts for. A folder does not store how many nodes it has, so each of
    /// its entries counts for about what the longest takes.
    pub fn blocks_of(inode: &Inode) -> u64 {
        const ENTRIES_PER_BLOCK: u64 = 16;
        match inode.is_directory() {
            true => inode.size / ENTRIES_PER_BLOCK,
            false => inode.blocks,
        }
    }

    /// What `blocks` count for.
    pub fn bytes_in(blocks: u64) -> u64 {
        blocks.wrapping_mul(BLOCK_SIZE as u64)
    }

    /// The value for the b-tree. Its length depends only on whether there are limits, so counting
    /// never takes more room.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let (mut bytes, both) = (Vec::with_capacity(Self::LONG)?, [self.space, self.inodes]);
        for allowance in both {
            bytes.bytes(&allowance.used.to_le_bytes())?;
        }
        if both.iter().any(|it| it.soft > 0 || it.hard > 0) {
            for field in both
                .iter()
                .flat_map(|it| [it.soft, it.hard, it.deadline as u64])
            {
                bytes.bytes(&field.to_le_bytes())?;
            }
        }
        Ok(bytes)
    }

    /// Decodes a value of the b-tree.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let is_sound = [Self::SHORT, Self::LONG].contains(&bytes.len());
        ensure(is_sound, "a quota's record has the wrong length")?;
        let mut reader = Reader(bytes);
        let mut next = || reader.fixed().map_or(0, u64::from_le_bytes);
        let [space, inodes] = [next(), next()].map(|used| Allowance {
            used,
            soft: next(),
            hard: next(),
            deadline: next() as i64,
        });
        Ok(Self { space, inodes })
    }
}

/// How long a soft limit may be exceeded, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grace {
    /// That on space.
    pub space: u32,
    /// That on inodes.
    pub inodes: u32,
}

/// The record after all accounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The accounts have the inodes below this number. The others are yet to be counted.
    pub counted_below: u64,
    /// For each [`QuotaKind`].
    pub grace: [Grace; 3],
}

impl Default for Terms {
    fn default() -> Self {
        const WEEK: u32 = 7 * 24 * 3600;
        let grace = Grace {
            space: WEEK,
            inodes: WEEK,
        };
        Self {
            counted_below: 0,
            grace: [grace; 3],
        }
    }
}

impl Terms {
    /// Its key.
    pub const KEY: u64 = 3 << 32;
    /// What `counted_below` is once counting has ended.
    pub const ALL_COUNTED: u64 = u64::MAX;

    /// The value for the b-tree.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::copy_of(&self.counted_below.to_le_bytes())?;
        let mut periods = self.grace.iter().flat_map(|it| [it.space, it.inodes]);
        periods.try_for_each(|seconds| bytes.word(seconds))?;
        Ok(bytes)
    }

    /// Decodes a value of the b-tree.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut reader, mut terms) = (Reader(bytes), Self::default());
        terms.counted_below = u64::from_le_bytes(reader.fixed()?);
        for grace in &mut terms.grace {
            (grace.space, grace.inodes) = (reader.word()?, reader.word()?);
        }
        Ok(terms)
    }
}
