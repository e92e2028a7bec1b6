// SPDX-License-Identifier: GPL-2.0

//! Quotas: counting a volume for the first time, setting limits, and checking writes against them.

use super::accounts::{check_limits, Accounts};
use super::extents::{count_blocks, Extents};
use super::{Attributes, Inodes, Volume};
use crate::engine::btree::Tree;
use crate::engine::format::inode::{Ino, Inode, Part, INODE_TREE_ROOT};
use crate::engine::quota_holds::Share;
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{Account, Error, Feature, FileBlock, Grace, Owners, QuotaKind, Result, Terms};
use crate::platform::{check_not_killed, relax, Vec};
use core::ops::{ControlFlow, Range};

/// The inodes that one transaction counts.
const INODES_PER_STEP: usize = 16;

/// Counts some more inodes, and returns whether there were any.
fn count_step(txn: &mut Transaction<'_>) -> Result<bool> {
    let (mut accounts, mut inos) = (Accounts::load(txn)?, Vec::new());
    if accounts.terms.counted_below == Terms::ALL_COUNTED {
        return Ok(false);
    }
    let first = Ino(accounts.terms.counted_below).clamp(Ino::ROOT, Ino::END);
    accounts.terms.counted_below = Terms::ALL_COUNTED;
    Tree::at_block(INODE_TREE_ROOT).scan(txn, first.key(Part::Core)..=u64::MAX, |key, _| {
        match Ino::of_key(key) {
            Some((ino, Part::Core)) if inos.len() == INODES_PER_STEP => {
                accounts.terms.counted_below = ino.0;
                return Ok(ControlFlow::Break(()));
            }
            Some((ino, Part::Core)) => inos.push(ino)?,
            _ => {}
        }
        Ok(ControlFlow::Continue(()))
    })?;
    for ino in inos {
        let share = share_of(txn, ino)?;
        accounts.replace(txn, None, Some(&share), false)?;
    }
    accounts.save_terms(txn).map(|()| true)
}

#[inline(never)]
fn share_of(txn: &mut Transaction<'_>, ino: Ino) -> Result<Share> {
    let inode = txn.inode(ino)?;
    Share::of(txn, &inode)
}

/// Fails unless the limits of `owners` allow `blocks` more.
#[inline(never)]
fn check_owners(txn: &mut Transaction<'_>, owners: Owners, blocks: u64) -> Result<()> {
    let accounts = Accounts::load(txn)?;
    for (kind, key) in QuotaKind::ALL.iter().zip(owners.0) {
        if txn.enforces(*kind) {
            let account = accounts.get(txn, key)?;
            check_limits(txn, (key, &account), blocks, 0)?;
        }
    }
    Ok(())
}

/// How many of `blocks` a file does not have yet.
#[inline(never)]
fn count_new(txn: &mut Transaction<'_>, ino: Ino, blocks: Range<u64>) -> Result<u64> {
    let (inode, len) = (txn.inode(ino)?, blocks.end - blocks.start);
    let inline = u64::from(blocks.start == 0 && txn.inline(ino)?.is_some());
    let listing = Extents::of(txn, &inode)?.list(txn, blocks, usize::MAX)?;
    Ok(len.saturating_sub(count_blocks(&listing.mappings) + inline))
}

impl Volume {
    /// Whether the volume has quotas.
    pub fn has_quotas(&self) -> bool {
        self.store.parts.holds.is_counting.get()
    }

    /// Counts the inodes that the accounts lack: all, after quotas have been turned on, or after a
    /// return to a snapshot from before that. The volume stays in use meanwhile.
    pub(in crate::engine) fn count_quotas(&self) -> Result<()> {
        while self.has_quotas() && self.change(Budget::Overdraft, count_step)? {
            check_not_killed()?;
            relax();
        }
        Ok(())
    }

    /// The grace periods, and how far counting has come.
    pub fn quota_terms(&self, view: View) -> Result<Terms> {
        self.inspect(view, |txn| {
            txn.require(Feature::Quotas)?;
            Ok(Accounts::load(txn)?.terms)
        })
    }

