// SPDX-License-Identifier: GPL-2.0

//! A bad block costs that block. It fails until it is overwritten, and names and snapshots stay.

use crate::sample::{Sample, DIR, FILE, SUB};
use crate::support::{
    expect_all_same, expect_same, listing, listings, open, repair, repaired, spoil, used,
};
use crate::support::{unreadable, Listing};
use fastrand::Rng;
use ssdfs_common::check::{check, Kind, Stored};
use ssdfs_common::survey::survey;
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::inode::{Ino, INODE_TREE_ROOT};
use ssdfs_core::format::piece::{Address, Class, Kind as PieceKind};
use ssdfs_core::format::{BlockNo, Extent, Segment, BLOCK_SIZE};
use ssdfs_core::offline::{pieces, slot_rows, Budget, Editor, Inspector};
use ssdfs_core::{Error, FileHandle, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::rig::{fsck, START};
use ssdfs_tests::{for_seeds, pick, Flash, Image};

const PATH: &str = "/dir/sub/file";
const BLOCK: u64 = BLOCK_SIZE as u64;

fn read(volume: &Volume, view: View, index: u64) -> Result<usize, Error> {
    volume.read_at(view, FILE, index * BLOCK, &mut [0; BLOCK_SIZE])
}

fn write(volume: &Volume, ino: Ino, offset: u64, bytes: &[u8]) {
    let file = FileHandle::new(ino).unwrap();
    volume.write_at(&file, offset, bytes).unwrap();
    volume.sync().unwrap();
}

fn snapshot(sample: &Sample, name: &str) -> View {
    let admin = sample.volume.admin();
    admin.create_snapshot(name.as_bytes(), START).unwrap();
    admin.open_view(name.as_bytes()).unwrap()
}

fn lose(listing: &mut Listing, index: u64) {
    let blocks = &mut listing.get_mut(PATH).unwrap().blocks;
    blocks.insert(index, unreadable());
}

fn flip(volume: &Volume, image: &mut Image, row: &Row) {
    let peb = Inspector(volume).resolve(row.address.place).unwrap();
    let start = volume.admin().geometry().offset(peb);
    image.flip(start + u64::from(row.address.offset), 1);
}

/// Two snapshots share block 1 of the file, which has rotted. Also returns what is left of all views.
fn shared_rot() -> (Image, Vec<Listing>) {
    let sample = Sample::new();
    snapshot(&sample, "one");
    sample.write(Ino::ROOT, "later", 5000);
    snapshot(&sample, "two");
    let mut expected = listings(&sample.volume);
    expected.iter_mut().for_each(|listing| lose(listing, 1));
    (sample.rot(sample.block(1)), expected)
}

#[test]
fn a_shared_bad_block_costs_no_name_and_no_snapshot() {
    let (image, expected) = shared_rot();
    let report = check(&open(image.clone()).unwrap());
    assert_eq!(report.kinds, [Kind::Data].into());
    assert_eq!(
        report.damaged_snapshots,
        ["one", "two"].map(String::from).into()
    );

    let (volume, _) = repaired(image).unwrap();
    expect_all_same(&listings(&volume), &expected);
    let lost = check(&volume).lost.into_iter();
    let named = lost.map(|it| (it.snapshot.unwrap_or_default(), it.path.unwrap()));
    assert!(named.eq(["", "one", "two"].map(|name| (name.into(), PATH.into()))));

    volume.make_writable(true).unwrap();
    let one = volume.admin().open_view(b"one").unwrap();
    assert_eq!(read(&volume, View::LIVE, 1), Err(Error::LOST));
    write(&volume, FILE, BLOCK, &[7; BLOCK_SIZE]);
    assert!(listing(&volume, View::LIVE)[PATH].blocks[&1].is(&[7; BLOCK_SIZE]));
    assert_eq!(read(&volume, one, 1), Err(Error::LOST));
    for name in [b"one", b"two"] {
        volume.admin().delete_snapshot(name).unwrap();
    }
    let report = check(&volume);
    assert!(report.is_clean() && report.lost.is_empty(), "{report}");
}

#[test]
fn no_cut_of_a_repair_loses_more_or_leaves_a_hole() {
    let (image, expected) = shared_rot();
    let flash = Flash::new(image, 0);
    flash.cut_one_in(Some(1));
    repair(&flash).unwrap();
    let cuts = flash.take_cuts();
    assert!(cuts.len() > 10);
    for image in cuts {
        expect_all_same(&listings(&open(image.clone()).unwrap()), &expected);
        expect_all_same(&listings(&repaired(image).unwrap().0), &expected);
    }
}

#[test]
fn a_loss_outlives_migration_and_the_offset_table() {
    let (image, expected) = shared_rot();
    let flash = Flash::new(image, 0);
    repair(&flash).unwrap();
    let volume = Volume::open(flash.device(), Default::default()).unwrap();
    volume.make_writable(true).unwrap();
    let sample = Sample { flash, volume };
    let (before, rng) = (address_of_loss(&sample.volume), &mut Rng::with_seed(0));
    let churn = sample.write(Ino::ROOT, "churn", 16 << 20);
    for round in 0.. {
        assert!(round < 50_000, "the marker never migrates");
        let bytes = Texture::Noise.bytes(rng, BLOCK_SIZE);
        let offset = rng.u64(..4096) * BLOCK;
        sample.volume.write_at(&churn, offset, &bytes).unwrap();
        if address_of_loss(&sample.volume) != before {
            break;
        }
    }
    let mut image = sample.close();
    let all = listings(&sample.volume);
    assert!(all[0][PATH] == expected[0][PATH] && all[1..] == expected[1..]);
    fsck(&open(image.clone()).unwrap());
    spoil(&sample.volume, &mut image, false, Class::Table);
    expect_all_same(&listings(&repaired(image).unwrap().0), &all);
}

fn address_of_loss(volume: &Volume) -> Address {
    let rows = Inspector(volume).rows(FragmentKey::leaf(Segment(0)));
    let marker = rows.unwrap().into_iter().find(Row::is_lost);
    marker.unwrap().address
}

#[test]
fn a_bad_diff_costs_only_the_views_that_apply_it() {
    let sample = Sample::new();
    let (volume, block) = (&sample.volume, sample.block(1));
    let rows = || {
        let rows = Inspector(volume).rows(FragmentKey::leaf(block.segment()));
        slot_rows(&rows.unwrap(), block.slot()).to_vec()
    };
    snapshot(&sample, "before");
    write(volume, FILE, BLOCK, b"first");
    snapshot(&sample, "touched");
    // Sooner or later a diff goes back to the base.
    for round in 0..3 {
        write(volume, FILE, BLOCK, &[round; 5]);
    }
    let kinds = Vec::from_iter(rows().iter().map(|row| row.form.kind));
    assert_eq!(
        kinds[..3],
        [PieceKind::Whole, PieceKind::Delta, PieceKind::Cumulative]
    );
    let mut expected = listings(volume);
    lose(&mut expected[2], 1);
    let mut image = sample.close();
    flip(volume, &mut image, &rows()[1]);
    expect_all_same(&listings(&repaired(image).unwrap().0), &expected);
}

#[test]
fn a_block_with_no_row_fails_too() {
    let sample = Sample::new();
    let (mut expected, start) = (sample.listing(), sample.block(1));
    lose(&mut expected, 1);
    let freed =
        Editor(&sample.volume).change(Budget::Paid, |txn| txn.free(Extent { start, len: 1 }));
    freed.unwrap();
    snapshot(&sample, "kept");
    let (volume, _) = repaired(sample.close()).unwrap();
    expect_all_same(&listings(&volume), &[expected.clone(), expected]);
}

#[test]
fn an_earlier_snapshot_does_not_get_the_marker_of_such_a_block() {
    let sample = Sample::new();
    let old = snapshot(&sample, "old");
    write(&sample.volume, FILE, 3 * BLOCK, &[7; BLOCK_SIZE]);
    let (mut expected, start) = (listings(&sample.volume), sample.block(3));
    lose(&mut expected[0], 3);
    let image = sample.tamper(|txn| txn.free(Extent { start, len: 1 }));
    let (volume, _) = repaired(image).unwrap();
    expect_all_same(&listings(&volume), &expected);
    assert_eq!(read(&volume, old, 3), Ok(0));
}

#[test]
fn a_snapshot_outlives_a_node_and_stops_nothing() {
    let sample = Sample::new();
    (0..300).for_each(|nth| drop(sample.write(DIR, &nth.to_string(), 5000)));
    let old = snapshot(&sample, "old");
    let whole = sample.listing();
    let rows = Inspector(&sample.volume).rows(FragmentKey::leaf(Segment(0)));
    let is_leaf = |row: &&Row| row.form.class == Class::Node && row.slot != INODE_TREE_ROOT.slot();
    let node = *rows.unwrap().iter().rfind(is_leaf).unwrap();
    let mut image = sample.close();
    flip(&sample.volume, &mut image, &node);
    let left = listing(&open(image.clone()).unwrap(), old);
    assert!(left.len() > 1 && left.len() < whole.len(), "{}", left.len());

    let flash = Flash::new(image, 0);
    repair(&flash).unwrap();
    let volume = Volume::open(flash.device(), Default::default()).unwrap();
    let report = check(&volume);
    assert!(
        report.is_clean() && report.lost[0].kind == Kind::Tree,
        "{report}"
    );
    volume.make_writable(true).unwrap();
    expect_same(&listing(&volume, old), &left);
    assert!(volume.is_writable());

    // It has kept the data that the node led to.
    volume.admin().roll_back(b"old").unwrap();
    volume.close().unwrap();
    let found = listing(&repaired(flash.cut()).unwrap().0, View::LIVE);
    for (path, file) in whole.iter().filter(|(path, _)| path.starts_with("/dir/")) {
        let mut all = found.values();
        assert!(all.any(|it| it.blocks == file.blocks), "{path}");
    }
}

#[test]
fn new_damage_in_such_a_snapshot_is_still_found() {
    let sample = Sample::new();
    snapshot(&sample, "old");
    let (root, data) = (
        sample.offset(INODE_TREE_ROOT),
        sample.offset(sample.block(1)),
    );
    let unlinked = sample.volume.unlink(SUB, b"file", START).unwrap();
    sample.volume.release(unlinked.inode.ino).unwrap();
    let mut image = sample.close();
    image.flip(root, 1);
    let flash = Flash::new(image, 0);
    repair(&flash).unwrap();
    let mut image = flash.cut();
    fsck(&open(image.clone()).unwrap());
    image.flip(data, 1);
    assert!(!check(&open(image.clone()).unwrap()).is_clean());
    assert_eq!(listings(&repaired(image).unwrap().0).len(), 2);
}

/// `/sparse` has so many extents that they fill nodes, and one of those has rotted.
fn lost_extents() -> (Image, Listing) {
    let sample = Sample::new();
    let file = sample.write(Ino::ROOT, "sparse", 0);
    for nth in 0..600 {
        let bytes = Texture::Noise.bytes(&mut Rng::with_seed(nth), BLOCK_SIZE);
        let written = sample.volume.write_at(&file, 2 * nth * BLOCK, &bytes);
        written.unwrap();
    }
    let (mut image, mut nodes) = (sample.close(), Vec::new());
    let (blocks, seed) = (
        Stored(&sample.volume, View::LIVE),
        sample.volume.admin().seed(),
    );
    survey(&blocks, seed, &mut |it| {
        nodes.extend(it.mappings.trail.nodes)
    });
    assert!(nodes.len() > 1);
    image.flip(sample.offset(nodes[0]), 1);
    (image, sample.listing())
}

fn expect_gap(seen: &Listing, whole: &Listing) {
    let (file, original) = (&seen["/sparse"], &whole["/sparse"]);
    assert_eq!(file.inode, original.inode);
    let (lost, kept): (Vec<_>, Vec<_>) = file.blocks.iter().partition(|it| *it.1 == unreadable());
    let end = lost.len() as u64;
    assert!(end > 0 && lost.iter().map(|it| *it.0).eq(0..end));
    assert!(!kept.is_empty() && kept.into_iter().eq(original.blocks.range(end..)));
    let copy = &seen[&format!("/lost+found/#{}-sparse", file.inode.ino.0)];
    assert!(copy.blocks == original.blocks);
}

#[test]
fn a_file_that_has_lost_extents_keeps_its_name_and_fails_there() {
    let (image, whole) = lost_extents();
    let flash = Flash::new(image, 0);
    flash.cut_one_in(Some(1));
    repair(&flash).unwrap();
    for image in flash.take_cuts().into_iter().chain([flash.cut()]) {
        expect_gap(&listing(&repaired(image).unwrap().0, View::LIVE), &whole);
    }
    let volume = open(flash.cut()).unwrap();
    fsck(&volume);
    volume.make_writable(true).unwrap();
    let ino = whole["/sparse"].inode.ino;
    write(&volume, ino, 0, &[7; BLOCK_SIZE]);
    assert!(listing(&volume, View::LIVE)["/sparse"].blocks[&0].is(&[7; BLOCK_SIZE]));
    fsck(&volume);
}

/// One row of each piece of data.
fn data_pieces(volume: &Volume) -> Vec<Row> {
    let (inspector, mut found) = (Inspector(volume), Vec::new());
    let mut from = BlockNo(0).segment();
    while let Some(segment) = inspector.next_segment(from).unwrap() {
        let rows = inspector.rows(FragmentKey::leaf(segment)).unwrap();
        found.extend(pieces(&rows).filter(|row| row.form.class != Class::Node));
        from = Segment(segment.0 + 1);
    }
    found
}

#[test]
fn a_repair_of_bad_data_changes_nothing_that_can_be_read() {
    let (mut losses, mut snapshots) = (0, 0);
    for_seeds(0..40, |rng| {
        let rig = used(rng, |_| true);
        rig.volume.close().unwrap();
        let (flash, sound) = (rig.flash, rig.volume);
        let (mut image, targets) = (flash.cut(), data_pieces(&sound));
        for _ in 0..pick(rng, &[1, 4, 30]).min(targets.len()) {
            flip(&sound, &mut image, &pick(rng, &targets));
        }
        let before = listings(&open(image.clone()).unwrap());
        let (volume, _) = repaired(image).unwrap();
        let after = listings(&volume);
        assert_eq!(after.len(), before.len());
        for ((after, before), sound) in after.iter().zip(&before).zip(listings(&sound)) {
            assert!(after.keys().eq(sound.keys()), "a name is gone");
            for (path, node) in after {
                // Migration may have left a sound copy.
                let sources = [&before[path], &sound[path]];
                let indexes = node.blocks.keys().chain(sound[path].blocks.keys());
                let mut blocks = indexes.map(|nth| (nth, node.blocks.get(nth)));
                let is_right = |(nth, block)| sources.iter().any(|it| it.blocks.get(nth) == block);
                assert!(blocks.all(is_right), "{path}");
                assert_eq!(
                    (node.inode, &node.entries),
                    (sources[1].inode, &sources[1].entries)
                );
            }
        }
        let lost = check(&volume).lost;
        losses += lost.len();
        snapshots += lost.iter().filter(|it| it.snapshot.is_some()).count();
    });
    assert!(snapshots > 10 && losses > snapshots, "{losses} {snapshots}");
}
