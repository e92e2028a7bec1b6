// SPDX-License-Identifier: GPL-2.0

//! What parity rebuilds, what it cannot, and what it costs.

use crate::harm::{find_noise, heal, ino_of, unsound_pebs, Harm};
use crate::support::{create, expect_noise, noise, open, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::piece::Class;
use ssdfs_core::format::record::Record;
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Error, Fault, Layout, Options, Pace, Service, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fresh_volume_with, fsck, START};
use ssdfs_tests::scenario::{ALIGNED_PARITY, CARD};
use ssdfs_tests::{for_seeds, Flash, Op, Rig, Scenario, KIB};

fn card() -> (Flash, Volume) {
    fresh_volume_with(CARD.overwriting(), Layout::PARITY, Options::default())
}

#[test]
fn a_flipped_bit_in_any_node_or_fragment_costs_nothing() {
    for_seeds(0..2, |rng| {
        let mut rig = Rig::with_features(CARD, Layout::PARITY, Options::default());
        rig.run(&mut Scenario::Many.workload(rng), 600).unwrap();
        rig.apply(&Op::Reopen).unwrap();
        let (inspector, whole, mut offsets) = (Inspector(&rig.volume), rig.cut(), Vec::new());
        for (peb, _) in inspector.pebs().filter(|it| it.1.record.live.pieces > 0) {
            let logs: Vec<_> = inspector.logs(peb).map(Result::unwrap).collect();
            let entries = logs
                .iter()
                .flat_map(|log| log.entries())
                .map(Result::unwrap);
            for (record, address) in entries {
                let Record::Piece(piece) = record else {
                    continue;
                };
                let is_last = logs[logs.len().saturating_sub(3)].page * 4096 <= address.offset;
                if piece.form.class != Class::Data && address.len > 0 && is_last {
                    let within = rng.u64(address.offset.into()..address.end());
                    offsets.push(CARD.geometry().offset(peb) + within);
                }
            }
        }
        rng.shuffle(&mut offsets);
        offsets.truncate(40);
        let rebuilt = offsets.iter().filter(|offset| {
            let mut cut = whole.clone();
            cut.image.flip(**offset, 1);
            cut.mount().volume.admin().health().count(Fault::Rebuilt) > 0
        });
        assert!(rebuilt.count() > 0, "none of {offsets:?} was read");
    });
}

#[test]
fn data_that_snapshots_share_is_rebuilt_and_migrated() {
    let (flash, volume) = card();
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..1000).unwrap();
    volume.admin().create_snapshot(b"snapshot", START).unwrap();
    volume.close().unwrap();
    let mut image = flash.image();
    let offset = find_noise(&image, 0, 50);
    image.flip(offset + 7, 1);
    let peb = image.locate(offset).0;

    let (flash, volume) = open(image);
    volume.make_writable(true).unwrap();
    let (view, mut block) = (
        volume.admin().open_view(b"snapshot").unwrap(),
        [0; BLOCK_SIZE],
    );
    volume
        .read_at(view, file.ino(), 50 * BLOCK, &mut block)
        .unwrap();
    assert!(block[..] == noise(0, 50));
    let last = volume.admin().health().recent().last().unwrap();
    assert_eq!((last.fault, last.detail), (Fault::Rebuilt, peb.0.into()));
    assert_eq!(flash.incidents(), [last]);

    volume.close().unwrap();
    let (flash, volume) = open(flash.image());
    assert_eq!(Inspector(&volume).peb(peb).record.live.pieces, 0);
    expect_noise(&volume, file.ino(), 0..1000, |_| 0);
    fsck(&volume);
    assert_eq!(flash.incidents(), []);
}

#[test]
fn two_lost_pages_of_a_stripe_give_errors_and_no_wrong_byte() {
    let (flash, volume) = card();
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..1000).unwrap();
    volume.close().unwrap();
    // A mount would take damage to the last writes for a lie.
    for _ in 0..3 {
        volume.make_writable(true).unwrap();
        volume.close().unwrap();
    }
    for harms in Harm::ALL
        .into_iter()
        .flat_map(|it| Harm::ALL.map(|other| [it, other]))
    {
        let mut image = flash.image();
        let offsets = [20, 40].map(|index| find_noise(&image, 0, index));
        assert_eq!(image.locate(offsets[0]).0, image.locate(offsets[1]).0);
        for (harm, offset) in harms.iter().zip(offsets) {
            harm.apply_at(&mut image, offset);
        }
        let ((_flash, volume), mut block) = (open(image), [0; BLOCK_SIZE]);
        let mut fails = |index: &u64| {
            let read = volume.read_at(View::LIVE, file.ino(), index * BLOCK, &mut block);
            match read {
                Ok(_) => assert!(block[..] == noise(0, *index), "block {index} is wrong"),
                Err(error) => assert!(matches!(error, Error::Io | Error::Damaged(_))),
            }
            read.is_err()
        };
        let lost: Vec<u64> = (0..1000).filter(|it| fails(it)).collect();
        assert!(
            lost.contains(&20) && lost.contains(&40) && lost.len() <= 8,
            "{lost:?}"
        );
    }
}

