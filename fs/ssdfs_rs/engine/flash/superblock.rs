// SPDX-License-Identifier: GPL-2.0

//! The superblock segment, which holds the checkpoints twice, and the anchors that point to it.
//!
//! It moves when it is full and at each read-write mount. Nothing is then ever appended after a
//! torn record, and a lost copy or anchor is made good.

use super::mapping::MappingTable;
use super::retire::MAX_ATTEMPTS;
use super::{foreign, Flash, Writer};
use crate::engine::counters::{Counter, Counters};
use crate::engine::device::Device;
use crate::engine::error::insist;
use crate::engine::format::anchor::{Anchor, Features, Identity, MAX_SUPERBLOCK_PEBS};
use crate::engine::format::checkpoint::{Header, LogPosition, PebRecord, PebState};
use crate::engine::format::checkpoint::{MAX_FIXED_LEN, MAX_PEB_RECORD_LEN};
use crate::engine::format::geometry::{strides, ANCHOR_PEBS};
use crate::engine::format::wire::{resize_zeroed, Reader, Writer as _};
use crate::engine::format::{pages_for, Geometry, Peb, PAGE_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{xxh64, Arc, Buffer, Vec};

/// The most pages in one request.
const CHUNK_PAGES: u32 = 128;

/// The bytes that the first checkpoint of a segment can take.
fn longest_record(geometry: &Geometry) -> usize {
    MAX_FIXED_LEN + geometry.pebs as usize * MAX_PEB_RECORD_LEN
}

/// The erase blocks in one copy of the superblock segment.
pub fn pebs_per_copy(geometry: &Geometry) -> u32 {
    (pages_for(longest_record(geometry)) as u32).div_ceil(geometry.peb_pages())
}

/// The pages of a copy that are used, which is what a mount can have to read.
fn usable_pages(anchor: &Anchor) -> u32 {
    let enough = pages_for(longest_record(&anchor.geometry).max(1 << 20)) as u64;
    enough.min(anchor.copy(0).len() as u64 * u64::from(anchor.geometry.peb_pages())) as u32
}

/// The erase block, the device offset and the length of the next request within `pages`.
fn locate(anchor: &Anchor, copy: usize, page: u32, end: u32) -> (Peb, u64, u32) {
    let peb_pages = anchor.geometry.peb_pages();
    let peb = anchor.copy(copy)[(page / peb_pages) as usize];
    let offset = anchor.geometry.offset(peb) + u64::from(page % peb_pages) * PAGE_SIZE as u64;
    (
        peb,
        offset,
        (end - page)
            .min(peb_pages - page % peb_pages)
            .min(CHUNK_PAGES),
    )
}

/// The state of the superblock segment.
pub(super) struct Superblock {
    pub anchor: Anchor,
    /// An anchor that is known to be good. The other is rewritten first.
    good_anchor: u32,
    /// Where the next record goes, if this segment may be appended to.
    next_page: Option<u32>,
}

impl Superblock {
    /// Makes the next checkpoint go to a new segment.
    pub fn abandon(&mut self, flash: &Flash) {
        self.next_page = None;
        self.anchor
            .superblock
            .iter()
            .for_each(|peb| flash.abandon(*peb));
    }
}

fn decode_anchor(device: &dyn Device, offset: u64) -> Result<Anchor> {
    if offset + PAGE_SIZE as u64 > device.size() {
        return Err(Error::NotSsdfs);
    }
    Anchor::decode(&device.read(offset, 1)?)
}

/// The anchor at `offset`, if it is intact and its geometry has one there.
pub fn read_anchor(device: &dyn Device, offset: u64) -> Result<Anchor> {
    let anchor = decode_anchor(device, offset)?;
    (offset == 0 || offset == anchor.geometry.stride)
        .then_some(anchor)
        .ok_or(Error::NotSsdfs)
}

/// Whether `anchor`, found one stride into the device, is the first of a volume that starts there.
///
/// The two anchors are alike, so only their surroundings tell. Such a volume, in a partition or in
/// a file, has its other anchor and both copies of its superblock one stride further on. As the
/// copies are often neighbours, one of them can seem to be in place for either start.
fn starts_another_volume(device: &dyn Device, anchor: &Anchor) -> Result<bool> {
    let count = |is_there: Result<bool>| match is_there {
        Err(Error::NoMemory) => Err(Error::NoMemory),
        is_there => Ok(u32::from(is_there == Ok(true))),
    };
    let copies = |start| -> Result<u32> {
        let has = |copy| read_record_from(device, start, anchor, copy, 0).map(|it| it.is_some());
        Ok(count(has(0))? + count(has(1))?)
    };
    let stride = anchor.geometry.stride;
    let twin = decode_anchor(device, 2 * stride).map(|twin| twin.seed == anchor.seed);
    Ok(count(twin)? + copies(stride)? > copies(0)?)
}

/// The anchor that is in force, and which of the two it is.
///
/// There is none if the device has since been given to [something else](foreign).
pub fn find_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let found = latest_anchor(device);
    if matches!(found, Err(Error::NoMemory | Error::NotSsdfs)) {
        return found;
    }
    foreign::identify(device)?.map_or(found, |contents| Err(contents.refusal))
}

