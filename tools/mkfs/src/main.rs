// SPDX-License-Identifier: GPL-2.0

//! `mkfs.ssdfs_rs`: makes a volume.

#![forbid(unsafe_code)]

mod archive;
mod contents;
mod fit;
mod manual;
mod summary;

use anyhow::{ensure, Result};
use clap::{CommandFactory, Parser};
use contents::Contents;
use ssdfs_common::features::{self, parse_feature, parse_reserve};
use ssdfs_common::machine;
use ssdfs_common::mkfs::{self, Choices, Request};
use ssdfs_common::text::{parse_size, parse_uuid};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Feature, Layout, RootReserve};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use summary::Summary;
use uuid::Uuid;

/// Make an ssdfs_rs volume on a block device or in an image file
#[derive(Parser)]
#[command(name = "mkfs.ssdfs_rs", version, args_override_self = true)]
struct Arguments {
    /// The block device or image file
    device: PathBuf,
    /// How much of it to use, as in 512M or 2GiB; an image is created or extended to this size.
    /// With --root, min is the least that the files fit in, which is the default for a new image
    #[arg(value_parser = parse_wanted_size)]
    size: Option<WantedSize>,
    /// Overwrite a file system or partition table
    #[arg(short, long, visible_short_alias = 'F')]
    force: bool,
    /// Write nothing, and show what would be made
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// The label, of up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The UUID, or "random" [default: random]
    #[arg(short = 'U', long, value_parser = parse_uuid)]
    uuid: Option<Uuid>,
    /// Do not discard the old contents
    #[arg(short = 'K', long)]
    no_discard: bool,
    /// The block size, which is always 4096
    #[arg(short, long = "block-size", value_name = "SIZE", value_parser = parse_block_size)]
    block_size: Option<u64>,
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
    /// Fill the volume with a copy of this directory, or with the files of this tar archive, which
    /// gzip or zstd may have compressed; - reads one from standard input
    #[arg(short, long, visible_short_alias = 'd', value_name = "DIR|TAR")]
    root: Option<PathBuf>,
    /// Give every copied file this owner and group, as in 0:0
    #[arg(long, value_name = "UID:GID", requires = "root", value_parser = parse_owner)]
    owner: Option<(u32, u32)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WantedSize {
    Bytes(u64),
    /// The least that the contents fit in.
    Min,
}

fn parse_wanted_size(text: &str) -> Result<WantedSize, String> {
    match text {
        "min" => Ok(WantedSize::Min),
        _ => parse_size(text).map(WantedSize::Bytes),
    }
}

fn parse_block_size(text: &str) -> Result<u64, &'static str> {
    let size = parse_size(text).ok().filter(|it| *it == BLOCK_SIZE as u64);
    size.ok_or("a block always has 4096 bytes; -e sets the erase block")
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
    ensure!(
        Feature::CaseFolding.is_in(bits),
        "-E encoding_flags needs -O casefold"
    );
    Ok(bits.with(Feature::STRICT_NAMES))
}

/// Makes the volume, or with `-n` works out what it would be.
fn make(arguments: &Arguments, mut request: Request, choices: &Choices) -> Result<Summary> {
    let (device, is_min) = (&arguments.device, arguments.size == Some(WantedSize::Min));
    let finish = |volume| {
        if let Some(reserve) = arguments.reserve {
            features::set_reserve(&volume, reserve)?;
        }
        Summary::closing(&volume)
    };
    let Some(root) = &arguments.root else {
        ensure!(
            !is_min,
            "the size min is that of the files of --root: name those, or give a size"
        );
        return match arguments.dry_run {
            true => Summary::planned(device, &request, choices, 0),
            false => finish(mkfs::make(device, &request, choices)?),
        };
    };
    let is_new = device
        .metadata()
        .map_or(true, |it| it.is_file() && it.len() == 0);
    let fits_contents = is_min || is_new && request.size.is_none();
    let stamping = mkfs::stamping(&request, arguments.owner);
    let contents = Contents::open(root, device, stamping, fits_contents)?;
    if arguments.dry_run {
        let stored = match fits_contents {
            true => fit::choose_size(device, &mut request, choices, &contents)?,
            false => fit::measure_as_asked(device, &request, choices, &contents)?,
        };
        return Summary::planned(device, &request, choices, stored);
    }
    finish(match fits_contents {
        true => fit::make_smallest(device, request, choices, &contents)?,
        false => mkfs::make_filled(device, &request, choices, |volume| contents.copy_to(volume))?,
    })
}

fn run(arguments: &Arguments) -> Result<()> {
    let uuid = arguments.uuid.unwrap_or_else(Uuid::new_v4);
    let label = arguments.label.as_deref().unwrap_or_default();
    let request = Request {
        size: match arguments.size {
            Some(WantedSize::Bytes(size)) => Some(size),
            _ => None,
        },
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
    let summary = make(arguments, request, &choices)?;
    let text = match (arguments.json, arguments.quiet) {
        (true, _) => format!("{}\n", summary.json()),
        (false, true) => String::new(),
        (false, false) => summary.text(&choices)?,
    };
    // The volume is made, whether or not anyone reads this.
    let _ = io::stdout().write_all(text.as_bytes());
    Ok(())
}

fn main() -> ExitCode {
    manual::MANUAL.write_if_asked(Arguments::command);
    let arguments = Arguments::parse();
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mkfs.ssdfs_rs: {}: {error:#}", arguments.device.display());
            ExitCode::FAILURE
        }
    }
}
