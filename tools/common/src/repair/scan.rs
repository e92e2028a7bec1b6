// SPDX-License-Identifier: GPL-2.0

//! Finding the volume's layout, its last checkpoint and its logs, with as little as is left.

use super::anchorless::{checkpoint_of, find_spare, infer_anchor};
use super::pages::Pages;
use super::select::select;
use super::stripes::{Cache, Stripes};
use crate::progress::Progress;
use ssdfs_core::format::anchor::{Anchor, Features};
use ssdfs_core::format::checkpoint::{PebRecord, PebState};
use ssdfs_core::format::geometry::{ANCHOR_PEBS, MAX_PEBS};
use ssdfs_core::format::log::{Log, MAX_LOG_PAGES};
use ssdfs_core::format::piece::{self, Address};
use ssdfs_core::format::{Leb, Peb, Place, PAGE_SIZE};
use ssdfs_core::offline::{find_anchor, sound_checkpoint, Checkpoint};
use ssdfs_core::offline::{return_home, without_detour};
use ssdfs_core::platform::Arc;
use ssdfs_core::{Device, Error, Layout, Result};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;

const PAGE: u64 = PAGE_SIZE as u64;

/// Where the anchor came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// This one of the two.
    Anchor(u32),
    /// Its copy in a superblock segment gave the identity and the features, or all of it.
    Spare,
    /// It is made up from the logs.
    Logs,
}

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

/// All that is on a device.
pub struct Scan {
    pub pages: Pages,
    cache: RefCell<Cache>,
    pub anchor: Anchor,
    pub source: Source,
    pub checkpoint: Option<Checkpoint>,
    /// By sequence number.
    pub logs: Vec<FoundLog>,
    pub places: BTreeMap<Place, Peb>,
    protected: HashMap<Peb, u32>,
    /// Whether a log that may have described blocks is known to be unreadable.
    pub has_holes: bool,
}

/// Turns damage into `None`.
fn if_intact(checkpoint: Result<Checkpoint>) -> Result<Option<Checkpoint>> {
    match checkpoint {
        Err(error) if error.is_damage() || error == Error::NotSsdfs => Ok(None),
        checkpoint => checkpoint.map(Some),
    }
}

impl Scan {
    /// Reads the device, unless `admit` refuses the volume's features.
    pub fn new(
        device: Arc<dyn Device>,
        admit: fn(Features) -> Result<()>,
        progress: &Progress,
    ) -> Result<Self> {
        match find_anchor(&*device) {
            Ok((anchor, which)) => {
                admit(anchor.features)?;
                let checkpoint = if_intact(sound_checkpoint(&device))?;
                Self::read(
                    device,
                    (anchor, Source::Anchor(which)),
                    checkpoint,
                    progress,
                )
            }
            Err(error) if error.is_damage() || error == Error::NotSsdfs => {
                Self::without_anchors(device, admit, progress)
            }
            Err(error) => Err(error),
        }
    }

    fn without_anchors(
        device: Arc<dyn Device>,
        admit: fn(Features) -> Result<()>,
        progress: &Progress,
    ) -> Result<Self> {
        let mut inferred = infer_anchor(&Pages::new(device.clone()), progress)?;
        let Some(spare) = find_spare(&*device, inferred.seed)? else {
            return Self::read(device, (inferred, Source::Logs), None, progress);
        };
        admit(spare.features)?;
        (inferred.identity, inferred.features) = (spare.identity, spare.features);
        inferred.sequence = spare.sequence;
        inferred.geometry = spare.geometry.resized(device.size())?;
        let bare = Self::read(device.clone(), (inferred, Source::Spare), None, progress)?;
        let checkpoint = match checkpoint_of(&device, &spare) {
            // It is from before the volume and its device shrank.
            Err(Error::Invalid(_)) => None,
            checkpoint => if_intact(checkpoint)?,
        };
        let Some(sequence) = checkpoint.as_ref().map(|it| it.position.sequence) else {
            return Ok(bare);
        };
        let scan = Self::read(device, (spare, Source::Spare), checkpoint, progress)?;

        // A segment that was given up can outlast its successor, and would hide all later changes.
        let selection = select(&scan);
        // A later mount's log can pass for one that the checkpoint covers, if it has the same place.
        let chain = selection.logs[..selection.before_gap].iter();
        let chain = chain.filter(|found| scan.is_recent(found));
        let reached = chain.map(|found| found.sequence()).fold(sequence, u64::max);
        let is_current = bare
            .logs
            .iter()
            .all(|it| it.log.header.flushed() <= reached);
        Ok(if is_current { scan } else { bare })
    }

