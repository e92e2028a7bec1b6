// SPDX-License-Identifier: GPL-2.0

//! Runs the crash tester for as long as is wanted.

use clap::Parser;
use ssdfs_tests::crash::{life, Settings, Tally};
use std::panic::catch_unwind;
use std::process::ExitCode;
use std::time::Instant;

const REPORT_EVERY: u64 = 20_000;

/// Cuts the power of simulated devices, and checks what each recovers to
#[derive(Parser)]
struct Arguments {
    /// Stop after this many cuts
    #[arg(long, default_value_t = 1_000_000)]
    cuts: u64,
    /// The first seed; the default is past those of `cargo test`
    #[arg(long, default_value_t = 1000)]
    seed: u64,
    /// Stop after this many seeds have failed
    #[arg(long, default_value_t = 1)]
    failures: usize,
    /// Keep every volume full, with compression, diffs, inline data and all sharing on
    #[arg(long)]
    full: bool,
    /// Cut a card that loses and ruins the writes of its last eight flushes
    #[arg(long)]
    dishonest: bool,
    /// Run one seed, and print each operation
    #[arg(long, value_name = "SEED")]
    replay: Option<u64>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let settings = Settings {
        is_tracing: arguments.replay.is_some(),
        is_full: arguments.full,
        is_dishonest: arguments.dishonest,
        ..Settings::default()
    };
    if let Some(seed) = arguments.replay {
        println!("{:?}", life(seed, settings));
        return ExitCode::SUCCESS;
    }

    let (start, mut tally, mut failed) = (Instant::now(), Tally::default(), Vec::new());
    for seed in arguments.seed.. {
        let before = tally.cuts;
        match catch_unwind(|| life(seed, settings)) {
            Ok(more) => tally += more,
            Err(_) => failed.push(seed),
        }
        let is_done = tally.cuts >= arguments.cuts || failed.len() >= arguments.failures.max(1);
        if is_done || before / REPORT_EVERY < tally.cuts / REPORT_EVERY {
            let Tally {
                operations,
                cuts,
                followed,
                escapes,
                in_recovery,
                when_full,
                with_parity,
                with_deltas,
                with_feature: [encrypted, verified, in_projects, folded],
                lost_synced,
                fallbacks,
                older_checkpoints,
                resumed,
                worn_out,
            } = tally;
            println!(
                "{} s, seeds {} to {seed}: {operations} operations, {cuts} cuts ({followed} \
                 followed, {escapes} emptied, {in_recovery} in recovery, {when_full} when full, \
                 {with_parity} with parity, {with_deltas} with deltas, {encrypted} with encrypted \
                 files, {verified} with fs-verity, {in_projects} with projects, {folded} with \
                 folded names, {lost_synced} lost \
                 something synced, {fallbacks} fell back, {older_checkpoints} to an older checkpoint), {resumed} resumed, \
                 {worn_out} worn out",
                start.elapsed().as_secs(),
                arguments.seed,
            );
        }
        if is_done {
            break;
        }
    }
    if failed.is_empty() {
        println!("no violation");
        return ExitCode::SUCCESS;
    }
    println!("failed seeds: {failed:?}");
    ExitCode::FAILURE
}
