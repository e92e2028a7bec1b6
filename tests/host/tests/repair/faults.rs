// SPDX-License-Identifier: GPL-2.0

//! Single faults, most of them under good checksums: what the checker says and a repair does.

use crate::sample::{Sample, DIR, FILE, SUB};
use crate::support::{expect_same, listing, open, repair, repaired, Listing};
use ssdfs_common::check::{check, Kind};
use ssdfs_core::format::checkpoint::LogPosition;
use ssdfs_core::format::fork::{self, ExtentState, Mapping};
use ssdfs_core::format::inode::{FileType, Ino, Inode, Part, VolumeRecord, INODE_TREE_ROOT};
use ssdfs_core::format::node::{Entry, NodeMut, Value};
use ssdfs_core::format::record::Owner;
use ssdfs_core::format::{dentry, Extent};
use ssdfs_core::offline::{last_checkpoint, rebuild, Budget, Editor, Inodes, Transaction, Tree};
use ssdfs_core::platform::Block;
use ssdfs_core::{Error, Options, Result, View, Volume};
use ssdfs_tests::rig::START;
use ssdfs_tests::{Flash, Image};

fn edit(txn: &mut Transaction<'_>, ino: Ino, change: fn(&mut Inode)) -> Result<()> {
    let mut inode = txn.inode(ino)?;
    change(&mut inode);
    txn.put_inode(&inode)
}

fn put(txn: &mut Transaction<'_>, root: u64, key: u64, value: &[u8]) -> Result<()> {
    let mut tree = txn.tree(root)?;
    tree.put(txn, key, value)?;
    txn.put_tree(root, &tree)
}

fn name(txn: &mut Transaction<'_>, dir: Ino, ino: Ino, kind: FileType) -> Result<()> {
    let key = dentry::bucket(txn.hash_seed(), b"extra").start;
    let entry = dentry::Dentry {
        ino,
        kind,
        name: dentry::Name::Inline(b"extra"),
    };
    put(txn, dir.key(Part::Content), key, &entry.encode()?)
}

/// Checks that `image` has a problem of `kind` that says `words`, and returns it repaired.
fn mended(image: Image, kind: Kind, words: &str) -> Listing {
    let report = check(&open(image.clone()).unwrap());
    let mut problems = report.problems.iter();
    assert!(
        problems.any(|it| it.kind == kind && it.to_string().contains(words)),
        "no {words:?} in:\n{report}"
    );
    listing(&repaired(image).unwrap().0, View::LIVE)
}