    fn read(
        device: Arc<dyn Device>,
        (anchor, source): (Anchor, Source),
        checkpoint: Option<Checkpoint>,
        progress: &Progress,
    ) -> Result<Self> {
        Layout::check(anchor.features, &anchor.geometry)?;
        let (logs, places, protected, cache) = Default::default();
        let mut scan = Self {
            pages: Pages::new(device),
            cache,
            anchor,
            source,
            checkpoint,
            logs,
            places,
            protected,
            has_holes: false,
        };
        scan.find_logs(progress)?;
        scan.end_detour();
        Ok(scan)
    }

    /// Goes back to before a detour that was cut short, as a mount would.
    fn end_detour(&mut self) {
        let Some(features) = without_detour(self.anchor.features) else {
            return;
        };
        self.anchor.features = features;
        if let Some(Checkpoint { roots, .. }) = &mut self.checkpoint {
            let clocks = self.logs.iter().map(|found| found.log.header.clock.get());
            return_home(&mut roots.history, clocks.fold(roots.clock, u64::max));
        }
    }

    /// The parity of `peb`, if the volume has any. It ends at page `protected`, or with each stripe.
    fn stripes(&self, peb: Peb, protected: u32) -> Option<Stripes<'_>> {
        let layout = Layout::new(self.anchor.features, &self.anchor.geometry);
        layout.has_parity().then(|| Stripes {
            pages: &self.pages,
            cache: &self.cache,
            layout,
            span: self.span(peb),
            protected,
        })
    }

    fn recorded_parity(&self, peb: Peb) -> u32 {
        let checkpoint = self.checkpoint.as_ref();
        checkpoint.map_or(0, |it| it.protected[peb.0 as usize])
    }

    /// The pages of `peb` that are known to have their parity.
    pub fn protected(&self, peb: Peb) -> u32 {
        self.protected.get(&peb).copied().unwrap_or(0)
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

    /// The bytes at `address`, which must have `checksum`, if need be from parity.
    pub fn piece(&self, address: Address, checksum: u32) -> Result<Vec<u8>> {
        let peb = self
            .locate(address)
            .ok_or(Error::Corrupt("an address is in no erase block"))?;
        let span = self.span(peb);
        let range = span.start + u64::from(address.offset)..span.start + address.end();
        let bytes = self.pages.with(range, span.end, <[u8]>::to_vec)?;
        let found = match self.stripes(peb, self.protected(peb)) {
            _ if piece::checksum(&bytes) == checksum => Some(bytes),
            Some(stripes) => stripes.piece(address, checksum)?,
            None => None,
        };
        found.ok_or(Error::Damaged(peb.0))
    }

    /// The log that parity gives for `page`, where the one before has ended.
    fn rebuild_log(&self, peb: Peb, page: u32, epoch: Option<u64>) -> Result<Option<(u64, Log)>> {
        // Most erase blocks that start with no log are clean, and reading them all takes long.
        if page == 0 && self.checkpoint.is_some() && self.used_record(peb).is_none() {
            return Ok(None);
        }
        let stripes = self.stripes(peb, self.recorded_parity(peb));
        stripes.map_or(Ok(None), |stripes| stripes.log(page, epoch))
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
            if next.is_none() && page == logs.last().map_or(0, |last| last.log.end()) {
                let epoch = logs.last().map(|last| last.epoch);
                next = self.rebuild_log(peb, page, epoch).transpose();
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
        if record.is_some_and(|record| stated.is_none_or(|place| place == record.place)) {
            self.protected.insert(peb, self.recorded_parity(peb));
        }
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
