// SPDX-License-Identifier: GPL-2.0

//! Failures that pass, stopping and resuming, and the record of it all.

use crate::harm::ino_of;
use crate::support::{create, expect_noise, open, settle, write_noise};
use ssdfs_core::{Error, Fault, FileHandle, Options, Service, Volume};
use ssdfs_tests::device::Request;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CARD, CRAMPED};
use ssdfs_tests::{for_seeds, pick, up_to, workload, Flash, Op, Rig, Scenario, Shape};

const SHAPES: [Shape; 3] = [CARD.overwriting(), CARD, CRAMPED];

fn patient(shape: Shape) -> (Flash, Volume, FileHandle) {
    let (flash, volume) = fresh_volume(shape, Options::default());
    flash.set_patient(true);
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..10).unwrap();
    volume.sync().unwrap();
    (flash, volume, file)
}

/// Stops a volume with an outage that goes on. It holds ten blocks that are not yet on the device.
fn stopped(shape: Shape) -> (Flash, Volume, FileHandle) {
    let (flash, volume, file) = patient(shape);
    write_noise(&volume, &file, 0, 10..20).unwrap();
    flash.fail_writes(0, u32::MAX);
    assert_eq!(volume.sync(), Err(Error::Io));
    (flash, volume, file)
}

#[test]
fn an_outage_of_seconds_is_sat_out_and_costs_no_erase_block() {
    for shape in SHAPES {
        let (flash, volume, file) = patient(shape);
        let (mut end, mut longest) = (10, 0);
        for pauses in (1..).step_by(2) {
            let before = flash.paused();
            flash.fail_writes(u64::from(pauses) / 2 % 3, pauses);
            write_noise(&volume, &file, 0, end..end + 10).unwrap();
            volume.admin().checkpoint().unwrap();
            (end, longest) = (end + 10, longest.max(flash.paused() - before));
            if longest >= 2000 {
                break;
            }
        }
        settle(&volume);
        assert_eq!(volume.admin().census().bad, 0);
        assert!(!volume.admin().health().needs_check);
        expect_noise(&open(flash.cut()).1, file.ino(), 0..end, |_| 0);
    }
}

#[test]
fn patience_ends_after_ten_seconds_and_a_remount_resumes() {
    for shape in SHAPES {
        let (flash, volume, file) = stopped(shape);
        assert!(
            (10_000..12_000).contains(&flash.paused()),
            "{} ms",
            flash.paused()
        );
        assert!(!volume.is_writable());
        expect_noise(&volume, file.ino(), 0..20, |_| 0);
        assert_eq!(volume.make_writable(false), Err(Error::Io));

        flash.fail_writes(0, 0);
        volume.make_writable(false).unwrap();
        write_noise(&volume, &file, 0, 20..30).unwrap();
        volume.sync().unwrap();
        assert_eq!((volume.failure(), volume.admin().census().bad), (None, 0));
        let (_flash, volume) = open(flash.cut());
        expect_noise(&volume, file.ino(), 0..30, |_| 0);
        fsck(&volume);
    }
}

#[test]
fn single_write_errors_retire_nothing() {
    for shape in SHAPES {
        let (flash, volume, file) = patient(shape);
        let capacity = volume.admin().space().capacity;
        for round in 1..=8 {
            flash.fail_after(Request::OneWrite, 0);
            write_noise(&volume, &file, 0, round * 10..round * 10 + 10).unwrap();
            volume.sync().unwrap();
        }
        settle(&volume);
        let (admin, health) = (volume.admin(), volume.admin().health());
        assert_eq!(
            (health.count(Fault::Write), health.count(Fault::Retired)),
            (8, 0)
        );
        assert_eq!((admin.census().bad, admin.space().capacity), (0, capacity));
        expect_noise(&open(flash.cut()).1, file.ino(), 0..90, |_| 0);
    }
}

#[test]
fn an_erase_block_that_fails_again_is_retired() {
    let (flash, volume, file) = patient(CARD.overwriting());
    flash.fail_after(Request::Write, 0);
    write_noise(&volume, &file, 0, 10..20).unwrap();
    volume.sync().unwrap();
    let retired = flash
        .incidents()
        .into_iter()
        .filter(|it| it.fault == Fault::Retired);
    let bad = flash.bad_pebs().into_iter().map(|peb| u64::from(peb.0));
    assert!(retired.map(|it| it.detail).eq(bad) && volume.admin().census().bad == 1);
    expect_noise(&open(flash.cut()).1, file.ino(), 0..20, |_| 0);
}

#[test]
fn a_failed_flush_stops_the_volume_only_if_writes_are_gone() {
    for shape in SHAPES {
        let (flash, volume, file) = patient(shape);
        flash.fail_after(Request::Flush, 0);
        write_noise(&volume, &file, 0, 10..20).unwrap();
        volume.sync().unwrap();
        assert_eq!(volume.admin().health().count(Fault::Flush), 1);
        expect_noise(&open(flash.cut()).1, file.ino(), 0..20, |_| 0);
    }
}

