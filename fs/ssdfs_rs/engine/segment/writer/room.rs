// SPDX-License-Identifier: GPL-2.0

//! The room in a commit's last page, which is padding unless a piece takes it.

use crate::engine::format::log::{Header, Preamble};
use crate::engine::format::record::MAX_RECORD_LEN;
use crate::engine::format::{pages_for, PAGE_SIZE};

/// Bounds on the length of a commit, some of whose pieces could still be compressed.
pub(super) struct Room {
    /// Without those pieces, and with no bytes for records.
    least: usize,
    /// With those pieces as they are, and with the longest records.
    most: usize,
}

impl Room {
    /// For a commit of this many records, and no pieces yet.
    pub(super) fn new(records: usize) -> Self {
        Self {
            least: size_of::<Header>(),
            most: size_of::<Header>() + size_of::<Preamble>() + records * MAX_RECORD_LEN,
        }
    }

    /// Counts a piece that takes at most `len` bytes.
    pub(super) fn expect(&mut self, len: usize) {
        self.most += len;
    }

    /// Learns that a piece which was expected to take `expected` bytes takes `len`.
    pub(super) fn settle(&mut self, expected: usize, len: usize) {
        self.least += len;
        self.most = self.most + len - expected;
    }

    /// If no compression could save a page any more, the bytes that can be added for nothing.
    pub(super) fn spare(&self) -> Option<usize> {
        (pages_for(self.least) * PAGE_SIZE).checked_sub(self.most)
    }
}
