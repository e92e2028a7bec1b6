// SPDX-License-Identifier: GPL-2.0

//! The dead erase blocks, which are kept for as long as recovery could need them.

use super::peb_info::{Grace, PebInfo};
use crate::engine::format::Peb;
use crate::engine::sort::sort_by_key;
use crate::platform::Vec;

/// That part of the mapping table.
pub(crate) struct Dead<'a> {
    /// Every dead PEB, and maybe some that have come alive again.
    pub(super) list: &'a mut Vec<Peb>,
    pub(super) pebs: &'a mut [PebInfo],
}

impl Dead<'_> {
    /// Forgets the listed PEBs that are not dead, and returns whether any waits for a checkpoint.
    pub(crate) fn review(self) -> bool {
        let Self { list, pebs } = self;
        list.retain(|peb| {
            let info = &mut pebs[peb.0 as usize];
            info.is_listed_dead = info.is_dead();
            info.is_listed_dead
        });
        list.iter().any(|peb| pebs[peb.0 as usize].is_recent)
    }

    fn advance(self, from: Grace, to: Grace) {
        for peb in self.list.iter() {
            let info = &mut self.pebs[peb.0 as usize];
            if info.is_dead() && !info.is_recent && info.grace == from {
                info.grace = to;
            }
        }
    }

    /// Lets their grace end with the [mark](super::settling) that has just been set.
    pub(super) fn mark(self) {
        self.advance(Grace::Running, Grace::Marked);
    }

    /// Notes that the mark has settled.
    pub(super) fn settle(self) {
        self.advance(Grace::Marked, Grace::Over);
    }

    fn is_free(&self, peb: Peb) -> bool {
        let info = &self.pebs[peb.0 as usize];
        info.is_erasable() && info.grace == Grace::Over
    }

    /// Whether [`Dead::take`] would find any.
    pub(crate) fn has_free(&self) -> bool {
        self.list.iter().any(|peb| self.is_free(*peb))
    }

    /// Takes those that neither recovery nor a reader needs, to be erased and released.
    pub(super) fn take(self, batch: &mut [Peb]) -> &[Peb] {
        let (mut taken, mut kept) = (0, 0);
        for at in 0..self.list.len() {
            let peb = self.list[at];
            if taken < batch.len() && self.is_free(peb) {
                batch[taken] = peb;
                taken += 1;
            } else {
                self.list[kept] = peb;
                kept += 1;
            }
        }
        self.list.truncate(kept);
        sort_by_key(&mut batch[..taken], |peb| *peb);
        &batch[..taken]
    }
}
