// SPDX-License-Identifier: GPL-2.0

//! A page cache over the engine, which calls the engine's policy where a VFS would.
//!
//! The model holds what the engine has been given, so a block enters it at writeback. What programs
//! may expect of the blocks that still wait is worked out here, with no help from the engine.

use crate::content::Data;
use crate::history::{Due, Promise};
use crate::model::{Node, Tree, BLOCK};
use crate::op::{file_blocks, hinted, Op, Rename};
use ssdfs_core::format::inode::{Ino, Timestamp};
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{
    Attributes, CachedFile, Credit, DirtyBlock, Emptied, Error, FileBlock, FileHandle, Result,
    View, Volume, MAX_BATCH,
};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

/// All of a file's bytes.
pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// A part of the engine's policy, which a test can leave out to see that it is missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Data before a rename over a file.
    Rename,
    /// Data before the first name of a temporary file.
    Link,
    /// Data before a change that stores a size.
    Size,
    /// Appended blocks before the range that writeback was asked for.
    AppendedFirst,
    /// Data when a file that was emptied is closed.
    Close,
    /// The ticks of the service.
    Service,
}

struct Dirty {
    data: Data,
    credit: Credit,
    due: Option<Due>,
}

struct File {
    handle: FileHandle,
    emptied: Emptied,
    /// What `emptied` should say.
    was_emptied: bool,
    /// Programs see this size, or the stored one if that is larger.
    size: u64,
    dirty: RefCell<BTreeMap<u64, Dirty>>,
}

impl File {
    fn new(ino: Ino) -> Result<Self> {
        Ok(Self {
            handle: hinted(ino)?,
            emptied: Emptied::default(),
            was_emptied: false,
            size: 0,
            dirty: RefCell::default(),
        })
    }

    /// Changes the blocks one by one, as far as there is room for them.
    fn write(&mut self, volume: &Volume, stored: &Node, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset + bytes.len() as u64;
        let dirty = self.dirty.get_mut();
        for index in offset / BLOCK..end.div_ceil(BLOCK) {
            let (mut block, credit, mut due) = match dirty.get(&index) {
                Some(old) => (*old.data.0, old.credit, old.due),
                None => {
                    let reservation = volume.reserve_block(stored.inode.ino, FileBlock(index))?;
                    (stored.block(index), reservation.park(), None)
                }
            };
            let (from, to) = (offset.max(index * BLOCK), end.min((index + 1) * BLOCK));
            let part = &bytes[(from - offset) as usize..(to - offset) as usize];
            block[(from % BLOCK) as usize..][..part.len()].copy_from_slice(part);
            if to > stored.inode.size {
                let appended = Due::Appended(from.max(stored.inode.size));
                due = Some(due.map_or(appended, |due| due.min(appended)));
            }
            let data = Data::padded(&block);
            dirty.insert(index, Dirty { data, credit, due });
            self.size = self.size.max(to);
        }
        Ok(())
    }

    fn drop_blocks(&self, volume: &Volume, blocks: Range<u64>) {
        self.dirty.borrow_mut().retain(|index, block| {
            let is_dropped = blocks.contains(index);
            if is_dropped {
                drop(volume.redeem(block.credit));
            }
            !is_dropped
        });
    }

    fn truncate(&mut self, volume: &Volume, size: u64) {
        self.drop_blocks(volume, size.div_ceil(BLOCK)..u64::MAX);
        if let Some(tail) = self.dirty.get_mut().get_mut(&(size / BLOCK)) {
            tail.data = Data::padded(&tail.data.0[..(size % BLOCK) as usize]);
            tail.due = tail.due.filter(|due| *due < Due::Appended(size));
        }
        self.size = size;
        self.was_emptied |= size == 0;
    }

    fn publish(&mut self) {
        for block in self.dirty.get_mut().values_mut() {
            block.due = Some(Due::Published);
        }
    }
}

