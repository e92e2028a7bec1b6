// SPDX-License-Identifier: GPL-2.0

//! The live namespace as it is and as it should be, worked out in memory.
//!
//! A file that keeps its name gives its own bytes, or an error for a block that is lost. One that
//! would give zeros goes to `lost+found`.

use super::catalog::{Catalog, CatalogView};
use super::rebuild::next_block;
use crate::check::ownership::{BlockSet, Claims, Content, Runs};
use crate::check::Report;
use crate::progress::Progress;
use crate::survey::{Assembler, Blocks, File, Forest, Outline, Quotas, Trail};
use ssdfs_core::format::fork::{ExtentState, Mapping};
use ssdfs_core::format::inode::{FileType, Ino, Inode, Part, StoredInode, Timestamp};
use ssdfs_core::format::inode::{INODE_TREE_ROOT, MAX_FILE_BLOCKS};
use ssdfs_core::format::node::{Node, Value};
use ssdfs_core::format::{BlockNo, Extent, BLOCK_SIZE};
use ssdfs_core::offline::check_root;
use ssdfs_core::{private, Error};
use std::collections::{BTreeMap, BTreeSet};

const BLOCK: u64 = BLOCK_SIZE as u64;

pub struct Plan {
    /// The records of the inodes b-tree.
    pub records: BTreeMap<u64, Vec<u8>>,
    pub outline: Outline,
    pub quotas: Quotas,
    /// Whether the inodes b-tree has to be made anew.
    pub is_tree_broken: bool,
    /// The files as they are.
    pub found: BTreeMap<Ino, File>,
    /// The files as they should be.
    pub files: BTreeMap<Ino, File>,
    /// The files that have holes where they had contents.
    pub damaged: BTreeSet<Ino>,
    /// The files that have new blocks, which fail, where extents are lost.
    pub patched: BTreeSet<Ino>,
    /// The copies that have what salvage made of those, each with its original.
    pub copies: BTreeMap<Ino, Ino>,
    /// The blocks that files keep though they have no rows.
    pub missing: BTreeSet<BlockNo>,
    /// What is in the blocks.
    pub runs: Runs,
    /// The nodes that were cut off from the inodes b-tree, and whose records are taken back.
    adopted: Vec<BlockNo>,
    pub next_ino: u64,
    pub now: Timestamp,
    /// What the user is told.
    pub actions: Vec<String>,
}

/// Whether `node` can only be one of the inodes b-tree.
fn holds_inodes(node: Node<'_>) -> bool {
    /// Far more than a volume ever makes, and far fewer than the hashes that key other trees.
    const MOST_INODES: u64 = 1 << 44;
    let mut is_sure = false;
    let fits = node
        .entries()
        .all(|entry| match (entry.value, Ino::of_key(entry.key)) {
            (Value::Index(_), _) => true,
            (_, None) => entry.key < Ino::ROOT.key(Part::Core),
            (_, Some((ino, _))) if ino.0 > MOST_INODES => false,
            (_, Some((_, Part::Inline))) => true,
            (Value::Data(value), Some((ino, part))) => {
                is_sure = true;
                match part {
                    Part::Core => {
                        value.len() == size_of::<StoredInode>() && Inode::decode(ino, value).is_ok()
                    }
                    _ => check_root(value).is_ok(),
                }
            }
        });
    fits && is_sure
}

/// Takes lost records back from the nodes below a lost one, and returns those nodes.
fn adopt(
    seen: CatalogView<'_>,
    runs: &Runs,
    trail: &Trail,
    records: &mut BTreeMap<u64, Vec<u8>>,
) -> Vec<BlockNo> {
    let linked: BTreeSet<_> = trail.nodes.iter().copied().collect();
    let mut nodes: Vec<_> = runs
        .blocks(Content::Node)
        .filter(|block| !linked.contains(block))
        .collect();
    nodes.sort_by_cached_key(|block| {
        seen.chain(*block)
            .ok()
            .and_then(|mut rows| Some(!rows.pop()?.version))
    });
    nodes.retain(|block| {
        let Some(node) = seen
            .node(*block)
            .ok()
            .filter(|node| holds_inodes(Node(node)))
        else {
            return false;
        };
        for entry in Node(&node)
            .entries()
            .filter(|entry| trail.has_lost(entry.key..=entry.key))
        {
            if let Value::Data(value) = entry.value {
                records.entry(entry.key).or_insert_with(|| value.into());
            }
        }
        true
    });
    nodes
}

