// SPDX-License-Identifier: GPL-2.0

//! Where a dentry's name is kept: in the dentry, or counted in the shared dictionary b-tree.

use super::Inodes;
use crate::engine::btree::Tree;
use crate::engine::format::dentry::Name;
use crate::engine::format::dictionary::{last_key, member_key, stem_key, Word, GROUP_PREFIX};
use crate::engine::format::inode::VolumeRecord;
use crate::engine::segment::Transaction;
use crate::engine::{Error, Result};
use crate::platform::Vec;

const KEY: u64 = VolumeRecord::Dictionary as u64;
const MISSING: Error = Error::Corrupt("a name is missing from the dictionary");

/// The shortest name that goes to the dictionary.
///
/// A record there changes a second node. From this length on, a shared prefix makes up for that.
const LONG_NAME: usize = 96;
const _: () = assert!(LONG_NAME >= GROUP_PREFIX);

/// The name at `key` of a dictionary. `word` spells the record at a key, if there is one, with the
/// stem that it is given.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn spell_name(
    key: u64,
    mut word: impl FnMut(u64, &[u8]) -> Result<Option<Vec<u8>>>,
) -> Result<Vec<u8>> {
    let stem = word(stem_key(key), &[])?;
    if key == stem_key(key) {
        return stem.ok_or(MISSING);
    }
    let stem = stem.ok_or(Error::Corrupt("a name has lost its stem"))?;
    word(key, &stem)?.ok_or(MISSING)
}

/// The volume's shared dictionary.
pub(super) struct Dictionary(Tree);

impl Dictionary {
    /// The dictionary as `txn` sees it.
    pub(super) fn load(txn: &mut Transaction<'_>) -> Result<Self> {
        txn.tree(KEY).map(Self)
    }

    fn word(&self, txn: &mut Transaction<'_>, key: u64, stem: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0
            .get(txn, key, |value| Word::decode(key, value)?.spell(stem))
    }

    /// The name at `key`.
    pub(super) fn spell(&self, txn: &mut Transaction<'_>, key: u64) -> Result<Vec<u8>> {
        spell_name(key, |key, stem| self.word(txn, key, stem))
    }

    /// Adds `change` to the uses of the name at `key`, and returns how many it then has.
    fn count(&mut self, txn: &mut Transaction<'_>, key: u64, change: i64) -> Result<u64> {
        let counted = self.0.get(txn, key, |value| {
            let mut word = Word::decode(key, value)?;
            word.uses = word.uses.checked_add_signed(change).ok_or(MISSING)?;
            Ok((word.uses, word.encode()?))
        })?;
        let (uses, value) = counted.ok_or(MISSING)?;
        if uses == 0 && key != stem_key(key) {
            self.0.remove(txn, key)?;
        } else if change != 0 {
            self.0.put(txn, key, &value)?;
        }
        Ok(uses)
    }

    /// Adds a use of `name`, and returns its key, unless another name has that.
    fn add(&mut self, txn: &mut Transaction<'_>, name: &[u8]) -> Result<Option<u64>> {
        let member = member_key(txn.hash_seed(), name);
        let stem = self.word(txn, stem_key(member), &[])?;
        let (key, stem) = match stem.as_deref() {
            Some(stem) if stem != name => (member, stem),
            _ => (stem_key(member), &[][..]),
        };
        match self.word(txn, key, stem)? {
            Some(present) if *present != *name => return Ok(None),
            Some(_) => _ = self.count(txn, key, 1)?,
            None => self.0.put(txn, key, &Word::new(name, stem).encode()?)?,
        }
        txn.put_tree(KEY, &self.0).map(|()| Some(key))
    }

    /// Takes a use from the name at `key`. It needs no space.
    fn remove(&mut self, txn: &mut Transaction<'_>, key: u64) -> Result<()> {
        let stem = stem_key(key);
        if self.count(txn, key, -1)? == 0
            && self.0.floor(txn, last_key(key))? == Some(stem)
            && self.count(txn, stem, 0)? == 0
        {
            self.0.remove(txn, stem)?;
        }
        txn.put_tree(KEY, &self.0)
    }
}

/// What a new dentry for `name` is to hold.
pub(super) fn acquire<'n>(txn: &mut Transaction<'_>, name: &'n [u8]) -> Result<Name<'n>> {
    if name.len() < LONG_NAME || !txn.options().dictionary {
        return Ok(Name::Inline(name));
    }
    let key = Dictionary::load(txn)?.add(txn, name)?;
    Ok(key.map_or(Name::Inline(name), Name::Shared))
}

/// Lets go of what a removed dentry held.
pub(super) fn release(txn: &mut Transaction<'_>, name: Name<'_>) -> Result<()> {
    match name {
        Name::Inline(_) => Ok(()),
        Name::Shared(key) => Dictionary::load(txn)?.remove(txn, key),
    }
}
