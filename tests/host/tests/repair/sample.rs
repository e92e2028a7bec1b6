// SPDX-License-Identifier: GPL-2.0

//! A small volume whose every inode is known, and ways to harm it.

use crate::support::{listing, Listing};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::fragment::FragmentKey;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::{BlockNo, BLOCK_SIZE};
use ssdfs_core::offline::{slot_rows, Budget, Editor, Inspector, Transaction};
use ssdfs_core::{Attributes, FileBlock, FileHandle, NewInode, Options, Result, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::rig::{fresh_volume_with, START};
use ssdfs_tests::{Flash, Image, Shape, MIB};

/// `/dir`, `/dir/sub`, `/dir/sub/file` of three blocks, and its clone `/clone`.
pub const DIR: Ino = Ino(3);
pub const SUB: Ino = Ino(4);
pub const FILE: Ino = Ino(5);

pub struct Sample {
    pub flash: Flash,
    pub volume: Volume,
}

impl Sample {
    pub fn new() -> Self {
        Self::with(Shape::plain(32 * MIB), Features::default())
    }

    pub fn with(shape: Shape, features: Features) -> Self {
        let (flash, volume) = fresh_volume_with(shape, features, Options::default());
        let sample = Self { flash, volume };
        sample.create(Ino::ROOT, "dir", FileType::Directory);
        sample.create(DIR, "sub", FileType::Directory);
        let file = sample.write(SUB, "file", 3 * BLOCK_SIZE);
        let clone = sample.write(Ino::ROOT, "clone", 0);
        let size = Attributes {
            min_size: Some(BLOCK_SIZE as u64),
            ..Attributes::default()
        };
        sample
            .volume
            .clone_range(
                &file,
                FileBlock(0)..FileBlock(1),
                &clone,
                FileBlock(0),
                &size,
            )
            .unwrap();
        sample.volume.sync().unwrap();
        sample
    }

    pub fn create(&self, dir: Ino, name: &str, kind: FileType) -> Ino {
        let new = NewInode::new(kind, 0o755, 0, 0);
        self.volume
            .create(dir, name.as_bytes(), &new, START)
            .unwrap()
            .inode
            .ino
    }

    pub fn write(&self, dir: Ino, name: &str, len: usize) -> FileHandle {
        let file = FileHandle::new(self.create(dir, name, FileType::Regular)).unwrap();
        let bytes = Texture::Noise.bytes(&mut Rng::with_seed(file.ino().0), len);
        self.volume.write_at(&file, 0, &bytes).unwrap();
        file
    }

    pub fn listing(&self) -> Listing {
        listing(&self.volume, View::LIVE)
    }

    pub fn block(&self, index: u64) -> BlockNo {
        self.volume
            .next_span(View::LIVE, FILE, FileBlock(index))
            .unwrap()
            .unwrap()
            .start
            .unwrap()
    }

    pub fn close(&self) -> Image {
        self.volume.close().unwrap();
        self.flash.cut()
    }

    pub fn tamper(&self, change: impl FnMut(&mut Transaction<'_>) -> Result<()>) -> Image {
        Editor(&self.volume).change(Budget::Paid, change).unwrap();
        self.close()
    }

    /// Where the base of `block` is on the device.
    pub fn offset(&self, block: BlockNo) -> u64 {
        let inspector = Inspector(&self.volume);
        let rows = inspector.rows(FragmentKey::leaf(block.segment())).unwrap();
        let (rows, (_, views)) = (slot_rows(&rows, block.slot()), inspector.history().unwrap());
        let address = views
            .live
            .chain(rows)
            .unwrap()
            .rows(rows)
            .next()
            .unwrap()
            .address;
        let peb = inspector.resolve(address.place).unwrap();
        self.volume.admin().geometry().offset(peb) + u64::from(address.offset)
    }

    pub fn rot(&self, block: BlockNo) -> Image {
        let mut image = self.close();
        image.flip(self.offset(block), 1);
        image
    }
}
