// SPDX-License-Identifier: GPL-2.0

//! What an old, full volume costs in pages and in wear.

use ssdfs_aging::{Aging, Hints, Pattern, Picker, Streams, SYNC_INTERVAL};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{Error, Layout, Options, View};

const MIB: u64 = 1 << 20;
const BLOCK: u64 = 4096;

fn fresh(size: u64) -> Aging {
    Aging::new(size, Streams::None, Options::default()).unwrap()
}

#[test]
fn updates_at_85_percent_without_parity_cost_few_pages_and_bounded_waits() {
    for (pattern, most) in [(Pattern::Zipf, 2.8), (Pattern::Uniform, 4.8)] {
        let cost = Aging::with_features(
            1024 * MIB,
            Streams::None,
            Features::default(),
            Options::default(),
        )
        .unwrap()
        .measure(pattern, 1024 * MIB / BLOCK * 85 / 100)
        .unwrap();
        assert!(cost.sent <= most, "{pattern:?}: {cost:?}");
        assert!(
            cost.worst_sync <= 16 * SYNC_INTERVAL,
            "{pattern:?}: {cost:?}"
        );
    }
}

#[test]
fn grouping_on_writing_programs_fewer_pages_where_heads_stay_apart() {
    let programmed = |streams, hints| {
        let mut aging = Aging::new(512 * MIB, streams, Options::default()).unwrap();
        let blocks = aging.volume.usage(View::LIVE).unwrap().free_blocks * 85 / 100;
        let cost = aging.measure_files(Pattern::Zipf, blocks, hints);
        cost.unwrap().programmed
    };
    let ungrouped = programmed(Streams::Unknown, Hints::Hinted);
    for hints in [Hints::Unhinted, Hints::Hinted] {
        let grouped = programmed(Streams::Known, hints);
        assert!(
            grouped < 0.97 * ungrouped,
            "{hints:?}: {grouped} of {ungrouped}"
        );
    }
}

#[test]
fn one_file_fills_most_of_the_device_and_can_still_be_overwritten() {
    for (size, features, percent) in [
        (64 * MIB, Features::default(), 75),
        (1024 * MIB, Features::default(), 90),
        (1024 * MIB, Layout::PARITY, 89),
    ] {
        let mut aging =
            Aging::with_features(size, Streams::None, features, Options::default()).unwrap();
        assert_eq!(aging.write(0, size / BLOCK), Err(Error::NoSpace));
        let filled = aging
            .volume
            .lookup(View::LIVE, Ino::ROOT, b"table")
            .unwrap()
            .size;
        assert!(filled * 100 >= size * percent, "{filled} of {size}");
        let mut picker = Picker::new(Pattern::Uniform, filled / BLOCK, &mut aging.rng);
        aging.update(&mut picker, 40_000).unwrap();
    }
}

#[test]
fn wear_is_level_when_half_the_volume_is_never_rewritten() {
    for (size, hot_percent) in [(32 * MIB, 100), (64 * MIB, 100), (64 * MIB, 50)] {
        let mut aging = fresh(size);
        let half = aging.volume.usage(View::LIVE).unwrap().free_blocks / 2;
        aging.write(0, half).unwrap();
        for _ in 0..200 * 100 / hot_percent {
            aging.write(half, half * hot_percent / 100).unwrap();
        }
        let census = aging.volume.admin().census();
        println!("{census:?}");
        assert!(
            census.max_erases * 4 <= census.mean_erases * 5,
            "{size}, {hot_percent}%: {census:?}"
        );
    }
}
