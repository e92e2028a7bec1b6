// SPDX-License-Identifier: GPL-2.0

//! Mounting after a card has ruined or lost its last writes.

use crate::harm::{find_noise, ino_of, Harm};
use crate::support::{create, expect_noise, open, write_noise};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::offline::read_anchor;
use ssdfs_core::{Error, Fault, Layout, Options, Policy, View, Volume};
use ssdfs_tests::device::{NAND_PAGES, WINDOW};
use ssdfs_tests::rig::{fresh_volume_with, fsck};
use ssdfs_tests::scenario::{ALIGNED_PARITY, CARD, CRAMPED_CARD};
use ssdfs_tests::{Flash, Image, MIB};

fn layouts() -> [Features; 4] {
    [
        Features::default(),
        Layout::ALIGNED,
        Layout::PARITY,
        ALIGNED_PARITY,
    ]
}

/// A volume that was closed with `old` small files, and has been mounted again.
fn remounted(features: Features, old: u64) -> (Flash, Volume) {
    let (flash, volume) = fresh_volume_with(CARD.overwriting(), features, Options::default());
    for nth in 0..old {
        write_noise(
            &volume,
            &create(&volume, &format!("old{nth}")).unwrap(),
            nth,
            0..1,
        )
        .unwrap();
    }
    volume.close().unwrap();
    let (flash, volume) = open(flash.image());
    volume.make_writable(true).unwrap();
    (flash, volume)
}

/// Syncs `count` new names one by one, and returns the offset and the length of each write.
fn sync_names(flash: &Flash, volume: &Volume, count: usize) -> Vec<(u64, u64)> {
    let sync = |nth| {
        create(volume, &format!("new{nth}")).unwrap();
        volume.sync().unwrap();
        flash.last_write().unwrap()
    };
    (0..count).map(sync).collect()
}

/// The names of [`sync_names`] that are there.
fn names(volume: &Volume) -> usize {
    let exists = |nth: &usize| {
        let name = format!("new{nth}");
        volume
            .lookup(View::LIVE, Ino::ROOT, name.as_bytes())
            .is_ok()
    };
    (0..).take_while(exists).count()
}

fn expect_writable(volume: &Volume, old: u64) {
    volume.make_writable(true).unwrap();
    for nth in 0..old {
        expect_noise(volume, ino_of(volume, &format!("old{nth}")), 0..1, |_| nth);
    }
    create(volume, "later").unwrap();
    volume.sync().unwrap();
    fsck(volume);
}

/// A volume with 40 synced names, of which the card has lost the one `from_end`.
fn with_lost_write(features: Features, from_end: usize) -> Image {
    let (flash, volume) = remounted(features, 3);
    let (offset, len) = sync_names(&flash, &volume, 40)[40 - from_end];
    let mut image = flash.image();
    let (peb, page) = image.locate(offset);
    Harm::Noise.apply(&mut image, peb, page..page + len as usize / PAGE_SIZE);
    image
}

#[test]
fn the_ruined_nand_page_of_the_first_sync_costs_no_old_file() {
    for (features, old) in layouts()
        .into_iter()
        .flat_map(|it| (1..9).map(move |old| (it, old)))
    {
        let (flash, volume) = remounted(features, old);
        let (offset, _) = sync_names(&flash, &volume, 1)[0];
        for harm in Harm::ALL {
            let mut image = flash.image();
            harm.apply_at(&mut image, offset);
            expect_writable(&open(image).1, old);
        }
    }
}

#[test]
fn an_unreadable_page_behind_the_last_log_costs_nothing() {
    for (features, count) in layouts()
        .into_iter()
        .flat_map(|it| (1..5).map(move |n| (it, n)))
    {
        let (flash, volume) = remounted(features, 3);
        let (offset, len) = sync_names(&flash, &volume, count)[count - 1];
        let mut image = flash.image();
        let (peb, page) = image.locate(offset + len);
        image.hide_pages(peb, page..page + NAND_PAGES);
        let (_flash, volume) = open(image);
        assert_eq!((names(&volume), volume.fallback()), (count, None));
        expect_writable(&volume, 3);
    }
}

