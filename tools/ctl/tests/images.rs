// SPDX-License-Identifier: GPL-2.0

//! The commands that look after a volume, on image files.

use rustix::fs::{linkat, mkdirat, openat, readlinkat, symlinkat, AtFlags, Mode, OFlags};
use ssdfs_common::mkfs::{format_from, Request};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::checkpoint::{PebRecord, PebState};
use ssdfs_core::format::inode::{Ino, Timestamp};
use ssdfs_core::offline::{last_checkpoint, rebuild};
use ssdfs_core::{Fault, Incident, Options, Volume};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use tempfile::TempDir;

/// A folder with `image`, which holds `file`.
struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        Self::with(TempDir::new().unwrap(), |_| {})
    }

    /// `add` gets the tree before it is copied.
    fn with(folder: TempDir, add: impl FnOnce(&Path)) -> Self {
        let bench = Self(folder);
        fs::create_dir(bench.path("tree")).unwrap();
        fs::write(bench.path("tree/file"), "contents").unwrap();
        add(&bench.path("tree"));
        let request = Request {
            size: Some(64 << 20),
            erase_size: None,
            identity: Identity::new([0x11; 16], b"old").unwrap(),
            now: Timestamp::default(),
            force: false,
            discard: true,
            options: Options::default(),
        };
        let volume = format_from(&bench.path("image"), &request, &bench.path("tree"), None);
        volume.unwrap().close().unwrap();
        bench
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn output(&self, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
        command
            .current_dir(&self.0)
            .env("SOURCE_DATE_EPOCH", "86400");
        command.args(arguments.split(' ')).output().unwrap()
    }

    fn run(&self, arguments: &str) -> String {
        let output = self.output(arguments);
        assert!(output.status.success(), "{arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs `change` in a read-write mount.
    fn change(&self, change: impl FnOnce(&Volume)) {
        let disk = Disk::open(&self.path("image"), Access::Write).unwrap();
        let volume = disk.into_volume().unwrap();
        volume.make_writable(true).unwrap();
        change(&volume);
        volume.close().unwrap();
    }

    fn has_file(&self, options: &str) -> bool {
        let _ = fs::remove_dir_all(self.path("out"));
        self.run(&format!("extract image out{options}"));
        fs::read(self.path("out/file")).is_ok_and(|bytes| bytes == b"contents")
    }
}

#[test]
fn rolling_back_keeps_the_other_snapshots() {
    let bench = Bench::new();
    bench.run("snapshot create image before");
    bench.change(|volume| {
        volume
            .unlink(Ino::ROOT, b"file", Timestamp::default())
            .unwrap();
    });
    bench.run("snapshot create image after");
    assert!(!bench.has_file("") && bench.has_file(" --snapshot before"));

    bench.run("snapshot rollback image before");
    assert!(bench.has_file("") && !bench.has_file(" --snapshot after"));
    bench.run("snapshot delete image before");
    let list = bench.run("snapshot list image");
    let is_right = list.contains("\n1970-01-02T00:00:00Z") && list.ends_with("  after\n");
    assert!(is_right && !list.contains("before"), "{list}");
}

#[test]
fn tunes_the_label_and_the_uuid_apart() {
    const UUID: &str = "01020304-0506-0708-090a-0b0c0d0e0f10";
    let bench = Bench::new();
    bench.run("tune image --label ä/b\n");
    assert!(bench.run("identify image").contains("UUID=11111111-"));
    bench.run(&format!("tune image --uuid {UUID}"));
    let found = bench.run("identify image");
    assert!(found.contains(&format!("ID_FS_UUID={UUID}\n")), "{found}");
    assert!(found.contains("ID_FS_LABEL_ENC=ä\\x2fb\\x0a\n"), "{found}");
    assert!(bench.has_file(""));
}

#[test]
fn status_reads_an_image_and_shows_its_faults() {
    let bench = Bench::new();
    let sound = bench.run("status image");
    let has_all = sound.contains("image \"old\"") && sound.contains("Faults        none");
    assert!(has_all && sound.lines().count() <= 24, "{sound}");

    let disk = Disk::open(&bench.path("image"), Access::Write).unwrap();
    let device = disk.into_device();
    let mut checkpoint = last_checkpoint(&*device).unwrap();
    (checkpoint.position.heads, checkpoint.position.next_peb) = Default::default();
    checkpoint.health.needs_check = true;
    checkpoint.health.record(Incident {
        time: 86_400,
        fault: Fault::LostWrites,
        detail: 3,
    });
    drop(rebuild(device, checkpoint, [].into_iter(), Options::default()).unwrap());
    let before = fs::read(bench.path("image")).unwrap();
    let screen = bench.run("status image");
    for line in [
        "NEEDS CHECK",
        "BAD DEVICE    image has lost writes that it had flushed, at 1 power cut\n",
        "Faults        lost writes 1\n  1970-01-02T00:00:00Z  the device lost writes",
    ] {
        assert!(screen.contains(line), "{screen}");
    }
    let json: serde_json::Value = serde_json::from_str(&bench.run("status image --json")).unwrap();
    assert_eq!(json["health"]["faults"]["lost_writes"], 1);
    assert_eq!(json["health"]["incidents"][0]["detail"], 3);
    assert!(fs::read(bench.path("image")).unwrap() == before);
}

#[test]
fn a_new_volume_looks_new_in_every_form_of_status() {
    let bench = Bench::new();
    let screen = bench.run("status image");
    assert!(screen.contains("too early to tell"), "{screen}");
    let (_, map) = screen.split_once("in tenths of those)\n").unwrap();
    assert_eq!(map.replace([' ', '\n'], ""), "0".repeat(256));
    assert!(bench.run("status image --brief").lines().count() < 16);

    let keys = |arguments| {
        let report: serde_json::Value = serde_json::from_str(&bench.run(arguments)).unwrap();
        assert!(report["years_left"].is_null() && report["bytes_per_day"] == 0.0);
        Vec::from_iter(report.as_object().unwrap().keys().cloned())
    };
    let (mut all, brief) = (
        keys("status image --json"),
        keys("status image --json --brief"),
    );
    all.retain(|key| !brief.contains(key));
    all.sort();
    assert_eq!(all, ["migration_pairs", "pebs"]);

    fs::rename(bench.path("image"), bench.path("a\"b")).unwrap();
    let (metrics, mut family) = (bench.run("status a\"b --prometheus"), "");
    for line in metrics.lines().filter(|line| !line.starts_with("# HELP ")) {
        if let Some(declared) = line.strip_prefix("# TYPE ") {
            family = declared.split(' ').next().unwrap();
            continue;
        }
        let (series, value) = line.rsplit_once(' ').unwrap();
        let is_sound = series.starts_with(&format!(r#"{family}{{device="a\"b""#));
        assert!(is_sound && value.parse::<f64>().is_ok(), "{line}");
    }
    assert!(metrics.contains(",kind=\"lost_writes\"} 0\n"), "{metrics}");
    assert!(!metrics.contains("life_left"), "{metrics}");
}

#[test]
fn a_shrunk_image_can_be_cut_short() {
    let bench = Bench::new();
    assert!(bench.run("resize image 1g").contains("1 GiB: 8192 erase"));
    assert!(bench.run("resize image 32M").contains("32 MiB"));
    let image = File::options()
        .write(true)
        .open(bench.path("image"))
        .unwrap();
    image.set_len(32 << 20).unwrap();
    assert!(bench.has_file(""));
    image.set_len(100 << 20).unwrap();
    assert!(bench.run("resize image").contains("100 MiB"));
}

#[test]
fn a_mistake_gets_advice_and_changes_nothing() {
    let bench = Bench::new();
    bench.run("snapshot create image one");
    let before = fs::read(bench.path("image")).unwrap();
    for (arguments, advice) in [
        ("snapshot create image one", "choose another name"),
        ("snapshot create image a/b", "use 1 to 64 letters"),
        ("snapshot delete image two", "see 'ssdfsctl snapshot list'"),
        ("snapshot rollback image two", "no snapshot \"two\""),
        ("snapshot rollback tree one", "not ssdfs_rs"),
        ("snapshot list tree/file", "no ssdfs_rs volume"),
        ("status tree", "name a volume's mount point"),
        ("status tree/file", "no ssdfs_rs volume"),
        ("scrub tree", "name a volume's mount point"),
        ("resize image 1M", "from 32 MiB to 128 GiB"),
        ("resize image big", "as in 512M"),
        ("tune image", "--label"),
        (&format!("tune image -L {}", "x".repeat(65)), "64 bytes"),
        ("extract image tree", "name a new directory"),
        ("extract missing out", "no such device or file"),
        ("probe --destroy-data image", "name the block device"),
    ] {
        let output = bench.output(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(advice),
            "{arguments}: {message}"
        );
    }
    assert!(fs::read(bench.path("image")).unwrap() == before);
}

#[test]
fn an_unknown_feature_is_shown_and_never_written_with() {
    for (read_only_compatible, incompatible, words) in [
        (1 << 4, 0, "read-only-compatible feature 4:"),
        (0, 1 << 26, "incompatible feature 26:"),
    ] {
        let bench = Bench::new();
        bench.run("snapshot create image one");
        let features = Features {
            compatible: 0,
            read_only_compatible,
            incompatible,
        };
        bench.change(|volume| volume.admin().enable_features(features).unwrap());
        let before = fs::read(bench.path("image")).unwrap();
        for arguments in [
            "snapshot create image two",
            "snapshot delete image one",
            "snapshot rollback image one",
            "resize image 128M",
            "tune image --label new",
        ] {
            let output = bench.output(arguments);
            let is_refused = String::from_utf8_lossy(&output.stderr).contains(words);
            assert!(
                is_refused && !output.status.success(),
                "{arguments}: {output:?}"
            );
        }
        assert!(fs::read(bench.path("image")).unwrap() == before);
        assert!(bench.run("identify image").contains("ID_FS_LABEL=old\n"));
        let dump = bench.output("dump image");
        let bits = format!("features=[0,{read_only_compatible},{incompatible}]");
        assert!(
            String::from_utf8_lossy(&dump.stdout).contains(&bits),
            "{dump:?}"
        );
        assert_eq!(dump.status.success(), incompatible == 0);
    }
}

#[test]
fn writes_its_manuals_and_completions() {
    let bench = Bench::new();
    bench.run("--write-manuals share");
    let page = fs::read_to_string(bench.path("share/man/man8/ssdfsctl-snapshot-rollback.8"));
    assert!(page.unwrap().contains("unmounted"));
    let script = fs::read_to_string(bench.path("share/bash-completion/completions/ssdfsctl"));
    assert!(script.unwrap().contains("--endurance"));
}

#[test]
fn recovers_with_anchors_and_checkpoints_zeroed() {
    let bench = Bench::new();
    let mut bytes = fs::read(bench.path("image")).unwrap();
    let pebs = bench.run("dump image pebs");
    for (line, peb) in pebs.lines().zip(bytes.chunks_mut(128 << 10)) {
        if line.contains("state=anchor") || line.contains("state=superblock") {
            peb.fill(0);
        }
    }
    fs::write(bench.path("image"), &bytes).unwrap();
    assert!(!bench.output("dump image").status.success());
    assert!(bench.run("recover image out").contains("copied 1 names"));
    assert_eq!(fs::read(bench.path("out/file")).unwrap(), b"contents");
    assert!(fs::read(bench.path("image")).unwrap() == bytes);
    assert!(!bench.output("recover image out").status.success());
}

#[test]
fn dumps_migration_pairs() {
    let bench = Bench::new();
    let device = Disk::open(&bench.path("image"), Access::Write)
        .unwrap()
        .into_device();
    // The last erase block becomes the destination of the first that is in use.
    let mut checkpoint = last_checkpoint(&*device).unwrap();
    let records = &mut checkpoint.records;
    let source = records.iter().position(|it| it.live.pieces > 0).unwrap();
    records[511] = PebRecord {
        place: records[source].place.successor(),
        ..PebRecord::new(PebState::Used, 0)
    };
    (checkpoint.position.heads, checkpoint.position.next_peb) = Default::default();
    drop(rebuild(device, checkpoint, [].into_iter(), Options::default()).unwrap());

    let rows = bench.run("dump image pebs");
    let pairs = rows
        .lines()
        .filter(|it| it.contains("migrates_to=") && !it.ends_with("=null"));
    let [pair] = Vec::from_iter(pairs)[..] else {
        panic!("not one pair: {rows}");
    };
    let is_right = pair.starts_with(&format!("peb peb={source} ")) && pair.ends_with("=511");
    assert!(is_right, "{pair}");
}

#[test]
fn dumps_each_structure() {
    let bench = Bench::new();
    assert!(bench.run("dump image").contains("label=old"));
    assert!(bench
        .run("dump image inodes 2")
        .contains("entry name=file ino=3"));
    let logs = bench.run("dump image logs --json");
    let log: serde_json::Value = serde_json::from_str(logs.lines().next().unwrap()).unwrap();
    assert!(bench
        .run(&format!("dump image logs {}", log["peb"]))
        .contains("piece block="));
    for wrong in ["dump image logs 512", "dump image inodes 99"] {
        assert_eq!(bench.output(wrong).status.code(), Some(1), "{wrong}");
    }
}

/// Deeper than descriptors and a recursion would last, with paths of 27,000 bytes.
const DEPTH: usize = 3000;

fn open_in(directory: &File, name: &str, flags: OFlags) -> File {
    let mode = Mode::from_raw_mode(0o640);
    openat(directory, name, flags, mode).unwrap().into()
}

/// The end of the chain of directories that starts with `branch`.
fn descend(root: &Path, branch: &str, mut before_step: impl FnMut(&File)) -> File {
    let mut directory = File::open(root.join(branch)).unwrap();
    for _ in 0..DEPTH {
        before_step(&directory);
        directory = open_in(&directory, "downward", OFlags::RDONLY);
    }
    directory
}

#[test]
fn copies_a_tree_of_any_depth_in_and_out() {
    // A disk can take a minute to remove so many directories.
    let bench = Bench::with(TempDir::new_in("/dev/shm").unwrap(), |tree| {
        let [left, right] = ["left", "right"].map(|branch| {
            fs::create_dir(tree.join(branch)).unwrap();
            let mode = Mode::from_raw_mode(0o750);
            descend(tree, branch, |it| mkdirat(it, "downward", mode).unwrap())
        });
        let mut file = open_in(&left, "file", OFlags::CREATE | OFlags::WRONLY);
        file.write_all(b"deep").unwrap();
        linkat(&left, "file", &right, "twin", AtFlags::empty()).unwrap();
        symlinkat("twin", &right, "link").unwrap();
    });
    for command in ["extract", "recover"] {
        bench.run(&format!("{command} image {command}"));
        let [left, right] = ["left", "right"].map(|it| descend(&bench.path(command), it, |_| {}));
        let (mut file, mut text) = (open_in(&left, "file", OFlags::RDONLY), String::new());
        file.read_to_string(&mut text).unwrap();
        let twin = open_in(&right, "twin", OFlags::RDONLY).metadata().unwrap();
        assert_eq!(
            (&*text, twin.ino()),
            ("deep", file.metadata().unwrap().ino())
        );
        assert_eq!(readlinkat(&right, "link", []).unwrap().as_bytes(), b"twin");
        assert_eq!(left.metadata().unwrap().mode() & 0o777, 0o750);
    }
    // The folder's own removal takes a descriptor for each level.
    let removal = Command::new("rm").arg("-rf").arg(bench.0.path()).status();
    assert!(removal.unwrap().success());
}
