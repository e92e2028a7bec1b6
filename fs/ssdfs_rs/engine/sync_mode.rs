// SPDX-License-Identifier: GPL-2.0

//! What an `fsync` waits for, and a memory of which folders ask for what.

use super::format::inode::Ino;
use super::Result;
use crate::platform::{new_mutex, Mutex};

/// The folders whose setting is remembered. Few are synced in at one time.
const REMEMBERED: usize = 16;

/// What an `fsync` promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncMode {
    /// A power cut after it keeps what it covered.
    Durable,
    /// A power cut keeps nothing that came after it without what it covered.
    Ordered,
}

impl SyncMode {
    /// The extended attribute that holds a folder's setting, as the mode's name. A version that
    /// does not know it keeps it like any other, and syncs durably.
    pub const ATTRIBUTE: &'static [u8] = b"trusted.ssdfs_rs.fsync";

    /// The word for it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Durable => "durable",
            Self::Ordered => "ordered",
        }
    }

    /// What a value of the attribute asks for. One that is unknown gets the stronger promise.
    pub(super) fn of_value(value: &[u8]) -> Self {
        match value == Self::Ordered.name().as_bytes() {
            true => Self::Ordered,
            false => Self::Durable,
        }
    }
}

#[derive(Default)]
struct Answers {
    /// Rises whenever the answers are dropped.
    generation: u64,
    slots: [(Ino, Option<SyncMode>); REMEMBERED],
}

/// The settings that some folders of the live volume have or inherit. No lock is taken under its own.
pub(crate) struct SyncModeCache(Mutex<Answers>);

impl SyncModeCache {
    #[inline(never)]
    pub(crate) fn new() -> Result<Self> {
        new_mutex!(Answers::default()).map(Self)
    }

    /// The answer for `folder`, from `find` unless it is remembered.
    pub(crate) fn get(
        &self,
        folder: Ino,
        find: impl FnOnce() -> Result<Option<SyncMode>>,
    ) -> Result<Option<SyncMode>> {
        let slot = (folder.0 % REMEMBERED as u64) as usize;
        let answers = self.0.lock();
        let (generation, (known, answer)) = (answers.generation, answers.slots[slot]);
        drop(answers);
        if known == folder {
            return Ok(answer);
        }
        let answer = find()?;
        let mut answers = self.0.lock();
        // Otherwise it may be from before the change.
        if answers.generation == generation {
            answers.slots[slot] = (folder, answer);
        }
        Ok(answer)
    }

    /// Follows any change to a setting, or to where a folder is.
    #[inline(never)]
    pub(crate) fn forget(&self) {
        let mut answers = self.0.lock();
        answers.generation += 1;
        answers.slots.fill(Default::default());
    }
}
