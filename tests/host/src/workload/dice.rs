// SPDX-License-Identifier: GPL-2.0

//! Arguments for each kind of operation, drawn to suit what the volume holds.

use super::Limits;
use crate::content::{Bytes, Data, Texture};
use crate::model::{Node, Tree, BLOCK};
use crate::op::{Op, Path, Rename, Template};
use crate::{one_in, pick, up_to};
use fastrand::Rng;
use ssdfs_core::format::inode::{flags, FileType, Ino, Timestamp, MAX_INLINE, MAX_SYMLINK};
use ssdfs_core::format::{xattr, BLOCK_SIZE};
use ssdfs_core::{Attributes, Feature, SyncMode, XattrMode, MAX_BATCH};
use std::ops::Range;

pub(super) struct Dice<'a> {
    pub rng: &'a mut Rng,
    pub tree: &'a Tree,
    pub limits: Limits,
}

/// Mostly the same one, as deltas stay among the files of a user.
fn user(rng: &mut Rng) -> u32 {
    Some(rng.u32(..)).filter(|it| it % 8 == 0).unwrap_or(0)
}

impl<'a> Dice<'a> {
    /// An inode that is `wanted`. Old ones come more often, so that some are hot.
    pub fn node(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<&'a Node> {
        let nodes: Vec<&Node> = self
            .tree
            .nodes
            .values()
            .map(|it| &**it)
            .filter(|it| wanted(it))
            .collect();
        let last = nodes.len().checked_sub(1)?;
        let nth = if self.rng.bool() {
            self.rng.usize(..=last)
        } else {
            up_to(self.rng, last as u64) as usize
        };
        Some(nodes[nth])
    }

