// SPDX-License-Identifier: GPL-2.0

//! A delta whose sources have no versions yet.

use super::recent::RecentId;
use crate::engine::format::delta::Source;
use crate::platform::Vec;

/// What a writer leaves to the commit.
pub(crate) struct Draft {
    pub(in crate::engine::segment) sources: Vec<RecentId>,
    /// In place of those: rows that a snapshot keeps until the commit.
    pub(in crate::engine::segment) stored: Vec<Source>,
    /// A bit for each of them that is a delta itself.
    pub(in crate::engine::segment) deltas: u8,
    /// Not compressed, as only the commit knows whether that would save a page.
    pub(in crate::engine::segment) body: Vec<u8>,
    /// The owner of its file.
    pub(in crate::engine::segment) user: u32,
}
