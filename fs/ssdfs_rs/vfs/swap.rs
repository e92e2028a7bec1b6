// SPDX-License-Identifier: GPL-2.0

//! Swap files, whose pages go to erase blocks that the engine lends.

use super::space::with_space;
use super::{Inode, LockedInode, Ssdfs};
use crate::engine::{self, Device, Error as EngineError};
use crate::linux::fs::{SwapArea, SwapOperations};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

impl SwapOperations for Ssdfs {
    fn start_swap(inode: &LockedInode, area: &mut SwapArea<'_>) -> Result {
        let (mount, file) = (inode.mount(), inode.file()?);
        let _faults = inode.block_faults();
        inode.write_back(0..u64::MAX)?;
        inode.drop_cache(engine::Volume::SWAP_HEADER.offset()..u64::MAX)?;
        let mut refusal = EngineError::ReadOnly;
        let lent = with_space(inode.super_block(), |engine| {
            let lent = engine.begin_swap(file, area.bytes(), PAGE_SIZE as u64);
            lent.inspect_err(|error| refusal = *error)
        });
        // `swapon` has only the number to show.
        let loan = lent.inspect_err(|_| {
            let number = inode.number();
            (mount.volume.disk).report(format_args!("cannot swap to inode {number}: {refusal}"));
        })?;
        let placed = loan.ranges().try_for_each(|bytes| area.add(bytes));
        let mut loans = mount.loans.lock();
        if let Err(error) = placed.and_then(|()| Ok(loans.reserve(1)?)) {
            mount.volume.engine.end_swap(loan);
            return Err(error);
        }
        Ok(loans.push((inode.ino(), loan))?)
    }

    fn end_swap(inode: &Inode) {
        let mount = inode.mount();
        let mut loans = mount.loans.lock();
        let found = loans.iter().position(|(ino, _)| *ino == inode.ino());
        if let Some((_, loan)) = found.and_then(|nth| loans.remove(nth)) {
            mount.volume.engine.end_swap(loan);
        }
    }
}
