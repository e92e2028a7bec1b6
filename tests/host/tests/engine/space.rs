// SPDX-License-Identifier: GPL-2.0

//! Honest space, and a collector that keeps up and knows when to stop.

use crate::support::{create, delete, expect_noise, fill, noise, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::Codec;
use ssdfs_core::{Attributes, Error, FileBlock, FileHandle, Options, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CRAMPED, SHAPES, SMALLEST};
use ssdfs_tests::{for_seeds, Op, Scenario, Shape, MIB};

fn free_blocks(volume: &Volume) -> u64 {
    volume.usage(View::LIVE).unwrap().free_blocks
}

#[test]
fn ten_times_the_volume_can_be_written_and_deleted() {
    for shape in [SMALLEST, CRAMPED] {
        let (flash, volume) = fresh_volume(shape, Options::default());
        let (empty, mut written) = (free_blocks(&volume), 0);
        while written * BLOCK < 10 * shape.geometry().peb_size * u64::from(shape.geometry().pebs) {
            let file = create(&volume, "file").unwrap();
            let blocks = fill(&volume, &file, written);
            assert!(
                blocks >= empty,
                "{blocks} of {empty} blocks, after {written}"
            );
            expect_noise(&volume, file.ino(), blocks - 50..blocks, |_| written);
            delete(&volume, "file").unwrap();
            written += blocks;
        }
        settle(&volume);
        assert_eq!(free_blocks(&volume), empty);
        fsck(&open(flash.cut()).1);
    }
}

#[test]
fn zeros_take_their_full_size_without_compression() {
    let options = Options {
        codec: Codec::None,
        ..Options::default()
    };
    let (_flash, volume) = fresh_volume(CRAMPED, options);
    let (file, free) = (create(&volume, "file").unwrap(), free_blocks(&volume));
    volume
        .write_at(&file, 0, &[0; 64 * BLOCK as usize])
        .unwrap();
    settle(&volume);
    assert!(free - free_blocks(&volume) >= 62);
}

#[test]
fn what_df_shows_can_be_written_on_every_shape() {
    for shape in SHAPES.iter().filter(|shape| shape.size <= 64 * MIB) {
        let (flash, volume) = fresh_volume(*shape, Options::default());
        let file = create(&volume, "file").unwrap();
        let free = free_blocks(&volume);
        let blocks = fill(&volume, &file, 0);
        assert!(
            (free..=free + free / 20).contains(&blocks),
            "{blocks} of {free} on {shape:?}"
        );
        assert_eq!(free_blocks(&volume), 0);
        volume.sync().unwrap();
        expect_noise(&open(flash.cut()).1, file.ino(), 0..blocks, |_| 0);
    }
}

#[test]
fn what_df_shows_can_be_written_on_an_aged_volume() {
    for_seeds(0..6, |rng| {
        let mut rig = ssdfs_tests::Rig::new(CRAMPED, Options::default());
        rig.run(&mut Scenario::Fragmented.workload(rng), 1000)
            .unwrap();
        let file = create(&rig.volume, "file").unwrap();
        let free = free_blocks(&rig.volume);
        let blocks = fill(&rig.volume, &file, 0);
        assert!(blocks >= free, "{blocks} of {free}");
    });
}

#[test]
fn one_file_fills_three_quarters_of_64_mib() {
    let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let blocks = fill(&volume, &create(&volume, "file").unwrap(), 0);
    assert!(blocks * BLOCK >= 48 * MIB, "{blocks} blocks");
}

#[test]
fn a_full_volume_is_overwritten_at_random_without_end() {
    for shape in [SMALLEST, CRAMPED] {
        let (flash, volume) = fresh_volume(shape, Options::default());
        let (file, mut rng) = (create(&volume, "file").unwrap(), Rng::with_seed(0));
        let blocks = fill(&volume, &file, 0);
        let mut salts = vec![0; blocks as usize];
        for salt in 1..3 * blocks {
            let index = rng.u64(..blocks);
            write_noise(&volume, &file, salt, index..index + 1).unwrap();
            salts[index as usize] = salt;
            if salt % 50 == 0 {
                volume.sync().unwrap();
            }
        }
        volume.sync().unwrap();
        let (_, recovered) = open(flash.cut());
        expect_noise(&recovered, file.ino(), 0..blocks, |index| {
            salts[index as usize]
        });
        fsck(&recovered);
    }
}

#[test]
fn unlink_and_truncate_work_on_a_full_volume_even_with_a_snapshot() {
    const FILES: u64 = 300;
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let empty = free_blocks(&volume);
    let files: Vec<_> = (0..FILES)
        .map(|nth| create(&volume, &nth.to_string()).unwrap())
        .collect();
    files
        .iter()
        .for_each(|file| write_noise(&volume, file, 0, 0..2).unwrap());
    volume.admin().create_snapshot(b"before", START).unwrap();
    let big = create(&volume, "big").unwrap();
    let blocks = fill(&volume, &big, 0);
    let refused = (0..).find_map(|nth| {
        create(&volume, &format!("last{nth}"))
            .err()
            .map(|it| (nth, it))
    });
    let (last, error) = refused.unwrap();
    assert_eq!(error, Error::NoSpace);

    for (nth, file) in files.iter().enumerate() {
        volume.truncate(file, 5000, &Attributes::default()).unwrap();
        delete(&volume, &nth.to_string()).unwrap();
        volume.sync().unwrap();
    }
    volume
        .truncate(&big, blocks * BLOCK - 1, &Attributes::default())
        .unwrap();
    volume.admin().delete_snapshot(b"before").unwrap();
    delete(&volume, "big").unwrap();
    (0..last).for_each(|nth| delete(&volume, &format!("last{nth}")).unwrap());
    settle(&volume);
    assert!(volume.list(View::LIVE, Ino::ROOT, 0).unwrap().is_empty());
    assert_eq!(free_blocks(&volume), empty);
}

#[test]
fn any_number_of_shared_files_are_truncated_on_a_full_volume_and_show_no_old_bytes() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let files: Vec<_> = (0..1000)
        .map(|nth| create(&volume, &nth.to_string()).unwrap())
        .collect();
    for file in &files {
        write_noise(&volume, file, 0, 0..2).unwrap();
    }
    volume.admin().create_snapshot(b"before", START).unwrap();
    fill(&volume, &create(&volume, "big").unwrap(), 0);
    let (none, mut seen) = (Attributes::default(), [0; 4096]);
    let mut expect = |file: &FileHandle, kept: usize| {
        volume
            .read_at(View::LIVE, file.ino(), BLOCK, &mut seen)
            .unwrap();
        assert_eq!(seen[..kept], noise(0, 1)[..kept]);
        assert!(seen[kept..].iter().all(|byte| *byte == 0));
    };
    for file in &files {
        for kept in [4000, 3900] {
            volume.truncate(file, BLOCK + kept, &none).unwrap();
            volume.truncate(file, 2 * BLOCK, &none).unwrap();
            expect(file, kept as usize);
        }
    }
    fsck(&volume);

    delete(&volume, "big").unwrap();
    let copy = create(&volume, "copy").unwrap();
    volume.truncate(&copy, 2 * BLOCK, &none).unwrap();
    volume
        .clone_range(
            &files[999],
            FileBlock(0)..FileBlock(2),
            &copy,
            FileBlock(0),
            &none,
        )
        .unwrap();
    expect(&copy, 3900);
    write_noise(&volume, &files[998], 0, 1..2).unwrap();
    expect(&files[998], 4096);
    fsck(&volume);
}

