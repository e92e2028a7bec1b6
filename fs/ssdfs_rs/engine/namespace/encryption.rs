// SPDX-License-Identifier: GPL-2.0

//! Encryption contexts. The engine only stores them: fscrypt makes and reads them.

use super::{xattrs, Inodes, Volume, XattrMode};
use crate::engine::format::inode::{Ino, Inode};
use crate::engine::segment::Budget;
use crate::engine::{private, Error, Feature, Result};

impl Volume {
    /// Makes an empty folder an encrypted one. From then on its names are ciphertext, and each file,
    /// folder and link in it is made with a context among its attributes.
    pub fn encrypt_folder(&self, ino: Ino, context: &[u8]) -> Result<Inode> {
        self.change_inode(Budget::Growing, ino, |txn| {
            txn.require(Feature::Encryption)?;
            let mut inode = txn.inode(ino)?;
            if !inode.is_directory() {
                return Err(Error::NotDirectory);
            }
            if inode.size > 0 {
                return Err(Error::NotEmpty);
            }
            if Feature::CaseFolding.marks(&inode) {
                return Err(Error::FOLDED_AND_ENCRYPTED);
            }
            if ino == Ino::ROOT {
                return Err(Error::Invalid(
                    "the root holds lost+found, which has no key",
                ));
            }
            xattrs::set(txn, ino, private::CONTEXT, Some(context), XattrMode::Create)?;
            inode.flags |= Feature::Encryption.flag();
            txn.put_inode(&inode).map(|()| inode)
        })
    }

    /// Drops the compressors' idle workspaces, which have parts of what they last worked on. Nothing
    /// else keeps plaintext past a commit.
    pub fn forget_plaintext(&self) {
        self.store.parts.codecs.drop_workspaces();
    }
}
