// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs --root`, and the way back out.

use rustix::fs::{lgetxattr, lsetxattr, mknodat, FileType, Mode, XattrFlags, CWD};
use ssdfs_common::tree::{export, Exported};
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::inode::{self, Ino, Timestamp};
use ssdfs_core::{FileHandle, NewInode, View, Volume};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{lchown, symlink, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const FUTURE: &str = "9000000000";

fn noise(len: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(len);
    (0..len).map(|_| random.u8(..)).collect()
}

/// Makes a tree with one of everything that this user and this file system allow.
fn plant(root: &Path) {
    fs::create_dir_all(root.join("a/b/empty")).unwrap();
    for len in [0, 1, 1024, 1025, 4096, 4097, 131_073, 3 * MIB] {
        fs::write(root.join(format!("a/{len}")), noise(len)).unwrap();
    }
    for nth in 0..300 {
        fs::write(root.join(format!("a/b/{nth}")), "text ".repeat(nth * 9)).unwrap();
    }
    fs::write(root.join(OsStr::from_bytes(b"odd \xff\n")), "name").unwrap();
    let sparse = File::create(root.join("sparse")).unwrap();
    sparse.write_all_at(b"start", 0).unwrap();
    sparse.write_all_at(b"middle", 9 * MIB - 3).unwrap();
    sparse.set_len(20 * MIB + 1).unwrap();
    fs::hard_link(root.join("a/4097"), root.join("a/b/twin")).unwrap();
    symlink("a/1", root.join("short")).unwrap();
    symlink("long/".repeat(400), root.join("long")).unwrap();
    mknodat(CWD, root.join("pipe"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    let (device, number) = (FileType::CharacterDevice, rustix::fs::makedev(4000, 70_000));
    let _ = mknodat(CWD, root.join("device"), device, Mode::RUSR, number);
    let _ = lchown(root.join("a/1"), Some(1234), Some(5678));
    let _ = lsetxattr(root.join("a/1"), "user.note", b"kept", XattrFlags::empty());
    fs::set_permissions(root.join("a/1"), Permissions::from_mode(0o6551)).unwrap();
    fs::set_permissions(root, Permissions::from_mode(0o1771)).unwrap();
}

fn describe(root: &Path) -> BTreeMap<PathBuf, (String, Vec<u8>)> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let it = path.symlink_metadata().unwrap();
        let mut note = [0; 8];
        let _ = lgetxattr(&path, "user.note", &mut note[..]);
        let (owner, time) = ((it.uid(), it.gid()), (it.mtime(), it.mtime_nsec()));
        let (mode, links, target) = (it.mode(), it.nlink(), path.read_link().ok());
        let facts = (mode, owner, time, links, it.rdev(), target, note);
        let contents = it.is_file().then(|| fs::read(&path).unwrap());
        if it.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        }
        let name = path.strip_prefix(root).unwrap().into();
        found.insert(name, (format!("{facts:?}"), contents.unwrap_or_default()));
    }
    found
}

struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        let bench = Self(TempDir::new().unwrap());
        plant(&bench.path("tree"));
        bench
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, epoch: &str, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-ssdfs_rs"));
        command.current_dir(&self.0).env("SOURCE_DATE_EPOCH", epoch);
        command.args(["-U", "01020304-0506-0708-090a-0b0c0d0e0f10"]);
        command.args(arguments.split(' ')).output().unwrap()
    }

    fn build(&self, epoch: &str, arguments: &str) {
        let output = self.run(epoch, arguments);
        assert!(output.status.success(), "{output:?}");
    }

    fn assert_refused(&self, arguments: &str, cause: &str) {
        let output = self.run(FUTURE, arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(message.contains(cause), "{output:?}");
        assert!(!output.status.success());
    }

    fn open(&self, image: &str) -> Volume {
        let disk = Disk::open(&self.path(image), Access::Write).unwrap();
        disk.into_volume().unwrap()
    }

    fn extract(&self, image: &str, target: &str) -> Exported {
        export(&self.open(image), View::LIVE, &self.path(target)).unwrap()
    }

    fn assert_holds_the_tree(&self, image: &str) {
        assert!(self.extract(image, "out").damaged.is_empty());
        let (tree, out) = (describe(&self.path("tree")), describe(&self.path("out")));
        assert!(tree.keys().eq(out.keys()));
        for (name, (facts, contents)) in tree {
            assert_eq!(facts, out[&name].0, "{name:?}");
            assert!(contents == out[&name].1, "{name:?}");
        }
    }
}

