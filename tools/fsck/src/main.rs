// SPDX-License-Identifier: GPL-2.0

//! `fsck.ssdfs_rs`: checks and repairs a volume.

#![forbid(unsafe_code)]

mod manual;
mod statistics;

use anyhow::{bail, Context, Result};
use clap::{CommandFactory, Parser};
use serde::Serialize;
use ssdfs_common::check::{check_parity, check_with, Kind, Report, Settings};
use ssdfs_common::disk::{InUse, Location, Short};
use ssdfs_common::progress::Progress;
use ssdfs_common::text::Size;
use ssdfs_common::{machine, mkfs, repair, signatures, Access, Disk};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::offline::{find_anchor, spare_anchor};
use ssdfs_core::platform::Arc;
use ssdfs_core::{Device, Error, View, Volume};
use statistics::Statistics;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;
const OPERATIONAL_ERROR: u8 = 8;
const USAGE_ERROR: u8 = 16;

/// Check and repair an ssdfs_rs volume
#[derive(Parser)]
#[command(name = "fsck.ssdfs_rs", version, args_override_self = true)]
#[command(
    after_help = "Exit status: 0 clean, 1 repaired, 4 problems left, 8 cannot check, 16 wrong usage"
)]
struct Arguments {
    /// The block device or image file
    device: PathBuf,
    /// Change nothing
    #[arg(short, long, group = "mode")]
    no: bool,
    /// Repair without asking, even where that gives up what cannot be read
    #[arg(short, long, group = "mode")]
    yes: bool,
    /// For booting: check only with -f, or if a fault has marked the volume. Repair a marked one as
    /// -y does, and otherwise only what loses nothing
    #[arg(short, short_alias = 'a', long, group = "mode")]
    preen: bool,
    /// Read all data and logs too, and verify their checksums and parity
    #[arg(short, long)]
    force: bool,
    /// Also show the volume's layout, and count its files by type
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    location: Location,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Ignored: fsck(8) passes it, and progress shows on any terminal
    #[arg(short = 'C', value_name = "FD", num_args = 0..=1, hide = true)]
    _progress: Option<i32>,
}

/// All that a run has to tell.
#[derive(Default, Serialize)]
struct Outcome {
    status: u8,
    /// Absent if the volume was only opened.
    found: Option<Report>,
    repairs: Vec<String>,
    after_repair: Option<Report>,
    /// Why the volume is beyond repair.
    failure: Option<String>,
    /// With `-v`, of the volume as it was last checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    statistics: Option<Statistics>,
}

struct Run<'a> {
    arguments: &'a Arguments,
    progress: Progress,
    outcome: Outcome,
}