#[test]
fn a_lost_write_leaves_the_volume_writable_and_is_recorded() {
    for features in layouts() {
        let (flash, volume) = open(with_lost_write(features, 3));
        let fallback = volume.fallback().unwrap();
        assert!(
            !fallback.is_beyond_window && fallback.dropped_logs >= 2,
            "{fallback:?}"
        );
        assert_eq!(
            (names(&volume), volume.failure(), flash.reports().len()),
            (37, None, 1)
        );
        expect_writable(&volume, 3);
        assert_eq!(volume.fallback(), None);

        let (flash, volume) = open(flash.cut());
        let health = volume.admin().health();
        let last = health.recent().last().unwrap();
        assert_eq!(
            (last.fault, last.detail),
            (Fault::LostWrites, fallback.dropped_logs)
        );
        assert_eq!(
            (health.count(Fault::LostWrites), health.needs_check),
            (1, false)
        );
        assert_eq!((volume.fallback(), flash.reports().len()), (None, 0));
    }
}

#[test]
fn a_loss_beyond_the_window_asks_for_a_check() {
    let (flash, volume) = open(with_lost_write(Layout::ALIGNED, 3 * WINDOW));
    assert!(volume.fallback().unwrap().is_beyond_window);
    assert_eq!(names(&volume), 40 - 3 * WINDOW);
    expect_writable(&volume, 3);
    assert!(open(flash.cut()).1.admin().health().needs_check);
}

#[test]
fn nofallback_keeps_the_volume_as_it_is() {
    let (flash, volume) = open(with_lost_write(Features::default(), 3));
    volume.admin().set_policy(Policy {
        falls_back: false,
        ..Policy::default()
    });
    assert_eq!(volume.make_writable(true), Err(Error::ReadOnly));
    assert_eq!((names(&volume), flash.traffic().changes()), (37, 0));
    volume.admin().set_policy(Policy::default());
    expect_writable(&volume, 3);
}

#[test]
fn a_checkpoint_whose_logs_are_lost_gives_way_to_the_one_before() {
    let (flash, volume) = remounted(Features::default(), 3);
    let (offset, _) = sync_names(&flash, &volume, 5)[4];
    volume.admin().checkpoint().unwrap();
    let mut image = flash.image();
    let (peb, page) = image.locate(offset);
    Harm::Noise.apply(&mut image, peb, page..page + 1);
    let (_flash, volume) = open(image);
    assert!(volume.fallback().is_some_and(|it| !it.is_beyond_window));
    assert_eq!(names(&volume), 4);
    expect_writable(&volume, 3);
}

/// The flushes from the deletion of a large file to the discard of its first erase block.
fn flushes_before_discard(flash: &Flash, volume: &Volume) -> u64 {
    let file = create(volume, "large").unwrap();
    write_noise(volume, &file, 99, 0..2000).unwrap();
    volume.close().unwrap();
    volume.make_writable(true).unwrap();
    let offset = find_noise(&flash.image(), 99, 1000);
    crate::support::delete(volume, "large").unwrap();
    while volume.invalidation_step().unwrap() {}
    let (peb, before) = (flash.image().locate(offset).0, flash.completed_flushes());
    volume.admin().checkpoint().unwrap();
    for nth in 0..1000 {
        if ssdfs_core::offline::Inspector(volume).peb(peb).record.pages == 0 {
            return flash.completed_flushes() - before;
        }
        create(volume, &format!("tick{nth}")).unwrap();
        volume.sync().unwrap();
        volume.background_step(nth > 200).unwrap();
        volume.admin().discard_step().unwrap();
    }
    panic!("{peb:?} is never freed");
}

