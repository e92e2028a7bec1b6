// SPDX-License-Identifier: GPL-2.0

//! A repair keeps the feature bits, and leaves alone a volume with one that it has to know.

use crate::sample::Sample;
use crate::support::{expect_same, listing, repair, repaired};
use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::salvage;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::find_anchor;
use ssdfs_core::{Error, View};
use ssdfs_tests::rig::START;
use ssdfs_tests::{Flash, Image};

const NONE: Features = Features {
    compatible: 0,
    read_only_compatible: 0,
    incompatible: 0,
};
const READ_ONLY: Features = Features {
    read_only_compatible: 1 << 9,
    ..NONE
};

/// A volume with `features` and a damaged file: with both anchors, and without each.
fn damaged(features: Features) -> [Image; 3] {
    let sample = Sample::new();
    sample.volume.admin().enable_features(features).unwrap();
    let image = sample.rot(sample.block(1));
    [None, Some(Peb(0)), Some(Peb(1))].map(|lost| {
        let mut image = image.clone();
        lost.into_iter()
            .for_each(|peb| image.destroy(peb, &mut Rng::with_seed(0)));
        image
    })
}

#[test]
fn a_compatible_bit_survives() {
    let features = Features {
        compatible: 1 << 63 | 1 << 3,
        ..NONE
    };
    for image in damaged(features) {
        let (volume, actions) = repaired(image).unwrap();
        assert!(actions.iter().any(|it| it.contains("blocks that are lost")));
        assert_eq!(volume.admin().features(), features);
    }
}

#[test]
fn a_compatible_bit_survives_the_loss_of_the_checkpoints() {
    let features = Features {
        compatible: 1,
        ..NONE
    };
    for mut image in damaged(features) {
        let (anchor, _) = find_anchor(&Flash::new(image.clone(), 0)).unwrap();
        for peb in anchor.superblock.iter() {
            image.destroy(*peb, &mut Rng::with_seed(0));
        }
        assert_eq!(repaired(image).unwrap().0.admin().features(), features);
    }
}

#[test]
fn an_unknown_bit_is_refused_by_its_number() {
    let incompatible = Features {
        incompatible: 1 << 41,
        ..NONE
    };
    for (features, words) in [
        (READ_ONLY, "read-only-compatible feature 9:"),
        (incompatible, "incompatible feature 41:"),
    ] {
        for image in damaged(features) {
            let flash = Flash::new(image, 0);
            let outcome = repair(&flash);
            let is_refused = matches!(outcome, Err(Error::Unsupported(why)) if why.contains(words));
            assert!(is_refused, "{words} {outcome:?}");
            assert_eq!(flash.traffic().changes(), 0);
        }
    }
}

#[test]
fn salvage_reads_what_may_not_be_written() {
    let sample = Sample::new();
    sample.volume.admin().enable_features(READ_ONLY).unwrap();
    let flash = Flash::new(sample.close(), 0);
    let (volume, _) = salvage(flash.device(), START, &Progress::default()).unwrap();
    expect_same(&listing(&volume, View::LIVE), &sample.listing());
    assert_eq!(flash.traffic().changes(), 0);
}
