// SPDX-License-Identifier: GPL-2.0

//! What a volume should hold, in plain maps. Copies share what they have in common.

use crate::content::{is_zeros, Bytes, Data, ZEROS};
use crate::op::{Op, Path, Rename, Template};
use ssdfs_core::format::inode::{flags, FileType, Ino, Inode, Timestamp};
use ssdfs_core::format::{Extent, BLOCK_SIZE};
use ssdfs_core::{private, Attributes, Error, Feature, QuotaKind, Result, SyncMode, XattrMode};
use std::collections::BTreeMap;
use std::rc::Rc;

/// The size of a block.
pub const BLOCK: u64 = BLOCK_SIZE as u64;

/// One inode, with all that it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// The attributes. `blocks` and `spare` are the engine's business, and zero here.
    pub inode: Inode,
    /// The names in a directory.
    pub entries: BTreeMap<Bytes, Ino>,
    /// The extended attributes, with the private ones as plaintext.
    pub xattrs: BTreeMap<Bytes, Bytes>,
    /// The blocks that are not all zeros.
    pub blocks: BTreeMap<u64, Data>,
}

/// The live volume, or a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    /// The number of the next inode.
    pub next_ino: u64,
    /// Every inode, with or without a name.
    pub nodes: BTreeMap<Ino, Rc<Node>>,
    /// The hard limits of quotas, where there are any. The checker recounts what is used.
    pub limits: BTreeMap<(QuotaKind, u32), [u64; 2]>,
}

/// A whole volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    /// The live volume.
    pub live: Tree,
    /// The snapshots by name.
    pub snapshots: BTreeMap<Bytes, Rc<Tree>>,
}

fn require(condition: bool, otherwise: Error) -> Result<()> {
    condition.then_some(()).ok_or(otherwise)
}

/// Whether an inode of this `kind` has a context in an encrypted directory.
pub fn can_be_encrypted(kind: FileType) -> bool {
    [FileType::Directory, FileType::Regular, FileType::Symlink].contains(&kind)
}

impl Node {
    fn project(&self) -> Option<&Bytes> {
        self.xattrs.get(&Bytes::from(private::PROJECT))
    }

    fn attach(&mut self, name: &[u8], value: &Bytes, flags: u32) {
        self.xattrs.insert(name.into(), value.clone());
        self.inode.flags |= flags;
    }

    /// A copy of block `index`.
    pub fn block(&self, index: u64) -> [u8; BLOCK_SIZE] {
        self.blocks.get(&index).map_or(ZEROS, |data| *data.0)
    }

    fn put(&mut self, index: u64, data: Data) {
        if is_zeros(&data.0[..]) {
            self.blocks.remove(&index);
        } else {
            self.blocks.insert(index, data);
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        for index in offset / BLOCK..end.div_ceil(BLOCK) {
            let (from, to) = (offset.max(index * BLOCK), end.min((index + 1) * BLOCK));
            let part = &bytes[(from - offset) as usize..(to - offset) as usize];
            let mut block = self.block(index);
            block[(from % BLOCK) as usize..][..part.len()].copy_from_slice(part);
            self.put(index, Data::padded(&block));
        }
        self.extend(end);
    }

    fn extend(&mut self, size: u64) {
        self.inode.size = self.inode.size.max(size);
    }

    fn truncate(&mut self, size: u64) {
        let tail = Data::padded(&self.block(size / BLOCK)[..(size % BLOCK) as usize]);
        self.blocks.split_off(&(size / BLOCK));
        self.put(size / BLOCK, tail);
        self.inode.size = size;
    }

    /// Moves the blocks from `from` on to start at `to`, over any that are there.
    fn shift(&mut self, from: u64, to: u64) {
        let moved = self.blocks.split_off(&from);
        self.blocks.split_off(&to);
        self.blocks.extend(
            moved
                .into_iter()
                .map(|(index, data)| (index - from + to, data)),
        );
        self.inode.size = self.inode.size + to * BLOCK - from * BLOCK;
    }

    fn set(&mut self, attributes: &Attributes) {
        let inode = &mut self.inode;
        inode.permissions = attributes.permissions.unwrap_or(inode.permissions);
        inode.uid = attributes.uid.unwrap_or(inode.uid);
        inode.gid = attributes.gid.unwrap_or(inode.gid);
        inode.flags = attributes.flags.unwrap_or(inode.flags) | inode.flags & Feature::FIXED_FLAGS;
        inode.atime = attributes.atime.unwrap_or(inode.atime);
        inode.mtime = attributes.mtime.unwrap_or(inode.mtime);
        inode.ctime = attributes.ctime.unwrap_or(inode.ctime);
        self.extend(attributes.min_size.unwrap_or(0));
    }
}

impl Tree {
    /// A tree that has only its root.
    pub fn new(now: Timestamp) -> Self {
        let mut tree = Self {
            next_ino: Ino::ROOT.0,
            ..Self::default()
        };
        tree.add(
            &Template {
                permissions: 0o755,
                ..Template::bare(FileType::Directory)
            },
            None,
            now,
        );
        let root = &mut tree.node(Ino::ROOT).inode;
        (root.links, root.parent) = (2, Ino::ROOT);
        tree
    }

