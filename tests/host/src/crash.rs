// SPDX-License-Identifier: GPL-2.0

//! The crash tester.
//!
//! A *life* formats a device and runs a workload on it. The device takes cuts at random requests,
//! as copies, so that one pass through an operation serves many. Each cut is recovered and checked
//! against the promise. Now and then the life moves to the recovered copy, and is cut again while
//! that is mounted, and later. Every other copy is emptied, which has to work however full it is.
//! Some allocations, writes and flushes fail along the way, and some outages stop the volume. Every
//! third life has a page cache and a clock. Lives differ in their device, layout and policy.

use crate::device::{Defect, Request};
use crate::escape::expect_within_capacity;
use crate::observe::count_links;
use crate::rig::{lost_pebs, Cut};
use crate::scenario::{raid, ALIGNED_PARITY};
use crate::{
    one_in, pick, seeded, up_to, workload, Image, OnFailure, Op, Rig, Scenario, Shape, Workload,
    MIB,
};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::{Codec, Peb};
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{Error, Fault, Feature, Incident, Layout, Options};
use std::ops::AddAssign;

/// How lives are run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// Print each operation and cut.
    pub is_tracing: bool,
    /// Keep every volume full, with compression, diffs, inline data and all sharing on.
    pub is_full: bool,
    /// Cut a card that loses and ruins what it has flushed.
    pub is_dishonest: bool,
    /// A fault of the device that the promise does not cover.
    pub defect: Option<Defect>,
    /// Give every mount the same epoch, as if log checksums were not seeded with it.
    pub repeats_epochs: bool,
}

impl Settings {
    fn adjust(self, options: Options) -> Options {
        if !self.is_full {
            return options;
        }
        Options {
            codec: match options.codec {
                Codec::None => Codec::Zstd,
                codec => codec,
            },
            diffs: true,
            inline_data: true,
            dictionary: true,
            dedup: true,
            ..options
        }
    }
}

/// What has been done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Operations.
    pub operations: u64,
    /// Cuts that were recovered and checked.
    pub cuts: u64,
    /// Those after which the workload went on.
    pub followed: u64,
    /// The others, whose snapshots and files were then deleted.
    pub escapes: u64,
    /// Those in the read-write mount after another.
    pub in_recovery: u64,
    /// Those of a volume that is kept full.
    pub when_full: u64,
    /// Those of a volume with parity.
    pub with_parity: u64,
    /// Those of a volume that holds deltas.
    pub with_deltas: u64,
    /// For each of [`Feature::ALL`], those of a volume with an inode that uses it.
    pub with_feature: [u64; Feature::ALL.len()],
    /// Those that cost something which had been synced.
    pub lost_synced: u64,
    /// Those at which recovery said that it fell back.
    pub fallbacks: u64,
    /// Those at which it started from an older checkpoint than the last.
    pub older_checkpoints: u64,
    /// Volumes that an outage stopped, and that went on.
    pub resumed: u64,
    /// Full volumes that stopped, as they had lost more erase blocks than are spare.
    pub worn_out: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.cuts += other.cuts;
        self.followed += other.followed;
        self.escapes += other.escapes;
        self.in_recovery += other.in_recovery;
        self.when_full += other.when_full;
        self.with_parity += other.with_parity;
        self.with_deltas += other.with_deltas;
        for (count, more) in self.with_feature.iter_mut().zip(other.with_feature) {
            *count += more;
        }
        self.lost_synced += other.lost_synced;
        self.fallbacks += other.fallbacks;
        self.older_checkpoints += other.older_checkpoints;
        self.resumed += other.resumed;
        self.worn_out += other.worn_out;
    }
}

/// The scenario of a life, and its number of cuts. A cut costs as much as the volume holds.
fn plan(seed: u64, settings: Settings) -> (Scenario, u64) {
    match seed % 16 {
        15 => (Scenario::Full, 40),
        2 => (Scenario::Dense, 40),
        _ if settings.is_full => (Scenario::Cramped, 300),
        3 | 9 => (Scenario::Many, 100),
        5 | 11 => (Scenario::Fragmented, 100),
        1 | 7 | 13 => (Scenario::Cramped, 100),
        _ => (Scenario::Few, 300),
    }
}

