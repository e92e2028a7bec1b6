// SPDX-License-Identifier: GPL-2.0

//! Random operations. Each workload has a mix of its own, in which some kinds are absent and
//! others crowd, as an even mix seldom builds up the states in which bugs are.

use crate::content::{Bytes, Data, Texture};
use crate::model::{Model, Node, Tree, BLOCK};
use crate::op::{Op, Path, Rename, Template};
use crate::{one_in, pick, up_to};
use fastrand::Rng;
use ssdfs_engine::format::inode::{flags, FileType, Ino, Timestamp, MAX_INLINE, MAX_SYMLINK};
use ssdfs_engine::format::{xattr, Codec, BLOCK_SIZE};
use ssdfs_engine::namespace::{Attributes, XattrMode, MAX_BATCH};
use ssdfs_engine::options::VictimPolicy;
use ssdfs_engine::Options;
use std::ops::Range;

/// How much a workload stores.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// It removes inodes while it has more than this.
    pub inodes: usize,
    /// It cuts files while they have more blocks than this. With `None` it keeps the volume full.
    pub blocks: Option<usize>,
    /// Most writes are to this many blocks at the start of a file.
    pub span: u64,
    /// The number of names for snapshots.
    pub snapshots: u8,
}

/// Draws an operation, unless the volume has nothing to do it to.
type Draw = fn(&mut Dice<'_>) -> Option<Op>;

/// Each kind of operation, with its usual weight.
const KINDS: &[(u32, Draw)] = &[
    (120, |dice| Some(Op::Create(dice.new_path(), dice.template()))),
    (10, |dice| Some(Op::CreateUnnamed(dice.directory(), dice.regular_template()))),
    (20, |dice| Some(Op::Link(dice.new_path(), dice.node(|_| true)?.inode.ino))),
    (40, |dice| dice.remove()),
    (50, |dice| dice.rename()),
    (40, |dice| dice.release()),
    (30, |dice| dice.set_attributes()),
    (50, |dice| dice.set_xattr()),
    (200, |dice| dice.write_blocks()),
    (80, |dice| dice.overwrite()),
    (80, |dice| dice.write_at()),
    (30, |dice| dice.truncate()),
    (20, |dice| dice.preallocate()),
    (20, |dice| dice.file().map(|file| Op::Punch(file.inode.ino, dice.range()))),
    (15, |dice| dice.collapse()),
    (15, |dice| dice.insert_hole()),
    (30, |dice| dice.clone_range()),
    (5, |dice| dice.snapshot_name().map(Op::CreateSnapshot)),
    (5, |dice| dice.snapshot_name().map(Op::DeleteSnapshot)),
    (2, |dice| dice.snapshot_name().map(Op::RollBack)),
    (90, |_| Some(Op::Sync)),
    (60, |_| Some(Op::Commit)),
    (40, |dice| Some(Op::Background(1 + up_to(dice.rng, 16), dice.rng.bool()))),
    (3, |_| Some(Op::ReclaimSpace)),
    (20, |dice| Some(Op::Shrink(up_to(dice.rng, 10_000) as usize))),
    (3, |dice| Some(Op::SetOptions(options(dice.rng)))),
    (1, |_| Some(Op::Remount)),
    (2, |_| Some(Op::Reopen)),
    (1, |_| Some(Op::Abandon)),
];

/// Settings of every kind, with caches down to nothing.
pub fn options(rng: &mut Rng) -> Options {
    use VictimPolicy::*;
    let usual = Options::default();
    // The slow codecs come less often.
    let codec = if rng.bool() { pick(rng, Codec::ALL) } else { pick(rng, &Codec::ALL[..3]) };
    Options {
        codec,
        diffs: !one_in(rng, 6),
        inline_data: !one_in(rng, 6),
        victims: pick(rng, &[Greedy, CostBenefit, CostHotness]),
        grouping: !one_in(rng, 4),
        cache_blocks: pick(rng, &[0, 4, 64, usual.cache_blocks, usual.cache_blocks]),
        cache_fragments: pick(rng, &[0, 4, usual.cache_fragments, usual.cache_fragments]),
        ..usual
    }
}

/// A source of operations.
pub struct Workload {
    rng: Rng,
    limits: Limits,
    /// An index into [`KINDS`] for each unit of weight.
    mix: Vec<u8>,
}

impl Workload {
    /// A workload with a random mix.
    pub fn new(rng: &mut Rng, limits: Limits) -> Self {
        let mut mix = Vec::new();
        for (kind, (weight, _)) in KINDS.iter().enumerate() {
            let factor = pick(rng, &[0, 1, 1, 1, 1, 1, 1, 4]).max(u32::from(kind == 0));
            mix.extend((0..weight * factor).map(|_| kind as u8));
        }
        Self { rng: rng.fork(), limits, mix }
    }

    /// The next operation on a volume that holds `model`, and has room for `free_blocks`.
    pub fn next(&mut self, model: &Model, free_blocks: u64) -> Op {
        let tree = &model.live;
        let blocks: usize = tree.nodes.values().map(|node| node.blocks.len()).sum();
        let mut dice = Dice { rng: &mut self.rng, tree, limits: self.limits };
        loop {
            let steers = dice.rng.bool();
            let op = if steers && tree.nodes.len() > self.limits.inodes {
                dice.release().or_else(|| dice.remove())
            } else if steers && self.limits.blocks.is_some_and(|most| blocks > most) {
                dice.truncate()
            } else if steers && self.limits.blocks.is_none() && free_blocks > 8 {
                dice.fill(free_blocks)
            } else {
                KINDS[usize::from(pick(dice.rng, &self.mix))].1(&mut dice)
            };
            if let Some(op) = op {
                return op;
            }
        }
    }
}

struct Dice<'a> {
    rng: &'a mut Rng,
    tree: &'a Tree,
    limits: Limits,
}

