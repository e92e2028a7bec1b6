// SPDX-License-Identifier: GPL-2.0

//! `scrub`, `extract`, `recover` and `dump` on damaged image files.

use serde_json::{json, Value};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::{Codec, Geometry, BLOCK_SIZE};
use ssdfs_core::{Blueprint, FileHandle, Layout, NewInode, Options, Volume};
use std::fs::{self, File};
use std::process::Command;
use tempfile::TempDir;

const SIZE: u64 = 32 << 20;
const STRIDE: u64 = 256 << 10;

/// A block that is easy to find, and unlike any other.
fn block(word: &str) -> Vec<u8> {
    word.bytes().cycle().take(BLOCK_SIZE).collect()
}

/// A folder with `image`. Its `/file` has three blocks, and the snapshot `old` another first one.
struct Bench(TempDir);

impl Bench {
    fn new(features: Features) -> Self {
        let (bench, now) = (Self(TempDir::new().unwrap()), Timestamp::default());
        let path = bench.0.path().join("image");
        File::create(&path).unwrap().set_len(SIZE).unwrap();
        let blueprint = Blueprint {
            geometry: Geometry::plan(SIZE, Some(STRIDE), None, 0).unwrap(),
            identity: Identity::new([1; 16], b"").unwrap(),
            features,
            root_owner: (0, 0),
            now,
        };
        let options = Options {
            codec: Codec::None,
            ..Options::default()
        };
        let device = Disk::open(&path, Access::Write).unwrap().into_device();
        let volume = Volume::format(device, &blueprint, options).unwrap();
        volume.admin().create_snapshot(b"empty", now).unwrap();
        let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
        let created = volume.create(Ino::ROOT, b"file", &new, now).unwrap();
        let file = FileHandle::new(created.inode.ino).unwrap();
        let contents = ["FROZEN", "shared", "behind"].map(block).concat();
        volume.write_at(&file, 0, &contents).unwrap();
        volume.admin().create_snapshot(b"old", now).unwrap();
        volume.write_at(&file, 0, &block("recent")).unwrap();
        volume.admin().create_snapshot(b"new", now).unwrap();
        volume.close().unwrap();
        bench
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn edit(self, edit: impl FnOnce(&mut [u8])) -> Self {
        let mut bytes = self.read("image");
        edit(&mut bytes);
        fs::write(self.0.path().join("image"), bytes).unwrap();
        self
    }

    fn rot(self, word: &str) -> Self {
        self.edit(|bytes| {
            let mut pages = bytes.chunks_mut(BLOCK_SIZE);
            pages.find(|page| **page == block(word)).unwrap()[9] ^= 1;
        })
    }

    fn run(&self, arguments: &str, status: i32) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
        let command = command.current_dir(&self.0).args(arguments.split(' '));
        let output = command.output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// The values of `keys` in what a scrub reports.
    fn scrub(&self, status: i32, keys: &[&str]) -> Value {
        let printed = self.run("scrub image --json", status);
        let report: Value = serde_json::from_str(printed.lines().next().unwrap()).unwrap();
        keys.iter().map(|key| report[key].clone()).collect()
    }

    fn repair(&self) {
        let disk = Disk::open(&self.0.path().join("image"), Access::Write).unwrap();
        let (now, progress) = Default::default();
        ssdfs_common::repair::repair(disk.into_device(), now, &progress).unwrap();
    }
}

#[test]
fn scrub_names_the_files_and_the_snapshots_that_are_touched() {
    for (word, expected) in [
        ("shared", json!([1, 0, ["/file"], ["old", "new"]])),
        ("FROZEN", json!([1, 1, [], ["old"]])),
        ("recent", json!([1, 0, ["/file"], ["new"]])),
    ] {
        let bench = Bench::new(Features::default()).rot(word);
        let keys = ["damaged_blocks", "other_blocks", "files", "snapshots"];
        let before = bench.read("image");
        assert_eq!(bench.scrub(1, &keys), expected);
        assert!(bench.read("image") == before, "it wrote");
        bench.repair();
        assert_eq!(bench.scrub(1, &keys), expected);
    }
}

#[test]
fn scrub_is_content_once_what_it_named_is_gone() {
    let bench = Bench::new(Features::default()).rot("FROZEN");
    assert!(bench
        .run("scrub image", 1)
        .contains("damaged snapshot: old\n"));
    bench.run("snapshot delete image old", 0);
    assert!(bench.run("scrub image", 0).contains("Damaged blocks: 0."));
}

#[test]
fn scrub_repairs_from_parity() {
    let keys = [
        "damaged_blocks",
        "rebuilt_pebs",
        "migrated_pebs",
        "exposed_pebs",
    ];
    let sound = Bench::new(Layout::PARITY);
    let before = sound.read("image");
    assert_eq!(sound.scrub(0, &keys), json!([0, 0, 0, 0]));
    assert!(sound.read("image") == before, "it wrote");

    let bench = sound.rot("shared");
    assert_eq!(bench.scrub(0, &keys), json!([0, 1, 1, 0]));
    assert_eq!(bench.scrub(0, &keys), json!([0, 0, 0, 0]));
    let dump = bench.run("dump image", 0);
    for words in [
        "layout parity_width=16384",
        " rebuilt=1",
        "fault=rebuilt",
        "exposed_pebs=0",
    ] {
        assert!(dump.contains(words), "{dump}");
    }
}

#[test]
fn scrub_finds_damage_to_parity_itself() {
    let bench = Bench::new(Layout::PARITY);
    let rows = bench.run("dump image pebs --json", 0);
    let mut rows = rows
        .lines()
        .map(|it| serde_json::from_str::<Value>(it).unwrap());
    let used = rows
        .find(|row| row["live_pieces"].as_u64() > Some(0))
        .unwrap();
    let [peb, pages] = ["peb", "protected"].map(|key| used[key].as_u64().unwrap());
    let last = peb * STRIDE + pages * BLOCK_SIZE as u64 - 1;
    let bench = bench.edit(|bytes| bytes[last as usize] ^= 1);
    let keys = ["rebuilt_pebs", "unsound_pebs", "migrated_pebs"];
    assert_eq!(bench.scrub(0, &keys), json!([0, [peb], 1]));
    assert_eq!(bench.scrub(0, &keys), json!([0, [], 0]));
}

#[test]
fn a_copy_lacks_only_the_bad_block() {
    let bench = Bench::new(Features::default()).rot("shared");
    let expected = [block("recent"), vec![0; BLOCK_SIZE], block("behind")].concat();
    for command in ["extract", "recover"] {
        let printed = bench.run(&format!("{command} image {command}"), 1);
        assert!(printed.contains(&format!("{command}/file: ")), "{printed}");
        assert!(bench.read(&format!("{command}/file")) == expected);
    }
}

#[test]
fn recover_has_parity_and_the_spare_anchor() {
    let bench = Bench::new(Layout::PARITY).rot("shared");
    let bench = bench.edit(|bytes| bytes[..2 * STRIDE as usize].fill(0));
    assert!(bench
        .run("recover image out", 0)
        .contains("from their copy"));
    assert!(bench.read("out/file") == ["recent", "shared", "behind"].map(block).concat());
}
