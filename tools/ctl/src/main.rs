// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl`: inspects and looks after volumes.

#![deny(unsafe_code)]

mod backup;
mod defrag;
mod du;
mod dump;
mod extract;
mod fsync;
mod fuse;
mod identity;
mod manual;
mod mount;
mod parity;
mod probe;
mod quota;
mod recover;
mod resize;
mod scrub;
mod snapshot;
mod status;
mod top;
mod walk;

use clap::{CommandFactory, Parser, Subcommand};
use ssdfs_fuse::daemon::Daemon;
use ssdfs_fuse::uapi;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

/// Inspect and look after ssdfs_rs volumes
#[derive(Parser)]
#[command(name = "ssdfsctl", version)]
enum Command {
    /// Mount a volume through FUSE, with no kernel module
    #[command(long_about = fuse::DESCRIPTION)]
    Mount(fuse::Arguments),
    /// Show a volume's space, compression, writes, wear and faults
    Status(status::Arguments),
    /// Show the files and the programs that have cost the most flash since the mount
    #[command(long_about = top::DESCRIPTION)]
    Top(top::Arguments),
    /// Show what files take on flash, after compression
    #[command(long_about = du::DESCRIPTION)]
    Du(du::Arguments),
    /// Show or set whether syncs below a folder are durable, or only ordered
    #[command(long_about = fsync::DESCRIPTION)]
    Fsync(fsync::Arguments),
    /// Take, compare and return to snapshots, or try an update out
    #[command(subcommand)]
    Snapshot(snapshot::Action),
    /// Write a snapshot, or its changes since another, as a stream
    Send(backup::Send),
    /// Make a snapshot of each stream on standard input, whole or not at all
    Receive(backup::Receive),
    /// Show or set the quotas of users, groups and projects
    #[command(subcommand)]
    Quota(quota::Action),
    /// Grow or shrink a volume
    Resize(resize::Arguments),
    /// Grow a volume for x-systemd.growfs, and end with the status of an ExecCondition=
    #[command(hide = true)]
    Growfs { point: PathBuf },
    /// Verify all checksums, repair from parity, and name the damaged files and snapshots
    Scrub(scrub::Arguments),
    /// Rewrite files, so that they take less space and are read with fewer requests
    #[command(long_about = defrag::DESCRIPTION)]
    Defrag(defrag::Arguments),
    /// Set the label, the UUID or the reserve for root, or turn features on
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

fn run(command: Command, daemon: &mut Daemon) -> anyhow::Result<ExitCode> {
    let out = &mut io::stdout().lock();
    match command {
        Command::Mount(arguments) => return fuse::run(&arguments, daemon),
        Command::Status(arguments) => status::run(&arguments, out),
        Command::Top(arguments) => top::run(&arguments, out),
        Command::Du(arguments) => du::run(&arguments, out),
        Command::Fsync(arguments) => fsync::run(&arguments, out),
        Command::Snapshot(action) => snapshot::run(&action, out),
        Command::Send(arguments) => backup::send(&arguments, out),
        Command::Receive(arguments) => backup::receive(&arguments),
        Command::Quota(action) => quota::run(&action, out),
        Command::Resize(arguments) => resize::run(&arguments, out),
        Command::Growfs { point } => return Ok(resize::grow_for_systemd(&point, out)),
        Command::Scrub(arguments) => scrub::run(&arguments, out),
        Command::Defrag(arguments) => defrag::run(&arguments, out),
        Command::Tune(arguments) => identity::tune(&arguments),
        Command::Identify(arguments) => identity::identify(&arguments, out),
        Command::Extract(arguments) => extract::run(&arguments),
        Command::Recover(arguments) => recover::run(&arguments, out),
        Command::Dump(arguments) => dump::run(&arguments, out),
        Command::Probe(arguments) => probe::run(&arguments, out),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    manual::MANUAL.write_if_asked(Command::command);
    let command = match fuse::from_fstab(|word| word.to_str().is_some_and(Command::has_subcommand))
    {
        Some(words) => Command::parse_from(words),
        None => Command::parse(),
    };
    // It outlives the last message, which it may have to pass on.
    let mut daemon = Daemon::default();
    run(command, &mut daemon).unwrap_or_else(|error| {
        if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
            eprintln!("ssdfsctl: {error:#}");
        }
        ExitCode::FAILURE
    })
}
