// SPDX-License-Identifier: GPL-2.0

//! A volume that has lost both anchors is found by their copy in the superblock segment.

use crate::sample::Sample;
use crate::support::{expect_all_same, expect_same, listing, listings, open, repair, repaired};
use crate::support::{used_with, with_parity};
use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::salvage;
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::find_anchor;
use ssdfs_core::{Layout, View, Volume};
use ssdfs_tests::rig::START;
use ssdfs_tests::{for_seeds, Flash, Image, Shape, MIB};

fn without_anchors(mut image: Image) -> Image {
    for peb in [Peb(0), Peb(1)] {
        image.destroy(peb, &mut Rng::with_seed(0));
    }
    assert!(open(image.clone()).is_err());
    image
}

fn expect_same_volume(seen: &Volume, expected: &Volume) {
    let [own, other] = [seen, expected].map(|volume| {
        let (admin, identity) = (volume.admin(), volume.admin().identity());
        let label = identity.label().to_vec();
        (identity.uuid, label, admin.features(), admin.geometry())
    });
    assert_eq!(own, other);
    expect_all_same(&listings(seen), &listings(expected));
}

#[test]
fn nothing_else_is_lost() {
    for_seeds(0..16, |rng| {
        let features = [Features::default(), with_parity(rng)][rng.usize(..2)];
        let rig = used_with(rng, features, |_| true);
        if rng.bool() {
            rig.volume.close().unwrap();
        }
        let image = without_anchors(rig.flash.cut());
        let flash = Flash::new(image.clone(), 0);
        let (salvaged, _) = salvage(flash.device(), START, &Progress::default()).unwrap();
        expect_same_volume(&salvaged, &rig.volume);
        assert_eq!(flash.traffic().changes(), 0, "salvage wrote");
        expect_same_volume(&repaired(image).unwrap().0, &rig.volume);
    });
}

#[test]
fn the_copy_follows_each_change_of_the_anchor() {
    let changes: [fn(&Volume); 3] = [
        |volume| {
            let identity = Identity::new([9; 16], b"new").unwrap();
            volume.admin().set_identity(identity).unwrap();
        },
        |volume| volume.admin().enable_features(Layout::PARITY).unwrap(),
        |volume| volume.admin().resize(36 * MIB).unwrap(),
    ];
    for change in changes {
        let sample = Sample::with(Shape::plain(48 * MIB), Features::default());
        change(&sample.volume);
        let (volume, _) = repaired(without_anchors(sample.close())).unwrap();
        expect_same_volume(&volume, &sample.volume);
    }
}

#[test]
fn the_copy_of_an_earlier_segment_hides_no_later_change() {
    let sample = Sample::new();
    let superblock = |image: &Image| {
        let found = find_anchor(&*Flash::new(image.clone(), 0).device());
        found.unwrap().0.superblock.to_vec()
    };
    let early = sample.close();
    let volume = Volume::open(sample.flash.device(), Default::default()).unwrap();
    volume.make_writable(true).unwrap();
    let sample = Sample { volume, ..sample };
    sample.write(Ino::ROOT, "later", 5000);
    let mut image = sample.close();
    for peb in superblock(&image) {
        image.destroy(peb, &mut Rng::with_seed(0));
    }

    // An erase block that nothing has used since, as if its discard had done nothing.
    let geometry = early.shape().geometry();
    let start = geometry.offset(superblock(&early)[0]);
    for offset in (start..start + geometry.peb_size).step_by(PAGE_SIZE) {
        let [mut old, mut new] = [[0; PAGE_SIZE]; 2];
        early.read(offset, &mut old);
        image.read(offset, &mut new);
        for (at, (old, new)) in (offset..).zip(old.iter().zip(new)) {
            if *old != new {
                image.flip(at, old ^ new);
            }
        }
    }
    let (volume, actions) = repaired(without_anchors(image)).unwrap();
    assert!(actions[0].contains("from their copy"), "{actions:?}");
    assert_eq!(volume.admin().identity().label(), b"test");
    expect_same(&listing(&volume, View::LIVE), &sample.listing());
}

#[test]
fn a_device_that_holds_something_else_is_left_alone() {
    let sample = Sample::new();
    let mut image = without_anchors(sample.close());
    let mut page = [0; PAGE_SIZE];
    image.read(0, &mut page);
    for (at, (old, new)) in (0..).zip(page.iter().zip(b"XFSB")) {
        image.flip(at, old ^ new);
    }
    let flash = Flash::new(image, 0);
    assert!(repair(&flash).unwrap_err().to_string().contains("xfs"));
    assert_eq!(flash.traffic().changes(), 0);
    let (salvaged, _) = salvage(flash.device(), START, &Progress::default()).unwrap();
    expect_same_volume(&salvaged, &sample.volume);
}
