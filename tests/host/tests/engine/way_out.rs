// SPDX-License-Identifier: GPL-2.0

//! Whatever can grow is reserved first, so that a volume can always be emptied again.

use crate::support::{create, delete, expect_noise, fill, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::platform::faults::kill_when;
use ssdfs_core::{Attributes, Error, FileBlock, Options, View, Volume, XattrMode, MAX_BATCH};
use ssdfs_tests::content::Texture;
use ssdfs_tests::escape::{empty, expect_within_capacity};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::write_back;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{Flash, MIB};

fn percent_used(volume: &Volume) -> u64 {
    let space = volume.admin().space();
    100 - space.available() * 100 / space.capacity
}

fn blocks_in(volume: &Volume, percent: u64) -> u64 {
    volume.usage(View::LIVE).unwrap().total_blocks * percent / 100
}

/// Makes a file of one byte, which compresses 200 to 1, until `percent` of the volume is used.
fn fill_dense(volume: &Volume, name: &str, percent: u64) {
    let (file, bytes) = (
        create(volume, name).unwrap(),
        [0xff; MAX_BATCH * BLOCK as usize],
    );
    for offset in (0..).step_by(bytes.len()) {
        volume.write_at(&file, offset, &bytes).unwrap();
        if percent_used(volume) >= percent {
            volume.commit().unwrap();
            if percent_used(volume) >= percent {
                return;
            }
        }
    }
}

fn fill_rest(volume: &Volume, name: &str) {
    fill(volume, &create(volume, name).unwrap(), 0);
    volume.sync().unwrap();
}

fn after_cut(flash: &Flash) -> (Flash, Volume) {
    let (flash, volume) = open(flash.cut());
    volume.make_writable(true).unwrap();
    (flash, volume)
}

fn text(seed: u64, blocks: u64) -> Vec<u8> {
    Texture::Text.bytes(&mut Rng::with_seed(seed), (blocks * BLOCK) as usize)
}

#[test]
fn a_snapshot_is_refused_if_its_tombstones_would_not_fit() {
    let (flash, volume) = fresh_volume(CRAMPED, Options::default());
    fill_dense(&volume, "dense", 92);
    let snapshot = |volume: &Volume| volume.admin().create_snapshot(b"s", START);
    assert_eq!(snapshot(&volume), Err(Error::NoSpace));
    assert_eq!(snapshot(&after_cut(&flash).1), Err(Error::NoSpace));
}

#[test]
fn the_room_for_tombstones_is_kept_through_cuts_and_from_other_files() {
    let (flash, volume) = fresh_volume(CRAMPED, Options::default());
    fill_dense(&volume, "dense", 60);
    volume.admin().create_snapshot(b"s", START).unwrap();
    let (flash, volume) = after_cut(&flash);
    fill_rest(&volume, "rest");
    let full = volume.admin().space().stored;
    delete(&volume, "dense").unwrap();
    flash.cut_one_in(Some(60));
    settle(&volume);
    flash.cut_one_in(None);
    assert!(volume.admin().space().stored <= full + BLOCK);

    let cuts = flash.take_cuts();
    assert!(!cuts.is_empty());
    for (nth, image) in cuts.into_iter().take(4).enumerate() {
        let (_flash, volume) = open(image);
        fsck(&volume);
        volume.make_writable(true).unwrap();
        empty(&volume, nth % 2 == 0);
    }
}

#[test]
fn tombstones_that_a_rollback_leaves_no_room_for_wait() {
    let (_flash, volume) = fresh_volume(CRAMPED, Options::default());
    fill_dense(&volume, "dense", 60);
    volume.admin().create_snapshot(b"a", START).unwrap();
    // Here the room for the tombstones is spent, and only `b` sees them.
    delete(&volume, "dense").unwrap();
    settle(&volume);
    volume.admin().create_snapshot(b"b", START).unwrap();

    volume.admin().roll_back(b"a").unwrap();
    delete(&volume, "dense").unwrap();
    settle(&volume);
    expect_within_capacity(&volume);
    fsck(&volume);
    empty(&volume, true);
}

/// A rollback leaves a gap in the versions, so the snapshot stays in the history until it is swept.
#[test]
fn a_swept_snapshot_keeps_no_room_for_tombstones() {
    let (_, volume) = fresh_volume(CRAMPED, Options::default());
    fill_dense(&volume, "dense", 30);
    volume.admin().create_snapshot(b"old", START).unwrap();
    fill_dense(&volume, "later", 60);
    volume.admin().roll_back(b"old").unwrap();
    volume.admin().delete_snapshot(b"old").unwrap();
    volume.reclaim_space().unwrap();
    let swept = volume.admin().space().available();
    volume.admin().checkpoint().unwrap();
    assert_eq!(swept, volume.admin().space().available());
}

#[test]
fn a_rollback_is_refused_if_its_nodes_could_not_be_rewritten() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (mut rng, mut files) = (Rng::with_seed(0), 0);
    while percent_used(&volume) < 40 {
        let file = create(&volume, &files.to_string()).unwrap();
        let bytes = Texture::Noise.bytes(&mut rng, 1000);
        volume.write_at(&file, 0, &bytes).unwrap();
        files += 1;
    }
    volume.admin().create_snapshot(b"a", START).unwrap();
    (0..files).for_each(|nth| delete(&volume, &nth.to_string()).unwrap());
    let noise = create(&volume, "noise").unwrap();
    write_noise(&volume, &noise, 0, 0..blocks_in(&volume, 50)).unwrap();
    volume.admin().create_snapshot(b"b", START).unwrap();

    assert_eq!(volume.admin().roll_back(b"a"), Err(Error::NoSpace));
    expect_noise(&volume, noise.ino(), 0..100, |_| 0);
    volume.admin().delete_snapshot(b"b").unwrap();
    volume.admin().roll_back(b"a").unwrap();
    empty(&volume, true);
}

