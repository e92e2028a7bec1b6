// SPDX-License-Identifier: GPL-2.0

//! Finding the volume's layout, its last checkpoint and its logs, with as little as is left.

use crate::progress::Progress;
use ssdfs_core::format::anchor::{Anchor, Features, Identity};
use ssdfs_core::format::checkpoint::{PebRecord, PebState};
use ssdfs_core::format::geometry::{ANCHOR_PEBS, MAX_PEBS};
use ssdfs_core::format::log::{Header, Log, MAX_LOG_PAGES};
use ssdfs_core::format::piece::{self, Address};
use ssdfs_core::format::{Geometry, Leb, Peb, Place, PAGE_SIZE};
use ssdfs_core::offline::{find_anchor, identify, last_checkpoint, Checkpoint, Walker};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, Error, FlashPage, IoError, Result};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

const PAGE: u64 = PAGE_SIZE as u64;
/// The pages that are read at once.
const WINDOW: u32 = 32;

/// An intact log.
pub struct FoundLog {
    pub peb: Peb,
    pub epoch: u64,
    pub log: Log,
    /// Whether the collector would find it, which takes an intact preamble before it.
    pub is_walkable: bool,
}

impl FoundLog {
    pub fn sequence(&self) -> u64 {
        self.log.header.sequence.get()
    }
}

/// Reads pages. Those that the device cannot read come as zeros, and fail their checksums.
pub struct Pages {
    pub device: Arc<dyn Device>,
    window: RefCell<(u64, Vec<u8>)>,
}

impl Pages {
    fn fetch(&self, offset: u64, pages: usize) -> Result<Buffer> {
        match self.device.read(offset, pages) {
            Err(IoError::Medium | IoError::WornOut | IoError::Other) => {}
            read => return Ok(read?),
        }
        let mut buffer = Buffer::zeroed(pages)?;
        if pages > 1 {
            for (nth, page) in (0..).zip(buffer.chunks_mut(PAGE_SIZE)) {
                page.copy_from_slice(&self.fetch(offset + nth * PAGE, 1)?);
            }
        }
        Ok(buffer)
    }

    /// Shows `look` the bytes of `range`, and reads ahead no further than `limit`.
    fn with<T>(&self, range: Range<u64>, limit: u64, look: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let (start, bytes) = &mut *self.window.borrow_mut();
        if range.start < *start || range.end > *start + bytes.len() as u64 {
            let first = range.start / PAGE;
            let end = range
                .end
                .div_ceil(PAGE)
                .max((first + u64::from(WINDOW)).min(limit / PAGE));
            (*start, *bytes) = (
                first * PAGE,
                self.fetch(first * PAGE, (end - first) as usize)?.to_vec(),
            );
        }
        Ok(look(
            &bytes[(range.start - *start) as usize..(range.end - *start) as usize],
        ))
    }

    fn header(&self, offset: u64, limit: u64) -> Result<Option<Header>> {
        self.with(offset..offset + PAGE, limit, |page| {
            Header::peek(page).map(|(header, _)| header)
        })
    }

    /// The log at `page` of the erase block in `span`, with its epoch.
    fn log(&self, span: &Range<u64>, page: u32, epoch: Option<u64>) -> Result<Option<(u64, Log)>> {
        let read = |_, pages: Range<FlashPage>| {
            let [start, end] = [pages.start, pages.end].map(|page| span.start + page.offset());
            let mut buffer = Buffer::zeroed((pages.end - pages.start) as usize)?;
            self.with(start..end, span.end, |bytes| buffer.copy_from_slice(bytes))?;
            Ok(buffer)
        };
        let pages = ((span.end - span.start) / PAGE)
            .try_into()
            .unwrap_or(u32::MAX);
        let mut walker = Walker::new(
            Peb(0),
            FlashPage(page)..FlashPage(pages),
            epoch.map(|epoch| (epoch, Place(0))),
        );
        match walker.take(&read) {
            Err(Error::Corrupt(_)) => Ok(None),
            log => Ok(walker.origin.map(|(epoch, _)| epoch).zip(log?)),
        }
    }

