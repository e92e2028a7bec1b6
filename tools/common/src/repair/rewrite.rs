// SPDX-License-Identifier: GPL-2.0

//! Writing a plan. A tree that changes is built anew beside the old one, which is freed later.

use super::plan::Plan;
use crate::check::indexes::Uses;
use crate::survey::{Branch, File};
use ssdfs_core::format::dentry::{bucket, Dentry, Name};
use ssdfs_core::format::dictionary::{stem_key, Word};
use ssdfs_core::format::fork::{self, Shared, FORK_EXTENTS};
use ssdfs_core::format::inode::{Ino, Part, Totals, VolumeRecord, INODE_TREE_ROOT};
use ssdfs_core::offline::{Budget, Editor, Inodes, Inspector, Tree};
use ssdfs_core::platform::Block;
use ssdfs_core::{Error, Result, Volume};
use std::collections::{BTreeMap, BTreeSet};
use zerocopy::IntoBytes;

type Records = BTreeMap<u64, Vec<u8>>;

/// The records in one transaction.
const AT_ONCE: usize = 16;

/// Puts `records` in the tree that `open` gives for a root, and returns the last root.
fn fill(
    volume: &Volume,
    records: &Records,
    open: impl Fn(Option<&[u8]>) -> Result<Tree>,
) -> Result<Option<Vec<u8>>> {
    let mut root = None;
    for part in Vec::from_iter(records).chunks(AT_ONCE) {
        root = Editor(volume).change(Budget::Paid, |txn| {
            let mut tree = open(root.as_deref())?;
            part.iter()
                .try_for_each(|(key, value)| tree.put(txn, **key, value))?;
            Ok(tree.root().map(<[u8]>::to_vec))
        })?;
    }
    Ok(root)
}

/// Gathers the records that the inodes b-tree should have.
struct Builder<'a> {
    volume: &'a Volume,
    plan: &'a Plan,
    wanted: Records,
}

impl Builder<'_> {
    /// Keeps the tree at `key` if it has `items`, and otherwise builds one of what `encode` gives.
    fn tree<T: PartialEq>(
        &mut self,
        key: u64,
        old: Option<&Branch<T>>,
        items: &[T],
        encode: impl FnOnce() -> Result<Records>,
    ) -> Result<()> {
        let root = match old {
            _ if items.is_empty() => None,
            Some(old) if old.fault().is_none() && old.items == items => {
                self.plan.records.get(&key).cloned()
            }
            _ => fill(self.volume, &encode()?, |root| {
                root.map_or(Ok(Tree::empty()), Tree::from_root)
            })?,
        };
        self.wanted.extend(root.map(|root| (key, root)));
        Ok(())
    }

    fn file(&mut self, file: &File) -> Result<()> {
        let (ino, seed) = (file.inode.ino, Inspector(self.volume).seed());
        let old = self.plan.found.get(&ino);
        let put_named = |records: &mut Records, name: &[u8], value: &[u8]| -> Result<()> {
            let key = bucket(seed, name).find(|key| !records.contains_key(key));
            records.insert(key.ok_or(Error::NoSpace)?, value.into());
            Ok(())
        };
        self.wanted
            .insert(ino.key(Part::Core), file.inode.encode().as_bytes().into());
        self.wanted.extend(
            file.inline
                .clone()
                .map(|inline| (ino.key(Part::Inline), inline)),
        );
        let (entries, mappings, attributes) = (
            &file.entries.items,
            &file.mappings.items,
            &file.attributes.items,
        );
        self.tree(
            ino.key(Part::Content),
            old.map(|old| &old.entries),
            entries,
            || {
                let mut records = Records::new();
                for entry in entries {
                    let name = entry.word.map_or(Name::Inline(&entry.name), Name::Shared);
                    put_named(
                        &mut records,
                        &entry.name,
                        &Dentry {
                            ino: entry.ino,
                            kind: entry.kind,
                            name,
                        }
                        .encode()?,
                    )?;
                }
                Ok(records)
            },
        )?;
        self.tree(
            ino.key(Part::Content),
            old.map(|old| &old.mappings),
            mappings,
            || {
                let unbroken = mappings.chunk_by(|left, right| left.end() == right.index);
                let forks = unbroken.flat_map(|run| run.chunks(FORK_EXTENTS));
                forks
                    .map(|fork| Ok((fork[0].index, fork::encode(fork)?.to_vec())))
                    .collect()
            },
        )?;
        self.tree(
            ino.key(Part::Xattrs),
            old.map(|old| &old.attributes),
            attributes,
            || {
                let mut records = Records::new();
                attributes
                    .iter()
                    .try_for_each(|it| put_named(&mut records, &it.name, &it.record))?;
                Ok(records)
            },
        )
    }

    fn dictionary(&mut self) -> Result<()> {
        let (old, mut uses) = (&self.plan.outline.dictionary, Uses::default());
        self.plan.files.values().for_each(|file| uses.add(file));
        let mut words = old.items.clone();
        words
            .iter_mut()
            .for_each(|word| word.uses = uses.of(word.key));
        let used = words.iter().filter(|word| word.uses > 0);
        let needed: BTreeSet<_> = used
            .flat_map(|word| [word.key, stem_key(word.key)])
            .collect();
        words.retain(|word| needed.contains(&word.key));
        let outline = &self.plan.outline;
        self.tree(VolumeRecord::Dictionary as u64, Some(old), &words, || {
            let records = words.iter().map(|word| {
                let stem = if word.key == stem_key(word.key) {
                    &[]
                } else {
                    outline.spell(stem_key(word.key))?
                };
                Ok((
                    word.key,
                    Word {
                        uses: word.uses,
                        ..Word::new(&word.name, stem)
                    }
                    .encode()?
                    .to_vec(),
                ))
            });
            records.collect()
        })
    }

    /// The orphans and the invalidation queue are done with, and deduplication starts afresh.
    fn own_records(&mut self) -> Result<()> {
        let (plan, claims) = (self.plan, self.plan.claims());
        let totals = Totals {
            next_ino: plan.next_ino.into(),
            inodes: (plan.files.len() as u64).into(),
            preallocated: claims.preallocated().into(),
        };
        self.wanted
            .insert(VolumeRecord::Totals as u64, totals.as_bytes().into());
        let shared = claims.shared();
        self.tree(
            VolumeRecord::SharedExtents as u64,
            Some(&plan.outline.shared),
            &shared,
            || {
                let record = |len: u64, owners: u64| {
                    Shared {
                        len: len.into(),
                        owners: owners.into(),
                    }
                    .as_bytes()
                    .into()
                };
                Ok(shared
                    .iter()
                    .map(|(extent, owners)| (extent.start.0, record(extent.len, *owners)))
                    .collect())
            },
        )?;
        self.dictionary()
    }
}