/// An inode that only root can use.
pub fn new_file(ino: Ino, kind: FileType, now: Timestamp) -> File {
    File::new(Inode {
        ino,
        kind,
        permissions: if kind == FileType::Directory {
            0o700
        } else {
            0o600
        },
        flags: 0,
        links: 1,
        uid: 0,
        gid: 0,
        device: 0,
        size: 0,
        blocks: 0,
        parent: Ino::default(),
        atime: now,
        mtime: now,
        ctime: now,
        btime: now,
        spare: Extent::default(),
    })
}

/// Drops the contents that a file cannot have, and returns whether there were any.
///
/// Blocks that are only unreadable stay. So do those with no rows, if `admit` takes them.
fn drop_impossible(file: &mut File, runs: &Runs, admit: &mut dyn FnMut(Extent) -> bool) -> bool {
    let (size, before) = (file.inode.size, file.count_blocks());
    let is_cut = file
        .inline
        .as_ref()
        .is_some_and(|inline| inline.len() as u64 > size);
    file.inline
        .iter_mut()
        .for_each(|inline| inline.truncate(size.try_into().unwrap_or(usize::MAX)));
    file.inline.take_if(|inline| inline.is_empty());
    let first = u64::from(file.inline.is_some());
    let mut kept = Vec::new();
    for mapping in &file.mappings.items {
        if mapping.state == ExtentState::Preallocated {
            kept.extend(mapping.clip(first, u64::MAX));
            continue;
        }
        let Some(mapping) = mapping.clip(first, size.div_ceil(BLOCK)) else {
            continue;
        };
        let mut parts = runs.split(mapping.extent);
        parts.retain(|(extent, holds)| {
            holds.map_or_else(|| admit(*extent), |it| it != Content::Node)
        });
        parts.dedup_by(|(next, _), (last, _)| {
            let is_joined = last.end() == next.start;
            last.len += if is_joined { next.len } else { 0 };
            is_joined
        });
        kept.extend(parts.into_iter().map(|(extent, _)| Mapping {
            index: mapping.index + (extent.start.0 - mapping.extent.start.0),
            extent,
            ..mapping
        }));
    }
    file.mappings.items = kept;
    is_cut || file.count_blocks() != before
}

/// Whether `file` maps a block that cannot be read, and that no earlier repair has marked.
fn has_bad_blocks(file: &File, runs: &Runs) -> bool {
    let mappings = file.mappings.items.iter();
    let written = mappings.filter(|it| it.state != ExtentState::Preallocated);
    let mut parts = written.flat_map(|it| runs.split(it.extent));
    parts.any(|(_, holds)| !matches!(holds, Some(Content::Data | Content::Damage(Error::LOST))))
}

impl Plan {
    /// Reads the namespace, and works out its repair.
    pub fn new(seen: CatalogView<'_>, now: Timestamp, progress: &Progress) -> Self {
        let runs = seen.runs(progress);
        let mut plan = Self::load(seen, &runs, now);
        plan.drop_orphans();
        let mut incomplete = plan.mend_contents(&runs, seen.catalog);
        plan.mend_features(&mut incomplete);
        plan.salvage(seen, &runs);
        plan.mend_next_ino();
        plan.fill_gaps(seen.catalog, incomplete);
        plan.mend_names();
        Self { runs, ..plan }
    }

