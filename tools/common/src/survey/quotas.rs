// SPDX-License-Identifier: GPL-2.0

//! The accounts of quotas as they are stored, and as the files add up.

use super::{Branch, File};
use ssdfs_core::format::xattr::Xattr;
use ssdfs_core::offline::{decode_project, ensure};
use ssdfs_core::{private, Account, QuotaKind, Result, Terms};
use std::collections::BTreeMap;

/// The records of the quota b-tree, each of which can be decoded.
#[derive(Clone, Default)]
pub(crate) struct Quotas(pub Branch<(u64, Vec<u8>)>);

impl Quotas {
    pub(super) fn check_record(key: u64, value: &[u8]) -> Result<(u64, Vec<u8>)> {
        ensure(key <= Terms::KEY, "a quota is of no known kind")?;
        match key {
            Terms::KEY => _ = Terms::decode(value)?,
            _ => _ = Account::decode(value)?,
        }
        Ok((key, value.to_vec()))
    }

    /// The terms, unless counting has yet to begin.
    pub(crate) fn terms(&self) -> Option<Terms> {
        let last = self.0.items.last().filter(|(key, _)| *key == Terms::KEY);
        last.and_then(|(_, value)| Terms::decode(value).ok())
    }

    /// The accounts, by key.
    pub(crate) fn accounts(&self) -> BTreeMap<u64, Account> {
        let records = self.0.items.iter().filter(|(key, _)| *key < Terms::KEY);
        let decoded = records.filter_map(|(key, value)| Some((*key, Account::decode(value).ok()?)));
        decoded.collect()
    }
}

/// The project of `file`.
pub(crate) fn project_of(file: &File) -> Result<u32> {
    let mut attributes = file.attributes.items.iter();
    let found = attributes.find(|it| it.name == private::PROJECT);
    found.map_or(Ok(0), |it| decode_project(Xattr::decode(&it.record)?.value))
}

/// The bytes and the inodes of each account's key.
#[derive(Default)]
pub(crate) struct Usage(pub BTreeMap<u64, (u64, u64)>);

impl Usage {
    /// Counts an inode of `blocks` for a user, a group and a project.
    pub(crate) fn add(&mut self, owners: [u32; 3], blocks: u64) {
        for (kind, id) in QuotaKind::ALL.iter().zip(owners) {
            let (bytes, inodes) = self.0.entry(kind.key(id)).or_default();
            (*bytes, *inodes) = (bytes.wrapping_add(Account::bytes_in(blocks)), *inodes + 1);
        }
    }

    /// The owners of `file`, for that.
    pub(crate) fn owners(file: &File) -> [u32; 3] {
        [
            file.inode.uid,
            file.inode.gid,
            project_of(file).unwrap_or(0),
        ]
    }
}
