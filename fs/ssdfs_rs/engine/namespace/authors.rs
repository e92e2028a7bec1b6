// SPDX-License-Identifier: GPL-2.0

//! Telling the volume who writes, for [`Admin::costs`](crate::engine::Admin::costs).

use super::Volume;
use crate::engine::format::inode::Ino;
use crate::engine::{Author, SyncMode};
use crate::platform::Arc;

impl Volume {
    /// Comes before [`Volume::write_blocks`] of what `author` has written to `ino`.
    pub fn note_write(&self, ino: Ino, author: &Arc<Author>) {
        self.store.parts.costs.note_write(ino, author);
    }

    /// Comes before [`Volume::fsync`].
    pub fn note_sync(&self, author: &Arc<Author>, mode: SyncMode) {
        let waits = mode == SyncMode::Durable && self.is_dirty();
        self.store.parts.costs.note_sync(author, waits);
    }

    /// Follows a rename of `ino` over the file at `path`. That is how programs save one, so it takes
    /// over what `author` has cost under the temporary name.
    pub fn note_replacement(&self, ino: Ino, author: &Author, path: &[u8]) {
        if let Ok(new) = Author::new(author.program, path) {
            self.store.parts.costs.note_replacement(ino, author, &new);
        }
    }
}
