// SPDX-License-Identifier: GPL-2.0

//! Logical blocks: numbered, versioned 4 KiB blocks that change in atomic, ordered transactions.
//!
//! A [`Transaction`] adds its changes to the *running batch* in memory. A commit takes the whole
//! batch, has the segment constructor turn it into logs, and points the offset table at them.
//!
//! | Part | Owns | Lock |
//! | --- | --- | --- |
//! | [`writer`] | The right to write to the device | Exclusive, and the only one held across I/O |
//! | [`staging`] | The batches | Shared by readers |
//! | [`cache`] | Nodes and old contents | Shared by readers |
//! | [`index`] | The offset table and the snapshots | Shared by readers |
//! | [`space`] | What is used and reserved | Exclusive, and brief |
//! | [`status`] | The mode and the options | Shared by readers |
//!
//! Locks are taken in that order, and before the flash layer's. Work under one of the inner locks
//! that needs the device gives up, and starts again once that has been read with no lock held.

pub(crate) mod borrowing;
mod cache;
pub(crate) mod chains;
pub(crate) mod charges;
mod delta;
pub(crate) mod detour;
pub(crate) mod healing;
pub(crate) mod heat;
pub(crate) mod index;
pub(crate) mod lending;
pub(crate) mod limits;
mod open;
mod overwrites;
pub(crate) mod parts;
pub(crate) mod piece;
mod pins;
mod reader;
pub(crate) mod resize;
pub(crate) mod rewrite;
mod scans;
pub(crate) mod scrub;
pub(crate) mod snapshots;
pub(crate) mod space;
pub(crate) mod staging;
mod status;
mod store;
pub(crate) mod transaction;
pub(crate) mod upkeep;
pub(crate) mod writer;

pub(crate) use charges::BLOCK_RESERVE;
pub use index::versions::View;
pub(crate) use overwrites::{prepare, prepare_sealed, read_old_contents, OverwriteHistory};
pub(crate) use reader::BlockReader;
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub use space::Budget;
pub(crate) use staging::Staged;
pub(crate) use store::Store;
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub use transaction::Transaction;
