// SPDX-License-Identifier: GPL-2.0

//! The way out: from any state, deleting the snapshots and the files gives all space back.

use crate::rig::{lost_pebs, START};
use crate::Rig;
use fastrand::Rng;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::offline::{Inspector, BLOCK_RESERVE};
use ssdfs_core::{Attributes, View, Volume, XattrMode};

/// What an empty volume may store: the nodes of the trees that do not shrink to nothing.
const EMPTY_BYTES: u64 = 8 * BLOCK_RESERVE;

/// Panics if `volume` stores more than it has room for, and no sweep is about to mend that.
pub fn expect_within_capacity(volume: &Volume) {
    let (summary, space) = (Inspector(volume).summary(), volume.admin().space());
    let (bytes, has_sweep) = (summary.ledger.bytes, summary.sweep.is_some());
    let lost_bytes = u64::from(lost_pebs(volume)) * volume.admin().geometry().peb_size;
    assert!(
        has_sweep || bytes <= space.ceiling() + lost_bytes,
        "{bytes} bytes in {space:?}"
    );
}

fn delete_below(volume: &Volume, directory: Ino) {
    while let [entry, ..] = &volume.list(View::LIVE, directory, 0).expect("a listing")[..] {
        let removed = if entry.kind == FileType::Directory {
            delete_below(volume, entry.ino);
            volume.remove_directory(directory, &entry.name, START)
        } else {
            volume.unlink(directory, &entry.name, START)
        };
        let inode = removed.expect("a deletion").inode;
        if inode.links == 0 {
            volume.release(inode.ino).expect("a release");
        }
    }
}

/// The root stays, and one of its attributes can be larger than all else on an empty volume.
fn delete_root_xattrs(volume: &Volume) {
    let names = volume.list_xattrs(View::LIVE, Ino::ROOT).expect("a list");
    for name in names.split(|byte| *byte == 0).filter(|it| !it.is_empty()) {
        let (mode, unchanged) = (XattrMode::Replace, Attributes::default());
        let deleted = volume.set_xattr(Ino::ROOT, name, None, mode, &unchanged);
        deleted.expect("the deletion of an attribute");
    }
}

fn delete_snapshots(volume: &Volume) {
    for snapshot in volume.admin().snapshots().expect("the snapshots").iter() {
        let deleted = volume.admin().delete_snapshot(snapshot.name());
        deleted.expect("the deletion of a snapshot");
    }
}

/// Empties a writable volume, and panics if that fails or leaves space in use.
pub fn empty(volume: &Volume, files_first: bool) {
    let mut deletions: [&dyn Fn(); 2] = [&|| delete_snapshots(volume), &|| {
        delete_below(volume, Ino::ROOT);
        delete_root_xattrs(volume);
    }];
    deletions.rotate_left(files_first.into());
    for delete in deletions {
        delete();
        while volume.reclaim_space().expect("freeing") {}
        expect_within_capacity(volume);
    }
    let space = volume.admin().space();
    assert!(
        space.capacity - space.available() <= EMPTY_BYTES,
        "{space:?} when empty"
    );
}

impl Rig {
    /// Mounts read-write and takes the way out, which the model does not follow.
    pub fn escape(self, rng: &mut Rng) {
        self.volume.make_writable(true).expect("a read-write mount");
        empty(&self.volume, rng.bool());
    }
}
