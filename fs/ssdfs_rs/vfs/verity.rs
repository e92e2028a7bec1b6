// SPDX-License-Identifier: GPL-2.0

//! fs-verity. The kernel builds and checks the Merkle tree, and the engine stores it.

use super::inode::sync_if_asked;
use super::space::with_space;
use super::{Inode, LockedInode, Ssdfs, SuperBlock};
use crate::engine::{retry_alloc, Feature, FileBlock};
use crate::linux::fs::{LockedFolio, VerityOperations};
use crate::platform::Block;
use kernel::prelude::*;
use kernel::sync::atomic::Relaxed;

/// Fills a folio that lies in the Merkle tree.
#[inline(never)]
pub(super) fn read_tree(inode: &Inode, folio: &LockedFolio<'_>) -> Result {
    let (engine, file) = (inode.mount().reader()?, inode.contents()?);
    let mut block = Block::zeroed()?;
    for position in FileBlock::each(FileBlock::covering(folio.bytes())).map(FileBlock::offset) {
        block.fill(0);
        engine.read_merkle(&file, position - inode.merkle_start(), &mut block)?;
        folio.fill(position, &block);
    }
    Ok(())
}

fn drop_tree(inode: &Inode) -> Result {
    let engine = inode.mount().writer()?;
    Ok(retry_alloc(|| engine.reset_verity(inode.ino()))?)
}

impl VerityOperations for Ssdfs {
    fn offers_verity(super_block: &SuperBlock) -> bool {
        super_block.data().has(Feature::Verity)
    }

    fn begin_verity(inode: &LockedInode) -> Result {
        if inode.data().is_gaining_verity.load(Relaxed) {
            return Err(EBUSY);
        }
        // The contents have to be durable no later than their hash.
        inode.write_back(0..u64::MAX)?;
        // A power cut may have left a part of one.
        drop_tree(inode)?;
        inode.data().is_gaining_verity.store(true, Relaxed);
        Ok(())
    }

    fn write_merkle_block(inode: &Inode, position: u64, block: &[u8]) -> Result {
        let file = inode.file()?;
        with_space(inode.super_block(), |engine| {
            engine.write_merkle_block(file, position, block)
        })
    }

    fn end_verity(inode: &LockedInode, descriptor: Option<&[u8]>) -> Result {
        inode.data().is_gaining_verity.store(false, Relaxed);
        let (file, Some(descriptor)) = (inode.file()?, descriptor) else {
            return drop_tree(inode);
        };
        with_space(inode.super_block(), |engine| {
            engine.finish_verity(file, descriptor)
        })
        .inspect_err(|_| _ = drop_tree(inode))?;
        inode.add_flag(Feature::Verity);
        sync_if_asked(&[inode]);
        Ok(())
    }

    fn verity_descriptor(inode: &Inode) -> Result<KVVec<u8>> {
        Ok((inode
            .mount()
            .reader()?
            .verity_descriptor(&inode.contents()?)?)
        .0)
    }
}
