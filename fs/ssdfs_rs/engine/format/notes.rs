// SPDX-License-Identifier: GPL-2.0

//! Notes: tagged lists of numbers that follow a checkpoint's counters. A version that does not know
//! one ignores it, and drops it when it writes.

use crate::engine::Result;
use crate::platform::Vec;

/// What a note holds.
#[derive(Clone, Copy)]
pub(crate) enum Tag {
    /// The volume's [`Health`](super::health::Health).
    Health = 1,
    /// The last log that had settled. Then each erase block that has later ones, with their first page.
    Unsettled = 2,
    /// The anchor, eight bytes a number, less its trailing zeros.
    Anchor = 3,
    /// How many bytes at the end of the roots only pad the record.
    Padding = 4,
    /// The history of wear.
    Wear = 5,
}

/// The notes of one checkpoint. Each is its tag, its length and its numbers.
#[derive(Default)]
pub(crate) struct Notes(pub(super) Vec<u64>);

impl Notes {
    pub(crate) fn add(&mut self, tag: Tag, numbers: &[u64]) -> Result<()> {
        self.0.reserve(2 + numbers.len())?;
        self.0
            .extend_from_slice(&[tag as u64, numbers.len() as u64])?;
        self.0.extend_from_slice(numbers)
    }

    pub(crate) fn copy(&self) -> Result<Self> {
        Vec::copy_of(&self.0).map(Self)
    }

    /// The numbers of a note. One that is missing or cut short has none.
    pub(crate) fn get(&self, wanted: Tag) -> &[u64] {
        let mut rest = &self.0[..];
        while let [tag, len, after @ ..] = rest {
            let len = usize::try_from(*len).unwrap_or(usize::MAX);
            match after.split_at_checked(len) {
                Some((numbers, _)) if *tag == wanted as u64 => return numbers,
                Some((_, next)) => rest = next,
                None => break,
            }
        }
        &[]
    }
}
