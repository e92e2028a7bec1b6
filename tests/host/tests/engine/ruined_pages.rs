// SPDX-License-Identifier: GPL-2.0

//! Random volumes with parity, each of which loses one unit of what a checkpoint covers.
//!
//! `SSDFS_IMAGES` sets the number of images.

use crate::harm::{heal, unsound_pebs, Harm};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::{find_anchor, read_record, Inspector};
use ssdfs_core::{Fault, Layout};
use ssdfs_tests::rig::{fsck, Cut};
use ssdfs_tests::scenario::{raid, ALIGNED_PARITY};
use ssdfs_tests::{
    for_seeds, one_in, pick, up_to, workload, OnFailure, Op, Rig, Scenario, Workload,
};
use std::collections::BTreeMap;
use std::ops::Range;

/// The images that are made of one volume.
const IMAGES_PER_VOLUME: u64 = 20;

/// The units that have been written, by what they are for: anchors, checkpoints, or a head's logs.
struct Targets(Vec<Vec<(Peb, Range<usize>)>>);

impl Targets {
    /// Those of a volume that has just had a checkpoint.
    fn of(rig: &Rig) -> Self {
        let admin = rig.volume.admin();
        let (geometry, width) = (
            admin.geometry(),
            admin.layout().parity_bytes() as usize / PAGE_SIZE,
        );
        let (anchor, _) = find_anchor(&rig.flash).unwrap();
        let mut records = 0;
        while let Ok(Some((_, pages))) = read_record(&rig.flash, &anchor, 0, records) {
            records += pages;
        }
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for (peb, detail) in Inspector(&rig.volume).pebs() {
            let record = detail.record;
            let pages = match record.state {
                PebState::Used if record.live.pieces > 0 => 0..record.pages as usize,
                PebState::Superblock => 0..records.min(geometry.peb_pages()) as usize,
                PebState::Anchor => {
                    let page = rig.flash.image().locate(geometry.offset(peb)).1;
                    page - page % width..page + 1
                }
                _ => continue,
            };
            let units = pages
                .step_by(width)
                .map(|first| (peb, first..first + width));
            let kind = (record.state as u8, record.head as u8);
            kinds.entry(kind).or_default().extend(units);
        }
        Self(kinds.into_values().collect())
    }

    /// Harms one in `cut`. Each kind is as likely as any other, or as its size makes it.
    fn harm(&self, cut: &mut Cut, rng: &mut Rng) -> OnFailure {
        let kind = match rng.bool() {
            true => pick(rng, &self.0),
            false => self.0.concat(),
        };
        let ((peb, pages), harm) = (pick(rng, &kind), pick(rng, &Harm::ALL));
        harm.apply(&mut cut.image, peb, pages.clone());
        OnFailure(format!("pages {pages:?} of {peb:?}: {harm:?}"))
    }
}

/// Brings a volume to an end, and returns it with what its last checkpoint covers.
fn finish(mut rig: Rig, workload: &mut Workload, rng: &mut Rng) -> (Cut, Targets) {
    if rng.bool() {
        rig = rig.cut().recover();
        rig.make_writable(true).unwrap();
    }
    if rng.bool() {
        rig.apply(&Op::Sync).unwrap();
        rig.volume.close().unwrap();
        return (rig.cut(), Targets::of(&rig));
    }
    heal(&rig.volume);
    loop {
        rig.apply(&Op::Checkpoint).unwrap();
        let (mut targets, checkpoints) = (Targets::of(&rig), rig.checkpoints);
        let erases = |rig: &Rig, peb| Inspector(&rig.volume).peb(peb).record.erases;
        let pebs = targets.0.concat().into_iter().map(|it| it.0);
        let before: BTreeMap<_, _> = pebs.map(|peb| (peb, erases(&rig, peb))).collect();
        rig.run(workload, up_to(rng, 20)).unwrap();
        rig.apply(&Op::Sync).unwrap();
        if rig.checkpoints == checkpoints {
            // An erase block that has been used again holds nothing that the checkpoint covers.
            for kind in &mut targets.0 {
                kind.retain(|(peb, _)| erases(&rig, *peb) == before[peb]);
            }
            targets.0.retain(|kind| !kind.is_empty());
            return (rig.cut(), targets);
        }
    }
}

/// Mounts a harmed image, heals it, and harms it again. Returns whether parity was needed.
fn survives(cut: Cut, rng: &mut Rng) -> bool {
    let mut rig = cut.mount();
    assert_eq!(rig.volume.fallback(), None);
    rig.make_writable(true).unwrap();
    let unsound = unsound_pebs(&rig.volume);
    heal(&rig.volume);
    rig.apply(&Op::Checkpoint).unwrap();
    let health = rig.volume.admin().health();
    assert!(
        health.count(Fault::Checksum) == 0 && !health.needs_check,
        "{health:?}"
    );
    fsck(&rig.volume);

    let mut cut = rig.cut();
    let _second = Targets::of(&rig).harm(&mut cut, rng);
    cut.mount();
    !unsound.is_empty() || health.count(Fault::Rebuilt) > 0
}

fn run(usual_images: u64, layouts: &[Features], scenarios: &[Scenario]) {
    let chosen = std::env::var("SSDFS_IMAGES").map(|it| it.parse().expect("SSDFS_IMAGES"));
    let (mut images, mut mended) = (0, 0);
    for_seeds(
        0..chosen.unwrap_or(usual_images).div_ceil(IMAGES_PER_VOLUME),
        |rng| {
            let (scenario, features) = (pick(rng, scenarios), pick(rng, layouts));
            let shape = scenario.device(rng, features, false);
            // Some get their parity late, as from `ssdfsctl tune`.
            let is_late = features == Layout::PARITY && !scenario.is_full() && one_in(rng, 3);
            let first = if is_late {
                Features::default()
            } else {
                features
            };
            let mut rig = Rig::with_features(shape, first, workload::options(rng));
            let mut workload = scenario.workload(rng);
            rig.run(&mut workload, rng.u64(100..1000)).unwrap();
            if is_late {
                rig.apply(&Op::EnableParity).unwrap();
                heal(&rig.volume);
            }
            let _volume = OnFailure(format!("{scenario:?} on {shape:?} with {features:?}"));
            let (whole, targets) = finish(rig, &mut workload, rng);
            for _ in 0..IMAGES_PER_VOLUME {
                let mut cut = whole.clone();
                let _first = targets.harm(&mut cut, rng);
                mended += u64::from(survives(cut, rng));
                images += 1;
            }
        },
    );
    println!("{images} images, of which {mended} needed parity");
    assert!(
        mended >= images / 3,
        "only {mended} of {images} needed parity"
    );
}

#[test]
fn a_ruined_nand_page_costs_no_file() {
    use Scenario::*;
    let scenarios = [Few, Few, Few, Many, Many, Fragmented, Fragmented, Cramped];
    run(
        300,
        &[Layout::PARITY, Layout::PARITY, ALIGNED_PARITY],
        &scenarios,
    );
}

/// A full RAID is left out, as it may leave its stripes open at a checkpoint.
#[test]
fn a_lost_erase_block_of_a_raid_costs_no_file() {
    run(
        100,
        &[raid()],
        &[Scenario::Few, Scenario::Many, Scenario::Fragmented],
    );
}
