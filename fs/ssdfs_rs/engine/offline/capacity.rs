// SPDX-License-Identifier: GPL-2.0

//! What a volume would hold and need, without making it.

use crate::engine::flash::mapping::MappingTable;
use crate::engine::format::anchor::Features;
use crate::engine::format::layout::Layout;
use crate::engine::format::Geometry;
use crate::engine::segment::limits::{spare_pebs, Limits};

/// The bytes that can be filled, with no bad erase block. The `features` have been
/// [checked](Layout::check).
pub fn capacity(geometry: &Geometry, features: Features) -> u64 {
    let limits = Limits::new(geometry, Layout::new(features, geometry));
    limits.capacity(geometry, spare_pebs(geometry.pebs, 0))
}

/// The bytes of memory in which a mount keeps track of the erase blocks.
pub fn mapping_memory(geometry: &Geometry) -> u64 {
    u64::from(geometry.pebs) * MappingTable::BYTES_PER_PEB as u64
}
