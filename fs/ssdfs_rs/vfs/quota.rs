// SPDX-License-Identifier: GPL-2.0

//! Quotas: `quotactl`, and the check before blocks are dirtied. The engine keeps the accounts.

use super::space::with_space;
use super::{Inode, Ssdfs, SuperBlock};
use crate::engine::{self, Account, Allowance, Feature, FileBlock, Owners, QuotaKind};
use crate::linux::fs::{InodeOperations, Statistics};
use crate::linux::fs::{QuotaChange, QuotaOperations, QuotaState, QuotaType, QuotaUse};
use core::ops::Range;
use kernel::prelude::*;

/// Permission to dirty some blocks of a file. They hold quota until this is dropped, and then those
/// that have become dirty do.
pub(super) struct Admission<'a>(&'a Inode, Owners);

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        note_dirty(self.0, Some(self.1));
    }
}

/// Follows a change in the number of the dirty blocks of `inode`.
pub(super) fn note_dirty(inode: &Inode, owners: Option<Owners>) {
    let engine = &inode.mount().volume.engine;
    engine.note_dirty(inode.ino(), owners, &|| inode.dirty_blocks() as u64);
}

/// Fails if the blocks that `bytes` overlap would exceed a quota. No folio may be locked.
#[inline(never)]
pub(super) fn admit(inode: &Inode, bytes: Range<u64>) -> Result<Option<Admission<'_>>> {
    if !inode.mount().volume.engine.has_quotas() {
        return Ok(None);
    }
    let blocks = FileBlock::covering(bytes);
    let owners = with_space(inode.super_block(), |engine| {
        engine.check_quota(inode.ino(), blocks.clone(), inode.dirty_blocks() as u64)
    })?;
    Ok(Some(Admission(inode, owners)))
}

/// Makes `statistics` those of the project that `inode` passes on, where that has less. So `df`
/// shows a folder's quota.
pub(super) fn narrow(inode: &Inode, statistics: &mut Statistics) -> Result {
    let (mount, kind) = (inode.mount(), QuotaKind::Project);
    let is_enforced = mount.volume.admin().policy().quota_limits[kind as usize];
    if Ssdfs::flags(inode).0 & Feature::Quotas.flag() == 0 || !is_enforced {
        return Ok(());
    }
    let [space, inodes] = Ssdfs::quota(inode.super_block(), kind as u8, Ssdfs::project(inode)?)?;
    let room = |it: QuotaUse, unit: u64| {
        let limit = [it.soft, it.hard]
            .into_iter()
            .filter(|limit| *limit > 0)
            .min()?;
        Some((limit / unit, limit.saturating_sub(it.used) / unit))
    };
    if let Some((limit, left)) = room(space, FileBlock::SIZE) {
        statistics.blocks = statistics.blocks.min(limit);
        statistics.free_blocks = statistics.free_blocks.min(left);
        statistics.available_blocks = statistics.available_blocks.min(left);
    }
    if let Some((limit, left)) = room(inodes, 1) {
        statistics.inodes = statistics.inodes.min(limit);
        statistics.free_inodes = statistics.free_inodes.min(left);
    }
    Ok(())
}

/// The engine and its name for `kind`, if the volume has quotas.
fn open(super_block: &SuperBlock, kind: QuotaType) -> Result<(&engine::Volume, QuotaKind)> {
    let engine = super_block.data().reader()?;
    if !engine.has_quotas() {
        return Err(ESRCH);
    }
    Ok((engine, QuotaKind::decode(kind).or(Err(EINVAL))?))
}

fn apply(change: &QuotaChange, allowance: &mut Allowance) {
    allowance.soft = change.soft.unwrap_or(allowance.soft);
    allowance.hard = change.hard.unwrap_or(allowance.hard);
    // As with ext4, a new limit starts the grace period again.
    let restarted = change.soft.or(change.hard).map(|_| 0);
    allowance.deadline = change.deadline.or(restarted).unwrap_or(allowance.deadline);
}

impl QuotaOperations for Ssdfs {
    fn quota_state(super_block: &SuperBlock, kind: QuotaType) -> Result<QuotaState> {
        let (engine, kind) = open(super_block, kind)?;
        let grace = engine.quota_terms(super_block.data().view())?.grace[kind as usize];
        Ok(QuotaState {
            is_enforced: engine.admin().policy().quota_limits[kind as usize],
            grace: [grace.space, grace.inodes],
        })
    }

    fn enforce_quota(super_block: &SuperBlock, kind: QuotaType, is_enforced: bool) -> Result {
        let (engine, kind) = open(super_block, kind)?;
        if !super_block.data().is_live() {
            return Err(EROFS);
        }
        let mut policy = engine.admin().policy();
        policy.quota_limits[kind as usize] = is_enforced;
        engine.admin().set_policy(policy);
        Ok(())
    }

    fn set_grace(
        super_block: &SuperBlock,
        kind: QuotaType,
        [space, inodes]: [Option<u32>; 2],
    ) -> Result {
        let (_, kind) = open(super_block, kind)?;
        with_space(super_block, |engine| {
            engine.set_grace(kind, &|grace| {
                grace.space = space.unwrap_or(grace.space);
                grace.inodes = inodes.unwrap_or(grace.inodes);
            })
        })
    }

    fn quota(super_block: &SuperBlock, kind: QuotaType, id: u32) -> Result<[QuotaUse; 2]> {
        let (engine, kind) = open(super_block, kind)?;
        // Only writeback tells which dirty blocks are new.
        if engine.is_quota_held(kind, id) {
            super_block.try_write_back()?;
        }
        let Account { space, inodes } = engine.quota(super_block.data().view(), kind, id)?;
        Ok([space, inodes].map(|it| QuotaUse {
            used: it.used,
            soft: it.soft,
            hard: it.hard,
            deadline: it.deadline,
        }))
    }

    fn next_quota(super_block: &SuperBlock, kind: QuotaType, id: u32) -> Result<Option<u32>> {
        let (engine, kind) = open(super_block, kind)?;
        let next = engine.next_quota(super_block.data().view(), kind, id)?;
        Ok(next.map(|(id, _)| id))
    }

    fn set_quota(
        super_block: &SuperBlock,
        kind: QuotaType,
        id: u32,
        changes: &[QuotaChange; 2],
    ) -> Result {
        // Whether a grace period starts depends on all that is used.
        Self::quota(super_block, kind, id)?;
        let (_, kind) = open(super_block, kind)?;
        with_space(super_block, |engine| {
            engine.set_quota(kind, id, &|account| {
                apply(&changes[0], &mut account.space);
                apply(&changes[1], &mut account.inodes);
            })
        })
    }
}
