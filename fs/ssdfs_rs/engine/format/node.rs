// SPDX-License-Identifier: GPL-2.0

//! A b-tree node: a header, records in the order in which they came, and at the far end their
//! offsets in the order of their keys. An insert therefore changes few bytes, and diffs well.
//!
//! A node is a logical block, or any shorter length as a root that lives in its owner.

use super::BlockNo;
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The greatest level of a node. Leaves are at level 0.
pub const MAX_LEVEL: u8 = 8;
/// Data records are found up to this level. Nodes at it are hybrid: they hold index records too.
pub const HYBRID_LEVEL: u8 = 1;
/// The longest value of a record, so that any three fit a block.
pub const MAX_VALUE: usize = 1280;
/// The bytes of a node that are not records.
pub const HEADER_SIZE: usize = size_of::<Header>();

const SLOT_SIZE: usize = 2;
const INDEX_BIT: u16 = 1 << 15;

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    level: u8,
    reserved: u8,
    count: U16,
    /// Bytes of records, removed ones included.
    heap_len: U16,
    /// Bytes of records that are in use.
    live_len: U16,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RecordHeader {
    key: U64,
    /// The value's length, with [`INDEX_BIT`] set where the value is a child's block number.
    len: U16,
}

const _: () = assert!(size_of::<Header>() == 8 && size_of::<RecordHeader>() == 10);

/// What a key leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// The bytes stored under this key.
    Data(&'a [u8]),
    /// The node that holds the keys from this one up to the next record's.
    Index(BlockNo),
}

/// One record of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The key.
    pub key: u64,
    /// The value or the child.
    pub value: Value<'a>,
}

impl Entry<'_> {
    /// The child, if this is an index record.
    pub fn child(&self) -> Option<BlockNo> {
        match self.value {
            Value::Index(child) => Some(child),
            Value::Data(_) => None,
        }
    }

    /// The room that this takes in a node.
    pub fn size(&self) -> usize {
        self.record_len() + SLOT_SIZE
    }

    fn record_len(&self) -> usize {
        size_of::<RecordHeader>()
            + match self.value {
                Value::Data(bytes) => bytes.len(),
                Value::Index(_) => size_of::<u64>(),
            }
    }
}

/// The bytes of a node. No bytes at all, or only zeros, are an empty leaf.
#[derive(Clone, Copy)]
pub struct Node<'a>(pub &'a [u8]);

impl<'a> Node<'a> {
    fn header(self) -> Header {
        Header::read_from_prefix(self.0).map_or_else(|_| Header::default(), |(header, _)| header)
    }

    /// The height above the leaves.
    pub fn level(self) -> u8 {
        self.header().level
    }

    /// The number of records.
    pub fn count(self) -> usize {
        self.header().count.get().into()
    }

    /// The length of this node without its free room.
    pub fn used(self) -> usize {
        HEADER_SIZE + usize::from(self.header().live_len.get()) + self.count() * SLOT_SIZE
    }

    fn heap_end(self) -> usize {
        HEADER_SIZE + usize::from(self.header().heap_len.get())
    }

    #[inline]
    fn record_offset(self, slot: usize) -> Option<usize> {
        if slot >= self.count() {
            return None;
        }
        let at = self.0.len().checked_sub((slot + 1) * SLOT_SIZE)?;
        Some(u16::from_le_bytes(*self.0[at..].first_chunk()?).into())
    }

    /// The record at `slot` in the order of keys.
    #[inline]
    pub fn entry(self, slot: usize) -> Option<Entry<'a>> {
        let record = self.0.get(self.record_offset(slot)?..self.heap_end())?;
        let (header, rest) = RecordHeader::read_from_prefix(record).ok()?;
        let bytes = rest.get(..usize::from(header.len.get() & !INDEX_BIT))?;
        let value = match header.len.get() & INDEX_BIT {
            0 => Value::Data(bytes),
            _ => Value::Index(BlockNo(u64::from_le_bytes(bytes.try_into().ok()?))),
        };
        Some(Entry {
            key: header.key.get(),
            value,
        })
    }

    /// The records from `slot` on.
    pub fn entries_from(self, slot: usize) -> impl Iterator<Item = Entry<'a>> + Clone {
        (slot..).map_while(move |slot| self.entry(slot))
    }

    /// Every record.
    pub fn entries(self) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.entries_from(0)
    }

    /// The number of records whose key is at most `key`.
    pub fn rank(self, key: u64) -> usize {
        let (mut low, mut high) = (0, self.count());
        // This is most of the work of a lookup, so it decodes nothing but keys.
        let key_at = |slot: usize| {
            // An offset that wraps around is out of bounds like any other.
            let at = self
                .0
                .len()
                .wrapping_sub(slot.wrapping_add(1).wrapping_mul(SLOT_SIZE));
            let offset = usize::from(u16::from_le_bytes(*self.0.get(at..)?.first_chunk()?));
            let key = self.0.get(offset..offset + size_of::<u64>())?;
            Some(u64::from_le_bytes(key.try_into().ok()?))
        };
        while low < high {
            let middle = low.wrapping_add(high) / 2;
            if key_at(middle).is_some_and(|found| found <= key) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// The last record whose key is at most `key`.
    pub fn floor(self, key: u64) -> Option<Entry<'a>> {
        self.entry(self.rank(key).checked_sub(1)?)
    }
}

