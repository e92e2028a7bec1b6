// SPDX-License-Identifier: GPL-2.0

//! The crash tester.
//!
//! A *life* formats a device and runs a workload on it. The device takes cuts at random requests,
//! as copies, so that one pass through an operation serves many. Each cut is recovered and checked
//! against the promise. Now and then the life moves to the recovered copy, and is cut again while
//! that is mounted, and later. Every other copy is emptied, which has to work however full it is.
//! Some allocations and writes fail along the way. Every third life has a page cache and a clock.

use crate::device::{Defect, Request};
use crate::escape::expect_within_capacity;
use crate::rig::Cut;
use crate::{one_in, pick, seeded, up_to, workload, Image, OnFailure, Op, Rig, Scenario};
use fastrand::Rng;
use ssdfs_core::format::Codec;
use ssdfs_core::{Error, Options};
use std::ops::AddAssign;

/// How lives are run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// Print each operation and cut.
    pub is_tracing: bool,
    /// Keep every volume full, with compression, diffs, inline data and all sharing on.
    pub is_full: bool,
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
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.cuts += other.cuts;
        self.followed += other.followed;
        self.escapes += other.escapes;
        self.in_recovery += other.in_recovery;
        self.when_full += other.when_full;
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
}

impl Life {
    /// Checks `cut`, and returns it mounted read-only.
    fn recover(&mut self, cut: Cut) -> Rig {
        self.tally.cuts += 1;
        if self.settings.is_tracing {
            eprintln!("cut {}", self.tally.cuts);
        }
        let rig = cut.recover();
        assert_eq!(rig.flash.reports(), [""; 0], "a cut is taken for damage");
        rig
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
    let _replay = OnFailure(format!(
        "replay: cargo run --release -p ssdfs-tests --bin soak --{full} --replay {seed}"
    ));
    let (scenario, cuts) = plan(seed, settings);
    let mut rng = seeded(seed);
    let shape = scenario.shape(&mut rng);
    let options = settings.adjust(workload::options(&mut rng));
    let mut workload = scenario.workload(&mut rng);
    if seed % 3 == 0 {
        workload = workload.buffered();
    }
    if settings.is_tracing {
        eprintln!("{scenario:?} on {shape:?} with {options:?}");
    }
    let is_full = matches!(
        scenario,
        Scenario::Cramped | Scenario::Full | Scenario::Dense
    );
    let mut life = Life {
        cut_one_in: pick(&mut rng, if is_full { &[10, 40] } else { &[2, 4, 12] }),
        follow_one_in: pick(&mut rng, &[2, 5, 30]),
        failing_mounts: 0,
        tally: Tally::default(),
        rng,
        settings,
    };

    let mut rig = life.mount(Cut::formatted(Image::blank(shape), options).recover());
    if life.rng.bool() {
        // As when an image is flashed again: the old logs are where the new ones are looked for.
        rig.flash.cut_one_in(None);
        rig.run(&mut workload, 100).expect("a sound device");
        rig = life.mount(Cut::formatted(rig.flash.cut(), options).recover());
        life.recover(rig.cut());
    }

    // A volume has to be filled, or at least aged, before its cuts tell much.
    life.tally.operations = if is_full {
        shape.size >> if scenario == Scenario::Dense { 14 } else { 15 }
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
    // A bad erase block is retired once, and once more each time that a shrink has given it up.
    let mut given_up = 0;
    while life.tally.cuts < cuts {
        let pebs_before = rig.volume.admin().geometry().pebs;
        let op = match rig.draw(&mut workload) {
            Op::SetOptions(options) => Op::SetOptions(settings.adjust(options)),
            _ if one_in(&mut life.rng, 500) => {
                Op::Resize(life.rng.u64(shape.size / 4 * 3..=shape.size))
            }
            op => op,
        };
        let until_failure = one_in(&mut life.rng, 16).then(|| up_to(&mut life.rng, 500));
        let (result, _) = rig.apply_short_of_memory(&op, until_failure);
        assert_ne!(result, Err(Error::Io), "{op:?}: {:?}", rig.flash.reports());
        let left = rig.volume.admin().geometry().pebs..pebs_before;
        let bad = rig.flash.bad_pebs();
        given_up += bad.iter().filter(|peb| left.contains(&peb.0)).count();
        rig.spot_check(&mut life.rng);
        expect_within_capacity(&rig.volume);
        life.tally.operations += 1;
        let mut cuts = rig.take_cuts();
        cuts.extend(one_in(&mut life.rng, 64).then(|| rig.cut()));
        if let Some(next) = life.check(cuts, life.follow_one_in) {
            let reports = rig.flash.reports();
            let allowed = rig.flash.bad_pebs().len() + std::mem::take(&mut given_up);
            assert!(reports.len() <= allowed, "{reports:?}");
            rig = life.mount(next);
        }
    }
    rig.verify();
    Tally {
        when_full: if is_full { life.tally.cuts } else { 0 },
        ..life.tally
    }
}