impl Run<'_> {
    /// Prints for a person. Whether anyone reads it changes nothing.
    fn say(&self, text: impl std::fmt::Display) {
        if !self.arguments.json {
            let _ = write!(io::stdout(), "{text}");
        }
    }

    fn conclude(&self, text: &str) {
        self.say(format_args!(
            "{}: {text}\n",
            self.arguments.device.display()
        ));
    }

    fn tell(&mut self, repairs: Vec<String>) {
        for line in &repairs {
            self.say(format_args!("repair: {line}\n"));
        }
        self.outcome.repairs = repairs;
    }

    /// Opens the device, and returns it with whether it can be repaired.
    fn open(&self) -> Result<(Disk, Access)> {
        let Arguments {
            device,
            location,
            no,
            yes,
            preen,
            ..
        } = self.arguments;
        let access = if *no { Access::Read } else { Access::Write };
        let (error, fallback) = match location.open(device, access) {
            Ok(disk) => return Ok((disk, access)),
            Err(error) if *yes => return Err(error),
            // At boot the root is mounted already.
            Err(error) if error.is::<InUse>() && (*no || *preen) => (error, Access::Peek),
            Err(error) => (error, Access::Read),
        };
        let disk = location.open(device, fallback)?;
        let caveat = if fallback == Access::Peek {
            ", and what changes meanwhile looks damaged"
        } else {
            ""
        };
        eprintln!(
            "fsck.ssdfs_rs: {}: {error:#}; nothing is repaired{caveat}",
            device.display()
        );
        Ok((disk, fallback))
    }

    fn check(&mut self, opened: &ssdfs_core::Result<Volume>, read_data: bool) -> Result<Report> {
        let progress = self.progress.clone();
        match opened {
            Ok(volume) => {
                let settings = Settings {
                    read_data,
                    progress,
                };
                let mut report = check_with(volume, &settings);
                check_parity(volume, read_data, &self.progress, &mut report);
                self.outcome.statistics = self.arguments.verbose.then(|| Statistics::of(volume));
                Ok(report)
            }
            &Err(error) if error.is_damage() || error == Error::NotSsdfs => {
                let mut report = Report::default();
                report.add(
                    Kind::Recovery,
                    None,
                    format_args!("the volume cannot be opened: {error}"),
                );
                Ok(report)
            }
            &Err(error) => Err(error.into()),
        }
    }

    /// A marked volume has stopped, or would. Nobody may be there to run `-y`.
    fn may_repair(&self, report: &Report, is_marked: bool) -> bool {
        let Arguments {
            yes, preen, json, ..
        } = *self.arguments;
        if yes || preen || json || !io::stdin().is_terminal() {
            return yes || (preen && (is_marked || report.is_harmless()));
        }
        eprint!("Repair the volume? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer).is_ok() && matches!(answer.trim(), "y" | "Y" | "yes")
    }

    /// The way out is on a mount, so a run from a boot script must not fail the boot for it.
    fn conclude_overfull(&self, unattended: u8) -> u8 {
        self.conclude(
            "overfull; it takes nothing new until snapshots or files are deleted, or it is grown",
        );
        if self.arguments.yes || self.arguments.preen {
            unattended
        } else {
            UNCORRECTED
        }
    }

    /// Names a command that can still copy files, if there is one.
    fn last_resort(&self, device: &Arc<dyn Device>) -> Result<&'static str> {
        let has_root = |volume: Volume| volume.inode(View::LIVE, Ino::ROOT);
        let salvaged = repair::salvage(device.clone(), mkfs::now()?, &self.progress);
        if salvaged.and_then(|(volume, _)| has_root(volume)).is_ok() {
            return Ok("; try ssdfsctl recover");
        }
        let opened = Volume::open(device.clone(), machine::options());
        let advice = opened.and_then(has_root).map(|_| "; try ssdfsctl extract");
        Ok(advice.unwrap_or_default())
    }

    fn repair(&mut self, device: &Arc<dyn Device>, has_volume: bool) -> Result<u8> {
        match repair::repair(device.clone(), mkfs::now()?, &self.progress) {
            Ok(repairs) => self.tell(repairs),
            Err(error @ (Error::NotSsdfs | Error::Invalid(_))) if !has_volume => bail!("{error}"),
            Err(error @ Error::Unsupported(_)) => bail!("{error}"),
            Err(error @ Error::Io) => {
                self.conclude(
                    "the repair stopped at an I/O error; copy the device, and repair the copy",
                );
                self.outcome.failure = Some(error.to_string());
                return Ok(UNCORRECTED);
            }
            Err(error) => {
                let advice = self.last_resort(device)?;
                self.conclude(&format!("beyond repair: {error}{advice}"));
                self.outcome.failure = Some(error.to_string());
                return Ok(UNCORRECTED);
            }
        }
        let report = self.check(&Volume::open(device.clone(), machine::options()), true)?;
        self.say(&report);
        let status = if report.is_clean() {
            self.conclude(&format!("repaired, {}", usage(&report)));
            CORRECTED
        } else if report.kinds.is_empty() {
            self.conclude_overfull(CORRECTED)
        } else if report.live_kinds().is_empty() {
            self.conclude("a snapshot cannot be changed; ssdfsctl snapshot delete removes it");
            UNCORRECTED
        } else {
            let advice = self.last_resort(device)?;
            self.conclude(&format!("the problems above are beyond repair{advice}"));
            UNCORRECTED
        };
        self.outcome.after_repair = Some(report);
        Ok(status)
    }

    /// For `-p`, on a volume that opens and that nothing has marked.
    fn skip_check(&mut self, volume: &Volume, access: Access) -> Result<u8> {
        let Some(fallback) = volume.fallback() else {
            self.conclude("opens, and needs no check");
            return Ok(CLEAN);
        };
        if access != Access::Write {
            let logs = fallback.dropped_logs;
            self.conclude(&format!(
                "opens without its last {logs} logs or more, as the device has lost writes"
            ));
            return Ok(CLEAN);
        }
        let repairs = repair::record(volume).and_then(|repairs| volume.close().map(|()| repairs));
        self.tell(repairs.context("cannot write the superblock")?);
        self.conclude("opens, and needs no check");
        Ok(CORRECTED)
    }

    /// For a volume that has no problem, and perhaps notes.
    fn finish(&mut self, volume: &Volume, report: &Report, access: Access) -> Result<u8> {
        let may_write = access == Access::Write && (self.arguments.yes || self.arguments.preen);
        let mut status = CLEAN;
        if may_write && !report.notes.is_empty() {
            let repairs = repair::tidy(volume, &self.progress);
            self.tell(repairs.context("cannot write to the volume")?);
            status = CORRECTED;
        }
        if report.is_overfull {
            return Ok(self.conclude_overfull(status));
        }
        let verdict = if status == CLEAN { "clean" } else { "repaired" };
        self.conclude(&format!("{verdict}, {}", usage(report)));
        Ok(status)
    }

    fn run(&mut self) -> Result<u8> {
        let Arguments {
            yes, preen, force, ..
        } = *self.arguments;
        let (mut disk, access) = self.open()?;
        disk.reports = false;
        let contents = signatures::identify(&disk).ok().flatten();
        let contents = contents.filter(|name| *name != signatures::OURS);
        // What an unknown feature has stored would look like damage.
        if let Ok((anchor, _)) = find_anchor(&disk) {
            anchor.features.check_writable()?;
        }
        let short = Short::of(&disk);
        let device = disk.into_device();
        let opened = Volume::open(device.clone(), machine::options());
        let is_marked = opened.as_ref().is_ok_and(is_marked);
        match (&opened, contents) {
            // Logs of an earlier volume can lie under another file system.
            (Err(Error::NotSsdfs), Some(contents)) => bail!("it holds {contents}"),
            (Err(Error::NotSsdfs), None) if !(force && (yes || has_spare_anchor(&*device))) => bail!(
                "{}; if one has lost both anchors, -f -y rebuilds it and ssdfsctl recover copies its files",
                Error::NotSsdfs
            ),
            (Ok(volume), _) if preen && !force && !is_marked && short.is_none() => {
                return self.skip_check(volume, access);
            }
            _ => {}
        }
        let has_volume = !matches!(opened, Err(Error::NotSsdfs));
        let mut report = self.check(&opened, force)?;
        if let Some(short) = short {
            report.add(Kind::Recovery, None, short);
        }
        self.say(&report);
        self.outcome.found = Some(report.clone());
        if let (Ok(volume), true) = (&opened, report.kinds.is_empty()) {
            return self.finish(volume, &report, access);
        }
        drop(opened);
        if access == Access::Write && self.may_repair(&report, is_marked) {
            return self.repair(&device, has_volume);
        }
        if let Some(short) = short {
            self.conclude(&format!(
                "not whole; ssdfsctl recover copies its files; {}",
                short.advice()
            ));
            return Ok(UNCORRECTED);
        }
        // Without -f, the next run may not find what this one has.
        let flags = if force { "-f -y" } else { "-y" };
        self.conclude(&format!(
            "not clean; fsck.ssdfs_rs {flags} repairs it while it is unmounted"
        ));
        Ok(UNCORRECTED)
    }
}

