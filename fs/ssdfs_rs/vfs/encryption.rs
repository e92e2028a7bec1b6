// SPDX-License-Identifier: GPL-2.0

//! Encryption. fscrypt has the keys and encrypts names; the engine encrypts contents, once it has
//! compressed them.

use super::inode::sync_if_asked;
use super::space::with_space;
use super::{Inode, LockedInode, Ssdfs, SuperBlock};
use crate::engine::{self, private, Cipher, Error as EngineError, Feature};
use crate::linux::fs::{no_key, ContentKey, EncryptionOperations};
use crate::platform::Arc;
use kernel::prelude::*;

fn for_engine(error: Error) -> EngineError {
    match error {
        _ if error == no_key() => EngineError::NO_KEY,
        _ if error == ENOMEM => EngineError::NoMemory,
        _ => EngineError::Io,
    }
}

impl Cipher for ContentKey {
    fn encrypt(&self, number: u64, unit: &mut [u8]) -> engine::Result<()> {
        ContentKey::encrypt(self, number, unit).map_err(for_engine)
    }

    fn decrypt(&self, number: u64, unit: &mut [u8]) -> engine::Result<()> {
        ContentKey::decrypt(self, number, unit).map_err(for_engine)
    }
}

/// `key`, for a file's handle.
pub(super) fn cipher(key: ContentKey) -> Result<Arc<dyn Cipher>> {
    Ok(Arc(Arc::new(key)?.0))
}

impl EncryptionOperations for Ssdfs {
    fn offers_encryption(super_block: &SuperBlock) -> bool {
        super_block.data().has(Feature::Encryption)
    }

    fn encryption_context(inode: &Inode) -> Result<KVVec<u8>> {
        let mount = inode.mount();
        Ok(mount
            .reader()?
            .xattr(mount.view(), inode.ino(), private::CONTEXT)?
            .0)
    }

    fn is_empty(directory: &LockedInode) -> bool {
        directory.size() == 0
    }

    fn encrypt_directory(directory: &LockedInode, context: &[u8]) -> Result {
        directory.check_mutable()?;
        if directory.ino() == engine::format::inode::Ino::ROOT {
            return Err(EPERM);
        }
        with_space(directory.super_block(), |engine| {
            engine.encrypt_folder(directory.ino(), context).map(drop)
        })?;
        directory.add_flag(Feature::Encryption);
        sync_if_asked(&[directory]);
        Ok(())
    }

    fn name_at(directory: &Inode, position: u64) -> Result<Option<KVVec<u8>>> {
        let mount = directory.mount();
        let entries = (mount.reader()?).list(mount.view(), directory.ino(), position)?;
        Ok(entries.into_iter().next().map(|entry| entry.name.0))
    }

    fn stored_target(link: &Inode) -> Result<KVVec<u8>> {
        let mount = link.mount();
        Ok(mount.reader()?.read_link(mount.view(), link.ino())?.0)
    }

    fn key_removed(super_block: &SuperBlock) {
        super_block.data().volume.engine.forget_plaintext();
    }
}
