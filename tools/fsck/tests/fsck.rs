// SPDX-License-Identifier: GPL-2.0

//! `fsck.ssdfs_rs` on image files: its flags, its output and its exit status.

use ssdfs_common::mkfs::{format, Request};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::{FileType, Ino, Part, Timestamp};
use ssdfs_core::offline::{Budget, Editor, Inodes};
use ssdfs_core::{Error, Fault, FileHandle, Layout, NewInode, Options, Volume};
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

const CONTENTS: &[u8] = b"contents that are easy to find";
const STRIDE: usize = 128 << 10;

struct Image {
    path: PathBuf,
    _folder: TempDir,
}

impl Image {
    /// A volume with `/letter`, which `tamper` gets before it is closed.
    fn new(tamper: impl FnOnce(&Volume, Ino)) -> Self {
        let folder = TempDir::new().unwrap();
        let (path, now) = (folder.path().join("image"), Timestamp::default());
        let request = Request {
            size: Some(32 << 20),
            erase_size: None,
            identity: Identity::new([1; 16], b"").unwrap(),
            now,
            force: false,
            discard: true,
            options: Options {
                inline_data: false,
                ..Options::default()
            },
        };
        let volume = format(&path, &request).unwrap();
        let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
        let ino = volume
            .create(Ino::ROOT, b"letter", &new, now)
            .unwrap()
            .inode
            .ino;
        volume
            .write_at(&FileHandle::new(ino).unwrap(), 0, CONTENTS)
            .unwrap();
        tamper(&volume, ino);
        volume.close().unwrap();
        Self {
            path,
            _folder: folder,
        }
    }

    fn edited(edit: fn(&mut [u8])) -> Self {
        Self::new(|_, _| {}).edit(edit)
    }

    fn edit(self, edit: impl FnOnce(&mut [u8])) -> Self {
        let mut bytes = fs::read(&self.path).unwrap();
        edit(&mut bytes);
        fs::write(&self.path, bytes).unwrap();
        self
    }

    fn open(&self, access: Access) -> Volume {
        let disk = Disk::open(&self.path, access).unwrap();
        disk.into_volume().unwrap()
    }

    fn run(&self, arguments: &str, status: i32) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fsck-ssdfs_rs"));
        let output = command
            .args(arguments.split_whitespace())
            .arg(&self.path)
            .output()
            .unwrap();
        assert_eq!(
            output.status.code(),
            Some(status),
            "{arguments}: {output:?}"
        );
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// Runs fsck, which has to say `words`, and to write only if it ends with 1.
    fn expect(&self, arguments: &str, status: i32, words: &str) {
        let before = fs::read(&self.path).unwrap();
        let printed = self.run(arguments, status);
        assert!(printed.contains(words), "{arguments}: {printed}");
        assert_eq!(
            fs::read(&self.path).unwrap() != before,
            status == 1,
            "{arguments}"
        );
    }
}

fn miscount(volume: &Volume, ino: Ino) {
    let changed = Editor(volume).change(Budget::Paid, |txn| {
        let mut inode = txn.inode(ino)?;
        inode.links = 3;
        txn.put_inode(&inode)
    });
    changed.unwrap();
}

#[test]
fn leaves_a_clean_volume_alone() {
    let image = Image::new(|_, _| {});
    for arguments in ["", "-n", "-fy", "-f -a -C0"] {
        image.expect(arguments, 0, "clean, 2 inodes");
    }
    image.expect("-p", 0, "needs no check");
    image.expect("-n -y", 16, "cannot be used with");
}

#[test]
fn verbose_counts_the_files() {
    let image = Image::new(|volume, ino| {
        let now = Timestamp::default();
        volume.link(Ino::ROOT, b"twin", ino, now).unwrap();
    });
    image.expect("-v", 0, " 1 regular files, of 30 B in all");
    image.expect("-nv", 0, " 1   further hard links");
    image.expect("-v --json", 0, "\"directories\": 1,");
    assert!(!image.run("--json", 0).contains("statistics"));
}