#[test]
fn a_deleted_snapshot_that_two_views_descend_from_holds_no_space() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (admin, file) = (volume.admin(), create(&volume, "file").unwrap());
    write_noise(&volume, &file, 0, 0..1000).unwrap();
    admin.create_snapshot(b"fork", START).unwrap();
    write_noise(&volume, &file, 1, 0..1000).unwrap();
    admin.create_snapshot(b"branch", START).unwrap();
    volume.admin().roll_back(b"fork").unwrap();
    admin.delete_snapshot(b"fork").unwrap();
    settle(&volume);

    let before = free_blocks(&volume);
    write_noise(&volume, &file, 2, 0..500).unwrap();
    let attributes = Attributes::default();
    volume.truncate(&file, 500 * BLOCK, &attributes).unwrap();
    settle(&volume);
    assert!(free_blocks(&volume) >= before + 480);
    fsck(&open(flash.cut()).1);
}

#[test]
fn preallocated_blocks_can_be_written_on_a_full_volume() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let held = create(&volume, "held").unwrap();
    volume
        .preallocate(&held, FileBlock(0)..FileBlock(2000), &Attributes::default())
        .unwrap();
    volume.sync().unwrap();
    let (_flash, volume) = open(flash.cut());
    volume.make_writable(true).unwrap();
    fill(&volume, &create(&volume, "rest").unwrap(), 0);
    // Text first: the room that it leaves stays held for the noise.
    let text = Texture::Text.bytes(&mut Rng::with_seed(0), 2000 * BLOCK as usize);
    volume.write_at(&held, 0, &text).unwrap();
    volume.sync().unwrap();
    fill(&volume, &create(&volume, "more").unwrap(), 0);
    write_noise(&volume, &held, 1, 0..2000).unwrap();
    expect_noise(&volume, held.ino(), 0..2000, |_| 1);
}

