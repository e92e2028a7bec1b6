// SPDX-License-Identifier: GPL-2.0

//! Streams: a snapshot, or its changes since another, as bytes. `Documentation/backups.md` has the format.

mod diff;
mod frames;
mod header;
mod receive;
mod send;
mod source;

pub use diff::{diff, Difference};
pub use header::{Header, Identity};
pub use receive::Incoming;
pub use send::send;
pub use source::Source;