#[test]
fn checks_what_a_short_dump_has() {
    let image = Image::new(miscount);
    let file = fs::File::options().write(true).open(&image.path).unwrap();
    file.set_len(31 << 20).unwrap();
    image.expect("-fn", 4, "the link count is 3");
    image.expect("-p", 4, "lacks the last 1 MiB of 32 MiB");
    image.expect("-y", 8, "truncate -s 32M");
}

#[test]
fn repairs_the_volume_in_a_partition() {
    let (image, mut card) = (Image::new(miscount), vec![0; 1 << 20]);
    // One partition of 65,536 sectors, from sector 2,048 on.
    card[450..462].copy_from_slice(&[0x83, 0, 0, 0, 0, 8, 0, 0, 0, 0, 1, 0]);
    card[510..512].copy_from_slice(b"\x55\xaa");
    card.extend(fs::read(&image.path).unwrap());
    card.extend(CONTENTS);
    fs::write(&image.path, card).unwrap();
    image.expect("-fy", 8, "1       1048576      32 MiB  an ssdfs_rs volume");
    image.expect("-y --partition 1", 1, "repaired");
    image.expect("-fn --offset 1M", 0, "clean");
    assert!(fs::read(&image.path).unwrap().ends_with(CONTENTS));
}

#[test]
fn its_man_page_has_statuses_and_examples() {
    let share = Image::new(|_, _| {});
    fs::remove_file(&share.path).unwrap();
    share.run("--write-manuals", 0);
    let page = fs::read_to_string(share.path.join("man/man8/fsck.ssdfs_rs.8")).unwrap();
    for part in ["\\fB16\\fR", ".SH EXAMPLES", "SEE ALSO"] {
        assert!(page.contains(part), "{page}");
    }
}

#[test]
fn preening_mends_a_count() {
    let image = Image::new(miscount);
    image.expect(
        "-n",
        4,
        "/letter (inode 3): the link count is 3, and should be 1",
    );
    image.expect("", 4, "-y repairs it");
    image.expect("-fp", 1, "repaired");
    image.expect("-fn", 0, "clean");
}

#[test]
fn only_yes_gives_up_damaged_data() {
    let image = Image::edited(|bytes| {
        let at = bytes.windows(CONTENTS.len()).position(|it| it == CONTENTS);
        bytes[at.unwrap()] ^= 1;
    });
    image.expect("-n", 0, "clean");
    image.expect("-fp", 4, "checksum mismatch");
    let report: serde_json::Value = serde_json::from_str(&image.run("-fn --json", 4)).unwrap();
    let problem = &report["found"]["problems"][0];
    assert_eq!([&problem["kind"], &problem["path"]], ["data", "/letter"]);
    let advice = image.run("-fn", 4);
    let (_, advice) = advice.split_once("; fsck.ssdfs_rs").unwrap();
    let (flags, _) = advice.split_once("repairs it").unwrap();
    image.expect(flags, 1, "lost: /letter (inode 3): blocks");
    image.expect("-fy", 0, "clean, 2 inodes");
    let report: serde_json::Value = serde_json::from_str(&image.run("-fn --json", 0)).unwrap();
    assert_eq!(report["found"]["lost"][0]["path"], "/letter");
}

#[test]
fn replaces_lost_anchors() {
    let image = Image::edited(|bytes| bytes[..STRIDE].fill(0));
    image.expect("-n", 0, "the anchor in PEB 0 is lost");
    image.expect("-y", 1, "repaired");
    image.expect("-y", 0, "clean");
    let image = Image::edited(|bytes| bytes[..2 * STRIDE].fill(0));
    image.expect("-y", 8, "-f -y rebuilds it");
    image.expect("-fy", 1, "repaired, 2 inodes");
}

