// SPDX-License-Identifier: GPL-2.0

//! Which erase blocks parity covers, and which wait to be tested or healed.

use super::peb_info::{Condition, PebInfo};
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::Peb;

/// That part of the mapping table.
pub(crate) struct Exposure<'a> {
    /// None on a volume without parity.
    pub(super) pebs: &'a mut [PebInfo],
    pub(super) fence: u32,
    /// None before this waits.
    pub(super) cursor: &'a mut u32,
}

impl<'a> Exposure<'a> {
    /// Changes the condition of a used PEB, unless it is `keeps`, and returns whether it did.
    fn set(&mut self, peb: Peb, condition: Condition, keeps: Condition) -> bool {
        let is_news = |it: &&mut PebInfo| {
            it.record.state == PebState::Used && it.condition != condition && it.condition != keeps
        };
        let Some(info) = self.pebs.get_mut(peb.0 as usize).filter(is_news) else {
            return false;
        };
        (info.condition, info.has_changed) = (condition, true);
        *self.cursor = peb.0.min(*self.cursor);
        true
    }

    /// Notes that a cut may have torn the parity of `peb`.
    pub(super) fn doubt(mut self, peb: Peb) {
        self.set(peb, Condition::Doubtful, Condition::Failing);
    }

    /// Notes that `peb` has lost something, and returns whether that is news.
    pub(super) fn mark_failing(mut self, peb: Peb) -> bool {
        self.set(peb, Condition::Failing, Condition::Failing)
    }

    /// Notes what a test of its parity has found.
    pub(super) fn mark_tested(mut self, peb: Peb, is_sound: bool) {
        let found = if is_sound {
            Condition::Sound
        } else {
            Condition::Failing
        };
        self.set(peb, found, Condition::Failing);
    }

    /// The first PEB that is doubtful, or is exposed and has not been migrated.
    pub(crate) fn next(self) -> Option<(Peb, &'a PebInfo)> {
        let is_wanted = |it: &PebInfo| it.is_doubtful() || (it.is_exposed() && !it.is_drained);
        let rest = self.pebs.get(*self.cursor as usize..self.fence as usize)?;
        let passed = rest.iter().take_while(|info| !is_wanted(info)).count();
        *self.cursor += passed as u32;
        Some((Peb(*self.cursor), rest.get(passed)?))
    }

    /// How many are exposed.
    pub(crate) fn count(&self) -> u32 {
        self.pebs.iter().filter(|info| info.is_exposed()).count() as u32
    }
}