    fn load(seen: CatalogView<'_>, runs: &Runs, now: Timestamp) -> Self {
        let (forest, mut records) = (Forest::new(&seen), BTreeMap::new());
        let mut trail = forest.walk_block(INODE_TREE_ROOT, &mut |key, value| {
            records.insert(key, value.to_vec());
            Ok(())
        });
        let adopted = if trail.lost.is_empty() {
            Vec::new()
        } else {
            adopt(seen, runs, &trail, &mut records)
        };
        let mut found = BTreeMap::new();
        let mut sink = |file: File| _ = found.insert(file.inode.ino, file);
        let mut assembler =
            Assembler::new(&forest, seen.catalog.evidence.scan.anchor.seed, &mut sink);
        for (key, value) in &records {
            if let (Err(error), false) = (assembler.add(*key, value), trail.has_lost(*key..=*key)) {
                let at = trail.lost.partition_point(|(keys, _)| keys.end() < key);
                trail.lost.insert(at, (*key..=*key, error));
            }
        }
        let (outline, quotas) = assembler.finish_with_quotas(trail);
        let is_tree_broken = !outline.trail.lost.is_empty();
        let message = "made the inodes b-tree anew, from the records that are left";
        Self {
            records,
            is_tree_broken,
            files: found.clone(),
            found,
            damaged: BTreeSet::new(),
            patched: BTreeSet::new(),
            copies: BTreeMap::new(),
            missing: BTreeSet::new(),
            runs: Runs::default(),
            adopted,
            next_ino: outline.totals.map_or(0, |totals| totals.next_ino.get()),
            outline,
            quotas,
            now,
            actions: is_tree_broken.then(|| message.into()).into_iter().collect(),
        }
    }

    pub fn may_have_lost(&self, ino: Ino) -> bool {
        self.outline
            .trail
            .has_lost(ino.key(Part::Core)..=ino.key(Part::Xattrs))
    }

    /// Deletes the inodes that the next mount would.
    fn drop_orphans(&mut self) {
        let entries = self.found.values().flat_map(|file| &file.entries.items);
        let named: BTreeSet<_> = entries.map(|entry| entry.ino).chain([Ino::ROOT]).collect();
        self.files
            .retain(|ino, file| file.inode.links > 0 || named.contains(ino));
    }

    pub fn claims(&self) -> Claims {
        let mut claims = Claims::default();
        self.files.values().for_each(|file| claims.add_file(file));
        claims
    }

    /// Returns the regular files whose only damage is that extents are lost.
    fn mend_contents(&mut self, runs: &Runs, catalog: &Catalog<'_>) -> Vec<File> {
        let next_block = next_block(catalog);
        let verdict = self.claims().check(
            &Outline::default(),
            runs,
            next_block,
            &mut Report::default(),
        );
        let mut files = std::mem::take(&mut self.files);
        let mut incomplete = Vec::new();
        for (ino, file) in &mut files {
            let is_short = self.may_have_lost(*ino) && file.count_blocks() != file.inode.blocks;
            let is_trespasser = verdict.trespassers.contains(ino);
            if is_trespasser {
                file.inode.spare = Extent::default();
                file.mappings
                    .items
                    .retain(|mapping| mapping.state != ExtentState::Preallocated);
            }
            let mut admit = |extent: Extent| {
                let room = catalog.most_missing() - self.missing.len() as u64;
                let fits = extent.len <= room && extent.end() <= next_block;
                if fits {
                    self.missing
                        .extend((0..extent.len).map(|nth| extent.start.plus(nth)));
                }
                fits
            };
            let has_dropped = drop_impossible(file, runs, &mut admit);
            let has_gaps = is_short || file.mappings.fault().is_some();
            if has_dropped || has_gaps {
                self.damaged.insert(*ino);
            }
            let attributes = file.attributes.items.len();
            file.attributes.items.retain(|attribute| {
                attribute.extent.is_none_or(|extent| {
                    !is_trespasser && runs.within(extent).eq([(extent, Content::Data)])
                })
            });
            if file.attributes.items.len() < attributes || file.attributes.fault().is_some() {
                // Its Merkle tree may be among them, and no read would pass.
                (file.attributes.items).retain(|it| it.name != private::DESCRIPTOR);
                self.actions.push(format!(
                    "inode {}: dropped extended attributes that are lost",
                    ino.0
                ));
            }
            if has_gaps && !has_dropped && file.inode.kind == FileType::Regular {
                incomplete.push(file.clone());
            }
        }
        files.retain(|ino, file| {
            let is_lost =
                self.damaged.contains(ino) || file.inode.size == 0 || file.count_blocks() != 1;
            let is_dropped = is_lost && file.inode.kind == FileType::Symlink;
            if is_dropped {
                self.actions.push(format!(
                    "inode {}: deleted a symbolic link with no target",
                    ino.0
                ));
            }
            !is_dropped
        });
        self.files = files;
        incomplete
    }