/// The layout of a life. A RAID takes three times the room of a cramped volume.
fn features(scenario: Scenario, rng: &mut Rng) -> Features {
    let plain = Features::default();
    let all = [
        plain,
        plain,
        Layout::ALIGNED,
        Layout::PARITY,
        ALIGNED_PARITY,
        raid(),
    ];
    let is_cramped = matches!(scenario, Scenario::Cramped | Scenario::Dense);
    pick(rng, &all[..all.len() - usize::from(is_cramped)])
}

/// What the present mount has been put through, beside bad erase blocks.
#[derive(Default)]
struct Excuses {
    /// It began with a cut that a card had damaged.
    has_damage: bool,
    /// Failures that passed.
    glitches: usize,
}

impl Excuses {
    /// Panics if the engine has reported or retired more than they account for.
    fn check(&self, rig: &Rig) {
        let (reports, incidents) = (rig.flash.reports(), rig.flash.incidents());
        let count = |fault| incidents.iter().filter(|it| it.fault == fault).count();
        let bad = rig.flash.bad_pebs();
        let is_sound = |it: &&Incident| !bad.contains(&Peb(it.detail as u32));
        let retired = incidents.iter().filter(|it| it.fault == Fault::Retired);
        // Two glitches in one place look like a bad erase block.
        assert!(
            retired.filter(is_sound).count() <= self.glitches / 2,
            "{reports:?}"
        );
        if !self.has_damage {
            let damage = [
                Fault::Read,
                Fault::Checksum,
                Fault::Rebuilt,
                Fault::LostWrites,
            ];
            assert_eq!(damage.map(count), [0; 4], "{reports:?}");
            // A new mount forgets that an erase block has failed once, so that can be told again.
            let names_bad = |it: &String| {
                bad.iter()
                    .any(|peb| it.contains(&format!("PEB {} ", peb.0)))
            };
            assert!(
                self.glitches > 0 || reports.iter().all(names_bad),
                "{reports:?}"
            );
        }
    }
}

/// Whether the volume has stopped for lack of space, having lost more than its one spare.
fn is_worn_out(rig: &Rig) -> bool {
    rig.volume.failure() == Some(Error::NoSpace) && lost_pebs(&rig.volume) > 0
}

struct Life {
    rng: Rng,
    settings: Settings,
    tally: Tally,
    /// The device is cut at one in this many requests.
    cut_one_in: u32,
    /// The life moves to one in this many cuts.
    follow_one_in: u32,
    /// How many more mounts meet a failed write.
    failing_mounts: u32,
    /// Whether the device has failures that pass.
    has_glitches: bool,
    excuses: Excuses,
}

impl Life {
    /// Checks `cut`, and returns it mounted read-only.
    fn recover(&mut self, cut: Cut) -> Rig {
        self.tally.cuts += 1;
        if self.settings.is_tracing {
            eprintln!("cut {}", self.tally.cuts);
        }
        let checkpoints = cut.checkpoints;
        let rig = cut.recover();
        let (fallback, reports) = (rig.volume.fallback(), rig.flash.reports());
        let is_older = rig.checkpoints < checkpoints;
        if self.settings.is_tracing {
            eprintln!(
                "  {fallback:?}, checkpoint {} of {checkpoints}, {reports:?}",
                rig.checkpoints
            );
        }
        if self.settings.is_dishonest {
            let is_beyond = fallback.is_some_and(|it| it.is_beyond_window);
            assert!(!is_beyond, "a loss is taken to be beyond the window");
            assert!(
                fallback.is_none() || !reports.is_empty(),
                "a silent fallback"
            );
        } else {
            assert_eq!(reports, [""; 0], "a cut is taken for damage");
            assert!(fallback.is_none(), "a cut is taken for a lie");
            assert!(!rig.has_lost_synced && !is_older, "a cut goes back too far");
        }
        self.tally.with_parity += u64::from(rig.volume.admin().layout().has_parity());
        self.tally.with_deltas += u64::from(count_links(&rig.volume) > 0);
        for (count, feature) in self.tally.with_feature.iter_mut().zip(Feature::ALL) {
            *count += u64::from(rig.model().live.uses(feature));
        }
        self.tally.lost_synced += u64::from(rig.has_lost_synced);
        self.tally.fallbacks += u64::from(fallback.is_some());
        self.tally.older_checkpoints += u64::from(is_older);
        rig
    }

