// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status`: the report, and what it derives from a volume's figures.

mod health;
mod life;
mod prometheus;
mod screen;
mod source;

use crate::mount::about;
use anyhow::Result;
use health::Health;
use life::{Emmc, Life};
use serde::Serialize;
use source::Figures;
use ssdfs_common::disk::Location;
use ssdfs_common::text::escape;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::checkpoint::PebState;
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, a device or an image file
    target: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Print JSON, one line for each report
    #[arg(long)]
    json: bool,
    /// Leave out what lists erase blocks: the maps, and in JSON `pebs` and `migration_pairs`
    #[arg(long)]
    brief: bool,
    /// Print metrics for the text file collector of a Prometheus node exporter
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Report again every few seconds
    #[arg(short, long, value_name = "SECONDS", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "2", value_parser = clap::value_parser!(u64).range(1..))]
    watch: Option<u64>,
    /// The erase cycles that the flash is rated for
    #[arg(short, long, value_name = "CYCLES", default_value_t = 3000)]
    endurance: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Clean,
    Used,
    Reserved,
    Bad,
}

impl State {
    const ALL: [Self; 4] = [Self::Clean, Self::Used, Self::Reserved, Self::Bad];

    fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Used => "used",
            Self::Reserved => "reserved",
            Self::Bad => "bad",
        }
    }
}

#[derive(Clone, Copy, Serialize)]
struct Peb {
    state: State,
    erases: u32,
    live_bytes: u32,
}

/// An erase block, and the one that takes its copies.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Pair {
    source: u32,
    destination: u32,
}

/// The part of a report that grows with the volume.
#[derive(Serialize)]
struct Lists {
    pebs: Vec<Peb>,
    /// Unknown with an older module.
    migration_pairs: Option<Vec<Pair>>,
}

#[derive(Serialize)]
struct Status {
    device: String,
    label: String,
    mounted: bool,
    failed: bool,
    snapshots: usize,
    /// These two are unknown if the block that has the totals is damaged.
    total_bytes: Option<u64>,
    available_bytes: Option<u64>,
    compression_ratio: Option<f64>,
    write_amplification: Option<f64>,
    counters: BTreeMap<&'static str, u64>,
    mean_erases: f64,
    endurance: u32,
    /// These two are 0 and unknown while it is too early to tell.
    bytes_per_day: f64,
    years_left: Option<f64>,
    peb_bytes: u64,
    #[serde(flatten)]
    lists: Option<Lists>,
    /// These two are unknown with an older module.
    health: Option<Health>,
    life: Option<Life>,
    emmc: Option<Emmc>,
    most_erases: u32,
    peb_counts: BTreeMap<&'static str, usize>,
}

fn ratio(above: u64, below: u64) -> Option<f64> {
    (below > 0).then(|| above as f64 / below as f64)
}

fn derive(
    figures: Figures,
    &Arguments {
        endurance, brief, ..
    }: &Arguments,
) -> Status {
    let pebs = figures.pebs.iter().map(|it| Peb {
        state: match PebState::decode(it.state as u8) {
            Ok(PebState::Clean) => State::Clean,
            Ok(PebState::Used) => State::Used,
            Ok(PebState::Bad) => State::Bad,
            _ => State::Reserved,
        },
        erases: it.erases,
        live_bytes: it.live_bytes,
    });
    let (pebs, peb_bytes) = (Vec::from_iter(pebs), figures.peb_bytes);
    let count = |counter: Counter| figures.counters[counter.name()];
    let erases = pebs.iter().map(|peb| u64::from(peb.erases)).sum();
    let mean_erases = ratio(erases, pebs.len() as u64).unwrap_or(0.0);
    let size = pebs.len() as u64 * peb_bytes;
    let life = figures
        .wear
        .map(|wear| Life::new(wear, endurance, mean_erases, size));
    let count_of = |state: State| {
        (
            state.name(),
            pebs.iter().filter(|it| it.state == state).count(),
        )
    };
    Status {
        device: figures.device,
        label: escape(&figures.label),
        mounted: figures.is_mounted,
        failed: figures.failed,
        snapshots: figures.snapshots,
        total_bytes: figures.space.map(|(total, _)| total),
        available_bytes: figures.space.map(|(_, available)| available),
        compression_ratio: figures
            .sample
            .and_then(|(plain, stored)| ratio(plain, stored)),
        write_amplification: ratio(count(Counter::DeviceBytes), count(Counter::UserBytes)),
        counters: figures.counters,
        mean_erases,
        endurance,
        bytes_per_day: life.as_ref().and_then(Life::bytes_per_day).unwrap_or(0.0),
        years_left: life.as_ref().and_then(Life::years_left),
        life,
        emmc: figures.emmc.map(Emmc::from),
        peb_bytes,
        most_erases: pebs.iter().map(|peb| peb.erases).max().unwrap_or(0),
        peb_counts: State::ALL.map(count_of).into(),
        lists: (!brief).then_some(Lists {
            pebs,
            migration_pairs: figures.pairs,
        }),
        health: figures.health.map(Health::from),
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    loop {
        // Opened each time, so that watching does not keep the volume from being unmounted.
        let figures = about(&arguments.target, || {
            source::read(&arguments.target, arguments.location)
        })?;
        let status = derive(figures, arguments);
        if arguments.prometheus {
            write!(out, "{}", prometheus::render(&status))?;
        } else if arguments.json {
            writeln!(out, "{}", serde_json::to_string(&status)?)?;
        } else {
            let clears = arguments.watch.is_some() && io::stdout().is_terminal();
            write!(out, "{}{status}", if clears { "\x1b[H\x1b[2J" } else { "" })?;
        }
        let Some(seconds) = arguments.watch else {
            return Ok(());
        };
        std::thread::sleep(Duration::from_secs(seconds));
    }
}

#[cfg(test)]
mod tests {
    use super::source::parse_pairs;
    use super::*;

    #[test]
    fn shows_as_many_pairs_as_fit_a_line() {
        let line = |text: &str| screen::pairs_line(&parse_pairs(text).unwrap());
        assert_eq!(line(""), "Migration pairs: 0");
        assert_eq!(line("7 40\n12 3\n"), "Migration pairs: 2 (7>40, 12>3)");
        let long = line(&"1048574 1048575\n".repeat(250));
        assert!(long.len() <= 80 && long.ends_with("5, ...)"), "{long}");
        assert!(parse_pairs("7\n").is_err());
    }
}
