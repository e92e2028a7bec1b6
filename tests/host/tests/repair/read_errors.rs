// SPDX-License-Identifier: GPL-2.0

//! A read error that passes costs no file and no snapshot. Only a page that stays lost does.

use crate::sample::{Sample, SUB};
use crate::support::{listing, listings, open, repair, unreadable, Listing, Meddler};
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::salvage;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::platform::Arc;
use ssdfs_core::{Device, Error, IoError, Result, View, Volume};
use ssdfs_tests::rig::{fsck, START};
use ssdfs_tests::{Flash, Image};
use std::ops::Range;

/// A sound volume with a snapshot.
struct Case {
    image: Image,
    expected: Vec<Listing>,
    /// Where a block is that only the snapshot has.
    frozen: u64,
    /// Where a block of `/clone` is.
    live: u64,
}

impl Case {
    fn new() -> Self {
        let sample = Sample::new();
        let volume = &sample.volume;
        let [live, frozen] = [0, 2].map(|index| sample.offset(sample.block(index)));
        volume.admin().create_snapshot(b"old", START).unwrap();
        let unlinked = volume.unlink(SUB, b"file", START).unwrap();
        volume.release(unlinked.inode.ino).unwrap();
        sample.write(Ino::ROOT, "later", 5000);
        Self {
            image: sample.close(),
            expected: listings(volume),
            frozen,
            live,
        }
    }

    /// Repairs a [`flaky`] device. Whatever comes of that, all has to be there afterwards.
    fn repair(
        &self,
        fails: impl FnMut(&Flash, Range<u64>) -> bool + Send + 'static,
    ) -> (Result<()>, Flash) {
        let flash = Flash::new(self.image.clone(), 0);
        let device = flaky(&flash, fails);
        let outcome = ssdfs_common::repair::repair(device, START, &Progress::default());
        let volume = open(flash.image()).unwrap();
        assert!(listings(&volume) == self.expected, "lost: {outcome:?}");
        if outcome.is_ok() {
            fsck(&volume);
        }
        (outcome.map(drop), flash)
    }

    /// The reads of a repair: those before it writes, and all.
    fn reads(&self) -> (u64, u64) {
        let (sender, counts) = std::sync::mpsc::channel();
        let (outcome, _) = self.repair(move |flash, _| {
            sender.send(flash.traffic().changes()).unwrap();
            false
        });
        outcome.unwrap();
        let counts = Vec::from_iter(counts.try_iter());
        (
            counts.partition_point(|changes| *changes == 0) as u64,
            counts.len() as u64,
        )
    }
}

/// A device that fails the reads of `flash` that `fails` picks by their bytes.
fn flaky(
    flash: &Flash,
    mut fails: impl FnMut(&Flash, Range<u64>) -> bool + Send + 'static,
) -> Arc<dyn Device> {
    Meddler::over(flash, move |flash, offset, bytes| {
        let fails = fails(flash, offset..offset + bytes.len() as u64);
        (!fails).then_some(()).ok_or(IoError::Other)
    })
}

/// Fails the first `times` reads of `offset`, from when the device has had `writes`.
fn failing(offset: u64, writes: u64, mut times: u32) -> impl FnMut(&Flash, Range<u64>) -> bool {
    move |flash, bytes| {
        let fails = times > 0 && bytes.contains(&offset) && flash.traffic().writes >= writes;
        times -= u32::from(fails);
        fails
    }
}

#[test]
fn a_snapshot_outlives_errors_in_the_last_check() {
    let case = Case::new();
    for times in 1..=4 {
        assert_eq!(case.repair(failing(case.frozen, 1, times)).0, Ok(()));
    }
    // The scan has read that page, so it is the device that is going.
    assert_eq!(
        case.repair(failing(case.frozen, 1, u32::MAX)).0,
        Err(Error::Io)
    );
}

#[test]
fn errors_in_the_scan_cost_nothing() {
    let case = Case::new();
    for offset in [0, case.live, case.frozen] {
        for times in 1..=5 {
            assert_eq!(case.repair(failing(offset, 0, times)).0, Ok(()));
        }
    }
}

#[test]
fn no_single_failed_read_costs_anything() {
    let case = Case::new();
    let (before_writes, all) = case.reads();
    // Most of the scan's are of empty erase blocks, and alike.
    for nth in (0..all).filter(|nth| *nth < 80 || *nth + 20 > before_writes || nth % 16 == 0) {
        let (outcome, _) = case.repair(move |flash, _| flash.traffic().reads == nth + 1);
        assert_eq!(outcome, Ok(()), "read {nth}");
    }
}

#[test]
fn a_failing_device_is_left_alone() {
    let case = Case::new();
    let (before_writes, all) = case.reads();
    for nth in (0..before_writes).step_by(23).chain(before_writes..all) {
        // For good, or for long enough that every try of several reads fails.
        for len in [u64::MAX, 100] {
            let outage = nth..nth.saturating_add(len);
            let (outcome, flash) =
                case.repair(move |flash, _| outage.contains(&(flash.traffic().reads - 1)));
            assert_eq!(outcome, Err(Error::Io), "from read {nth}");
            assert!(
                nth >= before_writes || flash.traffic().changes() == 0,
                "from read {nth}"
            );
        }
    }
}

#[test]
fn a_page_that_stays_lost_costs_only_what_it_held() {
    let case = Case::new();
    let flash = Flash::new(case.image.clone(), 0);
    flash.lose_page(case.frozen);
    repair(&flash).unwrap();
    let mut expected = case.expected.clone();
    let file = expected[1].get_mut("/dir/sub/file").unwrap();
    file.blocks.insert(2, unreadable());
    // Nothing needs that page any more.
    let volume = Volume::open(flash.device(), Default::default()).unwrap();
    fsck(&volume);
    assert!(listings(&volume) == expected);
}

#[test]
fn salvage_outlasts_passing_errors() {
    let case = Case::new();
    let flash = Flash::new(case.image.clone(), 0);
    for times in 1..=4 {
        let device = flaky(&flash, failing(case.live, 0, times));
        let (volume, _) = salvage(device, START, &Progress::default()).unwrap();
        assert!(listing(&volume, View::LIVE) == case.expected[0]);
    }
}
