// SPDX-License-Identifier: GPL-2.0

//! The history from which a volume's life is estimated.

use crate::support::{create, open, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::{Layout, Options, Service, Volume, Wear};
use ssdfs_tests::rig::{fresh_volume, fresh_volume_with};
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{KIB, MIB};
use std::ops::Range;

const MINUTE: u64 = 60;
const DAY: u64 = 86_400;

fn service() -> Service {
    let service = Service::new(0).unwrap();
    service.resume();
    service
}

/// Gives the service a tick at the end of each of these minutes.
fn pass(service: &Service, volume: &Volume, minutes: Range<u64>) {
    for minute in minutes {
        service.tick(volume, &|| (minute + 1) * MINUTE * 1000);
    }
}

#[test]
fn a_small_sync_counts_as_a_whole_nand_page_whatever_is_sent() {
    for features in [Default::default(), Layout::ALIGNED] {
        let (_flash, volume) = fresh_volume_with(SMALLEST, features, Options::default());
        let (file, before) = (create(&volume, "log").unwrap(), volume.admin().wear());
        for line in 0..100 {
            volume.write_at(&file, line * 5, b"line\n").unwrap();
            volume.sync().unwrap();
        }
        let programmed = volume.admin().wear().programmed_bytes - before.programmed_bytes;
        assert!(
            (1600 * KIB..1700 * KIB).contains(&programmed),
            "{programmed}"
        );
    }
}

#[test]
fn it_leaves_out_what_filled_the_image_and_goes_on_after_a_new_mount() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..1024).unwrap();
    volume.sync().unwrap();
    let first = service();
    pass(&first, &volume, 0..1);
    write_noise(&volume, &file, 1, 0..256).unwrap();
    pass(&first, &volume, 1..10);
    volume.close().unwrap();

    let (_flash, volume) = open(flash.cut());
    let (second, kept) = (service(), volume.admin().wear());
    assert_eq!(kept.history_seconds, 10 * MINUTE);
    assert!((MIB..2 * MIB).contains(&kept.history_bytes), "{kept:?}");
    assert!(kept.programmed_bytes > 5 * MIB, "{kept:?}");
    pass(&second, &volume, 0..5);
    assert_eq!(volume.admin().wear(), kept, "it is read-only");
    volume.make_writable(true).unwrap();
    pass(&second, &volume, 5..10);
    assert_eq!(volume.admin().wear().history_seconds, 15 * MINUTE);
}

#[test]
fn a_machine_that_is_unplugged_keeps_half_at_the_cost_of_a_few_checkpoints() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (file, service) = (create(&volume, "log").unwrap(), service());
    let checkpoints = || volume.admin().counters()[Counter::Checkpoints];
    let before = checkpoints();
    for minute in 0..100 {
        volume.write_at(&file, minute, b".").unwrap();
        pass(&service, &volume, minute..minute + 1);
    }
    let kept = open(flash.cut()).1.admin().wear();
    assert_eq!(
        (kept.history_seconds, checkpoints() - before),
        (60 * MINUTE, 3)
    );
    pass(&service, &volume, 100..130);
    let quiet = flash.traffic().changes();
    pass(&service, &volume, 130..5000);
    assert_eq!(
        flash.traffic().changes(),
        quiet,
        "an idle volume is written"
    );
}

#[test]
fn a_burst_fades() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let service = service();
    pass(&service, &volume, 0..1);
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..2048).unwrap();
    for day in 1..=200 {
        service.tick(&volume, &|| day * DAY * 1000);
    }
    let Wear {
        programmed_bytes,
        history_seconds,
        history_bytes,
    } = volume.admin().wear();
    assert!((30 * DAY..60 * DAY).contains(&history_seconds));
    assert!(
        programmed_bytes > 8 * MIB && history_bytes < MIB / 2,
        "{history_bytes}"
    );
}
