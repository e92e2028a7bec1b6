// SPDX-License-Identifier: GPL-2.0

//! What a small image gets of a large device, and what `ssdfsctl resize` says about the rest.

use ssdfs_common::mkfs::{make_from, Choices, Request};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Options, View};
use std::fs::{self, File};
use std::process::Command;
use tempfile::{NamedTempFile, TempDir};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// An image as mkfs makes it, with a file of `noise` bytes.
fn image(size: u64, grow_to: Option<u64>, noise: u64) -> NamedTempFile {
    let (image, tree) = (NamedTempFile::new().unwrap(), TempDir::new().unwrap());
    let mut bytes = vec![0; noise as usize];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    fs::write(tree.path().join("file"), bytes).unwrap();
    let request = Request {
        size: Some(size),
        erase_size: None,
        identity: Identity::new([1; 16], b"").unwrap(),
        now: Timestamp::default(),
        force: false,
        discard: true,
        options: Options::default(),
    };
    let choices = Choices {
        grow_to,
        ..Choices::default()
    };
    let volume = make_from(image.path(), &request, &choices, tree.path(), None);
    volume.unwrap().close().unwrap();
    image
}

/// What resize prints, once the image is on a device of `size` bytes.
fn grow(image: &NamedTempFile, size: u64) -> String {
    File::set_len(image.as_file(), size).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
    let output = command.arg("resize").arg(image.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn free_bytes(image: &NamedTempFile) -> u64 {
    let disk = Disk::open(image.path(), Access::Read).unwrap();
    let usage = disk.into_volume().unwrap().usage(View::LIVE).unwrap();
    usage.free_blocks * BLOCK_SIZE as u64
}

#[test]
fn the_smallest_image_gets_most_of_a_larger_device() {
    let image = image(32 * MIB, None, 12 * MIB);
    let printed = grow(&image, GIB);
    assert!(
        printed.contains("--grow-to 1GiB' and at least 96 MiB"),
        "{printed}"
    );
    let free = free_bytes(&image);
    assert!(free >= 860 * MIB, "{} MiB", free / MIB);
}

#[test]
fn an_image_that_was_made_to_grow_loses_nothing() {
    let (small, whole) = (image(96 * MIB, Some(GIB), MIB), image(GIB, None, MIB));
    let printed = grow(&small, GIB);
    assert_eq!(
        printed,
        "The volume has 1 GiB: 512 erase blocks of 2 MiB.\n"
    );
    assert!(free_bytes(&small).abs_diff(free_bytes(&whole)) < MIB);
}

#[test]
fn names_a_rest_that_is_less_than_an_erase_block() {
    let printed = grow(&image(96 * MIB, Some(GIB), 0), GIB + MIB);
    let rest = "The last 1 MiB are not used: they are less than an erase block.\n";
    assert!(printed.ends_with(rest), "{printed}");
}

#[test]
fn names_what_is_beyond_the_most_erase_blocks() {
    let printed = grow(&image(64 * MIB, None, 0), 200 * GIB);
    for words in [
        "The volume has 128 GiB",
        "72 GiB are not used: a volume has at most 1048576 erase blocks",
        "of memory instead of",
        "--grow-to 200GiB",
    ] {
        assert!(printed.contains(words), "{printed}");
    }
}