    pub fn file(&mut self) -> Option<&'a Node> {
        self.node(|node| node.inode.kind == FileType::Regular)
    }

    pub fn directory(&mut self) -> Ino {
        self.node(|node| node.inode.is_directory())
            .map_or(Ino::ROOT, |node| node.inode.ino)
    }

    /// One of about `count` names, of all lengths.
    fn name(&mut self, prefix: &str, count: usize) -> Bytes {
        let number = self.rng.usize(..count);
        let width = [0, 0, 0, 0, 10, 30, 100, 255 - prefix.len()][number % 8];
        // Names that are padded in front have a stem in common in the dictionary.
        Bytes::from(&match number / 8 % 2 {
            0 => format!("{prefix}{number:_>width$}"),
            _ => format!("{prefix}{number:_<width$}"),
        })
    }

    pub fn new_path(&mut self) -> Path {
        let (dir, name) = (self.directory(), self.name("", self.limits.inodes * 2));
        (dir, self.spell(dir, name))
    }

    /// A path that most likely exists.
    fn old_path(&mut self) -> Path {
        match self
            .node(|node| !node.entries.is_empty())
            .filter(|_| !one_in(self.rng, 16))
        {
            Some(dir) => {
                let name = dir.entries.keys().nth(self.rng.usize(..dir.entries.len()));
                (dir.inode.ino, name.expect("an entry").clone())
            }
            None => self.new_path(),
        }
    }

    fn xattr(&mut self) -> (Bytes, Bytes) {
        let len = match self.rng.u8(..16) {
            0 => up_to(self.rng, xattr::MAX_VALUE as u64) as usize,
            1 => xattr::MAX_INLINE_VALUE + self.rng.usize(..2),
            _ => up_to(self.rng, 2000) as usize,
        };
        (
            self.name("user.", 12),
            Bytes::from(&Texture::random(self.rng).bytes(self.rng, len)),
        )
    }

    pub fn regular_template(&mut self) -> Template {
        Template {
            permissions: self.rng.u16(..0o10000),
            owner: (user(self.rng), self.rng.u32(..)),
            xattrs: (0..pick(self.rng, &[0, 0, 0, 0, 0, 1, 3]))
                .map(|_| self.xattr())
                .collect(),
            ..Template::bare(FileType::Regular)
        }
    }

    pub fn template(&mut self) -> Template {
        let mut new = self.regular_template();
        new.kind = match self.rng.u8(..8) {
            0 | 1 => pick(self.rng, FileType::ALL),
            2 => FileType::Directory,
            _ => FileType::Regular,
        };
        match new.kind {
            FileType::CharDevice | FileType::BlockDevice => new.device = self.rng.u32(..),
            FileType::Symlink => {
                let len = pick(
                    self.rng,
                    &[1, 20, 200, MAX_INLINE, MAX_INLINE + 1, MAX_SYMLINK],
                );
                new.target = Bytes::from(&Texture::Text.bytes(self.rng, len));
            }
            _ => {}
        }
        new
    }

    pub fn remove(&mut self) -> Option<Op> {
        let path = self.old_path();
        let is_directory = self.tree.nodes[&self.tree.find(&path).unwrap_or(path.0)]
            .inode
            .is_directory();
        let is_mistaken = one_in(self.rng, 16);
        Some(if is_directory != is_mistaken {
            Op::RemoveDirectory(path)
        } else {
            Op::Unlink(path)
        })
    }

    pub fn rename(&mut self) -> Option<Op> {
        use Rename::*;
        let old = self.old_path();
        let new = if self.rng.bool() {
            self.old_path()
        } else {
            self.new_path()
        };
        // The VFS refuses these before the engine sees them.
        let loops = |from, to: &Path| {
            self.tree
                .find(from)
                .is_some_and(|it| self.tree.is_within(to.0, it))
        };
        let is_allowed = !loops(&old, &new) && !loops(&new, &old);
        let mode = pick(self.rng, &[Replace, Replace, NoReplace, Exchange, Whiteout]);
        is_allowed.then_some(Op::Rename(old, new, mode))
    }

    pub fn release(&mut self) -> Option<Op> {
        Some(Op::Release(
            self.node(|node| node.inode.links == 0)?.inode.ino,
        ))
    }

    pub fn set_attributes(&mut self) -> Option<Op> {
        let inode = self.node(|_| true)?.inode;
        let size = self.size();
        let rng = &mut *self.rng;
        let mut time = || {
            rng.bool().then(|| Timestamp {
                seconds: rng.i64(..),
                nanoseconds: rng.u32(..1_000_000_000),
            })
        };
        let attributes = Attributes {
            atime: time(),
            mtime: time(),
            ctime: time(),
            permissions: rng.bool().then(|| rng.u16(..0o10000)),
            uid: rng.bool().then(|| user(rng)),
            gid: rng.bool().then(|| rng.u32(..)),
            flags: one_in(rng, 4)
                .then(|| rng.u32(..) & flags::ALL | inode.flags & Feature::FOLDER_FLAGS),
            min_size: (inode.kind == FileType::Regular && one_in(rng, 4)).then_some(size),
        };
        Some(Op::SetAttributes(inode.ino, attributes))
    }

    pub fn set_xattr(&mut self) -> Option<Op> {
        use XattrMode::*;
        let (ino, (name, value)) = (self.node(|_| true)?.inode.ino, self.xattr());
        Some(match self.rng.u8(..3) {
            0 => Op::SetXattr(ino, name, None, Replace),
            _ => Op::SetXattr(
                ino,
                name,
                Some(value),
                pick(self.rng, &[Any, Any, Create, Replace]),
            ),
        })
    }

    /// Syncs a folder, or something in it.
    pub fn fsync(&mut self) -> Option<Op> {
        let path = self.old_path();
        let is_file = |ino: &Ino| !self.tree.nodes[ino].inode.is_directory();
        let synced = self.tree.find(&path).filter(is_file).unwrap_or(path.0);
        let is_linked = self.tree.nodes[&path.0].inode.links > 0;
        is_linked.then_some(Op::Fsync(synced, path.0))
    }

    pub fn set_sync_mode(&mut self) -> Option<Op> {
        let values = [
            Some("ordered"),
            Some("ordered"),
            Some("durable"),
            Some("?"),
            None,
        ];
        let (name, value) = (SyncMode::ATTRIBUTE.into(), pick(self.rng, &values));
        let mode = value.map_or(XattrMode::Replace, |_| XattrMode::Any);
        Some(Op::SetXattr(
            self.directory(),
            name,
            value.map(Bytes::from),
            mode,
        ))
    }

    fn index(&mut self) -> u64 {
        match self.rng.u8(..64) {
            0 => up_to(self.rng, 1 << 50),
            1..24 => up_to(self.rng, self.limits.span),
            _ => self.rng.u64(..self.limits.span),
        }
    }

    fn size(&mut self) -> u64 {
        let within = pick(
            self.rng,
            &[0, 1, MAX_INLINE as u64, MAX_INLINE as u64 + 1, BLOCK - 1],
        );
        let within = if self.rng.bool() {
            within
        } else {
            up_to(self.rng, BLOCK)
        };
        within
            + if one_in(self.rng, 4) {
                0
            } else {
                self.index() * BLOCK
            }
    }

    pub fn range(&mut self) -> Range<u64> {
        let start = self.index();
        start..start + 1 + up_to(self.rng, self.limits.span)
    }

    fn paint(&mut self, file: &Node, indexes: &[u64], size: u64, texture: Texture) -> Op {
        let is_mixed = one_in(self.rng, 8);
        let blocks = indexes.iter().map(|&index| {
            let mut block = file.block(index);
            let len = BLOCK_SIZE.min((size - index * BLOCK) as usize);
            let texture = if is_mixed {
                Texture::random(self.rng)
            } else {
                texture
            };
            texture.paint(self.rng, &mut block[..len]);
            (index, Data::padded(&block))
        });
        Op::WriteBlocks(file.inode.ino, blocks.collect(), size)
    }

    pub fn write_blocks(&mut self) -> Option<Op> {
        let file = self.file()?;
        let count = 1 + up_to(self.rng, MAX_BATCH as u64 - 1) as usize;
        let start = if one_in(self.rng, 4) {
            file.inode.size / BLOCK
        } else {
            self.index()
        };
        let indexes: Vec<u64> = (start..)
            .step_by(pick(self.rng, &[1, 1, 1, 2, 3]))
            .take(count)
            .collect();
        let size = file
            .inode
            .size
            .max(indexes[count - 1] * BLOCK + 1 + up_to(self.rng, 2 * BLOCK));
        let texture = Texture::random(self.rng);
        Some(self.paint(file, &indexes, size, texture))
    }

    /// Changes blocks that have contents, which is what makes chains of diffs.
    pub fn overwrite(&mut self) -> Option<Op> {
        let file = self.node(|it| it.inode.kind == FileType::Regular && !it.blocks.is_empty())?;
        let skipped = up_to(self.rng, file.blocks.len() as u64 - 1) as usize;
        let chosen = file
            .blocks
            .keys()
            .skip(skipped)
            .step_by(self.rng.usize(1..4));
        let indexes: Vec<u64> = chosen
            .take(1 + up_to(self.rng, 15) as usize)
            .copied()
            .collect();
        let texture = pick(self.rng, &[Texture::Edit, Texture::Edit, Texture::Noise]);
        Some(self.paint(file, &indexes, file.inode.size, texture))
    }

    /// Writes blocks that some file has already, which deduplication may notice.
    pub fn copy(&mut self) -> Option<Op> {
        let source = self.node(|it| it.inode.kind == FileType::Regular && !it.blocks.is_empty())?;
        let (target, to) = (self.file()?.inode, self.index());
        let skipped = up_to(self.rng, source.blocks.len() as u64 - 1) as usize;
        let copied = source
            .blocks
            .values()
            .skip(skipped)
            .take(self.rng.usize(1..=MAX_BATCH));
        let blocks: Vec<(u64, Data)> = (to..).zip(copied.cloned()).collect();
        let size = target.size.max((to + blocks.len() as u64) * BLOCK);
        Some(Op::WriteBlocks(target.ino, blocks, size))
    }

    /// Writes what some file has already, a little changed and at any offset, which makes deltas.
    pub fn copy_changed(&mut self) -> Option<Op> {
        let source = self.node(|it| it.inode.kind == FileType::Regular && !it.blocks.is_empty())?;
        let skipped = self.rng.usize(..source.blocks.len());
        let blocks = source
            .blocks
            .values()
            .skip(skipped)
            .take(1 + up_to(self.rng, 15) as usize);
        let mut bytes: Vec<u8> = blocks.flat_map(|block| *block.0).collect();
        for _ in 0..up_to(self.rng, 16) {
            let start = self.rng.usize(..=bytes.len());
            let end = bytes.len().min(start + up_to(self.rng, 300) as usize);
            let len = 1 + up_to(self.rng, 600) as usize;
            bytes.splice(start..end, Texture::random(self.rng).bytes(self.rng, len));
        }
        let target = self.file()?.inode;
        let offset = if one_in(self.rng, 4) {
            target.size
        } else {
            self.size()
        };
        Some(Op::WriteAt(target.ino, offset, Bytes::from(&bytes)))
    }

    /// Appends blocks of `texture`.
    pub fn fill(&mut self, free_blocks: u64, texture: Texture) -> Option<Op> {
        let file = self.file()?;
        let start = file.inode.size.div_ceil(BLOCK);
        let indexes: Vec<u64> = (start..start + free_blocks.min(MAX_BATCH as u64)).collect();
        Some(self.paint(
            file,
            &indexes,
            (start + indexes.len() as u64) * BLOCK,
            texture,
        ))
    }

    pub fn write_at(&mut self) -> Option<Op> {
        let inode = self.file()?.inode;
        let offset = if self.rng.bool() {
            inode.size
        } else {
            self.size()
        };
        let len = 1 + up_to(self.rng, 3 * BLOCK) as usize;
        let bytes = Texture::random(self.rng).bytes(self.rng, len);
        Some(Op::WriteAt(inode.ino, offset, Bytes::from(&bytes)))
    }

    pub fn write(&mut self) -> Option<Op> {
        let ino = self.file()?.inode.ino;
        let offset = self.rng.bool().then(|| self.size());
        let most = pick(self.rng, &[BLOCK, 4 * BLOCK, 40 * BLOCK]);
        let len = 1 + up_to(self.rng, most) as usize;
        let bytes = Texture::random(self.rng).bytes(self.rng, len);
        Some(Op::Write(ino, offset, Bytes::from(&bytes)))
    }

    pub fn write_back(&mut self) -> Option<Op> {
        let inode = self.file()?.inode;
        // Past the stored size, a range may start in the middle of what was appended.
        let start = match self.rng.bool() {
            true => inode.size + self.rng.u64(..4 * BLOCK),
            false => self.size(),
        };
        Some(Op::WriteBack(inode.ino, start..start + self.size()))
    }

    /// Gives a temporary file its first name.
    pub fn publish(&mut self) -> Option<Op> {
        let file = self.node(|it| it.inode.kind == FileType::Regular && it.inode.links == 0)?;
        Some(Op::Link(self.new_path(), file.inode.ino))
    }

    pub fn truncate(&mut self) -> Option<Op> {
        let ino = self.file()?.inode.ino;
        Some(Op::Truncate(
            ino,
            if one_in(self.rng, 4) { 0 } else { self.size() },
        ))
    }

    pub fn preallocate(&mut self) -> Option<Op> {
        let (ino, range) = (self.file()?.inode.ino, self.range());
        let size = self.rng.bool().then_some(range.end * BLOCK);
        Some(Op::Preallocate(ino, range, size))
    }

    pub fn collapse(&mut self) -> Option<Op> {
        let (inode, range) = (self.file()?.inode, self.range());
        (range.end * BLOCK < inode.size).then_some(Op::Collapse(inode.ino, range))
    }

    pub fn insert_hole(&mut self) -> Option<Op> {
        let (inode, range) = (self.file()?.inode, self.range());
        (range.start * BLOCK < inode.size).then_some(Op::InsertHole(inode.ino, range))
    }

    pub fn clone_range(&mut self) -> Option<Op> {
        let (source, target) = (self.file()?.inode, self.file()?.inode.ino);
        let (Range { start, end }, to) = (self.range(), self.index());
        let end = end.min(source.size.div_ceil(BLOCK));
        let is_encrypted = |ino| Feature::Encryption.marks(&self.tree.nodes[ino].inode);
        if is_encrypted(&source.ino) || is_encrypted(&target) {
            return None;
        }
        if start >= end || source.ino == target && start < to + (end - start) && to < end {
            return None;
        }
        let min_size = to * BLOCK + source.size.min(end * BLOCK) - start * BLOCK;
        Some(Op::CloneRange {
            source: source.ino,
            range: start..end,
            target,
            to,
            min_size,
        })
    }

    pub fn snapshot_name(&mut self) -> Option<Bytes> {
        let count = self.limits.snapshots;
        (count > 0).then(|| Bytes::from(&format!("s{}", self.rng.u8(..count))))
    }
}
