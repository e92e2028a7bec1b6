// SPDX-License-Identifier: GPL-2.0

//! The shared dictionary: long names, each stored once however many dentries have it.
//!
//! Names that start alike form a *group*, whose keys have the same high 32 bits. The first name
//! in a group is its *stem*, and is stored whole. The others store only how they differ from it.

use super::dentry::{check_name, MAX_NAME};
use super::wire::{Reader, Writer};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::{xxh64, Vec};

/// The bytes at the start of a name that choose its group. No name in the dictionary is shorter.
pub const GROUP_PREFIX: usize = 16;

const MEMBER_BITS: u64 = u32::MAX as u64;

/// The key of `name` unless it is a stem: the high 32 bits of the XXH64 of its first
/// [`GROUP_PREFIX`] bytes, then the low 32 bits of the XXH64 of all of it, with 1 in place of 0.
///
/// A name whose key another has taken stays in its dentry.
pub fn member_key(seed: u64, name: &[u8]) -> u64 {
    let group = xxh64(seed, name.get(..GROUP_PREFIX).unwrap_or(name));
    stem_key(group) | (xxh64(seed, name) & MEMBER_BITS).max(1)
}

/// The key of the stem of the group that has `key`: its low 32 bits are zero.
pub fn stem_key(key: u64) -> u64 {
    key & !MEMBER_BITS
}

/// The last key of the group that has `key`.
pub fn last_key(key: u64) -> u64 {
    key | MEMBER_BITS
}

/// A record of the dictionary b-tree: `uses` as a variable-length number, `shared` as one byte,
/// and then `rest`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word<'a> {
    /// The number of dentries that have the name. Only a stem can have none, and only while its
    /// group has other names.
    pub uses: u64,
    /// The number of bytes that the name takes from the start of its stem. A stem takes none.
    pub shared: u8,
    /// The bytes after those.
    pub rest: &'a [u8],
}

impl<'a> Word<'a> {
    /// The record for the first use of `name`, in the group of `stem`, which is empty for a stem.
    pub fn new(name: &'a [u8], stem: &[u8]) -> Self {
        let pairs = name.iter().zip(stem).take(MAX_NAME);
        let shared = pairs.take_while(|(own, its)| own == its).count();
        Self {
            uses: 1,
            shared: shared as u8,
            rest: &name[shared..],
        }
    }

    /// The value for the b-tree.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.rest.len() + 11)?;
        bytes.number(self.uses)?;
        bytes.byte(self.shared)?;
        bytes.bytes(self.rest)?;
        Ok(bytes)
    }

    /// Decodes the record at `key`.
    pub fn decode(key: u64, bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (uses, shared) = (
            reader.field(1 << 63, "a dictionary name's count of uses is out of range")?,
            reader.byte()?,
        );
        let len = usize::from(shared) + reader.0.len();
        if key == stem_key(key) {
            ensure(shared == 0, "a stem in the dictionary shares a prefix")?;
        } else {
            ensure(uses > 0, "a dictionary name has no uses")?;
        }
        ensure(
            (GROUP_PREFIX..=MAX_NAME).contains(&len),
            "a dictionary name's length is out of range",
        )?;
        Ok(Self {
            uses,
            shared,
            rest: reader.0,
        })
    }

    /// The name, given that of its group's stem.
    pub fn spell(&self, stem: &[u8]) -> Result<Vec<u8>> {
        let start = stem.get(..self.shared.into());
        let start = start.ok_or(Error::Corrupt(
            "a dictionary name shares more than its stem has",
        ))?;
        let mut name = Vec::with_capacity(start.len() + self.rest.len())?;
        name.extend_from_slice(start)?;
        name.extend_from_slice(self.rest)?;
        ensure(check_name(&name).is_ok(), "a dictionary name is not valid")?;
        Ok(name)
    }
}