    /// The next operation: mostly the workload's, and now and then one of upkeep.
    fn draw(&mut self, rig: &Rig, workload: &mut Workload, shape: Shape) -> Op {
        let rng = &mut self.rng;
        match rng.u32(..1000) {
            0..2 => Op::Resize(rng.u64(shape.size / 4 * 3..=shape.size)),
            2..4 => Op::SetPolicy(workload::policy(rng)),
            4..6 => Op::EnableParity,
            6..16 => Op::CheckParity(Peb(rng.u32(..shape.geometry().pebs.min(64)))),
            16..36 => Op::Heal(1 + up_to(rng, 8)),
            36..56 => Op::Discard(1 + up_to(rng, 8)),
            200..215 => workload.defrag(rig.model()).unwrap_or(Op::Commit),
            // These move the window on, and put checkpoints into it.
            56..90 if self.settings.is_dishonest => Op::Checkpoint,
            90..200 if self.settings.is_dishonest => Op::Sync,
            _ => match rig.draw(workload) {
                Op::SetOptions(options) => Op::SetOptions(self.settings.adjust(options)),
                op => op,
            },
        }
    }

    /// Runs one operation, or an outage.
    fn step(&mut self, rig: &mut Rig, workload: &mut Workload, shape: Shape) {
        if self.has_glitches && one_in(&mut self.rng, 20) {
            self.excuses.glitches += 1;
            if one_in(&mut self.rng, 4) {
                self.tally.resumed += u64::from(rig.outlast_outage(workload, &mut self.rng));
                return;
            }
            rig.plan_glitch(&mut self.rng);
        }
        let op = self.draw(rig, workload, shape);
        let until_failure = one_in(&mut self.rng, 16).then(|| up_to(&mut self.rng, 500));
        let (result, _) = rig.apply_short_of_memory(&op, until_failure);
        let is_excused = result != Err(Error::Io) || is_worn_out(rig);
        assert!(is_excused, "{op:?}: {:?}", rig.flash.reports());
    }

    /// Mounts read-write. Cuts meanwhile are checked, and may be followed in turn.
    fn mount(&mut self, mut rig: Rig) -> Rig {
        loop {
            if self.settings.is_tracing {
                eprintln!("mounting read-write");
            }
            if self.settings.repeats_epochs {
                fastrand::seed(0);
            }
            rig.is_tracing = self.settings.is_tracing;
            rig.flash.set_defect(self.settings.defect);
            rig.flash.set_patient(true);
            if self.settings.is_dishonest {
                rig.make_dishonest();
            }
            self.excuses = Excuses {
                has_damage: self.settings.is_dishonest,
                ..Excuses::default()
            };
            if self.failing_mounts > 0 && one_in(&mut self.rng, 4) {
                self.failing_mounts -= 1;
                rig.flash
                    .fail_after(Request::Write, up_to(&mut self.rng, 60));
            }
            rig.flash.cut_one_in(Some(32));
            rig.make_writable(true).expect("a read-write mount");
            rig.flash.cut_one_in(Some(self.cut_one_in));
            let cuts = rig.take_cuts();
            self.tally.in_recovery += cuts.len() as u64;
            match self.check(cuts, 3) {
                Some(next) => rig = next,
                None => return rig,
            }
        }
    }

