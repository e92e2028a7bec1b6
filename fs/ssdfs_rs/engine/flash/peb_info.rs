// SPDX-License-Identifier: GPL-2.0

//! One entry of the PEB mapping table.

use crate::engine::error::ensure;
use crate::engine::format::checkpoint::{PebRecord, PebState};
use crate::engine::format::geometry::MAX_PEB_SIZE;
use crate::engine::format::layout::Layout;
use crate::engine::format::wire::{Reader, Writer};
use crate::engine::{FlashPage, Result};
use crate::platform::Vec;

/// What a clean erase block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Erasure {
    /// Perhaps old data.
    Unknown,
    /// Old data, which is to be discarded when there is time.
    Owed,
    /// Nothing, in a moment. It must not be written until then.
    UnderWay,
    Done,
}

/// Whether recovery could fall back to a state that needs a dead erase block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grace {
    Running,
    /// Not once the current [mark](super::settling) has settled.
    Marked,
    Over,
}

/// What is known of an erase block's parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Condition {
    Sound,
    /// It was written just before a power cut, and has not been read since.
    Doubtful,
    /// It has lost something, so it cannot make up for another loss.
    Failing,
}

/// One erase block: its record, and what holds only for this mount.
#[derive(Clone, Copy, Debug)]
#[allow(unreachable_pub, reason = "the facade exports it")]
pub struct PebInfo {
    /// What checkpoints store.
    pub record: PebRecord,
    /// It is a write head, or has been promised to one.
    pub is_open: bool,
    /// It has logs that recovery would read.
    pub is_recent: bool,
    /// The collector has been through it.
    pub is_drained: bool,
    /// The pages from its start that have their parity.
    pub(crate) protected: u32,
    pub(super) condition: Condition,
    pub(super) erasure: Erasure,
    pub(super) grace: Grace,
    pub(super) has_changed: bool,
    pub(super) is_listed_dead: bool,
    /// It is drained, but for pieces that could not be read.
    pub(super) is_stranded: bool,
    pub(super) readers: u32,
}

impl PebInfo {
    pub(super) fn new(record: PebRecord) -> Self {
        Self {
            record,
            is_open: false,
            is_recent: false,
            is_drained: false,
            protected: 0,
            condition: Condition::Sound,
            erasure: Erasure::Unknown,
            grace: Grace::Running,
            has_changed: false,
            is_listed_dead: false,
            is_stranded: false,
            readers: 0,
        }
    }

    /// Whether it holds logs, and takes no more.
    #[allow(unreachable_pub, reason = "the facade exports it")]
    pub fn is_sealed(&self) -> bool {
        self.record.state == PebState::Used && !self.is_open
    }

    /// Whether it needs only an erase to be clean.
    pub(crate) fn is_dead(&self) -> bool {
        self.is_sealed() && self.record.live.pieces == 0
    }

    /// Whether it is dead, and neither rolling forward nor a reader needs it.
    pub(super) fn is_erasable(&self) -> bool {
        self.is_dead() && !self.is_recent && self.readers == 0
    }

    /// Whether it has live pieces that parity might not rebuild, on a volume that has parity.
    pub(crate) fn is_exposed(&self) -> bool {
        let lacks_parity = self.is_sealed() && self.protected < self.record.pages;
        self.record.live.pieces > 0 && (lacks_parity || self.condition == Condition::Failing)
    }

    /// Whether its parity has to be tested.
    pub(crate) fn is_doubtful(&self) -> bool {
        self.record.live.pieces > 0 && self.condition == Condition::Doubtful && !self.is_exposed()
    }

    /// Appends it to a checkpoint.
    pub(super) fn encode(&self, layout: Layout, out: &mut Vec<u8>) -> Result<()> {
        self.record.encode(out)?;
        if !layout.has_parity() || self.record.state != PebState::Used {
            return Ok(());
        }
        out.number((self.record.pages - self.protected) << 2 | self.condition as u32)
    }

    /// Decodes it from a checkpoint.
    pub(super) fn decode(layout: Layout, reader: &mut Reader<'_>) -> Result<Self> {
        let mut info = Self::new(PebRecord::decode(reader)?);
        if layout.has_parity() && info.record.state == PebState::Used {
            let (number, pages): (u32, _) = (reader.number()?, info.record.pages);
            info.protected = pages.wrapping_sub(number >> 2);
            let is_sound = pages <= (MAX_PEB_SIZE / FlashPage::SIZE) as u32
                && info.protected <= pages
                && layout.unit(info.protected).start == info.protected;
            ensure(is_sound, "an erase block's parity is out of place")?;
            info.condition = match number & 3 {
                0 => Condition::Sound,
                1 => Condition::Doubtful,
                _ => Condition::Failing,
            };
        }
        Ok(info)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::format::Geometry;

    #[test]
    fn an_entry_with_more_pages_than_any_erase_block_is_refused() {
        let geometry = Geometry::plan(64 << 20, None, None, 0).unwrap();
        let (layout, mut bytes) = (Layout::new(Layout::PARITY, &geometry), Vec::new());
        let mut info = PebInfo::new(PebRecord::new(PebState::Used, 1));
        (info.record.pages, info.protected) = (u32::MAX - 3, u32::MAX - 3);
        info.encode(layout, &mut bytes).unwrap();
        assert!(PebInfo::decode(layout, &mut Reader(&bytes)).is_err());
    }
}
