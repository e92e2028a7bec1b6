// SPDX-License-Identifier: GPL-2.0

//! Mending what encryption, fs-verity and quotas keep.

use super::plan::Plan;
use crate::check::features::{has_attribute, ATTACHED};
use crate::survey::{project_of, File, Usage};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::{private, Account, Feature, Result, Terms};

/// Returns what was done to `file`, and whether it can stay.
fn mend(file: &mut File) -> (Vec<&'static str>, bool) {
    let mut done = Vec::new();
    if project_of(file).is_err() {
        (file.attributes.items).retain(|it| it.name != private::PROJECT);
        done.push("moved it to project 0");
    }
    for (feature, name, _) in ATTACHED {
        if !feature.marks(&file.inode) {
            file.attributes.items.retain(|it| it.name != name);
        }
    }
    if Feature::Verity.marks(&file.inode) && !has_attribute(file, private::DESCRIPTOR) {
        file.inode.flags &= !Feature::Verity.flag();
        (file.attributes.items).retain(|it| !it.name.starts_with(private::MERKLE));
        done.push("turned fs-verity off, as its tree is lost: nothing vouches for it now");
    }
    let is_locked_out =
        Feature::Encryption.marks(&file.inode) && !has_attribute(file, private::CONTEXT);
    if is_locked_out {
        done.push("deleted it, as no key can decrypt it without its encryption context");
    }
    (done, !is_locked_out)
}

impl Plan {
    /// What was in a directory that is deleted here has its own context, and goes to `lost+found`.
    pub fn mend_features(&mut self, incomplete: &mut Vec<File>) {
        self.files.retain(|ino, file| {
            let (done, stays) = mend(file);
            let actions = done.iter().map(|it| format!("inode {}: {it}", ino.0));
            self.actions.extend(actions);
            stays
        });
        incomplete.retain_mut(|file| mend(file).1);
    }

    /// The features that the namespace needs. Anchors that were made from the logs lack them.
    pub fn features(&self) -> Features {
        let is_used = |feature: &Feature| {
            *feature == Feature::Quotas && !self.quotas.0.items.is_empty()
                || self.files.values().any(|it| feature.marks(&it.inode))
        };
        let used = Feature::ALL.into_iter().filter(is_used);
        used.fold(Features::default(), |all, it| all.with(it.bits()))
    }

    /// The records that the quota b-tree should have: the limits that are left, and a new count.
    pub fn quota_records(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        let (mut accounts, mut usage) = (self.quotas.accounts(), Usage::default());
        let terms = Terms {
            counted_below: Terms::ALL_COUNTED,
            ..self.quotas.terms().unwrap_or_default()
        };
        for file in self.files.values() {
            usage.add(Usage::owners(file), Account::blocks_of(&file.inode));
        }
        for key in usage.0.keys() {
            accounts.entry(*key).or_default();
        }
        let mut records = Vec::new();
        for (key, mut account) in accounts {
            let grace = terms.grace[(key >> 32) as usize];
            (account.space.used, account.inodes.used) = usage.0.remove(&key).unwrap_or_default();
            account.space.keep_time(self.now.seconds, grace.space);
            account.inodes.keep_time(self.now.seconds, grace.inodes);
            if account != Account::default() {
                records.push((key, account.encode()?.to_vec()));
            }
        }
        records.push((Terms::KEY, terms.encode()?.to_vec()));
        Ok(records)
    }
}
