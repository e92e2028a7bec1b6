// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs` on image files.

use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{Layout, Volume};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::{Command, Output};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const UUID: &str = "01020304-0506-0708-090a-0b0c0d0e0f10";

struct Image {
    path: PathBuf,
    _folder: TempDir,
}

impl Image {
    fn missing() -> Self {
        let folder = TempDir::new().unwrap();
        Self {
            path: folder.path().join("image"),
            _folder: folder,
        }
    }

    fn holding(size: u64, marks: &[(u64, &[u8])]) -> Self {
        let image = Self::missing();
        let file = File::create(&image.path).unwrap();
        file.set_len(size).unwrap();
        for (offset, bytes) in marks {
            file.write_all_at(bytes, *offset).unwrap();
        }
        image
    }

    fn run(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-ssdfs_rs"));
        command.env("SOURCE_DATE_EPOCH", "1700000000");
        command.arg(&self.path).args(arguments).output().unwrap()
    }

    fn format(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn assert_refused(&self, arguments: &[&str], cause: &str) {
        let before = self.bytes();
        let output = self.run(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(cause),
            "{output:?}"
        );
        assert!(self.bytes() == before, "{arguments:?} changed the image");
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        fs::read(&self.path).ok()
    }

    fn volume(&self) -> Volume {
        Disk::open(&self.path, Access::Read)
            .unwrap()
            .into_volume()
            .unwrap()
    }
}

#[test]
fn takes_the_flags_of_mke2fs() {
    let image = Image::missing();
    let report = |arguments: &str| -> serde_json::Value {
        serde_json::from_str(&image.format(&Vec::from_iter(arguments.split(' ')))).unwrap()
    };
    let planned = report("-n --json 1G");
    assert!(!image.path.exists() && planned["dry_run"] == true);
    let made = report("-b 4096 -U random -L a\x1b --json 1G");
    for key in [
        "size_bytes",
        "pebs",
        "peb_bytes",
        "parity_width_bytes",
        "deltas",
        "features",
    ] {
        assert!(made[key] == planned[key] && !made[key].is_null(), "{key}");
    }
    assert_eq!(made["label"], r"a\u{1b}");

    let written = || image.path.metadata().unwrap().modified().unwrap();
    let before = written();
    assert_eq!(image.run(&["-n"]).status.code(), Some(1));
    assert_eq!(image.run(&["-F", "-b", "1024"]).status.code(), Some(2));
    assert!(image.format(&["-F", "-n"]).contains("Nothing was written"));
    assert_eq!(written(), before);
    assert_ne!(report("-F -U random --json")["uuid"], made["uuid"]);
}

#[test]
fn its_man_page_has_statuses_and_examples() {
    let share = TempDir::new().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-ssdfs_rs"));
    command
        .arg("--write-manuals")
        .arg(share.path())
        .status()
        .unwrap();
    let page = fs::read_to_string(share.path().join("man/man8/mkfs.ssdfs_rs.8")).unwrap();
    for part in ["EXIT STATUS", ".SH EXAMPLES", "SEE ALSO"] {
        assert!(page.contains(part), "{page}");
    }
}

#[test]
fn creates_a_sparse_image() {
    let image = Image::missing();
    let printed = image.format(&["1GiB", "-L", "card", "-U", UUID]);
    assert!(
        printed.contains(UUID) && printed.contains("512 of 2 MiB"),
        "{printed}"
    );
    let metadata = image.path.metadata().unwrap();
    assert_eq!(metadata.len(), 1024 * MIB);
    assert!(metadata.blocks() * 512 < MIB);
    let identity = image.volume().admin().identity();
    assert_eq!((identity.label(), identity.uuid[15]), (&b"card"[..], 0x10));
}

#[test]
fn uses_the_sizes_that_it_is_given() {
    let image = Image::holding(100 * MIB, &[]);
    assert_eq!(image.format(&["-q", "-e", "384k", "48m"]), "");
    let geometry = image.volume().admin().geometry();
    assert_eq!((geometry.stride, geometry.size()), (384 << 10, 48 * MIB));
    assert_eq!(image.path.metadata().unwrap().len(), 100 * MIB);
}

#[test]
fn has_the_features_that_suit_it_or_were_asked_for() {
    let (none, raid) = (Features::default(), Layout::raid(4).unwrap());
    let both = Layout::PARITY.with(Layout::ALIGNED);
    for (arguments, features, words) in [
        ("1G", Layout::PARITY, "16 KiB of a stripe, for 0.8%"),
        ("64M -e 1M", Layout::PARITY, "for 1.6%"),
        ("64M -e 768K", none, "off, as it would take 4.2%"),
        ("64M --parity", Layout::PARITY, "for 27.6%"),
        ("64M --no-parity --parity", Layout::PARITY, " on;"),
        ("1G --parity --no-parity", none, " off\n"),
        ("1G --no-parity --page-size 4K", none, "size:     4 KiB"),
        ("64M --page-size 16K", Layout::ALIGNED, "size:     16 KiB"),
        ("1G --page-size 16k", both, "size:     16 KiB"),
        ("64M --raid 4", raid, "128 KiB in 4, for 32%"),
        ("1G --raid 4 -e 1M", raid, "256 of 4 MiB"),
    ] {
        let image = Image::missing();
        let printed = image.format(&Vec::from_iter(arguments.split(' ')));
        assert!(printed.contains(words), "{arguments}: {printed}");
        let expected = features.with(DELTAS);
        assert_eq!(image.volume().admin().features(), expected, "{arguments}");
    }
    let image = Image::missing();
    let printed = image.format(&["64M", "--no-deltas"]);
    assert!(printed.contains("Deltas:        off"), "{printed}");
    assert_eq!(image.volume().admin().features(), none);
}

#[test]
fn chooses_erase_blocks_for_the_size_that_it_will_grow_to() {
    for (size, grown, blocks, advice) in [
        ("192M", "128G", "48 of 4 MiB", None),
        ("128M", "1G", "64 of 2 MiB", None),
        ("1G", "1G", "512 of 2 MiB", None),
        ("64M", "128G", "64 of 1 MiB", Some("a volume of 192 MiB")),
        ("32M", "1G", "64 of 512 KiB", Some("a volume of 96 MiB")),
    ] {
        let printed = Image::missing().format(&[size, "--grow-to", grown]);
        let is_advised = advice.map_or(!printed.contains("better"), |it| printed.contains(it));
        assert!(printed.contains(blocks) && is_advised, "{printed}");
    }
}

#[test]
fn is_reproducible() {
    let images = [Image::missing(), Image::missing()];
    for image in &images {
        image.format(&["32M", "-U", UUID]);
    }
    assert!(images[0].bytes() == images[1].bytes());
}

#[test]
fn refuses_bad_requests() {
    for image in [Image::missing(), Image::holding(MIB, &[(0, b"notes")])] {
        image.assert_refused(&["31M"], "too small");
        image.assert_refused(&["64M", "-e", "100K"], "128 KiB to 2 GiB");
        image.assert_refused(&["64M", "-e", "2M"], "48 erase blocks");
        image.assert_refused(&["64M", "-L", &"x".repeat(65)], "64 bytes");
        image.assert_refused(&["64M", "-U", "nonsense"], "--uuid");
        image.assert_refused(&["64M", "--grow-to", "32M"], "starts with 64 MiB");
        image.assert_refused(&["32M", "--grow-to", "1T"], "only to 512 GiB: start");
        image.assert_refused(&["64M", "--grow-to", "1T", "-e", "128K"], "them larger");
        image.assert_refused(&["64M", "--page-size", "8K"], "4K or 16K");
        image.assert_refused(&["64M", "--raid", "5"], "4, 8 or 16");
        image.assert_refused(&["64M", "--raid", "4", "--no-parity"], "cannot be used");
        image.assert_refused(&["64M", "--raid", "8", "-e", "1M"], "of 384 MiB");
        image.assert_refused(&["64M", "--raid", "4", "-e", "64K"], "128 KiB to 16 MiB");
        image.assert_refused(&["8G", "--raid", "4", "-e", "32M"], "128 KiB to 16 MiB");
        image.assert_refused(&["large"], "512M");
    }
    Image::missing().assert_refused(&[], "give its size");
    let folder = Image::missing();
    fs::create_dir(&folder.path).unwrap();
    folder.assert_refused(&["-f"], "directory");
}

#[test]
fn overwrites_other_contents_only_when_forced() {
    let contents: [(u64, &[u8], &str); 4] = [
        (1080, b"\x53\xef", "ext4"),
        (0x1_0040, b"_BHRfS_M", "btrfs"),
        (512, b"EFI PART", "partition table"),
        (32 * MIB - 0x2000, b"\xfc\x4e\x2b\xa9", "RAID"),
    ];
    for (offset, magic, name) in contents {
        let image = Image::holding(32 * MIB, &[(offset, magic)]);
        image.assert_refused(&[], name);
        image.format(&["-f", "-K"]);
        assert!(
            !image.bytes().unwrap()[offset as usize..].starts_with(magic),
            "{name}"
        );
        image.assert_refused(&[], "an ssdfs_rs volume");
    }
}

#[test]
fn discards_unless_told_not_to() {
    let image = Image::holding(32 * MIB, &[(20 * MIB, b"old")]);
    let is_kept = || image.bytes().unwrap()[20 * MIB as usize..].starts_with(b"old");
    image.format(&["-K"]);
    assert!(is_kept());
    image.format(&["-f"]);
    assert!(!is_kept());
}

#[test]
fn leaves_no_anchor_of_an_earlier_volume() {
    let image = Image::missing();
    image.format(&["128M", "-e", "2M", "-L", "old"]);
    image.format(&["-f", "-K", "-e", "128K", "-L", "new"]);
    assert!(!image.bytes().unwrap()[2 * MIB as usize..].starts_with(b"ssdfs_rs"));
    assert_eq!(image.volume().admin().identity().label(), b"new");
}

#[test]
fn refuses_an_image_that_is_in_use() {
    let image = Image::holding(32 * MIB, &[]);
    let _user = Disk::open(&image.path, Access::Read).unwrap();
    let output = image.run(&["-f"]);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("another program"),
        "{output:?}"
    );
    assert_eq!(image.path.metadata().unwrap().blocks(), 0);
}

