// SPDX-License-Identifier: GPL-2.0

//! A device that fails requests.

use crate::support::{create, expect_noise, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Error, Fault, Options};
use ssdfs_tests::device::Request;
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{for_seeds, observe, pick, up_to, Op, Rig, Scenario, Workload};

fn aged(rng: &mut Rng) -> (Rig, Workload) {
    let scenario = pick(
        rng,
        &[
            Scenario::Few,
            Scenario::Few,
            Scenario::Fragmented,
            Scenario::Cramped,
        ],
    );
    let (mut rig, mut workload) = scenario.start(rng);
    rig.run(&mut workload, up_to(rng, 600)).unwrap();
    (rig, workload)
}

/// Runs until the device has failed one more request, and returns how that operation ended.
fn run_into_failure(rig: &mut Rig, workload: &mut Workload) -> Result<(), Error> {
    let before = rig.flash.traffic().failures;
    while rig.flash.traffic().failures == before {
        rig.run(workload, 1)?;
    }
    Ok(())
}

#[test]
fn a_failed_write_is_retried_elsewhere_and_survives_cuts() {
    for_seeds(0..60, |rng| {
        let (mut rig, mut workload) = aged(rng);
        rig.flash.fail_after(Request::Write, up_to(rng, 100));
        run_into_failure(&mut rig, &mut workload).unwrap();
        rig.cut().recover();

        rig.flash.cut_one_in(Some(6));
        rig.run(&mut workload, 10).unwrap();
        rig.apply(&Op::Sync).unwrap();
        rig.take_cuts()
            .into_iter()
            .take(4)
            .for_each(|cut| drop(cut.recover()));
        rig.cut().recover();
        rig.verify();
        assert!(
            !rig.flash.reports().is_empty(),
            "the failure is not reported"
        );
    });
}

#[test]
fn bad_erase_blocks_are_emptied_and_retired_for_good() {
    let (flash, volume) = fresh_volume(SMALLEST.overwriting(), Options::default());
    let file = create(&volume, "file").unwrap();
    for round in 0..3 {
        flash.fail_after(Request::Write, 5);
        for index in round * 100..(round + 1) * 100 {
            write_noise(&volume, &file, 0, index..index + 1).unwrap();
            volume.sync().unwrap();
        }
    }
    settle(&volume);
    volume.close().unwrap();

    let (bad, mut image) = (flash.bad_pebs(), flash.image());
    assert_eq!(bad.len(), 3);
    bad.iter()
        .for_each(|peb| image.destroy(*peb, &mut Rng::with_seed(0)));
    let (flash, volume) = open(image);
    for peb in &bad {
        assert_eq!(Inspector(&volume).peb(*peb).record.state, PebState::Bad);
        flash.wear_out(*peb);
    }
    volume.make_writable(true).unwrap();
    let churn = create(&volume, "churn").unwrap();
    (0..6).for_each(|salt| write_noise(&volume, &churn, salt, 0..4000).unwrap());
    assert_eq!(
        flash.traffic().failures,
        0,
        "a retired erase block is used again"
    );
    expect_noise(&volume, file.ino(), 0..300, |_| 0);
    fsck(&volume);
}

/// The other anchor cannot be replaced safely, so the volume may end up read-only.
#[test]
fn an_anchor_that_cannot_be_written_loses_nothing() {
    for anchor in (0..ANCHOR_PEBS).map(Peb) {
        for_seeds(0..2, |rng| {
            let (mut rig, mut workload) = aged(rng);
            rig.flash.wear_out(anchor);
            rig.flash.cut_one_in(Some(3));
            _ = (0..3).try_for_each(|_| {
                rig.apply(&Op::Reopen)?;
                rig.run(&mut workload, 5)
            });
            assert!(rig
                .flash
                .reports()
                .iter()
                .any(|report| report.contains("anchor")));
            rig.take_cuts()
                .into_iter()
                .chain([rig.cut()])
                .for_each(|cut| drop(cut.recover()));
        });
    }
}

#[test]
fn a_device_that_fails_every_write_stops_the_volume() {
    for_seeds(0..10, |rng| {
        let (mut rig, mut workload) = aged(rng);
        (0..rig.flash.image().shape().geometry().pebs).for_each(|peb| rig.flash.wear_out(Peb(peb)));
        assert_eq!(rig.run(&mut workload, 100_000), Err(Error::Io));
        assert!(!rig.volume.is_writable());
        rig.cut().recover();
    });
}

