// SPDX-License-Identifier: GPL-2.0

//! Prints what updates to an aged volume cost, as a Markdown table.

use clap::{Parser, ValueEnum};
use ssdfs_aging::{Aging, Hints, Pattern, Streams};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::options::VictimPolicy;
use ssdfs_core::{Options, Result, View};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Policy {
    /// One write head and the emptiest victim
    PlainLog,
    Greedy,
    CostBenefit,
    CostHotness,
}

/// Counts the pages sent to a modelled SSD, and programmed in it, for each 4 KiB update
#[derive(Parser)]
struct Arguments {
    /// The size of the device, in MiB
    #[arg(long, default_value_t = 1024)]
    size: u64,
    /// How full the volume is, in percent of its usable space
    #[arg(long, value_delimiter = ',', default_value = "50,70,85,95")]
    fill: Vec<u64>,
    /// Take the percentages of the whole device instead
    #[arg(long)]
    of_device: bool,
    #[arg(long, value_delimiter = ',', default_value = "uniform,zipf,shifting")]
    pattern: Vec<Pattern>,
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "plain-log,greedy,cost-benefit,cost-hotness"
    )]
    policy: Vec<Policy>,
    /// The SSD's placement streams
    #[arg(long, default_value = "none")]
    streams: Streams,
    /// Write files of 64 KiB anew, in place of the blocks of one
    #[arg(long)]
    files: Option<Hints>,
    /// Show the counters after each run
    #[arg(long)]
    counters: bool,
}

fn options(policy: Policy) -> Options {
    let victims = match policy {
        Policy::PlainLog | Policy::Greedy => VictimPolicy::Greedy,
        Policy::CostBenefit => VictimPolicy::CostBenefit,
        Policy::CostHotness => VictimPolicy::CostHotness,
    };
    Options {
        victims,
        grouping: !matches!(policy, Policy::PlainLog),
        ..Options::default()
    }
}

fn cell(arguments: &Arguments, pattern: Pattern, fill: u64, policy: Policy) -> Result<String> {
    let size = arguments.size << 20;
    let mut aging = Aging::new(size, arguments.streams, options(policy))?;
    let usable = aging.volume.usage(View::LIVE)?.free_blocks;
    let whole = if arguments.of_device {
        size / BLOCK_SIZE as u64
    } else {
        usable
    };
    let blocks = whole * fill / 100;
    let cost = match arguments.files {
        Some(hints) => aging.measure_files(pattern, blocks, hints)?,
        None => aging.measure(pattern, blocks)?,
    };
    if arguments.counters {
        let counters = aging.volume.admin().counters();
        Counter::ALL
            .iter()
            .for_each(|counter| eprintln!("{} {}", counter.name(), counters[*counter]));
        eprintln!("most_pages_in_a_sync {}", cost.worst_sync);
    }
    Ok(format!("{:.2}, {:.2}", cost.sent, cost.programmed))
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let names: Vec<String> = arguments
        .policy
        .iter()
        .map(|policy| format!("{policy:?}"))
        .collect();
    println!("| Updates | Full | {} |", names.join(" | "));
    println!("|{}", " --- |".repeat(names.len() + 2));
    for &pattern in &arguments.pattern {
        for &fill in &arguments.fill {
            let cells = arguments
                .policy
                .iter()
                .map(|policy| cell(&arguments, pattern, fill, *policy));
            println!(
                "| {pattern:?} | {fill}% | {} |",
                cells.collect::<Result<Vec<_>>>()?.join(" | ")
            );
        }
    }
    Ok(())
}
