// SPDX-License-Identifier: GPL-2.0

//! Long calls whose task is being killed. Those that can stop half way do, and the others finish.

use crate::support::{create, expect_noise, write_noise};
use ssdfs_core::platform::faults::kill_when;
use ssdfs_core::{Attributes, Error, FileBlock, FileHandle, Options, Result, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::{Shape, MIB};

const BLOCKS: u64 = 1000;

/// A file of `BLOCKS` in which every other block is a hole, so that changing it takes many steps.
fn comb() -> (Volume, FileHandle) {
    let (_, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let file = create(&volume, "comb").unwrap();
    for index in (1..BLOCKS).step_by(2) {
        write_noise(&volume, &file, 0, index..index + 1).unwrap();
    }
    (volume, file)
}

fn killed<T>(work: impl FnOnce() -> Result<T>) -> Option<Error> {
    kill_when(|| true, work).err()
}

fn size_and_blocks(volume: &Volume, file: &FileHandle) -> (u64, u64) {
    let inode = volume.inode(View::LIVE, file.ino()).unwrap();
    (inode.size / BLOCK, inode.blocks)
}

#[test]
fn a_clone_stops_and_its_size_covers_what_was_cloned() {
    let (volume, source) = comb();
    let target = create(&volume, "target").unwrap();
    let whole = Attributes {
        min_size: Some(BLOCKS * BLOCK),
        ..Attributes::default()
    };
    let clone = || {
        volume.clone_range(
            &source,
            FileBlock(0)..FileBlock(BLOCKS),
            &target,
            FileBlock(0),
            &whole,
        )
    };

    assert_eq!(killed(clone), Some(Error::Killed));
    let (size, blocks) = size_and_blocks(&volume, &target);
    assert!((1..BLOCKS / 2).contains(&size), "{size}");
    assert_eq!(blocks, size / 2);
    for index in (1..size).step_by(2) {
        expect_noise(&volume, target.ino(), index..index + 1, |_| 0);
    }
    fsck(&volume);

    clone().unwrap();
    assert_eq!(size_and_blocks(&volume, &target), (BLOCKS, BLOCKS / 2));
}

#[test]
fn a_preallocation_stops() {
    let (volume, file) = comb();
    let outcome = killed(|| {
        volume.preallocate(
            &file,
            FileBlock(0)..FileBlock(BLOCKS),
            &Attributes::default(),
        )
    });
    assert_eq!(outcome, Some(Error::Killed));
    let (_, blocks) = size_and_blocks(&volume, &file);
    assert!((BLOCKS / 2 + 1..BLOCKS).contains(&blocks), "{blocks}");
    fsck(&volume);
}

#[test]
fn a_trim_stops_and_leaves_the_volume_writable() {
    let (volume, file) = comb();
    let outcome = killed(|| volume.admin().trim(0..u64::MAX));
    assert_eq!(outcome, Some(Error::Killed));
    write_noise(&volume, &file, 0, 0..1).unwrap();
}

#[test]
fn shifts_and_punches_finish() {
    let (volume, file) = comb();
    let none = Attributes::default();
    assert_eq!(
        killed(|| volume.insert_hole(&file, FileBlock(0)..FileBlock(7), &none)),
        None
    );
    assert_eq!(
        killed(|| volume.collapse(&file, FileBlock(0)..FileBlock(7), &none)),
        None
    );
    for index in (1..BLOCKS).step_by(2) {
        expect_noise(&volume, file.ino(), index..index + 1, |_| 0);
    }
    assert_eq!(
        killed(|| volume.punch(&file, FileBlock(0)..FileBlock(BLOCKS), &none)),
        None
    );
    assert_eq!(size_and_blocks(&volume, &file), (BLOCKS, 0));
}
