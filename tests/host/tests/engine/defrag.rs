// SPDX-License-Identifier: GPL-2.0

//! Rewriting files on request.

use crate::folding::{expect_bytes, stored, Sample};
use crate::support::{create, fill, open};
use fastrand::Rng;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::{Codec, BLOCK_SIZE};
use ssdfs_core::{Attributes, Defrag, DefragMode, FileBlock, Options, View, Volume, ZstdLevel};
use ssdfs_tests::content::Texture;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::defrag;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CARD, SMALLEST};

const REWRITE: Defrag = Defrag {
    mode: DefragMode::Rewrite,
    zstd_level: None,
    unshares: false,
};

fn written(volume: &Volume) -> u64 {
    volume.sync().unwrap();
    volume.admin().counters()[Counter::DeviceBytes]
}

fn extents(volume: &Volume, sample: &Sample) -> usize {
    let next = |index| {
        volume
            .next_span(View::LIVE, sample.file.ino(), index)
            .unwrap()
    };
    std::iter::successors(next(FileBlock(0)), |span| next(span.index + span.len)).count()
}

#[test]
fn a_dry_run_foretells_the_cost_and_a_second_run_has_none() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let mut sample = Sample::new(&volume, "text", Texture::Text, 1000);
    assert_eq!(defrag(&volume, &sample.file, REWRITE).unwrap().rewritten, 0);
    sample.edit(&volume, 100);
    let inode = volume.inode(View::LIVE, sample.file.ino());
    let (before, space) = (written(&volume), stored(&volume));

    let run = |mode| defrag(&volume, &sample.file, Defrag { mode, ..REWRITE }).unwrap();
    let (estimate, dry) = (run(DefragMode::Estimate), run(DefragMode::DryRun));
    assert_eq!(written(&volume), before);
    assert_eq!(run(DefragMode::Rewrite), dry);
    let cost = written(&volume) - before;
    assert!(
        cost.abs_diff(dry.written_bytes) < cost / 10,
        "{cost} for {dry:?}"
    );
    assert!(
        cost.abs_diff(estimate.written_bytes) < cost / 4,
        "{cost} for {estimate:?}"
    );
    let gain = dry.freed_bytes - dry.added_bytes;
    assert!(gain.abs_diff(space - stored(&volume)) < gain / 10);
    assert_eq!((dry.rewritten, sample.diffs(&volume)), (1000, 0));
    assert_eq!(run(DefragMode::Rewrite).rewritten, 0);
    assert_eq!(volume.inode(View::LIVE, sample.file.ino()), inode);
    let (_, recovered) = open(flash.cut());
    sample.expect(&recovered, View::LIVE);
    fsck(&recovered);
}

#[test]
fn a_file_that_was_written_in_any_order_gets_long_extents() {
    let (_flash, volume) = fresh_volume(CARD, Options::default());
    let mut rng = Rng::with_seed(3);
    let sample = Sample {
        file: create(&volume, "torrent").unwrap(),
        bytes: Texture::Text.bytes(&mut rng, 640 * BLOCK_SIZE),
    };
    let mut blocks: Vec<_> = (0..).zip(sample.bytes.chunks(BLOCK_SIZE)).collect();
    rng.shuffle(&mut blocks);
    for (index, block) in blocks {
        volume.write_at(&sample.file, index * BLOCK, block).unwrap();
    }
    assert!(extents(&volume, &sample) > 600);
    assert_eq!(
        defrag(&volume, &sample.file, REWRITE).unwrap().rewritten,
        640
    );
    assert!(extents(&volume, &sample) <= 10);
    assert_eq!(defrag(&volume, &sample.file, REWRITE).unwrap().rewritten, 0);
    sample.expect(&volume, View::LIVE);
    fsck(&volume);
}

