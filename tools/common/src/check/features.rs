// SPDX-License-Identifier: GPL-2.0

//! Inodes against what encryption and fs-verity keep with them, and against the quotas. None of it
//! needs a key.

use super::{Kind, Report};
use crate::survey::{project_of, File, Quotas, Usage};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::{private, Account, Feature, QuotaKind};
use std::collections::BTreeSet;

/// The features whose flag comes with an attribute, each with what that is.
pub(crate) const ATTACHED: [(Feature, &[u8], &str); 2] = [
    (Feature::Encryption, private::CONTEXT, "encryption context"),
    (Feature::Verity, private::DESCRIPTOR, "fs-verity descriptor"),
];

pub(crate) fn has_attribute(file: &File, name: &[u8]) -> bool {
    file.attributes.items.iter().any(|it| it.name == name)
}

/// What the files of one view make of the features.
pub(super) struct Uses {
    features: Features,
    /// Each inode with its owners and its blocks, if the volume has quotas.
    shares: Vec<(u64, [u32; 3], u64)>,
    /// The names of those that are used, and that the volume lacks.
    lacking: BTreeSet<&'static str>,
}

impl Uses {
    pub(super) fn new(features: Features) -> Self {
        Self {
            features,
            shares: Vec::new(),
            lacking: BTreeSet::new(),
        }
    }

    pub(super) fn add(&mut self, file: &File, report: &mut Report) {
        let (inode, ino) = (&file.inode, Some(file.inode.ino.0));
        for (feature, name, what) in ATTACHED {
            match (feature.marks(inode), has_attribute(file, name)) {
                (true, false) => report.add(Kind::Data, ino, format_args!("its {what} is lost")),
                (false, true) => report.add(Kind::Data, ino, format_args!("it has a stray {what}")),
                _ => {}
            }
        }
        if let Err(error) = project_of(file) {
            report.add(Kind::Data, ino, error);
        }
        let used = Feature::ALL.into_iter().filter(|it| it.marks(inode));
        let lacking = used.filter(|it| !it.is_in(self.features));
        self.lacking.extend(lacking.map(Feature::name));
        if Feature::Quotas.is_in(self.features) {
            (self.shares).push((inode.ino.0, Usage::owners(file), Account::blocks_of(inode)));
        }
    }

    /// Compares them with the anchor's bits, and with `quotas`.
    pub(super) fn check(mut self, quotas: &Quotas, is_live: bool, report: &mut Report) {
        if !quotas.0.items.is_empty() && !Feature::Quotas.is_in(self.features) {
            self.lacking.insert(Feature::Quotas.name());
        }
        // A repair cannot change a snapshot, and mends this after a return to it.
        for name in self.lacking.iter().filter(|_| is_live) {
            let message = format!("files use the feature {name}, which the anchors lack");
            report.add(Kind::Count, None, message);
        }
        if let Some(error) = quotas.0.fault() {
            let message = format!("records of the quotas are lost: {error}");
            return report.add(Kind::Tree, None, message);
        }
        if Feature::Quotas.is_in(self.features) {
            self.check_accounts(quotas, report);
        }
    }

    fn check_accounts(&self, quotas: &Quotas, report: &mut Report) {
        let (end, mut usage) = (
            quotas.terms().unwrap_or_default().counted_below,
            Usage::default(),
        );
        for (_, owners, blocks) in self.shares.iter().filter(|it| it.0 < end) {
            usage.add(*owners, *blocks);
        }
        let accounts = quotas.accounts();
        for key in BTreeSet::from_iter(accounts.keys().chain(usage.0.keys())) {
            let stored = accounts.get(key).copied().unwrap_or_default();
            let (bytes, inodes) = usage.0.get(key).copied().unwrap_or_default();
            let kind = format!("{:?}", QuotaKind::ALL[(key >> 32) as usize]).to_lowercase();
            let whose = format!("{kind} {}", *key as u32);
            report.compare(
                None,
                &format!("the space of {whose}"),
                stored.space.used,
                bytes,
            );
            let what = format!("the count of inodes of {whose}");
            report.compare(None, &what, stored.inodes.used, inodes);
        }
    }
}
