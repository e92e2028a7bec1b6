// SPDX-License-Identifier: GPL-2.0

//! A delta whose sources have no versions yet.

use super::recent::RecentId;
use crate::platform::Vec;

/// What a writer leaves to the commit.
pub(crate) struct Draft {
    pub(super) sources: Vec<RecentId>,
    /// A bit for each of them that is a delta itself.
    pub(super) deltas: u8,
    /// Not compressed, as only the commit knows whether that would save a page.
    pub(super) body: Vec<u8>,
    /// The owner of its file.
    pub(super) user: u32,
}
