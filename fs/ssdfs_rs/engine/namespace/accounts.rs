// SPDX-License-Identifier: GPL-2.0

//! Keeping the accounts of quotas, in the transactions that change what they count.

use super::slots::{find_slot, Slot};
use crate::engine::btree::Tree;
use crate::engine::format::inode::{Ino, Inode, Part, INODE_TREE_ROOT};
use crate::engine::format::quota::QUOTA_TREE;
use crate::engine::format::xattr::{Value, Xattr};
use crate::engine::quota_holds::{Recharge, Share};
use crate::engine::segment::Transaction;
use crate::engine::{private, Account, Error, Owners, QuotaKind, Result, Terms};
use crate::platform::may_exceed_limits;

/// The project in the `value` of an inode's attribute.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn decode_project(value: Value<'_>) -> Result<u32> {
    match value {
        Value::Inline(&[a, b, c, d]) => Ok(u32::from_le_bytes([a, b, c, d])),
        _ => Err(Error::Corrupt("an inode's project is not four bytes")),
    }
}

/// The project of `ino`.
#[inline(never)]
pub(super) fn project(txn: &mut Transaction<'_>, ino: Ino) -> Result<u32> {
    let tree = Tree::at_block(INODE_TREE_ROOT).subtree(txn, ino.key(Part::Xattrs))?;
    let found = find_slot(txn, &tree, private::PROJECT, |record| {
        let Xattr { name, value } = Xattr::decode(record)?;
        let is_it = name == private::PROJECT;
        is_it.then(|| decode_project(value)).transpose()
    })?;
    Ok(match found {
        Slot::Taken(_, project) => project,
        _ => 0,
    })
}

impl Share {
    pub(super) fn new(inode: &Inode, project: u32) -> Self {
        use QuotaKind::{Group, Project, User};
        Self {
            owners: Owners([
                User.key(inode.uid),
                Group.key(inode.gid),
                Project.key(project),
            ]),
            blocks: Account::blocks_of(inode),
        }
    }

    /// That of `inode`, in the project that is stored for it.
    pub(super) fn of(txn: &mut Transaction<'_>, inode: &Inode) -> Result<Self> {
        Ok(Self::new(inode, project(txn, inode.ino)?))
    }
}

/// Fails unless `account`, which has `key`, can take `blocks` and `inodes` more, or the caller is
/// not held to it.
pub(super) fn check_limits(
    txn: &Transaction<'_>,
    (key, account): (u64, &Account),
    blocks: u64,
    inodes: u64,
) -> Result<()> {
    let (space, now) = (&account.space, txn.now());
    let bytes = |blocks: u64| blocks.saturating_mul(Account::bytes_in(1));
    let with_held = bytes(blocks.saturating_add(txn.holds().of(key)));
    let refusal = if inodes > 0 && !account.inodes.admits(inodes, now) {
        Error::OVER_QUOTA
    } else if blocks == 0 {
        return Ok(());
    } else if !space.admits(bytes(blocks), now) {
        Error::OVER_QUOTA
    } else if !space.admits(with_held, now)
        // The grace period starts when a block past the soft limit is counted.
        || with_held > bytes(blocks) && space.starts_grace(with_held - bytes(blocks))
    {
        Error::QUOTA_HELD
    } else {
        return Ok(());
    };
    may_exceed_limits().then_some(()).ok_or(refusal)
}

/// The quota b-tree.
pub(super) struct Accounts {
    pub(super) tree: Tree,
    pub(super) terms: Terms,
}

impl Accounts {
    /// The tree as `txn` sees it.
    #[inline(never)]
    pub(super) fn load(txn: &mut Transaction<'_>) -> Result<Self> {
        let tree = Tree::at_block(INODE_TREE_ROOT).subtree(txn, QUOTA_TREE)?;
        let terms = tree.get(txn, Terms::KEY, Terms::decode)?;
        let terms = terms.unwrap_or_default();
        Ok(Self { tree, terms })
    }

    pub(super) fn get(&self, txn: &mut Transaction<'_>, key: u64) -> Result<Account> {
        Ok(self
            .tree
            .get(txn, key, Account::decode)?
            .unwrap_or_default())
    }

    /// Stores `account`, with its grace periods started or ended.
    #[inline(never)]
    pub(super) fn put(
        &mut self,
        txn: &mut Transaction<'_>,
        (kind, key): (QuotaKind, u64),
        account: &mut Account,
    ) -> Result<()> {
        let (grace, now) = (self.terms.grace[kind as usize], txn.now());
        account.space.keep_time(now, grace.space);
        account.inodes.keep_time(now, grace.inodes);
        match *account == Account::default() {
            true => self.tree.remove(txn, key).map(drop),
            false => self.tree.put(txn, key, &account.encode()?),
        }
    }

    /// Stores the terms, and then the root.
    pub(super) fn save_terms(&mut self, txn: &mut Transaction<'_>) -> Result<()> {
        self.tree.put(txn, Terms::KEY, &self.terms.encode()?)?;
        self.save(txn)
    }