/// Whether a fault has marked the volume for a check, or the next mount would.
fn is_marked(volume: &Volume) -> bool {
    let has_lost_much = volume.fallback().is_some_and(|it| it.is_beyond_window);
    volume.admin().health().needs_check || has_lost_much || volume.failure().is_some()
}

fn has_spare_anchor(device: &dyn Device) -> bool {
    matches!(spare_anchor(device), Ok(Some(_)))
}

fn usage(report: &Report) -> String {
    let (used, capacity) = (Size(report.used_bytes), Size(report.capacity_bytes));
    format!(
        "{} inodes, {} snapshots, {used} of {capacity} used",
        report.inodes, report.snapshots
    )
}

fn main() -> ExitCode {
    manual::MANUAL.write_if_asked(Arguments::command);
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() {
                USAGE_ERROR
            } else {
                CLEAN
            }
            .into();
        }
    };
    let mut run = Run {
        arguments: &arguments,
        progress: Progress::on_terminal(),
        outcome: Outcome::default(),
    };
    match run.run() {
        Ok(status) => run.outcome.status = status,
        Err(error) => {
            eprintln!("fsck.ssdfs_rs: {}: {error:#}", arguments.device.display());
            return OPERATIONAL_ERROR.into();
        }
    }
    if let Some(statistics) = &run.outcome.statistics {
        run.say(statistics);
    }
    if arguments.json {
        let _ = serde_json::to_writer_pretty(io::stdout(), &run.outcome)
            .map(|()| writeln!(io::stdout()));
    }
    run.outcome.status.into()
}
