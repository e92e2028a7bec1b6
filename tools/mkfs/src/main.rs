// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs`: makes a volume.

#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use clap::Parser;
use ssdfs_common::machine;
use ssdfs_common::mkfs::{self, Request};
use ssdfs_common::text::{escape, parse_size, Size};
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{View, Volume};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use uuid::Uuid;

/// Make an ssdfs_rs volume on a block device or in an image file
#[derive(Parser)]
#[command(name = "mkfs.ssdfs_rs", version, args_override_self = true)]
struct Arguments {
    /// The block device or image file
    device: PathBuf,
    /// How much of it to use, as in 512M or 2GiB; an image is created or extended to this size
    #[arg(value_parser = parse_size)]
    size: Option<u64>,
    /// Overwrite a file system or partition table
    #[arg(short, long)]
    force: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// The label, of up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The UUID [default: a random one]
    #[arg(short = 'U', long)]
    uuid: Option<Uuid>,
    /// Do not discard the old contents
    #[arg(short = 'K', long)]
    no_discard: bool,
    /// The erase block size, from 128K to 2G [default: from the device's limits and size]
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size)]
    erase_size: Option<u64>,
    /// Fill the volume with a copy of this directory
    #[arg(short, long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Give every copied file this owner and group, as in 0:0
    #[arg(long, value_name = "UID:GID", requires = "root", value_parser = parse_owner)]
    owner: Option<(u32, u32)>,
}

fn parse_owner(text: &str) -> Result<(u32, u32), &'static str> {
    let numbers = text.split_once(':');
    numbers
        .and_then(|(uid, gid)| Some((uid.parse().ok()?, gid.parse().ok()?)))
        .ok_or("give two numbers, as in 0:0")
}

fn summary(volume: &Volume) -> Result<String> {
    let (identity, geometry) = (volume.admin().identity(), volume.admin().geometry());
    let free = volume.usage(View::LIVE)?.free_blocks * BLOCK_SIZE as u64;
    Ok(format!(
        "Label:         {}\nUUID:          {}\nSize:          {}\nErase blocks:  {} of {}\n\
         Available:     {} before compression\n",
        escape(identity.label()),
        Uuid::from_bytes(identity.uuid),
        Size(geometry.size()),
        geometry.pebs,
        Size(geometry.peb_size),
        Size(free),
    ))
}

fn run(arguments: &Arguments) -> Result<()> {
    let uuid = arguments.uuid.unwrap_or_else(Uuid::new_v4);
    let label = arguments.label.as_deref().unwrap_or_default();
    let request = Request {
        size: arguments.size,
        erase_size: arguments.erase_size,
        identity: Identity::new(uuid.into_bytes(), label.as_bytes())?,
        now: mkfs::now()?,
        force: arguments.force,
        discard: !arguments.no_discard,
        options: machine::options(),
    };
    let volume = match &arguments.root {
        Some(root) => mkfs::format_from(&arguments.device, &request, root, arguments.owner)?,
        None => mkfs::format(&arguments.device, &request)?,
    };
    volume.close().context("cannot write the volume")?;
    if !arguments.quiet {
        // The volume is made, whether or not anyone reads this.
        let _ = io::stdout().write_all(summary(&volume)?.as_bytes());
    }
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Arguments = ssdfs_common::manual::parse();
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mkfs.ssdfs_rs: {}: {error:#}", arguments.device.display());
            ExitCode::FAILURE
        }
    }
}
