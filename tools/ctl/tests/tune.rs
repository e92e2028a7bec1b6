// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl tune --parity`, on copies of the images that the first release wrote.

use ssdfs_common::check::check;
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::Peb;
use ssdfs_core::{FileHandle, Layout, NewInode, View, Volume};
use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use tempfile::TempDir;

/// A folder with `image`.
struct Golden(TempDir);

impl Golden {
    fn new(name: &str) -> Self {
        let golden = Self(TempDir::new().unwrap());
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/golden");
        let mut xz = Command::new("xz");
        xz.args(["--decompress", "--stdout"]);
        xz.arg(folder.join(format!("{name}.img.xz")));
        xz.stdout(File::create(golden.image()).unwrap());
        assert!(xz.status().unwrap().success());
        golden
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    fn output(&self, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
        let command = command.current_dir(&self.0).args(arguments.split(' '));
        command.output().unwrap()
    }

    fn run(&self, arguments: &str) {
        let output = self.output(arguments);
        assert!(output.status.success(), "{arguments}: {output:?}");
    }

    fn open(&self) -> Volume {
        let disk = Disk::open(&self.image(), Access::Write).unwrap();
        disk.into_volume().unwrap()
    }

    /// The first MiB of every regular file, by path. Some are sparse, and huge.
    fn files(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let volume = self.open();
        let (mut files, mut pending) = (BTreeMap::new(), vec![(Vec::new(), Ino::ROOT, 0)]);
        while let Some((folder, ino, position)) = pending.pop() {
            let entries = volume.list(View::LIVE, ino, position).unwrap();
            for entry in entries.iter() {
                let path = [&folder[..], b"/", &entry.name].concat();
                if entry.kind == FileType::Directory {
                    pending.push((path, entry.ino, 0));
                } else if entry.kind == FileType::Regular {
                    let mut bytes = vec![0; 1 << 20];
                    let len = volume.read_at(View::LIVE, entry.ino, 0, &mut bytes);
                    files.insert(path, bytes[..len.unwrap()].to_vec());
                }
            }
            pending.extend(entries.last().map(|it| (folder, ino, it.position + 1)));
        }
        assert!(!files.is_empty());
        files
    }

    fn assert_has_parity(&self) {
        let volume = self.open();
        let admin = volume.admin();
        assert_eq!(
            (admin.features(), admin.exposed_pebs()),
            (Layout::PARITY, 0)
        );
        let mut checked = 0;
        for peb in (0..admin.geometry().pebs).map(Peb) {
            let parity = admin.check_parity(peb).unwrap();
            assert!(parity.is_sound, "{peb:?}");
            checked += parity.bytes;
        }
        let report = check(&volume);
        assert!(report.is_clean() && checked > 0, "{report}");
    }
}

#[test]
fn an_old_volume_gains_parity_and_keeps_its_files() {
    for name in ["1-features", "1-migration"] {
        let golden = Golden::new(name);
        let before = golden.files();
        // The second is nearly full, and parity takes much of erase blocks this small.
        golden.run("resize image 48M");
        golden.run("tune image --parity");
        golden.assert_has_parity();
        assert!(golden.files() == before, "{name}");
    }
}

#[test]
fn it_goes_on_where_it_was_cut_off() {
    let golden = Golden::new("1-features");
    let before = golden.files();
    let volume = golden.open();
    volume.make_writable(true).unwrap();
    volume.admin().enable_features(Layout::PARITY).unwrap();
    assert!(volume.admin().heal_step().unwrap());
    drop(volume);
    assert!(golden.open().admin().exposed_pebs() > 0);

    golden.run("tune image --parity --label new");
    golden.assert_has_parity();
    assert_eq!(golden.open().admin().identity().label(), b"new");
    assert!(golden.files() == before);
}

#[test]
fn a_full_volume_is_refused_until_it_has_grown() {
    let golden = Golden::new("1-features");
    let (volume, now) = (golden.open(), Timestamp::default());
    volume.make_writable(true).unwrap();
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    let created = volume.create(Ino::ROOT, b"filler", &new, now).unwrap();
    let file = FileHandle::new(created.inode.ino).unwrap();
    let mut noise = vec![0; 32 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    for (nth, chunk) in (0..).zip(noise.chunks(1 << 16)) {
        if volume.write_at(&file, nth << 16, chunk).is_err() {
            break;
        }
    }
    volume.close().unwrap();
    drop(volume);

    let output = golden.output("tune image --parity");
    let is_refused = String::from_utf8_lossy(&output.stderr).contains("no room for parity");
    assert!(is_refused && !output.status.success(), "{output:?}");
    assert!(!golden.open().admin().layout().has_parity());
    golden.run("resize image 48M");
    golden.run("tune image --parity");
    golden.assert_has_parity();
}