    /// Checks `cuts`, and returns the one to follow, if any.
    fn check(&mut self, cuts: Vec<Cut>, follow_one_in: u32) -> Option<Rig> {
        let mut followed = None;
        for cut in cuts {
            let rig = self.recover(cut);
            if followed.is_none() && one_in(&mut self.rng, follow_one_in) {
                if self.settings.is_tracing {
                    eprintln!("following cut {}", self.tally.cuts);
                }
                self.tally.followed += 1;
                followed = Some(rig);
            } else {
                self.tally.escapes += 1;
                rig.escape(&mut self.rng);
            }
        }
        followed
    }
}

/// Runs the life that `seed` stands for, and panics at the first broken promise.
pub fn life(seed: u64, settings: Settings) -> Tally {
    let full = if settings.is_full { " --full" } else { "" };
    let dishonest = if settings.is_dishonest {
        " --dishonest"
    } else {
        ""
    };
    let _replay = OnFailure(format!(
        "replay: cargo run --release -p ssdfs-tests --bin soak --{full}{dishonest} --replay {seed}"
    ));
    let (scenario, cuts) = plan(seed, settings);
    let mut rng = seeded(seed);
    let layout = features(scenario, &mut rng);
    let shape = scenario.device(&mut rng, layout, settings.is_dishonest);
    let mut features = match one_in(&mut rng, 4) {
        true => layout,
        false => layout.with(DELTAS),
    };
    let policy = workload::policy(&mut rng);
    let options = settings.adjust(workload::options(&mut rng));
    let mut workload = scenario.workload(&mut rng);
    if seed % 5 >= 3 {
        (features, workload) = (features.with(Feature::MASK), workload.with_features());
    }
    if seed % 3 == 0 {
        workload = workload.buffered();
    }
    if settings.is_tracing {
        eprintln!("{scenario:?} on {shape:?} with {features:?}, {options:?}, {policy:?}");
    }
    let is_full = scenario.is_full();
    let format = |image| {
        let mut cut = Cut::formatted_with(image, features, options);
        cut.policy = policy;
        cut.recover()
    };
    let mut life = Life {
        cut_one_in: pick(&mut rng, if is_full { &[10, 40] } else { &[2, 4, 12] }),
        follow_one_in: pick(&mut rng, &[2, 5, 30]),
        failing_mounts: 0,
        has_glitches: rng.bool(),
        excuses: Excuses::default(),
        tally: Tally::default(),
        rng,
        settings,
    };

    let mut rig = life.mount(format(Image::blank(shape)));
    if life.rng.bool() {
        // As when an image is flashed again: the old logs are where the new ones are looked for.
        rig.flash.cut_one_in(None);
        rig.run(&mut workload, 100).expect("a sound device");
        rig = life.mount(format(rig.flash.cut()));
        life.recover(rig.cut());
    }

    // A volume has to be filled, or at least aged, before its cuts tell much.
    life.tally.operations = if is_full {
        (32 * MIB) >> if scenario == Scenario::Dense { 14 } else { 15 }
    } else {
        up_to(&mut life.rng, 2000)
    };
    rig.flash.cut_one_in(None);
    rig.run(&mut workload, life.tally.operations)
        .expect("a sound device");
    let admin = rig.volume.admin();
    admin.set_options(settings.adjust(admin.options()));
    rig.flash.cut_one_in(Some(life.cut_one_in));

    life.failing_mounts = pick(&mut life.rng, &[0, 3]);
    while life.tally.cuts < cuts {
        life.step(&mut rig, &mut workload, shape);
        if is_worn_out(&rig) {
            life.tally.worn_out += 1;
            life.recover(rig.cut()).escape(&mut life.rng);
            break;
        }
        rig.spot_check(&mut life.rng);
        expect_within_capacity(&rig.volume);
        life.tally.operations += 1;
        let mut cuts = rig.take_cuts();
        cuts.extend(one_in(&mut life.rng, 64).then(|| rig.cut()));
        if let Some(next) = life.check(cuts, life.follow_one_in) {
            life.excuses.check(&rig);
            rig = life.mount(next);
        }
    }
    if !is_worn_out(&rig) {
        rig.verify();
    }
    life.excuses.check(&rig);
    Tally {
        when_full: if is_full { life.tally.cuts } else { 0 },
        ..life.tally
    }
}
