// SPDX-License-Identifier: GPL-2.0

//! The inodes b-tree, which also holds the root of every other tree.

use super::accounts;
use crate::engine::btree::Tree;
use crate::engine::format::inode::{self, Ino, Inode, Part, Totals, VolumeRecord};
use crate::engine::format::wire::Reader;
use crate::engine::segment::{Transaction, BLOCK_RESERVE};
use crate::engine::{Error, Result};
use crate::platform::Vec;
use zerocopy::IntoBytes;

/// The records of the inodes b-tree, as a transaction sees them.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub trait Inodes {
    /// Passes the record at `key`, if there is one, through `decode`.
    fn record<T>(&mut self, key: u64, decode: impl FnOnce(&[u8]) -> Result<T>)
        -> Result<Option<T>>;

    /// Sets or removes the record at `key`.
    fn put_record(&mut self, key: u64, value: Option<&[u8]>) -> Result<()>;

    /// Counts `blocks` more, or fewer, as pre-allocated.
    fn count_preallocated(&mut self, blocks: i64) -> Result<()>;

    /// The inode `ino`.
    fn inode(&mut self, ino: Ino) -> Result<Inode> {
        if !ino.is_valid() {
            return Err(Error::NotFound);
        }
        self.record(ino.key(Part::Core), |bytes| Inode::decode(ino, bytes))?
            .ok_or(Error::NotFound)
    }

    /// Stores `inode`.
    fn put_inode(&mut self, inode: &Inode) -> Result<()> {
        self.put_record(inode.ino.key(Part::Core), Some(inode.encode().as_bytes()))
    }

    /// The inline prefix of a file.
    fn inline(&mut self, ino: Ino) -> Result<Option<Vec<u8>>> {
        self.record(ino.key(Part::Inline), Vec::copy_of)
    }

    /// Removes the inline prefix of a file, if it has one.
    fn drop_inline(&mut self, inode: &mut Inode) -> Result<()> {
        let key = inode.ino.key(Part::Inline);
        if self.record(key, |_| Ok(()))?.is_some() {
            inode.blocks = inode.blocks.saturating_sub(1);
            self.put_record(key, None)?;
        }
        Ok(())
    }

    /// The tree whose root is the record at `key`.
    fn tree(&mut self, key: u64) -> Result<Tree> {
        Ok(self
            .record(key, Tree::from_root)?
            .unwrap_or_else(Tree::empty))
    }

    /// Stores the root of a tree that has changed.
    fn put_tree(&mut self, key: u64, tree: &Tree) -> Result<()> {
        self.put_record(key, tree.root())
    }

    /// The sums over the namespace.
    fn totals(&mut self) -> Result<Totals> {
        self.record(VolumeRecord::Totals as u64, |bytes| Reader(bytes).fixed())?
            .ok_or(Error::Corrupt("the volume's totals are missing"))
    }

    /// Stores the sums over the namespace.
    fn put_totals(&mut self, totals: &Totals) -> Result<()> {
        self.put_record(VolumeRecord::Totals as u64, Some(totals.as_bytes()))
    }
}

impl Inodes for Transaction<'_> {
    fn record<T>(
        &mut self,
        key: u64,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        Tree::at_block(inode::INODE_TREE_ROOT).get(self, key, decode)
    }

    fn put_record(&mut self, key: u64, value: Option<&[u8]>) -> Result<()> {
        let mut tree = Tree::at_block(inode::INODE_TREE_ROOT);
        match value {
            Some(value) => tree.put(self, key, value),
            None => tree.remove(self, key).map(|_| ()),
        }
    }

    fn put_inode(&mut self, inode: &Inode) -> Result<()> {
        accounts::note_inode(self, inode.ino, Some(inode))?;
        self.put_record(inode.ino.key(Part::Core), Some(inode.encode().as_bytes()))
    }

    fn tree(&mut self, key: u64) -> Result<Tree> {
        Tree::at_block(inode::INODE_TREE_ROOT).subtree(self, key)
    }

    fn count_preallocated(&mut self, blocks: i64) -> Result<()> {
        if blocks == 0 {
            return Ok(());
        }
        let mut totals = self.totals()?;
        totals.preallocated = totals
            .preallocated
            .get()
            .saturating_add_signed(blocks)
            .into();
        self.promise(blocks.saturating_mul(BLOCK_RESERVE as i64));
        self.put_totals(&totals)
    }
}
