// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl recover`.

use crate::mount::{about, shown, warn_if_short};
use anyhow::{anyhow, ensure, Result};
use ssdfs_common::disk::{find_volumes, Location, Partitioned};
use ssdfs_common::progress::Progress;
use ssdfs_common::tree::{export_part, Selection};
use ssdfs_common::{machine, mkfs, repair, Access, Disk};
use ssdfs_core::{View, Volume};
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
    /// The image file or unmounted device, which is only read
    device: PathBuf,
    /// Where the files go; it is created, or has to be empty
    dir: PathBuf,
    /// Copy only these files and folders of the volume, each to the same path below DIR
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    location: Location,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// Names the volumes that start further in, if there are any.
fn enclosed(device: &Path) -> Option<String> {
    let starts = find_volumes(&mut Disk::open(device, Access::Read).ok()?);
    let flags = Vec::from_iter(starts.iter().map(|start| format!("--offset {start}")));
    (!flags.is_empty()).then(|| format!("there are volumes at {}", flags.join(", ")))
}

fn open(device: &Path, location: Location) -> Result<Disk> {
    let opened = location.open_damaged(device);
    let table = opened
        .as_ref()
        .err()
        .and_then(|it| it.downcast_ref::<Partitioned>());
    let Some(table) = table.filter(|table| !table.has_volume) else {
        return opened;
    };
    if let Some(enclosed) = enclosed(device) {
        return Err(anyhow!("{table}\n{enclosed}"));
    }
    // The table may have been made over the volume by mistake.
    eprintln!("ssdfsctl: {}: {table}", shown(device));
    eprintln!("ssdfsctl: no partition is seen to hold a volume, so this looks under the table");
    let whole = Location {
        offset: Some(0),
        ..location
    };
    whole.open_damaged(device)
}

/// A volume that has been repaired in memory.
struct Salvaged {
    volume: Volume,
    repairs: Vec<String>,
    /// Whether a short dump lacks the records that would tell which files it has lost.
    has_unknown_losses: bool,
}

fn salvage(path: &Path, location: Location) -> Result<Salvaged> {
    let disk = warn_if_short(path, open(path, location)?);
    let (is_short, device) = (disk.missing_bytes() > 0, disk.into_device());
    let salvaged = repair::salvage(device.clone(), mkfs::now()?, &Progress::on_terminal());
    let (volume, repairs) = salvaged.map_err(|error| {
        match location.is_default().then(|| enclosed(path)).flatten() {
            Some(enclosed) => anyhow!("{error}: {enclosed}"),
            None => error.into(),
        }
    })?;
    let may_be_stale = repairs.iter().any(|it| it == repair::MAY_BE_STALE);
    Ok(Salvaged {
        volume,
        repairs,
        has_unknown_losses: is_short
            && (may_be_stale || Volume::open(device, machine::options()).is_err()),
    })
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let Arguments {
        device, dir, json, ..
    } = arguments;
    // The scan can take long, so this is not left to the export.
    let is_used = dir
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some());
    ensure!(
        !is_used,
        "{} is not empty: name a new directory",
        dir.display()
    );
    let Salvaged {
        volume,
        repairs,
        has_unknown_losses,
    } = about(device, || salvage(device, arguments.location))?;
    let selection = Selection::of(&volume, View::LIVE, &arguments.paths)?;
    let outcome = export_part(&volume, View::LIVE, &selection, dir)?;
    if *json {
        let report = serde_json::json!({
            "repairs": repairs,
            "names": outcome.names,
            "lost_owners": outcome.lost_owners,
            "lost_devices": outcome.lost_devices,
            "lost_xattrs": outcome.lost_xattrs,
            "damaged": outcome.damaged,
        });
        writeln!(out, "{report:#}")?;
    } else {
        repairs
            .iter()
            .try_for_each(|line| writeln!(out, "in memory: {line}"))?;
        writeln!(out, "copied {} names to {}", outcome.names, dir.display())?;
    }
    let concluded = crate::extract::conclude(&outcome);
    ensure!(
        !has_unknown_losses,
        "all that the dump has was copied, but its missing end was in use: any file may be \
         missing, older, or have zeros in places"
    );
    concluded
}
