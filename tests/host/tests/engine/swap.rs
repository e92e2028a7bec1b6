// SPDX-License-Identifier: GPL-2.0

//! The erase blocks that are lent to a swap file.

use crate::support::{create, expect_noise, fill, open, settle, write_noise};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::{Attributes, Error, FileBlock, FileHandle, Layout, Loan, Options, Result, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume_with, fsck, START};
use ssdfs_tests::{Flash, Shape, MIB};

const BYTES: u64 = 16 * MIB;

fn with_swap_file(features: Features) -> (Flash, Volume, FileHandle) {
    let (flash, volume) = fresh_volume_with(
        Shape::plain(64 * MIB).overwriting(),
        features,
        Options::default(),
    );
    let file = create(&volume, "swap").unwrap();
    (volume.write_at(&file, 0, &vec![0; BYTES as usize])).unwrap();
    write_noise(&volume, &file, 9, 0..1).unwrap();
    (flash, volume, file)
}

fn borrow(volume: &Volume, file: &FileHandle) -> Result<Loan> {
    volume.begin_swap(file, BYTES, PAGE_SIZE as u64)
}

/// What the device holds of `loan`.
fn contents(flash: &Flash, loan: &Loan) -> Vec<u8> {
    let (image, mut all) = (flash.image(), Vec::new());
    for range in loan.ranges() {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        image.read(range.start, &mut bytes);
        all.extend(bytes);
    }
    all
}

#[test]
fn a_full_and_busy_volume_leaves_a_loan_alone_and_can_lend_again() {
    for features in [Features::default(), Layout::PARITY] {
        let (flash, volume, swap) = with_swap_file(features);
        let loan = borrow(&volume, &swap).unwrap();
        let before = contents(&flash, &loan);
        assert!(before.len() as u64 >= BYTES);
        let file = create(&volume, "file").unwrap();
        let blocks = fill(&volume, &file, 0);
        for salt in 1..4 {
            write_noise(&volume, &file, salt, 0..blocks).unwrap();
        }
        settle(&volume);
        assert!(contents(&flash, &loan) == before);
        let smaller = volume.admin().resize(60 * MIB);
        assert!(matches!(smaller, Err(Error::Invalid(_))), "{smaller:?}");

        // After a cut, and then after `swapoff`.
        let (_flash, rebooted) = open(flash.cut());
        fsck(&rebooted);
        rebooted.make_writable(true).unwrap();
        volume.end_swap(loan);
        for volume in [&rebooted, &volume] {
            let again = borrow(volume, &FileHandle::new(swap.ino()).unwrap()).unwrap();
            expect_noise(volume, swap.ino(), 0..1, |_| 9);
            expect_noise(volume, file.ino(), 0..blocks, |_| 3);
            volume.end_swap(again);
        }
    }
}

#[test]
fn a_snapshot_does_not_stand_in_the_way() {
    let (_flash, volume, swap) = with_swap_file(Features::default());
    volume.admin().create_snapshot(b"first", START).unwrap();
    let loan = borrow(&volume, &swap).unwrap();
    volume.admin().create_snapshot(b"second", START).unwrap();
    volume.end_swap(loan);
    volume.sync().unwrap();
    fsck(&volume);
}

#[test]
fn holes_and_shared_blocks_are_refused_by_name() {
    let (_flash, volume, swap) = with_swap_file(Features::default());
    let (block, unchanged) = (FileBlock(100)..FileBlock(101), Attributes::default());
    let (clone, is) = (
        create(&volume, "clone").unwrap(),
        |words: &str| matches!(borrow(&volume, &swap), Err(Error::Invalid(why)) if why.contains(words)),
    );
    let size = Attributes {
        min_size: Some(BLOCK),
        ..unchanged
    };
    (volume.clone_range(&swap, block.clone(), &clone, FileBlock(0), &size)).unwrap();
    assert!(is("shares blocks"));
    volume.punch(&swap, block, &unchanged).unwrap();
    assert!(is("holes"));
}
