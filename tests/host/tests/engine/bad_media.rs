// SPDX-License-Identifier: GPL-2.0

//! Reads that fail for a while, pages that are lost, and zones that are read-only.

use crate::support::{create, delete, expect_noise, noise, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::Inspector;
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{DirtyBlock, Error, FileBlock, FileHandle, Options, View, Volume};
use ssdfs_tests::device::Request;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::Flash;
use std::cmp::Reverse;

/// A volume with one file that takes 80% of it, and that is overwritten at random.
struct Aged {
    flash: Flash,
    volume: Volume,
    file: FileHandle,
    salts: Vec<u64>,
    rng: Rng,
}

impl Aged {
    fn new() -> Self {
        let options = Options {
            diffs: false,
            ..Options::default()
        };
        let (flash, volume) = fresh_volume(SMALLEST, options);
        let file = create(&volume, "file").unwrap();
        let blocks = volume.usage(View::LIVE).unwrap().free_blocks * 8 / 10;
        write_noise(&volume, &file, 0, 0..blocks).unwrap();
        let (salts, rng) = (vec![0; blocks as usize], Rng::with_seed(0));
        let mut aged = Self {
            flash,
            volume,
            file,
            salts,
            rng,
        };
        aged.churn(blocks, |_| true);
        aged
    }

    /// Overwrites `count` of the blocks that `may_change`.
    fn churn(&mut self, count: u64, may_change: impl Fn(u64) -> bool) {
        for nth in 0..count {
            let index = self.rng.u64(..self.salts.len() as u64);
            if may_change(index) {
                self.salts[index as usize] += 1;
                let salt = self.salts[index as usize];
                write_noise(&self.volume, &self.file, salt, index..index + 1).unwrap();
            }
            if nth % 16 == 0 {
                self.volume.sync().unwrap();
            }
        }
        self.volume.sync().unwrap();
    }

    /// The blocks that fail to read. All others have to be right.
    fn unreadable(&self, volume: &Volume) -> Vec<u64> {
        let mut block = [0; BLOCK as usize];
        let mut fails = |index: &u64| {
            let read = volume.read_at(View::LIVE, self.file.ino(), index * BLOCK, &mut block);
            assert!(read.is_err() || block[..] == noise(self.salts[*index as usize], *index));
            read.is_err()
        };
        (0..self.salts.len() as u64)
            .filter(|it| fails(it))
            .collect()
    }

    fn live_pieces(&self, peb: Peb) -> u32 {
        Inspector(&self.volume).peb(peb).record.live.pieces
    }

    /// A sealed erase block with many live pieces of data.
    fn fullest(&self) -> Peb {
        let sealed = Inspector(&self.volume)
            .pebs()
            .filter(|(_, it)| it.is_sealed);
        sealed.max_by_key(|(_, it)| it.record.live.bytes).unwrap().0
    }

    fn reports(&self, words: &str) -> usize {
        self.flash
            .reports()
            .iter()
            .filter(|it| it.contains(words))
            .count()
    }
}

#[test]
fn the_collector_loses_no_victim_to_reads_that_fail_for_a_while() {
    let mut aged = Aged::new();
    aged.flash.fail_reads(1, 0);
    for _ in 0..500 {
        aged.volume.background_step(true).unwrap();
    }
    assert!(aged.reports("fails all reads") > 0);
    aged.flash.fail_reads(0, 0);
    aged.churn(10_000, |_| true);
    assert_eq!(aged.unreadable(&open(aged.flash.cut()).1), []);
}

#[test]
fn commits_and_writeback_sit_out_reads_that_fail_for_a_while() {
    let mut aged = Aged::new();
    for _ in 0..20 {
        aged.volume.admin().checkpoint().unwrap();
        let (index, salt) = (aged.rng.u64(..1000), aged.rng.u64(..1000));
        let block = FileBlock(index);
        let data = Block::copy_of(&noise(salt, index)).unwrap();
        let dirty = DirtyBlock {
            index: block,
            data: Arc::new(data).unwrap(),
            reservation: aged.volume.reserve_block(aged.file.ino(), block).unwrap(),
        };
        let size = aged.salts.len() as u64 * BLOCK;

        aged.volume.admin().shrink(usize::MAX);
        aged.flash.fail_reads(20, 100);
        aged.volume
            .write_blocks(&aged.file, &mut [dirty], size)
            .unwrap();
        aged.salts[index as usize] = salt;
        aged.flash.fail_reads(20, 100);
        aged.churn(300, |_| true);
    }
    aged.flash.fail_reads(0, 0);
    assert!(aged.reports("fails all reads") >= 40);
    assert_eq!(aged.unreadable(&open(aged.flash.cut()).1), []);
}

#[test]
fn a_lost_page_strands_nothing_but_what_it_holds() {
    // The first page has a log's header, and the other a block.
    for page in [0, 9] {
        let mut aged = Aged::new();
        let peb = aged.fullest();
        aged.flash
            .lose_page(SMALLEST.geometry().offset(peb) + page * BLOCK);
        let lost = aged.unreadable(&aged.volume);
        assert!(lost.len() <= 1, "{lost:?}");
        let erases = |aged: &Aged| Inspector(&aged.volume).peb(peb).record.erases;
        let before = erases(&aged);

        // Half of the blocks never change, so that only migration moves them.
        aged.churn(20_000, |index| index % 2 == 0 && !lost.contains(&index));
        assert!(erases(&aged) > before || aged.live_pieces(peb) as usize == lost.len());
        assert_eq!(aged.unreadable(&aged.volume), lost);
        assert_eq!(aged.reports("cannot be read"), lost.len());
        let (_flash, recovered) = open(aged.flash.cut());
        assert_eq!(aged.unreadable(&recovered), []);
        fsck(&recovered);
    }
}

/// A log with a damaged copy looks torn to recovery, and the original is gone by then.
#[test]
fn migrating_a_damaged_block_costs_no_other_at_a_cut() {
    let mut aged = Aged::new();
    aged.volume.close().unwrap();
    let mut image = aged.flash.image();
    for peb in (ANCHOR_PEBS..SMALLEST.geometry().pebs).map(Peb) {
        let Some(log) = Inspector(&aged.volume)
            .logs(peb)
            .next()
            .transpose()
            .unwrap()
        else {
            continue;
        };
        if log.header.main_pages.get() > 0 {
            let last = u64::from(log.end() - 1) * BLOCK;
            image.flip(SMALLEST.geometry().offset(peb) + last, 1);
        }
    }
    (aged.flash, aged.volume) = open(image);
    aged.volume.make_writable(true).unwrap();
    let damaged = aged.unreadable(&aged.volume);
    let copied = |aged: &Aged| aged.volume.admin().counters()[Counter::Copied];
    let before = copied(&aged);
    for _ in 0..12 {
        aged.churn(100, |index| !damaged.contains(&index));
        while aged.volume.background_step(true).unwrap() > 0 {}
        assert_eq!(aged.unreadable(&open(aged.flash.image()).1), damaged);
    }
    assert!(!damaged.is_empty() && copied(&aged) > before);
}

#[test]
fn read_only_zones_are_retired_whatever_they_held() {
    let (flash, volume) = fresh_volume(CRAMPED, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..300).unwrap();
    volume.close().unwrap();
    let first = |state: PebState| {
        let found = Inspector(&volume)
            .pebs()
            .filter(|(_, it)| it.record.state == state);
        // One that holds a node might never be emptied.
        let found = found.filter(|(_, it)| u64::from(it.record.live.bytes) % BLOCK == 0);
        let fullest = found.min_by_key(|(_, it)| Reverse(it.record.live.bytes));
        fullest.unwrap().0
    };
    let clean = first(PebState::Clean);
    let zones = [
        clean,
        Peb(clean.0 + 1),
        first(PebState::Used),
        first(PebState::Superblock),
    ];

    let (flash, volume) = open(flash.image());
    zones.iter().for_each(|peb| flash.make_read_only(*peb));
    volume.make_writable(true).unwrap();
    volume.admin().trim(0..u64::MAX).unwrap();
    (1..30).for_each(|salt| write_noise(&volume, &file, salt, 0..300).unwrap());
    settle(&volume);
    let (_flash, recovered) = open(flash.cut());
    expect_noise(&recovered, file.ino(), 0..300, |_| 29);
    for peb in zones {
        let state = Inspector(&volume).peb(peb).record.state;
        assert_eq!(state, PebState::Bad, "{peb:?}");
    }
    fsck(&recovered);
}

#[test]
fn the_table_can_still_be_evicted_after_a_checkpoint_has_failed() {
    let (flash, volume) = fresh_volume(CRAMPED, Options::default());
    let (file, admin) = (create(&volume, "file").unwrap(), volume.admin());
    write_noise(&volume, &file, 0, 0..600).unwrap();
    admin.checkpoint().unwrap();
    // After a cut the table's head needs a new erase block, and that takes an erase.
    let (flash, volume) = open(flash.cut());
    volume.make_writable(true).unwrap();
    let admin = volume.admin();
    expect_noise(&volume, file.ino(), 0..600, |_| 0);
    write_noise(&volume, &file, 1, 0..1).unwrap();
    volume.sync().unwrap();
    flash.fail_after(Request::Any, 0);
    assert_eq!(admin.checkpoint(), Err(Error::Io));
    assert!(admin.cached() > 0);
    admin.shrink(usize::MAX);
    assert_eq!(admin.cached(), 0);
}

#[test]
fn a_trim_discards_what_was_erased_without_a_discard_and_counts_only_that() {
    const BLOCKS: u64 = 4000;
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let trim = || volume.admin().trim(0..u64::MAX).unwrap();
    trim();
    flash.set_discards(false);
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..BLOCKS).unwrap();
    delete(&volume, "file").unwrap();
    settle(&volume);
    volume.admin().checkpoint().unwrap();
    settle(&volume);

    flash.set_discards(true);
    let before = flash.traffic().erases;
    let reported = trim();
    let discarded = (flash.traffic().erases - before) * SMALLEST.geometry().stride;
    assert!(
        (BLOCKS * BLOCK * 9 / 10..=discarded).contains(&reported),
        "{reported} of {discarded}"
    );
    assert_eq!(trim(), 0);
}
