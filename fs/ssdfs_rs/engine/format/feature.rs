// SPDX-License-Identifier: GPL-2.0

//! The features that `mkfs -O` names, and what an inode keeps for them.
//!
//! That is flags, and *private* extended attributes, which no program sees.

use super::anchor::Features;
use super::inode::{FileType, Inode};
use crate::engine::{Error, Result};

/// A feature that a volume has only if its owner asks for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Folders can be encrypted.
    Encryption,
    /// Files can be sealed with a Merkle tree.
    Verity,
    /// Usage is counted for each user, group and project.
    Quotas,
    /// Folders can ignore the case of names.
    CaseFolding,
}

impl Feature {
    /// Every one.
    pub const ALL: [Self; 4] = [
        Self::Encryption,
        Self::Verity,
        Self::Quotas,
        Self::CaseFolding,
    ];

    /// The bits of them all.
    pub const MASK: Features = Features {
        compatible: 0,
        read_only_compatible: 0b11,
        incompatible: 0b111 << 4,
    };

    /// With case folding: a folder that ignores case takes only names that are UTF-8.
    pub const STRICT_NAMES: Features = Features {
        compatible: 0,
        read_only_compatible: 0,
        incompatible: 1 << 6,
    };

    /// Whether a volume with `features` has that.
    pub fn has_strict_names(features: Features) -> bool {
        features.with(Self::STRICT_NAMES) == features
    }

    /// Its bit in the anchor.
    pub const fn bits(self) -> Features {
        let (read_only_compatible, incompatible) = match self {
            Self::Quotas => (1, 0),
            Self::Verity => (1 << 1, 0),
            Self::Encryption => (0, 1 << 4),
            Self::CaseFolding => (0, 1 << 5),
        };
        Features {
            compatible: 0,
            read_only_compatible,
            incompatible,
        }
    }

    /// Its bit in `SSDFS_RS_IOC_ENABLE_FEATURES`.
    pub fn ioctl_bit(self) -> u64 {
        1 << self as u8
    }

    /// The features that the bits of that ioctl ask for.
    pub fn from_ioctl(bits: u64) -> Result<Features> {
        if bits >> Self::ALL.len() != 0 {
            return Err(Error::Unsupported("a feature is newer than this version"));
        }
        let asked = Self::ALL.iter().filter(|it| bits & it.ioctl_bit() != 0);
        Ok(asked.fold(Features::default(), |all, it| all.with(it.bits())))
    }

    /// Whether a volume with `features` has it.
    pub fn is_in(self, features: Features) -> bool {
        features.with(self.bits()) == features
    }

    /// What ext4's tools call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Encryption => "encrypt",
            Self::Verity => "verity",
            Self::Quotas => "quota",
            Self::CaseFolding => "casefold",
        }
    }

    /// The flag of an inode that uses it, with its value in `chattr`. For quotas, it says that what
    /// is made in a folder joins that folder's project.
    pub const fn flag(self) -> u32 {
        match self {
            Self::Encryption => 0x800,
            Self::Verity => 0x10_0000,
            Self::Quotas => 0x2000_0000,
            Self::CaseFolding => 0x4000_0000,
        }
    }

    /// Whether `inode` has that flag.
    pub fn marks(self, inode: &Inode) -> bool {
        inode.flags & self.flag() != 0
    }

    /// The flags that come with an attribute, and that no change of flags sets or clears.
    pub const FIXED_FLAGS: u32 = Self::Encryption.flag() | Self::Verity.flag();
    /// The flags that only a folder can have. A new folder takes them from its parent.
    pub const FOLDER_FLAGS: u32 = Self::Quotas.flag() | Self::CaseFolding.flag();

    /// What a volume that lacks it answers.
    pub(crate) fn refusal(self) -> &'static str {
        match self {
            Self::Encryption => "the volume lacks the feature: run 'ssdfsctl tune -O encrypt'",
            Self::Verity => "the volume lacks the feature: run 'ssdfsctl tune -O verity'",
            Self::Quotas => "the volume lacks the feature: run 'ssdfsctl tune -O quota'",
            Self::CaseFolding => "the volume lacks the feature: run 'ssdfsctl tune -O casefold'",
        }
    }
}

/// The names of the private attributes.
pub mod private {
    /// What they all start with.
    pub const PREFIX: &[u8] = b"ssdfs.";
    /// An encrypted inode's policy and nonce, as fscrypt encodes them.
    pub const CONTEXT: &[u8] = b"ssdfs.context";
    /// An inode's project, unless that is 0: four bytes, little-endian.
    pub const PROJECT: &[u8] = b"ssdfs.project";
    /// The root's: what the volume is to do at its next mount.
    pub const PLAN: &[u8] = b"ssdfs.plan";
    /// A file's fs-verity descriptor.
    pub const DESCRIPTOR: &[u8] = b"ssdfs.verity";
    /// A block of its Merkle tree. The block's position follows, as 16 hexadecimal digits.
    pub const MERKLE: &[u8] = b"ssdfs.merkle.";
}

/// Whether the blocks of `inode` are sealed. An encrypted link's target is ciphertext already.
pub(crate) fn has_sealed_blocks(inode: &Inode) -> bool {
    inode.kind == FileType::Regular && Feature::Encryption.marks(inode)
}
