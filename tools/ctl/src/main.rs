// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl`: inspects and looks after volumes.

#![deny(unsafe_code)]

#[macro_use]
extern crate zerocopy_derive;

mod dump;
mod extract;
mod identity;
mod mount;
mod probe;
mod recover;
mod resize;
mod scrub;
mod snapshot;
mod status;
#[path = "../../../include/uapi/ssdfs_rs.rs"]
mod uapi;

use clap::Parser;
use std::io::{self, ErrorKind};
use std::process::ExitCode;

/// Inspect and look after ssdfs_rs volumes
#[derive(Parser)]
#[command(name = "ssdfsctl", version)]
enum Command {
    /// Show a mounted volume's space, compression, writes and wear
    Status(status::Arguments),
    /// Take, list, delete or return to snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Action),
    /// Grow or shrink a volume
    Resize(resize::Arguments),
    /// Verify a mounted volume's checksums, and name the damaged files
    Scrub(scrub::Arguments),
    /// Set the label or the UUID
    Tune(identity::Tune),
    /// Print the type, the UUID and the label as udev properties
    Identify(identity::Identify),
    /// Copy the files of an image or an unmounted device to a directory
    Extract(extract::Arguments),
    /// Copy what is left of a damaged volume to a directory, if need be from its logs alone
    Recover(recover::Arguments),
    /// Show the superblock, erase blocks, logs or inodes of an unmounted volume
    Dump(dump::Arguments),
    /// Find a device's erase block size by timing it
    Probe(probe::Arguments),
}

fn main() -> ExitCode {
    let out = &mut io::stdout().lock();
    let result = match ssdfs_common::manual::parse() {
        Command::Status(arguments) => status::run(&arguments, out),
        Command::Snapshot(action) => snapshot::run(&action, out),
        Command::Resize(arguments) => resize::run(&arguments, out),
        Command::Scrub(arguments) => scrub::run(&arguments, out),
        Command::Tune(arguments) => identity::tune(&arguments),
        Command::Identify(arguments) => identity::identify(&arguments, out),
        Command::Extract(arguments) => extract::run(&arguments),
        Command::Recover(arguments) => recover::run(&arguments, out),
        Command::Dump(arguments) => dump::run(&arguments, out),
        Command::Probe(arguments) => probe::run(&arguments, out),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
        eprintln!("ssdfsctl: {error:#}");
    }
    ExitCode::FAILURE
}
