// SPDX-License-Identifier: GPL-2.0

//! Bytes that change on the device.

use crate::support::{create, expect_noise, noise, open, write_noise};
use ssdfs_core::format::anchor::Anchor;
use ssdfs_core::format::{Peb, BLOCK_SIZE, PAGE_SIZE};
use ssdfs_core::{Error, Options, Policy, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{for_seeds, observe, up_to, Flash, Image, Op, Scenario};

/// The anchors, and the superblock segment that they point to.
fn fixed_points(image: &Image) -> Vec<Peb> {
    let mut page = [0; PAGE_SIZE];
    image.read(0, &mut page);
    [Peb(0), Peb(1)]
        .iter()
        .chain(Anchor::decode(&page).unwrap().superblock.iter())
        .copied()
        .collect()
}

#[test]
fn losing_any_one_anchor_or_superblock_peb_loses_nothing() {
    for_seeds(0..20, |rng| {
        let (mut rig, mut workload) = Scenario::Few.start(rng);
        rig.run(&mut workload, up_to(rng, 2000)).unwrap();
        rig.apply(&Op::Sync).unwrap();
        let whole = rig.cut();
        for peb in fixed_points(&whole.image) {
            let mut cut = whole.clone();
            cut.image.destroy(peb, rng);
            let mut rig = cut.recover();
            // A read-write mount makes up for the loss, so that another can follow.
            rig.make_writable(true).unwrap();
            let mut cut = rig.cut();
            cut.image
                .destroy(ssdfs_tests::pick(rng, &fixed_points(&cut.image)), rng);
            cut.recover();
        }
    });
}

#[test]
fn damage_in_the_middle_of_the_log_chain_is_reported() {
    const LOGS: usize = 80;
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let logs: Vec<u64> = (0..LOGS)
        .map(|nth| {
            create(&volume, &nth.to_string()).unwrap();
            volume.sync().unwrap();
            flash.last_write().unwrap().0
        })
        .collect();
    let whole = flash.image();
    // Nothing tells damage to the last log from a torn write.
    for (nth, offset) in logs[..LOGS - 1].iter().enumerate() {
        for byte in [0, 9, 33] {
            let mut image = whole.clone();
            image.flip(offset + byte, 0x10);
            let flash = Flash::new(image, 0);
            let Ok(volume) = Volume::open(flash.device(), Options::default()) else {
                assert!(!flash.reports().is_empty());
                continue;
            };
            let is_whole = volume
                .usage(View::LIVE)
                .is_ok_and(|it| it.inodes == LOGS as u64 + 1);
            assert!(
                is_whole || !flash.reports().is_empty(),
                "log {nth}, byte {byte}: a silent loss"
            );
            assert_eq!(volume.fallback().is_none(), is_whole);
            volume.admin().set_policy(Policy {
                falls_back: false,
                ..Policy::default()
            });
            assert!(
                is_whole || volume.make_writable(true).is_err(),
                "log {nth} is written over"
            );
        }
    }
}

#[test]
fn a_damaged_block_gives_an_error_that_names_its_inode_and_peb() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..100).unwrap();
    volume.close().unwrap();

    let (mut image, mut block) = (flash.image(), [0; BLOCK_SIZE]);
    let (wanted, mut offsets) = (noise(0, 50), (0..SMALLEST.size).step_by(PAGE_SIZE));
    let offset = offsets.find(|offset| {
        image.read(*offset, &mut block);
        block[..] == wanted
    });
    image.flip(offset.unwrap() + 1234, 1);
    let Peb(peb) = image.locate(offset.unwrap()).0;

    let (flash, volume) = open(image);
    volume.make_writable(true).unwrap();
    assert_eq!(
        volume.read_at(View::LIVE, file.ino(), 50 * BLOCK, &mut block),
        Err(Error::Damaged(peb))
    );
    assert_eq!(
        flash.reports(),
        [format!(
            "inode {}: checksum mismatch in PEB {peb}",
            file.ino().0
        )]
    );
    expect_noise(&volume, file.ino(), 0..50, |_| 0);
    expect_noise(&volume, file.ino(), 51..100, |_| 0);

    // Neither the collector nor an overwrite stumbles over it.
    let churn = create(&volume, "churn").unwrap();
    for index in (0..100).filter(|index| *index != 50) {
        write_noise(&volume, &file, 1, index..index + 1).unwrap();
    }
    (0..4).for_each(|salt| write_noise(&volume, &churn, salt, 0..5000).unwrap());
    crate::support::settle(&volume);
    assert!(matches!(
        volume.read_at(View::LIVE, file.ino(), 50 * BLOCK, &mut block),
        Err(Error::Damaged(_))
    ));
    write_noise(&volume, &file, 1, 50..51).unwrap();
    volume.sync().unwrap();
    expect_noise(&volume, file.ino(), 0..100, |_| 1);
}

#[test]
fn a_flipped_bit_in_a_closed_volume_never_gives_wrong_bytes() {
    for_seeds(0..4, |rng| {
        let mut rig = ssdfs_tests::Rig::new(SMALLEST, ssdfs_tests::workload::options(rng));
        rig.run(&mut Scenario::Few.workload(rng), 150).unwrap();
        rig.volume.close().unwrap();
        let (whole, mut page) = (rig.flash.image(), [0; PAGE_SIZE]);
        let mut used = Vec::new();
        for offset in (0..SMALLEST.size).step_by(PAGE_SIZE) {
            whole.read(offset, &mut page);
            used.extend(
                page.iter()
                    .rposition(|byte| *byte != 0)
                    .map(|last| offset..=offset + last as u64),
            );
        }

        let mut noticed = 0;
        for _ in 0..500 {
            let (mut image, bytes) = (whole.clone(), ssdfs_tests::pick(rng, &used));
            image.flip(rng.u64(bytes), 1 << rng.u8(..8));
            let opened = Volume::open(Flash::new(image, 0).device(), Options::default());
            match opened.and_then(|volume| observe::volume(&volume, rig.model())) {
                Ok(seen) => assert!(seen == *rig.model()),
                Err(error) if error.is_damage() => noticed += 1,
                Err(error) => panic!("damage is reported as: {error}"),
            }
        }
        assert!(noticed > 0);
    });
}
