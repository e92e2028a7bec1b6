// SPDX-License-Identifier: GPL-2.0

//! How a directory compares and hashes its names.

use super::dentry::{check_name, decode_with, Dentry, MAX_NAME};
use super::feature::Feature;
use super::inode::Inode;
use crate::engine::{Error, Result};
use crate::platform::{fold_case, Vec};

/// The shortest name that fscrypt gives.
const MIN_CIPHERTEXT: usize = 16;

/// What a directory's names are. Only plain ones go to the dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub enum Naming {
    /// Bytes.
    Plain,
    /// Text. Two are the same if they fold alike, and the folded name gives the key.
    Folded,
    /// Ciphertext, which can hold any byte.
    Encrypted,
}

#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
impl Naming {
    /// That of `directory`.
    pub fn of(directory: &Inode) -> Self {
        if Feature::Encryption.marks(directory) {
            Self::Encrypted
        } else if Feature::CaseFolding.marks(directory) {
            Self::Folded
        } else {
            Self::Plain
        }
    }

    /// Checks a name that is to be looked up or stored.
    pub fn check(self, name: &[u8]) -> Result<()> {
        match (self, name.len()) {
            (Self::Plain | Self::Folded, _) => check_name(name),
            (Self::Encrypted, ..MIN_CIPHERTEXT) => Err(Error::NO_KEY),
            (Self::Encrypted, ..=MAX_NAME) => Ok(()),
            (Self::Encrypted, _) => Err(Error::NameTooLong),
        }
    }

    /// Decodes a value of the directory's b-tree.
    pub fn decode(self, bytes: &[u8]) -> Result<Dentry<'_>> {
        decode_with(bytes, |name| self.check(name).is_ok())
    }

    /// What all names that are the same as `name` have in common. Its hash gives their keys.
    pub fn identity(self, name: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::Folded => fold_case(name),
            Self::Plain | Self::Encrypted => Vec::copy_of(name),
        }
    }
}
