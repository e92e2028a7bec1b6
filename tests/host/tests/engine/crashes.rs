// SPDX-License-Identifier: GPL-2.0

//! Power cuts, and proof that the tester notices when the promise is broken.

use crate::support::{create, expect_noise, open, write_noise};
use ssdfs_core::Options;
use ssdfs_tests::crash::{life, Settings, Tally};
use ssdfs_tests::device::Defect;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::{for_seeds, Op, Scenario, Shape, MIB};
use std::panic::catch_unwind;

fn survives(seeds: impl Iterator<Item = u64>, settings: Settings) -> Tally {
    let mut tally = Tally::default();
    seeds.for_each(|seed| tally += life(seed, settings));
    let kinds = [
        tally.followed,
        tally.in_recovery,
        tally.when_full,
        tally.with_parity,
        tally.with_deltas,
    ];
    let mut kinds = kinds.iter().chain(&tally.with_feature);
    let is_varied = kinds.all(|count| *count >= 100) && tally.resumed > 0;
    assert!(tally.cuts >= 2500 && is_varied, "{tally:?}");
    tally
}

#[test]
fn an_honest_device_survives_2500_cuts() {
    survives(0..16, Settings::default());
}

/// In this life a full volume runs out of clean erase blocks in mid-step. Any change to what the engine
/// writes or allocates can lead it elsewhere, and then it needs another seed.
#[test]
fn dead_erase_blocks_stand_in_for_the_spares_that_an_outage_has_taken() {
    assert!(life(1165, Settings::default()).resumed > 0);
}

/// In these it fails eight or nine erase blocks, and there are not enough spares.
#[test]
fn an_erase_block_that_is_all_in_flight_is_its_own_spare() {
    for seed in [1487, 3601] {
        assert!(life(seed, Settings::default()).resumed > 0);
    }
}

/// In this one a full volume loses 27 of its 65 erase blocks.
#[test]
fn a_worn_out_volume_keeps_what_was_synced_and_can_be_emptied() {
    let settings = Settings {
        is_full: true,
        ..Settings::default()
    };
    assert_eq!(life(1021, settings).worn_out, 1);
}

#[test]
fn a_dishonest_card_survives_2500_cuts() {
    let settings = Settings {
        is_dishonest: true,
        ..Settings::default()
    };
    let tally = survives(16..48, settings);
    let kinds = [tally.lost_synced, tally.fallbacks, tally.older_checkpoints];
    assert!(kinds.iter().all(|count| *count >= 100), "{tally:?}");
}

/// The anchors change only here, and what recovery read is still in the device's cache.
#[test]
fn every_request_of_a_mount_that_follows_a_stop_without_a_sync() {
    for_seeds(0..60, |rng| {
        let (mut rig, mut workload) = Scenario::Few.start(rng);
        rig.run(&mut workload, rng.u64(..100)).unwrap();
        rig.apply(&Op::Commit).unwrap();
        rig.flash.cut_one_in(Some(1));
        rig.apply(&Op::Abandon).unwrap();
        let cuts = rig.take_cuts();
        assert!(cuts.len() >= 10);
        cuts.into_iter().for_each(|cut| drop(cut.recover()));
    });
}

fn is_caught(settings: Settings) {
    let caught = (0..32).find(|seed| catch_unwind(|| life(*seed, settings)).is_err());
    println!(
        "caught by seed {}",
        caught.expect("the tester has missed the fault")
    );
}

#[test]
fn a_missing_flush_is_caught() {
    is_caught(Settings {
        defect: Some(Defect::SkipsFlushes),
        ..Settings::default()
    });
}

#[test]
fn a_missing_erase_barrier_is_caught() {
    is_caught(Settings {
        defect: Some(Defect::ErasesEarly),
        ..Settings::default()
    });
}

#[test]
fn a_card_that_lies_beyond_the_window_is_caught() {
    is_caught(Settings {
        is_dishonest: true,
        defect: Some(Defect::LiesLonger),
        ..Settings::default()
    });
}

#[test]
fn a_missing_epoch_is_caught() {
    is_caught(Settings {
        repeats_epochs: true,
        ..Settings::default()
    });
}

#[test]
fn recovery_reads_no_more_as_the_volume_fills() {
    const STEP: u64 = 2048;
    let (flash, volume) = fresh_volume(Shape::plain(1024 * MIB), Options::default());
    let file = create(&volume, "file").unwrap();
    let costs: Vec<u64> = (0..64)
        .map(|nth| {
            let range = nth * STEP..(nth + 1) * STEP;
            write_noise(&volume, &file, 0, range.clone()).unwrap();
            volume.sync().unwrap();
            let (device, recovered) = open(flash.cut());
            let cost = device.traffic().bytes_read;
            expect_noise(&recovered, file.ino(), range.end - 1..range.end, |_| 0);
            cost
        })
        .collect();
    let [early, late] = [&costs[..32], &costs[32..]].map(|half| *half.iter().max().unwrap());
    assert!(
        late <= early + MIB && late <= 64 * MIB,
        "bytes read after each 8 MiB: {costs:?}"
    );
}

#[test]
fn recovery_reads_a_bounded_number_of_small_logs() {
    let (flash, volume) = fresh_volume(
        Shape::zoned(64, 1024 * MIB, 1024 * MIB, 14),
        Options::default(),
    );
    let file = create(&volume, "journal").unwrap();
    let mut costs = Vec::new();
    for nth in 0..40_000 {
        volume.write_at(&file, nth * 8, &nth.to_le_bytes()).unwrap();
        volume.sync().unwrap();
        if nth % 2000 == 1999 {
            costs.push(open(flash.cut()).0.traffic().bytes_read);
        }
    }
    assert!(
        costs.iter().all(|cost| *cost <= 64 * MIB),
        "bytes read: {costs:?}"
    );
}
