// SPDX-License-Identifier: GPL-2.0

//! A repair keeps the sources of deltas, and a lost source costs only the blocks that copy from it.

use crate::sample::Sample;
use crate::support::{behead, expect_all_same, expect_same, listing, listings, open, repaired};
use crate::support::{repair, unreadable, used_with};
use fastrand::Rng;
use ssdfs_common::check::{check, Kind};
use ssdfs_core::format::fragment::FragmentKey;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::{Segment, BLOCK_SIZE};
use ssdfs_core::offline::{allows_deltas, Inspector, DELTAS};
use ssdfs_core::{FileHandle, Options, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::observe::count_links;
use ssdfs_tests::rig::{fresh_volume_with, fsck, START};
use ssdfs_tests::{for_seeds, Flash, Image, Shape, MIB};

/// `/second` copies `/first`, which is deleted, and adds a part. `/third` copies only that part.
fn generations() -> Sample {
    let (flash, volume) = fresh_volume_with(Shape::plain(32 * MIB), DELTAS, Options::default());
    let (sample, rng) = (Sample { flash, volume }, &mut Rng::with_seed(0));
    let [old, part, rest] = [BLOCK_SIZE, 2000, 500].map(|len| Texture::Noise.bytes(rng, len));
    let second = [&old[7..2000], &part].concat();
    for (name, bytes) in [
        ("first", old),
        ("second", second),
        ("third", [rest, part].concat()),
    ] {
        let file = FileHandle::new(sample.create(Ino::ROOT, name, FileType::Regular)).unwrap();
        sample.volume.write_at(&file, 0, &bytes).unwrap();
        sample.volume.sync().unwrap();
    }
    let volume = &sample.volume;
    let first = volume.unlink(Ino::ROOT, b"first", START).unwrap();
    volume.release(first.inode.ino).unwrap();
    volume.reclaim_space().unwrap();
    volume.close().unwrap();
    assert_eq!(count_links(volume), 2);
    sample
}

/// Flips a bit of what is left of `/first`.
fn rot_first(volume: &Volume, image: &mut Image) {
    let rows = Inspector(volume)
        .rows(FragmentKey::leaf(Segment(0)))
        .unwrap();
    let is_it = |len: u16| usize::from(len) == BLOCK_SIZE;
    let address = rows
        .iter()
        .map(|row| row.address)
        .find(|it| is_it(it.len))
        .unwrap();
    let peb = Inspector(volume).resolve(address.place).unwrap();
    image.flip(
        volume.admin().geometry().offset(peb) + u64::from(address.offset),
        1,
    );
}

#[test]
fn a_lost_source_costs_its_deltas_and_not_what_copies_their_literals() {
    let Sample { flash, volume } = generations();
    let (mut image, mut expected) = (flash.cut(), listing(&volume, View::LIVE));
    expected
        .get_mut("/second")
        .unwrap()
        .blocks
        .insert(0, unreadable());
    rot_first(&volume, &mut image);

    let damaged = open(image.clone()).unwrap();
    let report = check(&damaged);
    assert_eq!(report.kinds, [Kind::Data].into());
    assert!(
        report
            .problems
            .iter()
            .map(|it| it.path.as_deref())
            .eq([Some("/second")]),
        "{report}"
    );
    let scrubbed = damaged.admin().scrub_step(Segment(0)).unwrap().unwrap();
    assert_eq!(scrubbed.damaged.count_ones(), 1);
    assert_eq!(
        damaged
            .admin()
            .scrub_view(View::LIVE, Segment(0), u128::MAX),
        Ok(scrubbed.damaged)
    );

    for _ in 0..2 {
        let flash = Flash::new(image, 0);
        repair(&flash).unwrap();
        image = flash.cut();
        let volume = open(image.clone()).unwrap();
        fsck(&volume);
        expect_same(&listing(&volume, View::LIVE), &expected);
    }
}

#[test]
fn the_logs_alone_give_the_ties_and_the_feature() {
    let Sample { flash, volume } = generations();
    let mut image = flash.cut();
    behead(&mut image, &mut Rng::with_seed(0));
    let (found, _) = repaired(image).unwrap();
    expect_same(&listing(&found, View::LIVE), &listing(&volume, View::LIVE));
    assert!(count_links(&found) == 2 && allows_deltas(found.admin().features()));
}

#[test]
fn a_repair_of_a_used_volume_keeps_every_view() {
    let mut links = 0;
    for_seeds(0..12, |rng| {
        let rig = used_with(rng, DELTAS, |_| true);
        let (volume, _) = repaired(rig.flash.cut()).unwrap();
        expect_all_same(&listings(&volume), &listings(&rig.volume));
        links += count_links(&volume);
    });
    assert!(links > 10, "{links}");
}