impl<'a> Dice<'a> {
    /// An inode that is `wanted`. Old ones come more often, so that some are hot.
    fn node(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<&'a Node> {
        let nodes: Vec<&Node> =
            self.tree.nodes.values().map(|it| &**it).filter(|it| wanted(it)).collect();
        let last = nodes.len().checked_sub(1)?;
        let nth = if self.rng.bool() {
            self.rng.usize(..=last)
        } else {
            up_to(self.rng, last as u64) as usize
        };
        Some(nodes[nth])
    }

    fn file(&mut self) -> Option<&'a Node> {
        self.node(|node| node.inode.kind == FileType::Regular)
    }

    fn directory(&mut self) -> Ino {
        self.node(|node| node.inode.is_directory()).map_or(Ino::ROOT, |node| node.inode.ino)
    }

    /// One of about `count` names, of all lengths.
    fn name(&mut self, prefix: &str, count: usize) -> Bytes {
        let number = self.rng.usize(..count);
        let width = [0, 0, 0, 0, 10, 30, 100, 255 - prefix.len()][number % 8];
        Bytes::from(&format!("{prefix}{number:_<width$}"))
    }

    fn new_path(&mut self) -> Path {
        (self.directory(), self.name("", self.limits.inodes * 2))
    }

    /// A path that most likely exists.
    fn old_path(&mut self) -> Path {
        match self.node(|node| !node.entries.is_empty()).filter(|_| !one_in(self.rng, 16)) {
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
        (self.name("user.", 12), Bytes::from(&Texture::random(self.rng).bytes(self.rng, len)))
    }

    fn regular_template(&mut self) -> Template {
        Template {
            permissions: self.rng.u16(..0o10000),
            owner: (self.rng.u32(..), self.rng.u32(..)),
            xattrs: (0..pick(self.rng, &[0, 0, 0, 0, 0, 1, 3])).map(|_| self.xattr()).collect(),
            ..Template::bare(FileType::Regular)
        }
    }

    fn template(&mut self) -> Template {
        let mut new = self.regular_template();
        new.kind = match self.rng.u8(..8) {
            0 | 1 => pick(self.rng, FileType::ALL),
            2 => FileType::Directory,
            _ => FileType::Regular,
        };
        match new.kind {
            FileType::CharDevice | FileType::BlockDevice => new.device = self.rng.u32(..),
            FileType::Symlink => {
                let len = pick(self.rng, &[1, 20, 200, MAX_INLINE, MAX_INLINE + 1, MAX_SYMLINK]);
                new.target = Bytes::from(&Texture::Text.bytes(self.rng, len));
            }
            _ => {}
        }
        new
    }

    fn remove(&mut self) -> Option<Op> {
        let path = self.old_path();
        let is_directory =
            self.tree.nodes[&self.tree.find(&path).unwrap_or(path.0)].inode.is_directory();
        let is_mistaken = one_in(self.rng, 16);
        Some(if is_directory != is_mistaken { Op::RemoveDirectory(path) } else { Op::Unlink(path) })
    }

    fn rename(&mut self) -> Option<Op> {
        use Rename::*;
        let old = self.old_path();
        let new = if self.rng.bool() { self.old_path() } else { self.new_path() };
        // The VFS refuses these before the engine sees them.
        let loops =
            |from, to: &Path| self.tree.find(from).is_some_and(|it| self.tree.is_within(to.0, it));
        let is_allowed = !loops(&old, &new) && !loops(&new, &old);
        let mode = pick(self.rng, &[Replace, Replace, NoReplace, Exchange, Whiteout]);
        is_allowed.then_some(Op::Rename(old, new, mode))
    }

    fn release(&mut self) -> Option<Op> {
        Some(Op::Release(self.node(|node| node.inode.links == 0)?.inode.ino))
    }

    fn set_attributes(&mut self) -> Option<Op> {
        let inode = self.node(|_| true)?.inode;
        let size = self.size();
        let rng = &mut *self.rng;
        let mut time = || {
            rng.bool()
                .then(|| Timestamp { seconds: rng.i64(..), nanoseconds: rng.u32(..1_000_000_000) })
        };
        let attributes = Attributes {
            atime: time(),
            mtime: time(),
            ctime: time(),
            permissions: rng.bool().then(|| rng.u16(..0o10000)),
            uid: rng.bool().then(|| rng.u32(..)),
            gid: rng.bool().then(|| rng.u32(..)),
            flags: one_in(rng, 4).then(|| rng.u32(..) & flags::ALL),
            min_size: (inode.kind == FileType::Regular && one_in(rng, 4)).then_some(size),
        };
        Some(Op::SetAttributes(inode.ino, attributes))
    }

    fn set_xattr(&mut self) -> Option<Op> {
        use XattrMode::*;
        let (ino, (name, value)) = (self.node(|_| true)?.inode.ino, self.xattr());
        Some(match self.rng.u8(..3) {
            0 => Op::SetXattr(ino, name, None, Replace),
            _ => Op::SetXattr(ino, name, Some(value), pick(self.rng, &[Any, Any, Create, Replace])),
        })
    }

    fn index(&mut self) -> u64 {
        match self.rng.u8(..64) {
            0 => up_to(self.rng, 1 << 50),
            1..24 => up_to(self.rng, self.limits.span),
            _ => self.rng.u64(..self.limits.span),
        }
    }

    fn size(&mut self) -> u64 {
        let within = pick(self.rng, &[0, 1, MAX_INLINE as u64, MAX_INLINE as u64 + 1, BLOCK - 1]);
        let within = if self.rng.bool() { within } else { up_to(self.rng, BLOCK) };
        within + if one_in(self.rng, 4) { 0 } else { self.index() * BLOCK }
    }

    fn range(&mut self) -> Range<u64> {
        let start = self.index();
        start..start + 1 + up_to(self.rng, self.limits.span)
    }

    fn paint(&mut self, file: &Node, indexes: &[u64], size: u64, texture: Texture) -> Op {
        let is_mixed = one_in(self.rng, 8);
        let blocks = indexes.iter().map(|&index| {
            let mut block = file.block(index);
            let len = BLOCK_SIZE.min((size - index * BLOCK) as usize);
            let texture = if is_mixed { Texture::random(self.rng) } else { texture };
            texture.paint(self.rng, &mut block[..len]);
            (index, Data::padded(&block))
        });
        Op::WriteBlocks(file.inode.ino, blocks.collect(), size)
    }

    fn write_blocks(&mut self) -> Option<Op> {
        let file = self.file()?;
        let count = 1 + up_to(self.rng, MAX_BATCH as u64 - 1) as usize;
        let start = if one_in(self.rng, 4) { file.inode.size / BLOCK } else { self.index() };
        let indexes: Vec<u64> =
            (start..).step_by(pick(self.rng, &[1, 1, 1, 2, 3])).take(count).collect();
        let size = file.inode.size.max(indexes[count - 1] * BLOCK + 1 + up_to(self.rng, 2 * BLOCK));
        let texture = Texture::random(self.rng);
        Some(self.paint(file, &indexes, size, texture))
    }

    /// Changes blocks that have contents, which is what makes chains of diffs.
    fn overwrite(&mut self) -> Option<Op> {
        let file = self.node(|it| it.inode.kind == FileType::Regular && !it.blocks.is_empty())?;
        let skipped = up_to(self.rng, file.blocks.len() as u64 - 1) as usize;
        let chosen = file.blocks.keys().skip(skipped).step_by(self.rng.usize(1..4));
        let indexes: Vec<u64> = chosen.take(1 + up_to(self.rng, 15) as usize).copied().collect();
        let texture = pick(self.rng, &[Texture::Edit, Texture::Edit, Texture::Noise]);
        Some(self.paint(file, &indexes, file.inode.size, texture))
    }

    /// Appends blocks that do not compress.
    fn fill(&mut self, free_blocks: u64) -> Option<Op> {
        let file = self.file()?;
        let start = file.inode.size.div_ceil(BLOCK);
        let indexes: Vec<u64> = (start..start + free_blocks.min(MAX_BATCH as u64)).collect();
        Some(self.paint(file, &indexes, (start + indexes.len() as u64) * BLOCK, Texture::Noise))
    }

    fn write_at(&mut self) -> Option<Op> {
        let inode = self.file()?.inode;
        let offset = if self.rng.bool() { inode.size } else { self.size() };
        let len = 1 + up_to(self.rng, 3 * BLOCK) as usize;
        let bytes = Texture::random(self.rng).bytes(self.rng, len);
        Some(Op::WriteAt(inode.ino, offset, Bytes::from(&bytes)))
    }

    fn truncate(&mut self) -> Option<Op> {
        let ino = self.file()?.inode.ino;
        Some(Op::Truncate(ino, if one_in(self.rng, 4) { 0 } else { self.size() }))
    }

    fn preallocate(&mut self) -> Option<Op> {
        let (ino, range) = (self.file()?.inode.ino, self.range());
        let size = self.rng.bool().then_some(range.end * BLOCK);
        Some(Op::Preallocate(ino, range, size))
    }

    fn collapse(&mut self) -> Option<Op> {
        let (inode, range) = (self.file()?.inode, self.range());
        (range.end * BLOCK < inode.size).then_some(Op::Collapse(inode.ino, range))
    }

    fn insert_hole(&mut self) -> Option<Op> {
        let (inode, range) = (self.file()?.inode, self.range());
        (range.start * BLOCK < inode.size).then_some(Op::InsertHole(inode.ino, range))
    }

    fn clone_range(&mut self) -> Option<Op> {
        let (source, target) = (self.file()?.inode, self.file()?.inode.ino);
        let (Range { start, end }, to) = (self.range(), self.index());
        let end = end.min(source.size.div_ceil(BLOCK));
        if start >= end || source.ino == target && start < to + (end - start) && to < end {
            return None;
        }
        let min_size = to * BLOCK + source.size.min(end * BLOCK) - start * BLOCK;
        Some(Op::CloneRange { source: source.ino, range: start..end, target, to, min_size })
    }

    fn snapshot_name(&mut self) -> Option<Bytes> {
        let count = self.limits.snapshots;
        (count > 0).then(|| Bytes::from(&format!("s{}", self.rng.u8(..count))))
    }
}
