// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl recover`.

use crate::mount::about;
use anyhow::{ensure, Result};
use ssdfs_common::progress::Progress;
use ssdfs_common::tree::export;
use ssdfs_common::{mkfs, repair, Access, Disk};
use ssdfs_core::View;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The image file or unmounted device, which is only read
    device: PathBuf,
    /// Where the files go; it is created, or has to be empty
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let Arguments { device, dir, json } = arguments;
    // The scan can take long, so this is not left to the export.
    let is_used = dir
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some());
    ensure!(
        !is_used,
        "{} is not empty: name a new directory",
        dir.display()
    );
    let (volume, repairs) = about(device, || {
        let device = Disk::open(device, Access::Read)?.into_device();
        Ok(repair::salvage(
            device,
            mkfs::now()?,
            &Progress::on_terminal(),
        )?)
    })?;
    let outcome = export(&volume, View::LIVE, dir)?;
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
    crate::extract::conclude(&outcome)
}
