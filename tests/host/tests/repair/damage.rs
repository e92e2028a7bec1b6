// SPDX-License-Identifier: GPL-2.0

//! Randomly damaged images. `SSDFS_IMAGES` sets how many, and `--nocapture` shows the outcomes.

use crate::support::{
    behead, listing, open, repaired, unreadable, used, used_with, with_parity, Listing,
};
use fastrand::Rng;
use ssdfs_common::check::check;
use ssdfs_common::repair::MAY_BE_STALE;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::inode::{Ino, Timestamp};
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Attributes, View, Volume};
use ssdfs_tests::{for_seeds, one_in, pick, Image, OnFailure, Rig};
use std::collections::BTreeMap;

const PAGE: u64 = PAGE_SIZE as u64;
const IMAGES_PER_VOLUME: u64 = 25;
/// The root's access time in a volume's last transaction.
const MARK: Timestamp = Timestamp {
    seconds: -12345,
    nanoseconds: 0,
};

/// The erase blocks that hold something, each with its offset and the pages that do.
fn targets(volume: &Volume) -> Vec<(Peb, u64, u64)> {
    let geometry = volume.admin().geometry();
    let written = Inspector(volume).pebs().filter_map(|(peb, detail)| {
        let pages = match detail.record.state {
            PebState::Used => detail.record.pages.max(1),
            PebState::Anchor | PebState::Superblock => 1,
            _ => return None,
        };
        Some((peb, geometry.offset(peb), pages.into()))
    });
    written.collect()
}

fn damage(image: &mut Image, targets: &[(Peb, u64, u64)], rng: &mut Rng) {
    if one_in(rng, 25) {
        behead(image, rng);
    }
    let has_room = |(.., pages): &(Peb, u64, u64), rng: &mut Rng| *pages > 1 || one_in(rng, 4);
    for _ in 0..pick(rng, &[1, 1, 2, 4, 16]) {
        let (peb, offset, pages) = loop {
            match pick(rng, targets) {
                target if has_room(&target, rng) => break target,
                _ => {}
            }
        };
        let page = offset + rng.u64(..pages) * PAGE;
        match rng.u8(..8) {
            0 => image.destroy(peb, rng),
            1..=3 => (page..page + PAGE)
                .step_by(16)
                .for_each(|at| image.flip(at, rng.u8(1..))),
            _ => image.flip(page + rng.u64(..PAGE), 1 << rng.u8(..8)),
        }
    }
}

/// Panics if a file that has its name gives wrong bytes, and returns whether all files are there.
///
/// It returns `None` for a volume that has gone back, as one does that loses its last logs.
fn compare(volume: &Volume, expected: &Listing) -> Option<bool> {
    let seen = listing(volume, View::LIVE);
    if volume
        .inode(View::LIVE, Ino::ROOT)
        .is_ok_and(|root| root.atime != MARK)
    {
        return None;
    }
    for (path, node) in seen
        .iter()
        .filter(|(path, _)| !path.starts_with("/lost+found"))
    {
        let original = expected
            .get(path)
            .unwrap_or_else(|| panic!("{path:?} never existed"));
        let is_right = |index| {
            let block = node.blocks.get(index);
            block == original.blocks.get(index) || block == Some(&unreadable())
        };
        let mut indexes = node.blocks.keys().chain(original.blocks.keys());
        let is_same = node.inode.size == original.inode.size && indexes.all(is_right);
        assert!(
            node.inode.is_directory() || is_same,
            "{path:?} has wrong bytes"
        );
        let is_original = |(name, value)| original.xattrs.get(name) == Some(value);
        assert!(
            node.xattrs.iter().all(is_original),
            "{path:?} has a wrong attribute"
        );
    }
    Some(seen == *expected)
}

fn outcome(image: Image, expected: &Listing) -> &'static str {
    if let Ok(volume) = open(image.clone()) {
        let is_whole = compare(&volume, expected);
        if check(&volume).is_clean() {
            assert_ne!(is_whole, Some(false), "the checker missed damage");
            return is_whole.map_or("clean, as after a power cut", |_| {
                "clean, with nothing lost"
            });
        }
    }
    let Ok((volume, actions)) = repaired(image) else {
        return "beyond repair";
    };
    if actions.iter().any(|action| action == MAY_BE_STALE) {
        return "repaired, with a warning of older contents";
    }
    let has_all_names = listing(&volume, View::LIVE).keys().eq(expected.keys());
    match compare(&volume, expected) {
        Some(false) if has_all_names => "repaired, with every name and some blocks lost",
        Some(true) => "repaired, with no file lost",
        Some(false) => "repaired, with files lost or in lost+found",
        None => "repaired, to an earlier transaction or with a new root",
    }
}

#[test]
fn damaged_images_give_no_wrong_bytes_and_are_repaired() {
    run(300, |rng| used(rng, |_| true));
}

#[test]
fn damaged_images_with_parity_do_too() {
    run(150, |rng| {
        let features = with_parity(rng);
        used_with(rng, features, |_| true)
    });
}

fn run(usual: u64, make: fn(&mut Rng) -> Rig) {
    let images =
        std::env::var("SSDFS_IMAGES").map_or(usual, |count| count.parse().expect("SSDFS_IMAGES"));
    let mut outcomes = BTreeMap::<_, u64>::new();
    for_seeds(0..u64::div_ceil(images, IMAGES_PER_VOLUME), |rng| {
        let rig = make(rng);
        let mark = Attributes {
            atime: Some(MARK),
            ..Attributes::default()
        };
        rig.volume.set_attributes(Ino::ROOT, &mark).unwrap();
        rig.volume.sync().unwrap();
        if rng.bool() {
            rig.volume.close().unwrap();
        }
        let (image, targets) = (rig.flash.cut(), targets(&rig.volume));
        let expected = listing(&rig.volume, View::LIVE);
        for nth in 0..IMAGES_PER_VOLUME {
            let (_which, mut image) = (OnFailure(format!("in image {nth}")), image.clone());
            damage(&mut image, &targets, rng);
            *outcomes.entry(outcome(image, &expected)).or_default() += 1;
        }
    });
    println!("{outcomes:#?}");
    let failures = outcomes.get("beyond repair").unwrap_or(&0);
    assert!(failures * 5 <= outcomes.values().sum(), "{outcomes:#?}");
}
