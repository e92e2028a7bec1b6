// SPDX-License-Identifier: GPL-2.0

//! A repair frees nothing on the word of a check that could not read the trees.

use crate::support::open;
use fastrand::Rng;
use ssdfs_core::device::{Completion, Device};
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::namespace::{File, NewInode};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Error, Options, Result};
use ssdfs_tests::content::Texture;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::{Flash, Shape, KIB, MIB};
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::repair;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Fails every read from the start of a repair's last check, which reads the new anchor first.
struct Fading {
    flash: Flash,
    has_faded: AtomicBool,
}

impl Device for Fading {
    fn size(&self) -> u64 {
        self.flash.size()
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        let fades = offset == 0 && self.flash.traffic().writes > 0;
        if self.has_faded.fetch_or(fades, Relaxed) {
            return Err(Error::Io);
        }
        self.flash.read(offset, pages)
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, stream: u8) -> Result<Arc<dyn Completion>> {
        self.flash.write(offset, data, stream)
    }

    fn flush(&self) -> Result<()> {
        self.flash.flush()
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        self.flash.erase(offset, len)
    }

    fn report(&self, _message: fmt::Arguments<'_>) {}
}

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
        let file = File::new(created.unwrap().inode.ino).unwrap();
        let bytes = Texture::Noise.bytes(&mut Rng::with_seed(nth), 128 << 10);
        volume.write_at(&file, 0, &bytes).unwrap();
    }
    volume.store().create_snapshot(b"kept", START).unwrap();
    volume.store().close().unwrap();

    let flash = Flash::new(flash.cut(), 0);
    let device = Arc::from_std(std::sync::Arc::new(Fading {
        flash: flash.clone(),
        has_faded: AtomicBool::new(false),
    }) as std::sync::Arc<dyn Device>);
    let outcome = repair(device, START, &Progress::default());
    let refusal = Error::Corrupt("a b-tree cannot be read after its repair");
    assert_eq!(outcome, Err(refusal));
    let volume = open(flash.image()).unwrap();
    fsck(&volume);
    assert_eq!(volume.store().snapshots().unwrap().len(), 1);
}
