// SPDX-License-Identifier: GPL-2.0

//! The room that compression gives, and what diffs cost a reader.

use crate::support::{create, expect_noise, noise, open, write_noise};
use fastrand::Rng;
use ssdfs_core::format::inode::{Ino, Timestamp};
use ssdfs_core::format::{BLOCK_SIZE, SEGMENT_BLOCKS};
use ssdfs_core::{Error, Options, View};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::{Shape, MIB};
use std::fs;

/// The engine's own source files.
fn source_files() -> Vec<Vec<u8>> {
    let engine = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fs/ssdfs_rs/engine");
    let layers = ["btree", "flash", "format", "namespace", "segment"];
    let entries = layers
        .iter()
        .flat_map(|it| fs::read_dir(format!("{engine}/{it}")).unwrap());
    let mut files: Vec<_> = entries
        .filter_map(|it| fs::read(it.unwrap().path()).ok())
        .collect();
    files.sort();
    files
}

#[test]
fn a_volume_of_256_mib_holds_512_of_source_and_noise_over_it_ends_in_no_space() {
    let (flash, volume) = fresh_volume(Shape::plain(256 * MIB), Options::default());
    let (sources, mut files, mut total) = (source_files(), Vec::new(), 0);
    for source in sources.iter().cycle() {
        let file = create(&volume, &files.len().to_string()).unwrap();
        volume.write_at(&file, 0, source).unwrap();
        files.push((file, source));
        total += source.len() as u64;
        if total > 512 * MIB {
            break;
        }
    }

    let noise_for = |nth: usize, len: usize| -> Vec<u8> {
        let blocks = 0..len.div_ceil(BLOCK_SIZE) as u64;
        blocks
            .map(|index| noise(nth as u64, index))
            .collect::<Vec<_>>()
            .concat()[..len]
            .into()
    };
    let refused = files.iter().enumerate().position(|(nth, (file, source))| {
        let written = volume.write_at(file, 0, &noise_for(nth, source.len()));
        written
            .inspect_err(|error| assert_eq!(*error, Error::NoSpace))
            .is_err()
    });
    let refused = refused.expect("the noise has fitted");
    volume.sync().unwrap();

    let (_, recovered) = open(flash.cut());
    for (nth, (file, source)) in files.iter().enumerate() {
        let mut seen = vec![0; source.len()];
        assert_eq!(
            recovered.read_at(View::LIVE, file.ino(), 0, &mut seen),
            Ok(source.len())
        );
        let new = noise_for(nth, source.len());
        for (seen, (old, new)) in seen
            .chunks(BLOCK_SIZE)
            .zip(source.chunks(BLOCK_SIZE).zip(new.chunks(BLOCK_SIZE)))
        {
            assert!(
                nth >= refused && seen == old || nth <= refused && seen == new,
                "file {nth}"
            );
        }
    }
    fsck(&recovered);
    assert_eq!(flash.reports(), [""; 0]);
}

#[test]
fn the_last_changes_to_a_deleted_inode_are_not_written() {
    let pages_to_delete = |now: fn(u32) -> Timestamp| {
        let (flash, volume) = fresh_volume(Shape::plain(512 * MIB), Options::default());
        for nth in 0..4000 {
            create(&volume, &nth.to_string()).unwrap();
        }
        volume.sync().unwrap();
        let before = flash.traffic().bytes_written;
        for nth in (0..4000).step_by(2) {
            let gone = volume.unlink(Ino::ROOT, nth.to_string().as_bytes(), now(nth));
            volume.release(gone.unwrap().inode.ino).unwrap();
        }
        volume.sync().unwrap();
        fsck(&open(flash.cut()).1);
        (flash.traffic().bytes_written - before) / BLOCK
    };
    let later = |nth: u32| Timestamp {
        seconds: Rng::with_seed(nth.into()).i64(0..),
        nanoseconds: nth,
    };
    assert!(pages_to_delete(later) <= pages_to_delete(|_| START) + 1);
}

/// A volume that caches its metadata, but has no room for a chunk of pages.
fn open_without_chunks(image: ssdfs_tests::Image) -> (ssdfs_tests::Flash, ssdfs_core::Volume) {
    let (flash, volume) = open(image);
    volume.admin().set_options(Options {
        cache_blocks: 63,
        ..Options::default()
    });
    (flash, volume)
}

fn a_cold_read_takes_four_device_reads_at_most(blocks: u64, updates: u32) {
    let (flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let file = create(&volume, "table").unwrap();
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    let mut contents: Vec<u8> = (0..blocks).flat_map(|index| noise(0, index)).collect();
    let mut rng = Rng::with_seed(0);
    for nth in 1..=updates {
        let at = rng.usize(..contents.len() / 64) * 64;
        rng.fill(&mut contents[at..at + 64]);
        volume
            .write_at(&file, at as u64, &contents[at..at + 64])
            .unwrap();
        if nth % 50 == 0 {
            volume.sync().unwrap();
        }
    }

    let (device, cold) = open_without_chunks(flash.cut());
    let cost = |index: u64| {
        let (before, mut block) = (device.traffic().reads, [0; BLOCK_SIZE]);
        cold.read_at(View::LIVE, file.ino(), index * BLOCK, &mut block)
            .unwrap();
        assert!(block == contents[index as usize * BLOCK_SIZE..][..BLOCK_SIZE]);
        device.traffic().reads - before
    };
    // The first pass caches the metadata.
    (0..blocks).for_each(|index| _ = cost(index));
    let costs: Vec<u64> = (0..blocks).map(cost).collect();
    println!("{} reads for {blocks} blocks", costs.iter().sum::<u64>());
    assert!(costs.iter().all(|cost| (1..=4).contains(cost)), "{costs:?}");
    assert!(costs.iter().any(|cost| *cost > 1), "no block has diffs");
}

#[test]
fn a_read_is_bounded_after_30000_small_updates() {
    a_cold_read_takes_four_device_reads_at_most(256, 30_000);
}

#[test]
#[ignore = "slow"]
fn a_read_is_bounded_after_a_million_small_updates() {
    a_cold_read_takes_four_device_reads_at_most(4096, 1_000_000);
}

#[test]
fn a_reader_that_goes_in_order_gets_the_offset_table_in_few_requests() {
    const SEGMENTS: u64 = 64;
    let (flash, volume) = fresh_volume(Shape::plain(128 * MIB), Options::default());
    let file = create(&volume, "stream").unwrap();
    let blocks = SEGMENTS * SEGMENT_BLOCKS;
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    volume.close().unwrap();

    let (device, cold) = open_without_chunks(flash.cut());
    let pass = || {
        let before = device.traffic().reads;
        expect_noise(&cold, file.ino(), 0..blocks, |_| 0);
        device.traffic().reads - before
    };
    let for_metadata = pass() - pass();
    assert!((1..SEGMENTS / 3).contains(&for_metadata), "{for_metadata}");
}