#[test]
fn promises_that_a_rollback_brings_back_end_in_no_space_and_not_in_writeback() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (held, blocks) = (create(&volume, "held").unwrap(), blocks_in(&volume, 60));
    volume
        .preallocate(
            &held,
            FileBlock(0)..FileBlock(blocks),
            &Attributes::default(),
        )
        .unwrap();
    volume.admin().create_snapshot(b"a", START).unwrap();
    delete(&volume, "held").unwrap();
    write_noise(&volume, &create(&volume, "noise").unwrap(), 0, 0..blocks).unwrap();
    volume.admin().create_snapshot(b"b", START).unwrap();
    volume.admin().roll_back(b"a").unwrap();

    let written = fill(&volume, &held, 1);
    assert!(
        (blocks / 2..blocks).contains(&written),
        "{written} of {blocks}"
    );
    volume.sync().unwrap();
    let (_flash, volume) = after_cut(&flash);
    volume.admin().delete_snapshot(b"b").unwrap();
    write_noise(&volume, &held, 1, written..blocks).unwrap();
    expect_noise(&volume, held.ino(), 0..blocks, |_| 1);
    fsck(&volume);
}

#[test]
fn files_are_updated_on_a_volume_that_a_log_has_filled() {
    const BLOCKS: u64 = 200;
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [table, small] = ["table", "small"].map(|name| create(&volume, name).unwrap());
    let (mut expected, mut rng) = (text(0, BLOCKS), Rng::with_seed(0));
    volume.write_at(&table, 0, &expected).unwrap();
    volume.write_at(&small, 0, b"inline").unwrap();
    let log = create(&volume, "log").unwrap();
    let end = fill(&volume, &log, 0);

    for round in 0..3000 {
        let index = rng.u64(..BLOCKS);
        let block = &mut expected[(index * BLOCK) as usize..][..BLOCK as usize];
        [Texture::Edit, Texture::Text][round % 2].paint(&mut rng, block);
        volume.write_at(&table, index * BLOCK, block).unwrap();
        volume.write_at(&small, 0, &round.to_le_bytes()).unwrap();
        volume.sync().unwrap();
        // The log takes whatever comes free.
        _ = write_noise(&volume, &log, 0, end + round as u64..end + round as u64 + 1);
    }
    let mut seen = vec![0; expected.len()];
    let (_flash, recovered) = open(flash.cut());
    recovered
        .read_at(View::LIVE, table.ino(), 0, &mut seen)
        .unwrap();
    assert!(seen == expected);
    fsck(&recovered);
}

