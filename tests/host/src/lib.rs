// SPDX-License-Identifier: GPL-2.0

//! What the engine is tested with on a host.
//!
//! A [`Workload`] draws each [`Op`]. A [`Rig`] runs it on the engine, over a simulated [`Flash`],
//! and on the [`model`], and panics where they differ. The [`crash`] tester adds power cuts.
//! Everything follows from one seed, which a failure prints.

#![forbid(unsafe_code)]

pub mod content;
pub mod crash;
pub mod device;
pub mod escape;
pub mod history;
pub mod keys;
mod mishap;
pub mod model;
pub mod observe;
pub mod op;
pub mod page_cache;
pub mod rig;
pub mod scenario;
pub mod workload;

pub use device::{Flash, Image, Shape};
pub use op::Op;
pub use rig::Rig;
pub use scenario::Scenario;
pub use workload::Workload;

use fastrand::Rng;
use std::ops::Range;

/// A kibibyte.
pub const KIB: u64 = 1 << 10;
/// A mebibyte.
pub const MIB: u64 = 1 << 20;

/// Prints its text if a panic unwinds past it.
pub struct OnFailure(pub String);

impl Drop for OnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}

/// The generator for `seed`. The engine's own randomness follows from it too.
pub fn seeded(seed: u64) -> Rng {
    let mut rng = Rng::with_seed(seed);
    fastrand::seed(rng.u64(..));
    rng
}

/// Runs `test` once for each of `seeds`, or only for the one in `SSDFS_SEED`.
pub fn for_seeds(seeds: Range<u64>, mut test: impl FnMut(&mut Rng)) {
    let chosen = std::env::var("SSDFS_SEED")
        .ok()
        .map(|seed| seed.parse().expect("SSDFS_SEED"));
    for seed in chosen.map_or(seeds, |seed: u64| seed..seed + 1) {
        let _replay = OnFailure(format!("replay this test with SSDFS_SEED={seed}"));
        test(&mut seeded(seed));
    }
}

/// One of `items`, which are not empty.
pub fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

/// True about once in `times`.
pub fn one_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

/// A number up to `most`, of which each order of magnitude is about as likely.
pub fn up_to(rng: &mut Rng, most: u64) -> u64 {
    let shift = rng.u32(..=most.max(1).ilog2());
    rng.u64(..=most >> shift)
}
