// SPDX-License-Identifier: GPL-2.0

//! Putting a checkpoint record together, and taking it apart.

use super::mapping::MappingTable;
use super::settling::Span;
use super::wear::WearHistory;
use crate::engine::counters::Counters;
use crate::engine::error::ensure;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{Header, LogPosition, PebState};
use crate::engine::format::fragment::BITMAP_LEN;
use crate::engine::format::health::Health;
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::notes::{Notes, Tag};
use crate::engine::format::record::VERSION_END;
use crate::engine::format::wire::{resize_zeroed, Reader, Writer};
use crate::engine::format::{pages_for, Peb, PAGE_SIZE};
use crate::engine::Result;
use crate::platform::{Buffer, Vec};
use zerocopy::IntoBytes;

/// The longest copy of an anchor, in numbers. A checkpoint has room for 255 in all.
const MAX_ANCHOR_NUMBERS: usize = 187;

/// The logs before a checkpoint that a card could still lose.
#[derive(Default)]
pub(super) struct Unsettled {
    /// The last log before them.
    pub(super) settled: u64,
    pub(super) spans: Vec<Span>,
}

impl Unsettled {
    fn encode(&self) -> Result<Vec<u64>> {
        let mut note = Vec::copy_of(&[self.settled])?;
        for span in self.spans.iter() {
            note.extend_from_slice(&[span.peb.0.into(), span.first.into()])?;
        }
        Ok(note)
    }

    /// Decodes the note of the checkpoint that has `mapping`.
    pub(super) fn decode(note: &[u64], mapping: &MappingTable) -> Result<Self> {
        let (mut unsettled, count) = (Self::default(), mapping.geometry().pebs);
        if let [settled, spans @ ..] = note {
            unsettled.settled = VERSION_END.min(*settled);
            for fields in spans.chunks_exact(2) {
                let (peb, first) = (Peb(fields[0] as u32), fields[1] as u32);
                let is_used = peb.0 < count && mapping.get(peb).record.state == PebState::Used;
                ensure(is_used, "a checkpoint names logs in an unused erase block")?;
                unsettled.spans.push(Span { peb, first })?;
            }
        }
        Ok(unsettled)
    }
}

/// A checkpoint record, but for its entries of the mapping table.
#[derive(Default)]
pub(crate) struct Front {
    pub(crate) position: LogPosition,
    pub(crate) counters: Counters,
    pub(crate) notes: Notes,
    pub(crate) roots: Vec<u8>,
}

impl Front {
    /// Replaces this with the start of a record's body, for a volume of `pebs` erase blocks.
    pub(super) fn decode(&mut self, reader: &mut Reader<'_>, pebs: u32) -> Result<()> {
        (self.position, self.counters) = LogPosition::decode_with(reader, pebs, &mut self.notes)?;
        let roots = reader.counted()?;
        let padding = self.notes.get(Tag::Padding).first().copied().unwrap_or(0);
        ensure(
            padding <= roots.len() as u64,
            "a checkpoint is shorter than its padding",
        )?;
        self.roots = Vec::copy_of(&roots[..roots.len() - padding as usize])?;
        Ok(())
    }

    /// Sets the notes, but for the padding.
    pub(super) fn annotate(&mut self, health: &Health, unsettled: &Unsettled) -> Result<()> {
        self.notes = Notes::default();
        self.notes.add(Tag::Health, &health.encode()?)?;
        match unsettled.spans.is_empty() {
            true => Ok(()),
            false => self.notes.add(Tag::Unsettled, &unsettled.encode()?),
        }
    }

    /// Adds the history of wear to the notes, if there is one.
    pub(super) fn add_wear(&mut self, history: &WearHistory) -> Result<()> {
        history
            .encode()
            .map_or(Ok(()), |note| self.notes.add(Tag::Wear, &note))
    }

    /// Adds a copy of `anchor` to the notes, unless it is too long.
    pub(super) fn add_anchor(&mut self, anchor: &Anchor) -> Result<()> {
        let (mut page, mut note) = (Buffer::zeroed(1)?, Vec::new());
        anchor.encode(&mut page);
        let len = page.iter().rposition(|byte| *byte != 0).unwrap_or(0) + 1;
        for word in page.chunks_exact(8).take(len.div_ceil(8)) {
            note.push(word.try_into().map_or(0, u64::from_le_bytes))?;
        }
        match note.len() <= MAX_ANCHOR_NUMBERS {
            true => self.notes.add(Tag::Anchor, &note),
            false => Ok(()),
        }
    }

    /// The start of a record, with room for its header, and `pieces` empty pieces after the roots.
    fn encode_padded(&self, pieces: usize) -> Result<Vec<u8>> {
        let (mut record, padding) = (Vec::new(), pieces * (1 + BITMAP_LEN));
        let mut notes = self.notes.copy()?;
        notes.add(Tag::Padding, &[padding as u64])?;
        resize_zeroed(&mut record, size_of::<Header>())?;
        self.position
            .encode_with(&self.counters, &notes, &mut record)?;
        record.number((self.roots.len() + padding) as u64)?;
        record.bytes(&self.roots)?;
        (0..pieces).try_for_each(|_| record.counted(&[0; BITMAP_LEN]))?;
        Ok(record)
    }

    /// The pages of a record that has no entries.
    pub(super) fn pages(&self) -> Result<u32> {
        Ok(pages_for(self.encode_padded(0)?.len()) as u32)
    }

    /// The record for `page` of the segment that has `nonce`, which has `room` pages left.
    ///
    /// It ends on a NAND page, so that the next cannot ruin it. Every version finds the next record
    /// by this one's length, so the padding is inside: pieces of the top fragment that change nothing.
    #[inline(never)]
    pub(super) fn encode(
        &self,
        entries: &[u8],
        (nonce, page): (u64, u32),
        room: u32,
    ) -> Result<Vec<u8>> {
        let len = self.encode_padded(0)?.len() + entries.len();
        let pages = (pages_for(len) as u32)
            .next_multiple_of(NAND_PAGES)
            .min(room.max(1));
        let lacking = ((pages as usize - 1) * PAGE_SIZE + 1).saturating_sub(len);
        let mut record = self.encode_padded(lacking.div_ceil(1 + BITMAP_LEN))?;
        record.extend_from_slice(entries)?;
        let (header, body) = record.split_at_mut(size_of::<Header>());
        header.copy_from_slice(Header::new(body, nonce, page).as_bytes());
        Ok(record)
    }
}
