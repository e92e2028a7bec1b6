// SPDX-License-Identifier: GPL-2.0

//! Directory entries, and the keys by which names are found.

use super::inode::{FileType, Ino};
use super::wire::{Reader, Writer};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::{xxh64, Vec};
use core::ops::Range;

/// The longest name, in bytes.
pub const MAX_NAME: usize = 255;
/// The number of names in one tree that can share a hash.
const BUCKET_KEYS: u64 = 256;

/// The keys under which `name` can be stored: 54 bits of its hash, then a collision count.
///
/// A key is also the entry's position for `readdir`, so it is positive as a file offset, and
/// leaves the lowest positions to `.` and `..`.
pub fn bucket(seed: u64, name: &[u8]) -> Range<u64> {
    let first = (xxh64(seed, name) >> 10).max(1) * BUCKET_KEYS;
    first..first + BUCKET_KEYS
}

/// Checks a name that is to be looked up or stored in a directory.
pub fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        return Err(Error::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, 0 | b'/')) {
        return Err(Error::Invalid(
            "a name cannot be empty, . or .., or hold / or NUL",
        ));
    }
    Ok(())
}

/// One name in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Dentry<'a> {
    /// The inode that has this name.
    pub ino: Ino,
    /// That inode's type.
    pub kind: FileType,
    /// The name.
    pub name: &'a [u8],
}

impl<'a> Dentry<'a> {
    /// The value for the b-tree.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.name.len() + 11)?;
        bytes.byte(self.kind as u8)?;
        bytes.number(self.ino.0)?;
        bytes.bytes(self.name)?;
        Ok(bytes)
    }

    /// Decodes a value of the b-tree.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let kind = FileType::decode(reader.byte()?)?;
        let ino = Ino(reader.number()?);
        let sound = ino.is_valid() && ino != Ino::ROOT && check_name(reader.0).is_ok();
        ensure(sound, "a directory entry is malformed")?;
        Ok(Self {
            ino,
            kind,
            name: reader.0,
        })
    }
}
