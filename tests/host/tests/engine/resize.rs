// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a volume that is in use, with power cuts.

use crate::support::{create, delete, expect_noise, fill, open, write_noise};
use ssdfs_core::platform::faults::kill_when;
use ssdfs_core::{Error, Options, Volume};
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::{seeded, workload, Op, Rig, Scenario, Shape, KIB, MIB};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn size(volume: &Volume) -> u64 {
    volume.admin().geometry().size()
}

#[test]
fn a_grown_volume_holds_what_a_new_one_does() {
    let (flash, volume) = fresh_volume(Shape::plain(96 * MIB), Options::default());
    let capacity = volume.admin().space().capacity;
    volume.admin().resize(32 * MIB).unwrap();
    let (first, second) = (
        create(&volume, "first").unwrap(),
        create(&volume, "second").unwrap(),
    );
    let before = fill(&volume, &first, 1);

    assert_eq!(volume.admin().resize(96 * MIB), Ok(()));
    assert_eq!(volume.admin().space().capacity, capacity);
    let after = fill(&volume, &second, 2);
    assert!(after > 2 * before, "{before} blocks, and then {after}");
    volume.sync().unwrap();
    let (_, volume) = open(flash.cut());
    expect_noise(&volume, first.ino(), 0..before, |_| 1);
    expect_noise(&volume, second.ino(), 0..after, |_| 2);
    fsck(&volume);
}

#[test]
fn shrinks_until_it_is_full_and_then_refuses() {
    const BLOCKS: u64 = 9000;
    for shape in [Shape::plain(96 * MIB), Shape::zoned(160, MIB, 700 * KIB, 8)] {
        let (flash, volume) = fresh_volume(shape, Options::default());
        let (file, gaps) = (
            create(&volume, "file").unwrap(),
            create(&volume, "gaps").unwrap(),
        );
        for start in (0..BLOCKS).step_by(8) {
            write_noise(&volume, &file, 1, start..start + 8).unwrap();
            write_noise(&volume, &gaps, 2, start..start + 8).unwrap();
            volume.commit().unwrap();
        }
        volume.sync().unwrap();
        delete(&volume, "gaps").unwrap();
        let mut wanted = (32 * MIB).max(48 * shape.geometry().stride);
        while volume.admin().resize(wanted) == Err(Error::NoSpace) {
            assert_eq!(size(&volume), shape.size);
            wanted += MIB / 2;
        }
        let space = volume.admin().space();
        assert!(
            size(&volume) <= wanted && space.available() < 2 * MIB,
            "{wanted}: {space:?}"
        );
        write_noise(&volume, &file, 3, 0..BLOCKS / 2).unwrap();
        volume.sync().unwrap();
        let (_, reopened) = open(flash.cut());
        assert_eq!(size(&reopened), size(&volume));
        expect_noise(&reopened, file.ino(), 0..BLOCKS, |at| {
            if at < BLOCKS / 2 {
                3
            } else {
                1
            }
        });
        fsck(&reopened);
    }
}

#[test]
fn a_refused_or_cancelled_resize_changes_nothing() {
    let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let volume = Rc::new(volume);
    let capacity = volume.admin().space().capacity;
    for wrong in [0, MIB, 65 * MIB, u64::MAX] {
        assert!(
            matches!(volume.admin().resize(wrong), Err(Error::Invalid(_))),
            "{wrong}"
        );
    }
    for steps in 0..3 {
        let (other, mut asked) = (volume.clone(), 0..);
        let is_killed = move || {
            assert!(matches!(
                other.admin().resize(48 * MIB),
                Err(Error::Invalid(_))
            ));
            asked.next() == Some(steps)
        };
        let shrunk = kill_when(is_killed, || volume.admin().resize(32 * MIB));
        assert_eq!(shrunk, Err(Error::Killed));
        assert_eq!(
            (size(&volume), volume.admin().space().capacity),
            (64 * MIB, capacity)
        );
    }
    assert!(fill(&volume, &create(&volume, "file").unwrap(), 0) * 4096 > 48 * MIB);
    volume.close().unwrap();
    assert_eq!(volume.admin().resize(64 * MIB), Err(Error::ReadOnly));
}

#[test]
fn writers_and_readers_go_on_meanwhile() {
    const BLOCKS: u64 = 4000;
    let (_flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..BLOCKS).unwrap();
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for at in (0..)
                .map(|nth| nth * 61 % BLOCKS)
                .take_while(|_| !is_over.load(Relaxed))
            {
                write_noise(&volume, &file, 1, at..at + 1).unwrap();
                expect_noise(&volume, file.ino(), at..at + 1, |_| 1);
                write_noise(&volume, &file, 0, at..at + 1).unwrap();
            }
        });
        let outcomes = [32, 64, 40, 32, 64, 32].map(|size| volume.admin().resize(size * MIB));
        is_over.store(true, Relaxed);
        assert_eq!(outcomes, [Ok(()); 6]);
    });
    expect_noise(&volume, file.ino(), 0..BLOCKS, |_| 0);
}

#[test]
fn a_cut_leaves_the_old_size_or_the_new() {
    let shapes = [
        Shape {
            peb_size: Some(128 * KIB),
            ..Shape::plain(48 * MIB)
        },
        Shape {
            peb_size: Some(384 * KIB),
            start: 1000 * KIB,
            ..Shape::plain(48 * MIB)
        },
        Shape::zoned(96, 512 * KIB, 128 * KIB, 14),
    ];
    let (mut at_old, mut at_new) = (0, 0);
    for seed in 0..6 {
        let mut rng = seeded(seed);
        let shape = shapes[seed as usize % shapes.len()];
        let mut rig = Rig::new(shape, workload::options(&mut rng));
        let mut workload = Scenario::Cramped.workload(&mut rng);
        for round in 0..8 {
            rig.run(&mut workload, 100).unwrap();
            let wanted = match round % 2 {
                0 => rng.u64(24 * MIB..36 * MIB),
                _ => shape.size,
            };
            let old = size(&rig.volume);
            rig.flash
                .cut_one_in(Some(if wanted < old { 16 } else { 1 }));
            let outcome = rig.apply(&Op::Resize(wanted));
            rig.flash.cut_one_in(None);
            let new = size(&rig.volume);
            assert!(if outcome.is_ok() {
                new <= wanted
            } else {
                new == old
            });
            for cut in rig.take_cuts() {
                let mut recovered = cut.recover();
                let found = size(&recovered.volume);
                assert!(found == old || found == new, "seed {seed}");
                assert_eq!(recovered.flash.reports(), [""; 0], "seed {seed}");
                *(if found == old {
                    &mut at_old
                } else {
                    &mut at_new
                }) += 1;
                recovered.make_writable(true).unwrap();
                if rng.u8(..8) == 0 {
                    rig = recovered;
                }
            }
        }
        rig.verify();
    }
    assert!(at_old >= 100 && at_new >= 20, "{at_old} and {at_new} cuts");
}
