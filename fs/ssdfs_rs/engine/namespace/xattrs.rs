// SPDX-License-Identifier: GPL-2.0

//! Extended attributes: a b-tree for each inode, whose root is inline while they are few.

use super::slots::{find_slot, Slot};
use super::{Attributes, Inodes, RootReserve, Volume};
use crate::engine::btree::Tree;
use crate::engine::format::inode::{Ino, Inode, Part};
use crate::engine::format::record::Owner;
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::xattr::{self, Value, Xattr};
use crate::engine::format::BLOCK_SIZE;
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{private, Error, Result, SyncMode};
use crate::platform::Vec;
use core::ops::ControlFlow;

/// The longest list of names that Linux can return.
const MAX_LIST: usize = 65536;

/// What has to hold for an attribute to be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// It does not exist.
    Create,
    /// It exists.
    Replace,
}

/// Finds `name`, and copies its record.
fn find(txn: &mut Transaction<'_>, tree: &Tree, name: &[u8]) -> Result<Slot<Vec<u8>>> {
    if !xattr::is_valid_name(name) {
        return Err(Error::Invalid(
            "an attribute's name has 1 to 255 bytes, and no NUL",
        ));
    }
    find_slot(txn, tree, name, |record| {
        (Xattr::decode(record)?.name == name)
            .then(|| Vec::copy_of(record))
            .transpose()
    })
}

/// The length of an attribute's value, if it has one.
fn stored_len(txn: &mut Transaction<'_>, ino: Ino, name: &[u8]) -> Result<Option<usize>> {
    let tree = txn.tree(ino.key(Part::Xattrs))?;
    let Slot::Taken(_, record) = find(txn, &tree, name)? else {
        return Ok(None);
    };
    Ok(Some(match Xattr::decode(&record)?.value {
        Value::Inline(value) => value.len(),
        Value::Blocks { len, .. } => len,
    }))
}

/// Sets or removes an attribute.
pub(super) fn set(
    txn: &mut Transaction<'_>,
    ino: Ino,
    name: &[u8],
    value: Option<&[u8]>,
    mode: XattrMode,
) -> Result<()> {
    let mut tree = txn.tree(ino.key(Part::Xattrs))?;
    let key = match find(txn, &tree, name)? {
        Slot::Taken(..) if mode == XattrMode::Create => return Err(Error::Exists),
        Slot::Taken(key, record) => {
            if let Some(extent) = Xattr::decode(&record)?.value.extent() {
                txn.free(extent)?;
            }
            key
        }
        _ if mode == XattrMode::Replace => return Err(Error::NoAttribute),
        Slot::Free(key) => key,
        Slot::Crowded => return Err(Error::NoSpace),
    };
    match value {
        None => tree.remove(txn, key).map(|_| ())?,
        Some(bytes) if bytes.len() > xattr::MAX_VALUE => return Err(Error::TooBig),
        Some(bytes) => {
            let mut value = Value::Inline(bytes);
            if bytes.len() > xattr::MAX_INLINE_VALUE {
                let start = txn
                    .add_data(
                        Owner {
                            ino: ino.0,
                            index: Owner::XATTR_INDEX,
                        },
                        bytes,
                    )?
                    .start;
                value = Value::Blocks {
                    start,
                    len: bytes.len(),
                };
            }
            tree.put(txn, key, &Xattr { name, value }.encode()?)?;
        }
    }
    txn.put_tree(ino.key(Part::Xattrs), &tree)
}

impl Volume {
    /// The value of the attribute `name`, such as `user.comment`.
    pub fn xattr(&self, view: View, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let mut tried = None;
        loop {
            let slot = self.inspect_inode(view, ino, |txn| {
                let tree = txn.tree(ino.key(Part::Xattrs))?;
                find(txn, &tree, name)
            })?;
            let Slot::Taken(_, record) = slot else {
                return Err(Error::NoAttribute);
            };
            let (start, len) = match Xattr::decode(&record)?.value {
                Value::Inline(value) => return Vec::copy_of(value),
                Value::Blocks { start, len } => (start, len),
            };
            if tried.replace(start) == Some(start) {
                return self.blame(ino, Err(Error::Corrupt("an attribute is in a free block")));
            }
            let (mut value, mut blocks) = (Vec::new(), Vec::new());
            for nth in 0..len.div_ceil(BLOCK_SIZE) {
                blocks.push(start.plus(nth as u64))?;
            }
            resize_zeroed(&mut value, blocks.len() * BLOCK_SIZE)?;
            let read = self.store.reader().read(view, &blocks, &mut |nth, bytes| {
                value[nth * BLOCK_SIZE..][..bytes.len()].copy_from_slice(bytes);
            });
            value.truncate(len);
            // Otherwise it was replaced since it was looked up.
            if read != Err(Error::NotFound) {
                return self.blame(ino, read.map(|()| value));
            }
        }
    }

    /// The names of an inode's attributes, each followed by NUL, but for the private ones. It stops
    /// once past 64 KiB.
    pub fn list_xattrs(&self, view: View, ino: Ino) -> Result<Vec<u8>> {
        let (mut names, mut from) = (Vec::new(), Some(0));
        while let Some(key) = from.take().filter(|_| names.len() <= MAX_LIST) {
            let kept = names.len();
            self.inspect_inode(view, ino, |txn| {
                const AT_ONCE: usize = 64;
                let mut seen = 0;
                names.truncate(kept);
                txn.tree(ino.key(Part::Xattrs))?
                    .scan(txn, key..=u64::MAX, |key, record| {
                        if seen == AT_ONCE {
                            from = Some(key);
                            return Ok(ControlFlow::Break(()));
                        }
                        seen += 1;
                        let name = Xattr::decode(record)?.name;
                        if !name.starts_with(private::PREFIX) {
                            names.extend_from_slice(name)?;
                            names.push(0)?;
                        }
                        Ok(ControlFlow::Continue(()))
                    })
            })?;
        }
        Ok(names)
    }

    /// Sets an attribute, or with `None` removes it, and applies `attributes` to the inode.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        attributes: &Attributes,
    ) -> Result<Inode> {
        if name.starts_with(private::PREFIX) {
            return Err(Error::Unsupported("that attribute is the volume's own"));
        }
        let is_reserve = (ino, name) == (Ino::ROOT, RootReserve::ATTRIBUTE);
        let reserve = is_reserve.then(|| RootReserve::parse(value.unwrap_or(b"0")));
        let reserve = reserve.transpose()?;
        let change = |budget, condition: &dyn Fn(&mut Transaction<'_>) -> Result<()>| {
            let changed = self.change_inode(budget, ino, |txn| {
                let inode = txn.inode(ino)?;
                condition(txn)?;
                set(txn, ino, name, value, mode)?;
                attributes.store(txn, inode)
            });
            if name == SyncMode::ATTRIBUTE {
                self.store.parts.sync_modes.forget();
            }
            if let (Some(reserve), true) = (reserve, changed.is_ok()) {
                self.store.parts.space.set_root_share(reserve.0);
            }
            changed
        };
        let Some(value) = value else {
            return change(Budget::Paid, &|_| Ok(()));
        };
        match change(Budget::Growing, &|_| Ok(())) {
            // A chmod rewrites the ACL, and has to work on a full volume.
            Err(Error::NoSpace) => change(Budget::Overdraft, &|txn| {
                let is_no_longer = stored_len(txn, ino, name)? >= Some(value.len());
                is_no_longer.then_some(()).ok_or(Error::NoSpace)
            }),
            done => done,
        }
    }
}
