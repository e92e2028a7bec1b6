// SPDX-License-Identifier: GPL-2.0

//! Room that is set aside for dirty blocks is spent or given back, once.

use crate::support::{create, noise};
use ssdfs_core::offline::BLOCK_RESERVE;
use ssdfs_core::platform::{Arc, Block};
use ssdfs_core::{DirtyBlock, Error, FileBlock, FileHandle, Options, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;

fn expect_reserved(volume: &Volume, blocks: u64) {
    assert_eq!(volume.admin().space().reserved, blocks * BLOCK_RESERVE);
}

fn dirty<'a>(volume: &'a Volume, file: &FileHandle, index: FileBlock) -> DirtyBlock<'a> {
    DirtyBlock {
        index,
        data: Arc::new(Block::copy_of(&noise(0, index.0)).unwrap()).unwrap(),
        reservation: volume.reserve_block(file.ino(), index).unwrap(),
    }
}

#[test]
fn a_dropped_reservation_returns_its_room_and_a_parked_one_keeps_it() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [three, five] = [3, 5].map(|count| volume.try_reserve_blocks(count).unwrap());
    expect_reserved(&volume, 8);
    drop(five);
    expect_reserved(&volume, 3);
    let credit = three.park();
    for left in (1..=3).rev() {
        expect_reserved(&volume, left);
        drop(volume.redeem(credit));
    }
    expect_reserved(&volume, 0);
}

#[test]
fn a_reservation_is_spent_once_and_only_by_a_write_that_succeeds() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    // The count stops at zero, so a second return shows only in what somebody else holds.
    let _other = volume.try_reserve_blocks(10).unwrap();
    let mut blocks = [0, 1].map(|index| dirty(&volume, &file, FileBlock(index)));

    let past_the_end = volume.write_blocks(&file, &mut blocks, BLOCK);
    assert!(matches!(past_the_end, Err(Error::Invalid(_))));
    expect_reserved(&volume, 12);
    volume.write_blocks(&file, &mut blocks, 2 * BLOCK).unwrap();
    expect_reserved(&volume, 10);
    drop(blocks);
    volume.sync().unwrap();
    expect_reserved(&volume, 10);
}
