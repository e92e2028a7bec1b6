// SPDX-License-Identifier: GPL-2.0

//! Data, holes and extents, over stored and dirty blocks together.

use crate::support::noise;
use ssdfs_core::format::inode::{FileType, Ino, MAX_FILE_BLOCKS, MAX_FILE_SIZE};
use ssdfs_core::{CachedFile, FileExtent, Options, View};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::{file_blocks, Template};
use ssdfs_tests::page_cache::{Cached, WHOLE_FILE};
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{for_seeds, pick, Op, Rig};
use std::collections::BTreeSet;
use std::ops::Range;

const ALL: Range<u64> = 0..MAX_FILE_BLOCKS;

/// A volume with one file.
struct OneFile(Rig, Ino);

impl OneFile {
    fn new() -> Self {
        let mut rig = Rig::new(SMALLEST, Options::default());
        let ino = Ino(rig.model().live.next_ino);
        let template = Template::bare(FileType::Regular);
        rig.apply(&Op::CreateUnnamed(Ino::ROOT, template)).unwrap();
        Self(rig, ino)
    }

    fn apply(&mut self, op: Op) {
        self.0.apply(&op).unwrap();
    }

    fn write(&mut self, blocks: Range<u64>) {
        let bytes: Vec<u8> = blocks.clone().flat_map(|index| noise(0, index)).collect();
        self.apply(Op::Write(
            self.1,
            Some(blocks.start * BLOCK),
            (&bytes).into(),
        ));
    }

    fn write_back(&mut self) {
        self.apply(Op::WriteBack(self.1, WHOLE_FILE));
    }

    fn cached(&self) -> Cached<'_> {
        let Self(rig, ino) = self;
        rig.cache.open(&rig.volume, &rig.model().live.nodes[ino])
    }

    /// The next data and the next hole.
    fn seek(&self, offset: u64) -> [Option<u64>; 2] {
        let (volume, file) = (&self.0.volume, self.cached());
        let data = volume.seek_data(View::LIVE, &file, offset);
        [data, volume.seek_hole(View::LIVE, &file, offset)].map(Result::unwrap)
    }

    /// Up to `most` of the extents that overlap `blocks`, as text.
    fn extents(&self, blocks: Range<u64>, most: usize) -> String {
        let mut found = Vec::new();
        let report = |extent: &FileExtent, is_last: bool| {
            let kind = match extent {
                FileExtent::Delayed(_) => "delayed",
                FileExtent::Stored(span) if span.start.is_none() => "inline",
                FileExtent::Stored(span) if span.unwritten => "unwritten",
                FileExtent::Stored(span) if span.shared => "shared",
                FileExtent::Stored(_) => "written",
            };
            let Range { start, end } = extent.blocks();
            let last = if is_last { " last" } else { "" };
            found.push(format!("{}..{} {kind}{last}", start.0, end.0));
            Ok(found.len() < most)
        };
        let (volume, file) = (&self.0.volume, self.cached());
        let blocks = file_blocks(&blocks);
        volume
            .map_extents(View::LIVE, &file, blocks, report)
            .unwrap();
        found.join(", ")
    }
}

#[test]
fn seeking_finds_exactly_what_was_written_and_not_punched() {
    const BLOCKS: u64 = 200;
    const SIZE: u64 = BLOCKS * BLOCK - 5;
    for_seeds(0..4, |rng| {
        let (mut file, mut written) = (OneFile::new(), BTreeSet::new());
        let ino = file.1;
        file.apply(Op::Truncate(ino, SIZE));
        for _ in 0..100 {
            let start = rng.u64(..BLOCKS - 41);
            let blocks = start..start + pick(rng, &[1, 2, 16, 40]);
            match rng.u8(..6) {
                0 => file.apply(Op::Preallocate(ino, blocks, None)),
                1 => file.apply(Op::WriteBack(ino, start * BLOCK..blocks.end * BLOCK)),
                2 | 3 => {
                    written.retain(|index| !blocks.contains(index));
                    file.apply(Op::Punch(ino, blocks));
                }
                _ => {
                    written.extend(blocks.clone());
                    file.write(blocks);
                }
            }
            for offset in [0, rng.u64(..SIZE), rng.u64(..SIZE), SIZE - 1] {
                let expected = [true, false].map(|is_data| {
                    let mut blocks = offset / BLOCK..BLOCKS;
                    let found = blocks.find(|index| written.contains(index) == is_data);
                    found.map(|index| offset.max(index * BLOCK))
                });
                assert_eq!(file.seek(offset), expected, "from {offset}");
            }
        }
    });
}

#[test]
fn the_end_of_a_file_is_a_hole_and_nothing_lies_past_it() {
    for size in [1, BLOCK, BLOCK + 1, MAX_FILE_SIZE] {
        let mut file = OneFile::new();
        assert_eq!(file.seek(0), [None, None]);
        file.apply(Op::Write(file.1, Some(size - 1), "x".into()));
        for is_dirty in [true, false] {
            assert_eq!(file.seek(size - 1), [Some(size - 1), Some(size)]);
            assert_eq!(file.seek(size), [None, None]);
            assert_eq!(file.seek(u64::MAX), [None, None]);
            assert!(file.extents(ALL, 9).ends_with("last"));
            assert_eq!(file.cached().has_dirty_blocks(), is_dirty);
            file.write_back();
        }
    }
}

#[test]
fn dirty_blocks_are_delayed_only_where_nothing_is_stored() {
    let mut file = OneFile::new();
    file.write(4..6);
    file.write_back();
    file.write(1..40);
    file.write(50..51);
    let around = "1..4 delayed, 4..6 written, 6..40 delayed";
    assert_eq!(
        file.extents(ALL, 9),
        format!("{around}, 50..51 delayed last")
    );
    assert_eq!(file.extents(ALL, 3), around);
    assert_eq!(file.extents(2..5, 9), "2..4 delayed, 4..6 written");
    assert_eq!(file.extents(40..50, 9), "");
}

#[test]
fn only_extents_that_are_alike_are_merged() {
    let mut file = OneFile::new();
    let ino = file.1;
    file.apply(Op::Write(ino, None, "short".into()));
    file.write_back();
    assert_eq!(file.extents(ALL, 9), "0..1 inline last");
    file.apply(Op::Truncate(ino, 0));
    file.apply(Op::Preallocate(ino, 0..8, None));
    file.write(0..6);
    file.write_back();
    file.apply(Op::CloneRange {
        source: ino,
        range: 2..4,
        target: ino,
        to: 10,
        min_size: 12 * BLOCK,
    });
    assert_eq!(
        file.extents(ALL, 9),
        "0..2 written, 2..4 shared, 4..6 written, 6..8 unwritten, 10..12 shared last"
    );

    file.apply(Op::Punch(ino, 10..12));
    file.apply(Op::ReclaimSpace);
    assert_eq!(file.extents(ALL, 9), "0..6 written, 6..8 unwritten last");
}
