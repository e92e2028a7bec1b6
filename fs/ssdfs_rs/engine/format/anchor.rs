// SPDX-License-Identifier: GPL-2.0

//! The anchor: one page, at the start of each of the first two erase blocks, that names the
//! volume and points to its superblock segment.

use super::delta::DELTAS_BIT;
use super::detour::DETOUR_BIT;
use super::feature::Feature;
use super::geometry::{ANCHOR_PEBS, MIN_PEBS};
use super::layout::Layout;
use super::wire::Reader;
use super::{Geometry, Peb, BLOCK_SIZE, MAGIC, PAGE_SIZE};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::{crc32c, Vec};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The version of the format.
pub const VERSION: u32 = 1;
/// The longest label, in bytes.
pub const MAX_LABEL: usize = 64;
/// The most erase blocks in one copy of the superblock segment.
pub const MAX_SUPERBLOCK_PEBS: usize = (PAGE_SIZE - size_of::<Header>()) / 8;

/// What a volume is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The UUID.
    pub uuid: [u8; 16],
    label: [u8; MAX_LABEL],
}

impl Identity {
    /// A UUID and a label.
    pub fn new(uuid: [u8; 16], label: &[u8]) -> Result<Self> {
        if label.len() > MAX_LABEL || label.contains(&0) {
            return Err(Error::Invalid("a label has at most 64 bytes, and no NUL"));
        }
        let mut identity = Self {
            uuid,
            label: [0; MAX_LABEL],
        };
        identity.label[..label.len()].copy_from_slice(label);
        Ok(identity)
    }

    /// The label.
    pub fn label(&self) -> &[u8] {
        self.label.split(|byte| *byte == 0).next().unwrap_or(&[])
    }
}

/// Extensions that a volume uses, a bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Those that a version which lacks them can ignore.
    pub compatible: u64,
    /// Those that it can ignore as long as it writes nothing.
    pub read_only_compatible: u64,
    /// Those without which it cannot read the volume.
    pub incompatible: u64,
}

/// For each bit, a message that has its number. An error holds no more than a static text.
macro_rules! by_bit {
    ($before:literal, $after:literal) => {
        by_bit!($before, $after, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25
            26 27 28 29 30 31 32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54
            55 56 57 58 59 60 61 62 63)
    };
    ($before:literal, $after:literal, $($bit:literal)*) => {
        &[$(concat!($before, $bit, $after)),*]
    };
}

