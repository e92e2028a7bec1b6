// SPDX-License-Identifier: GPL-2.0

//! The file system without an operating system. The kernel and the tools run this same source.
//!
//! A layer calls only those below it:
//!
//! | Layer | Job |
//! | --- | --- |
//! | [`namespace`] | Inodes, directories, extents, extended attributes. Start at [`Volume`] |
//! | [`btree`] | One hybrid b-tree over logical blocks |
//! | [`segment`] | Logical blocks: transactions, the offset table, migration, space, snapshots |
//! | [`flash`] | Erase blocks: the mapping table, logs, checkpoints, recovery |
//! | [`format`] | Every on-disk structure, with its validation |
//! | `platform` | Memory, locks and codecs, and with [`device`] all that differs on a host |

pub mod btree;
pub mod counters;
pub mod device;
pub mod error;
pub mod flash;
pub mod format;
pub mod map;
pub mod namespace;
pub mod options;
pub mod segment;
mod sort;

pub use error::{Error, Result};
pub use namespace::Volume;
pub use options::Options;
