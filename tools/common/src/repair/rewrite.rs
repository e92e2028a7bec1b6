// SPDX-License-Identifier: GPL-2.0

//! Writing a plan. A tree that changes is built anew beside the old one, which is freed later.

use super::plan::Plan;
use crate::check::indexes::Uses;
use crate::survey::{Branch, File};
use ssdfs_core::format::dentry::{bucket, Dentry, Name};
use ssdfs_core::format::dictionary::{stem_key, Word};
use ssdfs_core::format::fork::Shared;
use ssdfs_core::format::inode::{Ino, Part, Totals, VolumeRecord, INODE_TREE_ROOT};
use ssdfs_core::offline::{
    find_slot, forks, put_fork, Budget, Editor, Inodes, Inspector, Naming, Slot, Transaction, Tree,
    QUOTA_TREE,
};
use ssdfs_core::platform::Block;
use ssdfs_core::{Error, Feature, Result, Volume};
use std::collections::{BTreeMap, BTreeSet};
use zerocopy::IntoBytes;

type Records = BTreeMap<u64, Vec<u8>>;

/// The records in one transaction.
const AT_ONCE: usize = 16;

/// What the owner of a tree stores. An empty tree has no root.
type Root = Option<Vec<u8>>;

/// Has `put` add `items` to the tree that `open` gives for a root, and returns the last root.
fn fill<T>(
    volume: &Volume,
    open: impl Fn(Option<&[u8]>) -> Result<Tree>,
    items: &[T],
    put: impl Fn(&mut Transaction<'_>, &mut Tree, &T) -> Result<()>,
) -> Result<Root> {
    let mut root = None;
    for part in items.chunks(AT_ONCE) {
        root = Editor(volume).change(Budget::Paid, |txn| {
            let mut tree = open(root.as_deref())?;
            part.iter().try_for_each(|item| put(txn, &mut tree, item))?;
            Ok(tree.root().map(<[u8]>::to_vec))
        })?;
    }
    Ok(root)
}

/// Builds a tree whose root lives in its owner.
fn build<T>(
    volume: &Volume,
    items: &[T],
    put: impl Fn(&mut Transaction<'_>, &mut Tree, &T) -> Result<()>,
) -> Result<Root> {
    fill(
        volume,
        |root| root.map_or(Ok(Tree::empty()), Tree::from_root),
        items,
        put,
    )
}

/// Builds a directory's or an inode's tree of names, no two of them alike, and their values.
fn build_named(volume: &Volume, mut items: Vec<(Vec<u8>, Vec<u8>)>) -> Result<Root> {
    // Records that come in order fill their nodes.
    let seed = Inspector(volume).seed();
    items.sort_by_cached_key(|(name, _)| bucket(seed, name).start);
    build(
        volume,
        &items,
        |txn, tree, (name, value)| match find_slot(txn, tree, name, |_| Ok(None::<()>))? {
            Slot::Free(key) => tree.put(txn, key, value),
            _ => Err(Error::NoSpace),
        },
    )
}

/// Gathers the records that the inodes b-tree should have.
struct Builder<'a> {
    volume: &'a Volume,
    plan: &'a Plan,
    wanted: Records,
}

impl Builder<'_> {
    /// Keeps the tree at `key` if it has `items`, and otherwise takes the one that `rebuild` makes.
    fn tree<T: PartialEq>(
        &mut self,
        key: u64,
        old: Option<&Branch<T>>,
        items: &[T],
        rebuild: impl FnOnce() -> Result<Root>,
    ) -> Result<()> {
        let root = match old {
            _ if items.is_empty() => None,
            Some(old) if old.fault().is_none() && old.items == items => {
                self.plan.records.get(&key).cloned()
            }
            _ => rebuild()?,
        };
        self.wanted.extend(root.map(|root| (key, root)));
        Ok(())
    }

    fn file(&mut self, file: &File) -> Result<()> {
        let (ino, volume) = (file.inode.ino, self.volume);
        let old = self.plan.found.get(&ino);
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
        let content = ino.key(Part::Content);
        self.tree(content, old.map(|old| &old.entries), entries, || {
            let records = entries.iter().map(|entry| {
                let dentry = Dentry {
                    ino: entry.ino,
                    kind: entry.kind,
                    name: entry.word.map_or(Name::Inline(&entry.name), Name::Shared),
                };
                let identity = Naming::of(&file.inode).identity(&entry.name)?;
                Ok((identity.to_vec(), dentry.encode()?.to_vec()))
            });
            build_named(volume, records.collect::<Result<_>>()?)
        })?;
        self.tree(content, old.map(|old| &old.mappings), mappings, || {
            let forks = Vec::from_iter(forks(mappings));
            build(volume, &forks, |txn, tree, fork| put_fork(txn, tree, fork))
        })?;
        let old = old.map(|old| &old.attributes);
        self.tree(ino.key(Part::Xattrs), old, attributes, || {
            let records = attributes
                .iter()
                .map(|it| (it.name.clone(), it.record.clone()));
            build_named(volume, records.collect())
        })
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
        let (outline, volume) = (&self.plan.outline, self.volume);
        self.tree(VolumeRecord::Dictionary as u64, Some(old), &words, || {
            build(volume, &words, |txn, tree, word| {
                let stem = if word.key == stem_key(word.key) {
                    &[]
                } else {
                    outline.spell(stem_key(word.key))?
                };
                let record = Word {
                    uses: word.uses,
                    ..Word::new(&word.name, stem)
                };
                tree.put(txn, word.key, &record.encode()?)
            })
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
        let (shared, volume) = (claims.shared(), self.volume);
        let key = VolumeRecord::SharedExtents as u64;
        self.tree(key, Some(&plan.outline.shared), &shared, || {
            build(volume, &shared, |txn, tree, (extent, owners)| {
                let record = Shared {
                    len: extent.len.into(),
                    owners: (*owners).into(),
                };
                tree.put(txn, extent.start.0, record.as_bytes())
            })
        })?;
        if Feature::Quotas.is_in(volume.admin().features().with(plan.features())) {
            let records = plan.quota_records()?;
            self.tree(QUOTA_TREE, Some(&plan.quotas.0), &records, || {
                build(volume, &records, |txn, tree, (key, value)| {
                    tree.put(txn, *key, value)
                })
            })?;
        }
        self.dictionary()
    }
}

fn replace_tree(volume: &Volume, wanted: &Records) -> Result<()> {
    let root = Editor(volume).change(Budget::Paid, |txn| txn.add_node(Block::zeroed()?))?;
    let (open, records) = (
        |_: Option<&[u8]>| Ok(Tree::at_block(root)),
        Vec::from_iter(wanted),
    );
    fill(volume, open, &records, |txn, tree, (key, value)| {
        tree.put(txn, **key, value)
    })?;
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
        // And a copy has the data that was found before its original looks whole.
        Some((ino, _)) if plan.copies.contains_key(&ino) => 1,
        Some(_) => 2,
        None => 3,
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
