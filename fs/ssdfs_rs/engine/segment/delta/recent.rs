// SPDX-License-Identifier: GPL-2.0

//! The blocks that were lately written, and an index of their contents. All is in memory.
//!
//! The index has *anchors*: hashes of a few bytes at fixed offsets. So adding a block is cheap, and
//! whoever searches tries every offset of its own.

use crate::engine::format::{BlockNo, Extent};
use crate::engine::Result;
use crate::platform::{new_rwlock, Arc, Block, RwLock, Vec, WriteGuard};
use core::num::NonZeroU64;

/// The most entries. Each holds up to a block.
const MAX_ENTRIES: usize = 1 << 12;
/// They may take half as much memory as the cache of nodes.
const CACHE_BLOCKS_PER_ENTRY: usize = 2;
/// The bytes that an anchor spans.
pub(super) const WINDOW: usize = 32;
/// The distance between anchors.
pub(super) const STRIDE: usize = 128;
const ANCHORS_PER_ENTRY: usize = 32;

/// The bytes that a source stores itself.
pub(super) enum Bytes {
    Block(Arc<Block>),
    Literals(Vec<u8>),
}

/// What a delta may copy from.
pub(super) struct Entry {
    pub(super) block: BlockNo,
    /// It has none until it is committed.
    pub(super) version: Option<u64>,
    pub(super) bytes: Bytes,
    /// The owner of its file. No other user's delta may depend on it, as sizes would tell.
    pub(super) user: u32,
    /// What it takes on flash.
    pub(super) cost: usize,
    /// What deltas have spent on the places where they differ from it.
    pub(super) rent: usize,
    serial: u64,
    was_used: bool,
}

impl Entry {
    pub(super) fn new(block: BlockNo, bytes: Bytes, user: u32, cost: usize) -> Self {
        Self {
            block,
            version: None,
            bytes,
            user,
            cost,
            rent: 0,
            serial: 0,
            was_used: false,
        }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Block(block) => block,
            Bytes::Literals(literals) => literals,
        }
    }

    pub(super) fn is_delta(&self) -> bool {
        matches!(self.bytes, Bytes::Literals(_))
    }
}

/// Names an entry, and no later one in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RecentId(NonZeroU64);

impl RecentId {
    pub(super) fn place(self) -> usize {
        self.0.get() as usize % MAX_ENTRIES
    }
}

/// The hash of the anchor that spans `window`, from its first and its last word.
#[inline(always)]
fn hash(window: &[u8; WINDOW]) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |it| u64::from_le_bytes(*it));
    let first = word(window.first_chunk()).wrapping_mul(ODD);
    ((first.rotate_left(32) ^ word(window.last_chunk())).wrapping_mul(ODD) >> 32) as u32
}

/// The entries, in a ring.
#[derive(Default)]
pub(crate) struct Ring {
    places: Vec<Option<Entry>>,
    /// By hash: a place in 12 bits, an offset in 12, and 8 more bits of the hash. Any may be stale.
    anchors: Vec<u32>,
    /// The place that is taken next, unless its entry has been used since the last round.
    hand: usize,
    len: usize,
    serial: u64,
}

impl Ring {
    /// The number of places, for a volume that may cache `cache_blocks`.
    pub(super) fn capacity(cache_blocks: usize) -> usize {
        let most = (cache_blocks / CACHE_BLOCKS_PER_ENTRY).min(MAX_ENTRIES);
        most.checked_ilog2().map_or(0, |bits| 1 << bits)
    }

    /// Starts anew, unless it has `capacity` places already.
    pub(super) fn fit(&mut self, capacity: usize) -> Result<()> {
        if self.places.len() == capacity {
            return Ok(());
        }
        let (mut places, mut anchors) = (Vec::with_capacity(capacity)?, Vec::new());
        (0..capacity).try_for_each(|_| places.push(None))?;
        anchors.resize(capacity * ANCHORS_PER_ENTRY, 0)?;
        (self.places, self.anchors, self.hand, self.len) = (places, anchors, 0, 0);
        Ok(())
    }

    pub(super) fn at(&self, place: usize) -> Option<&Entry> {
        self.places.get(place)?.as_ref()
    }

    pub(super) fn id_at(&self, place: usize) -> Option<RecentId> {
        NonZeroU64::new(self.at(place)?.serial).map(RecentId)
    }