/// The dirty blocks of a mount.
#[derive(Default)]
pub struct PageCache {
    /// What is not called.
    pub left_out: Option<Policy>,
    files: BTreeMap<Ino, File>,
    /// What writeback has done, and the promises that were open after each step.
    steps: RefCell<Vec<(Op, Vec<Promise>)>>,
}

/// One inode of a [`PageCache`], as the engine's policy sees it.
pub struct Cached<'a> {
    cache: &'a PageCache,
    volume: &'a Volume,
    stored: &'a Node,
    file: Option<&'a File>,
}

impl CachedFile for Cached<'_> {
    type Error = Error;

    fn ino(&self) -> Ino {
        self.stored.inode.ino
    }

    fn size(&self) -> u64 {
        let cached = self.file.map_or(0, |file| file.size);
        cached.max(self.stored.inode.size)
    }

    fn links(&self) -> u32 {
        self.stored.inode.links
    }

    fn has_dirty_blocks(&self) -> bool {
        !self.dirty_in(0..u64::MAX).is_empty()
    }

    fn next_dirty(&self, blocks: Range<FileBlock>) -> Option<Range<FileBlock>> {
        /// Like a folio, a run is short, so that the engine has to join them.
        const LONGEST_RUN: u64 = 3;
        let dirty = self.dirty_in(blocks.start.0..blocks.end.0);
        let run = dirty.chunk_by(|left, right| left + 1 == *right).next()?;
        Some(FileBlock(run[0])..FileBlock(run[0]) + LONGEST_RUN.min(run.len() as u64))
    }

    fn write_back(&self, mut bytes: Range<u64>) -> Result<()> {
        let Some(file) = self.file.filter(|_| !bytes.is_empty()) else {
            return Ok(());
        };
        if self.cache.keeps(Policy::AppendedFirst) {
            bytes.start = bytes.start.min(self.volume.appended_from(self.ino()));
        }
        let indexes = self.dirty_in(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK));
        for batch in indexes.chunks(MAX_BATCH) {
            let (mut blocks, mut contents) = (Vec::new(), Vec::new());
            for index in batch {
                let block = file.dirty.borrow_mut().remove(index).expect("a block");
                blocks.push(DirtyBlock {
                    index: FileBlock(*index),
                    data: Arc::new(Block::copy_of(&block.data.0[..])?)?,
                    reservation: self.volume.redeem(block.credit),
                });
                contents.push((*index, block.data));
            }
            let size = self.size();
            self.cache.log(Op::WriteBlocks(self.ino(), contents, size));
            self.volume.write_blocks(&file.handle, &mut blocks, size)?;
        }
        Ok(())
    }
}

