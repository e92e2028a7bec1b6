// SPDX-License-Identifier: GPL-2.0

//! Rollbacks that keep folders, trials, switches, and reflinks from a snapshot.

use crate::streams::{advance, used};
use crate::support::{create, expect_noise, fill, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{platform, Error, Feature, FileBlock, FileHandle, NewInode, Occasion, Options};
use ssdfs_core::{Plan, Plans, View, Volume};
use ssdfs_tests::model::{Node, BLOCK};
use ssdfs_tests::rig::{fresh_volume_with, fsck, START};
use ssdfs_tests::{for_seeds, observe, Flash, Shape, MIB};
use std::collections::BTreeMap;

type Listing = BTreeMap<Vec<u8>, (Ino, Option<Node>)>;

/// Each path, with all of its inode that does not follow from the names. The tests' cipher goes by the
/// inode's number, which a split changes, so an encrypted file has only that.
fn listing(volume: &Volume, view: View) -> Listing {
    let (mut found, mut waiting) = (Listing::new(), vec![(Vec::new(), Ino::ROOT)]);
    while let Some((path, ino)) = waiting.pop() {
        let inode = volume.inode(view, ino).unwrap();
        if inode.kind == FileType::Regular && Feature::Encryption.marks(&inode) {
            found.insert(path, (ino, None));
            continue;
        }
        let mut node = observe::node(volume, view, ino, None).unwrap();
        for (name, child) in std::mem::take(&mut node.entries) {
            waiting.push(([&path[..], b"/", &name[..]].concat(), child));
        }
        let size = if inode.is_directory() { 0 } else { inode.size };
        (node.inode.ino, node.inode.parent, node.inode.links) = (Ino(0), Ino(0), 0);
        node.inode = Inode { size, ..node.inode };
        found.insert(path, (ino, Some(node)));
    }
    found
}

fn is_within(path: &[u8], folder: &[u8]) -> bool {
    (path.strip_prefix(folder)).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Up to three folders of which none holds another, or lies in one that has its own rules for names.
fn folders(rng: &mut Rng, listings: [&Listing; 2]) -> Vec<Vec<u8>> {
    let flags = Feature::Encryption.flag() | Feature::CaseFolding.flag();
    let inodes = || {
        listings
            .into_iter()
            .flatten()
            .filter_map(|(path, it)| Some((path, it.1.as_ref()?.inode)))
    };
    let special = Vec::from_iter(inodes().filter(|it| it.1.flags & flags != 0).map(|it| it.0));
    let is_folder = |path: &&Vec<u8>| {
        listings[0][*path]
            .1
            .as_ref()
            .is_some_and(|it| it.inode.is_directory())
    };
    let mut all = Vec::from_iter(
        listings[0]
            .keys()
            .filter(is_folder)
            .filter(|it| !it.is_empty())
            .cloned(),
    );
    all.retain(|path| {
        path.len() < 1000 && !special.iter().any(|it| *it != path && is_within(path, it))
    });
    rng.shuffle(&mut all);
    let mut chosen: Vec<Vec<u8>> = Vec::new();
    for path in all {
        if chosen.len() < 3
            && !chosen
                .iter()
                .any(|it| is_within(it, &path) || is_within(&path, it))
        {
            chosen.push(path);
        }
    }
    chosen
}

fn plan(snapshot: &str, paths: &[impl AsRef<[u8]>]) -> Plan {
    let paths = Vec::from_iter(paths.iter().flat_map(|it| [it.as_ref(), b"\0"].concat()));
    Plan {
        snapshot: platform::Vec::copy_of(snapshot.as_bytes()).unwrap(),
        paths: platform::Vec::copy_of(&paths).unwrap(),
        ..Plan::default()
    }
}

/// `base`, with the folders `kept` of `now`, and those on the way to them that it lacks.
fn grafted(base: &Listing, now: &Listing, kept: &[Vec<u8>]) -> Listing {
    let mut all = base.clone();
    all.retain(|path, _| !kept.iter().any(|it| is_within(path, it)));
    for (path, file) in now {
        let is_folder =
            |it: &(Ino, Option<Node>)| it.1.as_ref().is_some_and(|it| it.inode.is_directory());
        let is_missing =
            kept.iter().any(|it| is_within(it, path)) && !base.get(path).is_some_and(is_folder);
        if is_missing || kept.iter().any(|it| is_within(path, it)) {
            all.insert(path.clone(), file.clone());
        }
    }
    all
}

fn is_alike(left: &Listing, right: &Listing) -> bool {
    (left.iter().map(|(path, it)| (path, &it.1))).eq(right.iter().map(|(path, it)| (path, &it.1)))
}

/// Carries out the plan of `volume` under cuts, after each of which it is whole or still to come.
fn expect_whole_or_absent(flash: &Flash, volume: &Volume, expected: &Listing) -> usize {
    let before = listing(volume, View::LIVE);
    flash.cut_one_in(Some(3));
    assert!(Plans(volume).advance(Occasion::Mount).unwrap().is_some());
    flash.cut_one_in(None);
    let (cuts, mut undone) = (flash.take_cuts(), 0);
    for image in cuts.into_iter().chain([flash.cut()]) {
        let (_flash, volume) = open(image);
        fsck(&volume);
        volume.make_writable(true).unwrap();
        if Plans(&volume).get().unwrap().is_some() {
            undone += 1;
            assert!(listing(&volume, View::LIVE) == before);
            Plans(&volume).advance(Occasion::Mount).unwrap();
        }
        assert!(is_alike(&listing(&volume, View::LIVE), expected));
    }
    // With no snapshot left, all lines of history are joined.
    for snapshot in volume.admin().snapshots().unwrap() {
        volume.admin().delete_snapshot(snapshot.name()).unwrap();
    }
    settle(volume);
    volume.admin().checkpoint().unwrap();
    fsck(volume);
    assert!(is_alike(&listing(volume, View::LIVE), expected));
    undone
}

#[test]
fn kept_folders_are_as_now_and_the_rest_as_then_whatever_cut_comes() {
    let (mut undone, mut kept_files) = (0, 0);
    for_seeds(0..30, |rng| {
        let (mut rig, mut workload) = used(rng);
        advance(&mut rig, &mut workload, 400, "then");
        advance(&mut rig, &mut workload, 300, "now");
        let (flash, volume) = open(rig.flash.cut());
        volume.make_writable(true).unwrap();
        let then = listing(&volume, volume.admin().open_view(b"then").unwrap());
        let now = listing(&volume, View::LIVE);
        let kept = folders(rng, [&now, &then]);
        Plans(&volume).set(Some(&plan("then", &kept))).unwrap();
        undone += expect_whole_or_absent(&flash, &volume, &grafted(&then, &now, &kept));

        for (path, (ino, _)) in listing(&volume, View::LIVE) {
            if kept.iter().any(|it| is_within(&path, it)) && ino == now[&path].0 {
                kept_files += 1;
                let [seen, wanted] =
                    [&volume, &rig.volume].map(|it| observe::node(it, View::LIVE, ino, None));
                assert!(seen.unwrap().blocks == wanted.unwrap().blocks);
            }
        }
    });
    assert!(undone >= 100 && kept_files >= 100, "{undone} {kept_files}");
}

#[test]
fn a_switch_makes_a_folder_the_volume_whatever_cut_comes() {
    let mut undone = 0;
    for_seeds(0..12, |rng| {
        let (mut rig, mut workload) = used(rng);
        advance(&mut rig, &mut workload, 600, "now");
        let (flash, volume) = open(rig.flash.cut());
        volume.make_writable(true).unwrap();
        let now = listing(&volume, View::LIVE);
        let paths = folders(rng, [&now, &now]);
        let flags = |path| now[path].1.as_ref().unwrap().inode.flags;
        let Some((top, kept)) = paths
            .split_first()
            .filter(|it| flags(it.0) & Feature::FIXED_FLAGS == 0)
        else {
            return;
        };
        let inside = now.iter().filter(|it| is_within(it.0, top));
        let inside =
            Listing::from_iter(inside.map(|(path, it)| (path[top.len()..].into(), it.clone())));
        let kept = if flags(top) & Feature::CaseFolding.flag() == 0 {
            kept
        } else {
            &[]
        };
        let switch = Plan {
            is_switch: true,
            ..plan("old", &paths[..=kept.len()])
        };
        Plans(&volume).set(Some(&switch)).unwrap();
        undone += expect_whole_or_absent(&flash, &volume, &grafted(&inside, &now, kept));
    });
    assert!(undone >= 20, "{undone}");
}

/// `/data/log`, on a volume of 64 MiB.
fn with_log() -> (Flash, Volume, FileHandle) {
    let (flash, volume) = fresh_volume_with(Shape::plain(64 * MIB), DELTAS, Options::default());
    let make = |dir, name: &[u8], kind| {
        let created = volume.create(dir, name, &NewInode::new(kind, 0o755, 0, 0), START);
        created.unwrap().inode.ino
    };
    let log = make(
        make(Ino::ROOT, b"data", FileType::Directory),
        b"log",
        FileType::Regular,
    );
    (flash, volume, FileHandle::new(log).unwrap())
}

#[test]
fn a_full_volume_returns_and_what_it_keeps_is_not_copied() {
    let (flash, volume, log) = with_log();
    write_noise(&volume, &log, 1, 0..1000).unwrap();
    volume.admin().create_snapshot(b"good", START).unwrap();
    write_noise(&volume, &log, 2, 500..6000).unwrap();
    let update = fill(&volume, &create(&volume, "update").unwrap(), 3);
    Plans(&volume).set(Some(&plan("good", &["/data"]))).unwrap();
    let before = flash.traffic().bytes_written;
    Plans(&volume).advance(Occasion::Boot).unwrap().unwrap();
    assert!(flash.traffic().bytes_written - before < 4 * MIB);
    settle(&volume);
    fsck(&volume);
    expect_noise(&volume, log.ino(), 0..6000, |index| {
        1 + u64::from(index >= 500)
    });
    assert_eq!(
        volume.lookup(View::LIVE, Ino::ROOT, b"update"),
        Err(Error::NotFound)
    );
    let next = create(&volume, "next").unwrap();
    assert_eq!(next.ino().0, log.ino().0 + 2);
    assert!(fill(&volume, &next, 4) > update * 9 / 10);
}

#[test]
fn with_no_room_for_a_copy_nothing_changes_and_the_plan_stays() {
    let (_flash, volume, log) = with_log();
    volume.admin().create_snapshot(b"good", START).unwrap();
    // Blocks that were pre-allocated are never shared.
    (volume.preallocate(&log, FileBlock(0)..FileBlock(10_000), &Default::default())).unwrap();
    write_noise(&volume, &log, 1, 0..10_000).unwrap();
    Plans(&volume).set(Some(&plan("good", &["/data"]))).unwrap();
    assert_eq!(
        Plans(&volume).advance(Occasion::Mount).err(),
        Some(Error::NoSpace)
    );
    settle(&volume);
    fsck(&volume);
    expect_noise(&volume, log.ino(), 0..10_000, |_| 1);
    assert!(Plans(&volume).get().unwrap().is_some());
}

#[test]
fn a_damaged_block_of_a_kept_file_stays_one_and_does_not_stop_the_rollback() {
    let (flash, volume, log) = with_log();
    volume.admin().create_snapshot(b"good", START).unwrap();
    write_noise(&volume, &log, 1, 0..40).unwrap();
    Plans(&volume).set(Some(&plan("good", &["/data"]))).unwrap();
    volume.close().unwrap();
    let (mut image, wanted, mut page) = (
        flash.cut(),
        crate::support::noise(1, 7),
        vec![0; BLOCK as usize],
    );
    let mut offsets = (0..64 * MIB).step_by(page.len());
    let at = offsets.find(|at| (image.read(*at, &mut page), page == wanted).1);
    image.flip(at.unwrap(), 1);

    let (_flash, volume) = open(image);
    volume.make_writable(true).unwrap();
    Plans(&volume).advance(Occasion::Mount).unwrap().unwrap();
    assert_eq!(
        volume.read_at(View::LIVE, log.ino(), 7 * BLOCK, &mut page),
        Err(Error::LOST)
    );
    for range in [0..7, 8..40] {
        expect_noise(&volume, log.ino(), range, |_| 1);
    }
}

#[test]
fn a_trial_has_its_boots_and_a_boot_with_its_mount_counts_once() {
    use Occasion::{Boot, Mount};
    for occasions in [
        &[Mount, Mount][..],
        &[Boot, Boot],
        &[Boot, Mount, Boot, Mount],
        &[Mount, Boot, Mount],
    ] {
        let (_flash, volume, log) = with_log();
        volume.admin().create_snapshot(b"good", START).unwrap();
        write_noise(&volume, &log, 1, 0..1).unwrap();
        let (plans, trial) = (
            Plans(&volume),
            Plan {
                boots: 2,
                ..plan("good", &[""; 0])
            },
        );
        plans.set(Some(&trial)).unwrap();
        assert_eq!(volume.admin().delete_snapshot(b"good"), Err(Error::PLANNED));
        assert!(occasions
            .iter()
            .all(|it| plans.advance(*it).unwrap().is_none()));
        assert_eq!(volume.inode(View::LIVE, log.ino()).unwrap().size, BLOCK);
        assert!(plans.advance(occasions[0]).unwrap().is_some());
        assert_eq!(volume.inode(View::LIVE, log.ino()).unwrap().size, 0);
        assert!(plans.get().unwrap().is_none());
    }
}

#[test]
fn a_plan_that_makes_no_sense_is_refused() {
    let (_flash, volume, _) = with_log();
    volume.admin().create_snapshot(b"good", START).unwrap();
    let set = |plan: Plan| Plans(&volume).set(Some(&plan)).unwrap_err();
    assert_eq!(set(plan("missing", &["/data"])), Error::NotFound);
    assert_eq!(
        set(Plan {
            is_switch: true,
            ..plan("good", &["/data"])
        }),
        Error::Exists
    );
    for path in ["/missing", "/data/log"] {
        assert_eq!(set(plan("good", &[path])), Error::NotDirectory);
    }
    for paths in [
        &["data"][..],
        &["/"],
        &["/data/"],
        &["/data/../data"],
        &["/data", "/data"],
    ] {
        assert!(
            matches!(set(plan("good", paths)), Error::Invalid(_)),
            "{paths:?}"
        );
    }
}

#[test]
fn a_file_comes_back_from_a_snapshot_without_a_copy_and_outlives_it() {
    let (_flash, volume, mut source) = with_log();
    write_noise(&volume, &source, 1, 0..8000).unwrap();
    // The second time round, its blocks are deltas.
    for name in ["second", "third"] {
        volume.admin().create_snapshot(b"old", START).unwrap();
        let (view, copy) = (
            volume.admin().open_view(b"old").unwrap(),
            create(&volume, name).unwrap(),
        );
        volume.truncate(&source, 0, &Default::default()).unwrap();
        let (all, before) = (
            FileBlock(0)..FileBlock(8000),
            volume.admin().space().available(),
        );
        (volume.borrow_range(
            (view, source.ino()),
            all,
            (&copy, FileBlock(0)),
            8000 * BLOCK,
        ))
        .unwrap();
        volume.sync().unwrap();
        assert!(volume.admin().space().available() + 2 * MIB > before);
        volume.admin().delete_snapshot(b"old").unwrap();
        settle(&volume);
        fsck(&volume);
        expect_noise(&volume, copy.ino(), 0..8000, |_| 1);
        source = copy;
    }
}
