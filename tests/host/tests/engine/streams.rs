// SPDX-License-Identifier: GPL-2.0

//! Sending and receiving snapshots.

use crate::support::{create, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::stream::{self, Difference, Identity, Incoming};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::offline::{without_detour, DELTAS};
use ssdfs_core::{Feature, Options, View, Volume};
use ssdfs_tests::model::{Node, Tree};
use ssdfs_tests::rig::{fresh_volume, fresh_volume_with, fsck, START};
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{
    for_seeds, observe, pick, workload, Flash, Op, Rig, Scenario, Shape, Workload, MIB,
};
use std::collections::BTreeMap;
use std::rc::Rc;

fn send(volume: &Volume, old: Option<&str>, new: &str) -> Vec<u8> {
    let snapshots = volume.admin().snapshots().unwrap();
    let find = |name: &str| {
        let found = snapshots.iter().find(|it| it.name() == name.as_bytes());
        found.map(|it| (View(it.id), Identity::of(it))).unwrap()
    };
    let mut bytes = Vec::new();
    stream::send(volume, old.map(find), find(new), &mut bytes).unwrap();
    bytes
}

fn receive(volume: &Volume, mut bytes: &[u8]) -> Result<(), String> {
    let received = Incoming::open(&mut bytes).and_then(|it| it.unwrap().receive(volume));
    received.map_err(|error| format!("{error:#}"))
}

/// The inodes of `view` that have a name.
fn named(volume: &Volume, view: View) -> BTreeMap<Ino, Rc<Node>> {
    let mut nodes = observe::tree(volume, view, &Tree::default()).unwrap().nodes;
    nodes.retain(|_, node| node.inode.links > 0);
    nodes
}

fn snapshot(volume: &Volume, name: &str) -> Option<BTreeMap<Ino, Rc<Node>>> {
    let view = volume.admin().open_view(name.as_bytes()).ok();
    view.map(|view| named(volume, view))
}

/// A used volume with every feature, and its workload.
pub fn used(rng: &mut Rng) -> (Rig, Workload) {
    let scenario = pick(rng, &[Scenario::Few, Scenario::Many, Scenario::Fragmented]);
    let features = Feature::MASK.with(DELTAS);
    let rig = Rig::with_features(Shape::plain(128 * MIB), features, workload::options(rng));
    (rig, scenario.workload(rng).with_features())
}

/// Runs `count` operations that leave the snapshots, and takes another.
pub fn advance(rig: &mut Rig, workload: &mut Workload, count: u32, name: &str) {
    for _ in 0..count {
        match rig.draw(workload) {
            Op::CreateSnapshot(_) | Op::DeleteSnapshot(_) => {}
            // The rig checks that any refusal is right.
            op => _ = rig.apply(&op),
        }
    }
    (rig.apply(&Op::CreateSnapshot(name.as_bytes().into()))).unwrap();
}

/// A volume that has a file of its own, and another seed for its hashes.
fn backup() -> (Flash, Volume) {
    let image = ssdfs_tests::Image::blank(Shape::plain(256 * MIB));
    let features = Feature::Verity.bits().with(DELTAS);
    let (flash, volume) = open(ssdfs_tests::rig::mkfs_with(image, 77, features));
    volume.make_writable(true).unwrap();
    write_noise(&volume, &create(&volume, "own").unwrap(), 0, 0..5).unwrap();
    (flash, volume)
}

#[test]
fn a_chain_of_twenty_streams_gives_equal_trees() {
    for_seeds(0..12, |rng| {
        let ((mut rig, mut workload), (flash, volume)) = (used(rng), backup());
        let (own, names) = (
            named(&volume, View::LIVE),
            (0..=20).map(|nth| format!("s{nth}")),
        );
        let (names, mut old) = (Vec::from_iter(names), None);
        for name in &names {
            advance(&mut rig, &mut workload, rng.u32(..150), name);
            receive(&volume, &send(&rig.volume, old.replace(name), name)).unwrap();
            assert!(
                snapshot(&volume, name) == snapshot(&rig.volume, name),
                "{name}"
            );
        }
        fsck(&volume);
        assert!(named(&volume, View::LIVE) == own);
        for name in &names[..20] {
            volume.admin().delete_snapshot(name.as_bytes()).unwrap();
        }
        settle(&volume);
        volume.admin().roll_back(b"s20").unwrap();
        settle(&volume);
        let (_flash, volume) = open(flash.cut());
        fsck(&volume);
        assert!(Some(named(&volume, View::LIVE)) == snapshot(&rig.volume, "s20"));
    });
}

#[test]
fn a_backup_that_drops_its_oldest_snapshot_goes_on_for_ever() {
    let (_flash, source) = fresh_volume(SMALLEST, Options::default());
    let (file, mut old) = (create(&source, "file").unwrap(), None::<String>);
    let (mut flash, mut volume) = backup();
    for nth in 0..300 {
        let name = format!("s{nth}");
        write_noise(&source, &file, nth, nth % 7..nth % 7 + 1).unwrap();
        (source.admin().create_snapshot(name.as_bytes(), START)).unwrap();
        receive(&volume, &send(&source, old.as_deref(), &name)).unwrap();
        assert!(snapshot(&volume, &name) == snapshot(&source, &name));
        if let Some(old) = old.replace(name) {
            for side in [&source, &volume] {
                side.admin().delete_snapshot(old.as_bytes()).unwrap();
                settle(side);
            }
        }
        (flash, volume) = open(flash.cut());
        volume.make_writable(true).unwrap();
    }
    fsck(&volume);
}

#[test]
fn a_cut_leaves_a_whole_snapshot_or_none() {
    let mut counts = [0; 2];
    for_seeds(0..6, |rng| {
        let ((mut rig, mut workload), (flash, volume)) = (used(rng), backup());
        let own = named(&volume, View::LIVE);
        volume.sync().unwrap();
        for (old, name) in [(None, "first"), (Some("first"), "second")] {
            advance(&mut rig, &mut workload, 300, name);
            let (bytes, expected) = (send(&rig.volume, old, name), snapshot(&rig.volume, name));
            flash.cut_one_in(Some(3));
            receive(&volume, &bytes).unwrap();
            for image in flash.take_cuts() {
                let flash = Flash::new(image, 0);
                if rng.u8(..4) == 0 {
                    ssdfs_common::repair::repair(flash.device(), START, &Progress::default())
                        .unwrap();
                }
                let (_flash, volume) = open(flash.cut());
                fsck(&volume);
                volume.make_writable(true).unwrap();
                assert_eq!(without_detour(volume.admin().features()), None);
                let is_there = snapshot(&volume, name).is_some();
                counts[usize::from(is_there)] += 1;
                if !is_there {
                    receive(&volume, &bytes).unwrap();
                }
                settle(&volume);
                fsck(&volume);
                assert!(snapshot(&volume, name) == expected && named(&volume, View::LIVE) == own);
                assert_eq!(
                    volume.admin().snapshots().unwrap().len(),
                    1 + old.iter().len()
                );
            }
        }
    });
    assert!(counts[0] >= 50 && counts[1] > 0, "{counts:?}");
}

/// Snapshots `old` and `new` of 32 MiB of noise, with `count` updates of 64 bytes between them.
fn updated(count: u32) -> (Flash, Volume) {
    let (flash, volume) = fresh_volume_with(Shape::plain(128 * MIB), DELTAS, Options::default());
    let (file, rng) = (create(&volume, "file").unwrap(), &mut Rng::with_seed(0));
    write_noise(&volume, &file, 0, 0..8192).unwrap();
    create(&volume, "doomed").unwrap();
    volume.admin().create_snapshot(b"old", START).unwrap();
    for _ in 0..count {
        let bytes = [0; 64].map(|_| rng.u8(..));
        volume
            .write_at(&file, rng.u64(..32 * MIB - 64), &bytes)
            .unwrap();
    }
    crate::support::delete(&volume, "doomed").unwrap();
    create(&volume, "added").unwrap();
    volume.admin().create_snapshot(b"new", START).unwrap();
    (flash, volume)
}

#[test]
fn the_size_of_a_stream_and_what_is_read_for_it_follow_the_change() {
    let (flash, volume) = open(updated(30).0.cut());
    let before = flash.traffic().bytes_read;
    send(&volume, Some("old"), "new");
    let read = flash.traffic().bytes_read - before;
    assert!(read < 2 * MIB, "{read}");

    let (flash, volume) = open(updated(1000).0.cut());
    let bytes = send(&volume, Some("old"), "new");
    assert!(bytes.len() < 96 << 10, "{}", bytes.len());
    let (_flash, copy) = backup();
    receive(&copy, &send(&volume, None, "old")).unwrap();
    receive(&copy, &bytes).unwrap();
    assert!(snapshot(&copy, "new") == snapshot(&volume, "new"));

    let before = flash.traffic().bytes_read;
    assert!(send(&volume, Some("new"), "new").len() < 100);
    assert!(flash.traffic().bytes_read - before < MIB / 16);
}

#[test]
fn a_diff_has_the_paths_that_changed_even_with_no_new_times() {
    let (_flash, volume) = updated(1000);
    let [old, new] = [b"old", b"new"].map(|it| volume.admin().open_view(it).unwrap());
    let expected = [
        ("/added", Difference::Added),
        ("/doomed", Difference::Removed),
        ("/file", Difference::Changed),
    ];
    for view in [new, View::LIVE] {
        let mut found = stream::diff(&volume, old, view).unwrap();
        assert_eq!(found.remove(&b"/"[..]), Some(Difference::Changed));
        assert!(found
            .into_iter()
            .eq(expected.map(|(path, it)| (path.into(), it))));
    }
    assert_eq!(stream::diff(&volume, new, View::LIVE).unwrap().len(), 0);
}

#[test]
fn a_refusal_names_its_cause_and_leaves_nothing() {
    let (_flash, source) = updated(1000);
    let (full, bytes) = (
        send(&source, None, "old"),
        send(&source, Some("old"), "new"),
    );
    let expect = |volume: &Volume, bytes: &[u8], words: &str| {
        let (before, count) = (
            named(volume, View::LIVE),
            volume.admin().snapshots().unwrap().len(),
        );
        let refusal = receive(volume, bytes).unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
        settle(volume);
        fsck(volume);
        assert!(named(volume, View::LIVE) == before);
        assert_eq!(volume.admin().snapshots().unwrap().len(), count);
    };
    let (_flash, small) = fresh_volume(SMALLEST, Options::default());
    let empty = small.admin().space().available();
    expect(&small, &full, "no space left");
    assert!(small.admin().space().available() > empty - MIB / 8);
    expect(&small, &bytes, "\"old\", is missing");
    let later = ssdfs_core::format::inode::Timestamp {
        seconds: 5,
        ..START
    };
    small.admin().create_snapshot(b"old", later).unwrap();
    expect(&small, &bytes, "another of that name");

    let (_flash, volume) = backup();
    receive(&volume, &full).unwrap();
    expect(&volume, &full, "\"old\" already");
    expect(&volume, b"a tar archive, perhaps", "not a stream");
    for len in [
        3,
        18,
        30,
        70,
        bytes.len() / 2,
        bytes.len() - 16,
        bytes.len() - 1,
    ] {
        expect(&volume, &bytes[..len], "cut off");
    }
    for at in [30, 40, bytes.len() / 2, bytes.len() - 1] {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1;
        expect(&volume, &damaged, "damaged");
    }
    receive(&volume, &bytes).unwrap();
}

/// Good checksums prove nothing about who made a stream.
#[test]
fn forged_records_are_refused_or_give_a_sound_snapshot() {
    use ssdfs_core::format::wire::Reader;
    use ssdfs_core::offline::Receiver;
    use ssdfs_core::Change;
    let mut counts = [0; 2];
    for_seeds(0..6, |rng| {
        let ((mut rig, mut workload), (_flash, volume)) = (used(rng), backup());
        advance(&mut rig, &mut workload, 100, "first");
        advance(&mut rig, &mut workload, 100, "second");
        volume.admin().enable_features(Feature::MASK).unwrap();
        receive(&volume, &send(&rig.volume, None, "first")).unwrap();
        let bytes = send(&rig.volume, Some("first"), "second");
        let (mut input, mut records) = (&bytes[..], Vec::new());
        let mut incoming = Incoming::open(&mut input).unwrap().unwrap();
        while let Some(frame) = incoming.next_records().unwrap() {
            let mut reader = Reader(&frame);
            while let (rest, Ok(_)) = (reader.0, Change::decode(&mut reader)) {
                records.push(rest[..rest.len() - reader.0.len()].to_vec());
            }
        }
        for _ in 0..60 {
            let (mut forged, [nth, other]) =
                (records.clone(), [0; 2].map(|_| rng.usize(..records.len())));
            let at = rng.usize(..forged[nth].len().min(12));
            match rng.u8(..4) {
                0 => _ = forged.remove(nth),
                1 => forged.swap(nth, other),
                2 => forged[nth][at] = rng.u8(..16),
                _ => forged[nth][at] ^= 1 << rng.u8(..8),
            }
            let mut receiver = Receiver::begin(&volume, Some(b"first"), b"forged").unwrap();
            let applied = forged.iter().try_for_each(|record| {
                let (ino, change) = Change::decode(&mut Reader(record))?;
                receiver.apply(ino, &change)
            });
            let is_taken = match applied {
                Ok(()) => receiver.finish(b"forged", START).is_ok(),
                Err(_) => receiver.abandon().map(|()| false).unwrap(),
            };
            counts[usize::from(is_taken)] += 1;
            if is_taken {
                fsck(&volume);
                volume.admin().delete_snapshot(b"forged").unwrap();
            }
            settle(&volume);
        }
        fsck(&volume);
    });
    assert!(counts.iter().all(|count| *count >= 50), "{counts:?}");
}
