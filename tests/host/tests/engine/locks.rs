// SPDX-License-Identifier: GPL-2.0

//! What a look-up does not wait for.

use crate::support::{create, expect_noise, write_noise};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::offline::{Inodes, Inspector};
use ssdfs_core::{Options, View};
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;
use std::sync::mpsc::{channel, Receiver, Sender};
use std::thread;
use std::time::Duration;

/// Only a test that fails waits this long.
const HANG: Duration = Duration::from_secs(60);

/// One side of a barrier for two threads. Unlike the standard one, it ends a deadlock.
struct Barrier(Sender<()>, Receiver<()>);

impl Barrier {
    fn pair() -> [Self; 2] {
        let (there, back) = (channel(), channel());
        [Self(there.0, back.1), Self(back.0, there.1)]
    }

    fn wait(&self) {
        let is_met = self.0.send(()).is_ok() && self.1.recv_timeout(HANG).is_ok();
        assert!(is_met, "the other thread is kept out");
    }
}

#[test]
fn two_look_ups_hold_their_locks_at_once() {
    let (_flash, volume) = &fresh_volume(SMALLEST, Options::default());
    // With the root cached, neither has to start over.
    volume.inode(View::LIVE, Ino::ROOT).unwrap();
    thread::scope(|scope| {
        for barrier in Barrier::pair() {
            scope.spawn(move || {
                let root = Inspector(volume).inspect(View::LIVE, |txn| {
                    let root = txn.inode(Ino::ROOT)?;
                    barrier.wait();
                    Ok(root.ino)
                });
                assert_eq!(root, Ok(Ino::ROOT));
            });
        }
    });
}

#[test]
fn look_ups_go_on_while_a_commit_is_stuck_in_the_device() {
    let (flash, volume) = &fresh_volume(SMALLEST, Options::default());
    let old = create(volume, "old").unwrap();
    write_noise(volume, &old, 0, 0..8).unwrap();
    volume.admin().checkpoint().unwrap();
    let new = create(volume, "new").unwrap();
    write_noise(volume, &new, 1, 0..8).unwrap();

    // The commit stops at each of its requests, and the look-ups start with empty caches.
    let [device, reader] = Barrier::pair();
    let (stuck, stops) = channel();
    flash.before_changes(Some(Box::new(move || {
        stuck.send(()).unwrap();
        device.wait();
    })));
    thread::scope(|scope| {
        scope.spawn(|| {
            let synced = volume.sync();
            flash.before_changes(None);
            assert_eq!(synced, Ok(()));
        });
        let mut rounds = 0;
        while stops.recv_timeout(HANG).is_ok() {
            volume.admin().shrink(usize::MAX);
            for (name, file, salt) in [(b"old", &old, 0), (b"new", &new, 1)] {
                let found = volume.lookup(View::LIVE, Ino::ROOT, name).unwrap();
                assert_eq!(found.ino, file.ino());
                expect_noise(volume, file.ino(), 0..8, |_| salt);
            }
            assert_eq!(volume.usage(View::LIVE).unwrap().inodes, 3);
            reader.wait();
            rounds += 1;
        }
        assert!(rounds >= 3, "a write, its wait and a flush, not {rounds}");
    });
}