fn latest_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
    let first = read_anchor(device, 0);
    if let Err(error @ (Error::NoMemory | Error::Unsupported(_))) = first {
        return Err(error);
    }
    let known_stride = first.as_ref().ok().map(|first| first.geometry.stride);
    let zone_size = device.zones().map(|zones| zones.size);
    for stride in strides().filter(|stride| {
        known_stride
            .or(zone_size)
            .is_none_or(|known| known == *stride)
    }) {
        match (read_anchor(device, stride), &first) {
            (Err(Error::NoMemory), _) => return Err(Error::NoMemory),
            (Ok(second), Ok(first))
                if second.seed != first.seed || second.sequence <= first.sequence => {}
            (Ok(second), Err(_)) if starts_another_volume(device, &second)? => {}
            (Ok(second), _) => return Ok((second, 1)),
            (Err(_), _) => {}
        }
    }
    first.map(|first| (first, 0))
}

/// The body and the length of the record at `page` of one copy, if it is intact.
pub fn read_record(
    device: &dyn Device,
    anchor: &Anchor,
    copy: usize,
    page: u32,
) -> Result<Option<(Vec<u8>, u32)>> {
    read_record_from(device, 0, anchor, copy, page)
}

/// Like [`read_record`], for a volume that begins at byte `start` of the device.
fn read_record_from(
    device: &dyn Device,
    start: u64,
    anchor: &Anchor,
    copy: usize,
    page: u32,
) -> Result<Option<(Vec<u8>, u32)>> {
    let (mut bytes, mut header) = (Vec::new(), None);
    let (mut at, mut end) = (page, page + 1);
    while at < end {
        if end > usable_pages(anchor) {
            return Ok(None);
        }
        let (_, offset, pages) = locate(anchor, copy, at, end);
        if start + offset + u64::from(pages) * PAGE_SIZE as u64 > device.size() {
            return Ok(None);
        }
        let buffer = device.read(start + offset, pages as usize)?;
        let mut skip = 0;
        if at == page {
            header = Header::peek(&buffer);
            end = page + header.map_or(1, |header| header.pages() as u32);
            skip = size_of::<Header>();
        }
        bytes.extend_from_slice(&buffer[skip..])?;
        at += pages;
    }
    Ok(header.and_then(|header| {
        bytes.truncate(header.body_len());
        header
            .is_intact(&bytes, anchor.nonce, page)
            .then_some((bytes, end - page))
    }))
}

impl Flash {
    /// The erase blocks of a new volume, whose first checkpoint is still to be written.
    pub fn create(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
    ) -> Result<(Self, Writer)> {
        check_device(&*device, &geometry.checked()?)?;
        let seed = xxh64(0, &identity.uuid);
        let mut mapping = MappingTable::new(geometry)?;
        mapping.reindex()?;
        let flash = Self::new(device, seed, identity, mapping, Counters::default())?;
        let (features, superblock) = (Features::default(), Vec::new());
        let anchor = Anchor {
            identity,
            features,
            seed,
            sequence: 0,
            nonce: 0,
            geometry,
            superblock,
        };
        let superblock = Superblock {
            anchor,
            good_anchor: 1,
            next_page: None,
        };
        let writer = Writer::new(&flash, LogPosition::default(), superblock);
        Ok((flash, writer))
    }

    /// The epoch of mkfs. It follows from the UUID, so that images are reproducible.
    pub fn first_epoch(&self) -> u64 {
        !self.seed
    }

