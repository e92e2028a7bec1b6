// SPDX-License-Identifier: GPL-2.0

//! A volume that tombstones have filled far past its capacity, and each way out of that.

use ssdfs_common::check::check;
use ssdfs_common::{Access, Disk};
use ssdfs_core::Volume;
use std::path::Path;
use std::process::Command;
use tempfile::NamedTempFile;

fn overfull_image() -> NamedTempFile {
    let image = NamedTempFile::new().unwrap();
    let packed = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/faults/wedged.img.xz"
    );
    let mut xz = Command::new("xz");
    xz.args(["--decompress", "--stdout", packed]);
    assert!(xz
        .stdout(image.reopen().unwrap())
        .status()
        .unwrap()
        .success());
    image
}

fn open(image: &Path) -> Volume {
    let disk = Disk::open(image, Access::Write).unwrap();
    disk.into_volume().unwrap()
}

fn is_revived_by(image: &Path, before: &[&str], after: &[&str]) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
    let output = command
        .args(before)
        .arg(image)
        .args(after)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let volume = open(image);
    volume.make_writable(true).unwrap();
    volume.reclaim_space().unwrap();
    let report = check(&volume);
    assert!(report.is_clean(), "{report}");
    assert!(report.used_bytes < report.capacity_bytes, "{report:?}");
}

#[test]
fn the_checker_reports_it() {
    let report = check(&open(overfull_image().path()));
    assert!(
        !report.is_clean() && report.to_string().contains("capacity"),
        "{report}"
    );
}

#[test]
fn its_snapshot_can_be_deleted() {
    is_revived_by(overfull_image().path(), &["snapshot", "delete"], &["s"]);
}

#[test]
fn it_can_be_rolled_back() {
    is_revived_by(overfull_image().path(), &["snapshot", "rollback"], &["s"]);
}

#[test]
fn it_can_be_grown() {
    let image = overfull_image();
    image.as_file().set_len(96 << 20).unwrap();
    is_revived_by(image.path(), &["resize"], &[]);
}
