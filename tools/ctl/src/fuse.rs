// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl mount`.

use anyhow::{Context, Result};
use ssdfs_common::disk::Location;
use ssdfs_fuse::daemon::{self, Daemon};
use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

/// What `--help` and the manual page say.
pub const DESCRIPTION: &str = "\
Mount a volume through FUSE, with no kernel module

It returns once the volume is mounted, and a daemon then serves it until `umount DIR`, or \
`fusermount3 -u DIR` for a user. SIGTERM, SIGINT and SIGHUP unmount it too. The daemon reports \
faults to the system's log.

An image needs no root. Such a mount is private to its user, and checks no permissions. In fstab, \
the type is fuse.ssdfs_rs.

The options are those of the module, such as compress=, commit= and snapshot=NAME; ro, nosuid, \
nodev, noexec, sync and dirsync; and allow_other and default_permissions, as for any FUSE mount. \
partition= and offset= are the flags of those names, for fstab. \
Where the kernel does not pass sync on to the daemon, as for an image, each change is written \
before its call returns. The option nowritethrough turns that off, and then only fsync and commit= \
make changes durable.";

#[derive(clap::Args)]
pub struct Arguments {
    /// Mount options, with commas between them
    #[arg(short, long)]
    options: Vec<String>,
    /// Serve it from this process, and report faults on standard error
    #[arg(short, long)]
    foreground: bool,
    /// Be the copy that goes into the background
    #[arg(long, hide = true)]
    daemon: bool,
    /// The block device or image file
    device: PathBuf,
    /// The directory to mount it at
    dir: PathBuf,
    #[command(flatten)]
    location: Location,
}

/// For a line in fstab, `mount.fuse3` runs the program that the type names as `PROGRAM DEVICE DIR
/// -o OPTIONS`. This makes that a command line with `mount` in it.
pub fn from_fstab(is_command: impl Fn(&OsString) -> bool) -> Option<Vec<OsString>> {
    let mut words: Vec<_> = env::args_os().collect();
    let [_, device, _, flag, _] = &words[..] else {
        return None;
    };
    (flag == "-o" && !is_command(device)).then(|| {
        words.insert(1, "mount".into());
        words
    })
}

pub fn run(arguments: &Arguments, daemon: &mut Daemon) -> Result<ExitCode> {
    let Arguments { device, dir, .. } = arguments;
    let Location { partition, offset } = arguments.location;
    let mut options = arguments.options.clone();
    options.extend(partition.map(|number| format!("partition={number}")));
    options.extend(offset.map(|bytes| format!("offset={bytes}")));
    let options = options.join(",");
    if !arguments.foreground && !arguments.daemon {
        let mut copy = Command::new(env::current_exe().context("cannot find this program")?);
        copy.args(["mount", "--daemon", &format!("--options={options}"), "--"]);
        return daemon::launch(copy.args([device, dir]));
    }
    ssdfs_fuse::serve(device, dir, &options, || match arguments.daemon {
        true => daemon.detach(),
        false => Ok(()),
    })?;
    Ok(ExitCode::SUCCESS)
}