/// Checks a node that came from the device.
pub fn verify(bytes: &[u8]) -> Result<()> {
    let node = Node(bytes);
    let fits = node.heap_end() + node.count() * SLOT_SIZE <= bytes.len();
    ensure(fits, "a b-tree node's records and slots overflow it")?;
    ensure(
        node.level() <= MAX_LEVEL,
        "a b-tree node's level is too high",
    )?;
    let mut used = HEADER_SIZE;
    let mut previous = None;
    for slot in 0..node.count() {
        let inside = node.record_offset(slot) >= Some(HEADER_SIZE);
        let entry = node.entry(slot).filter(|_| inside);
        let entry = entry.ok_or(Error::Corrupt("a b-tree record is outside its node"))?;
        match entry.value {
            Value::Data(value) => {
                ensure(
                    node.level() <= HYBRID_LEVEL,
                    "a b-tree index node has a data record",
                )?;
                ensure(
                    value.len() <= MAX_VALUE,
                    "a b-tree record's value is too long",
                )?;
            }
            Value::Index(child) => {
                ensure(node.level() > 0, "a b-tree leaf has an index record")?;
                ensure(
                    child < BlockNo::END,
                    "a b-tree record's child is out of range",
                )?;
            }
        }
        ensure(previous < Some(entry.key), "b-tree keys are out of order")?;
        previous = Some(entry.key);
        used += entry.size();
    }
    ensure(
        used == node.used() && used <= bytes.len(),
        "a b-tree node miscounts its records",
    )
}

/// A node that is being changed.
pub struct NodeMut<'a>(pub &'a mut [u8]);

impl NodeMut<'_> {
    /// Fills zeroed bytes with `entries`, which are in order.
    pub fn fill<'e>(&mut self, level: u8, entries: impl Iterator<Item = Entry<'e>>) -> Result<()> {
        self.set_header(&Header {
            level,
            ..Header::default()
        });
        for (slot, entry) in entries.enumerate() {
            ensure(
                self.insert(slot, entry),
                "b-tree records overflow their node",
            )?;
        }
        Ok(())
    }

    fn set_header(&mut self, header: &Header) {
        if let Some(room) = self.0.get_mut(..HEADER_SIZE) {
            room.copy_from_slice(header.as_bytes());
        }
    }

    fn write_record(&mut self, at: usize, entry: Entry<'_>) {
        let child = entry.child().unwrap_or_default().0.to_le_bytes();
        let value = match entry.value {
            Value::Data(bytes) => bytes,
            Value::Index(_) => &child,
        };
        let len = value.len() as u16 | entry.child().map_or(0, |_| INDEX_BIT);
        let header = RecordHeader {
            key: entry.key.into(),
            len: len.into(),
        };
        let record = &mut self.0[at..at + entry.record_len()];
        let (front, back) = record.split_at_mut(size_of::<RecordHeader>());
        front.copy_from_slice(header.as_bytes());
        back.copy_from_slice(value);
    }

    /// Sets the record of `entry`'s key.
    ///
    /// Returns `false` if the free room is too small. The node is then of no further use.
    #[must_use]
    pub fn put(&mut self, entry: Entry<'_>) -> bool {
        let node = Node(self.0);
        let rank = node.rank(entry.key);
        let floor = rank.checked_sub(1).and_then(|slot| node.entry(slot));
        let Some(old) = floor.filter(|old| old.key == entry.key) else {
            return self.insert(rank, entry);
        };
        if let (true, Some(at)) = (old.size() == entry.size(), node.record_offset(rank - 1)) {
            self.write_record(at, entry);
            return true;
        }
        self.remove(rank - 1);
        self.insert(rank - 1, entry)
    }

    fn insert(&mut self, slot: usize, entry: Entry<'_>) -> bool {
        let node = Node(self.0);
        let (mut header, at, count) = (node.header(), node.heap_end(), node.count());
        let end = self.0.len();
        if at.max(node.used() - count * SLOT_SIZE) + entry.size() + count * SLOT_SIZE > end {
            return false;
        }
        self.write_record(at, entry);
        let (lowest, own) = (end - count * SLOT_SIZE, end - slot * SLOT_SIZE);
        self.0.copy_within(lowest..own, lowest - SLOT_SIZE);
        self.0[own - SLOT_SIZE..own].copy_from_slice(&(at as u16).to_le_bytes());
        header.count += 1;
        header.heap_len += entry.record_len() as u16;
        header.live_len += entry.record_len() as u16;
        self.set_header(&header);
        true
    }

    /// Like [`NodeMut::remove`], but leaves the record's place as it is in `stored`, an earlier version
    /// of this node. So no diff pays for the last changes to a record that is gone.
    pub(crate) fn remove_and_restore(&mut self, slot: usize, stored: &[u8]) {
        let node = Node(self.0);
        let record = node.record_offset(slot).zip(node.entry(slot));
        let place = record.map_or(0..0, |(at, entry)| at..at + entry.record_len());
        self.remove(slot);
        if let Some(bytes) = stored.get(place.clone()) {
            self.0[place].copy_from_slice(bytes);
        }
    }

    /// Removes the record at `slot`. Its bytes stay, and the last record's are used again.
    pub fn remove(&mut self, slot: usize) {
        let node = Node(self.0);
        let (Some(entry), Some(at)) = (node.entry(slot), node.record_offset(slot)) else {
            return;
        };
        let (mut header, len) = (node.header(), entry.record_len());
        if at + len == node.heap_end() {
            header.heap_len = header.heap_len.get().saturating_sub(len as u16).into();
        }
        let end = self.0.len();
        let lowest = end.saturating_sub(node.count() * SLOT_SIZE);
        self.0
            .copy_within(lowest..end - (slot + 1) * SLOT_SIZE, lowest + SLOT_SIZE);
        header.count -= 1;
        header.live_len = header.live_len.get().saturating_sub(len as u16).into();
        self.set_header(&header);
    }
}
