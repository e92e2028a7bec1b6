// SPDX-License-Identifier: GPL-2.0

//! Runs the crash tester for as long as is wanted.

use ssdfs_tests::crash::{life, Settings, Tally};
use std::panic::catch_unwind;
use std::process::ExitCode;
use std::time::Instant;

const USAGE: &str = "\
usage: soak [--cuts N] [--seed N] [--failures N]
       soak --replay SEED

Cuts the power of simulated devices, and checks what each recovers to.

  --cuts N       stop after N cuts (default 1000000)
  --seed N       the first seed (default 1000, past those of `cargo test`)
  --failures N   stop after N seeds have failed (default 1)
  --replay SEED  run one seed, printing each operation";

struct Arguments {
    cuts: u64,
    seed: u64,
    failures: u64,
    replay: Option<u64>,
}

fn parse(mut words: impl Iterator<Item = String>) -> Option<Arguments> {
    let mut arguments = Arguments {
        cuts: 1_000_000,
        seed: 1000,
        failures: 1,
        replay: None,
    };
    while let Some(option) = words.next() {
        let value = words.next()?.parse().ok()?;
        match option.as_str() {
            "--cuts" => arguments.cuts = value,
            "--seed" => arguments.seed = value,
            "--failures" => arguments.failures = value,
            "--replay" => arguments.replay = Some(value),
            _ => return None,
        }
    }
    Some(arguments)
}

fn main() -> ExitCode {
    const REPORT_EVERY: u64 = 20_000;
    let Some(arguments) = parse(std::env::args().skip(1)) else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    if let Some(seed) = arguments.replay {
        println!(
            "{:?}",
            life(
                seed,
                Settings {
                    is_tracing: true,
                    ..Settings::default()
                }
            )
        );
        return ExitCode::SUCCESS;
    }

    let (start, mut tally, mut failed) = (Instant::now(), Tally::default(), Vec::new());
    for seed in arguments.seed.. {
        let before = tally.cuts;
        match catch_unwind(|| life(seed, Settings::default())) {
            Ok(more) => tally += more,
            Err(_) => failed.push(seed),
        }
        let is_done =
            tally.cuts >= arguments.cuts || failed.len() as u64 >= arguments.failures.max(1);
        if is_done || before / REPORT_EVERY < tally.cuts / REPORT_EVERY {
            let Tally {
                operations,
                cuts,
                followed,
                in_recovery,
                when_full,
            } = tally;
            println!(
                "{} s, seeds {} to {seed}: {operations} operations, {cuts} cuts ({followed} \
                 followed, {in_recovery} in recovery, {when_full} when full)",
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
