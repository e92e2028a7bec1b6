// SPDX-License-Identifier: GPL-2.0

//! Projects: a third owner of each inode, which a folder can pass on to all that is below it.

use super::accounts::{project, recharge};
use super::{xattrs, Attributes, Inodes, Volume, XattrMode};
use crate::engine::format::inode::{Ino, Inode};
use crate::engine::quota_holds::Share;
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{private, Error, Feature, Result};

fn store(txn: &mut Transaction<'_>, ino: Ino, project: u32) -> Result<()> {
    let bytes = project.to_le_bytes();
    let value = (project != 0).then_some(&bytes[..]);
    xattrs::set(txn, ino, private::PROJECT, value, XattrMode::Any)
}

/// Gives `ino`, which is not stored yet, the project that `parent` passes on.
#[inline(never)]
pub(super) fn inherit(txn: &mut Transaction<'_>, parent: Ino, ino: Ino) -> Result<()> {
    match project(txn, parent)? {
        0 => Ok(()),
        project => store(txn, ino, project),
    }
}

/// Fails if `directory` passes on another project than that of `inode`.
#[inline(never)]
pub(super) fn check_entry(
    txn: &mut Transaction<'_>,
    directory: &Inode,
    inode: &Inode,
) -> Result<()> {
    let fits = !Feature::Quotas.marks(directory)
        || project(txn, directory.ino)? == project(txn, inode.ino)?;
    fits.then_some(()).ok_or(Error::OTHER_PROJECT)
}

impl Volume {
    /// The project of `ino`.
    pub fn project(&self, view: View, ino: Ino) -> Result<u32> {
        self.inspect_inode(view, ino, |txn| project(txn, ino))
    }

    /// Moves `ino` to the project `new`, if that has the quota, and applies `attributes`.
    pub fn set_project(&self, ino: Ino, new: u32, attributes: &Attributes) -> Result<Inode> {
        self.change_inode(Budget::Growing, ino, |txn| {
            txn.require(Feature::Quotas)?;
            let inode = txn.inode(ino)?;
            let old = Share::of(txn, &inode)?;
            recharge(txn, ino, Some(&old), Some(&Share::new(&inode, new)))?;
            store(txn, ino, new)?;
            attributes.store(txn, inode)
        })
    }
}