    /// The erase blocks as of the last checkpoint, and the segment layer's part of it.
    pub fn open(device: Arc<dyn Device>) -> Result<(Self, Writer, Vec<u8>)> {
        let (anchor, good_anchor) = find_anchor(&*device)?;
        check_device(&*device, &anchor.geometry)?;
        let mut mapping = MappingTable::new(anchor.geometry)?;
        let (mut last, mut page) = (None, 0);
        loop {
            let (body, pages) = match read_record(&*device, &anchor, 0, page) {
                Ok(Some(record)) => record,
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                first => match read_record(&*device, &anchor, 1, page) {
                    Ok(Some(record)) => record,
                    Err(error) if error == Error::NoMemory || first.is_err() => return Err(error),
                    _ => break,
                },
            };
            let mut reader = Reader(&body);
            let (position, counters) = LogPosition::decode(&mut reader, anchor.geometry.pebs)?;
            last = Some((position, counters, Vec::copy_of(reader.counted()?)?));
            mapping.decode(&mut reader)?;
            page += pages;
        }
        let (position, counters, roots) =
            last.ok_or(Error::Corrupt("both copies of the superblock are lost"))?;
        super::recovery::restore_position(&mut mapping, &position, &anchor.superblock)?;
        let flash = Self::new(device, anchor.seed, anchor.identity, mapping, counters)?;
        let writer = Writer::new(
            &flash,
            position,
            Superblock {
                anchor,
                good_anchor,
                next_page: None,
            },
        );
        Ok((flash, writer, roots))
    }

    /// The erase blocks as a repair has found them, with no write head open.
    ///
    /// The anchor comes with which of the two it is. No log is numbered above `sequence`.
    pub fn rebuilt(
        device: Arc<dyn Device>,
        (anchor, good_anchor): (Anchor, u32),
        mut mapping: MappingTable,
        sequence: u64,
        counters: Counters,
    ) -> Result<(Self, Writer)> {
        check_device(&*device, &anchor.geometry)?;
        mapping.reindex()?;
        let flash = Self::new(device, anchor.seed, anchor.identity, mapping, counters)?;
        let position = LogPosition {
            sequence,
            ..LogPosition::default()
        };
        let superblock = Superblock {
            anchor,
            good_anchor,
            next_page: None,
        };
        let writer = Writer::new(&flash, position, superblock);
        Ok((flash, writer))
    }

    /// Writes `bytes`, padded to `pages`, and waits. Returns whether the device took them.
    fn write_now(&self, offset: u64, pages: u32, bytes: &[u8]) -> Result<bool> {
        let data = insist(|| {
            let mut data = Buffer::zeroed(pages as usize)?;
            let len = bytes.len().min(data.len());
            data[..len].copy_from_slice(&bytes[..len]);
            Arc::new(data)
        })?;
        for counter in [
            Counter::DeviceBytes,
            Counter::SuperblockBytes,
            Counter::CheckpointBytes,
        ] {
            self.count(counter, data.len() as u64);
        }
        Ok(insist(|| self.device.write(offset, data.clone(), 0))?
            .wait()
            .is_ok())
    }
}

pub(super) fn check_device(device: &dyn Device, geometry: &Geometry) -> Result<()> {
    if device.size() < geometry.size() {
        return Err(Error::Invalid("the device is smaller than the volume"));
    }
    if pebs_per_copy(geometry) as usize > MAX_SUPERBLOCK_PEBS {
        return Err(Error::Invalid(
            "the erase blocks are too many for their size",
        ));
    }
    match device.zones() {
        Some(zones)
            if (zones.size, 0) != (geometry.stride, geometry.shift)
                || zones.capacity < geometry.peb_size =>
        {
            Err(Error::Invalid(
                "the volume's erase blocks are not the device's zones",
            ))
        }
        _ => Ok(()),
    }
}

impl Writer {
    /// Changes the UUID and the label, with the next checkpoint.
    pub fn set_identity(&mut self, flash: &Flash, identity: Identity) {
        flash.shared.lock().identity = identity;
        self.superblock.abandon(flash);
    }

    /// Makes the logs so far durable, and then a checkpoint that holds `roots`.
    pub fn checkpoint(&mut self, flash: &Flash, roots: &[u8], closes: bool) -> Result<()> {
        self.flush(flash)?;
        self.position.is_closed = closes;
        flash.count(Counter::Checkpoints, 1);
        if closes && self.position.epoch == flash.first_epoch() {
            // An earlier mkfs with this UUID may have left records that would follow on from this
            // one. In a new segment, only one with the very same roots would have its nonce.
            self.superblock.abandon(flash);
        }
        if !self.append_checkpoint(flash, roots)? {
            self.move_superblock(flash, roots)?;
        }
        flash.mapping(MappingTable::checkpointed);
        self.flushed = self.position.sequence;
        self.is_chain_broken = false;
        self.since_checkpoint = (0, 0);
        Ok(())
    }

