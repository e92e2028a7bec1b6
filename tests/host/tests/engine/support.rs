// SPDX-License-Identifier: GPL-2.0

//! Files whose contents follow from a number, for tests that are too big for the model.

use fastrand::Rng;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Error, FileHandle, NewInode, Options, Result, View, Volume, MAX_BATCH};
use ssdfs_tests::content::Texture;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::write_back;
use ssdfs_tests::rig::START;
use ssdfs_tests::{Flash, Image};
use std::ops::Range;

/// Makes an empty file in the root directory.
pub fn create(volume: &Volume, name: &str) -> Result<FileHandle> {
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    FileHandle::new(
        volume
            .create(Ino::ROOT, name.as_bytes(), &new, START)?
            .inode
            .ino,
    )
}

/// Unlinks a file in the root directory, and lets go of it.
pub fn delete(volume: &Volume, name: &str) -> Result<()> {
    volume.release(volume.unlink(Ino::ROOT, name.as_bytes(), START)?.inode.ino)
}

/// Incompressible contents for block `index`.
pub fn noise(salt: u64, index: u64) -> Vec<u8> {
    Texture::Noise.bytes(&mut Rng::with_seed(salt << 40 ^ index), BLOCK_SIZE)
}

/// Writes [`noise`] to `range`.
pub fn write_noise(volume: &Volume, file: &FileHandle, salt: u64, range: Range<u64>) -> Result<()> {
    for start in range.clone().step_by(MAX_BATCH) {
        let batch = start..range.end.min(start + MAX_BATCH as u64);
        let bytes: Vec<u8> = batch.flat_map(|index| noise(salt, index)).collect();
        volume.write_at(file, start * BLOCK, &bytes)?;
    }
    Ok(())
}

/// Appends [`noise`] a block at a time until there is no space, and returns the blocks written.
pub fn fill(volume: &Volume, file: &FileHandle, salt: u64) -> u64 {
    let mut index = 0;
    loop {
        let block = noise(salt, index);
        match write_back(
            volume,
            file,
            [(index, &block[..])].into_iter(),
            (index + 1) * BLOCK,
        ) {
            Ok(()) => index += 1,
            Err(Error::NoSpace) => return index,
            Err(error) => panic!("block {index}: {error}"),
        }
    }
}

/// Panics unless each block of `range` holds the [`noise`] of its salt.
pub fn expect_noise(volume: &Volume, ino: Ino, range: Range<u64>, salt: impl Fn(u64) -> u64) {
    let mut block = [0; BLOCK_SIZE];
    for index in range {
        assert_eq!(
            volume.read_at(View::LIVE, ino, index * BLOCK, &mut block),
            Ok(BLOCK_SIZE)
        );
        assert!(
            block[..] == noise(salt(index), index),
            "block {index} of {ino:?} is wrong"
        );
    }
}

/// Mounts `image` read-only.
pub fn open(image: Image) -> (Flash, Volume) {
    let flash = Flash::new(image, 0);
    let volume = Volume::open(flash.device(), Options::default()).expect("a mount");
    (flash, volume)
}

/// Does all deferred work, which has to come to an end.
pub fn settle(volume: &Volume) {
    let is_settled = |_| volume.background_step(true).unwrap() == 0;
    assert!((0..100_000).any(is_settled), "background work never ends");
    volume.sync().unwrap();
}
