// SPDX-License-Identifier: GPL-2.0

//! With parity, one ruined flash page of a stripe costs a repair nothing, and is healed.

use crate::sample::Sample;
use crate::support::{behead, expect_all_same, expect_same, listing, listings, open};
use crate::support::{repair, repaired, unreadable, used_with, with_parity};
use fastrand::Rng;
use ssdfs_common::check::{check, check_parity, Report};
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::{salvage, tidy, MAY_BE_STALE};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Fault, FileBlock, Layout, View, Volume};
use ssdfs_tests::device::NAND_PAGES;
use ssdfs_tests::rig::START;
use ssdfs_tests::scenario::CARD;
use ssdfs_tests::{for_seeds, pick, Flash, Image, Op};

fn full_check(volume: &Volume) -> Report {
    let mut report = check(volume);
    check_parity(volume, true, &Progress::default(), &mut report);
    report
}

fn expect_healthy(volume: &Volume) {
    let report = full_check(volume);
    assert!(report.is_clean() && report.notes.is_empty(), "{report}");
}

/// Ruins or hides as much as parity is wide, in an erase block with live pieces.
fn ruin_unit(volume: &Volume, image: &mut Image, rng: &mut Rng) {
    let pebs = Inspector(volume).pebs();
    let used = Vec::from_iter(pebs.filter(|(_, it)| it.record.live.pieces > 0));
    let (peb, detail) = pick(rng, &used);
    let width = volume.admin().layout().parity_bytes() as usize / PAGE_SIZE;
    // The first has the preamble.
    let unit = rng.usize(..detail.protected as usize / width) * rng.usize(..3).min(1);
    let pages = unit * width..(unit + 1) * width;
    match rng.bool() {
        true => image.ruin_pages(peb, pages, rng),
        false => image.hide_pages(peb, pages),
    }
}

#[test]
fn a_ruined_unit_costs_a_repair_nothing() {
    for_seeds(0..12, |rng| {
        let features = with_parity(rng);
        let rig = used_with(rng, features, |_| true);
        rig.volume.close().unwrap();
        let expected = listings(&rig.volume);
        for _ in 0..4 {
            let mut image = rig.flash.cut();
            ruin_unit(&rig.volume, &mut image, rng);
            assert!(check(&open(image.clone()).unwrap()).is_clean());
            let (volume, actions) = repaired(image).unwrap();
            assert!(!actions.iter().any(|it| it == MAY_BE_STALE));
            expect_all_same(&listings(&volume), &expected);
            expect_healthy(&volume);
        }
    });
}

#[test]
fn a_repair_keeps_the_parity_of_a_sound_volume() {
    for_seeds(0..12, |rng| {
        let features = with_parity(rng);
        let rig = used_with(rng, features, |_| true);
        let is_closed = rng.bool();
        if is_closed {
            rig.volume.close().unwrap();
        }
        let (volume, actions) = repaired(rig.flash.cut()).unwrap();
        let is_expected = |action: &String| match action.starts_with("restored the parity") {
            true => !is_closed,
            false => action.starts_with("rebuilt the mapping table"),
        };
        assert!(actions.iter().all(is_expected), "{actions:?}");
        expect_all_same(&listings(&volume), &listings(&rig.volume));
        expect_healthy(&volume);
    });
}

/// With no table, only a log's records say what its pieces are.
#[test]
fn lost_log_headers_come_back_from_parity() {
    let sample = Sample::with(CARD, Layout::PARITY);
    let file = sample.write(Ino::ROOT, "large", 4 << 20);
    let span = sample
        .volume
        .next_span(View::LIVE, file.ino(), FileBlock(300));
    let block = span.unwrap().unwrap().start.unwrap();
    let (closed, rng) = (sample.close(), &mut Rng::with_seed(0));
    let peb = closed.locate(sample.offset(block)).0;
    let logs = Inspector(&sample.volume).logs(peb).map(Result::unwrap);
    let starts = Vec::from_iter(logs.map(|log| log.page as usize / NAND_PAGES * NAND_PAGES));
    assert!(!starts.is_empty());
    for start in starts {
        let mut image = closed.clone();
        behead(&mut image, rng);
        image.ruin_pages(peb, start..start + NAND_PAGES, rng);
        let flash = Flash::new(image, 0);
        let (salvaged, _) = salvage(flash.device(), START, &Progress::default()).unwrap();
        expect_same(&listing(&salvaged, View::LIVE), &sample.listing());
        repair(&flash).unwrap();
        let volume = open(flash.cut()).unwrap();
        expect_same(&listing(&volume, View::LIVE), &sample.listing());
        expect_healthy(&volume);
    }
}

#[test]
fn logs_alone_give_every_synced_file_past_padding_and_parity() {
    for_seeds(0..16, |rng| {
        let features = with_parity(rng);
        let rig = used_with(rng, features, |op| !matches!(op, Op::RollBack { .. }));
        if rng.bool() {
            rig.volume.close().unwrap();
        }
        let (mut image, expected) = (rig.flash.cut(), listing(&rig.volume, View::LIVE));
        behead(&mut image, rng);
        let (volume, _) = repaired(image).unwrap();
        expect_same(&listing(&volume, View::LIVE), &expected);
        expect_healthy(&volume);
    });
}

/// A closed volume with a snapshot, and the erase block and the flash page that hold block 1.
fn located() -> (Sample, Image, Peb, usize) {
    let sample = Sample::with(CARD, Layout::PARITY);
    sample
        .volume
        .admin()
        .create_snapshot(b"old", START)
        .unwrap();
    let image = sample.close();
    let (peb, page) = image.locate(sample.offset(sample.block(1)));
    (sample, image, peb, page)
}

#[test]
fn a_check_notes_what_parity_makes_up_for_and_tidying_heals_it() {
    let (sample, mut image, peb, _) = located();
    image.flip(sample.offset(sample.block(1)), 1);
    let flash = Flash::new(image, 0);
    let volume = Volume::open(flash.device(), Default::default()).unwrap();
    let report = full_check(&volume);
    assert!(report.is_clean(), "{report}");
    assert_eq!((report.unsound_pebs, report.exposed_pebs), (vec![peb.0], 1));
    tidy(&volume, &Progress::default()).unwrap();

    let volume = open(flash.cut()).unwrap();
    expect_healthy(&volume);
    expect_all_same(&listings(&volume), &listings(&sample.volume));
    assert_eq!(volume.admin().health().count(Fault::Rebuilt), 1);
}

#[test]
fn two_faults_in_one_column_cost_only_their_block() {
    let (sample, mut image, peb, page) = located();
    let parity = Inspector(&sample.volume).peb(peb).protected as usize - NAND_PAGES;
    let beside = parity + page % NAND_PAGES;
    image.flip(sample.offset(sample.block(1)), 1);
    image.ruin_pages(peb, beside..beside + 1, &mut Rng::with_seed(0));
    let mut expected = listings(&sample.volume);
    for listing in &mut expected {
        let file = listing.get_mut("/dir/sub/file").unwrap();
        file.blocks.insert(1, unreadable());
    }
    let (volume, _) = repaired(image).unwrap();
    expect_all_same(&listings(&volume), &expected);
    expect_healthy(&volume);
}
