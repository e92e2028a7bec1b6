// SPDX-License-Identifier: GPL-2.0

//! The shared dictionary of long names.

use crate::support::{create, delete, fill, open};
use fastrand::Rng;
use ssdfs_core::format::dictionary::member_key;
use ssdfs_core::format::inode::{FileType, Ino, VolumeRecord};
use ssdfs_core::offline::{Inodes, Inspector};
use ssdfs_core::{Error, NewInode, Options, View, Volume};
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use std::collections::HashMap;
use std::ops::ControlFlow;

fn random_name(rng: &mut Rng, len: usize) -> String {
    (0..len).map(|_| rng.digit(16)).collect()
}

/// The length of each record of the dictionary.
fn records(volume: &Volume) -> Vec<usize> {
    let lengths = Inspector(volume).inspect(View::LIVE, |txn| {
        let mut lengths = Vec::new();
        let tree = txn.tree(VolumeRecord::Dictionary as u64)?;
        tree.scan(txn, 0..=u64::MAX, |_, value| {
            lengths.push(value.len());
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(lengths)
    });
    lengths.unwrap()
}

fn make(volume: &Volume, dir: Ino, name: &str, kind: FileType) -> Ino {
    let new = NewInode::new(kind, 0o755, 0, 0);
    volume
        .create(dir, name.as_bytes(), &new, START)
        .unwrap()
        .inode
        .ino
}

fn expect_root(volume: &Volume, names: &[&String]) {
    let listed = volume.list(View::LIVE, Ino::ROOT, 0).unwrap();
    assert_eq!(listed.len(), names.len());
    for name in names {
        let ino = volume
            .lookup(View::LIVE, Ino::ROOT, name.as_bytes())
            .unwrap()
            .ino;
        assert!(listed
            .iter()
            .any(|it| it.ino == ino && *it.name == *name.as_bytes()));
    }
    fsck(volume);
}

#[test]
fn a_long_name_is_stored_once_and_goes_with_its_last_use() {
    let (_, volume) = fresh_volume(SMALLEST, Options::default());
    let name = "n".repeat(255);
    let dirs = ["a", "b", "c"].map(|it| make(&volume, Ino::ROOT, it, FileType::Directory));
    let files = dirs.map(|dir| make(&volume, dir, &name, FileType::Regular));
    for (dir, file) in dirs.into_iter().zip(files) {
        assert_eq!(records(&volume), [2 + 255]);
        fsck(&volume);
        assert_eq!(
            volume
                .unlink(dir, name.as_bytes(), START)
                .unwrap()
                .inode
                .ino,
            file
        );
    }
    assert_eq!(records(&volume), []);
}

#[test]
fn a_common_prefix_is_stored_once_and_outlives_its_first_name() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [stem, longer, other, shorter] = ["abc", "abcde", "x", ""].map(|end| "p".repeat(200) + end);
    for name in [&stem, &longer, &other, &shorter] {
        create(&volume, name).unwrap();
    }
    assert_eq!(records(&volume).iter().sum::<usize>(), 4 * 2 + 203 + 2 + 1);

    delete(&volume, &stem).unwrap();
    let gone = volume.lookup(View::LIVE, Ino::ROOT, stem.as_bytes());
    assert_eq!(gone, Err(Error::NotFound));
    volume.sync().unwrap();
    expect_root(&open(flash.cut()).1, &[&longer, &other, &shorter]);

    create(&volume, &stem).unwrap();
    for name in [&stem, &longer, &other, &shorter] {
        delete(&volume, name).unwrap();
    }
    assert_eq!(records(&volume), []);
}

#[test]
fn a_name_whose_key_is_taken_stays_in_its_dentry() {
    let (_, volume) = fresh_volume(SMALLEST, Options::default());
    let (seed, mut seen) = (Inspector(&volume).seed(), HashMap::new());
    let mut names = (0..).map(|nth: u64| format!("{nth:p>100}"));
    let stem = names.next().unwrap();
    let colliding = |name: String| {
        Some((
            seen.insert(member_key(seed, name.as_bytes()), name.clone())?,
            name,
        ))
    };
    let (first, second) = names.find_map(colliding).unwrap();
    for name in [&stem, &first, &second] {
        create(&volume, name).unwrap();
    }
    assert_eq!(records(&volume).len(), 2);
    expect_root(&volume, &[&stem, &first, &second]);
    delete(&volume, &first).unwrap();
    expect_root(&volume, &[&stem, &second]);
}

#[test]
fn names_are_found_however_the_option_stood_when_they_were_made() {
    let (_, volume) = fresh_volume(SMALLEST, Options::default());
    let names = ["a", "b"].map(|letter| letter.repeat(100));
    for (name, dictionary) in names.iter().zip([false, true]) {
        volume.admin().set_options(Options {
            dictionary,
            ..Options::default()
        });
        create(&volume, name).unwrap();
    }
    assert_eq!(records(&volume).len(), 1);
    for dictionary in [false, true] {
        volume.admin().set_options(Options {
            dictionary,
            ..Options::default()
        });
        for name in &names {
            assert_eq!(create(&volume, name).err(), Some(Error::Exists));
        }
        expect_root(&volume, &[&names[0], &names[1]]);
    }
}

#[test]
fn long_names_are_removed_from_a_full_volume_and_give_all_back() {
    let (_, volume) = fresh_volume(CRAMPED, Options::default());
    let mut rng = Rng::with_seed(0);
    let names: Vec<_> = (0..1000).map(|_| random_name(&mut rng, 200)).collect();
    names
        .iter()
        .for_each(|name| _ = create(&volume, name).unwrap());
    fill(&volume, &create(&volume, "filler").unwrap(), 0);
    names.iter().for_each(|name| delete(&volume, name).unwrap());
    assert_eq!(records(&volume), []);
    fsck(&volume);
}

/// The bytes that `work` writes without the dictionary, and with it.
fn costs(work: impl Fn(&Volume)) -> [u64; 2] {
    [false, true].map(|dictionary| {
        fastrand::seed(0);
        let (flash, volume) = fresh_volume(
            SMALLEST,
            Options {
                dictionary,
                ..Options::default()
            },
        );
        let before = flash.traffic().bytes_written;
        work(&volume);
        volume.sync().unwrap();
        flash.traffic().bytes_written - before
    })
}

#[test]
fn a_maildir_writes_no_more_for_it() {
    let [without, with] = costs(|volume| {
        for nth in 0..500 {
            let name = format!(
                "{}.M{nth}P4242.mail.example.org,S=4096,W=4200:2,S",
                1_700_000_000 + nth
            );
            create(volume, &name).unwrap();
            volume.sync().unwrap();
        }
    });
    assert_eq!(with, without);
}

#[test]
fn ten_trees_with_the_same_long_names_write_a_third_less() {
    let [without, with] = costs(|volume| {
        for tree in 0..10 {
            let dir = make(volume, Ino::ROOT, &tree.to_string(), FileType::Directory);
            let mut rng = Rng::with_seed(0);
            for _ in 0..300 {
                make(volume, dir, &random_name(&mut rng, 128), FileType::Regular);
            }
            volume.sync().unwrap();
        }
    });
    println!("{without} bytes without, {with} with");
    assert!(with < without * 2 / 3);
}
