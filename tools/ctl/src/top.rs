// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl top`: the files and the programs that have cost the most flash.

use crate::mount::ioctl::unpadded;
use crate::mount::{about, explain, mount_point, Mount};
use crate::uapi;
use anyhow::Result;
use serde::Serialize;
use ssdfs_common::disk::Location;
use ssdfs_common::text::{escape, Size};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);
/// As many as fit a screen of 24 lines.
const SHOWN_FILES: usize = 11;
const SHOWN_PROGRAMS: usize = 6;

/// What `--help` and the manual page say.
pub const DESCRIPTION: &str = "\
Show the files and the programs that have cost the most flash since the mount

The bytes are those sent to the device: after compression, and with the padding that syncs caused. \
Paths are from the volume's root. It needs CAP_SYS_ADMIN, as it shows the names of all users' files.";

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, or the device or image file that is mounted there
    mount: PathBuf,
    /// Report once, instead of every two seconds
    #[arg(long)]
    once: bool,
    /// Print JSON with every row, one line for each report
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Cost {
    bytes: u64,
    padding_bytes: u64,
    syncs: u64,
    missed_bytes: u64,
}

#[derive(Serialize)]
struct Program {
    name: String,
    pid: u32,
    uid: u32,
    #[serde(flatten)]
    cost: Cost,
}

#[derive(Default, Serialize)]
struct File {
    path: String,
    #[serde(flatten)]
    cost: Cost,
    programs: Vec<Program>,
}

#[derive(Default, Serialize)]
struct Top {
    metadata_bytes: u64,
    migration_bytes: u64,
    checkpoint_bytes: u64,
    programs: Vec<Program>,
    files: Vec<File>,
}

impl From<&uapi::Cost> for Program {
    fn from(entry: &uapi::Cost) -> Self {
        Self {
            name: match unpadded(&entry.program) {
                [] => "?".into(),
                name => escape(name),
            },
            pid: entry.pid,
            uid: entry.uid,
            cost: Cost {
                bytes: entry.bytes,
                padding_bytes: entry.padding_bytes,
                syncs: entry.syncs,
                missed_bytes: entry.missed_bytes,
            },
        }
    }
}

impl File {
    fn add(&mut self, program: Program) {
        self.cost.bytes += program.cost.bytes;
        self.cost.padding_bytes += program.cost.padding_bytes;
        self.cost.syncs += program.cost.syncs;
        self.cost.missed_bytes += program.cost.missed_bytes;
        self.programs.push(program);
    }
}

impl Top {
    /// A newer module may know more kinds.
    fn of(mut entries: Vec<uapi::Cost>) -> Self {
        let (mut top, mut files) = (Self::default(), BTreeMap::<_, File>::new());
        entries.sort_by_key(|entry| Reverse(entry.bytes));
        for entry in &entries {
            match entry.kind {
                uapi::COST_METADATA => top.metadata_bytes = entry.bytes,
                uapi::COST_MIGRATION => top.migration_bytes = entry.bytes,
                uapi::COST_CHECKPOINTS => top.checkpoint_bytes = entry.bytes,
                uapi::COST_PROGRAM => top.programs.push(entry.into()),
                uapi::COST_FILE => {
                    let is_cut = entry.flags & uapi::COST_PATH_CUT != 0;
                    let start = if is_cut { "..." } else { "" };
                    let path = format!("{start}{}", escape(unpadded(&entry.path)));
                    files.entry(path).or_default().add(entry.into());
                }
                _ => {}
            }
        }
        top.files = Vec::from_iter(files.into_iter().map(|(path, file)| File { path, ..file }));
        top.files.sort_by_key(|file| Reverse(file.cost.bytes));
        top
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = self.padding_bytes * 100 / self.bytes.max(1);
        write!(
            f,
            "{:>10} {percent:>6}% {:>8}",
            Size(self.bytes),
            self.syncs
        )
    }
}

impl fmt::Display for Top {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const COSTS: &str = "     FLASH PADDING    SYNCS";
        let programs = Size(self.programs.iter().map(|it| it.cost.bytes).sum());
        let [metadata, migration, checkpoints] = [
            self.metadata_bytes,
            self.migration_bytes,
            self.checkpoint_bytes,
        ]
        .map(Size);
        writeln!(
            f,
            "Since the mount: {programs} for files, {metadata} for other metadata,"
        )?;
        writeln!(
            f,
            "{migration} for migration, {checkpoints} for checkpoints"
        )?;
        writeln!(
            f,
            "\n{COSTS}  {:<18} {:>8} {:>6}",
            "PROGRAM", "LAST PID", "USER"
        )?;
        for it in self.programs.iter().take(SHOWN_PROGRAMS) {
            writeln!(
                f,
                "{}  {:<18} {:>8} {:>6}",
                it.cost, it.name, it.pid, it.uid
            )?;
        }
        writeln!(f, "\n{COSTS}  {:<18} FILE", "PROGRAM")?;
        self.files.iter().take(SHOWN_FILES).try_for_each(|file| {
            let programs = match &file.programs[..] {
                [first, _, ..] => format!("{} +{}", first.name, file.programs.len() - 1),
                only => only.iter().map(|it| &it.name[..]).collect(),
            };
            writeln!(f, "{}  {programs:<18} {}", file.cost, file.path)
        })
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    loop {
        // Opened each time, so that watching does not keep the volume from being unmounted.
        let read = || {
            let point = mount_point(&arguments.mount, Location::default())?;
            let mount = Mount::open(point.as_ref().unwrap_or(&arguments.mount))?;
            mount.costs().map_err(explain)
        };
        let top = Top::of(about(&arguments.mount, read)?);
        if arguments.json {
            writeln!(out, "{}", serde_json::to_string(&top)?)?;
        } else {
            let clears = !arguments.once && io::stdout().is_terminal();
            write!(out, "{}{top}", if clears { "\x1b[H\x1b[2J" } else { "" })?;
        }
        if arguments.once {
            return Ok(());
        }
        std::thread::sleep(INTERVAL);
    }
}