#[test]
fn compression_adds_room_and_noise_over_it_ends_in_no_space() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    let text = Texture::Text.bytes(&mut Rng::with_seed(0), MIB as usize);
    (0..48).for_each(|nth| volume.write_at(&file, nth * MIB, &text).unwrap());
    assert_eq!(
        write_noise(&volume, &file, 0, 0..48 * MIB / BLOCK),
        Err(Error::NoSpace)
    );
    volume.sync().unwrap();

    let (_, recovered) = open(flash.cut());
    let mut last = vec![0; text.len()];
    recovered
        .read_at(View::LIVE, file.ino(), 47 * MIB, &mut last)
        .unwrap();
    assert!(last == text);
    expect_noise(&recovered, file.ino(), 0..1000, |_| 0);
    fsck(&recovered);
}

#[test]
fn a_settled_volume_writes_nothing() {
    for scenario in Scenario::ALL {
        for_seeds(0..2, |rng| {
            let (mut rig, mut workload) = scenario.start(rng);
            rig.run(&mut workload, 1500).unwrap();
            // A sync can let the collector finish what it had to wait with.
            (0..3).for_each(|_| settle(&rig.volume));
            let before = rig.flash.traffic().changes();
            for _ in 0..100 {
                assert_eq!(rig.volume.background_step(true), Ok(0));
                rig.apply(&Op::Sync).unwrap();
            }
            rig.verify();
            assert_eq!(rig.flash.traffic().changes(), before);
        });
    }
}

#[test]
fn a_small_append_and_sync_programs_one_page_and_flushes_once() {
    const APPENDS: u64 = 2000;
    let (flash, volume) = fresh_volume(Shape::plain(1024 * MIB), Options::default());
    let (file, mut rng) = (create(&volume, "log").unwrap(), Rng::with_seed(0));
    let before = flash.traffic();
    for nth in 0..APPENDS {
        volume
            .write_at(&file, nth * 100, &Texture::Noise.bytes(&mut rng, 100))
            .unwrap();
        volume.sync().unwrap();
    }
    let after = flash.traffic();
    let pages = (after.bytes_written - before.bytes_written) / BLOCK;
    let flushes = after.flushes - before.flushes;
    assert!(
        pages.max(flushes) <= APPENDS + APPENDS / 20,
        "{pages} pages, {flushes} flushes"
    );
}
