// SPDX-License-Identifier: GPL-2.0

//! An inode's attributes and flags.
//!
//! The kernel checks permissions, but knows nothing of the immutable and append-only flags of a
//! FUSE mount, so the operations check those.

use crate::acl;
use crate::caller::Caller;
use crate::convert::{now, require, Result};
use crate::mount::Mount;
use fuser::Errno;
use ssdfs_core::format::inode::{flags, Ino, Inode};
use ssdfs_core::{Attributes, Emptied, Error, Feature, XattrMode};

/// Fails if `inode` may not even be added to.
pub fn check_mutable(inode: &Inode) -> Result<()> {
    require(inode.flags & flags::IMMUTABLE == 0, Errno::EPERM)
}

/// Fails if `inode` is encrypted. Only the module has keys.
pub fn check_plain(inode: &Inode) -> Result<()> {
    match Feature::Encryption.marks(inode) {
        true => Err(Error::NO_KEY.into()),
        false => Ok(()),
    }
}

/// Fails if the contents of `inode` have to stay as fs-verity has seen them.
pub fn check_unsealed(inode: &Inode) -> Result<()> {
    require(!Feature::Verity.marks(inode), Errno::EPERM)
}

/// Fails if nothing that `inode` has may be changed or taken away.
pub fn check_editable(inode: &Inode) -> Result<()> {
    check_mutable(inode)?;
    require(inode.flags & flags::APPEND == 0, Errno::EPERM)
}

impl Mount {
    /// Applies `attributes`, which have the change time, and gives a file a new `size`.
    pub(super) fn set_attributes(
        &self,
        ino: Ino,
        mut attributes: Attributes,
        size: Option<u64>,
    ) -> Result<Inode> {
        self.change(|engine| {
            let node = self.nodes.get(ino)?;
            let file = node.lock();
            let old = self.inode(ino)?;
            check_editable(&old)?;
            if size.is_some() {
                check_plain(&old).and(check_unsealed(&old))?;
            }
            // Unlike `ftruncate`, `truncate` leaves the times to the file system.
            if size.is_some_and(|size| size != old.size) {
                attributes.mtime = attributes.mtime.or(attributes.ctime);
            }
            if let Some(mode) = attributes.permissions {
                if let Some(mut list) = self.acl(ino, acl::ACCESS)? {
                    list.set_mode(mode);
                    let (value, mode) = (list.encode(), XattrMode::Any);
                    self.with_space(|| {
                        engine.set_xattr(ino, acl::ACCESS, Some(&value), mode, &attributes)
                    })?;
                }
            }
            let new = match size {
                // No write waits here for the file to be closed, so nothing needs the mark.
                Some(size) => {
                    engine.set_size((&file, &Emptied::default()), old.size, size, &attributes)
                }
                None => engine.set_attributes(ino, &attributes),
            }?;
            self.publish(&[&new]).map(|()| new)
        })
    }

    /// Carries out `chattr`. The kernel checks the caller only for its own numbers of the ioctls,
    /// and passes the others on unread, such as that of a machine with another size of `long`.
    pub(super) fn set_flags(&self, caller: Caller<'_>, ino: Ino, new: u32) -> Result<()> {
        const PROTECTING: u32 = flags::IMMUTABLE | flags::APPEND;
        const CONTRADICTORY: u32 = flags::COMPRESS | flags::NO_COMPRESS;
        self.change(|engine| {
            let node = self.nodes.get(ino)?;
            let _changing = node.lock();
            let old = self.inode(ino)?;
            let is_as_protected = (new ^ old.flags) & PROTECTING == 0;
            let is_allowed = caller.acts_as(old.uid) && (is_as_protected || caller.may_protect());
            require(is_allowed, Errno::EPERM)?;
            let fits = old.is_directory() || new & flags::DIR_SYNC == 0;
            require(
                fits && new & !(flags::ALL | Feature::FIXED_FLAGS | Feature::FOLDER_FLAGS) == 0,
                Errno::EOPNOTSUPP,
            )?;
            require(new & CONTRADICTORY != CONTRADICTORY, Errno::EINVAL)?;
            if new & flags::IMMUTABLE != 0 && new != old.flags {
                check_mutable(&old)?;
            }
            let attributes = Attributes {
                flags: Some(new),
                ctime: Some(now()),
                ..Attributes::default()
            };
            self.publish(&[&old, &engine.set_attributes(ino, &attributes)?])
        })
    }
}
