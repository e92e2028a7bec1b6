// SPDX-License-Identifier: GPL-2.0

//! Where a segment constructor comes from: a blank device, or a volume's last checkpoint.

use super::anchors::find_anchor;
use super::checkpoints::{check_device, read_record};
use super::mapping::MappingTable;
use super::superblock::Superblock;
use super::{Flash, SegmentConstructor};
use crate::engine::counters::Counters;
use crate::engine::format::anchor::{Anchor, Features, Identity};
use crate::engine::format::checkpoint::LogPosition;
use crate::engine::format::wire::Reader;
use crate::engine::format::Geometry;
use crate::engine::media::Device;
use crate::engine::{Error, Result};
use crate::platform::{xxh64, Arc, Vec};

/// The flash layer's part of a checkpoint, with the anchor that leads to it.
pub(crate) struct Saved {
    pub(crate) anchor: Anchor,
    /// Which of the two anchors that is.
    pub(crate) good_anchor: u32,
    pub(crate) mapping: MappingTable,
    pub(crate) position: LogPosition,
    pub(crate) counters: Counters,
}

/// The record at `page` of whichever copy has it intact, and its length in pages.
fn read_either(device: &dyn Device, anchor: &Anchor, page: u32) -> Result<Option<(Vec<u8>, u32)>> {
    match read_record(device, anchor, 0, page) {
        found @ (Ok(Some(_)) | Err(Error::NoMemory)) => found,
        first => match read_record(device, anchor, 1, page) {
            Err(error) if error != Error::NoMemory && first.is_ok() => Ok(None),
            second => second,
        },
    }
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
        let mut mapping = MappingTable::new(geometry)?;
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
            position: LogPosition::default(),
            counters: Counters::default(),
        })
    }

    /// The last checkpoint on `device`, and the segment layer's part of it.
    #[inline(never)]
    pub(crate) fn read(device: &dyn Device) -> Result<(Self, Vec<u8>)> {
        Self::read_at(device, find_anchor(device))
    }

    #[inline(never)]
    fn read_at(device: &dyn Device, found: Result<(Anchor, u32)>) -> Result<(Self, Vec<u8>)> {
        let (anchor, good_anchor) = found?;
        check_device(device, &anchor.geometry)?;
        let mut mapping = MappingTable::new(anchor.geometry)?;
        let (mut last, mut page) = (None, 0);
        while let Some((body, pages)) = read_either(device, &anchor, page)? {
            let mut reader = Reader(&body);
            let (position, counters) = LogPosition::decode(&mut reader, anchor.geometry.pebs)?;
            last = Some((position, counters, Vec::copy_of(reader.counted()?)?));
            mapping.decode(&mut reader)?;
            page += pages;
        }
        let (position, counters, roots) =
            last.ok_or(Error::Corrupt("both copies of the superblock are lost"))?;
        mapping.restore(&position, &anchor.superblock)?;
        let saved = Self {
            anchor,
            good_anchor,
            mapping,
            position,
            counters,
        };
        Ok((saved, roots))
    }

    /// The constructor that goes on from here.
    #[inline(never)]
    pub(crate) fn resume(self, device: Arc<dyn Device>) -> Result<SegmentConstructor> {
        let flash = Arc::new(Flash::new(
            device,
            &self.anchor,
            self.mapping,
            self.counters,
        )?)?;
        let superblock = Superblock::new(self.anchor, self.good_anchor);
        Ok(SegmentConstructor::new(flash, &self.position, superblock))
    }
}
