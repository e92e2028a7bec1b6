// SPDX-License-Identifier: GPL-2.0

//! The inodes b-tree. Each inode has a few neighbouring records, which form its private area.

use super::wire::Reader;
use super::{stored_enum, BlockNo, Extent, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The logical block that holds the root of the inodes b-tree.
pub const INODE_TREE_ROOT: BlockNo = BlockNo(1);
/// The largest size of a file.
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The number of blocks in the largest file.
pub const MAX_FILE_BLOCKS: u64 = MAX_FILE_SIZE.div_ceil(BLOCK_SIZE as u64);
/// The most names of one inode, and the most subdirectories of one directory.
pub const MAX_LINKS: u32 = i32::MAX as u32;
/// The largest file that is kept among the inodes.
pub const MAX_INLINE: usize = 1024;
/// The longest target of a symbolic link.
pub const MAX_SYMLINK: usize = BLOCK_SIZE - 1;

/// An inode number. None is ever reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The root directory. Lower numbers stand for the volume's own records.
    pub const ROOT: Self = Self(2);
    /// The end of the inode numbers.
    pub const END: Self = Self(1 << 60);

    /// Whether a file can have this number.
    pub fn is_valid(self) -> bool {
        (Self::ROOT..Self::END).contains(&self)
    }

    /// The key of one of this inode's records.
    pub fn key(self, part: Part) -> u64 {
        self.0 << 3 | part as u64
    }

    /// The inode and the part that `key` stands for, if it is a file's.
    pub fn of_key(key: u64) -> Option<(Self, Part)> {
        let part = Part::decode((key & 7) as u8).ok()?;
        Some((Self(key >> 3), part)).filter(|(ino, _)| ino.is_valid())
    }
}

stored_enum! {
    /// The records of one inode. All but the first are absent while they are empty.
    Part {
        /// The [`Inode`].
        Core = 0,
        /// The root of the dentries b-tree, or of the extents b-tree.
        Content = 1,
        /// The start of block 0, which no extent then maps. The rest of the block is zeros.
        Inline = 2,
        /// The root of the extended attributes b-tree.
        Xattrs = 3,
    }
}

stored_enum! {
    /// The volume's own records in the inodes b-tree, by key.
    VolumeRecord {
        /// The [`Totals`].
        Totals = 0,
        /// The root of a b-tree whose keys are the inodes that have no name.
        Orphans = 1,
        /// The root of the invalidation queue: detached b-trees whose blocks are still to be
        /// freed. A value is the [`Part`] that the tree was, and then its root.
        Invalidations = 2,
        /// The root of the shared extents b-tree: [`Shared`](super::fork::Shared) by first block.
        SharedExtents = 3,
        /// The root of the candidates b-tree: [`Run`](super::fingerprint::Run) by first block.
        Candidates = 4,
        /// The root of the [fingerprints](super::fingerprint::decode_lead) b-tree.
        Fingerprints = 5,
        /// The root of the shared dictionary b-tree: a [`Word`](super::dictionary::Word) for each
        /// long name.
        Dictionary = 6,
    }
}

/// Sums over the whole namespace.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Totals {
    /// The number that the next inode gets.
    pub next_ino: U64,
    /// The number of inodes.
    pub inodes: U64,
    /// The number of blocks that are pre-allocated and not yet written.
    pub preallocated: U64,
}

stored_enum! {
    /// The type of an inode: the top four bits of its mode, and a dentry's `d_type`.
    FileType {
        /// A named pipe.
        Fifo = 1,
        /// A character device.
        CharDevice = 2,
        /// A directory.
        Directory = 4,
        /// A block device.
        BlockDevice = 6,
        /// A regular file.
        Regular = 8,
        /// A symbolic link.
        Symlink = 10,
        /// A socket.
        Socket = 12,
    }
}

/// Inode flags, with the values of `chattr`.
pub mod flags {
    /// Compress, even where the mount does not.
    pub const COMPRESS: u32 = 0x4;
    /// Write synchronously.
    pub const SYNC: u32 = 0x8;
    /// Allow no change.
    pub const IMMUTABLE: u32 = 0x10;
    /// Allow only appending.
    pub const APPEND: u32 = 0x20;
    /// Leave out of dumps.
    pub const NO_DUMP: u32 = 0x40;
    /// Do not update the access time.
    pub const NO_ATIME: u32 = 0x80;
    /// Do not compress.
    pub const NO_COMPRESS: u32 = 0x400;
    /// Change this directory synchronously.
    pub const DIR_SYNC: u32 = 0x1_0000;
    /// Those that a new inode takes from its directory.
    pub const INHERITED: u32 = COMPRESS | SYNC | NO_DUMP | NO_ATIME | NO_COMPRESS | DIR_SYNC;
    /// All of them.
    pub const ALL: u32 = INHERITED | IMMUTABLE | APPEND;
}

/// A time, counted from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds.
    pub seconds: i64,
    /// Nanoseconds after them.
    pub nanoseconds: u32,
}