fn replace_tree(volume: &Volume, wanted: &Records) -> Result<()> {
    let root = Editor(volume).change(Budget::Paid, |txn| txn.add_node(Block::zeroed()?))?;
    fill(volume, wanted, |_| Ok(Tree::at_block(root)))?;
    Editor(volume).change(Budget::Paid, |txn| {
        let node = Block::copy_of(&txn.node(root)?)?;
        txn.put_node(INODE_TREE_ROOT, node)?;
        txn.free_node(root)
    })
}

fn edit_tree(volume: &Volume, plan: &Plan, wanted: &Records) -> Result<()> {
    let all: BTreeSet<_> = wanted.keys().chain(plan.records.keys()).copied().collect();
    let mut keys: Vec<_> = all
        .into_iter()
        .filter(|key| wanted.get(key) != plan.records.get(key))
        .collect();
    // Wherever this is cut short, a damaged file has lost its name before it looks whole.
    keys.sort_by_key(|key| match Ino::of_key(*key) {
        Some((ino, _))
            if plan
                .files
                .get(&ino)
                .is_some_and(|file| file.inode.is_directory()) =>
        {
            0
        }
        Some(_) => 1,
        None => 2,
    });
    for inode in keys.chunk_by(|left, right| left >> 3 == right >> 3) {
        Editor(volume).change(Budget::Paid, |txn| {
            inode
                .iter()
                .try_for_each(|key| txn.put_record(*key, wanted.get(key).map(|value| &value[..])))
        })?;
    }
    Ok(())
}

pub fn rewrite(volume: &Volume, plan: &Plan) -> Result<()> {
    let mut builder = Builder {
        volume,
        plan,
        wanted: Records::new(),
    };
    plan.files
        .values()
        .try_for_each(|file| builder.file(file))?;
    builder.own_records()?;
    if plan.is_tree_broken {
        return replace_tree(volume, &builder.wanted);
    }
    edit_tree(volume, plan, &builder.wanted)
}
