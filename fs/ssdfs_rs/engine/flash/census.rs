// SPDX-License-Identifier: GPL-2.0

//! A count of the erase blocks, for those who watch a volume.

use super::mapping::MappingTable;
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::geometry::ANCHOR_PEBS;

/// The erase blocks by state, and their wear.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    /// Ready for use.
    pub clean: u32,
    /// Holding live pieces, or open.
    pub used: u32,
    /// Holding nothing live, and waiting for their erase.
    pub dead: u32,
    /// The sources of migration pairs. They count as used or dead too.
    pub migrating: u32,
    /// Anchors and the superblock segment.
    pub reserved: u32,
    /// Retired.
    pub bad: u32,
    /// The lowest erase count, anchors aside.
    pub min_erases: u32,
    /// The highest.
    pub max_erases: u32,
    /// The mean.
    pub mean_erases: u32,
}

impl Census {
    /// Counts the erase blocks.
    pub(crate) fn of(mapping: &MappingTable) -> Self {
        let mut census = Self {
            min_erases: u32::MAX,
            mean_erases: mapping.mean_erases(),
            ..Self::default()
        };
        for (peb, info) in mapping.iter() {
            *match info.record.state {
                PebState::Clean => &mut census.clean,
                PebState::Used if info.is_dead() => &mut census.dead,
                PebState::Used => &mut census.used,
                PebState::Superblock | PebState::Anchor => &mut census.reserved,
                PebState::Bad => &mut census.bad,
            } += 1;
            census.migrating += u32::from(mapping.destination_of(peb).is_some());
            if peb.0 >= ANCHOR_PEBS {
                census.min_erases = census.min_erases.min(info.record.erases);
                census.max_erases = census.max_erases.max(info.record.erases);
            }
        }
        census
    }
}
