// SPDX-License-Identifier: GPL-2.0

//! Feature bits. None is defined yet, so each stands for one of a later version.

use crate::support::{create, expect_noise, open, write_noise};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::read_anchor;
use ssdfs_core::{Error, Options, Result, Volume};
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{Flash, Image, Shape, MIB};
use std::collections::BTreeSet;

const BLOCKS: u64 = 20;
const BITS: [u32; 4] = [0, 9, 32, 63];

fn compatible(compatible: u64) -> Features {
    Features {
        compatible,
        ..Features::default()
    }
}

fn with_a_file(shape: Shape) -> (Flash, Volume, Ino) {
    let (flash, volume) = fresh_volume(shape, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..BLOCKS).unwrap();
    volume.sync().unwrap();
    (flash, volume, file.ino())
}

/// A volume that has `features`, and its file.
fn image_with(features: Features) -> (Image, Ino) {
    let (flash, volume, ino) = with_a_file(SMALLEST);
    volume.admin().enable_features(features).unwrap();
    (flash.cut(), ino)
}

fn expect_refusal<T>(result: Result<T>, words: &str) {
    let error = result.err().expect("a refusal");
    assert!(
        matches!(error, Error::Unsupported(_)) && error.to_string().contains(words),
        "{error}"
    );
}

#[test]
fn enabling_is_durable_and_whole_or_absent_at_every_cut() {
    let added = Features {
        read_only_compatible: 1 << 3,
        ..compatible(1 << 40)
    };
    let before = compatible(1);
    let after = Features {
        compatible: 1 << 40 | 1,
        ..added
    };
    for shape in [SMALLEST, CRAMPED] {
        let mut seen = BTreeSet::new();
        for _ in 0..10 {
            let (flash, volume, ino) = with_a_file(shape);
            volume.admin().enable_features(before).unwrap();
            flash.cut_one_in(Some(1));
            volume.admin().enable_features(added).unwrap();
            for image in flash.take_cuts() {
                let (_, recovered) = open(image);
                let features = recovered.admin().features();
                assert!([before, after].contains(&features), "{features:?}");
                seen.insert(features == after);
                expect_noise(&recovered, ino, 0..BLOCKS, |_| 0);
            }
            for _ in 0..10 {
                assert_eq!(open(flash.cut()).1.admin().features(), after);
            }
        }
        assert_eq!(seen.len(), 2, "no cut on one side of the change");
    }
}

/// Otherwise an older version could come to write to a volume that has the feature.
#[test]
fn an_enabled_feature_survives_the_loss_of_either_anchor() {
    let (whole, _) = image_with(compatible(1));
    for anchor in (0..ANCHOR_PEBS).map(Peb) {
        let mut image = whole.clone();
        image.destroy(anchor, &mut fastrand::Rng::with_seed(0));
        assert_eq!(open(image).1.admin().features(), compatible(1));
    }
}

#[test]
fn enabling_fails_unless_both_anchors_take_the_feature() {
    for anchor in (0..ANCHOR_PEBS).map(Peb) {
        let (flash, volume, _) = with_a_file(SMALLEST);
        flash.make_read_only(anchor);
        let enabled = volume.admin().enable_features(compatible(1));
        assert_eq!(enabled, Err(Error::Io), "anchor {}", anchor.0);
    }
}

/// The second anchor is written first, and the first then points to a superblock that is given up.
#[test]
fn an_unknown_feature_in_the_second_anchor_alone_is_refused() {
    let (flash, volume, _) = with_a_file(SMALLEST);
    let unknown = Features {
        incompatible: 1 << 27,
        ..Features::default()
    };
    flash.cut_one_in(Some(1));
    volume.admin().enable_features(unknown).unwrap();
    let mut alone = 0;
    for image in flash.take_cuts() {
        let device = Flash::new(image, 0).device();
        let anchors = [0, SMALLEST.geometry().stride].map(|at| read_anchor(&*device, at));
        if matches!(anchors, [Ok(_), Err(Error::Unsupported(_))]) {
            alone += 1;
            expect_refusal(Volume::open(device, Options::default()), "feature 27:");
        }
    }
    assert!(alone > 0, "no cut between the anchors");
}

#[test]
fn an_unknown_compatible_feature_is_ignored_and_kept() {
    let features = compatible(1 << 63 | 1 << 5);
    let (mut image, ino) = image_with(features);
    let changes: [fn(&Volume) -> Result<()>; 5] = [
        |volume| write_noise(volume, &create(volume, "more")?, 0, 0..BLOCKS),
        |volume| volume.admin().set_identity(Identity::new([7; 16], b"new")?),
        |volume| volume.admin().resize(SMALLEST.size - 2 * MIB),
        |volume| volume.admin().resize(SMALLEST.size),
        Volume::close,
    ];
    for change in changes {
        let (flash, volume) = open(image);
        volume.make_writable(true).unwrap();
        change(&volume).unwrap();
        image = flash.cut();
        let (_, recovered) = open(image.clone());
        assert_eq!(recovered.admin().features(), features);
        expect_noise(&recovered, ino, 0..BLOCKS, |_| 0);
        fsck(&recovered);
    }
}

#[test]
fn an_unknown_read_only_compatible_feature_allows_only_reading() {
    // The lowest two are known.
    for bit in BITS.map(|bit| bit.max(2)) {
        let (image, ino) = image_with(Features {
            read_only_compatible: 1 << bit,
            ..compatible(2)
        });
        let (flash, volume) = open(image);
        let words = format!("read-only-compatible feature {bit}:");
        expect_refusal(volume.make_writable(true), &words);
        expect_noise(&volume, ino, 0..BLOCKS, |_| 0);
        assert_eq!(create(&volume, "new").err(), Some(Error::ReadOnly));
        assert_eq!(flash.traffic().changes(), 0);
    }
}

#[test]
fn an_unknown_incompatible_feature_is_refused() {
    // The lowest eight are known.
    for bit in BITS.map(|bit| bit.max(8)) {
        let (image, _) = image_with(Features {
            incompatible: 1 << bit,
            ..compatible(2)
        });
        let opened = Volume::open(Flash::new(image, 0).device(), Options::default());
        expect_refusal(opened, &format!("incompatible feature {bit}:"));
    }
}
