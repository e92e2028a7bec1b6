// SPDX-License-Identifier: GPL-2.0

//! The limit on links, which no workload can reach by making them.

use crate::support::create;
use ssdfs_core::format::inode::{FileType, Ino, MAX_LINKS};
use ssdfs_core::offline::{Budget, Editor, Inodes};
use ssdfs_core::{Error, NewInode, Options, RenameMode, Result, View, Volume};
use ssdfs_tests::rig::{fresh_volume, START};
use ssdfs_tests::{Shape, MIB};

fn leave_one_link(volume: &Volume, ino: Ino) {
    let changed = Editor(volume).change(Budget::Paid, |txn| {
        let mut inode = txn.inode(ino)?;
        inode.links = MAX_LINKS - 1;
        txn.put_inode(&inode)
    });
    changed.unwrap();
}

fn mkdir(volume: &Volume, dir: Ino, name: &[u8]) -> Result<Ino> {
    let new = NewInode::new(FileType::Directory, 0o755, 0, 0);
    Ok(volume.create(dir, name, &new, START)?.inode.ino)
}

fn links(volume: &Volume, ino: Ino) -> u32 {
    volume.inode(View::LIVE, ino).unwrap().links
}

#[test]
fn a_file_takes_no_link_past_the_limit() {
    let (_flash, volume) = fresh_volume(Shape::plain(32 * MIB), Options::default());
    let ino = create(&volume, "file").unwrap().ino();
    leave_one_link(&volume, ino);
    let link = |name: &[u8]| volume.link(Ino::ROOT, name, ino, START).err();

    assert_eq!(link(b"last"), None);
    assert_eq!(link(b"refused"), Some(Error::TooManyLinks));
    assert_eq!(links(&volume, ino), MAX_LINKS);
    volume.unlink(Ino::ROOT, b"last", START).unwrap();
    assert_eq!(link(b"refused"), None);
}

#[test]
fn a_directory_takes_no_subdirectory_past_the_limit() {
    let (_flash, volume) = fresh_volume(Shape::plain(32 * MIB), Options::default());
    let full = mkdir(&volume, Ino::ROOT, b"full").unwrap();
    mkdir(&volume, Ino::ROOT, b"outside").unwrap();
    leave_one_link(&volume, full);
    let move_in = |from: (Ino, &[u8])| {
        let moved = volume.rename(from, (full, b"moved"), RenameMode::NoReplace, START);
        moved.err()
    };

    mkdir(&volume, full, b"last").unwrap();
    assert_eq!(mkdir(&volume, full, b"refused"), Err(Error::TooManyLinks));
    assert_eq!(move_in((Ino::ROOT, b"outside")), Some(Error::TooManyLinks));
    assert_eq!(links(&volume, Ino::ROOT), 4);
    assert_eq!(move_in((full, b"last")), None);
    assert_eq!(links(&volume, full), MAX_LINKS);
}