    /// Makes up an anchor from the first erase block that starts with a log.
    ///
    /// Logs that follow an anchor of their own are of a volume in a partition or in a file.
    fn infer_anchor(&self, progress: &Progress) -> Result<Anchor> {
        if let Some(contents) = identify(&*self.device)? {
            return Err(contents.refusal);
        }
        let mut enclosed = HashSet::new();
        let size = self.device.size() / PAGE * PAGE;
        progress.begin("Looking for logs", size / PAGE);
        for offset in (0..size).step_by(PAGE_SIZE) {
            progress.advance(1);
            match self.with(offset..offset + PAGE, size, Anchor::decode)? {
                Ok(anchor) => _ = enclosed.insert(anchor.seed),
                // The logs that follow may be of that volume.
                Err(error @ Error::Unsupported(_)) => return Err(error),
                Err(_) => {}
            }
            if self.header(offset, size)?.is_none() {
                continue;
            }
            let Some(preamble) = self
                .log(&(offset..size), 0, None)?
                .and_then(|(_, log)| log.preamble)
                .filter(|preamble| !enclosed.contains(&preamble.seed.get()))
            else {
                continue;
            };
            let stride = u64::from(preamble.stride_pages.get().max(1)) * PAGE;
            let peb_size = u64::from(preamble.peb_pages.get()) * PAGE;
            let shift = offset.next_multiple_of(stride) - offset;
            if let Ok(geometry) = (Geometry {
                stride,
                peb_size,
                shift,
                pebs: 0,
            })
            .resized(size)
            {
                return Ok(Anchor {
                    identity: Identity::new(uuid::Uuid::new_v4().into_bytes(), b"")?,
                    features: Default::default(),
                    seed: preamble.seed.get(),
                    sequence: 0,
                    nonce: 0,
                    geometry,
                    superblock: Default::default(),
                });
            }
        }
        Err(if enclosed.is_empty() {
            Error::NotSsdfs
        } else {
            Error::Invalid("its only volumes start further in, as those in partitions do")
        })
    }
}

/// All that is on a device.
pub struct Scan {
    pub pages: Pages,
    pub anchor: Anchor,
    /// Which anchor that is, unless both are lost.
    pub good_anchor: Option<u32>,
    pub checkpoint: Option<Checkpoint>,
    /// By sequence number.
    pub logs: Vec<FoundLog>,
    pub places: BTreeMap<Place, Peb>,
    /// Whether a log that may have described blocks is known to be unreadable.
    pub has_holes: bool,
}

impl Scan {
    /// Reads the device, unless `admit` refuses the volume's features.
    pub fn new(
        device: Arc<dyn Device>,
        admit: fn(Features) -> Result<()>,
        progress: &Progress,
    ) -> Result<Self> {
        let pages = Pages {
            device,
            window: RefCell::default(),
        };
        let (anchor, good_anchor) = match find_anchor(&*pages.device) {
            Ok((anchor, which)) => (anchor, Some(which)),
            Err(error) if error.is_damage() || error == Error::NotSsdfs => {
                (pages.infer_anchor(progress)?, None)
            }
            Err(error) => return Err(error),
        };
        admit(anchor.features)?;
        let checkpoint = match last_checkpoint(&*pages.device) {
            Err(error) if error.is_damage() || error == Error::NotSsdfs => None,
            checkpoint => Some(checkpoint?),
        };
        let (logs, places) = Default::default();
        let mut scan = Self {
            pages,
            anchor,
            good_anchor,
            checkpoint,
            logs,
            places,
            has_holes: false,
        };
        scan.find_logs(progress)?;
        Ok(scan)
    }

    /// The checkpoint's record of `peb`.
    pub fn record(&self, peb: Peb) -> Option<&PebRecord> {
        Some(&self.checkpoint.as_ref()?.records[peb.0 as usize])
    }

    fn used_record(&self, peb: Peb) -> Option<&PebRecord> {
        self.record(peb)
            .filter(|record| record.state == PebState::Used)
    }

    /// Whether `found` was written after the checkpoint.
    pub fn is_recent(&self, found: &FoundLog) -> bool {
        let position = self
            .checkpoint
            .as_ref()
            .map(|checkpoint| checkpoint.position);
        position.is_some_and(|at| found.epoch == at.epoch && found.sequence() > at.sequence)
    }

    fn span(&self, peb: Peb) -> Range<u64> {
        let start = self.anchor.geometry.offset(peb);
        start..start + self.anchor.geometry.peb_size
    }

    /// Whether `address` lies in an erase block.
    pub fn locate(&self, address: Address) -> Option<Peb> {
        let peb = self.places.get(&address.place).copied();
        peb.filter(|_| address.end() <= self.anchor.geometry.peb_size)
    }

    /// The bytes at `address`, which must have `checksum`.
    pub fn piece(&self, address: Address, checksum: u32) -> Result<Vec<u8>> {
        let peb = self
            .locate(address)
            .ok_or(Error::Corrupt("an address is in no erase block"))?;
        let span = self.span(peb);
        let range = span.start + u64::from(address.offset)..span.start + address.end();
        let bytes = self.pages.with(range, span.end, <[u8]>::to_vec)?;
        (piece::checksum(&bytes) == checksum)
            .then_some(bytes)
            .ok_or(Error::Damaged(peb.0))
    }

