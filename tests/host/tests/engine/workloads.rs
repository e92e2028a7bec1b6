// SPDX-License-Identifier: GPL-2.0

//! The whole engine against the model, with no fault.

use ssdfs_core::{Options, Volume};
use ssdfs_tests::rig::{fsck, mkfs, Cut};
use ssdfs_tests::scenario::{SHAPES, SMALLEST};
use ssdfs_tests::{for_seeds, Image, Op, Rig, Scenario, Shape, MIB};
use std::ops::Range;

fn agrees_with_model(scenario: Scenario, seeds: Range<u64>, operations: u64) {
    for_seeds(seeds, |rng| {
        let (mut rig, mut workload) = scenario.start(rng);
        for nth in 1..=operations {
            rig.run(&mut workload, 1).unwrap();
            rig.spot_check(rng);
            if nth % (operations / 8) == 0 {
                rig.verify();
            }
        }
        rig.apply(&Op::Sync).unwrap();
        fsck(&rig.volume);
        assert_eq!(
            rig.volume.admin().space().reserved,
            0,
            "credits have leaked"
        );
        assert_eq!(rig.flash.reports(), [""; 0]);
        rig.cut().recover();
    });
}

#[test]
fn few_files() {
    agrees_with_model(Scenario::Few, 0..16, 2000);
}

#[test]
fn many_files() {
    agrees_with_model(Scenario::Many, 0..4, 4000);
}

#[test]
fn fragmented_files() {
    agrees_with_model(Scenario::Fragmented, 0..6, 2000);
}

#[test]
fn a_full_zoned_volume() {
    agrees_with_model(Scenario::Cramped, 0..6, 4000);
}

#[test]
fn a_full_conventional_volume() {
    agrees_with_model(Scenario::Full, 0..2, 6000);
}

#[test]
fn every_shape_of_device_up_to_16_tib() {
    let huge = [
        Shape::plain(16 << 40),
        Shape::zoned(4000, 2048 * MIB, 1077 * MIB, 14),
    ];
    for shape in SHAPES.iter().chain(&huge) {
        for_seeds(0..1, |rng| {
            let mut rig = Rig::new(*shape, Options::default());
            rig.run(&mut Scenario::Few.workload(rng), 300).unwrap();
            rig.cut().recover().make_writable(true).unwrap();
        });
    }
}

#[test]
fn mkfs_gives_the_same_bytes_every_time() {
    let bytes = |seed| {
        fastrand::seed(seed);
        let mut bytes = vec![0; SMALLEST.size as usize];
        mkfs(Image::blank(SMALLEST), 1).read(0, &mut bytes);
        bytes
    };
    assert!(bytes(1) == bytes(2));
}

#[test]
fn formatting_again_with_the_same_uuid_brings_no_old_log_back() {
    for_seeds(0..20, |rng| {
        let mut image = Image::blank(SMALLEST);
        for _ in 0..3 {
            let mut rig = Cut::formatted(image, Options::default()).recover();
            rig.make_writable(true).unwrap();
            rig.run(&mut Scenario::Few.workload(rng), rng.u64(..200))
                .unwrap();
            image = rig.cut().recover().flash.image();
        }
    });
}

#[test]
fn a_blank_device_is_not_a_volume() {
    let flash = ssdfs_tests::Flash::new(Image::blank(SMALLEST), 0);
    let opened = Volume::open(flash.device(), Options::default());
    assert_eq!(opened.err(), Some(ssdfs_core::Error::NotSsdfs));
}
