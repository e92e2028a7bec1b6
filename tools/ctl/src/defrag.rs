// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl defrag`.

use crate::mount::{about, explain, ioctl, shown};
use crate::uapi;
use crate::walk::{self, sync, Visitor};
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use serde::Serialize;
use ssdfs_common::progress::Progress;
use ssdfs_common::text::Size;
use ssdfs_core::{FileBlock, ZstdLevel};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

/// What `--help` and the manual page say.
pub const DESCRIPTION: &str = "\
Rewrite files, so that they take less space and are read with fewer requests

It rewrites only the parts that have diffs, lie in compressed runs that are partly dead, or lie \
scattered. That wears the flash, so it first says about how much it will write. Contents and times \
stay as they are. Files may be in use, and it can be stopped at any moment.

Blocks that files share, by reflinks or deduplication, stay shared. Those that a snapshot has are \
left alone, unless --unshare is given.

In a folder it takes all regular files, and follows neither symbolic links nor other mounts.";

#[derive(clap::Args)]
pub struct Arguments {
    /// Files and folders of mounted volumes
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Compress with zstd at this level, from 1 to 19, and rewrite whatever that makes smaller
    #[arg(short, long, value_parser = parse_level)]
    level: Option<ZstdLevel>,
    /// Write nothing, and say what it would cost and gain
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Rewrite blocks that snapshots have too, which are then stored twice
    #[arg(long)]
    unshare: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_level(text: &str) -> Result<ZstdLevel, String> {
    let (low, high) = ZstdLevel::NUMBERS.into_inner();
    let level = text.parse().ok().and_then(ZstdLevel::new);
    level.ok_or_else(|| format!("zstd has the levels {low} to {high}"))
}

/// `*_bytes` are the files' own, unless they say otherwise.
#[derive(Default, Serialize)]
struct Report {
    dry_run: bool,
    files: u64,
    checked_bytes: u64,
    rewritten_files: u64,
    rewritten_bytes: u64,
    /// What the device is sent for those.
    flash_bytes: u64,
    /// The space that they give back, and take.
    freed_bytes: u64,
    added_bytes: u64,
    /// What is left as it is, and why.
    snapshot_bytes: u64,
    no_space_bytes: u64,
    errors: Vec<String>,
}

/// One walk over all files.
struct Pass<'a> {
    flags: u32,
    zstd_level: u32,
    progress: &'a Progress,
    report: Report,
}

impl Visitor for Pass<'_> {
    fn complain(&mut self, path: &Path, error: anyhow::Error) {
        self.report
            .errors
            .push(format!("{}: {error:#}", shown(path)));
    }

    fn file(&mut self, file: &File, path: &Path) -> Result<()> {
        let (mut block, before) = (0, self.report.rewritten_bytes);
        self.report.files += 1;
        loop {
            let step = match ioctl::defrag(file, block, self.flags, self.zstd_level) {
                Ok(step) => step,
                Err(errno @ (Errno::PERM | Errno::ROFS | Errno::NOTTY)) => {
                    return about(path, || Err(explain(errno)))
                }
                Err(Errno::IO) => {
                    break self.complain(path, anyhow!("it cannot be read: try ssdfsctl scrub"))
                }
                Err(errno) => break self.complain(path, errno.into()),
            };
            let report = &mut self.report;
            report.checked_bytes += step.blocks * FileBlock::SIZE;
            report.rewritten_bytes += step.rewritten_blocks * FileBlock::SIZE;
            report.snapshot_bytes += step.snapshot_blocks * FileBlock::SIZE;
            report.no_space_bytes += step.no_space_blocks * FileBlock::SIZE;
            report.flash_bytes += step.written_bytes;
            report.freed_bytes += step.freed_bytes;
            report.added_bytes += step.added_bytes;
            self.progress.advance(step.blocks * FileBlock::SIZE);
            block = step.block;
            if block == 0 {
                break;
            }
        }
        self.report.rewritten_files += u64::from(self.report.rewritten_bytes > before);
        Ok(())
    }
}

fn walk(arguments: &Arguments, mode: u32, progress: &Progress) -> Result<Report> {
    let mut pass = Pass {
        flags: mode
            | if arguments.unshare {
                uapi::DEFRAG_UNSHARE
            } else {
                0
            },
        zstd_level: arguments.level.map_or(0, |level| level.get().into()),
        progress,
        report: Report::default(),
    };
    walk::walk(&arguments.paths, &mut pass)?;
    Ok(pass.report)
}

fn count_files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

fn print(report: &Report, out: &mut dyn Write) -> Result<()> {
    let tense = |past, conditional| if report.dry_run { conditional } else { past };
    let (checked, files) = (Size(report.checked_bytes), count_files(report.files));
    if report.rewritten_bytes == 0 {
        writeln!(
            out,
            "Checked {checked} in {files}, and found nothing to rewrite."
        )?;
    } else {
        writeln!(
            out,
            "{} {} of {checked}, in {} of {files}, for {} of writes to flash.",
            tense("Rewrote", "Would rewrite"),
            Size(report.rewritten_bytes),
            report.rewritten_files,
            Size(report.flash_bytes)
        )?;
        let effect = match report.freed_bytes >= report.added_bytes {
            true => tense("freed", "would free"),
            false => tense("took a further", "would take a further"),
        };
        writeln!(
            out,
            "That {effect} {}.",
            Size(report.freed_bytes.abs_diff(report.added_bytes))
        )?;
    }
    if report.snapshot_bytes > 0 {
        let size = Size(report.snapshot_bytes);
        writeln!(
            out,
            "Snapshots have {size} that only --unshare rewrites, and then stores twice."
        )?;
    }
    Ok(())
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    // What is still dirty has no place yet that could be judged.
    sync(&arguments.paths)?;
    let estimate = walk(arguments, uapi::DEFRAG_ESTIMATE, &Progress::default())?;
    if !arguments.json && !arguments.dry_run && estimate.flash_bytes > 0 {
        writeln!(
            out,
            "This will write up to about {} to flash.",
            Size(estimate.flash_bytes)
        )?;
        out.flush()?;
    }
    let progress = Progress::on_terminal();
    let (phase, mode) = match arguments.dry_run {
        true => ("Trying", uapi::DEFRAG_DRY_RUN),
        false => ("Rewriting", 0),
    };
    progress.begin(phase, estimate.checked_bytes);
    let report = walk(arguments, mode, &progress);
    progress.clear();
    let report = Report {
        dry_run: arguments.dry_run,
        ..report?
    };
    sync(&arguments.paths)?;
    if arguments.json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else {
        print(&report, out)?;
        report
            .errors
            .iter()
            .for_each(|error| eprintln!("ssdfsctl: {error}"));
    }
    ensure!(
        report.no_space_bytes == 0,
        "there was no room to rewrite {}: delete files or snapshots, and run this again",
        Size(report.no_space_bytes)
    );
    ensure!(
        report.errors.is_empty(),
        "{} could not be done",
        count_files(report.errors.len() as u64)
    );
    Ok(())
}
