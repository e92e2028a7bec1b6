// SPDX-License-Identifier: GPL-2.0

//! Telling which blocks of a page have changed.

use crate::support::{create, noise, open, write_noise};
use ssdfs_core::format::{BLOCK_SIZE, PAGE_SIZE};
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{Attributes, Credit, DirtyBlock, FileBlock, FileHandle, Options, Volume};
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;

/// Compares the file's first blocks with `contents`, each padded with zeros.
fn unchanged(volume: &Volume, file: &FileHandle, contents: &[&[u8]]) -> Vec<bool> {
    let block = |(index, bytes): (u64, &&[u8])| DirtyBlock {
        index: FileBlock(index),
        data: Arc::new(Block::copy_of(bytes).unwrap()).unwrap(),
        reservation: volume.redeem(Credit::InPlace),
    };
    let blocks: Vec<DirtyBlock<'_>> = (0..).zip(contents).map(block).collect();
    let blocks: Vec<&DirtyBlock<'_>> = blocks.iter().collect();
    volume.find_unchanged(file, &blocks).unwrap().to_vec()
}

#[test]
fn every_kind_of_block_is_unchanged_only_if_it_reads_the_same() {
    for cache_blocks in [0, 100] {
        let options = Options {
            cache_blocks,
            ..Options::default()
        };
        let (_flash, volume) = fresh_volume(SMALLEST, options);
        let file = create(&volume, "file").unwrap();
        volume.write_at(&file, 0, b"inline").unwrap();
        write_noise(&volume, &file, 0, 1..3).unwrap();
        let (held, none) = (FileBlock(3)..FileBlock(4), Attributes::default());
        volume.preallocate(&file, held, &none).unwrap();
        volume.sync().unwrap();
        write_noise(&volume, &file, 1, 2..3).unwrap();

        let (stored, replaced, staged) = (noise(0, 1), noise(0, 2), noise(1, 2));
        let same: [&[u8]; 5] = [b"inline", &stored, &staged, b"", b""];
        assert_eq!(unchanged(&volume, &file, &same), [true; 5]);
        let other: [&[u8]; 5] = [b"inline!", &stored[..4000], &replaced, b"1", b"inline"];
        assert_eq!(unchanged(&volume, &file, &other), [false; 5]);
        assert_eq!(unchanged(&volume, &file, &[b""]), [false]);
    }
}

#[test]
fn a_second_comparison_reads_nothing() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..2).unwrap();
    volume.sync().unwrap();
    let reads = [(); 2].map(|()| {
        let before = flash.traffic().reads;
        let found = unchanged(&volume, &file, &[&noise(0, 0), b"new"]);
        assert_eq!(found, [true, false]);
        flash.traffic().reads - before
    });
    assert_eq!(reads, [1, 0]);
}

#[test]
fn a_damaged_block_counts_as_changed() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..1).unwrap();
    volume.close().unwrap();
    let (mut image, mut block) = (flash.image(), [0; BLOCK_SIZE]);
    let offset = (0..SMALLEST.size).step_by(PAGE_SIZE).find(|offset| {
        image.read(*offset, &mut block);
        block[..] == noise(0, 0)
    });
    image.flip(offset.unwrap(), 1);
    let (_flash, volume) = open(image);
    assert_eq!(unchanged(&volume, &file, &[&noise(0, 0)]), [false]);
}
