// SPDX-License-Identifier: GPL-2.0

//! Suiting a card: NAND pages, open heads, wear levelling and discards.

use crate::support::{create, delete, expect_noise, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::log::Log;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::{find_anchor, read_record, Inspector};
use ssdfs_core::{Layout, Options, Policy, Service, Volume};
use ssdfs_tests::device::NAND_PAGES;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::{ALIGNED_PARITY, CARD, CRAMPED_CARD};
use ssdfs_tests::{for_seeds, pick, workload, Op, Rig, Scenario};

fn logs(volume: &Volume) -> Vec<Log> {
    let inspector = Inspector(volume);
    let used = inspector
        .pebs()
        .filter(|it| it.1.record.state == PebState::Used);
    used.flat_map(|it| inspector.logs(it.0))
        .map(Result::unwrap)
        .collect()
}

fn is_aligned(page: u32) -> bool {
    page as usize % NAND_PAGES == 0
}

#[test]
fn large_logs_end_on_a_nand_page_and_a_small_sync_is_one_page() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let (file, mut end) = (create(&volume, "file").unwrap(), 0);
    for blocks in 100..120 {
        write_noise(&volume, &file, 0, end..end + blocks).unwrap();
        end += blocks;
        volume.sync().unwrap();
    }
    let large: Vec<_> = logs(&volume)
        .into_iter()
        .filter(|it| it.header.pages() >= 64)
        .collect();
    assert!(large.len() >= 10 && large.iter().all(|it| is_aligned(it.end())));

    let is_one_page = |nth: &u32| {
        create(&volume, &nth.to_string()).unwrap();
        volume.sync().unwrap();
        flash.last_write().unwrap().1 == PAGE_SIZE as u64
    };
    assert!((0..100).filter(is_one_page).count() >= 90);
}

#[test]
fn an_aligned_volume_ends_every_log_on_a_nand_page() {
    for_seeds(0..8, |rng| {
        let (features, scenario) = (
            pick(rng, &[Layout::ALIGNED, ALIGNED_PARITY]),
            Scenario::ALL[rng.usize(..4)],
        );
        let shape = scenario.device(rng, features, true);
        let mut rig = Rig::with_features(shape, features, workload::options(rng));
        rig.run(&mut scenario.workload(rng), 500).unwrap();
        rig.apply(&Op::Sync).unwrap();
        let logs = logs(&rig.volume);
        assert!(logs.len() >= 3 && logs.iter().all(|it| is_aligned(it.end())));
    });
}

#[test]
fn no_nand_page_holds_two_checkpoints_or_both_copies_of_one() {
    for features in [Features::default(), Layout::PARITY] {
        let rig = Rig::with_features(CARD, features, Options::default());
        for nth in 0..10 {
            create(&rig.volume, &nth.to_string()).unwrap();
            rig.volume.admin().checkpoint().unwrap();
        }
        let (anchor, _) = find_anchor(&rig.flash).unwrap();
        assert!(anchor
            .copy(0)
            .iter()
            .all(|peb| !anchor.copy(1).contains(peb)));
        for copy in 0..2 {
            let mut starts = vec![0];
            while let Some((_, pages)) =
                read_record(&rig.flash, &anchor, copy, starts[starts.len() - 1]).unwrap()
            {
                starts.push(starts[starts.len() - 1] + pages);
            }
            assert!(
                starts.len() > 10 && starts.iter().all(|it| is_aligned(*it)),
                "{starts:?}"
            );
        }
    }
}

/// Overwrites a nearly full volume, some of it often, and calls `watch` after each sync.
fn churn(policy: Policy, rounds: u64, hot: u64, mut watch: impl FnMut(&Volume)) -> Volume {
    const BLOCKS: u64 = 1000;
    let (_flash, volume) = fresh_volume(CRAMPED_CARD.overwriting(), Options::default());
    volume.admin().set_policy(policy);
    let (file, mut rng) = (create(&volume, "file").unwrap(), Rng::with_seed(0));
    write_noise(&volume, &file, 0, 0..BLOCKS).unwrap();
    volume.admin().checkpoint().unwrap();
    for salt in 1..rounds {
        for _ in 0..16 {
            let index = ssdfs_tests::up_to(&mut rng, hot - 1);
            write_noise(&volume, &file, salt, index..index + 1).unwrap();
        }
        volume.sync().unwrap();
        volume.background_step(false).unwrap();
        watch(&volume);
    }
    expect_noise(&volume, file.ino(), hot..BLOCKS, |_| 0);
    volume
}

#[test]
fn no_more_heads_are_open_than_the_policy_allows() {
    for heads in Policy::HEADS {
        let mut most = 0;
        churn(
            Policy {
                heads,
                ..Policy::default()
            },
            400,
            900,
            |volume| {
                let pebs = Inspector(volume).pebs().map(|it| it.1);
                let open = pebs.filter(|it| it.record.state == PebState::Used && !it.is_sealed);
                most = most.max(open.count() as u32);
            },
        );
        assert!(
            (heads.min(3)..=heads).contains(&most),
            "{most} open, of {heads}"
        );
    }
}

#[test]
fn cold_data_stays_where_it_is_without_levelling() {
    let [levelled, left] = [true, false].map(|levels_wear| {
        let volume = churn(
            Policy {
                levels_wear,
                ..Policy::default()
            },
            4000,
            32,
            |_| {},
        );
        let records = Inspector(&volume).pebs().map(|it| it.1.record);
        records
            .filter(|it| it.live.pieces > 0 && it.erases == 1)
            .count()
    });
    assert!(
        left >= 28 && levelled < left / 2,
        "{levelled} and {left} are unworn"
    );
}

#[test]
fn writers_never_discard() {
    let (flash, volume) = fresh_volume(CARD.overwriting(), Options::default());
    let (file, before) = (create(&volume, "file").unwrap(), flash.traffic());
    for salt in 0..400 {
        write_noise(&volume, &file, salt, salt % 10 * 100..(salt % 10 + 1) * 100).unwrap();
        volume.sync().unwrap();
    }
    assert!(flash.traffic().bytes_written > 2 * CARD.size);
    assert_eq!(flash.traffic().erases, before.erases);
}

#[test]
fn the_service_discards_what_is_freed_once_and_a_mount_does_not_again() {
    let serve = |volume: &Volume| {
        let (service, mut now) = (Service::new(0).unwrap(), 0);
        service.resume();
        while now < 120_000 {
            now += service.tick(volume, &|| now).max(1);
        }
    };
    let (flash, volume) = fresh_volume(CARD.overwriting(), Options::default());
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..5120).unwrap();
    volume.close().unwrap();
    volume.make_writable(true).unwrap();
    let before = flash.traffic().erases;
    delete(&volume, "file").unwrap();
    serve(&volume);
    let discards = flash.traffic().erases - before;
    assert!(
        (18..=26).contains(&discards),
        "{discards} for 20 erase blocks"
    );
    volume.close().unwrap();

    // Only the superblock segment, which each mount leaves behind, has been freed.
    let (flash, volume) = open(flash.image());
    volume.make_writable(true).unwrap();
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..5120).unwrap();
    settle(&volume);
    serve(&volume);
    assert!(flash.traffic().erases <= 4, "{:?}", flash.traffic());
}
