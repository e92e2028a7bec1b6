// SPDX-License-Identifier: GPL-2.0

//! Where a segment constructor comes from: a blank device, or a volume's last checkpoint.

use super::anchors::find_anchor;
use super::checkpoints::{check_device, read_record};
use super::front::{Front, Unsettled};
use super::mapping::MappingTable;
use super::superblock::Superblock;
use super::{Flash, SegmentConstructor};
use crate::engine::error::ensure;
use crate::engine::format::anchor::{Anchor, Features, Identity};
use crate::engine::format::layout::Layout;
use crate::engine::format::notes::Tag;
use crate::engine::format::wire::Reader;
use crate::engine::format::Geometry;
use crate::engine::media::{Device, READ_RETRIES};
use crate::engine::{Error, Result};
use crate::platform::{xxh64, Arc, Vec};

/// The flash layer's part of a checkpoint, with the anchor that leads to it.
pub(crate) struct Saved {
    pub(crate) anchor: Anchor,
    /// Which of the two anchors that is.
    pub(crate) good_anchor: u32,
    pub(crate) mapping: MappingTable,
    pub(crate) front: Front,
    /// The checkpoint's number in its segment, from 1.
    pub(crate) number: u32,
}

/// The record at `page` of whichever copy has it intact, and its length in pages.
///
/// A page that stays unreadable, on a device which reads its anchor, is as lost as a torn one.
fn read_either(device: &dyn Device, anchor: &Anchor, page: u32) -> Result<Option<(Vec<u8>, u32)>> {
    let answers = || {
        [0, anchor.geometry.stride]
            .iter()
            .any(|at| device.read(*at, 1).is_ok())
    };
    for copy in 0..2 {
        for _ in 0..=READ_RETRIES {
            match read_record(device, anchor, copy, page) {
                Ok(None) => break,
                Err(Error::Io) if answers() => {}
                found => return found,
            }
        }
    }
    Ok(None)
}

impl Saved {
    /// A new volume, whose first checkpoint is still to be written.
    #[inline(never)]
    pub(crate) fn blank(
        device: &dyn Device,
        geometry: Geometry,
        identity: Identity,
        features: Features,
    ) -> Result<Self> {
        check_device(device, &geometry.checked()?)?;
        Layout::check(features, &geometry)?;
        let mut mapping = MappingTable::new(geometry, Layout::new(features, &geometry))?;
        mapping.reindex()?;
        let anchor = Anchor {
            identity,
            features,
            seed: xxh64(0, &identity.uuid),
            sequence: 0,
            nonce: 0,
            geometry,
            superblock: Vec::new(),
        };
        Ok(Self {
            anchor,
            good_anchor: 1,
            mapping,
            front: Front::default(),
            number: 0,
        })
    }

    /// The last of the first `records` checkpoints on `device`.
    #[inline(never)]
    pub(crate) fn read(device: &dyn Device, records: u32) -> Result<Self> {
        let mut saved = Self::at_anchor(device, find_anchor(device));
        if let Ok(saved) = &mut saved {
            saved.read_records(device, records)?;
        }
        saved
    }

    /// A volume of which no checkpoint has been read.
    #[inline(never)]
    fn at_anchor(device: &dyn Device, found: Result<(Anchor, u32)>) -> Result<Self> {
        let (anchor, good_anchor) = found?;
        check_device(device, &anchor.geometry)?;
        let layout = Layout::new(anchor.features, &anchor.geometry);
        Ok(Self {
            mapping: MappingTable::new(anchor.geometry, layout)?,
            anchor,
            good_anchor,
            front: Front::default(),
            number: 0,
        })
    }

    #[inline(never)]
    fn read_records(&mut self, device: &dyn Device, records: u32) -> Result<()> {
        let mut page = 0;
        while self.number < records {
            let Some((body, pages)) = read_either(device, &self.anchor, page)? else {
                break;
            };
            let mut reader = Reader(&body);
            self.front.decode(&mut reader, self.anchor.geometry.pebs)?;
            self.mapping.decode(&mut reader)?;
            (page, self.number) = (page + pages, self.number + 1);
        }
        ensure(self.number > 0, "both copies of the superblock are lost")?;
        self.mapping
            .restore(&self.front.position, &self.anchor.superblock)?;
        for span in self.unsettled()?.spans.iter() {
            self.mapping.doubt(span.peb);
        }
        Ok(())
    }

    /// The logs before the checkpoint that have to be read back.
    pub(super) fn unsettled(&self) -> Result<Unsettled> {
        Unsettled::decode(self.front.notes.get(Tag::Unsettled), &self.mapping)
    }

    /// The constructor that goes on from here.
    #[inline(never)]
    pub(crate) fn resume(self, device: Arc<dyn Device>) -> Result<SegmentConstructor> {
        let flash = Flash::new(device, &self.anchor, self.mapping, &self.front.counters)?;
        flash.health(|health| health.decode(self.front.notes.get(Tag::Health)));
        flash.wear_history(|history| history.decode(self.front.notes.get(Tag::Wear)));
        let superblock = Superblock::new(self.anchor, self.good_anchor);
        Ok(SegmentConstructor::new(
            flash,
            &self.front.position,
            superblock,
        ))
    }
}