#[test]
fn a_failed_flush_reaches_sync_and_ends_all_writing() {
    for_seeds(0..60, |rng| {
        let (mut rig, mut workload) = aged(rng);
        rig.flash.fail_after(Request::Flush, up_to(rng, 20));
        assert_eq!(run_into_failure(&mut rig, &mut workload), Err(Error::Io));
        let (volume, before) = (&rig.volume, rig.flash.traffic());
        assert!(!volume.is_writable());
        assert!(rig
            .flash
            .reports()
            .iter()
            .any(|report| report.contains("read-only")));
        assert_eq!(volume.sync(), Err(Error::Io));
        assert_eq!(create(&rig.volume, "late").err(), Some(Error::Io));
        observe::volume(&rig.volume, rig.model()).expect("the volume can still be read");
        _ = volume.close();
        assert_eq!(rig.flash.traffic().changes(), before.changes());
        rig.cut().recover().make_writable(true).unwrap();
    });
}

#[test]
fn a_volume_whose_device_has_vanished_can_be_closed_and_recovered() {
    for_seeds(0..100, |rng| {
        let (mut rig, mut workload) = aged(rng);
        rig.flash.fail_after(Request::Any, up_to(rng, 300));
        assert_eq!(rig.run(&mut workload, 100_000), Err(Error::Io));
        assert!(matches!(rig.volume.close(), Ok(()) | Err(Error::Io)));
        assert!(!rig.volume.is_writable());
        rig.cut().recover().make_writable(true).unwrap();
    });
}

#[test]
fn a_failed_read_never_loses_what_was_synced() {
    for_seeds(0..100, |rng| {
        let (mut rig, mut workload) = aged(rng);
        rig.apply(&Op::Shrink(usize::MAX)).unwrap();
        rig.flash.fail_after(Request::Read, up_to(rng, 50));
        if rig.run(&mut workload, 100).is_ok() {
            _ = rig.apply(&Op::Sync);
        }
        rig.cut().recover().make_writable(true).unwrap();
    });
}

/// Otherwise one bad read would lose synced data for good.
#[test]
fn a_failed_read_in_recovery_is_not_taken_for_the_end_of_the_logs() {
    for_seeds(0..3, |rng| {
        let (mut rig, mut workload) = Scenario::Few.start(rng);
        rig.run(&mut workload, 200).unwrap();
        rig.apply(&Op::Sync).unwrap();
        let cut = rig.cut();
        for count in 0..open(cut.image.clone()).0.traffic().reads {
            let flash = ssdfs_tests::Flash::new(cut.image.clone(), count);
            flash.fail_after(Request::Read, count);
            let opened = ssdfs_core::Volume::open(flash.device(), cut.options);
            match opened.and_then(|volume| observe::volume(&volume, rig.model())) {
                Ok(seen) => assert!(seen == *rig.model(), "read {count} loses data"),
                Err(error) => assert_eq!(error, Error::Io),
            }
        }
    });
}

#[test]
fn a_bad_erase_block_that_a_shrink_gave_up_is_retired_again() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let last = Peb(SMALLEST.geometry().pebs - 1);
    let state = || Inspector(&volume).peb(last).record.state;
    flash.wear_out(last);
    let file = create(&volume, "file").unwrap();
    for round in 1..=2 {
        assert_eq!(state(), PebState::Clean);
        (0..20).for_each(|salt| write_noise(&volume, &file, salt, 0..2000).unwrap());
        settle(&volume);
        let health = volume.admin().health();
        let counts = [Fault::Write, Fault::Retired].map(|fault| health.count(fault));
        assert_eq!((state(), counts), (PebState::Bad, [round + 1, round]));
        for size in [SMALLEST.size / 8 * 7, SMALLEST.size] {
            assert_eq!(volume.admin().resize(size), Ok(()));
        }
    }
    expect_noise(&volume, file.ino(), 0..2000, |_| 19);
    fsck(&volume);
}

#[test]
fn a_device_that_is_gone_costs_no_erase_block() {
    for shape in [SMALLEST, CRAMPED] {
        for requests in 0..40 {
            let (flash, volume) = fresh_volume(shape, Options::default());
            let file = create(&volume, "file").unwrap();
            flash.fail_after(Request::Any, requests);
            let written = (0..100).try_for_each(|salt| {
                write_noise(&volume, &file, salt, 0..40)?;
                volume.admin().checkpoint()
            });
            assert_eq!(written, Err(Error::Io));
            let reports = flash.reports();
            assert_eq!(volume.admin().census().bad, 0, "{reports:?}");
            assert!(!reports.iter().any(|it| it.contains("retired")));
        }
    }
}