#[test]
fn wrong_bookkeeping_is_mended_with_no_other_change() {
    type Fault = fn(&mut Transaction<'_>) -> Result<()>;
    let faults: [(Kind, &str, Fault); 13] = [
        (
            Kind::Count,
            "/dir/sub/file (inode 5): the link count is 7",
            |txn| edit(txn, FILE, |it| it.links = 7),
        ),
        (Kind::Count, "link count is 0", |txn| {
            edit(txn, FILE, |it| it.links = 0)
        }),
        (Kind::Count, "link count is 2", |txn| {
            edit(txn, DIR, |it| it.links = 2)
        }),
        (Kind::Count, "block count", |txn| {
            edit(txn, FILE, |it| it.blocks = 1)
        }),
        (Kind::Count, "count of entries", |txn| {
            edit(txn, DIR, |it| it.size = 9)
        }),
        (Kind::Count, "parent", |txn| {
            edit(txn, SUB, |it| it.parent = Ino::ROOT)
        }),
        (Kind::Count, "next inode", |txn| {
            txn.put_totals(&Default::default())
        }),
        (Kind::Count, "owners", |txn| {
            txn.put_record(VolumeRecord::SharedExtents as u64, None)
        }),
        (Kind::Count, "orphans", |txn| {
            put(txn, VolumeRecord::Orphans as u64, FILE.0, &[])
        }),
        (Kind::Leak, "nothing owns 1", |txn| {
            txn.add_data(Owner::default(), b"leak").map(|_| ())
        }),
        (Kind::Name, "does not exist", |txn| {
            name(txn, DIR, Ino(99), FileType::Regular)
        }),
        (Kind::Name, "2 names", |txn| {
            name(txn, SUB, DIR, FileType::Directory)
        }),
        (Kind::Overlap, "another owner", |txn| {
            edit(txn, FILE, |it| {
                it.spare = Extent {
                    start: INODE_TREE_ROOT,
                    len: 1,
                }
            })
        }),
    ];
    for (kind, words, fault) in faults {
        let sample = Sample::new();
        let expected = sample.listing();
        expect_same(&mended(sample.tamper(fault), kind, words), &expected);
    }
}

#[test]
fn a_field_out_of_range_is_named_with_its_inode() {
    type Fault = fn(&mut Inode);
    let faults: [(Ino, &str, Fault); 7] = [
        (FILE, "an inode's size", |it| it.size = u64::MAX),
        (FILE, "an inode's block count", |it| it.blocks = u64::MAX),
        (FILE, "an inode's link count", |it| it.links = u32::MAX),
        (FILE, "an inode's spare blocks", |it| {
            it.spare.start.0 = u64::MAX
        }),
        (SUB, "a directory's parent", |it| it.parent = Ino(0)),
        (FILE, "a symbolic link's target", |it| {
            it.kind = FileType::Symlink
        }),
        (FILE, "an inode's change time", |it| {
            it.ctime.nanoseconds = 1_000_000_000
        }),
    ];
    for (ino, field, fault) in faults {
        let image = Sample::new().tamper(|txn| edit(txn, ino, fault));
        let flash = Flash::new(image, 0);
        let volume = Volume::open(flash.device(), Options::default()).unwrap();
        volume.inode(View::LIVE, ino).unwrap_err();
        let blame = format!("inode {}: corrupt volume: {field}", ino.0);
        let reports = flash.reports();
        assert!(
            reports.iter().any(|it| it.starts_with(&blame)),
            "{reports:?}"
        );
        let report = check(&volume).to_string();
        assert!(report.contains(field), "{report}");
    }
}

#[test]
fn wrong_sums_in_the_tables_are_counted_again() {
    let sample = Sample::new();
    let flash = Flash::new(sample.close(), 0);
    let peb = flash.image().locate(sample.offset(sample.block(0))).0;
    let mut checkpoint = last_checkpoint(&flash).unwrap();
    checkpoint.roots.ledger = Default::default();
    checkpoint.records[peb.0 as usize].live.bytes += 1;
    checkpoint.position = LogPosition {
        sequence: checkpoint.position.sequence,
        ..LogPosition::default()
    };
    let volume = rebuild(
        flash.device(),
        checkpoint,
        [].into_iter(),
        Options::default(),
    );
    volume.unwrap().close().unwrap();
    let image = flash.cut();
    for words in ["used bytes", "b-tree nodes", "PEB"] {
        expect_same(
            &mended(image.clone(), Kind::Count, words),
            &sample.listing(),
        );
    }
}

#[test]
fn a_detached_cycle_of_directories_goes_to_lost_and_found() {
    let sample = Sample::new();
    let expected = sample.listing();
    let image = sample.tamper(|txn| {
        name(txn, SUB, DIR, FileType::Directory)?;
        txn.put_record(Ino::ROOT.key(Part::Content), None)
    });
    let seen = mended(image, Kind::Name, "no path");
    assert_eq!(
        seen["/lost+found/#3-extra/sub/file"],
        expected["/dir/sub/file"]
    );
    assert_eq!(seen["/lost+found/#6"], expected["/clone"]);
}

#[test]
fn a_cycle_of_nodes_and_an_endless_extent_are_cut() {
    let sample = Sample::new();
    let (expected, start) = (sample.listing(), sample.block(1));
    let image = sample.tamper(|txn| {
        let (block, mut node) = (txn.add_node(Block::zeroed()?)?, Block::zeroed()?);
        let entry = Entry {
            key: 0,
            value: Value::Index(block),
        };
        NodeMut(&mut node).fill(1, [entry].into_iter())?;
        txn.put_node(block, node)?;
        let mut root = [0; 64];
        NodeMut(&mut root).fill(2, [entry].into_iter())?;
        txn.put_tree(FILE.key(Part::Xattrs), &Tree::from_root(&root)?)?;
        let endless = Mapping {
            index: 9,
            extent: Extent {
                start,
                len: 1 << 50,
            },
            state: ExtentState::Written,
        };
        put(txn, FILE.key(Part::Content), 9, &fork::encode(&[endless])?)
    });
    let seen = mended(image, Kind::Tree, "linked twice");
    assert_eq!(seen["/lost+found/#5-file"], expected["/dir/sub/file"]);
}

/// A volume whose file maps the root of the inodes b-tree in place of its block 1.
fn cross_linked(sample: &Sample) -> Image {
    let (first, last) = (sample.block(0), sample.block(2));
    let single = |index, start| Mapping {
        index,
        extent: Extent { start, len: 1 },
        state: ExtentState::Written,
    };
    let fork = [
        single(0, first),
        single(1, INODE_TREE_ROOT),
        single(2, last),
    ];
    let freed = single(1, sample.block(1)).extent;
    sample.tamper(|txn| {
        txn.free(freed)?;
        put(txn, FILE.key(Part::Content), 0, &fork::encode(&fork)?)
    })
}

#[test]
fn a_file_with_a_hole_for_an_extent_loses_its_name_and_keeps_its_other_blocks() {
    let sample = Sample::new();
    let mut expected = sample.listing();
    let seen = mended(cross_linked(&sample), Kind::Overlap, "/dir/sub/file");
    let mut file = expected.remove("/dir/sub/file").unwrap();
    file.blocks.remove(&1);
    assert_eq!(seen["/lost+found/#5-file"], file);
    assert!(!seen.contains_key("/dir/sub/file") && seen["/clone"] == expected["/clone"]);
}

#[test]
fn no_cut_of_a_repair_leaves_a_hole_under_the_old_name() {
    let flash = Flash::new(cross_linked(&Sample::new()), 0);
    flash.cut_one_in(Some(1));
    repair(&flash).unwrap();
    let cuts = flash.take_cuts();
    assert!(cuts.len() > 10);
    for image in cuts {
        let cut = listing(&open(image.clone()).unwrap(), View::LIVE);
        assert!(cut
            .get("/dir/sub/file")
            .is_none_or(|it| it.blocks.len() == 3));
        let seen = listing(&repaired(image).unwrap().0, View::LIVE);
        assert_eq!(seen["/lost+found/#5-file"].blocks.len(), 2);
    }
}

#[test]
fn only_a_snapshot_that_contradicts_itself_is_deleted() {
    let sample = Sample::new();
    let (admin, editor) = (sample.volume.admin(), Editor(&sample.volume));
    let entries = SUB.key(Part::Content);
    let sound = editor.change(Budget::Paid, |txn| {
        let sound = txn.tree(entries)?;
        name(txn, SUB, Ino(99), FileType::Regular).map(|()| sound)
    });
    admin.create_snapshot(b"old", START).unwrap();
    let sound = sound.unwrap();
    let restored = editor.change(Budget::Paid, |txn| txn.put_tree(entries, &sound));
    restored.unwrap();
    admin.create_snapshot(b"new", START).unwrap();
    let image = sample.close();
    assert_eq!(
        check(&open(image.clone()).unwrap()).damaged_snapshots,
        ["old".into()].into()
    );
    let (volume, _) = repaired(image).unwrap();
    assert_eq!(volume.admin().open_view(b"old"), Err(Error::NotFound));
    expect_same(
        &listing(&volume, volume.admin().open_view(b"new").unwrap()),
        &sample.listing(),
    );
}

#[test]
fn inodes_outlive_the_root_of_their_tree() {
    let sample = Sample::new();
    (0..300).for_each(|nth| drop(sample.write(DIR, &nth.to_string(), 5000)));
    let expected = sample.listing();
    let seen = mended(sample.rot(INODE_TREE_ROOT), Kind::Tree, "records of inodes");
    assert_eq!(seen["/dir/sub/file"], expected["/dir/sub/file"]);
    // The root held the last inodes itself. Their data is found by its descriptors.
    for nth in 0..300 {
        let file = &expected[&format!("/dir/{nth}")];
        let salvaged = || seen.get(&format!("/lost+found/#{}-{nth}", file.inode.ino.0));
        let found = seen.get(&format!("/dir/{nth}")).or_else(salvaged);
        assert!(
            found.is_some_and(|found| found.blocks == file.blocks),
            "file {nth}"
        );
    }
}

#[test]
fn a_broken_chain_of_logs_goes_back_and_later_data_is_salvaged() {
    let sample = Sample::new();
    let before = sample.listing();
    let mut writes = Vec::new();
    for name in ["lost", "later", "last"] {
        sample.write(Ino::ROOT, name, 5000);
        sample.volume.sync().unwrap();
        writes.extend(sample.flash.last_write());
    }
    let mut image = sample.flash.cut();
    image.flip(writes[0].0, 1);
    assert_eq!(check(&open(image.clone()).unwrap()).dropped_logs, Some(3));
    let seen = listing(&repaired(image).unwrap().0, View::LIVE);
    assert_eq!(seen["/dir/sub/file"], before["/dir/sub/file"]);
    assert_eq!(
        seen["/lost+found/#8"].blocks,
        sample.listing()["/later"].blocks
    );
}