#[test]
fn preallocation_holds_room_for_blocks_that_are_written_already() {
    const BLOCKS: u64 = 1000;
    let noise = Texture::Noise.bytes(&mut Rng::with_seed(0), (BLOCKS * BLOCK) as usize);
    for contents in [vec![0; noise.len()], text(0, BLOCKS), noise] {
        for has_snapshot in [false, true] {
            let (flash, volume) = fresh_volume(SMALLEST, Options::default());
            let held = create(&volume, "held").unwrap();
            volume.write_at(&held, 0, &contents).unwrap();
            if has_snapshot {
                volume.admin().create_snapshot(b"s", START).unwrap();
            }
            volume
                .preallocate(
                    &held,
                    FileBlock(0)..FileBlock(BLOCKS),
                    &Attributes::default(),
                )
                .unwrap();
            volume.sync().unwrap();

            let (_flash, volume) = after_cut(&flash);
            let mut seen = vec![1; contents.len()];
            volume
                .read_at(View::LIVE, held.ino(), 0, &mut seen)
                .unwrap();
            assert!(seen == contents);
            volume.write_at(&held, 0, &text(1, BLOCKS / 2)).unwrap();
            fill_rest(&volume, "rest");
            write_noise(&volume, &held, 1, 0..BLOCKS).unwrap();
            fsck(&volume);
        }
    }
}

#[test]
fn preallocating_what_has_its_room_rewrites_no_data() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..2000).unwrap();
    volume.sync().unwrap();
    let before = flash.traffic().bytes_written;
    volume
        .preallocate(&file, FileBlock(0)..FileBlock(2000), &Attributes::default())
        .unwrap();
    volume.sync().unwrap();
    assert!(flash.traffic().bytes_written - before < MIB / 16);
}

#[test]
fn a_writer_that_is_short_of_space_gets_what_writeback_returns() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [dirty, late] = ["dirty", "late"].map(|name| create(&volume, name).unwrap());
    let reservations = std::cell::RefCell::new(Vec::new());
    let grab = || {
        reservations
            .borrow_mut()
            .extend(std::iter::from_fn(|| volume.try_reserve_blocks(1)))
    };
    grab();
    // Each round returns a little, and another writer is there at once to take it.
    let writeback = || {
        drop(reservations.borrow_mut().pop().unwrap());
        grab();
        Ok(())
    };
    let zeros = [0; BLOCK as usize];
    let blocks = || (0..8).map(|index| (index, &zeros[..]));
    let written = volume.with_writeback(&writeback, || write_back(&volume, &late, blocks(), MIB));
    assert_eq!(written, Ok(()));

    volume.commit().unwrap();
    grab();
    let killed = kill_when(|| true, || volume.reserve_block(dirty.ino(), FileBlock(0)));
    assert_eq!(killed.err(), Some(Error::Killed));
}

#[test]
fn an_attribute_is_replaced_on_a_full_volume_but_not_by_a_longer_one() {
    let (_flash, volume) = fresh_volume(CRAMPED, Options::default());
    let ino = create(&volume, "file").unwrap().ino();
    let set = |value: &[u8]| {
        let none = Attributes::default();
        volume
            .set_xattr(ino, b"user.a", Some(value), XattrMode::Any, &none)
            .map(drop)
    };
    set(&text(0, 2)).unwrap();
    fill_rest(&volume, "rest");
    assert_eq!(set(&text(1, 3)), Err(Error::NoSpace));
    (1..100).for_each(|seed| set(&text(seed, 2)).unwrap());
    assert!(volume.xattr(View::LIVE, ino, b"user.a").unwrap()[..] == text(99, 2));
}
