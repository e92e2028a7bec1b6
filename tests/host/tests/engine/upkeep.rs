// SPDX-License-Identifier: GPL-2.0

//! Scrubbing, the compression estimate, and snapshots that outlive many rewrites.

use crate::support::{create, noise, settle, write_noise};
use ssdfs_core::format::{Segment, BLOCK_SIZE};
use ssdfs_core::{Options, Scrubbed, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, START};
use ssdfs_tests::{Shape, MIB};

fn scrub(volume: &Volume) -> Vec<Scrubbed> {
    let step = |from| volume.admin().scrub_step(Segment(from)).unwrap();
    std::iter::successors(step(0), |last| step(last.segment.0 + 1)).collect()
}

#[test]
fn a_scrub_reads_what_only_a_snapshot_holds() {
    let (flash, volume) = fresh_volume(Shape::plain(32 * MIB), Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..1000).unwrap();
    volume.admin().create_snapshot(b"old", START).unwrap();
    write_noise(&volume, &file, 1, 0..500).unwrap();
    volume.admin().checkpoint().unwrap();
    let before = flash.traffic().bytes_read;
    let found = scrub(&volume);
    let bytes: u64 = found.iter().map(|it| it.bytes).sum();
    assert!(found.iter().all(|it| it.damaged == 0));
    assert!((1500 * BLOCK..1550 * BLOCK).contains(&bytes), "{bytes}");
    assert!(flash.traffic().bytes_read - before >= bytes);
    assert_eq!(volume.admin().scrub_step(Segment(u64::MAX)), Ok(None));
}

#[test]
fn estimates_compression() {
    let (_flash, volume) = fresh_volume(Shape::plain(32 * MIB), Options::default());
    write_noise(&volume, &create(&volume, "noise").unwrap(), 0, 0..256).unwrap();
    let text: String = (0..3 * 256 * 64)
        .map(|nth| format!("{:63}\n", nth / 64))
        .collect();
    volume
        .write_at(&create(&volume, "text").unwrap(), 0, text.as_bytes())
        .unwrap();
    volume.sync().unwrap();
    let (plain, stored) = volume.admin().sample_compression().unwrap();
    assert!(
        plain == 4 * MIB && (MIB..MIB * 11 / 10).contains(&stored),
        "{plain} in {stored}"
    );
}

#[test]
fn a_hundred_snapshots_survive_ten_rewrites_of_the_volume() {
    const BLOCKS: u64 = 32;
    let (flash, volume) = fresh_volume(Shape::plain(32 * MIB), Options::default());
    let (file, admin) = (create(&volume, "file").unwrap(), volume.admin());
    let empty = admin.space().available();
    for nth in 0..100 {
        for round in (0..26).rev() {
            write_noise(&volume, &file, nth + 100 * round, 0..BLOCKS).unwrap();
            volume.commit().unwrap();
        }
        admin
            .create_snapshot(nth.to_string().as_bytes(), START)
            .unwrap();
    }
    assert!(flash.traffic().bytes_written > 320 * MIB);
    let held = admin.space_held().unwrap();
    assert!(
        held[..99].iter().all(|(_, bytes)| *bytes >= BLOCKS * BLOCK),
        "{held:?}"
    );
    let mut block = [0; BLOCK_SIZE];
    for nth in 0..100_u64 {
        let view = admin.open_view(nth.to_string().as_bytes()).unwrap();
        for index in 0..BLOCKS {
            volume
                .read_at(view, file.ino(), index * BLOCK, &mut block)
                .unwrap();
            assert!(
                block[..] == noise(nth, index),
                "block {index} of snapshot {nth}"
            );
        }
        admin.delete_snapshot(nth.to_string().as_bytes()).unwrap();
    }
    settle(&volume);
    assert!(admin.space().available() > empty - 2 * BLOCKS * BLOCK);
}