#[test]
fn a_sync_never_succeeds_once_a_failed_flush_has_dropped_its_writes() {
    let mut stops = 0;
    for_seeds(0..100, |rng| {
        let mut rig = Rig::new(pick(rng, &SHAPES), workload::options(rng));
        let mut workload = Scenario::Few.workload(rng);
        rig.flash.set_patient(true);
        rig.run(&mut workload, up_to(rng, 200)).unwrap();
        rig.apply(&Op::Commit).unwrap();
        rig.flash.fail_after(Request::LossyFlush, up_to(rng, 6));
        let ended = [Op::Checkpoint, Op::Sync, Op::Reopen]
            .iter()
            .try_for_each(|op| {
                rig.apply(op)?;
                rig.cut().recover();
                Ok::<_, Error>(())
            });
        stops += u32::from(ended.is_err());
        rig.cut().recover().make_writable(true).unwrap();
    });
    assert!(stops >= 10, "{stops}");
}

#[test]
fn health_survives_remounts() {
    let (flash, volume, file) = patient(CARD.overwriting());
    flash.fail_writes(0, 8);
    write_noise(&volume, &file, 0, 10..20).unwrap();
    volume.sync().unwrap();
    flash.fail_after(Request::Flush, 0);
    create(&volume, "other").unwrap();
    volume.close().unwrap();
    let health = volume.admin().health();
    let faults: Vec<_> = health.recent().map(|it| it.fault).collect();
    assert_eq!(faults, [Fault::Write, Fault::Flush]);
    assert!(health.recent().all(|it| it.time >= START.seconds));

    let mut image = flash.image();
    for _ in 0..3 {
        let (flash, volume) = open(image);
        assert_eq!(volume.admin().health(), health);
        volume.make_writable(true).unwrap();
        image = flash.cut();
    }
}

#[test]
fn a_stop_leaves_a_mark_until_it_is_cleared() {
    for shape in SHAPES {
        let (flash, volume, _) = stopped(shape);
        flash.fail_writes(0, 0);
        volume.save_health().unwrap();
        let (flash, volume) = open(flash.cut());
        let health = volume.admin().health();
        assert!(
            health.needs_check && health.count(Fault::Stopped) == 1,
            "{health:?}"
        );
        expect_noise(&volume, ino_of(&volume, "file"), 0..10, |_| 0);

        volume.make_writable(true).unwrap();
        assert!(open(flash.cut()).1.admin().health().needs_check);
        volume.admin().clear_check_mark();
        volume.close().unwrap();
        let health = open(flash.cut()).1.admin().health();
        assert!(
            !health.needs_check && health.count(Fault::Stopped) == 1,
            "{health:?}"
        );
    }
}

#[test]
fn damage_that_stops_the_volume_is_remembered() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    (0..2000).for_each(|nth| drop(create(&volume, &nth.to_string()).unwrap()));
    volume.admin().checkpoint().unwrap();
    let pebs = ssdfs_core::offline::Inspector(&volume).pebs();
    let nodes = pebs.filter(|it| it.1.record.head != ssdfs_core::format::log::Head::Tables);
    let nodes: Vec<_> = nodes.map(|it| it.0).collect();
    volume.admin().shrink(usize::MAX);
    nodes.iter().for_each(|peb| flash.ruin(*peb));

    assert!(create(&volume, "late").is_err_and(|it| it.is_damage()));
    assert!(!volume.is_writable());
    assert_eq!(volume.make_writable(false), Err(Error::ReadOnly));
    volume.save_health().unwrap();
    let health = ssdfs_core::offline::last_checkpoint(&Flash::new(flash.cut(), 0))
        .unwrap()
        .health;
    assert!(
        health.needs_check && health.count(Fault::Checksum) > 0,
        "{health:?}"
    );
}

#[test]
fn a_mount_after_a_cut_sits_out_an_outage() {
    for (shape, after) in SHAPES
        .into_iter()
        .flat_map(|it| (0..40).map(move |n| (it, n)))
    {
        let (flash, _volume, file) = patient(shape);
        let (flash, volume) = open(flash.cut());
        flash.set_patient(true);
        flash.fail_writes(after, 3);
        assert_eq!(volume.make_writable(true), Ok(()), "{shape:?}, {after}");
        write_noise(&volume, &file, 0, 10..20).unwrap();
        volume.sync().unwrap();
        expect_noise(&open(flash.cut()).1, file.ino(), 0..20, |_| 0);
    }
}

#[test]
fn the_mark_is_written_once_the_device_is_back() {
    let (flash, volume, _) = stopped(CARD.overwriting());
    (0..3).for_each(|_| assert_eq!(volume.save_health(), Err(Error::Io)));
    flash.fail_writes(0, 0);
    volume.save_health().unwrap();
    assert!(open(flash.cut()).1.admin().health().needs_check);
    volume.make_writable(false).unwrap();
    assert!(!open(flash.cut()).1.admin().health().needs_check);
}

#[test]
fn the_service_writes_the_mark_at_once_however_lately_it_has_saved_a_fault() {
    let (flash, volume, file) = patient(CARD.overwriting());
    let service = Service::new(0).unwrap();
    service.resume();
    flash.fail_after(Request::OneWrite, 0);
    write_noise(&volume, &file, 0, 10..20).unwrap();
    volume.sync().unwrap();
    service.tick(&volume, &|| 1000);

    write_noise(&volume, &file, 0, 20..30).unwrap();
    flash.fail_writes(0, u32::MAX);
    assert_eq!(volume.sync(), Err(Error::Io));
    flash.fail_writes(0, 0);
    service.tick(&volume, &|| 2000);
    assert!(open(flash.cut()).1.admin().health().needs_check);
}