    /// Stores the root. The terms keep the tree from being empty.
    pub(super) fn save(&self, txn: &mut Transaction<'_>) -> Result<()> {
        let root = self.tree.root();
        let root = root.ok_or(Error::Corrupt("the quotas have no terms"))?;
        Tree::at_block(INODE_TREE_ROOT).put(txn, QUOTA_TREE, root)
    }

    /// Adds `blocks` and `inodes` to one account, or takes them off.
    #[inline(never)]
    fn change(
        &mut self,
        txn: &mut Transaction<'_>,
        (kind, key): (QuotaKind, u64),
        (blocks, inodes): (i64, i64),
        is_limited: bool,
    ) -> Result<()> {
        if (blocks, inodes) == (0, 0) {
            return Ok(());
        }
        let mut account = self.get(txn, key)?;
        if is_limited && txn.enforces(kind) {
            let (more_blocks, more_inodes) = (blocks.max(0) as u64, inodes.max(0) as u64);
            check_limits(txn, (key, &account), more_blocks, more_inodes)?;
        }
        // Sums that wrap are still undone exactly.
        account.space.used = (account.space.used).wrapping_add(Account::bytes_in(blocks as u64));
        account.inodes.used = account.inodes.used.wrapping_add_signed(inodes);
        self.put(txn, (kind, key), &mut account)
    }

    /// Takes `old` off its accounts, and adds `new` to its own.
    #[inline(never)]
    pub(super) fn replace(
        &mut self,
        txn: &mut Transaction<'_>,
        old: Option<&Share>,
        new: Option<&Share>,
        is_limited: bool,
    ) -> Result<()> {
        for kind in QuotaKind::ALL.iter().copied() {
            let part = |share: &Share| (share.owners.0[kind as usize], share.blocks as i64);
            let (mut taken, added) = (old.map(part), new.map(part));
            if let Some((key, blocks)) = added {
                let growth = match taken.take_if(|(old_key, _)| *old_key == key) {
                    Some((_, before)) => (blocks - before, 0),
                    None => (blocks, 1),
                };
                self.change(txn, (kind, key), growth, is_limited)?;
            }
            if let Some((key, blocks)) = taken {
                self.change(txn, (kind, key), (-blocks, -1), false)?;
            }
        }
        Ok(())
    }
}

/// Notes that `ino` counts for `new` in place of `old`.
#[inline(never)]
pub(super) fn recharge(
    txn: &mut Transaction<'_>,
    ino: Ino,
    old: Option<&Share>,
    new: Option<&Share>,
) -> Result<()> {
    let (old, new) = (old.copied(), new.copied());
    // Only the outcome has to fit the limits: a rename takes an entry away, and adds it again.
    if let Some(earlier) = txn.recharges.iter_mut().find(|it| it.ino == ino) {
        earlier.new = new;
        return Ok(());
    }
    txn.recharges.push(Recharge { ino, old, new })
}

/// Ends a transaction's work: changes the accounts by what was noted, if their limits allow it. Doing
/// that with each inode would take more of a kernel's stack.
#[inline(never)]
pub(in crate::engine) fn settle_accounts(txn: &mut Transaction<'_>) -> Result<()> {
    if txn.recharges.is_empty() {
        return Ok(());
    }
    let (recharges, mut accounts) = (core::mem::take(&mut txn.recharges), Accounts::load(txn)?);
    let end = accounts.terms.counted_below;
    for Recharge { old, new, .. } in recharges.iter().filter(|it| it.ino.0 < end) {
        accounts.replace(txn, old.as_ref(), new.as_ref(), true)?;
    }
    match end {
        0 => Ok(()),
        _ => accounts.save(txn),
    }
}

/// The shares of `ino` as it is stored and as it is to be, unless they are the same.
#[inline(never)]
fn shares(
    txn: &mut Transaction<'_>,
    ino: Ino,
    new: Option<&Inode>,
) -> Result<Option<[Option<Share>; 2]>> {
    let decode = |bytes: &[u8]| Inode::decode(ino, bytes).map(|old| Share::new(&old, 0));
    let old = Tree::at_block(INODE_TREE_ROOT).get(txn, ino.key(Part::Core), decode)?;
    let mut shares = [old, new.map(|new| Share::new(new, 0))];
    if shares[0] == shares[1] {
        return Ok(None);
    }
    let key = QuotaKind::Project.key(project(txn, ino)?);
    for share in shares.iter_mut().flatten() {
        share.owners.0[QuotaKind::Project as usize] = key;
    }
    Ok(Some(shares))
}

/// Comes before the record of `ino` becomes `new`, or is removed.
#[inline(never)]
pub(super) fn note_inode(txn: &mut Transaction<'_>, ino: Ino, new: Option<&Inode>) -> Result<()> {
    if !txn.holds().is_counting.get() {
        return Ok(());
    }
    match &shares(txn, ino, new)? {
        Some([old, new]) => recharge(txn, ino, old.as_ref(), new.as_ref()),
        None => Ok(()),
    }
}