impl Cached<'_> {
    fn dirty_in(&self, blocks: Range<u64>) -> Vec<u64> {
        self.file.map_or(Vec::new(), |file| {
            let dirty = file.dirty.borrow();
            let indexes = dirty.keys().copied();
            indexes.filter(|index| blocks.contains(index)).collect()
        })
    }

    /// The runs of bytes that seeking finds to be data.
    pub fn data(&self) -> Result<Vec<Range<u64>>> {
        let (mut runs, mut end) = (Vec::new(), 0);
        while let Some(start) = self.volume.seek_data(View::LIVE, self, end)? {
            let hole = self.volume.seek_hole(View::LIVE, self, start)?;
            end = hole.expect("a hole after the data");
            assert!(start < end, "the data at {start} is a hole too");
            runs.push(start..end);
        }
        Ok(runs)
    }

    /// Panics unless seeking finds the written and the dirty blocks, and nothing else.
    fn check_seeks(&self) -> Result<()> {
        let mut expected = self.dirty_in(0..u64::MAX);
        let mut next = FileBlock(0);
        while let Some(span) = self.volume.next_span(View::LIVE, self.ino(), next)? {
            next = span.index + span.len;
            expected.extend((span.index.0..next.0).filter(|_| !span.unwritten));
        }
        expected.retain(|index| index * BLOCK < self.size());
        expected.sort_unstable();
        expected.dedup();
        let expected: Vec<Range<u64>> = expected
            .chunk_by(|left, right| left + 1 == *right)
            .map(|run| run[0] * BLOCK..self.size().min((run[run.len() - 1] + 1) * BLOCK))
            .collect();
        let found = self.data()?;
        assert_eq!(found, expected, "the data of {:?}", self.ino());
        for offset in self.stored.blocks.keys().map(|index| index * BLOCK) {
            let is_found = found.iter().any(|run| run.contains(&offset));
            assert!(is_found, "the model's data at {offset} is taken for a hole");
        }
        Ok(())
    }

    fn prepare_size(&self, size: Option<u64>) -> Result<()> {
        if self.cache.keeps(Policy::Size) {
            self.volume.prepare_size(self, size)?;
        }
        Ok(())
    }

    fn prepare_punch(&self, blocks: &Range<u64>) -> Result<()> {
        let Some(file) = self.file else {
            return Ok(());
        };
        file.drop_blocks(self.volume, blocks.clone());
        let attributes = self.volume.prepare_punch(self, file_blocks(blocks))?;
        // `Op::Punch` carries no size, so that is a step of its own here.
        self.cache.log(Op::SetAttributes(self.ino(), attributes));
        self.volume.set_attributes(self.ino(), &attributes)?;
        Ok(())
    }
}

impl PageCache {
    /// Whether `policy` is called.
    pub fn keeps(&self, policy: Policy) -> bool {
        self.left_out != Some(policy)
    }

