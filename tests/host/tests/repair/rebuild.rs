// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the tables loses nothing while the logs are whole.

use crate::support::{behead, expect_same, listing, listings, open, repair, repaired, spoil, used};
use ssdfs_common::check::{check, Kind};
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::salvage;
use ssdfs_core::format::piece::Class;
use ssdfs_core::View;
use ssdfs_tests::rig::START;
use ssdfs_tests::{for_seeds, Flash, Op};

/// Only a checkpoint says which versions a rollback has given up.
fn is_no_rollback(op: &Op) -> bool {
    !matches!(op, Op::RollBack { .. })
}

#[test]
fn a_sound_volume_stays_as_it_is() {
    for_seeds(0..12, |rng| {
        let rig = used(rng, |_| true);
        let (volume, _) = repaired(rig.flash.cut()).unwrap();
        let [seen, expected] = [&volume, &rig.volume].map(listings);
        assert_eq!(seen.len(), expected.len());
        seen.iter()
            .zip(&expected)
            .for_each(|(seen, expected)| expect_same(seen, expected));
    });
}

#[test]
fn the_offset_table_comes_back_from_the_logs() {
    for_seeds(0..12, |rng| {
        let rig = used(rng, is_no_rollback);
        rig.volume.close().unwrap();
        let mut image = rig.flash.cut();
        spoil(&rig.volume, &mut image, false, Class::Table);
        assert!(check(&open(image.clone()).unwrap())
            .kinds
            .contains(&Kind::Table));
        let (volume, _) = repaired(image).unwrap();
        let [seen, expected] = [&volume, &rig.volume].map(listings);
        assert_eq!(seen.len(), expected.len());
        seen.iter()
            .zip(&expected)
            .for_each(|(seen, expected)| expect_same(seen, expected));
    });
}

#[test]
fn pieces_outlive_the_headers_of_their_logs() {
    for_seeds(0..8, |rng| {
        let rig = used(rng, |_| true);
        rig.volume.close().unwrap();
        let mut image = rig.flash.cut();
        spoil(&rig.volume, &mut image, true, Class::Node);
        assert_eq!(
            check(&open(image.clone()).unwrap()).kinds,
            [Kind::Log].into()
        );
        let (volume, _) = repaired(image).unwrap();
        assert!(listings(&volume) == listings(&rig.volume));
    });
}

#[test]
fn logs_alone_give_every_synced_file() {
    for_seeds(0..40, |rng| {
        let rig = used(rng, is_no_rollback);
        if rng.bool() {
            rig.volume.close().unwrap();
        }
        let (mut image, expected) = (rig.flash.cut(), listing(&rig.volume, View::LIVE));
        behead(&mut image, rng);
        let flash = Flash::new(image.clone(), 0);
        let (salvaged, _) = salvage(flash.device(), START, &Progress::default()).unwrap();
        expect_same(&listing(&salvaged, View::LIVE), &expected);
        assert_eq!(flash.traffic().changes(), 0, "salvage wrote");
        expect_same(&listing(&repaired(image).unwrap().0, View::LIVE), &expected);
    });
}

#[test]
fn a_repair_that_is_cut_short_can_be_run_again() {
    let mut cuts = 0;
    for_seeds(0..8, |rng| {
        let rig = used(rng, is_no_rollback);
        rig.volume.close().unwrap();
        let (mut image, expected) = (rig.flash.cut(), listing(&rig.volume, View::LIVE));
        if rng.bool() {
            behead(&mut image, rng);
        } else {
            spoil(&rig.volume, &mut image, false, Class::Table);
        }
        let flash = Flash::new(image, rng.u64(..));
        flash.cut_one_in(Some(5));
        repair(&flash).unwrap();
        for image in flash.take_cuts() {
            cuts += 1;
            expect_same(&listing(&repaired(image).unwrap().0, View::LIVE), &expected);
        }
    });
    assert!(cuts > 0);
}