#[test]
fn extracting_gives_back_the_tree() {
    let bench = Bench::new();
    bench.build(FUTURE, "--root tree image 32M");
    bench.assert_holds_the_tree("image");
    assert!(bench.path("out/sparse").metadata().unwrap().blocks() * 512 < MIB);
}

#[test]
fn a_tar_gives_what_its_tree_would() {
    let bench = Bench::new();
    for flags in ["--sparse", "--sparse --gzip", ""] {
        let mut tar = Command::new("tar");
        tar.current_dir(&bench.0).args(flags.split_whitespace());
        let made = tar
            .args(["--xattrs", "-cf", "archive", "-C", "tree", "."])
            .status();
        assert!(made.unwrap().success());
        bench.build(FUTURE, "-F -d archive image 32M");
        bench.assert_holds_the_tree("image");
        fs::remove_dir_all(bench.path("out")).unwrap();
    }
}

#[test]
fn an_image_is_sized_to_its_contents() {
    let bench = Bench::new();
    let size = || bench.path("image").metadata().unwrap().len();
    fs::write(bench.path("tree/large"), noise(60 * MIB)).unwrap();
    fs::write(bench.path("tree/text"), "compressible ".repeat(3 << 20)).unwrap();
    let planned = String::from_utf8(bench.run(FUTURE, "-n --json -d tree image").stdout).unwrap();
    assert_eq!(bench.0.path().read_dir().unwrap().count(), 1);
    bench.build(FUTURE, "-d tree image");
    bench.assert_holds_the_tree("image");
    assert!(
        planned.contains(&format!("\"size_bytes\":{},", size())),
        "{planned}"
    );
    let free = bench.open("image").admin().space().available();
    assert!(free < 2 * MIB && size() < 84 * MIB, "{free} of {}", size());

    bench.assert_refused("-d tree image min", "use -f");
    bench.assert_refused("-n -d tree other 48M", "make it larger");
    bench.assert_refused(
        "-d tree --grow-to 48M other",
        "do not fit in a volume of 48 MiB",
    );
    bench.assert_refused("other min", "--root");
    fs::remove_file(bench.path("tree/large")).unwrap();
    bench.build(FUTURE, "-F -d tree image min");
    assert_eq!(size(), 32 * MIB);
    bench.build(FUTURE, "-F -d tree -e 1M image min");
    assert_eq!(size(), 48 * MIB);
}

#[test]
fn equal_trees_give_equal_images() {
    let bench = Bench::new();
    plant(&bench.path("later"));
    let dense = fs::read(bench.path("later/sparse")).unwrap();
    fs::write(bench.path("later/sparse"), dense).unwrap();
    bench.build("1700000000", "--root tree one 32M");
    bench.build("1700000000", "--root later two 32M");
    assert!(fs::read(bench.path("one")).unwrap() == fs::read(bench.path("two")).unwrap());
}

#[test]
fn sets_the_owner_on_request() {
    let bench = Bench::new();
    bench.build(FUTURE, "--root tree --owner 7:8 image 32M");
    let volume = bench.open("image");
    let file = volume.lookup(View::LIVE, Ino::ROOT, b"sparse").unwrap();
    let root = volume.inode(View::LIVE, Ino::ROOT).unwrap();
    assert_eq!([file.uid, file.gid, root.uid, root.gid], [7, 8, 7, 8]);
}