    /// The logs of one erase block, and whether a header in it was of none of `epochs`.
    fn walk(&self, peb: Peb, epochs: &BTreeSet<u64>) -> Result<(Vec<FoundLog>, bool)> {
        let (span, end) = (self.span(peb), self.anchor.geometry.peb_pages());
        let recorded = self.used_record(peb).map_or(0, |record| record.pages);
        let (mut logs, mut has_strangers) = (Vec::<FoundLog>::new(), false);
        let (mut page, mut stated) = (0, None);
        let reach = |logs: &[FoundLog]| {
            logs.last().map_or(0, |last| last.log.end()) + 2 * MAX_LOG_PAGES as u32
        };
        while page < end.min(recorded.max(reach(&logs))) {
            let mut next = None;
            if self
                .pages
                .header(span.start + u64::from(page) * PAGE, span.end)?
                .is_some()
            {
                let guesses = [logs.last().map(|last| last.epoch)].into_iter();
                let guesses = guesses.chain(epochs.iter().copied().map(Some));
                next = guesses
                    .map(|epoch| self.pages.log(&span, page, epoch))
                    .find_map(Result::transpose);
                has_strangers |= next.is_none();
            }
            let Some((epoch, log)) = next.transpose()? else {
                page += 1;
                continue;
            };
            // A discard need not remove what an earlier use of the erase block left.
            let is_ours = log.preamble.is_none_or(|it| {
                it.seed == self.anchor.seed && stated.is_none_or(|(_, place)| place == log.place)
            });
            if !is_ours
                || logs
                    .last()
                    .is_some_and(|last| last.sequence() >= log.header.sequence.get())
            {
                return Ok((logs, false));
            }
            stated = log.preamble.map(|_| (epoch, log.place)).or(stated);
            page = log.end();
            let is_walkable = stated.is_some_and(|(known, _)| known == epoch);
            logs.push(FoundLog {
                peb,
                epoch,
                log,
                is_walkable,
            });
        }
        Ok((logs, has_strangers))
    }

    fn find_logs(&mut self, progress: &Progress) -> Result<()> {
        let may_have_logs = |peb: &Peb| {
            let is_bad = self
                .record(*peb)
                .is_some_and(|record| record.state == PebState::Bad);
            !is_bad && !self.anchor.superblock.contains(peb)
        };
        let pebs: Vec<_> = (ANCHOR_PEBS..self.anchor.geometry.pebs)
            .map(Peb)
            .filter(may_have_logs)
            .collect();
        progress.begin("Reading logs", pebs.len() as u64);
        let mut walks = Vec::new();
        for peb in &pebs {
            walks.push(self.walk(*peb, &BTreeSet::new())?);
            progress.advance(1);
        }
        // The logs after a lost preamble can be read once another has told their epoch.
        let epochs = walks
            .iter()
            .flat_map(|(logs, _)| logs)
            .map(|found| found.epoch);
        let epochs = epochs
            .chain(self.checkpoint.as_ref().map(|it| it.position.epoch))
            .collect();
        let mut tenants = Vec::new();
        for (peb, (logs, has_strangers)) in pebs.into_iter().zip(walks) {
            let logs = if has_strangers {
                self.walk(peb, &epochs)?.0
            } else {
                logs
            };
            tenants.push(self.tenant(peb, logs));
        }
        self.settle(tenants);
        Ok(())
    }

    /// Finds the place of an erase block, and drops the logs that the checkpoint disowns.
    fn tenant(&mut self, peb: Peb, mut logs: Vec<FoundLog>) -> (Peb, Option<Place>, Vec<FoundLog>) {
        let record = self.used_record(peb).copied();
        let stated = logs
            .iter()
            .find(|found| found.log.preamble.is_some())
            .map(|found| found.log.place);
        let is_reopened = |record: &PebRecord| {
            logs.iter()
                .any(|found| self.is_recent(found) && found.log.page < record.pages)
        };
        let record = record.filter(|record| !is_reopened(record));
        if self.checkpoint.is_some() {
            logs.retain(|found| {
                let has_place =
                    |record: PebRecord| stated.is_none_or(|place| place == record.place);
                self.is_recent(found)
                    || record.is_some_and(|it| has_place(it) && found.log.end() <= it.pages)
            });
        }
        let pages: u32 = logs
            .iter()
            .map(|found| found.log.end() - found.log.page)
            .sum();
        let live = record
            .filter(|record| record.live.pieces > 0)
            .map_or(0, |record| record.pages);
        // Even the offset table's erase blocks count: short of room, migration uses any head.
        self.has_holes |= pages < live.max(logs.last().map_or(0, |last| last.log.end()));
        let place = stated.filter(|place| !logs.is_empty() && place.leb().0 < MAX_PEBS);
        (peb, place.or(record.map(|record| record.place)), logs)
    }

    /// Gives each place to the erase block that was written last, as the others died before that.
    fn settle(&mut self, mut tenants: Vec<(Peb, Option<Place>, Vec<FoundLog>)>) {
        tenants.retain(|(_, place, logs)| place.is_some() || !logs.is_empty());
        tenants
            .sort_by_key(|(_, place, logs)| (place.is_some(), logs.last().map(FoundLog::sequence)));
        let (mut taken, mut spare) = (HashSet::new(), 0);
        for (peb, place, mut logs) in tenants.into_iter().rev() {
            while place.is_none() && (0..2).any(|parity| taken.contains(&(Leb(spare), parity))) {
                spare += 1;
            }
            let place = place.unwrap_or(Place::new(Leb(spare), 0));
            if taken.insert((place.leb(), place.generation() & 1)) {
                self.places.insert(place, peb);
                logs.iter_mut().for_each(|found| found.log.place = place);
                self.logs.append(&mut logs);
            }
        }
        self.logs.sort_by_key(FoundLog::sequence);
    }
}
