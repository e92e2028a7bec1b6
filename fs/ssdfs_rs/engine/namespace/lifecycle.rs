// SPDX-License-Identifier: GPL-2.0

//! Making a volume, opening one, and starting a read-write mount.

use super::{directory, Inodes, NewInode, RootReserve, Volume};
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::inode::{FileType, Ino, Timestamp, Totals, INODE_TREE_ROOT};
use crate::engine::format::Geometry;
use crate::engine::segment::charges::BLOCK_CHARGE;
use crate::engine::segment::{detour, Budget, Store, View, BLOCK_RESERVE};
use crate::engine::{Device, Error, Options, Result};
use crate::platform::{Arc, Block};

/// What a new volume is made from. The same values give the same bytes.
pub struct Blueprint {
    /// The erase blocks.
    pub geometry: Geometry,
    /// The UUID and the label.
    pub identity: Identity,
    /// The extensions of the format that it uses from the start.
    pub features: Features,
    /// The root directory's owner and group.
    pub root_owner: (u32, u32),
    /// The root directory's times.
    pub now: Timestamp,
}

impl Volume {
    /// Formats `device`, and returns the empty volume, writable. It is valid once it is closed.
    pub fn format(
        device: Arc<dyn Device>,
        blueprint: &Blueprint,
        options: Options,
    ) -> Result<Self> {
        let Blueprint {
            geometry,
            identity,
            features,
            root_owner,
            now,
        } = *blueprint;
        let volume = Self::new(Store::format(
            device, geometry, identity, features, options,
        )?);
        volume.plant_root(root_owner, now)?;
        volume.count_quotas().map(|()| volume)
    }

    /// Makes the root directory of a live volume that has no blocks.
    pub(super) fn plant_root(&self, (uid, gid): (u32, u32), now: Timestamp) -> Result<()> {
        self.change(Budget::Paid, |txn| {
            // On a new volume, that is the root's number. On any other, it has been taken.
            txn.allocate(1)?;
            txn.charge(BLOCK_CHARGE);
            txn.put_node(INODE_TREE_ROOT, Block::zeroed()?)?;
            txn.put_totals(&Totals {
                next_ino: Ino::ROOT.0.into(),
                ..Totals::default()
            })?;
            let root = NewInode::new(FileType::Directory, 0o755, uid, gid);
            let root = directory::add_inode(txn, &root, None, now)?;
            txn.put_inode(&root)
        })
    }

    /// Opens the volume on `device` as it was at its last commit, read-only.
    pub fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let volume = Self::new(Store::open(device, options)?);
        // A volume whose totals are lost can still be read in part.
        match volume.load_reserves() {
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(volume),
        }
    }

    /// Holds the room for the pre-allocated blocks that the totals name, and for root.
    pub(in crate::engine) fn load_reserves(&self) -> Result<()> {
        let totals = self.inspect(View::LIVE, |txn| txn.totals())?;
        self.store
            .parts
            .space
            .set_promised(totals.preallocated.get().saturating_mul(BLOCK_RESERVE));
        let reserve = match self.xattr(View::LIVE, Ino::ROOT, RootReserve::ATTRIBUTE) {
            Err(Error::NoAttribute) => RootReserve::default(),
            // An older version takes any value.
            value => RootReserve::parse(&value?).unwrap_or_default(),
        };
        self.store.parts.space.set_root_share(reserve.0);
        Ok(())
    }

    /// Starts a read-write mount, or resumes one that a failing device has stopped.
    ///
    /// With `free_orphans` it also frees the inodes that have no name. A remount passes `false`
    /// if it may still have such inodes open.
    pub fn make_writable(&self, free_orphans: bool) -> Result<()> {
        self.store.make_writable()?;
        detour::clear_feature(&self.store)?;
        if free_orphans {
            self.release_orphans()?;
        }
        self.resume_counting()
    }

    /// Goes on with a count for quotas. On a full volume it waits for the next mount.
    pub(in crate::engine) fn resume_counting(&self) -> Result<()> {
        match self.count_quotas() {
            Err(Error::NoSpace) => Ok(()),
            counted => counted,
        }
    }
}
