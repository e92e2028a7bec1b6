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

/// Set in a dentry's first byte if its name is in the dictionary.
const SHARED: u8 = 0x80;

/// How a dentry holds its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name<'a> {
    /// As its bytes. A name of any length may be held so.
    Inline(&'a [u8]),
    /// As its key in the [dictionary](super::dictionary): eight bytes, little-endian.
    Shared(u64),
}

/// One name in a directory: `kind` as one byte, with bit 7 set for a [`Name::Shared`], then `ino`
/// as a variable-length number, and then `name`.
#[derive(Clone, Copy, Debug)]
pub struct Dentry<'a> {
    /// The inode that has this name.
    pub ino: Ino,
    /// That inode's type.
    pub kind: FileType,
    /// The name.
    pub name: Name<'a>,
}

impl<'a> Dentry<'a> {
    /// The value for the b-tree.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let key_bytes;
        let (flag, name) = match self.name {
            Name::Inline(name) => (0, name),
            Name::Shared(key) => {
                key_bytes = key.to_le_bytes();
                (SHARED, &key_bytes[..])
            }
        };
        let mut bytes = Vec::with_capacity(name.len() + 11)?;
        bytes.byte(self.kind as u8 | flag)?;
        bytes.number(self.ino.0)?;
        bytes.bytes(name)?;
        Ok(bytes)
    }

    /// Decodes a value of the b-tree.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        decode_with(bytes, |name| check_name(name).is_ok())
    }
}

/// Decodes a value of the b-tree, whose name has to be one that `is_valid` takes.
pub(super) fn decode_with(bytes: &[u8], is_valid: impl Fn(&[u8]) -> bool) -> Result<Dentry<'_>> {
    let mut reader = Reader(bytes);
    let first = reader.byte()?;
    let kind = FileType::decode(first & !SHARED)?;
    let ino = Ino(reader.number()?);
    let name = if first & SHARED == 0 {
        ensure(is_valid(reader.0), "a directory entry's name is not valid")?;
        Name::Inline(reader.0)
    } else {
        ensure(
            reader.0.len() == size_of::<u64>(),
            "a directory entry's dictionary key is not 8 bytes",
        )?;
        Name::Shared(u64::from_le_bytes(reader.fixed()?))
    };
    ensure(
        ino.is_valid(),
        "a directory entry's inode number is out of range",
    )?;
    ensure(ino != Ino::ROOT, "a directory entry names the root")?;
    Ok(Dentry { ino, kind, name })
}
