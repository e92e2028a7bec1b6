// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs`: makes a volume.

#![forbid(unsafe_code)]

mod summary;

use anyhow::{Context, Result};
use clap::Parser;
use ssdfs_common::features::{self, parse_feature, parse_reserve};
use ssdfs_common::machine;
use ssdfs_common::mkfs::{self, Choices, Request};
use ssdfs_common::text::parse_size;
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::{Feature, Layout, RootReserve};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use summary::summary;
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
    /// Choose erase blocks that suit this size, which the volume will be grown to
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    grow_to: Option<u64>,
    /// Write parity, from which a lost flash page is rebuilt [default: with erase blocks from 1M]
    #[arg(long, overrides_with = "no_parity")]
    parity: bool,
    /// Write no parity
    #[arg(long)]
    no_parity: bool,
    /// Survive the loss of one physical erase block in 4, 8 or 16, for that share of the space;
    /// -e is then the size of a physical one, up to 16M
    #[arg(long, value_name = "N", conflicts_with = "no_parity", value_parser = parse_members)]
    raid: Option<u32>,
    /// What every write is padded to: 4K or 16K [default: 16K on SD and eMMC, else 4K]
    #[arg(long = "page-size", value_name = "SIZE", value_parser = parse_page_size)]
    aligns_logs: Option<bool>,
    /// Never store a block as a delta against others
    #[arg(long)]
    no_deltas: bool,
    /// Turn features on: encrypt, verity, quota, casefold
    #[arg(short = 'O', long, value_name = "NAMES", value_delimiter = ',', value_parser = parse_feature)]
    features: Vec<Feature>,
    /// With casefold: refuse names that are not UTF-8 in folders that ignore case
    #[arg(short = 'E', value_name = "OPTION", value_parser = ["encoding_flags=strict"])]
    extended: Option<String>,
    /// The percentage of the space that only root can fill [default: 0]
    #[arg(short = 'm', long, value_name = "PERCENT", value_parser = parse_reserve)]
    reserve: Option<RootReserve>,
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

fn parse_members(text: &str) -> Result<u32, &'static str> {
    let members = text.parse().ok().filter(|it| Layout::raid(*it).is_some());
    members.ok_or("give 4, 8 or 16")
}

/// Whether the size is that of a NAND page.
fn parse_page_size(text: &str) -> Result<bool, &'static str> {
    match parse_size(text) {
        Ok(4096) => Ok(false),
        Ok(16384) => Ok(true),
        _ => Err("give 4K or 16K"),
    }
}

fn chosen_features(arguments: &Arguments) -> Result<Features> {
    let bits = features::bits(&arguments.features);
    if arguments.extended.is_none() {
        return Ok(bits);
    }
    anyhow::ensure!(
        Feature::CaseFolding.is_in(bits),
        "-E encoding_flags needs -O casefold"
    );
    Ok(bits.with(Feature::STRICT_NAMES))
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
    let choices = Choices {
        grow_to: arguments.grow_to,
        parity: (arguments.parity || arguments.no_parity).then_some(arguments.parity),
        raid: arguments.raid,
        aligns_logs: arguments.aligns_logs,
        lacks_deltas: arguments.no_deltas,
        features: chosen_features(arguments)?,
    };
    let device = &arguments.device;
    let volume = match &arguments.root {
        Some(root) => mkfs::make_from(device, &request, &choices, root, arguments.owner)?,
        None => mkfs::make(device, &request, &choices)?,
    };
    if let Some(reserve) = arguments.reserve {
        features::set_reserve(&volume, reserve)?;
    }
    volume.close().context("cannot write the volume")?;
    if !arguments.quiet {
        // The volume is made, whether or not anyone reads this.
        let _ = io::stdout().write_all(summary(&volume, &choices)?.as_bytes());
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