    /// The first account of `kind` from `id` on that has usage or limits, with its number.
    pub fn next_quota(
        &self,
        view: View,
        kind: QuotaKind,
        id: u32,
    ) -> Result<Option<(u32, Account)>> {
        self.inspect(view, |txn| {
            txn.require(Feature::Quotas)?;
            let (mut found, keys) = (None, kind.key(id)..=kind.key(u32::MAX));
            Accounts::load(txn)?.tree.scan(txn, keys, |key, value| {
                found = Some((key as u32, Account::decode(value)?));
                Ok(ControlFlow::Break(()))
            })?;
            Ok(found)
        })
    }

    /// The account of `id`.
    pub fn quota(&self, view: View, kind: QuotaKind, id: u32) -> Result<Account> {
        let next = self.next_quota(view, kind, id)?;
        Ok(next.filter(|it| it.0 == id).unwrap_or_default().1)
    }

    /// Whether blocks that wait for writeback may be missing from the account of `id`.
    pub fn is_quota_held(&self, kind: QuotaKind, id: u32) -> bool {
        self.store.parts.holds.of(kind.key(id)) > 0
    }

    /// Has `edit` change the limits and the deadlines of `id`. What is used stays as it is.
    pub fn set_quota(&self, kind: QuotaKind, id: u32, edit: &dyn Fn(&mut Account)) -> Result<()> {
        // A full volume is when limits are wanted.
        self.change(Budget::Overdraft, |txn| {
            txn.require(Feature::Quotas)?;
            let (mut accounts, key) = (Accounts::load(txn)?, kind.key(id));
            let mut account = accounts.get(txn, key)?;
            let used = (account.space.used, account.inodes.used);
            edit(&mut account);
            (account.space.used, account.inodes.used) = used;
            accounts.put(txn, (kind, key), &mut account)?;
            accounts.save_terms(txn)
        })
    }

    /// Has `edit` change the grace periods of `kind`. Those that are running keep their deadlines.
    pub fn set_grace(&self, kind: QuotaKind, edit: &dyn Fn(&mut Grace)) -> Result<()> {
        self.change(Budget::Overdraft, |txn| {
            txn.require(Feature::Quotas)?;
            let mut accounts = Accounts::load(txn)?;
            edit(&mut accounts.terms.grace[kind as usize]);
            accounts.save_terms(txn)
        })
    }

    /// Like [`Volume::set_attributes`], but it fails if a new owner or group lacks the quota.
    pub fn change_owner(&self, ino: Ino, attributes: &Attributes) -> Result<Inode> {
        self.change_inode(Budget::Overdraft, ino, |txn| {
            let inode = txn.inode(ino)?;
            attributes.store(txn, inode)
        })
    }

    /// Comes before `blocks` of a file are dirtied, of which `dirty` others are already. Fails if the
    /// new ones among them are more than a quota allows, so it goes through
    /// [`Volume::with_writeback`]. [`Volume::note_dirty`] has to follow, with what this returns.
    #[inline(never)]
    pub fn check_quota(&self, ino: Ino, blocks: Range<FileBlock>, dirty: u64) -> Result<Owners> {
        let (holds, blocks) = (&self.store.parts.holds, FileBlock::numbers(blocks));
        let len = blocks.end - blocks.start;
        let owners = self.inspect_inode(View::LIVE, ino, |txn| {
            let owners = share_of(txn, ino)?.owners;
            match check_owners(txn, owners, len) {
                Err(Error::Invalid(_)) => {
                    let new = count_new(txn, ino, blocks.clone())?;
                    check_owners(txn, owners, new)
                }
                checked => checked,
            }
            .map(|()| owners)
        })?;
        holds.set(ino, Some(owners), &|| dirty + len);
        Ok(owners)
    }

    /// Follows any change in the number of a file's dirty blocks, which `dirty` gives.
    pub fn note_dirty(&self, ino: Ino, owners: Option<Owners>, dirty: &dyn Fn() -> u64) {
        if self.has_quotas() {
            self.store.parts.holds.set(ino, owners, dirty);
        }
    }
}
