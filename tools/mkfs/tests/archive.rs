// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs -d` with tar archives: odd ones, and hostile ones.

use ssdfs_common::check::check;
use ssdfs_common::tree::resolve;
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::inode::{FileType, Inode, Timestamp};
use ssdfs_core::{View, Volume};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use tar::{Builder, EntryType, Header};
use tempfile::TempDir;

struct Archive(Builder<Vec<u8>>);

impl Archive {
    fn new() -> Self {
        Self(Builder::new(Vec::new()))
    }

    /// `data` is a link's target, or else the contents.
    fn add(mut self, kind: EntryType, path: &str, data: &str) -> Self {
        let mut header = Header::new_ustar();
        let (link, data) = match kind {
            EntryType::Link | EntryType::Symlink => (data, ""),
            _ => ("", data),
        };
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_link_name_literal(link).unwrap();
        header.set_entry_type(kind);
        header.set_size(data.len() as u64);
        header.set_mode(0o640);
        header.set_uid(12);
        header.set_gid(34);
        header.set_mtime(56);
        header.set_cksum();
        self.0.append(&header, data.as_bytes()).unwrap();
        self
    }

    fn file(self, path: &str, contents: &str) -> Self {
        self.add(EntryType::Regular, path, contents)
    }

    fn pax(mut self, key: &str, value: &[u8]) -> Self {
        self.0.append_pax_extensions([(key, value)]).unwrap();
        self
    }

    fn bytes(self) -> Vec<u8> {
        self.0.into_inner().unwrap()
    }
}