    /// The inode at `path`.
    pub fn find(&self, path: &Path) -> Option<Ino> {
        self.nodes[&path.0]
            .entries
            .get(&self.spelled(path).1)
            .copied()
    }

    /// `path` in the case that its directory has it in, if that ignores case.
    fn spelled(&self, (dir, name): &Path) -> Path {
        let directory = &self.nodes[dir];
        let fold = |name: &Bytes| String::from_utf8_lossy(name).to_lowercase();
        let same = Feature::CaseFolding
            .marks(&directory.inode)
            .then(|| directory.entries.keys().find(|it| fold(it) == fold(name)));
        (*dir, same.flatten().unwrap_or(name).clone())
    }

    /// Fails unless `ino`, which is from elsewhere, can get a name in `dir`.
    fn check_arrival(&self, dir: Ino, ino: Ino) -> Result<()> {
        let (directory, node) = (&self.nodes[&dir], &self.nodes[&ino]);
        let is_exposed = Feature::Encryption.marks(&directory.inode)
            && can_be_encrypted(node.inode.kind)
            && !Feature::Encryption.marks(&node.inode);
        require(!is_exposed, Error::NO_KEY)?;
        let fits =
            !Feature::Quotas.marks(&directory.inode) || directory.project() == node.project();
        require(fits, Error::OTHER_PROJECT)
    }

    /// Whether an inode has the flag of `feature`, and some contents.
    pub fn uses(&self, feature: Feature) -> bool {
        let mut inodes = self.nodes.values().map(|node| &node.inode);
        inodes.any(|inode| feature.marks(inode) && inode.size > 0)
    }

    /// The inodes that have no name, in order.
    pub fn orphans(&self) -> impl Iterator<Item = Ino> + '_ {
        self.nodes
            .values()
            .filter(|node| node.inode.links == 0)
            .map(|node| node.inode.ino)
    }

    /// Whether `dir` is `ancestor`, or below it.
    pub fn is_within(&self, mut dir: Ino, ancestor: Ino) -> bool {
        while dir != ancestor && dir != Ino::ROOT && self.nodes[&dir].inode.links > 0 {
            dir = self.nodes[&dir].inode.parent;
        }
        dir == ancestor
    }

    /// Whether syncs in `dir` are only ordered, if it or a folder above has a setting.
    pub fn orders_syncs(&self, dir: Ino) -> Option<bool> {
        let node = &self.nodes[&dir];
        match node.xattrs.get(&Bytes::from(SyncMode::ATTRIBUTE)) {
            Some(value) => Some(**value == *b"ordered"),
            None if dir == Ino::ROOT => None,
            None => self.orders_syncs(node.inode.parent),
        }
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(
            self.nodes
                .get_mut(&ino)
                .expect("a workload names only inodes that exist"),
        )
    }

