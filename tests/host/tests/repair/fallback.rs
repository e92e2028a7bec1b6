// SPDX-License-Identifier: GPL-2.0

//! Checking and repairing a volume whose card has lost writes.

use crate::sample::Sample;
use crate::support::{expect_all_same, listings, open, repair, repaired, start, with_parity};
use ssdfs_common::check::check;
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::{tidy, MAY_BE_STALE};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::offline::{Inodes, Inspector};
use ssdfs_core::{Fault, View, Volume};
use ssdfs_tests::{for_seeds, Flash, Image};

/// A volume that has lost the first of three synced files.
fn fallen() -> Image {
    let (sample, mut writes) = (Sample::new(), Vec::new());
    for name in ["lost", "later", "last"] {
        sample.write(Ino::ROOT, name, 5000);
        sample.volume.sync().unwrap();
        writes.extend(sample.flash.last_write());
    }
    let mut image = sample.flash.cut();
    image.flip(writes[0].0, 1);
    image
}

#[test]
fn a_fallback_inside_the_window_is_a_note_until_it_is_recorded() {
    let flash = Flash::new(fallen(), 0);
    let volume = Volume::open(flash.device(), Default::default()).unwrap();
    let report = check(&volume);
    assert!(report.is_clean() && report.notes.len() == 1, "{report}");
    assert_eq!(report.dropped_logs, Some(3));
    tidy(&volume, &Progress::default()).unwrap();
    let volume = open(flash.cut()).unwrap();
    assert!(check(&volume).notes.is_empty());
    assert_eq!(volume.admin().health().count(Fault::LostWrites), 1);
}

#[test]
fn a_repair_records_it_too_and_keeps_what_was_remembered() {
    let flash = Flash::new(fallen(), 0);
    for _ in 0..2 {
        repair(&flash).unwrap();
        let health = open(flash.image()).unwrap().admin().health();
        assert_eq!(health.count(Fault::LostWrites), 1);
        assert!(health.recent().count() == 1 && !health.needs_check);
    }
}

#[test]
fn a_repair_that_is_cut_short_leaves_the_mark() {
    let sample = Sample::new();
    let flash = Flash::new(sample.rot(sample.block(1)), 0);
    flash.cut_one_in(Some(1));
    repair(&flash).unwrap();
    let cuts = flash.take_cuts().into_iter();
    let marks = Vec::from_iter(cuts.map(|it| open(it).unwrap().admin().health().needs_check));
    assert!(marks.contains(&true));
    assert!(!open(flash.cut()).unwrap().admin().health().needs_check);
}

fn next_ino(volume: &Volume) -> u64 {
    let totals = Inspector(volume).inspect(View::LIVE, |txn| txn.totals());
    totals.unwrap().next_ino.get()
}

#[test]
fn a_repair_keeps_all_that_a_mount_would_on_a_card_that_lies() {
    let mut fallbacks = 0;
    for_seeds(0..30, |rng| {
        let features = [Features::default(), with_parity(rng)][rng.usize(..2)];
        let (mut rig, mut workload) = start(rng, features, true);
        rig.make_dishonest();
        for _ in 0..rng.u32(50..400) {
            let op = rig.draw(&mut workload);
            let _ = rig.apply(&op);
        }
        for _ in 0..3 {
            let image = rig.flash.cut();
            let mounted = open(image.clone()).unwrap();
            fallbacks += u32::from(mounted.fallback().is_some());
            let (volume, actions) = repaired(image).unwrap();
            assert!(!actions.iter().any(|it| it == MAY_BE_STALE), "{actions:?}");
            // A repair can rebuild more logs from parity than a mount does, and so get further.
            if mounted.admin().layout().has_parity() {
                let [own, other] = [&volume, &mounted].map(next_ino);
                assert!(own >= other, "it has gone further back");
                continue;
            }
            // Data of the writes that were dropped may be in lost+found.
            let [mut seen, mut expected] = [&volume, &mounted].map(listings);
            for live in [&mut seen[0], &mut expected[0]] {
                live.retain(|path, _| !path.is_empty() && !path.starts_with("/lost+found"));
            }
            expect_all_same(&seen, &expected);
        }
    });
    assert!(fallbacks > 10, "{fallbacks}");
}
