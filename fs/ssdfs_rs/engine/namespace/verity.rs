// SPDX-License-Identifier: GPL-2.0

//! Where fs-verity's descriptor and Merkle tree are kept: in private attributes. Those of an
//! encrypted file are encrypted, as they are hashes of its plaintext. Verifying is up to the caller.

use super::{xattrs, FileHandle, FileView, Inodes, Volume, XattrMode};
use crate::engine::format::inode::{FileType, Ino, Inode, Part};
use crate::engine::format::xattr::Xattr;
use crate::engine::segment::piece::sealer::{seal_value, unseal_value};
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{private, Error, Feature, Result};
use crate::platform::{relax, Vec};
use core::ops::ControlFlow;

/// The attributes that one transaction looks at, when a tree is dropped.
const ATTRIBUTES_PER_STEP: usize = 16;

fn merkle_name(position: u64) -> Result<Vec<u8>> {
    let mut name = Vec::copy_of(private::MERKLE)?;
    for digit in (0..16).rev().map(|nth| position >> (4 * nth) & 0xf) {
        name.push(b"0123456789abcdef"[digit as usize])?;
    }
    Ok(name)
}

/// Fails unless `ino` is a file that can get a tree.
fn check_open(txn: &mut Transaction<'_>, ino: Ino) -> Result<Inode> {
    txn.require(Feature::Verity)?;
    match txn.inode(ino)? {
        inode if Feature::Verity.marks(&inode) => Err(Error::Exists),
        inode if inode.kind == FileType::Regular => Ok(inode),
        _ => Err(Error::Invalid("only a regular file can have fs-verity")),
    }
}

/// Removes some blocks of a tree, from the key `from` on, and returns the key to go on from.
fn drop_step(txn: &mut Transaction<'_>, ino: Ino, from: u64) -> Result<Option<u64>> {
    check_open(txn, ino)?;
    let (mut names, mut next) = (Vec::new(), None);
    let tree = txn.tree(ino.key(Part::Xattrs))?;
    tree.scan(txn, from..=u64::MAX, |key, record| {
        if names.len() == ATTRIBUTES_PER_STEP {
            next = Some(key);
            return Ok(ControlFlow::Break(()));
        }
        let name = Vec::copy_of(Xattr::decode(record)?.name)?;
        names.push(name).map(ControlFlow::Continue)
    })?;
    for name in names.iter().filter(|it| it.starts_with(private::MERKLE)) {
        xattrs::set(txn, ino, name, None, XattrMode::Any)?;
    }
    Ok(next)
}

impl Volume {
    /// Drops what a file has of a Merkle tree that was not finished. It comes before a tree is
    /// written, and after a failure.
    pub fn reset_verity(&self, ino: Ino) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            next = self.change_inode(Budget::Paid, ino, |txn| drop_step(txn, ino, from))?;
            relax();
        }
        Ok(())
    }

    /// Stores `value` as the attribute `name` of `file`, which gains `flags`.
    fn put_verity(&self, file: &FileHandle, name: &[u8], value: &[u8], flags: u32) -> Result<()> {
        let (ino, inode) = (file.ino(), self.inode(View::LIVE, file.ino())?);
        let cipher = file.in_view(View::LIVE).cipher_for(&inode)?;
        let sealed = cipher.map(|cipher| seal_value(cipher, value)).transpose()?;
        let value = sealed.as_deref().unwrap_or(value);
        self.change_inode(Budget::Growing, ino, |txn| {
            let mut inode = check_open(txn, ino)?;
            xattrs::set(txn, ino, name, Some(value), XattrMode::Any)?;
            inode.flags |= flags;
            txn.put_inode(&inode)
        })
    }

    #[inline(never)]
    fn get_verity(&self, file: &FileView<'_>, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.xattr(file.view, file.ino, name)?;
        match file.cipher_for(&self.inode(file.view, file.ino)?)? {
            Some(cipher) => unseal_value(cipher, &value),
            None => Ok(value),
        }
    }

    /// Stores the block at byte `position` of the Merkle tree of `file`.
    pub fn write_merkle_block(&self, file: &FileHandle, position: u64, block: &[u8]) -> Result<()> {
        self.put_verity(file, &merkle_name(position)?, block, 0)
    }

    /// Stores the descriptor, and marks the file. The caller has written its dirty blocks, and keeps
    /// its contents as they are from now on.
    pub fn finish_verity(&self, file: &FileHandle, descriptor: &[u8]) -> Result<()> {
        let flag = Feature::Verity.flag();
        self.put_verity(file, private::DESCRIPTOR, descriptor, flag)
    }

    /// The descriptor of `file`.
    pub fn verity_descriptor(&self, file: &FileView<'_>) -> Result<Vec<u8>> {
        self.get_verity(file, private::DESCRIPTOR)
    }

    /// Fills `buffer` from the Merkle tree of `file`, from the block at `position` on. What is
    /// missing, as past the tree's end, is left as it is.
    pub fn read_merkle(&self, file: &FileView<'_>, position: u64, buffer: &mut [u8]) -> Result<()> {
        let mut done = 0;
        while done < buffer.len() {
            let block = match self.get_verity(file, &merkle_name(position + done as u64)?) {
                Err(Error::NoAttribute) => break,
                block => block?,
            };
            let room = buffer.get_mut(done..done + block.len());
            let room = room.filter(|room| !room.is_empty());
            room.ok_or(Error::Corrupt(
                "a block of a Merkle tree has the wrong length",
            ))?
            .copy_from_slice(&block);
            done += block.len();
        }
        Ok(())
    }
}