    pub(super) fn get(&mut self, id: RecentId) -> Option<&mut Entry> {
        let entry = self.places.get_mut(id.place())?.as_mut();
        entry.filter(|entry| entry.serial == id.0.get())
    }

    /// The place after `place`.
    pub(super) fn next(&self, place: usize) -> usize {
        (place + 1) & self.places.len().wrapping_sub(1)
    }

    /// The first window of `bytes` that may have been seen: its offset, and the place and the offset
    /// where. It is a function of its own so that its loop has all that it needs in registers.
    #[inline(never)]
    pub(super) fn look_up(&self, bytes: &[u8]) -> Option<(usize, (usize, usize))> {
        let mask = self.anchors.len().checked_sub(1)?;
        let anchors = &self.anchors[..=mask];
        for (nth, window) in bytes.windows(WINDOW).enumerate() {
            let hash = hash(window.first_chunk()?);
            let anchor = anchors[(hash >> 8) as usize & mask];
            if anchor as u8 == hash as u8 | 1 {
                return Some((nth, (anchor as usize >> 20, anchor as usize >> 8 & 0xfff)));
            }
        }
        None
    }

    /// Adds `entry`, in the place of one that has not been used for longest.
    pub(super) fn add(&mut self, mut entry: Entry) -> Option<RecentId> {
        while let Some(old) = self.places.get_mut(self.hand)? {
            if !core::mem::take(&mut old.was_used) {
                break;
            }
            self.hand = self.next(self.hand);
        }
        let (place, mask) = (self.hand, self.anchors.len() - 1);
        let bytes = entry.bytes();
        for offset in (0..bytes.len()).step_by(STRIDE) {
            // Zeros hash to zero, and are found without an anchor.
            if let Some(hash @ 1..) = bytes[offset..].first_chunk().map(hash) {
                let anchor = (place << 20 | offset << 8) as u32 | u32::from(hash as u8 | 1);
                self.anchors[(hash >> 8) as usize & mask] = anchor;
            }
        }
        self.serial += MAX_ENTRIES as u64;
        entry.serial = self.serial + place as u64;
        self.len += usize::from(self.places[place].replace(entry).is_none());
        self.hand = self.next(place);
        self.id_at(place)
    }

    /// Notes that a delta has copied from `id`, and spent `rent` on the differences.
    pub(super) fn charge(&mut self, id: RecentId, rent: usize) {
        if let Some(entry) = self.get(id) {
            (entry.rent, entry.was_used) = (entry.rent.saturating_add(rent), true);
        }
    }

    pub(super) fn remove(&mut self, id: RecentId) {
        if self.get(id).is_some() {
            self.places[id.place()] = None;
            self.len -= 1;
        }
    }

    /// Removes up to `count` entries that are `unwanted`, the oldest first, and returns how many.
    fn remove_if(&mut self, count: usize, unwanted: impl Fn(&Entry) -> bool) -> usize {
        let (newer, older) = self.places.split_at_mut(self.hand);
        let mut removed = 0;
        for place in older.iter_mut().chain(newer) {
            if removed == count {
                break;
            }
            removed += usize::from(place.take_if(|it| unwanted(it)).is_some());
        }
        self.len -= removed;
        removed
    }
}

/// The ring, with its lock. No other is taken under it.
pub(crate) struct Recent(RwLock<Ring>);

impl Recent {
    pub(crate) fn new() -> Result<Self> {
        new_rwlock!(Ring::default()).map(Self)
    }

    pub(super) fn lock(&self) -> WriteGuard<'_, Ring> {
        self.0.write()
    }

    /// Keeps any more deltas from depending on `extent`.
    pub(crate) fn forget(&self, extent: Extent) {
        (self.lock()).remove_if(usize::MAX, |it| extent.contains(it.block));
    }

    /// The number of entries, or 0 if finding out would mean waiting.
    pub(crate) fn evictable(&self) -> usize {
        self.0.try_read().map_or(0, |ring| ring.len)
    }

    /// Evicts up to `count` of them, without waiting for the lock, and returns how many.
    pub(crate) fn shrink(&self, count: usize) -> usize {
        let ring = self.0.try_write();
        ring.map_or(0, |mut ring| ring.remove_if(count, |_| true))
    }
}
