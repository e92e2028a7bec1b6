// SPDX-License-Identifier: GPL-2.0

//! How reads reach the device.

use crate::support::{create, noise, write_noise};
use ssdfs_core::{FileBlock, Options, View};
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;

#[test]
fn the_reads_of_scattered_blocks_are_all_submitted_before_the_first_is_awaited() {
    const BLOCKS: u64 = 16;
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [file, filler] = ["file", "filler"].map(|name| create(&volume, name).unwrap());
    for index in 0..BLOCKS {
        write_noise(&volume, &file, 0, index..index + 1).unwrap();
        write_noise(&volume, &filler, 0, index * 8..(index + 1) * 8).unwrap();
        volume.sync().unwrap();
    }
    let (before, mut seen) = (flash.traffic(), 0);
    let all = FileBlock(0)..FileBlock(BLOCKS);
    let read = volume.read_blocks(View::LIVE, file.ino(), all, &mut |index, bytes| {
        seen += u64::from(noise(0, index.0).starts_with(bytes) && !bytes.is_empty());
    });
    assert_eq!((read, seen), (Ok(()), BLOCKS));
    let after = flash.traffic();
    assert_eq!(after.reads - before.reads, BLOCKS);
    assert_eq!(after.submissions - before.submissions, 1);
}