/// A superblock of ext4 with 4 KiB blocks and sparse copies.
fn ext4_superblock(group_blocks: u32) -> Vec<u8> {
    let mut bytes = vec![0; 1024];
    (bytes[24], bytes[56], bytes[57], bytes[100]) = (2, 0x53, 0xef, 1);
    bytes[32..36].copy_from_slice(&group_blocks.to_le_bytes());
    bytes
}

/// A superblock of xfs with 4 KiB blocks.
fn xfs_superblock(group_bytes: u64, groups: u32) -> Vec<u8> {
    let mut bytes = b"XFSB\0\0\x10\0".to_vec();
    bytes.resize(84, 0);
    bytes.extend(
        [(group_bytes / 4096) as u32, groups]
            .into_iter()
            .flat_map(u32::to_be_bytes),
    );
    bytes
}

#[test]
fn leaves_no_spare_superblock_even_without_a_discard() {
    const SIZE: u64 = 1024 * MIB;
    let btrfs = [&[0; 64][..], b"_BHRfS_M"].concat();
    let gpt = [
        &b"EFI PART"[..],
        &[0; 24],
        &(500 * MIB / 512 - 1).to_le_bytes(),
    ]
    .concat();
    let mebibytes = |counts: &[u64]| counts.iter().map(|it| it * MIB).collect::<Vec<_>>();
    // With no first superblock, the spares are where they are by default.
    for (superblock, first, spares) in [
        (
            ext4_superblock(32768),
            None,
            mebibytes(&[128, 384, 640, 896]),
        ),
        (
            ext4_superblock(28160),
            Some(1024),
            mebibytes(&[110, 330, 550, 770, 990]),
        ),
        (
            xfs_superblock(SIZE / 4, 4),
            None,
            mebibytes(&[256, 512, 768]),
        ),
        (
            xfs_superblock(333 * MIB, 3),
            Some(0),
            mebibytes(&[333, 666]),
        ),
        (btrfs, None, mebibytes(&[64])),
        (gpt, Some(512), vec![500 * MIB - 512]),
    ] {
        let offsets = first.iter().chain(&spares);
        let marks: Vec<_> = offsets.map(|at| (*at, &superblock[..])).collect();
        let image = Image::holding(SIZE, &marks);
        image.format(&["-f", "-K"]);
        let (file, mut left) = (File::open(&image.path).unwrap(), vec![0; superblock.len()]);
        for offset in spares {
            file.read_exact_at(&mut left, offset).unwrap();
            assert!(left.iter().all(|byte| *byte == 0), "one is at {offset}");
        }
        assert!(image.path.metadata().unwrap().blocks() * 512 < 2 * MIB);
    }
}
