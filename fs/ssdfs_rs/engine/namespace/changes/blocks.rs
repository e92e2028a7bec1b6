// SPDX-License-Identifier: GPL-2.0

//! How the blocks of a file differ between two views.

use super::super::extents::Extents;
use super::super::{Inodes, Volume};
use super::pair::{Pair, Side, Sink};
use crate::engine::format::change::{blocks_kept, SealedRun, MAX_DATA_BLOCKS};
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{FileType, MAX_FILE_BLOCKS};
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::{diff, BLOCK_SIZE};
use crate::engine::{Change, FileBlock, Result};
use crate::platform::Vec;
use core::ops::Range;

/// A longer diff is not worth the receiver's read.
const MAX_PATCH: usize = BLOCK_SIZE / 2;

/// What some blocks of a file are.
pub(super) enum Content {
    Hole,
    Preallocated,
    Inline(Vec<u8>),
    Stored(Mapping),
}

/// File blocks that are all alike.
pub(super) struct Stretch {
    pub(super) blocks: Range<u64>,
    pub(super) content: Content,
}

impl Stretch {
    /// That of `side` from block `index` on.
    #[inline(never)]
    pub(super) fn at(volume: &Volume, side: &Side, index: u64) -> Result<Self> {
        volume.inspect_inode(side.view, side.inode.ino, |txn| {
            let inline = (index == 0).then(|| txn.inline(side.inode.ino));
            let inline = inline.transpose()?.flatten();
            let (end, content) = match (inline, Extents::of(txn, &side.inode)?.next(txn, index)?) {
                (Some(bytes), _) => (1, Content::Inline(bytes)),
                (_, None) => (MAX_FILE_BLOCKS, Content::Hole),
                (_, Some(it)) if it.index > index => (it.index, Content::Hole),
                (_, Some(it)) if it.state == ExtentState::Preallocated => {
                    (it.end(), Content::Preallocated)
                }
                (_, Some(it)) => (it.end(), Content::Stored(it)),
            };
            let blocks = index..end;
            Ok(Self { blocks, content })
        })
    }

    pub(super) fn has_data(&self) -> bool {
        matches!(self.content, Content::Inline(_) | Content::Stored(_))
    }

    /// Cuts it to end at `end` at the latest.
    pub(super) fn cut(&mut self, end: u64) {
        self.blocks.end = self.blocks.end.min(end);
        if let Content::Stored(mapping) = &mut self.content {
            mapping.extent.len = self.blocks.end - self.blocks.start;
        }
    }
}

/// The bytes of `blocks`, with zeros past the end of the file.
#[inline(never)]
pub(super) fn read(volume: &Volume, side: &Side, blocks: &Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    resize_zeroed(
        &mut bytes,
        (blocks.end - blocks.start) as usize * BLOCK_SIZE,
    )?;
    let offset = FileBlock(blocks.start).offset();
    volume.read_at(side.view, side.inode.ino, offset, &mut bytes)?;
    Ok(bytes)
}

/// What became of the blocks at one place.
pub(super) struct Step {
    pub(super) new: Stretch,
    pub(super) is_changed: bool,
    /// Whether they had contents before.
    pub(super) had_data: bool,
}

impl Step {
    pub(super) fn next(&self) -> Option<u64> {
        Some(self.new.blocks.end).filter(|end| *end < MAX_FILE_BLOCKS)
    }
}