/// The attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    /// Its number.
    pub ino: Ino,
    /// Its type.
    pub kind: FileType,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// See [`flags`].
    pub flags: u32,
    /// The link count. A directory counts itself and its subdirectories too.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device file's number, as Linux's `new_encode_dev` gives it.
    pub device: u32,
    /// The length in bytes. A directory's is its number of entries.
    pub size: u64,
    /// The number of file blocks that are mapped or inline, as if none were compressed.
    pub blocks: u64,
    /// The directory that holds a directory.
    pub parent: Ino,
    /// The last access.
    pub atime: Timestamp,
    /// The last change to the contents.
    pub mtime: Timestamp,
    /// The last change to the inode.
    pub ctime: Timestamp,
    /// The creation.
    pub btime: Timestamp,
    /// Logical block numbers set aside, at no cost, so that appends extend the last extent.
    pub spare: Extent,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredTime {
    seconds: I64,
    nanoseconds: U32,
}

/// An [`Inode`] on the device. Fields that change together are neighbours.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StoredInode {
    mode: U16,
    spare_len: U16,
    flags: U32,
    links: U32,
    uid: U32,
    gid: U32,
    /// A directory's parent, a device's number, or the first of a file's spare blocks.
    by_type: U64,
    blocks: U64,
    size: U64,
    /// Modification, change, access and birth.
    times: [StoredTime; 4],
}

const _: () = assert!(size_of::<StoredInode>() == 92 && size_of::<Totals>() == 24);

impl Inode {
    /// The type and permissions, as in `st_mode`.
    pub fn mode(&self) -> u16 {
        (self.kind as u16) << 12 | self.permissions & 0o7777
    }

    /// Whether this is a directory.
    pub fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    /// The record for the device.
    pub fn encode(&self) -> StoredInode {
        let by_type = match self.kind {
            FileType::Directory => self.parent.0,
            FileType::Regular | FileType::Symlink => self.spare.start.0,
            _ => self.device.into(),
        };
        StoredInode {
            mode: self.mode().into(),
            spare_len: (self.spare.len as u16).into(),
            flags: self.flags.into(),
            links: self.links.into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            by_type: by_type.into(),
            blocks: self.blocks.into(),
            size: self.size.into(),
            times: [self.mtime, self.ctime, self.atime, self.btime].map(|time| StoredTime {
                seconds: time.seconds.into(),
                nanoseconds: time.nanoseconds.into(),
            }),
        }
    }

    /// Decodes the record of inode `ino`.
    pub fn decode(ino: Ino, bytes: &[u8]) -> Result<Self> {
        let stored: StoredInode = Reader(bytes).fixed()?;
        let times = stored.times.map(|time| Timestamp {
            seconds: time.seconds.get(),
            nanoseconds: time.nanoseconds.get(),
        });
        let [mtime, ctime, atime, btime] = times;
        let mut inode = Self {
            ino,
            kind: FileType::decode((stored.mode.get() >> 12) as u8)?,
            permissions: stored.mode.get() & 0o7777,
            flags: stored.flags.get(),
            links: stored.links.get(),
            uid: stored.uid.get(),
            gid: stored.gid.get(),
            device: 0,
            size: stored.size.get(),
            blocks: stored.blocks.get(),
            parent: Ino::default(),
            atime,
            mtime,
            ctime,
            btime,
            spare: Extent::default(),
        };
        let by_type = stored.by_type.get();
        match inode.kind {
            FileType::Directory => inode.parent = Ino(by_type),
            FileType::Regular | FileType::Symlink => {
                inode.spare = Extent {
                    start: BlockNo(by_type),
                    len: stored.spare_len.get().into(),
                };
            }
            _ => {
                inode.device = by_type
                    .try_into()
                    .or(Err(Error::Corrupt("an inode's device number is too large")))?
            }
        }
        inode.check_ranges().map(|()| inode)
    }

    pub(super) fn check_ranges(&self) -> Result<()> {
        ensure(self.size <= MAX_FILE_SIZE, "an inode's size is too large")?;
        ensure(
            self.blocks <= MAX_FILE_BLOCKS,
            "an inode's block count is too large",
        )?;
        ensure(
            self.links <= MAX_LINKS,
            "an inode's link count is too large",
        )?;
        ensure(
            self.spare.end() <= BlockNo::END,
            "an inode's spare blocks are out of range",
        )?;
        ensure(
            !self.is_directory() || self.parent.is_valid(),
            "a directory's parent is no inode number",
        )?;
        ensure(
            self.kind != FileType::Symlink || self.size <= MAX_SYMLINK as u64,
            "a symbolic link's target is too long",
        )?;
        let check =
            |time: Timestamp, complaint| ensure(time.nanoseconds < 1_000_000_000, complaint);
        check(
            self.mtime,
            "an inode's modification time has too many nanoseconds",
        )?;
        check(
            self.ctime,
            "an inode's change time has too many nanoseconds",
        )?;
        check(
            self.atime,
            "an inode's access time has too many nanoseconds",
        )?;
        check(self.btime, "an inode's birth time has too many nanoseconds")
    }
}
