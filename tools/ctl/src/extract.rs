// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl extract`.

use crate::mount::{about, suggest_recover, unmounted};
use crate::snapshot;
use anyhow::{ensure, Result};
use ssdfs_common::disk::Location;
use ssdfs_common::tree::{export_part, Exported, Selection};
use ssdfs_common::Access;
use ssdfs_core::format::inode::Ino;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The image file or unmounted device
    image: PathBuf,
    /// Where the files go; it is created, or has to be empty
    dir: PathBuf,
    /// Copy only these files and folders of the volume, each to the same path below DIR
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Copy this snapshot instead of the live volume
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    #[command(flatten)]
    location: Location,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let image = &arguments.image;
    let volume = about(image, || unmounted(image, arguments.location, Access::Read))?;
    let view = snapshot::view(&volume, arguments.snapshot.as_deref())?;
    about(image, || {
        volume.inode(view, Ino::ROOT).map_err(suggest_recover)
    })?;
    let selection = Selection::of(&volume, view, &arguments.paths)?;
    conclude(&export_part(&volume, view, &selection, &arguments.dir)?)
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
