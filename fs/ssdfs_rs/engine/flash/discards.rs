// SPDX-License-Identifier: GPL-2.0

//! The clean erase blocks that are owed a discard, or are getting it.

use super::peb_info::{Erasure, PebInfo};
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::Peb;
use core::ops::Range;

/// That part of the mapping table.
pub(super) struct Discards<'a> {
    /// Those before the fence.
    pub(super) pebs: &'a mut [PebInfo],
    /// None before this is owed one.
    pub(super) cursor: &'a mut u32,
    pub(super) under_way: &'a mut u32,
}

impl Discards<'_> {
    /// The next PEB that is owed one, and how many in a row are, up to `most`.
    pub(super) fn next_owed(self, most: u32) -> Option<(Peb, u32)> {
        let is_owed = |info: &&PebInfo| info.erasure == Erasure::Owed && !info.is_open;
        let rest = self.pebs.get(*self.cursor as usize..)?;
        let passed = rest.iter().take_while(|info| !is_owed(info)).count();
        *self.cursor += passed as u32;
        let count = rest[passed..]
            .iter()
            .take(most as usize)
            .take_while(is_owed)
            .count();
        (count > 0).then_some((Peb(*self.cursor), count as u32))
    }

    /// Takes up to `most` PEBs from `first` on to be erased, as far as they are clean and need it.
    /// [`MappingTable::end_discard`](super::mapping::MappingTable::end_discard) has to follow.
    pub(super) fn begin(self, first: Peb, most: u32) -> Range<u32> {
        let is_wanted = |info: &&mut PebInfo| {
            let may_have_data = matches!(info.erasure, Erasure::Unknown | Erasure::Owed);
            info.record.state == PebState::Clean && !info.is_open && may_have_data
        };
        let (pebs, mut end) = (self.pebs.iter_mut().skip(first.0 as usize), first.0);
        for info in pebs.take(most as usize).take_while(is_wanted) {
            (info.erasure, end) = (Erasure::UnderWay, end + 1);
        }
        *self.under_way += 1;
        first.0..end
    }
}
