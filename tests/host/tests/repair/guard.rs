// SPDX-License-Identifier: GPL-2.0

//! A repair frees nothing on the word of a check that could not read the trees.

use crate::support::{open, Meddler};
use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::repair;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::{Error, FileHandle, NewInode, Options};
use ssdfs_tests::content::Texture;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::{Flash, Shape, KIB, MIB};

#[test]
fn an_unreadable_tree_counts_after_a_thousand_other_problems() {
    let shape = Shape {
        peb_size: Some(128 * KIB),
        ..Shape::plain(192 * MIB)
    };
    let (flash, volume) = fresh_volume(shape, Options::default());
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    // Each erase block that cannot be read is one problem, and those come first.
    for nth in 0..1100 {
        let created = volume.create(Ino::ROOT, nth.to_string().as_bytes(), &new, START);
        let file = FileHandle::new(created.unwrap().inode.ino).unwrap();
        let bytes = Texture::Noise.bytes(&mut Rng::with_seed(nth), 128 << 10);
        volume.write_at(&file, 0, &bytes).unwrap();
    }
    volume.admin().create_snapshot(b"kept", START).unwrap();
    volume.close().unwrap();

    let flash = Flash::new(flash.cut(), 0);
    // From the start of the last check, which reads the new anchor first, all reads give zeros.
    let mut has_faded = false;
    let device = Meddler::over(&flash, move |flash, offset, buffer| {
        if has_faded {
            buffer.fill(0);
        }
        has_faded |= offset == 0 && flash.traffic().writes > 0;
        Ok(())
    });
    let outcome = repair(device, START, &Progress::default());
    let refusal = Error::Corrupt("a b-tree cannot be read after its repair");
    assert_eq!(outcome, Err(refusal));
    let volume = open(flash.image()).unwrap();
    fsck(&volume);
    assert_eq!(volume.admin().snapshots().unwrap().len(), 1);
}