    /// Gives data that no tree leads to back to the file that its descriptor names.
    fn salvage(&mut self, seen: CatalogView<'_>, runs: &Runs) {
        let owned = self.owned();
        let mut strays = BTreeMap::<Ino, BTreeMap<u64, BlockNo>>::new();
        for block in runs
            .blocks(Content::Data)
            .filter(|block| !owned.contains(*block))
        {
            let Some(row) = seen.chain(block).ok().and_then(|mut rows| rows.pop()) else {
                continue;
            };
            let Some(copy) = seen.catalog.evidence.copies(block.segment(), &row).first() else {
                continue;
            };
            let (ino, index) = (
                Ino(copy.piece.owner.ino),
                copy.piece.owner.index.saturating_add(row.part.into()),
            );
            if ino.is_valid() && ino != Ino::ROOT && index < MAX_FILE_BLOCKS - 1 {
                strays.entry(ino).or_default().insert(index, block);
            }
        }
        for (ino, mut blocks) in strays {
            let is_lost = self.may_have_lost(ino)
                || self
                    .outline
                    .totals
                    .is_some_and(|it| ino.0 >= it.next_ino.get());
            if let (true, false, Some((index, last))) = (
                is_lost,
                self.found.contains_key(&ino),
                blocks.last_key_value(),
            ) {
                let mut file = new_file(ino, FileType::Regular, self.now);
                let mut len = 1;
                let read = seen.read(*last, &mut |it| {
                    len += it.content.iter().rposition(|byte| *byte != 0).unwrap_or(0)
                });
                // Its key was made from a nonce that is lost with the inode.
                if read == Err(Error::NO_KEY) {
                    continue;
                }
                file.inode.size = index * BLOCK + len as u64;
                self.files.insert(ino, file);
                self.damaged.insert(ino);
            }
            let is_wanted = |file: &&mut File| {
                self.damaged.contains(&ino) && file.inode.kind == FileType::Regular
            };
            let Some(file) = self.files.get_mut(&ino).filter(is_wanted) else {
                continue;
            };
            let (inside, mappings) = (
                u64::from(file.inline.is_some())..file.inode.size.div_ceil(BLOCK),
                &mut file.mappings.items,
            );
            blocks.retain(|index, _| {
                let next =
                    mappings.get(mappings.partition_point(|mapping| mapping.end() <= *index));
                inside.contains(index) && next.is_none_or(|next| next.index > *index)
            });
            mappings.extend(blocks.into_iter().map(|(index, start)| Mapping {
                index,
                extent: Extent { start, len: 1 },
                state: ExtentState::Written,
            }));
            mappings.sort_by_key(|mapping| mapping.index);
            mappings.dedup_by(|next, last| last.absorb(next));
        }
    }

    /// The blocks that the namespace has, before the repair or after it.
    pub fn owned(&self) -> BlockSet {
        let mut claims = self.claims();
        self.found.values().for_each(|file| claims.add_file(file));
        claims.add_outline(&self.outline);
        claims.add_nodes(
            Ino(0),
            &Trail {
                nodes: self.adopted.clone(),
                lost: Vec::new(),
            },
        );
        claims.cover()
    }

    /// How bad the damage is: lost parts of the inodes b-tree first, then files.
    pub fn losses(&self) -> (usize, usize) {
        let directories = self
            .found
            .values()
            .filter(|file| file.entries.fault().is_some());
        let files = self.found.iter().filter(|(ino, file)| {
            self.damaged.contains(ino)
                || self.patched.contains(ino)
                || has_bad_blocks(file, &self.runs)
        });
        (
            self.outline.trail.lost.len(),
            directories.count() + files.count(),
        )
    }
}
