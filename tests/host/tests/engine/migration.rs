// SPDX-License-Identifier: GPL-2.0

//! Cuts in the middle of migrations, and what the collector makes others wait for.

use crate::support::{create, fill, noise, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::log::Head;
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Options, View, Volume};
use ssdfs_tests::content::Data;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::Template;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{seeded, Op, Rig, Shape, MIB};
use std::collections::BTreeMap;

/// How far a migration pair has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// There is none: the source was not yet paired, or has been erased.
    Unpaired,
    Copying,
    /// The source is empty, and waits for its erase.
    Drained,
}

fn stages(volume: &Volume) -> Vec<Stage> {
    let pebs = Inspector(volume).pebs();
    let sources = pebs.filter(|(_, info)| info.migrates_to.is_some());
    let mut stages: Vec<Stage> = sources
        .map(|(_, info)| match info.record.live.pieces {
            0 => Stage::Drained,
            _ => Stage::Copying,
        })
        .collect();
    stages.extend(stages.is_empty().then_some(Stage::Unpaired));
    stages.sort();
    stages.dedup();
    stages
}

/// A volume with one file of noise, which takes 93% of it.
fn nearly_full(shape: Shape) -> (Rig, Ino, u64) {
    let mut rig = Rig::new(shape, Options::default());
    let file = Template::bare(FileType::Regular);
    rig.apply(&Op::Create((Ino::ROOT, "file".into()), file))
        .unwrap();
    let ino = *rig.model().live.nodes.keys().last().unwrap();
    let blocks = rig.free_blocks() * 93 / 100 / 32 * 32;
    for first in (0..blocks).step_by(32) {
        overwrite(&mut rig, ino, 0, first..first + 32);
    }
    (rig, ino, blocks)
}

fn overwrite(rig: &mut Rig, ino: Ino, salt: u64, indexes: impl Iterator<Item = u64>) {
    let blocks: BTreeMap<u64, Data> = indexes
        .map(|index| (index, Data::padded(&noise(salt, index))))
        .collect();
    let end = (blocks.keys().last().unwrap() + 1) * BLOCK;
    let size = rig.model().live.nodes[&ino].inode.size.max(end);
    rig.apply(&Op::WriteBlocks(ino, blocks.into_iter().collect(), size))
        .unwrap();
    rig.apply(&Op::Sync).unwrap();
}

#[test]
fn a_cut_at_every_request_of_migrations() {
    let mut rng = seeded(0);
    let (mut rig, ino, blocks) = nearly_full(CRAMPED);
    let mut seen = BTreeMap::new();
    rig.flash.cut_one_in(Some(1));
    for salt in 1..80 {
        overwrite(&mut rig, ino, salt, (0..8).map(|_| rng.u64(..blocks)));
        rig.apply(&Op::Background(2, true)).unwrap();
        let is_migrating = rig.volume.admin().counters()[Counter::Copied] > 0;
        for cut in rig.take_cuts().into_iter().filter(|_| is_migrating) {
            let mut recovered = cut.recover();
            for stage in stages(&recovered.volume) {
                *seen.entry(stage).or_insert(0) += 1;
            }
            recovered.make_writable(true).unwrap();
        }
    }
    assert!(
        seen.len() == 3 && seen.values().all(|cuts| *cuts >= 5),
        "{seen:?}"
    );
}

/// One step empties such a victim, so the collector has none before the step or after it.
#[test]
fn victims_that_go_in_one_step_are_paired_too() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let file = create(&volume, "file").unwrap();
    let blocks = volume.usage(View::LIVE).unwrap().free_blocks * 3 / 4;
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    let mut rng = Rng::with_seed(0);
    for salt in 1..3 * blocks {
        let index = rng.u64(..blocks);
        write_noise(&volume, &file, salt, index..index + 1).unwrap();
    }
    volume.sync().unwrap();
    let for_copies = |head| [Head::Warm, Head::Cold, Head::ReadOnly].contains(&head);
    let (paired, alone): (Vec<_>, Vec<_>) = Inspector(&volume)
        .pebs()
        .map(|(_, info)| info.record)
        .filter(|it| it.state == PebState::Used && for_copies(it.head))
        .partition(|it| it.place.generation() > 0);
    let (paired, alone) = (paired.len(), alone.len());
    assert!(paired > 2 * alone, "{paired} paired, {alone} alone");
    assert_eq!(flash.reports(), [""; 0]);
}

/// Levelling opens erase blocks where recovery does not look, until the next checkpoint.
#[test]
fn cuts_while_wear_is_levelled() {
    let (mut rig, ino, blocks) = nearly_full(CRAMPED);
    let unworn = |rig: &Rig| {
        let used = Inspector(&rig.volume).pebs().map(|(_, info)| info.record);
        used.filter(|it| it.live.pieces > 0 && it.erases == 1)
            .count()
    };
    let (cold, mut cuts) = (unworn(&rig), 0);
    for salt in 1..1000 {
        let mean = rig.volume.admin().census().mean_erases;
        rig.flash.cut_one_in((mean > 5).then_some(2));
        overwrite(&mut rig, ino, salt, blocks - 32..blocks);
        for cut in rig.take_cuts() {
            let mut recovered = cut.recover();
            assert_eq!(recovered.flash.reports(), [""; 0]);
            recovered.make_writable(true).unwrap();
            cuts += 1;
        }
        if unworn(&rig) < cold / 2 {
            assert!(cuts >= 100, "{cuts} cuts");
            return rig.verify();
        }
    }
    panic!("the cold half has not moved");
}

#[test]
fn the_collector_rests_on_a_full_volume_where_it_gains_nothing() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    fill(&volume, &create(&volume, "file").unwrap(), 0);
    volume.sync().unwrap();
    settle(&volume);
    assert!(volume.admin().counters()[Counter::MigrationBytes] < MIB);
    let before = flash.traffic();
    for is_idle in [false, true] {
        assert_eq!(volume.background_step(is_idle), Ok(0));
    }
    let after = flash.traffic();
    assert_eq!(
        (after.reads, after.changes()),
        (before.reads, before.changes())
    );
}

#[test]
fn a_small_sync_waits_for_one_batch_however_much_was_streamed() {
    let (flash, volume) = fresh_volume(Shape::plain(1024 * MIB), Options::default());
    let (stream, log) = (
        create(&volume, "stream").unwrap(),
        create(&volume, "log").unwrap(),
    );
    let (mut rng, mut streamed) = (Rng::with_seed(0), 0);
    for line in 0..60 {
        let more = rng.u64(1..2000);
        write_noise(&volume, &stream, 0, streamed..streamed + more).unwrap();
        streamed += more;
        let before = flash.traffic().bytes_written;
        volume.write_at(&log, line * 4, b"line").unwrap();
        volume.sync().unwrap();
        let waited = flash.traffic().bytes_written - before;
        assert!(waited <= 2 * MIB, "{waited} bytes after {streamed} blocks");
    }
}
