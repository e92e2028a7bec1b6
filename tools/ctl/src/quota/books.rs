// SPDX-License-Identifier: GPL-2.0

//! A volume's quotas, whether or not it is mounted.

use anyhow::Result;
use ssdfs_core::{Account, Grace, QuotaKind, View, Volume};

pub trait Books {
    /// The first account from `id` on that has usage or limits.
    fn next(&self, kind: QuotaKind, id: u32) -> Result<Option<(u32, Account)>>;

    /// Sets the soft and the hard limit on space, and then on inodes, where they are given.
    fn set_limits(&self, kind: QuotaKind, id: u32, limits: [Option<(u64, u64)>; 2]) -> Result<()>;

    fn grace(&self, kind: QuotaKind) -> Result<Grace>;

    fn set_grace(&self, kind: QuotaKind, grace: Grace) -> Result<()>;

    /// Whether the mount enforces the limits, if there is a mount.
    fn is_enforced(&self, kind: QuotaKind) -> Result<Option<bool>>;

    fn all(&self, kind: QuotaKind) -> Result<Vec<(u32, Account)>> {
        let (mut all, mut from) = (Vec::new(), Some(0));
        // The highest number stands for nobody, and Linux refuses it.
        while let Some(id) = from.filter(|id| *id < u32::MAX) {
            let found = self.next(kind, id)?;
            from = found.and_then(|(id, _)| id.checked_add(1));
            all.extend(found);
        }
        Ok(all)
    }
}

impl Books for Volume {
    fn next(&self, kind: QuotaKind, id: u32) -> Result<Option<(u32, Account)>> {
        Ok(self.next_quota(View::LIVE, kind, id)?)
    }

    fn set_limits(&self, kind: QuotaKind, id: u32, limits: [Option<(u64, u64)>; 2]) -> Result<()> {
        Ok(self.set_quota(kind, id, &|account| {
            for (it, limits) in [&mut account.space, &mut account.inodes]
                .into_iter()
                .zip(limits)
            {
                if let Some((soft, hard)) = limits {
                    (it.soft, it.hard, it.deadline) = (soft, hard, 0);
                }
            }
        })?)
    }

    fn grace(&self, kind: QuotaKind) -> Result<Grace> {
        Ok(self.quota_terms(View::LIVE)?.grace[kind as usize])
    }

    fn set_grace(&self, kind: QuotaKind, grace: Grace) -> Result<()> {
        Ok(Volume::set_grace(self, kind, &|old| *old = grace)?)
    }

    fn is_enforced(&self, _: QuotaKind) -> Result<Option<bool>> {
        Ok(None)
    }
}