#[test]
fn flashing_over_a_used_card_brings_nothing_back() {
    let bench = Bench::new();
    bench.build(FUTURE, "--root tree image 32M");
    fs::copy(bench.path("image"), bench.path("card")).unwrap();
    let volume = bench.open("card");
    volume.make_writable(true).unwrap();
    let new = NewInode::new(inode::FileType::Regular, 0o644, 0, 0);
    let made = volume.create(Ino::ROOT, b"old", &new, Timestamp::default());
    let file = FileHandle::new(made.unwrap().inode.ino).unwrap();
    volume.write_at(&file, 0, &noise(MIB)).unwrap();
    volume.sync().unwrap();
    drop(volume);
    flash_and_check(&bench);
}

#[test]
fn flashing_over_an_earlier_build_with_more_checkpoints_brings_nothing_back() {
    let bench = Bench::new();
    fs::write(bench.path("tree/large"), noise(70 * MIB)).unwrap();
    bench.build(FUTURE, "--root tree card 128M");
    fs::remove_file(bench.path("tree/large")).unwrap();
    bench.build(FUTURE, "--root tree image 128M");
    flash_and_check(&bench);
}

/// As bmaptool does, this skips what the image never wrote.
fn flash_and_check(bench: &Bench) {
    let card = File::options().write(true).open(bench.path("card"));
    let (card, image) = (card.unwrap(), fs::read(bench.path("image")).unwrap());
    for (nth, page) in (0..).zip(image.chunks(4096)) {
        if page != [0; 4096] {
            card.write_all_at(page, nth * 4096).unwrap();
        }
    }
    bench.open("card").make_writable(true).unwrap();
    bench.assert_holds_the_tree("card");
}

#[test]
fn a_failed_copy_leaves_no_volume() {
    let bench = Bench::new();
    bench.assert_refused("--root missing image 32M", "cannot list missing");
    bench.assert_refused("--root tree tree/a/image 32M", "put it elsewhere");
    fs::write(bench.path("tree/large"), noise(32 * MIB)).unwrap();
    bench.assert_refused("--root tree image 32M", "full at tree/large");
    assert!(!bench.path("image").exists());

    bench.build(FUTURE, "image 32M");
    bench.assert_refused("-f --root tree image", "make it larger");
    let disk = Disk::open(&bench.path("image"), Access::Read).unwrap();
    assert!(disk.into_volume().is_err());
}

#[test]
fn extracting_never_follows_a_link() {
    let bench = Bench::new();
    fs::create_dir(bench.path("outside")).unwrap();
    symlink(bench.path("outside"), bench.path("tree/escape")).unwrap();
    let before = describe(&bench.path("outside"));
    bench.build("1700000000", "--root tree --owner 7:8 image 32M");
    bench.extract("image", "out");

    fs::create_dir(bench.path("used")).unwrap();
    symlink(bench.path("outside"), bench.path("used/a")).unwrap();
    let refusal = export(&bench.open("image"), View::LIVE, &bench.path("used"));
    assert!(refusal.unwrap_err().to_string().contains("is not empty"));
    assert_eq!(describe(&bench.path("outside")), before);
}

#[test]
fn extracting_goes_on_past_damage() {
    let bench = Bench::new();
    bench.build(FUTURE, "--root tree image 32M");
    let mut image = fs::read(bench.path("image")).unwrap();
    let sought = &noise(3 * MIB)[MIB as usize..][..32];
    let at = image.windows(32).position(|bytes| bytes == sought).unwrap();
    image[at] ^= 1;
    fs::write(bench.path("image"), image).unwrap();
    let damaged = bench.extract("image", "out").damaged;
    assert!(damaged.len() == 1 && damaged[0].contains("a/3145728"));
    assert_eq!(fs::read(bench.path("out/a/4097")).unwrap(), noise(4097));
}