    /// Writes a record to both copies and flushes, if there is room. Returns whether it did.
    fn append_checkpoint(&mut self, flash: &Flash, roots: &[u8]) -> Result<bool> {
        let Some(page) = self.superblock.next_page.take() else {
            return Ok(false);
        };
        let anchor = &self.superblock.anchor;
        if self.position.next_peb.is_none() {
            self.position.next_peb = flash.mapping(MappingTable::take_clean);
        }
        let record = insist(|| {
            let mut record = Vec::new();
            resize_zeroed(&mut record, size_of::<Header>())?;
            self.position.encode(&flash.counters(), &mut record)?;
            record.counted(roots)?;
            flash.mapping(|mapping| mapping.encode(page == 0, &mut record))?;
            let (header, body) = record.split_at_mut(size_of::<Header>());
            header.copy_from_slice(zerocopy::IntoBytes::as_bytes(&Header::new(
                body,
                anchor.nonce,
                page,
            )));
            Ok(record)
        })?;
        let end = page + pages_for(record.len()) as u32;
        if end > usable_pages(anchor) {
            return Ok(false);
        }
        for copy in 0..2 {
            let mut at = page;
            while at < end {
                let (peb, offset, pages) = locate(anchor, copy, at, end);
                if !flash.write_now(offset, pages, &record[(at - page) as usize * PAGE_SIZE..])? {
                    flash.retire(peb);
                    return Ok(false);
                }
                at += pages;
            }
        }
        flash.flush()?;
        self.superblock.next_page = Some(end);
        Ok(true)
    }

    /// Writes the checkpoint to a new segment, and points the anchors at that.
    fn move_superblock(&mut self, flash: &Flash, roots: &[u8]) -> Result<()> {
        let geometry = flash.geometry();
        let count = 2 * pebs_per_copy(&geometry) as usize;
        let release = |pebs: &[Peb]| {
            flash.mapping(|mapping| {
                for peb in pebs.iter().filter(|peb| peb.0 < geometry.pebs) {
                    if mapping.get(*peb).record.state == PebState::Superblock {
                        mapping.release(*peb, false);
                    }
                }
            });
        };
        self.superblock.abandon(flash);
        // Recovery needs it until the anchors have changed, and then frees it by itself.
        let old = core::mem::take(&mut self.superblock.anchor.superblock);
        for _ in 0..MAX_ATTEMPTS {
            let mut pebs = insist(|| Vec::with_capacity(count))?;
            for _ in 0..count {
                let peb = self.take_erased(flash, false)?;
                flash.mapping(|mapping| {
                    mapping.occupy(peb, PebRecord::new(PebState::Superblock, 0))
                })?;
                pebs.push(peb)?;
            }
            let anchor = &mut self.superblock.anchor;
            anchor.sequence = anchor.sequence.saturating_add(1);
            anchor.nonce = xxh64(self.position.epoch ^ anchor.sequence, roots);
            (anchor.superblock, anchor.geometry, anchor.identity) =
                (pebs, geometry, flash.identity());
            self.superblock.next_page = Some(0);
            if self.append_checkpoint(flash, roots)? {
                self.write_anchors(flash)?;
                release(&old);
                return Ok(());
            }
            self.superblock.abandon(flash);
            release(&self.superblock.anchor.superblock);
        }
        Err(Error::Io)
    }

    /// Replaces one anchor and then the other, so that at every moment one is good.
    fn write_anchors(&mut self, flash: &Flash) -> Result<()> {
        let mut page = insist(|| Buffer::zeroed(1))?;
        self.superblock.anchor.encode(&mut page);
        let spare = (self.superblock.good_anchor + 1) % ANCHOR_PEBS;
        let mut has_written = false;
        for peb in [Peb(spare), Peb(self.superblock.good_anchor)] {
            let is_erased = insist(|| flash.erase(peb)).is_ok();
            let is_written = is_erased && flash.write_now(flash.page_offset(peb, 0), 1, &page)?;
            flash.abandon(peb);
            flash.flush()?;
            if is_written {
                (self.superblock.good_anchor, has_written) = (peb.0, true);
            } else {
                flash.device.report(format_args!(
                    "the anchor in PEB {} cannot be written",
                    peb.0
                ));
                // The good one is all that is left, and a cut while it is replaced would end it.
                if !has_written {
                    return Err(Error::Io);
                }
            }
        }
        Ok(())
    }
}