impl Pair<'_> {
    /// The blocks from `index` on that have all changed, or have all not. Of changed data there are at
    /// most [`MAX_DATA_BLOCKS`]. It reads no contents.
    #[inline(never)]
    pub(super) fn step(&self, index: u64) -> Result<Step> {
        let hole = || Stretch {
            blocks: index..MAX_FILE_BLOCKS,
            content: Content::Hole,
        };
        let has_blocks = [FileType::Regular, FileType::Symlink].contains(&self.new.inode.kind);
        let (mut old, mut new, mut views) = (hole(), hole(), [self.new.view; 2]);
        if has_blocks && index < MAX_FILE_BLOCKS {
            new = Stretch::at(self.volume, self.new, index)?;
            let kept = self
                .old
                .map(|old| (old, blocks_kept(&old.inode, &self.new.inode)));
            if let Some((side, kept)) = kept.filter(|(_, kept)| index < *kept) {
                (old, views[0]) = (Stretch::at(self.volume, side, index)?, side.view);
                new.cut(old.blocks.end.min(kept));
            }
        }
        let is_same = match (&old.content, &new.content) {
            (Content::Hole, Content::Hole) | (Content::Preallocated, Content::Preallocated) => true,
            (Content::Inline(old), Content::Inline(new)) => **old == **new,
            (Content::Stored(before), &Content::Stored(now))
                if (before.extent.start, before.state.kept())
                    == (now.extent.start, now.state.kept()) =>
            {
                let index_of = &self.volume.store.parts.index;
                let (is_same, len) = index_of.read(|state| state.compare(views, now.extent))?;
                new.cut(index + len);
                is_same
            }
            _ => false,
        };
        if !is_same && new.has_data() {
            self.cut_between_runs(&mut new)?;
        }
        Ok(Step {
            new,
            is_changed: !is_same,
            had_data: old.has_data(),
        })
    }

    /// Cuts `stretch` to what one change can have. An encrypted run goes whole, so it is not split.
    #[inline(never)]
    fn cut_between_runs(&self, stretch: &mut Stretch) -> Result<()> {
        let mut end = stretch.blocks.start + MAX_DATA_BLOCKS;
        if end < stretch.blocks.end && has_sealed_blocks(&self.new.inode) {
            let run =
                (self.volume).run_around(self.new.view, self.new.inode.ino, FileBlock(end))?;
            end = run.map_or(end, |run| run.start.0.max(stretch.blocks.start + 1));
        }
        stretch.cut(end);
        Ok(())
    }

    /// Gives `sink` the changes of a `step`.
    #[inline(never)]
    pub(super) fn describe(&self, step: &Step, sink: &mut Sink<'_>) -> Result<()> {
        let blocks = step.new.blocks.clone();
        match &step.new.content {
            _ if !step.is_changed => Ok(()),
            Content::Hole => sink(Change::Hole(blocks)),
            Content::Preallocated => sink(Change::Preallocated(blocks)),
            Content::Stored(mapping) if has_sealed_blocks(&self.new.inode) => {
                let described = self.describe_sealed(mapping, sink);
                self.volume.blame(self.new.inode.ino, described)
            }
            _ => self.describe_data(&blocks, self.old.filter(|_| step.had_data), sink),
        }
    }

    #[inline(never)]
    fn describe_data(
        &self,
        blocks: &Range<u64>,
        old: Option<&Side>,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let new = read(self.volume, self.new, blocks)?;
        // What cannot be read any more is no reason not to replace it.
        let old = old.and_then(|old| read(self.volume, old, blocks).ok());
        let len = (self.new.inode.size).saturating_sub(FileBlock(blocks.start).offset());
        let (len, mut sent) = (len.min(new.len() as u64) as usize, 0);
        let mut send_until = |end: usize, sink: &mut Sink<'_>| {
            let start = core::mem::replace(&mut sent, end + BLOCK_SIZE);
            let index = blocks.start + (start / BLOCK_SIZE) as u64;
            match new.get(start..end.min(len)) {
                None | Some([]) => Ok(()),
                Some(bytes) => sink(Change::Data(index, bytes)),
            }
        };
        let olds = old.iter().flat_map(|old| old.chunks(BLOCK_SIZE));
        for (nth, (before, now)) in olds.zip(new.chunks(BLOCK_SIZE)).enumerate() {
            if let Some(patch) = diff::encode(before, now, MAX_PATCH)? {
                send_until(nth * BLOCK_SIZE, sink)?;
                if !patch.is_empty() {
                    sink(Change::Patch(blocks.start + nth as u64, &patch))?;
                }
            }
        }
        send_until(len, sink)
    }

    #[inline(never)]
    fn describe_sealed(&self, mapping: &Mapping, sink: &mut Sink<'_>) -> Result<()> {
        let (mut blocks, mut runs) = (Vec::new(), Vec::new());
        (0..mapping.extent.len).try_for_each(|nth| blocks.push(mapping.extent.start.plus(nth)))?;
        let reader = self.volume.store.reader();
        reader.read_pieces(self.new.view, &blocks, &mut |nth, row, piece| {
            if !runs.iter().any(|(address, _, _)| *address == row.address) {
                let run = SealedRun {
                    index: mapping.index + nth as u64,
                    blocks: row.form.blocks,
                    used: 0,
                    kept: mapping.state.kept() as u16,
                    bytes: &[],
                };
                runs.push((row.address, run, Vec::copy_of(piece)?))?;
            }
            let own = runs.iter_mut().filter(|it| it.0 == row.address);
            own.for_each(|(_, run, _)| run.used |= 1 << row.part);
            Ok(())
        })?;
        let mut runs = runs.iter();
        runs.try_for_each(|(_, run, bytes)| sink(Change::Sealed(SealedRun { bytes, ..*run })))
    }
}
