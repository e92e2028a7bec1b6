// SPDX-License-Identifier: GPL-2.0

//! Little memory. If an allocation fails, an operation changes nothing, or succeeds all the same.

use crate::support::{create, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::SEGMENT_BLOCKS;
use ssdfs_core::platform::faults;
use ssdfs_core::{Error, Layout, Options, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fresh_volume_with, fsck};
use ssdfs_tests::{for_seeds, observe, up_to, Flash, Op, Rig, Scenario, Shape, MIB};

fn expect_no_harm(rig: &mut Rig) {
    rig.verify();
    rig.apply(&Op::Sync).unwrap();
    fsck(&rig.volume);
    assert_eq!(
        rig.volume.admin().space().reserved,
        0,
        "credits have leaked"
    );
    assert_eq!(rig.flash.reports(), [""; 0]);
    rig.cut().recover();
}

/// Tries each operation with its first allocation failing, then its second, until it gets through.
#[test]
fn each_allocation_until_the_operation_succeeds() {
    for_seeds(0..9, |rng| {
        let (mut rig, mut workload) = Scenario::ALL[rng.usize(..3)].start(rng);
        let mut refused = 0;
        for _ in 0..400 {
            let op = rig.draw(&mut workload);
            let is_refused = |count: &u64| {
                rig.apply_short_of_memory(&op, Some(*count)).0 == Err(Error::NoMemory)
            };
            refused += (0..).take_while(is_refused).count();
        }
        assert!(refused > 1000);
        expect_no_harm(&mut rig);
    });
}

/// This reaches the allocations of commits, checkpoints and migration, which are tried again.
#[test]
fn a_random_allocation_of_every_operation() {
    for scenario in Scenario::ALL {
        for_seeds(0..2, |rng| {
            let (mut rig, mut workload) = scenario.start(rng);
            let mut starved = 0;
            for _ in 0..3000 {
                let op = rig.draw(&mut workload);
                starved += u32::from(rig.apply_short_of_memory(&op, Some(up_to(rng, 2000))).1);
                rig.spot_check(rng);
            }
            assert!(starved > 300);
            expect_no_harm(&mut rig);
        });
    }
}

#[test]
fn each_allocation_of_recovery_and_of_a_read_write_mount() {
    for_seeds(0..2, |rng| {
        let (mut rig, mut workload) = Scenario::Few.start(rng);
        rig.run(&mut workload, 60).unwrap();
        rig.apply(&Op::Sync).unwrap();
        let (cut, mut mounted) = (rig.cut(), rig.cut().recover());
        mounted.make_writable(true).unwrap();

        for count in 0.. {
            let flash = Flash::new(cut.image.clone(), count);
            let mount = || {
                let volume = Volume::open(flash.device(), cut.options)?;
                volume.make_writable(true).map(|()| volume)
            };
            faults::fail_allocation_after(count);
            let first = mount();
            if faults::cancel() {
                assert!(count > 50);
                break;
            }
            assert!(
                matches!(first, Ok(_) | Err(Error::NoMemory)),
                "{count}: {:?}",
                first.err()
            );
            flash.drain();
            let volume = first.or_else(|_| mount()).unwrap();
            assert!(observe::volume(&volume, mounted.model()).unwrap() == *mounted.model());
            assert_eq!(
                flash.reports(),
                [""; 0],
                "allocation {count} is taken for damage"
            );
        }
    });
}

#[test]
fn each_allocation_of_reading() {
    for_seeds(0..2, |rng| {
        let (mut rig, mut workload) = Scenario::Few.start(rng);
        rig.run(&mut workload, 100).unwrap();
        rig.apply(&Op::Sync).unwrap();
        for count in 0.. {
            rig.volume.admin().shrink(usize::MAX);
            faults::fail_allocation_after(count);
            let seen = observe::volume(&rig.volume, rig.model());
            if faults::cancel() {
                assert!(count > 50);
                break;
            }
            match seen {
                Ok(seen) => assert!(seen == *rig.model()),
                Err(error) => assert_eq!(error, Error::NoMemory),
            }
        }
        expect_no_harm(&mut rig);
    });
}

#[test]
fn caches_fit_the_machine() {
    let limits = |memory| {
        let it = Options::for_memory(memory);
        (it.cache_blocks, it.cache_fragments, it.changed_fragments)
    };
    assert_eq!(limits(80 * MIB), (640, 320, 512));
    assert_eq!(limits(256 * MIB), (2048, 1024, 1024));
    assert_eq!(Options::for_memory(u64::MAX), Options::default());
}

#[test]
fn scattered_writes_pin_no_more_fragments_than_allowed() {
    const SEGMENTS: u64 = 40;
    let checkpoints = |changed_fragments| {
        let options = Options {
            changed_fragments,
            ..Options::default()
        };
        let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), options);
        let file = create(&volume, "file").unwrap();
        write_noise(&volume, &file, 0, 0..SEGMENTS * SEGMENT_BLOCKS).unwrap();
        volume.admin().checkpoint().unwrap();
        let before = volume.admin().counters()[Counter::Checkpoints];
        for index in (0..SEGMENTS).map(|segment| segment * SEGMENT_BLOCKS) {
            write_noise(&volume, &file, 1, index..index + 1).unwrap();
            volume.sync().unwrap();
        }
        volume.admin().counters()[Counter::Checkpoints] - before
    };
    assert_eq!(checkpoints(64), 0);
    assert!(checkpoints(8) >= SEGMENTS / 8);
}

/// The table fills several erase blocks, and its small checkpoints leave them emptier than any other.
#[test]
fn migration_does_not_move_the_table_round_and_round() {
    const SYNC_BLOCKS: u64 = 256;
    let shape = Shape {
        peb_size: Some(MIB / 4),
        ..Shape::plain(512 * MIB)
    };
    let options = Options {
        changed_fragments: 64,
        ..Options::default()
    };
    let (_flash, volume) = fresh_volume_with(shape, Layout::PARITY, options);
    let file = create(&volume, "file").unwrap();
    let blocks = volume.usage(View::LIVE).unwrap().free_blocks * 99 / 100;
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    let checkpoints = || volume.admin().counters()[Counter::Checkpoints];
    let mut rng = fastrand::Rng::with_seed(1);
    for turn in 1..=blocks / 4 / SYNC_BLOCKS {
        let before = checkpoints();
        for _ in 0..SYNC_BLOCKS {
            let index = rng.u64(..blocks);
            write_noise(&volume, &file, turn, index..index + 1).unwrap();
        }
        volume.sync().unwrap();
        assert!(checkpoints() - before <= 32, "in turn {turn}");
    }
    fsck(&volume);
}

/// Such a block is cached twice: as it is, and as it was before its diffs.
#[test]
fn blocks_with_diffs_count_double_against_the_limit_of_the_cache() {
    /// It leaves no room for a chunk of pages.
    const LIMIT: usize = 62;
    /// B-tree nodes and fragments of the offset table.
    const OTHERS: usize = 16;
    let options = Options {
        cache_blocks: LIMIT,
        ..Options::default()
    };
    let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), options);
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..LIMIT as u64).unwrap();
    for round in 0..4 {
        for index in 0..LIMIT as u64 {
            volume.write_at(&file, index * BLOCK, &[round]).unwrap();
            volume.sync().unwrap();
        }
    }
    let cached = volume.admin().cached();
    assert!(cached.abs_diff(LIMIT / 2) <= OTHERS, "{cached}");
}
