// SPDX-License-Identifier: GPL-2.0

//! Power cuts under a page cache, and proof that each part of the engine's policy is needed.

use fastrand::Rng;
use ssdfs_tests::page_cache::Policy;
use ssdfs_tests::{for_seeds, one_in, seeded, Op, Scenario};
use std::panic::catch_unwind;

/// Checks the cuts of one buffered workload, and returns their number.
fn cut_often(rng: &mut Rng, scenario: Scenario, left_out: Option<Policy>) -> usize {
    let (mut rig, workload) = scenario.start(rng);
    let mut workload = workload.buffered();
    rig.cache.left_out = left_out;
    rig.flash.cut_one_in(Some(12));
    let mut count = 0;
    for _ in 0..400 {
        let op = rig.draw(&mut workload);
        // The rig has checked that a refusal is right.
        let _ = rig.apply(&op);
        let mut cuts = rig.take_cuts();
        let has_settled = matches!(op, Op::Sync | Op::Fsync(..) | Op::Wait(_));
        cuts.extend((has_settled && one_in(rng, 2)).then(|| rig.cut()));
        count += cuts.len();
        cuts.into_iter().for_each(|cut| drop(cut.recover()));
    }
    rig.verify();
    count
}

#[test]
fn no_cut_shows_a_name_or_a_size_without_its_data() {
    for (seeds, scenario) in [(0..12, Scenario::Few), (12..14, Scenario::Cramped)] {
        for_seeds(seeds, |rng| assert!(cut_often(rng, scenario, None) > 0));
    }
}

fn is_missed(policy: Policy, complaint: &str) {
    let run = |seed| catch_unwind(|| cut_often(&mut seeded(seed), Scenario::Few, Some(policy)));
    let panic = (0..32).find_map(|seed| run(seed).err());
    let panic = panic.expect("the tester has missed the fault");
    let message = panic.downcast_ref::<String>().expect("a message");
    assert!(message.starts_with(complaint), "{message}");
}

#[test]
fn a_rename_ahead_of_its_data_is_caught() {
    is_missed(Policy::Rename, "a file shows without its contents");
}

#[test]
fn a_first_name_ahead_of_its_data_is_caught() {
    is_missed(Policy::Link, "a file shows without its contents");
}

#[test]
fn a_rewritten_file_that_is_left_empty_is_caught() {
    is_missed(Policy::Close, "a file shows without its contents");
}

#[test]
fn a_size_ahead_of_its_data_is_caught() {
    is_missed(Policy::Size, "a size runs ahead of the data");
}

#[test]
fn writeback_that_skips_appended_blocks_is_caught() {
    is_missed(Policy::AppendedFirst, "a size runs ahead of the data");
}

#[test]
fn a_change_that_outlasts_the_commit_interval_is_caught() {
    is_missed(Policy::Service, "the promise is broken");
}