/// Pipes `archive` to mkfs, and returns the volume or the complaint.
fn make(archive: &[u8], arguments: &[&str]) -> Result<Volume, String> {
    let folder = TempDir::new().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-ssdfs_rs"));
    command
        .current_dir(&folder)
        .args(["-q", "-d", "-", "image"])
        .args(arguments);
    let mut child = command
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let _ = child.stdin.take().unwrap().write_all(archive);
    let output = child.wait_with_output().unwrap();
    if !output.status.success() {
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    let disk = Disk::open(&folder.path().join("image"), Access::Read).unwrap();
    let volume = disk.into_volume().unwrap();
    assert!(check(&volume).is_clean());
    Ok(volume)
}

fn inode(volume: &Volume, path: &str) -> Inode {
    resolve(volume, View::LIVE, path.as_ref()).unwrap()
}

fn contents(volume: &Volume, path: &str) -> Vec<u8> {
    let inode = inode(volume, path);
    let mut bytes = vec![0; inode.size as usize];
    volume
        .read_at(View::LIVE, inode.ino, 0, &mut bytes)
        .unwrap();
    bytes
}

#[test]
fn members_come_in_any_order_and_the_last_counts() {
    let archive = Archive::new()
        .file("/usr/lib/a", "old")
        .add(EntryType::Link, "twin", "usr/lib/a")
        .file("./usr/lib/a", "new")
        .add(EntryType::Directory, "usr", "")
        .add(EntryType::Symlink, "lib", "/../usr/lib")
        .file("lib/b", "through a link")
        .file("usr/c", "")
        .file("usr/c", "again");
    let volume = make(&zstd::encode_all(&archive.bytes()[..], 1).unwrap(), &[]).unwrap();
    assert_eq!(contents(&volume, "usr/lib/a"), b"new");
    assert_eq!(contents(&volume, "twin"), b"old");
    assert_eq!(contents(&volume, "usr/lib/b"), b"through a link");
    let (usr, implied) = (inode(&volume, "usr"), inode(&volume, "usr/lib"));
    assert_eq!(
        (usr.permissions, usr.uid, usr.gid, usr.mtime.seconds),
        (0o640, 12, 34, 56)
    );
    assert_eq!(
        (implied.kind, implied.permissions, implied.uid),
        (FileType::Directory, 0o755, 0)
    );
}

#[test]
fn pax_records_can_hold_any_bytes() {
    let acl = b"user::rw-\ngroup::r--\nuser:name:r-x:10\nmask::r-x\nother::---\n";
    let archive = Archive::new()
        .pax("SCHILY.xattr.security.a%3Db", b"\x01\n\0\xff")
        .pax("SCHILY.acl.access", acl)
        .pax("mtime", b"-1.25")
        .pax("uid", b"4000000000")
        .pax("path", b"two\nlines")
        .file("short", "")
        .bytes();
    let volume = make(&archive, &["32M"]).unwrap();
    let file = inode(&volume, "two\nlines");
    let time = Timestamp {
        seconds: -2,
        nanoseconds: 750_000_000,
    };
    assert_eq!((file.uid, file.mtime), (4_000_000_000, time));
    let xattr = |name: &str| {
        volume
            .xattr(View::LIVE, file.ino, name.as_bytes())
            .unwrap()
            .to_vec()
    };
    assert_eq!(xattr("security.a=b"), b"\x01\n\0\xff");
    let value = xattr("system.posix_acl_access");
    assert_eq!(
        (value.len(), &value[12..20]),
        (44, &[2, 0, 5, 0, 10, 0, 0, 0][..])
    );
    let owned = make(&archive, &["--owner", "7:8"]).unwrap();
    assert_eq!(
        [inode(&owned, "two\nlines").uid, inode(&owned, "/").gid],
        [7, 8]
    );
}

#[test]
fn gnu_tar_has_its_own_long_names_and_holes() {
    let (folder, name) = (TempDir::new().unwrap(), "long".repeat(50));
    let path = folder.path().join(&name);
    let file = File::create(&path).unwrap();
    (0..40).for_each(|nth| file.write_all_at(b"data", nth * 100_000).unwrap());
    file.set_len(5_000_000).unwrap();
    fs::hard_link(&path, folder.path().join("twin")).unwrap();
    let mut tar = Command::new("tar");
    tar.current_dir(&folder)
        .args(["--format=gnu", "-cSf", "-", &name, "twin"]);
    let archive = tar.output().unwrap().stdout;
    assert!(archive.len() < 1 << 20);
    let volume = make(&archive, &[]).unwrap();
    assert!(contents(&volume, "twin") == fs::read(path).unwrap());
    assert_eq!(inode(&volume, &name).links, 2);
}

#[test]
fn a_bad_archive_is_refused_by_name_and_leaves_nothing() {
    let new = Archive::new;
    let sound = new().file("a", "one").file("b", "two").bytes();
    let changed = |range: std::ops::Range<usize>, byte| {
        let mut bytes = sound.clone();
        bytes[range].fill(byte);
        bytes
    };
    let sparse = |map: &str| {
        new()
            .pax("GNU.sparse.realsize", b"9")
            .file("a", &format!("{map:\0<513}"))
    };
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&sound).unwrap();
    let mut gzip = gzip.finish().unwrap();
    *gzip.iter_mut().nth_back(5).unwrap() ^= 1;
    for (archive, cause) in [
        (Vec::new(), "nor a tar archive"),
        (vec![b'x'; 4096], "nor a tar archive"),
        (b"\xfd7zXZ\0 and more".into(), "'xz -dc'"),
        (gzip, "checksum"),
        (sound[..513].into(), "cut off"),
        (sound[..1024].into(), "cut off"),
        (changed(1030..1031, 1), "at byte 1024 fails its checksum"),
        (changed(1024..1536, 0), "more follows"),
        (
            new().file("a/../../\x1b", "").bytes(),
            r"\u{1b}: a path has '..'",
        ),
        (
            new().file("a", "").file("a/b", "").bytes(),
            "not a directory",
        ),
        (
            new().file("a/b", "").file("a", "").bytes(),
            "cannot replace",
        ),
        (new().file(".", "").bytes(), "the root is not a directory"),
        (
            new().add(EntryType::Link, "a", "/etc/passwd").bytes(),
            "no earlier file",
        ),
        (
            new()
                .add(EntryType::Symlink, "a", "a")
                .file("a/b", "")
                .bytes(),
            "too many symbolic",
        ),
        (new().add(EntryType::new(b'M'), "a", "").bytes(), "type 'M'"),
        (
            new().add(EntryType::XHeader, "a", "99 b=c\n").bytes(),
            "pax header is malformed",
        ),
        (
            new()
                .pax("size", b"18446744073709551615")
                .file("a", "")
                .bytes(),
            "size is impossible",
        ),
        (
            new().pax("uid", b"4294967295").file("a", "").bytes(),
            "uid is too large",
        ),
        (
            new()
                .pax("SCHILY.acl.access", b"user:pi:r--")
                .file("a", "")
                .bytes(),
            "no number for \"pi\"",
        ),
        (sparse("1\n9\n1\n").bytes(), "passes its end"),
        (sparse("1\n0\n2\n").bytes(), "does not match"),
        (sparse("99999999999\n").bytes(), "too many holes"),
    ] {
        let complaint = make(&archive, &["32M"]).err().expect(cause);
        assert!(complaint.contains(cause), "{cause}: {complaint}");
    }
}

#[test]
fn a_file_that_is_no_archive_overwrites_nothing() {
    let folder = TempDir::new().unwrap();
    let (image, archive) = (
        folder.path().join("image"),
        Archive::new().file("a", "").bytes(),
    );
    fs::write(&image, &archive).unwrap();
    fs::write(folder.path().join("letter"), "no archive").unwrap();
    for root in ["letter", "image"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-ssdfs_rs"));
        let output = command
            .current_dir(&folder)
            .args(["-F", "-d", root, "image", "32M"])
            .output();
        assert_eq!(output.unwrap().status.code(), Some(1));
        assert!(fs::read(&image).unwrap() == archive);
    }
}
