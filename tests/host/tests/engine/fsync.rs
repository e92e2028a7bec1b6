// SPDX-License-Identifier: GPL-2.0

//! Ordered syncs: where they apply, what they send, and how far back a cut then goes.

use crate::support::{create, open};
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::SyncMode::{self, Durable, Ordered};
use ssdfs_core::{Error, NewInode, Options, Policy, RenameMode, Service, View, Volume};
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::SMALLEST;
use std::cell::Cell;

fn folder(volume: &Volume, parent: Ino, name: &str) -> Ino {
    let new = NewInode::new(FileType::Directory, 0o755, 0, 0);
    let created = volume.create(parent, name.as_bytes(), &new, START);
    created.unwrap().inode.ino
}

fn set(volume: &Volume, folder: Ino, mode: Option<SyncMode>) {
    volume.set_sync_mode(folder, mode, START).unwrap();
}

#[test]
fn the_nearest_setting_counts_and_then_the_mount() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let log = folder(&volume, Ino::ROOT, "log");
    let audit = folder(&volume, log, "audit");
    let old = folder(&volume, audit, "old");
    let modes = |volume: &Volume| [Ino::ROOT, log, audit, old].map(|it| volume.sync_mode(it));
    assert_eq!(modes(&volume), [Durable; 4]);
    set(&volume, log, Some(Ordered));
    assert_eq!(modes(&volume), [Durable, Ordered, Ordered, Ordered]);
    set(&volume, audit, Some(Durable));
    assert_eq!(modes(&volume), [Durable, Ordered, Durable, Durable]);
    set(&volume, log, None);
    volume.admin().set_policy(Policy {
        sync_mode: Ordered,
        ..Policy::default()
    });
    assert_eq!(modes(&volume), [Ordered, Ordered, Durable, Durable]);

    set(&volume, old, Some(Ordered));
    volume.close().unwrap();
    let (_, again) = open(flash.cut());
    fsck(&again);
    assert_eq!(modes(&again), [Durable, Durable, Durable, Ordered]);
}

#[test]
fn a_folder_that_moves_or_is_rolled_back_follows_its_new_place() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let log = folder(&volume, Ino::ROOT, "log");
    let inner = folder(&volume, log, "inner");
    set(&volume, log, Some(Ordered));
    volume.admin().create_snapshot(b"before", START).unwrap();
    assert_eq!(volume.sync_mode(inner), Ordered);
    let (from, to) = ((log, &b"inner"[..]), (Ino::ROOT, &b"inner"[..]));
    volume.rename(from, to, RenameMode::Replace, START).unwrap();
    assert_eq!(volume.sync_mode(inner), Durable);
    volume.admin().roll_back(b"before").unwrap();
    assert_eq!(volume.sync_mode(inner), Ordered);
    create(&volume, "inner").unwrap();
    let swapped = volume.rename(to, from, RenameMode::Exchange, START);
    assert_eq!(swapped.unwrap().displaced.unwrap().ino, inner);
    assert_eq!(volume.sync_mode(inner), Durable);
}

#[test]
fn what_is_no_folder_has_no_setting_and_syncs_durably() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    set(&volume, Ino::ROOT, Some(Ordered));
    let file = create(&volume, "file").unwrap().ino();
    let refused = volume.set_sync_mode(file, Some(Ordered), START);
    assert_eq!(refused, Err(Error::NotDirectory));
    assert_eq!(
        [file, Ino(999)].map(|it| volume.sync_mode(it)),
        [Durable; 2]
    );
}

#[test]
fn an_ordered_sync_sends_nothing_and_fails_once_the_volume_has_stopped() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (file, before) = (create(&volume, "log").unwrap(), flash.traffic().changes());
    for line in 0..500 {
        volume.write_at(&file, line * 5, b"line\n").unwrap();
        volume.fsync(Ordered).unwrap();
    }
    assert_eq!(flash.traffic().changes(), before);
    volume.shut_down();
    assert_eq!(volume.fsync(Ordered), Err(Error::Io));
}

#[test]
fn a_cut_loses_no_more_than_the_commit_interval_even_if_syncs_are_slow() {
    const SYNC_TIME: u64 = 700;
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (file, service) = (create(&volume, "log").unwrap(), Service::new(0).unwrap());
    service.resume();
    let (now, flushes) = (Cell::new(0), Cell::new(flash.completed_flushes()));
    let clock = || {
        if flushes.replace(flash.completed_flushes()) < flash.completed_flushes() {
            now.set(now.get() + SYNC_TIME);
        }
        now.get()
    };
    // When each byte was appended, and how many a cut would keep.
    let (mut times, mut kept) = (Vec::new(), 0);
    let (mut next_tick, mut most_lost) = (0, 0);
    while now.get() < 60_000 {
        volume.write_at(&file, times.len() as u64, b".").unwrap();
        times.push(now.get());
        if now.get() >= next_tick {
            next_tick = service.tick(&volume, &clock) + now.get();
            // Only the first sync shows how long they take.
            if kept > 0 {
                most_lost = most_lost.max(now.get() - times[kept]);
            }
            let stored = open(flash.cut()).1.inode(View::LIVE, file.ino());
            kept = stored.map_or(0, |inode| inode.size as usize);
        }
        now.set(now.get() + 100);
    }
    assert!((4000..=5000).contains(&most_lost), "{most_lost}");
}