#[test]
fn a_spare_anchor_keeps_the_identity_and_the_snapshots() {
    let image = Image::new(|volume, _| {
        let now = Timestamp::default();
        volume.admin().create_snapshot(b"old", now).unwrap();
    });
    let image = image.edit(|bytes| bytes[..2 * STRIDE].fill(0));
    for arguments in ["-n", "-p", "-y"] {
        image.expect(arguments, 8, "no ssdfs_rs volume");
    }
    for arguments in ["-fn", "-fp"] {
        image.expect(arguments, 4, "-f -y repairs it");
    }
    image.expect("-fy", 1, "repaired, 2 inodes, 1 snapshots");
    assert_eq!(image.open(Access::Read).admin().identity().uuid, [1; 16]);
}

#[test]
fn parity_makes_up_for_damage_and_a_repair_heals_it() {
    for arguments in ["-fy", "-fp"] {
        let image = Image::new(|volume, _| volume.admin().enable_features(Layout::PARITY).unwrap());
        image.expect("-fy", 0, "clean");
        let image = image.edit(|bytes| {
            // The last is the copy that has parity.
            let at = bytes.windows(CONTENTS.len()).rposition(|it| it == CONTENTS);
            bytes[at.unwrap()] ^= 1;
        });
        image.expect("-fn", 0, "does not match its parity");
        image.expect(arguments, 1, "restored the parity of 1 erase blocks");
        image.expect("-fy", 0, "clean");
    }
}

/// Has a change meet damage, which stops the volume and marks it.
fn stop(image: &Image) {
    let volume = image.open(Access::Write);
    volume.make_writable(true).unwrap();
    let met = Editor(&volume).change(Budget::Paid, |_| Err::<(), _>(Error::Corrupt("a test")));
    assert!(met.is_err() && volume.failure().is_some());
    volume.save_health().unwrap();
}

#[test]
fn preening_checks_a_marked_volume_and_clears_the_mark() {
    let image = Image::new(|_, _| {});
    stop(&image);
    image.expect("-n", 0, "marked the volume for a check");
    image.expect("-p", 1, "cleared the mark");
    image.expect("-p", 0, "needs no check");
    let health = image.open(Access::Read).admin().health();
    assert_eq!(health.count(Fault::Stopped), 1);
}

#[test]
fn preening_repairs_whatever_a_marked_volume_needs() {
    let image = Image::new(|volume, _| {
        let nameless = Editor(volume).change(Budget::Paid, |txn| {
            txn.put_record(Ino::ROOT.key(Part::Content), None)
        });
        nameless.unwrap();
    });
    image.expect("-p", 0, "needs no check");
    image.expect("-fp", 4, "no path leads to it");
    stop(&image);
    image.expect("-p", 1, "/lost+found/#3");
    image.expect("-p", 0, "needs no check");
    image.expect("-fn", 0, "clean");
    let health = image.open(Access::Read).admin().health();
    assert_eq!(health.count(Fault::Stopped), 1);
}

/// A volume that was not closed, and has lost a synced write that `later` more have followed.
fn losing(later: u32) -> Image {
    const LOST: &[u8] = b"a write that the card has lost";
    let image = Image::new(|_, _| {});
    let (volume, file) = (image.open(Access::Write), FileHandle::new(Ino(3)).unwrap());
    volume.make_writable(true).unwrap();
    volume.write_at(&file, 0, LOST).unwrap();
    for nth in 0..=later {
        volume.sync().unwrap();
        let (new, now) = (NewInode::new(FileType::Fifo, 0, 0, 0), Timestamp::default());
        let created = volume.create(Ino::ROOT, nth.to_string().as_bytes(), &new, now);
        created.unwrap();
    }
    drop(volume);
    image.edit(|bytes| {
        let at = bytes.windows(LOST.len()).position(|it| it == LOST);
        bytes[at.unwrap() / 4096 * 4096..][..4096].fill(0);
    })
}

#[test]
fn says_what_a_fallback_drops_and_records_it() {
    for arguments in ["-p", "-y"] {
        let image = losing(2);
        image.expect("-n", 0, "recovery drops at least 3 logs");
        image.expect(arguments, 1, "recorded that the device lost writes");
        image.expect(arguments, 0, "");
        let health = image.open(Access::Read).admin().health();
        assert_eq!(health.count(Fault::LostWrites), 1);
    }
}