/// Refuses the lowest bit of `unknown`.
fn refuse(unknown: u64, messages: &[&'static str; 64]) -> Result<()> {
    let message = messages.get(unknown.trailing_zeros() as usize);
    message.map_or(Ok(()), |message| Err(Error::Unsupported(message)))
}

impl Features {
    /// Those that this version knows.
    pub const SUPPORTED: Self = Self {
        read_only_compatible: Feature::MASK.read_only_compatible,
        incompatible: Layout::FEATURES.incompatible
            | DELTAS_BIT
            | DETOUR_BIT
            | Feature::MASK.incompatible,
        ..Layout::FEATURES
    };

    /// These and `others`.
    pub fn with(self, others: Self) -> Self {
        Self {
            compatible: self.compatible | others.compatible,
            read_only_compatible: self.read_only_compatible | others.read_only_compatible,
            incompatible: self.incompatible | others.incompatible,
        }
    }

    /// Refuses, by its number, a feature without which the volume cannot be read.
    pub fn check_readable(self) -> Result<()> {
        refuse(
            self.incompatible & !Self::SUPPORTED.incompatible,
            by_bit!("the volume has incompatible feature ", ": upgrade ssdfs_rs"),
        )
    }

    /// Refuses, by its number, a feature without which the volume cannot be changed.
    pub fn check_writable(self) -> Result<()> {
        self.check_readable()?;
        refuse(
            self.read_only_compatible & !Self::SUPPORTED.read_only_compatible,
            by_bit!(
                "the volume has read-only-compatible feature ",
                ": mount it read-only, or upgrade ssdfs_rs"
            ),
        )
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// Of the rest of the page.
    checksum: U32,
    version: U32,
    compatible: U64,
    read_only_compatible: U64,
    incompatible: U64,
    uuid: [u8; 16],
    label: [u8; MAX_LABEL],
    seed: U64,
    sequence: U64,
    nonce: U64,
    stride: U64,
    peb_size: U64,
    shift: U64,
    pebs: U32,
    block_shift: u8,
    page_shift: u8,
    /// The erase blocks in each copy. Their numbers follow the header, copy after copy.
    superblock_pebs: U16,
    reserved: [u8; 80],
}

const _: () = assert!(size_of::<Header>() == 256);
const CHECKED_FROM: usize = 12;

/// A decoded anchor.
#[derive(Debug)]
pub struct Anchor {
    /// The UUID and the label.
    pub identity: Identity,
    /// The extensions in use.
    pub features: Features,
    /// Seeds the hash of names. It never changes, even if the UUID does.
    pub seed: u64,
    /// Counts anchors. The higher of the two is in force.
    pub sequence: u64,
    /// Seeds the checksums in this superblock segment, so that no older record passes.
    pub nonce: u64,
    /// The erase blocks.
    pub geometry: Geometry,
    /// The erase blocks of the first copy of the superblock segment, then those of the second.
    pub superblock: Vec<Peb>,
}

impl Anchor {
    /// The erase blocks of one copy of the superblock segment.
    pub fn copy(&self, copy: usize) -> &[Peb] {
        let len = self.superblock.len() / 2;
        &self.superblock[copy * len..][..len]
    }

    /// Fills a zeroed page.
    pub fn encode(&self, page: &mut [u8]) {
        let header = Header {
            magic: MAGIC,
            checksum: 0.into(),
            version: VERSION.into(),
            compatible: self.features.compatible.into(),
            read_only_compatible: self.features.read_only_compatible.into(),
            incompatible: self.features.incompatible.into(),
            uuid: self.identity.uuid,
            label: self.identity.label,
            seed: self.seed.into(),
            sequence: self.sequence.into(),
            nonce: self.nonce.into(),
            stride: self.geometry.stride.into(),
            peb_size: self.geometry.peb_size.into(),
            shift: self.geometry.shift.into(),
            pebs: self.geometry.pebs.into(),
            block_shift: BLOCK_SIZE.ilog2() as u8,
            page_shift: PAGE_SIZE.ilog2() as u8,
            superblock_pebs: (self.copy(0).len() as u16).into(),
            reserved: [0; 80],
        };
        let (front, back) = page.split_at_mut(size_of::<Header>());
        front.copy_from_slice(header.as_bytes());
        for (room, peb) in back.chunks_exact_mut(4).zip(self.superblock.iter()) {
            room.copy_from_slice(&peb.0.to_le_bytes());
        }
        Self::seal(page);
    }

    /// Sets the checksum of an encoded page.
    pub fn seal(page: &mut [u8]) {
        let checksum = crc32c(0, &page[CHECKED_FROM..]);
        page[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
    }

    /// Decodes a page.
    pub fn decode(page: &[u8]) -> Result<Self> {
        let mut reader = Reader(page);
        let header: Header = reader.fixed()?;
        if header.magic != MAGIC {
            return Err(Error::NotSsdfs);
        }
        ensure(
            header.checksum == crc32c(0, &page[CHECKED_FROM..]),
            "an anchor fails its checksum",
        )?;
        if header.version != VERSION {
            return Err(Error::Unsupported(
                "the volume has a newer format: upgrade ssdfs_rs",
            ));
        }
        let features = Features {
            compatible: header.compatible.get(),
            read_only_compatible: header.read_only_compatible.get(),
            incompatible: header.incompatible.get(),
        };
        features.check_readable()?;
        let shifts = [header.block_shift, header.page_shift].map(u32::from);
        if shifts != [BLOCK_SIZE.ilog2(), PAGE_SIZE.ilog2()] {
            return Err(Error::Unsupported(
                "the volume's blocks or pages are not 4 KiB",
            ));
        }
        let geometry = Geometry {
            stride: header.stride.get(),
            peb_size: header.peb_size.get(),
            shift: header.shift.get(),
            pebs: header.pebs.get(),
        };
        let geometry = geometry.checked().map_err(|_| {
            let with = |pebs, shift| {
                Geometry {
                    pebs,
                    shift,
                    ..geometry
                }
                .checked()
                .is_ok()
            };
            Error::Corrupt(match (with(MIN_PEBS, 0), with(MIN_PEBS, geometry.shift)) {
                (false, _) => "an anchor's stride or erase block size is not valid",
                (true, false) => "an anchor's shift is not valid",
                (true, true) => "an anchor's number of erase blocks is out of range",
            })
        })?;
        let suits = Layout::check(features, &geometry).is_ok();
        ensure(suits, "an anchor's RAID does not suit its erase blocks")?;
        let mut superblock = Vec::new();
        for _ in 0..2 * usize::from(header.superblock_pebs.get().max(1)) {
            let peb = Peb(reader.word()?);
            let inside = (ANCHOR_PEBS..geometry.pebs).contains(&peb.0);
            ensure(inside, "an anchor's superblock is outside the volume")?;
            ensure(
                !superblock.contains(&peb),
                "an anchor's superblock has an erase block twice",
            )?;
            superblock.push(peb)?;
        }
        Ok(Self {
            identity: Identity {
                uuid: header.uuid,
                label: header.label,
            },
            features,
            seed: header.seed.get(),
            sequence: header.sequence.get(),
            nonce: header.nonce.get(),
            geometry,
            superblock,
        })
    }
}
