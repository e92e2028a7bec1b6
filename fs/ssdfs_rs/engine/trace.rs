// SPDX-License-Identifier: GPL-2.0

//! What the writer tells a [tracer](super::Device::trace).

use super::format::Peb;

/// A step that has been handed to the device. Its `bytes` include headers, padding and parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A batch of changes.
    Commit {
        /// The volume's clock after it.
        version: u64,
        /// The blocks, runs of blocks and diffs in it.
        pieces: u32,
        /// What it wrote.
        bytes: u64,
    },
    /// A step of the collector.
    Migration {
        /// The last erase block that it copied from.
        victim: Peb,
        /// Whether that was picked for its low wear.
        is_levelling: bool,
        /// What it wrote.
        bytes: u64,
    },
    /// The changed parts of the tables, and the record that makes them count.
    Checkpoint {
        /// Which it is, since mkfs.
        number: u64,
        /// Whether it ends the read-write mount.
        is_closing: bool,
        /// What it wrote.
        bytes: u64,
    },
}