    /// The inode that `volume` holds as `stored`.
    pub fn open<'a>(&'a self, volume: &'a Volume, stored: &'a Node) -> Cached<'a> {
        Cached {
            cache: self,
            volume,
            stored,
            file: self.files.get(&stored.inode.ino),
        }
    }

    /// What programs may expect of the blocks that are dirty now.
    pub fn promises(&self) -> Vec<Promise> {
        let mut promises = Vec::new();
        for (ino, file) in &self.files {
            promises.extend(file.dirty.borrow().iter().filter_map(|(index, block)| {
                Some(Promise {
                    ino: *ino,
                    index: *index,
                    data: block.data.clone(),
                    due: block.due?,
                })
            }));
        }
        promises
    }

    fn log(&self, op: Op) {
        let promises = self.promises();
        self.steps.borrow_mut().push((op, promises));
    }

    /// Hands over what [`PageCache::prepare`] has changed in the engine, for the model to follow.
    pub fn take_steps(&mut self) -> Vec<(Op, Vec<Promise>)> {
        self.steps.take()
    }

    /// Does the writeback that comes before `op`, on a volume that holds `tree`.
    pub fn prepare(&self, op: &Op, volume: &Volume, tree: &Tree) -> Result<()> {
        let open = |ino: &Ino| self.open(volume, &tree.nodes[ino]);
        match op {
            Op::Rename(old, new, mode) if self.keeps(Policy::Rename) => {
                let [moved, displaced] = [old, new].map(|it| tree.find(it).as_ref().map(open));
                moved.map_or(Ok(()), |moved| {
                    volume.prepare_rename(&moved, displaced.as_ref(), *mode == Rename::Exchange)
                })
            }
            Op::Link(_, ino) if self.keeps(Policy::Link) => volume.prepare_link(&open(ino)),
            Op::Close(ino) if self.keeps(Policy::Close) => {
                let file = self.files.get(ino);
                file.map_or(Ok(()), |it| volume.close_writer(&open(ino), &it.emptied))
            }
            Op::Truncate(ino, size) => open(ino).prepare_size(Some(*size)),
            Op::SetAttributes(ino, attributes) => open(ino).prepare_size(attributes.min_size),
            Op::Preallocate(ino, blocks, size) => {
                let bytes = blocks.start * BLOCK..blocks.end * BLOCK;
                volume.prepare_preallocate(&open(ino), bytes, *size)?;
                Ok(())
            }
            Op::Punch(ino, blocks) => open(ino).prepare_punch(blocks),
            Op::CloneRange {
                source,
                range,
                target,
                to,
                min_size,
            } => {
                open(source).write_back(WHOLE_FILE)?;
                open(target).prepare_size(Some(*min_size))?;
                open(target).write_back(to * BLOCK..(to + range.end - range.start) * BLOCK)
            }
            Op::WriteBack(ino, bytes) => open(ino).write_back(bytes.clone()),
            Op::WriteBlocks(ino, ..)
            | Op::WriteAt(ino, ..)
            | Op::Defrag(ino, _)
            | Op::Fsync(ino, _)
            | Op::Collapse(ino, _)
            | Op::InsertHole(ino, _) => open(ino).write_back(WHOLE_FILE),
            Op::CreateSnapshot(_) | Op::RollBack(_) | Op::Remount | Op::Reopen => {
                let mut files = self.files.keys().map(open);
                files.try_for_each(|file| file.write_back(WHOLE_FILE))
            }
            Op::Seek(ino) => open(ino).check_seeks(),
            _ => Ok(()),
        }
    }

    /// Runs `op` itself, and keeps the cache in step if it succeeds.
    pub fn run(&mut self, op: &Op, volume: &Volume, tree: &Tree, now: Timestamp) -> Result<()> {
        match op {
            Op::Write(ino, offset, bytes) => {
                let stored = &tree.nodes[ino];
                let offset = offset.unwrap_or(self.open(volume, stored).size());
                if !self.files.contains_key(ino) {
                    self.files.insert(*ino, File::new(*ino)?);
                }
                let file = self.files.get_mut(ino).expect("a file");
                file.write(volume, stored, offset, bytes)
            }
            Op::Truncate(ino, size) if self.files.contains_key(ino) => {
                let old_size = self.open(volume, &tree.nodes[ino]).size();
                let file = self.files.get_mut(ino).expect("a file");
                let modified = Attributes::modified(now);
                volume.set_size((&file.handle, &file.emptied), old_size, *size, &modified)?;
                file.truncate(volume, *size);
                Ok(())
            }
            _ => op.run(volume, now).map(|()| self.follow(op, volume, tree)),
        }
    }

    /// Takes in that `op` has been done to `tree`.
    fn follow(&mut self, op: &Op, volume: &Volume, tree: &Tree) {
        let mut change = |ino: Option<Ino>, change: &dyn Fn(&mut File)| {
            if let Some(file) = ino.and_then(|ino| self.files.get_mut(&ino)) {
                change(file);
            }
        };
        match op {
            Op::Rename(old, new, mode) if tree.find(new).is_some() => {
                change(tree.find(old), &File::publish);
                let swapped = tree.find(new).filter(|_| *mode == Rename::Exchange);
                change(swapped, &File::publish);
            }
            Op::Link(_, ino) if tree.nodes[ino].inode.links == 0 => {
                change(Some(*ino), &File::publish);
            }
            Op::Close(ino) if tree.nodes[ino].inode.links > 0 => change(Some(*ino), &|file| {
                let has_contents = file.size.max(tree.nodes[ino].inode.size) > 0;
                if has_contents && std::mem::take(&mut file.was_emptied) {
                    file.publish();
                }
            }),
            Op::Collapse(ino, _) => change(Some(*ino), &|file| file.size = 0),
            Op::Release(ino) => {
                if let Some(file) = self.files.remove(ino) {
                    file.drop_blocks(volume, 0..u64::MAX);
                }
            }
            // No file stays open through these.
            Op::RollBack(_) | Op::Reopen | Op::Abandon => self.files.clear(),
            _ => {}
        }
    }
}
