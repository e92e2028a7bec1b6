// SPDX-License-Identifier: GPL-2.0

//! An inode in two views, and how its names and its attributes differ.

use super::super::{DirEntry, Inodes, Volume};
use crate::engine::format::inode::{Ino, Inode, Part};
use crate::engine::format::naming::Naming;
use crate::engine::format::xattr::Xattr;
use crate::engine::{private, Change, Error, Result, View};
use crate::platform::Vec;
use core::ops::ControlFlow;

/// Takes changes.
pub(super) type Sink<'s> = dyn FnMut(Change<'_>) -> Result<()> + 's;

/// The attributes that are compared at once. Each can have 64 KiB.
const XATTRS_AT_ONCE: usize = 4;

/// An inode as one view has it.
#[derive(Clone, Copy)]
pub(super) struct Side {
    pub(super) view: View,
    pub(super) inode: Inode,
}

impl Side {
    /// `ino` in `view`, if it has a name there.
    #[inline(never)]
    pub(super) fn find(volume: &Volume, view: View, ino: Ino) -> Result<Option<Self>> {
        let found = volume.inspect_inode(view, ino, |txn| match txn.inode(ino) {
            Err(Error::NotFound) => Ok(None),
            inode => inode.map(Some),
        })?;
        Ok(found
            .filter(|it| it.links > 0)
            .map(|inode| Self { view, inode }))
    }
}

/// What an inode was, and what it is. Each comparison starts at a position and goes a bounded way, and
/// returns where to go on, if anywhere.
pub(super) struct Pair<'a> {
    pub(super) volume: &'a Volume,
    pub(super) old: Option<&'a Side>,
    pub(super) new: &'a Side,
}

impl<'a> Pair<'a> {
    /// Without `old`, or if that is another kind of file, all of `new` is a change.
    pub(super) fn new(volume: &'a Volume, old: Option<&'a Side>, new: &'a Side) -> Self {
        let old = old.filter(|old| old.inode.kind == new.inode.kind);
        Self { volume, old, new }
    }

    /// Shows `visit` the entries of a directory that the old one lacks.
    #[inline(never)]
    pub(super) fn new_entries(
        &self,
        from: u64,
        visit: &mut dyn FnMut(&DirEntry) -> Result<()>,
    ) -> Result<Option<u64>> {
        if !self.new.inode.is_directory() {
            return Ok(None);
        }
        let list = |side: &Side| self.volume.list(side.view, side.inode.ino, from);
        let is_comparable = |old: &&Side| Naming::of(&old.inode) == Naming::of(&self.new.inode);
        let old = self.old.filter(is_comparable).map(list).transpose()?;
        let (old, new) = (old.unwrap_or_default(), list(self.new)?);
        // Each list is complete up to its last entry.
        let last = |list: &[DirEntry]| list.last().map(|it| it.position);
        let end = last(&new).map(|end| end.min(last(&old).unwrap_or(end)));
        for entry in new.iter().take_while(|it| Some(it.position) <= end) {
            let twin = old.binary_search_by_key(&entry.position, |it| it.position);
            let is_same = |it: &DirEntry| {
                (it.ino, it.kind, &*it.name) == (entry.ino, entry.kind, &*entry.name)
            };
            if !twin.is_ok_and(|nth| is_same(&old[nth])) {
                visit(entry)?;
            }
        }
        Ok(end.map(|end| end + 1))
    }

    #[inline(never)]
    fn xattr_records(&self, side: &Side, from: u64) -> Result<Vec<(u64, Vec<u8>)>> {
        let ino = side.inode.ino;
        self.volume.inspect_inode(side.view, ino, |txn| {
            let mut records = Vec::new();
            (txn.tree(ino.key(Part::Xattrs))?).scan(txn, from..=u64::MAX, |key, value| {
                records.push((key, Vec::copy_of(value)?))?;
                Ok(match records.len() {
                    XATTRS_AT_ONCE => ControlFlow::Break(()),
                    _ => ControlFlow::Continue(()),
                })
            })?;
            Ok(records)
        })
    }

    /// Gives `sink` the attributes that differ, the private ones too. A plan is the volume's own.
    #[inline(never)]
    pub(super) fn xattrs(&self, from: u64, sink: &mut Sink<'_>) -> Result<Option<u64>> {
        let old = self.old.map(|old| self.xattr_records(old, from));
        let both = [
            old.transpose()?.unwrap_or_default(),
            self.xattr_records(self.new, from)?,
        ];
        let ends = both.iter().filter_map(|it| it.get(XATTRS_AT_ONCE - 1));
        let end = ends.map(|(key, _)| *key).min();
        for (nth, records) in both.iter().enumerate() {
            for (key, record) in records
                .iter()
                .filter(|it| end.is_none_or(|end| it.0 <= end))
            {
                let name = Xattr::decode(record)?.name;
                let twin = both[1 - nth].iter().find(|it| it.0 == *key);
                if twin.is_some_and(|it| *it.1 == **record) || name == private::PLAN {
                    continue;
                }
                match self.volume.xattr(self.new.view, self.new.inode.ino, name) {
                    Err(Error::NoAttribute) => sink(Change::Xattr(name, None))?,
                    // Its new record comes too, or has come.
                    Ok(_) if nth == 0 => {}
                    value => sink(Change::Xattr(name, Some(&value?)))?,
                }
            }
        }
        Ok(end.and_then(|end| end.checked_add(1)))
    }
}

/// Runs `step` from position 0 to its end.
pub(super) fn to_the_end(step: &mut dyn FnMut(u64) -> Result<Option<u64>>) -> Result<()> {
    let mut next = Some(0);
    while let Some(from) = next {
        next = step(from)?;
        crate::platform::relax();
    }
    Ok(())
}
