// SPDX-License-Identifier: GPL-2.0

//! Every on-disk structure, with its validation.
//!
//! Fixed structures are little-endian. The rest are streams of [variable-length numbers](wire).
//! Decoders take untrusted bytes: they return an error, and never panic.

pub mod anchor;
pub(crate) mod change;
pub mod checkpoint;
pub(crate) mod delta;
pub mod dentry;
pub(crate) mod detour;
pub mod dictionary;
pub mod diff;
pub(crate) mod feature;
pub mod fingerprint;
pub mod fork;
pub mod fragment;
pub mod geometry;
pub(crate) mod health;
pub mod inode;
pub(crate) mod layout;
pub mod log;
pub(crate) mod naming;
pub mod node;
pub(crate) mod notes;
pub mod piece;
pub(crate) mod plan;
pub(crate) mod quota;
pub mod record;
pub(crate) mod sealed;
pub mod snapshot;
pub(crate) mod tie;
pub mod wire;
pub mod xattr;

pub use geometry::Geometry;
pub use piece::Codec;

/// The size of a logical block.
pub const BLOCK_SIZE: usize = 4096;
/// The unit in which flash is programmed.
pub const PAGE_SIZE: usize = 4096;
/// The number of logical blocks in a logical segment.
pub const SEGMENT_BLOCKS: u64 = 128;
/// The first bytes of an anchor. Its low half is also the type that `statfs` reports.
pub const MAGIC: [u8; 8] = *b"ssdfs_rs";

/// A physical erase block: an aligned range of the device, or one zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peb(pub u32);

/// A logical erase block, which the mapping table maps to one PEB, or two while it migrates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Leb(pub u32);

/// One generation of a LEB. The generation tells a migration's source from its destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(pub u32);

impl Place {
    /// Generation `generation` of `leb`.
    pub fn new(leb: Leb, generation: u8) -> Self {
        Self(leb.0 << 2 | u32::from(generation & 3))
    }

    /// The logical erase block.
    pub fn leb(self) -> Leb {
        Leb(self.0 >> 2)
    }

    /// The generation, which counts migrations modulo 4.
    pub fn generation(self) -> u8 {
        (self.0 & 3) as u8
    }

    /// Where this place migrates to.
    pub fn successor(self) -> Self {
        Self::new(self.leb(), self.generation() + 1)
    }
}

/// A logical block. It keeps its number through updates and migration, and no number is reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u64);

impl BlockNo {
    /// The end of the logical address space.
    pub const END: Self = Self(1 << 56);

    /// The block `count` further on.
    pub fn plus(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }

    /// The logical segment that holds this block.
    pub fn segment(self) -> Segment {
        Segment(self.0 / SEGMENT_BLOCKS)
    }

    /// The position within its segment.
    pub fn slot(self) -> u8 {
        (self.0 % SEGMENT_BLOCKS) as u8
    }

    /// The number of blocks from this one to the end of its segment.
    pub fn left_in_segment(self) -> u64 {
        SEGMENT_BLOCKS - u64::from(self.slot())
    }
}

/// A logical segment: a fixed range of logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Segment(pub u64);

impl Segment {
    /// The block at `slot`.
    pub fn block(self, slot: u8) -> BlockNo {
        BlockNo(self.0 * SEGMENT_BLOCKS + u64::from(slot))
    }
}

/// A logical extent: consecutive logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first block.
    pub start: BlockNo,
    /// The number of blocks.
    pub len: u64,
}

impl Extent {
    /// The block after the last.
    pub fn end(self) -> BlockNo {
        self.start.plus(self.len)
    }

    /// Whether `block` is one of these.
    pub fn contains(self, block: BlockNo) -> bool {
        (self.start..self.end()).contains(&block)
    }

    /// Whether all of it lies in the logical address space.
    pub fn is_valid(self) -> bool {
        self.len > 0 && self.end() <= BlockNo::END
    }
}

/// The number of pages that hold `bytes`.
pub fn pages_for(bytes: usize) -> usize {
    bytes.div_ceil(PAGE_SIZE)
}

/// Declares an enum that is stored as one small number, with `ALL` and a checked `decode`.
macro_rules! stored_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($(#[$variant_doc])* $variant = $code,)*
        }

        impl $name {
            /// Every value.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// The value that is stored as `code`.
            pub fn decode(code: u8) -> $crate::engine::Result<Self> {
                let value = Self::ALL.iter().find(|value| **value as u8 == code);
                let unknown = concat!("unknown ", stringify!($name));
                value.copied().ok_or($crate::engine::Error::Corrupt(unknown))
            }
        }
    };
}
pub(crate) use stored_enum;
