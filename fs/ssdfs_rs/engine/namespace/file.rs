// SPDX-License-Identifier: GPL-2.0

//! What stands for one file in a call.

use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::inode::{Ino, Inode};
use crate::engine::segment::{OverwriteHistory, View};
use crate::engine::{Cipher, Error, Lifetime, Result};
use crate::platform::{new_mutex, Arc, Guard, Mutex};

/// What the engine keeps for a file that is being changed. There is at most one for an inode.
pub struct FileHandle {
    ino: Ino,
    /// Holding it keeps the file's extents as they are.
    history: Mutex<OverwriteHistory>,
    cipher: Option<Arc<dyn Cipher>>,
}

impl FileHandle {
    /// The state for `ino`.
    pub fn new(ino: Ino) -> Result<Self> {
        Ok(Self {
            ino,
            history: new_mutex!(OverwriteHistory::default())?,
            cipher: None,
        })
    }

    /// The same with the `cipher` of an encrypted file. One that is not encrypted ignores it.
    #[must_use]
    pub fn with_cipher(self, cipher: Option<Arc<dyn Cipher>>) -> Self {
        Self { cipher, ..self }
    }

    /// The file, for reading it as `view` has it.
    pub fn in_view(&self, view: View) -> FileView<'_> {
        FileView {
            view,
            ino: self.ino,
            cipher: self.cipher.as_deref(),
        }
    }

    /// The inode.
    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// Says how long what is written from now on is expected to last.
    pub fn set_lifetime(&self, hint: Lifetime) {
        self.lock().heat.hint = hint;
    }

    /// About the bytes that writes to it have added to logs, since the last call.
    pub fn take_staged_bytes(&self) -> u64 {
        core::mem::take(&mut self.lock().staged_bytes)
    }

    pub(super) fn lock(&self) -> Guard<'_, OverwriteHistory> {
        self.history.lock()
    }
}

/// A file that is being read.
#[derive(Clone, Copy)]
pub struct FileView<'a> {
    pub(super) view: View,
    pub(super) ino: Ino,
    cipher: Option<&'a dyn Cipher>,
}

impl<'a> FileView<'a> {
    /// The file `ino` of `view`, with no key.
    pub fn new(view: View, ino: Ino) -> Self {
        let cipher = None;
        Self { view, ino, cipher }
    }

    /// The cipher, if its `inode` calls for one.
    pub(super) fn cipher_for(&self, inode: &Inode) -> Result<Option<&'a dyn Cipher>> {
        let wanted = has_sealed_blocks(inode).then_some(self.cipher);
        wanted.map(|it| it.ok_or(Error::NO_KEY)).transpose()
    }
}
