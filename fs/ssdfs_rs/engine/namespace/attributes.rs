// SPDX-License-Identifier: GPL-2.0

//! Reading and changing an inode's attributes.

use super::{Inodes, Volume};
use crate::engine::format::inode::{self, Ino, Inode, Timestamp};
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{Error, Feature, Result};

const NANOSECONDS_PER_SECOND: u32 = 1_000_000_000;

/// Changes to an inode. `None` leaves a field as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// See [`inode::flags`]. Those of encryption and fs-verity stay as they are.
    pub flags: Option<u32>,
    /// The access time.
    pub atime: Option<Timestamp>,
    /// The modification time.
    pub mtime: Option<Timestamp>,
    /// The change time.
    pub ctime: Option<Timestamp>,
    /// A size that a regular file has at least. What is added is a hole.
    pub min_size: Option<u64>,
}

impl Attributes {
    /// The times of a change to a file's contents.
    pub fn modified(now: Timestamp) -> Self {
        Self {
            mtime: Some(now),
            ctime: Some(now),
            ..Self::default()
        }
    }

    /// Applies these to `inode` and stores it.
    pub(super) fn store(&self, txn: &mut Transaction<'_>, mut inode: Inode) -> Result<Inode> {
        if let Some(size) = self.min_size {
            if inode.kind != inode::FileType::Regular {
                return Err(Error::Invalid("only a regular file can be extended"));
            }
            if size > inode::MAX_FILE_SIZE {
                return Err(Error::TooBig);
            }
            inode.size = inode.size.max(size);
        }
        let mut times = [self.atime, self.mtime, self.ctime].into_iter().flatten();
        if times.any(|time| time.nanoseconds >= NANOSECONDS_PER_SECOND) {
            return Err(Error::Invalid(
                "a time has more than a second of nanoseconds",
            ));
        }
        inode.permissions = self.permissions.unwrap_or(inode.permissions) & 0o7777;
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        if let Some(flags) = self.flags {
            set_flags(txn, &mut inode, flags)?;
        }
        inode.atime = self.atime.unwrap_or(inode.atime);
        inode.mtime = self.mtime.unwrap_or(inode.mtime);
        inode.ctime = self.ctime.unwrap_or(inode.ctime);
        txn.put_inode(&inode)?;
        Ok(inode)
    }
}

/// Gives `inode` those of `flags` that can be changed.
fn set_flags(txn: &Transaction<'_>, inode: &mut Inode, flags: u32) -> Result<()> {
    let new = flags & !Feature::FIXED_FLAGS | inode.flags & Feature::FIXED_FLAGS;
    let changed = new ^ inode.flags;
    for feature in [Feature::Quotas, Feature::CaseFolding] {
        if changed & new & feature.flag() != 0 {
            txn.require(feature)?;
            if !inode.is_directory() {
                return Err(Error::NotDirectory);
            }
        }
    }
    if changed & Feature::CaseFolding.flag() != 0 {
        if Feature::Encryption.marks(inode) {
            return Err(Error::FOLDED_AND_ENCRYPTED);
        }
        // The keys of its names would change.
        if inode.size > 0 {
            return Err(Error::NotEmpty);
        }
    }
    inode.flags = new;
    Ok(())
}

impl Volume {
    /// The stored attributes of `ino`.
    pub fn inode(&self, view: View, ino: Ino) -> Result<Inode> {
        self.inspect_inode(view, ino, |txn| txn.inode(ino))
    }

    /// Changes attributes. It needs no space, and writes nothing if they are as they were.
    pub fn set_attributes(&self, ino: Ino, attributes: &Attributes) -> Result<Inode> {
        self.change_inode(Budget::Paid, ino, |txn| {
            let inode = txn.inode(ino)?;
            attributes.store(txn, inode)
        })
    }
}