#[test]
fn a_level_compresses_what_was_stored_plain_and_a_mount_can_have_one() {
    let plain = Options {
        codec: Codec::None,
        ..Options::default()
    };
    let (_flash, volume) = fresh_volume(CARD, plain);
    let sample = Sample::new(&volume, "text", Texture::Text, 256);
    let sizes = [0, 1, 12, 12].map(|level| {
        let zstd_level = ZstdLevel::new(level);
        let done = defrag(
            &volume,
            &sample.file,
            Defrag {
                zstd_level,
                ..REWRITE
            },
        )
        .unwrap();
        volume.sync().unwrap();
        (done.rewritten, stored(&volume))
    });
    assert_eq!(sizes.map(|it| it.0), [0, 256, 256, 0]);
    assert!(
        sizes[1].1 < sizes[0].1 / 2 && sizes[2].1 < sizes[1].1,
        "{sizes:?}"
    );
    sample.expect(&volume, View::LIVE);

    let (_flash, volume) = fresh_volume(CARD, Options::default());
    volume.admin().set_zstd_level(ZstdLevel::new(12).unwrap());
    Sample::new(&volume, "text", Texture::Text, 256);
    assert!(stored(&volume).abs_diff(sizes[2].1) < sizes[2].1 / 50);
}

#[test]
fn reflinks_stay_shared_and_snapshots_only_if_so_wished() {
    let (_flash, volume) = fresh_volume(CARD, Options::default());
    let mut sample = Sample::new(&volume, "noise", Texture::Noise, 256);
    sample.edit(&volume, 100);
    let (twin, all) = (
        create(&volume, "twin").unwrap(),
        FileBlock(0)..FileBlock(256),
    );
    let size = Attributes {
        min_size: Some(256 * BLOCK),
        ..Attributes::default()
    };
    volume
        .clone_range(&sample.file, all, &twin, FileBlock(0), &size)
        .unwrap();
    volume.sync().unwrap();
    let before = stored(&volume);
    assert_eq!(
        defrag(&volume, &sample.file, REWRITE).unwrap().rewritten,
        256
    );
    assert_eq!(defrag(&volume, &twin, REWRITE).unwrap().rewritten, 0);
    assert!(stored(&volume) < before);
    expect_bytes(&volume, View::LIVE, twin.ino(), &sample.bytes);

    let mut sample = Sample::new(&volume, "other", Texture::Noise, 256);
    sample.edit(&volume, 100);
    volume.admin().create_snapshot(b"s", START).unwrap();
    let done = defrag(&volume, &sample.file, REWRITE).unwrap();
    assert_eq!((done.rewritten, done.in_snapshots), (0, 256));
    let done = defrag(
        &volume,
        &sample.file,
        Defrag {
            unshares: true,
            ..REWRITE
        },
    )
    .unwrap();
    assert_eq!((done.rewritten, done.freed_bytes), (256, 0));
    volume.sync().unwrap();
    sample.expect(&volume, View::LIVE);
    sample.expect(&volume, volume.admin().open_view(b"s").unwrap());
    fsck(&volume);
}

#[test]
fn a_full_volume_takes_what_does_not_grow() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let mut frozen = Sample::new(&volume, "frozen", Texture::Noise, 256);
    frozen.edit(&volume, 100);
    volume.admin().create_snapshot(b"s", START).unwrap();
    let mut own = Sample::new(&volume, "own", Texture::Noise, 1024);
    own.edit(&volume, 100);
    fill(&volume, &create(&volume, "filler").unwrap(), 0);
    let done = defrag(
        &volume,
        &frozen.file,
        Defrag {
            unshares: true,
            ..REWRITE
        },
    )
    .unwrap();
    assert_eq!((done.rewritten, done.without_room), (0, 256));
    assert_eq!(defrag(&volume, &own.file, REWRITE).unwrap().rewritten, 1024);
    volume.sync().unwrap();
    assert_eq!(own.diffs(&volume), 0);
    own.expect(&volume, View::LIVE);
    fsck(&volume);
}