#[test]
fn preening_repairs_a_loss_from_beyond_the_window() {
    let image = losing(200);
    image.expect("-n", 4, "changes are lost");
    image.expect("-p", 1, "repaired");
    image.expect("-p", 0, "needs no check");
}

/// Volumes that have `features` and need a repair: with both anchors, and without each.
fn featured(features: Features) -> impl Iterator<Item = Image> {
    [0..0, 0..STRIDE, STRIDE..2 * STRIDE]
        .into_iter()
        .map(move |lost| {
            let image = Image::new(|volume, ino| {
                miscount(volume, ino);
                volume.admin().enable_features(features).unwrap();
            });
            image.edit(|bytes| bytes[lost].fill(0))
        })
}

#[test]
fn keeps_a_compatible_feature() {
    let features = Features {
        compatible: 1 << 17,
        ..Features::default()
    };
    for image in featured(features) {
        image.expect("-fy", 1, "repaired");
        let disk = Disk::open(&image.path, Access::Read).unwrap();
        assert_eq!(disk.into_volume().unwrap().admin().features(), features);
    }
}

#[test]
fn refuses_an_unknown_feature_by_its_number() {
    for (read_only_compatible, incompatible, words) in [
        (1 << 63, 0, "read-only-compatible feature 63:"),
        (0, 1 << 40, "incompatible feature 40:"),
    ] {
        for image in featured(Features {
            compatible: 0,
            read_only_compatible,
            incompatible,
        }) {
            for arguments in ["-n", "-p", "-fy"] {
                image.expect(arguments, 8, words);
            }
        }
    }
}

#[test]
fn refuses_what_is_no_volume() {
    Image::edited(|bytes| bytes.fill(0)).expect("-fy", 8, "no ssdfs_rs volume");
    let image = Image::edited(|bytes| {
        bytes[..2 * STRIDE].fill(0);
        bytes[..4].copy_from_slice(b"XFSB");
    });
    image.expect("-fy", 8, "xfs");
}

#[test]
fn refuses_a_volume_that_something_has_replaced() {
    let image = Image::edited(|bytes| bytes[..4].copy_from_slice(b"XFSB"));
    for arguments in ["-y", "-p", "-fy", "-n"] {
        image.expect(arguments, 8, "it holds an xfs file system");
    }
}

#[test]
fn refuses_the_disk_around_a_partition() {
    for (start, has_table) in [(STRIDE, true), (STRIDE, false), (1 << 20, false)] {
        let image = Image::new(|_, _| {});
        let mut disk = vec![0; start];
        if has_table {
            disk[510..512].copy_from_slice(b"\x55\xaa");
        }
        disk.extend(fs::read(&image.path).unwrap());
        fs::write(&image.path, disk).unwrap();
        for arguments in ["-y", "-p", "-fy"] {
            let reason = match (has_table, arguments) {
                (true, _) => "partition table",
                (false, "-fy") => "start further in",
                (false, _) => "no ssdfs_rs volume",
            };
            image.expect(arguments, 8, reason);
        }
    }
}

#[test]
fn does_not_advise_a_recovery_that_would_fail() {
    let image = Image::edited(|bytes| bytes[2 * STRIDE..].fill(0));
    let printed = image.run("-y", 4);
    assert!(
        printed.contains("beyond repair") && !printed.contains("ssdfsctl"),
        "{printed}"
    );
}

#[test]
fn never_writes_to_a_volume_in_use() {
    let image = Image::new(miscount);
    let before = fs::read(&image.path).unwrap();
    let _user = Disk::open(&image.path, Access::Write).unwrap();
    for (arguments, status) in [("-y", 8), ("", 8), ("-fp", 4), ("-n", 4)] {
        assert!(image.run(arguments, status).contains("another program"));
    }
    assert!(fs::read(&image.path).unwrap() == before);
}