    fn modify(&mut self, ino: Ino, now: Timestamp) -> &mut Node {
        let node = self.node(ino);
        node.set(&Attributes::modified(now));
        node
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].inode.is_directory()
    }

    /// Adds an inode with no name, which inherits from `parent`.
    fn add(&mut self, new: &Template, parent: Option<Ino>, now: Timestamp) -> Ino {
        let parent = parent.map(|dir| self.nodes[&dir].clone());
        let parent_flags = parent.as_ref().map_or(0, |it| it.inode.flags);
        let ino = Ino(self.next_ino);
        self.next_ino += 1;
        let inherited = match new.kind {
            FileType::Directory => flags::INHERITED | Feature::FOLDER_FLAGS,
            FileType::Regular => flags::INHERITED & !flags::DIR_SYNC,
            _ => flags::NO_DUMP | flags::NO_ATIME,
        };
        let inode = Inode {
            ino,
            kind: new.kind,
            permissions: new.permissions,
            flags: parent_flags & inherited,
            links: 0,
            uid: new.owner.0,
            gid: new.owner.1,
            device: new.device,
            size: 0,
            blocks: 0,
            parent: Ino::default(),
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            spare: Extent::default(),
        };
        let xattrs = new.xattrs.iter().cloned().collect();
        let mut node = Node {
            inode,
            entries: BTreeMap::new(),
            xattrs,
            blocks: BTreeMap::new(),
        };
        node.write(0, &new.target);
        if node.xattrs.contains_key(&Bytes::from(private::CONTEXT)) {
            node.inode.flags |= Feature::Encryption.flag();
        }
        let passes_on = parent
            .as_ref()
            .filter(|it| Feature::Quotas.marks(&it.inode));
        if let Some(project) = passes_on.and_then(|it| it.project()) {
            node.attach(private::PROJECT, project, 0);
        }
        self.nodes.insert(ino, Rc::new(node));
        ino
    }

    fn attach(&mut self, path: &Path, ino: Ino, now: Timestamp) -> Result<()> {
        require(self.find(path).is_none(), Error::Exists)?;
        require(self.nodes[&path.0].inode.links > 0, Error::NotFound)?;
        let is_directory = self.is_directory(ino);
        let directory = self.modify(path.0, now);
        directory.entries.insert(path.1.clone(), ino);
        directory.inode.size += 1;
        directory.inode.links += u32::from(is_directory);
        let node = self.node(ino);
        node.inode.ctime = now;
        node.inode.links += 1;
        if is_directory {
            let subdirectories = self.nodes[&ino].entries.values();
            let links = 2 + subdirectories
                .filter(|child| self.is_directory(**child))
                .count();
            let inode = &mut self.node(ino).inode;
            (inode.links, inode.parent) = (links as u32, path.0);
        }
        Ok(())
    }

    fn detach(&mut self, path: &Path, now: Timestamp) -> Result<Ino> {
        let ino = self.find(path).ok_or(Error::NotFound)?;
        let (is_directory, path) = (self.is_directory(ino), self.spelled(path));
        let directory = self.modify(path.0, now);
        directory.entries.remove(&path.1);
        directory.inode.size -= 1;
        directory.inode.links -= u32::from(is_directory);
        let inode = &mut self.node(ino).inode;
        inode.ctime = now;
        inode.links = if is_directory { 0 } else { inode.links - 1 };
        Ok(ino)
    }

    fn remove(&mut self, path: &Path, of_directory: bool, now: Timestamp) -> Result<()> {
        let ino = self.detach(path, now)?;
        require(of_directory || !self.is_directory(ino), Error::IsDirectory)?;
        require(!of_directory || self.is_directory(ino), Error::NotDirectory)?;
        require(self.nodes[&ino].entries.is_empty(), Error::NotEmpty)
    }

    fn rename(&mut self, old: &Path, new: &Path, mode: Rename, now: Timestamp) -> Result<()> {
        let moved = self.find(old).ok_or(Error::NotFound)?;
        let (old, new, mut left_behind) = (&self.spelled(old), &self.spelled(new), None);
        match (self.find(new), mode) {
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (None, Rename::Exchange) => return Err(Error::NotFound),
            (Some(same), _) if same == moved => return Ok(()),
            _ if old.0 == new.0 => {}
            (other, _) => {
                self.check_arrival(new.0, moved)?;
                let swapped = other.filter(|_| mode == Rename::Exchange);
                swapped.map_or(Ok(()), |other| self.check_arrival(old.0, other))?;
            }
        }
        match (self.find(new), mode) {
            (_, Rename::Exchange) => left_behind = Some(self.detach(new, now)?),
            (Some(_), _) => self.remove(new, self.is_directory(moved), now)?,
            (None, _) => {}
        }
        if mode == Rename::Whiteout {
            left_behind = Some(self.add(&Template::bare(FileType::CharDevice), None, now));
        }
        self.detach(old, now)?;
        self.attach(new, moved, now)?;
        left_behind.map_or(Ok(()), |ino| self.attach(old, ino, now))
    }

    fn apply(&mut self, op: &Op, now: Timestamp) -> Result<()> {
        match op {
            Op::Create(path, new) => {
                let ino = self.add(new, Some(path.0), now);
                self.attach(path, ino, now)?;
            }
            Op::CreateUnnamed(dir, new) => _ = self.add(new, Some(*dir), now),
            Op::Link(path, ino) => {
                require(self.find(path).is_none(), Error::Exists)?;
                require(!self.is_directory(*ino), Error::IsDirectory)?;
                self.check_arrival(path.0, *ino)?;
                self.attach(path, *ino, now)?;
            }
            Op::Unlink(path) => self.remove(path, false, now)?,
            Op::RemoveDirectory(path) => self.remove(path, true, now)?,
            Op::Rename(old, new, mode) => self.rename(old, new, *mode, now)?,
            Op::Release(ino) => _ = self.nodes.remove(ino),
            Op::SetAttributes(ino, attributes) => self.node(*ino).set(attributes),
            Op::SetXattr(ino, name, value, mode) => {
                let xattrs = &mut self.modify(*ino, now).xattrs;
                let existed = xattrs.remove(name).is_some();
                require(!existed || *mode != XattrMode::Create, Error::Exists)?;
                require(existed || *mode != XattrMode::Replace, Error::NoAttribute)?;
                xattrs.extend(value.clone().map(|value| (name.clone(), value)));
            }
            Op::WriteBlocks(ino, blocks, size) => {
                let node = self.node(*ino);
                for (index, data) in blocks {
                    node.put(*index, data.clone());
                    node.extend(((index + 1) * BLOCK).min(*size));
                }
            }
            Op::EncryptFolder(ino, context) => {
                (self.node(*ino)).attach(private::CONTEXT, context, Feature::Encryption.flag());
            }
            Op::WriteMerkle(ino, block) => self.node(*ino).attach(private::MERKLE, block, 0),
            Op::FinishVerity(ino, descriptor) => {
                (self.node(*ino)).attach(private::DESCRIPTOR, descriptor, Feature::Verity.flag());
            }
            Op::SetProject(ino, 0) => {
                _ = self
                    .modify(*ino, now)
                    .xattrs
                    .remove(&Bytes::from(private::PROJECT))
            }
            Op::SetProject(ino, project) => {
                let value = Bytes::from(&project.to_le_bytes()[..]);
                self.modify(*ino, now).attach(private::PROJECT, &value, 0);
            }
            Op::SetLimits(kind, id, [0, 0]) => _ = self.limits.remove(&(*kind, *id)),
            Op::SetLimits(kind, id, limits) => _ = self.limits.insert((*kind, *id), *limits),
            Op::WriteAt(ino, offset, bytes) => self.node(*ino).write(*offset, bytes),
            Op::Truncate(ino, size) => self.modify(*ino, now).truncate(*size),
            Op::Preallocate(ino, _, size) => self.modify(*ino, now).extend(size.unwrap_or(0)),
            Op::Punch(ino, range) => {
                self.modify(*ino, now)
                    .blocks
                    .retain(|index, _| !range.contains(index));
            }
            Op::Collapse(ino, range) => self.modify(*ino, now).shift(range.end, range.start),
            Op::InsertHole(ino, range) => self.modify(*ino, now).shift(range.start, range.end),
            Op::CloneRange {
                source,
                range,
                target,
                to,
                min_size,
            } => {
                let source = self.nodes[source].clone();
                let node = self.modify(*target, now);
                let replaced = *to..to + (range.end - range.start);
                node.blocks.retain(|index, _| !replaced.contains(index));
                for (index, data) in source.blocks.range(range.clone()) {
                    node.put(index - range.start + to, data.clone());
                }
                node.extend(*min_size);
            }
            _ => {}
        }
        Ok(())
    }
}

impl Model {
    /// The volume after `op`, or the error that `op` has to give.
    pub fn after(&self, op: &Op, now: Timestamp) -> Result<Self> {
        let mut next = self.clone();
        match op {
            Op::CreateSnapshot(name) => {
                let old = next
                    .snapshots
                    .insert(name.clone(), Rc::new(self.live.clone()));
                require(old.is_none(), Error::Exists)?;
            }
            Op::DeleteSnapshot(name) => _ = next.snapshots.remove(name).ok_or(Error::NotFound)?,
            Op::RollBack(name) => {
                next.live = Tree::clone(self.snapshots.get(name).ok_or(Error::NotFound)?);
            }
            _ => next.live.apply(op, now)?,
        }
        Ok(next)
    }
}