#[test]
fn a_stripe_that_is_still_open_is_rebuilt_from_memory() {
    let (flash, volume) = card();
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..30).unwrap();
    volume.sync().unwrap();
    let offset = find_noise(&flash.image(), 0, 10);
    flash.lose_page(offset);
    volume.admin().shrink(usize::MAX);
    expect_noise(&volume, file.ino(), 0..30, |_| 0);
    assert_eq!(volume.admin().health().count(Fault::Rebuilt), 1);

    heal(&volume);
    volume.admin().checkpoint().unwrap();
    let peb = flash.image().locate(offset).0;
    assert_eq!(Inspector(&volume).peb(peb).record.live.pieces, 0);
    expect_noise(&open(flash.cut()).1, file.ino(), 0..30, |_| 0);
}

#[test]
fn an_old_volume_is_protected_once_it_has_been_healed() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..3000).unwrap();
    volume.sync().unwrap();
    volume.admin().enable_features(Layout::PARITY).unwrap();
    assert!(volume.admin().exposed_pebs() >= 11);
    heal(&volume);
    volume.close().unwrap();

    let (flash, volume) = open(flash.image());
    assert_eq!(unsound_pebs(&volume), []);
    let mut image = flash.image();
    for (peb, _) in Inspector(&volume)
        .pebs()
        .filter(|it| it.1.record.live.pieces > 0)
    {
        Harm::Noise.apply(&mut image, peb, 0..4);
    }
    let (_flash, volume) = open(image);
    expect_noise(&volume, ino_of(&volume, "file"), 0..3000, |_| 0);
}

/// Panics unless `work` writes many stripes, and some parity, but less than 2%.
fn expect_cheap(volume: &Volume, work: impl FnOnce()) {
    let totals = || {
        (
            volume.admin().health().parity_bytes,
            volume.admin().counters()[Counter::DeviceBytes],
        )
    };
    let before = totals();
    work();
    let (parity, all) = (totals().0 - before.0, totals().1 - before.1);
    assert!(
        all > 20_000 * KIB && (all / 100..all / 50).contains(&parity),
        "{parity} of {all}"
    );
}

#[test]
fn parity_is_under_two_percent_of_a_stream() {
    let (_flash, volume) = card();
    expect_cheap(&volume, || {
        write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..10_000).unwrap();
        volume.close().unwrap();
    });
}

#[test]
fn parity_is_under_two_percent_of_a_synced_log() {
    for features in [Layout::PARITY, ALIGNED_PARITY] {
        let (_flash, volume) = fresh_volume_with(CARD.overwriting(), features, Options::default());
        let file = create(&volume, "log").unwrap();
        expect_cheap(&volume, || {
            for nth in 0..10_000 {
                volume
                    .write_at(&file, nth * 64, format!("{nth:63}\n").as_bytes())
                    .unwrap();
                volume.sync().unwrap();
            }
            volume.close().unwrap();
        });
    }
}

#[test]
fn torn_parity_at_the_end_of_a_stripe_does_not_replace_that_of_the_checkpoint() {
    let (flash, volume) = card();
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..30).unwrap();
    volume.close().unwrap();
    volume.make_writable(true).unwrap();
    write_noise(&volume, &file, 0, 30..330).unwrap();
    volume.sync().unwrap();
    let mut image = flash.image();
    let offset = find_noise(&image, 0, 10);
    let peb = image.locate(offset).0;
    Harm::Noise.apply_at(&mut image, offset);
    Harm::Noise.apply(&mut image, peb, 252..256);
    expect_noise(&open(image).1, file.ino(), 0..330, |_| 0);
}

#[test]
fn healing_keeps_to_the_budget_of_the_service() {
    let (_flash, volume) = fresh_volume(CARD.overwriting(), Options::default());
    for name in ["kept", "deleted"] {
        write_noise(&volume, &create(&volume, name).unwrap(), 0, 0..2000).unwrap();
    }
    volume.admin().enable_features(Layout::PARITY).unwrap();
    crate::support::delete(&volume, "deleted").unwrap();
    let service = Service::new(0).unwrap();
    service.set_pace(Pace {
        budget: 0,
        ..Pace::DEFAULT
    });
    service.resume();
    (1..30).for_each(|second| _ = service.tick(&volume, &|| second * 1000));
    assert_eq!(volume.admin().counters()[Counter::Copied], 0);
    assert!(volume.admin().exposed_pebs() >= 7 && !volume.admin().has_erasable());
}

#[test]
fn a_head_that_healing_has_sealed_is_not_freed_before_a_checkpoint() {
    let (flash, volume) = card();
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..30).unwrap();
    volume.close().unwrap();
    volume.make_writable(true).unwrap();
    let offset = find_noise(&flash.image(), 0, 10);
    flash.lose_page(offset);
    volume.admin().shrink(usize::MAX);
    expect_noise(&volume, file.ino(), 0..30, |_| 0);
    while volume.admin().exposed_pebs() > 0 {
        volume.admin().heal_step().unwrap();
    }
    let detail = Inspector(&volume).peb(flash.image().locate(offset).0);
    assert!(detail.is_sealed && detail.record.live.pieces == 0);
    assert!(!volume.admin().has_erasable());
}
