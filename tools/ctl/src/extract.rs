// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl extract`.

use crate::mount::{about, unmounted};
use crate::snapshot;
use anyhow::{ensure, Result};
use ssdfs_common::tree::{export, Exported};
use ssdfs_common::Access;
use ssdfs_core::View;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The image file or unmounted device
    image: PathBuf,
    /// Where the files go; it is created, or has to be empty
    dir: PathBuf,
    /// Copy this snapshot instead of the live volume
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let volume = about(&arguments.image, || {
        unmounted(&arguments.image, Access::Read)
    })?;
    let view = match &arguments.snapshot {
        Some(name) => snapshot::find(&volume, name)?,
        None => View::LIVE,
    };
    conclude(&export(&volume, view, &arguments.dir)?)
}

/// Tells what was left out, and fails if damage was the cause.
pub fn conclude(outcome: &Exported) -> Result<()> {
    for (count, what) in [
        (outcome.lost_owners, "owners, with their set-ID bits"),
        (outcome.lost_devices, "device files"),
        (outcome.lost_xattrs, "extended attributes"),
    ] {
        if count > 0 {
            eprintln!("ssdfsctl: {what}: {count} left out, for lack of root or of support");
        }
    }
    for message in &outcome.damaged {
        eprintln!("ssdfsctl: {message}");
    }
    ensure!(
        outcome.damaged.is_empty(),
        "the files above are damaged, and are missing or incomplete; all others were copied"
    );
    Ok(())
}