#[test]
fn a_card_that_lies_is_counted_across_mounts_and_its_erases_wait_longer() {
    let (flash, volume) = remounted(Layout::ALIGNED, 3);
    let trusted = flushes_before_discard(&flash, &volume);

    let (flash, volume) = open(with_lost_write(Layout::ALIGNED, 3));
    volume.make_writable(true).unwrap();
    let writes: Vec<u64> = (0..5)
        .map(|nth| {
            create(&volume, &format!("more{nth}")).unwrap();
            volume.sync().unwrap();
            flash.last_write().unwrap().0
        })
        .collect();
    let mut image = flash.image();
    Harm::Noise.apply_at(&mut image, writes[2]);
    let (flash, volume) = open(image);
    volume.make_writable(true).unwrap();
    volume.close().unwrap();

    let (flash, volume) = open(flash.image());
    volume.make_writable(true).unwrap();
    assert_eq!(volume.admin().health().count(Fault::LostWrites), 2);
    let doubted = flushes_before_discard(&flash, &volume);
    assert!(
        (WINDOW as u64..64).contains(&trusted) && doubted >= 64,
        "{trusted}, {doubted}"
    );
}

#[test]
fn a_mount_keeps_the_logs_that_it_fell_back_for_until_it_has_a_checkpoint() {
    let (flash, volume) = remounted(Layout::PARITY, 3);
    let (offset, _) = sync_names(&flash, &volume, 1)[0];
    // The only log that says that the lost one was flushed is in a new erase block.
    let filler = create(&volume, "filler").unwrap();
    write_noise(&volume, &filler, 99, 0..300).unwrap();
    volume.commit().unwrap();
    volume.sync().unwrap();
    create(&volume, "witness").unwrap();
    volume.sync().unwrap();
    let mut image = flash.image();
    let lost = find_noise(&image, 99, 100);
    assert_eq!(image.locate(lost).0, image.locate(offset).0);
    Harm::Noise.apply_at(&mut image, lost);

    let (flash, volume) = open(image);
    assert_eq!(volume.fallback(), None);
    flash.cut_one_in(Some(1));
    volume.make_writable(true).unwrap();
    for cut in flash.take_cuts() {
        let (_flash, volume) = open(cut);
        expect_noise(&volume, ino_of(&volume, "filler"), 0..300, |_| 99);
    }
}

#[test]
fn an_anchor_that_leads_nowhere_gives_way_to_the_earlier_one() {
    let (flash, volume) = remounted(Features::default(), 3);
    volume.close().unwrap();
    let (flash, volume) = open(flash.image());
    flash.cut_one_in(Some(1));
    volume.make_writable(true).unwrap();
    let mut tried = 0;
    for mut image in flash.take_cuts() {
        let device = Flash::new(image.clone(), 0);
        let [Ok(first), Ok(second)] = [0, MIB].map(|offset| read_anchor(&device, offset)) else {
            continue;
        };
        if first.sequence != second.sequence {
            let later = std::cmp::max_by_key(first, second, |it| it.sequence);
            later
                .superblock
                .iter()
                .for_each(|peb| Harm::Noise.apply(&mut image, *peb, 0..4));
            expect_writable(&open(image).1, 3);
            tried += 1;
        }
    }
    assert!(tried >= WINDOW);
}

#[test]
fn a_log_of_an_earlier_use_does_not_pass_for_one_that_is_lost() {
    let shape = CRAMPED_CARD.overwriting();
    let (flash, volume) = fresh_volume_with(shape, Layout::ALIGNED, Options::default());
    let (file, mut tried) = (create(&volume, "file").unwrap(), 0);
    // Logs of one length go round the device, so each replaces one that would fit its place.
    for salt in 1..1500 {
        let before = flash.image();
        write_noise(&volume, &file, salt, 0..1).unwrap();
        volume.sync().unwrap();
        let (offset, len) = flash.last_write().unwrap();
        if salt % 25 != 0 {
            continue;
        }
        volume.admin().checkpoint().unwrap();
        let (mut image, mut old) = (flash.image(), vec![0; len as usize]);
        let mut new = old.clone();
        before.read(offset, &mut old);
        image.read(offset, &mut new);
        if old.starts_with(b"SsLg") && new.starts_with(b"SsLg") {
            for (at, (old, new)) in (offset..).zip(old.iter().zip(new)) {
                if *old != new {
                    image.flip(at, old ^ new);
                }
            }
            let (_flash, volume) = open(image);
            // All has settled where the checkpoint has moved the superblock segment.
            if volume.fallback().is_some() {
                expect_noise(&volume, file.ino(), 0..1, |_| salt - 1);
                tried += 1;
            }
        }
    }
    assert!(tried >= 15, "{tried}");
}
