// SPDX-License-Identifier: GPL-2.0

//! Getting the right to write a file's blocks, before they are dirtied.

use super::extents::Extents;
use super::sharing::Sharing;
use super::write::take_sole_ownership;
use super::{Inodes, Volume};
use crate::engine::format::fork::ExtentState;
use crate::engine::format::inode::Ino;
use crate::engine::segment::space::Purpose;
use crate::engine::segment::{Budget, View};
use crate::engine::{Credit, Error, FileBlock, Reservation, Result};

impl Volume {
    fn reserve(&self, purpose: Purpose, blocks: u64) -> Result<Reservation<'_>> {
        self.store.parts.status.check_writable()?;
        self.store.parts.space.reserve(purpose, blocks)
    }

    /// Gets the right to write block `index` of a file, waiting for space that is being freed.
    ///
    /// On a full volume it still succeeds for a block that is pre-allocated, or whose old
    /// contents take as much room as any new ones can. Other overwrites draw on a reserve.
    pub fn reserve_block(&self, ino: Ino, index: FileBlock) -> Result<Reservation<'_>> {
        self.with_space(|| match self.reserve(Purpose::Growth, 1) {
            Err(Error::NoSpace) => self.reserve_on_full_volume(ino, index.0),
            reserved => reserved,
        })
    }

    /// Like [`Volume::reserve_block`], for each of `count` blocks, but only if that needs no I/O.
    /// So it can be called with a folio locked.
    pub fn try_reserve_blocks(&self, count: usize) -> Option<Reservation<'_>> {
        let reserve = || self.reserve(Purpose::Growth, count as u64).ok();
        (!self.is_short.get()).then(reserve)?
    }

    /// The reservation for one block that was [parked](Reservation::park) as `credit`.
    pub fn redeem(&self, credit: Credit) -> Reservation<'_> {
        self.store.parts.space.redeem(credit)
    }

    fn reserve_on_full_volume(&self, ino: Ino, index: u64) -> Result<Reservation<'_>> {
        let purpose = self.inspect_inode(View::LIVE, ino, |txn| {
            let inode = txn.inode(ino)?;
            let mapping = Extents::of(txn, &inode)?.at(txn, index)?;
            Ok(match mapping.map(|mapping| mapping.state) {
                Some(ExtentState::Preallocated) => Purpose::Preallocated,
                None if index > 0 || txn.inline(ino)?.is_none() => Purpose::Growth,
                _ => Purpose::Overwrite,
            })
        })?;
        match self.reserve(purpose, 1) {
            Err(Error::NoSpace)
                if matches!(purpose, Purpose::Overwrite) && self.has_own_room(ino, index)? =>
            {
                Ok(self.redeem(Credit::InPlace))
            }
            reserved => reserved,
        }
    }

    fn has_own_room(&self, ino: Ino, index: u64) -> Result<bool> {
        let mapping = self.change_inode(Budget::Paid, ino, |txn| {
            let (inode, sharing) = (txn.inode(ino)?, Sharing::load(txn)?);
            match Extents::of(txn, &inode)?.at(txn, index)? {
                Some(mapping) if take_sole_ownership(txn, &sharing, &mapping)? => Ok(Some(mapping)),
                _ => Ok(None),
            }
        })?;
        mapping.map_or(Ok(false), |it| {
            self.store.withdraw_sources(it.extent)?;
            self.store.releases_whole_block(it.extent.start)
        })
    }
}
