// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl snapshot clone`: a snapshot's files in a folder of the live volume, where they can be
//! changed.

use super::{missing, parse_name};
use crate::mount::ioctl::unpadded;
use crate::mount::{about, explain, Mount};
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{renameat_with, syncfs, RenameFlags, CWD};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(clap::Args)]
pub struct Arguments {
    /// The snapshot
    #[arg(value_parser = parse_name)]
    name: String,
    /// A new folder on the snapshot's mounted volume
    dir: PathBuf,
}

/// Mounts the snapshot where nobody else sees it, for as long as the descriptor is open.
fn mount_aside(device: &Path, name: &str) -> rustix::io::Result<OwnedFd> {
    let context = mount::fsopen("ssdfs_rs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_set_string(&context, "source", device)?;
    mount::fsconfig_set_string(&context, "snapshot", name)?;
    mount::fsconfig_set_flag(&context, "ro")?;
    mount::fsconfig_create(&context)?;
    mount::fsmount(
        &context,
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::empty(),
    )
}

pub fn run(Arguments { name, dir }: &Arguments) -> Result<()> {
    about(dir, || {
        ensure!(
            dir.symlink_metadata().is_err(),
            "it exists: name a new folder"
        );
        let dir = std::path::absolute(dir)?;
        let mount = Mount::open(dir.parent().unwrap_or(&dir))?;
        ensure!(
            !mount.is_fuse(),
            "a FUSE mount cannot do this: use the module"
        );
        let snapshots = mount.snapshots(0).map_err(explain)?;
        ensure!(
            snapshots
                .iter()
                .any(|it| unpadded(&it.name) == name.as_bytes()),
            missing(name)
        );
        let device = Path::new("/dev").join(mount.device_name()?);
        let snapshot = mount_aside(&device, name)
            .map_err(explain)
            .context("cannot mount the snapshot")?;

        // It gets its name once it is whole.
        let mut partial = dir.clone().into_os_string();
        partial.push(".partial");
        let leftover = "a folder of that name and .partial is in the way: delete it";
        ensure!(fs::symlink_metadata(&partial).is_err(), leftover);
        // It uses `copy_file_range`, and so shares the blocks.
        let mut copy = Command::new("cp");
        copy.args([
            "--archive",
            "--reflink=auto",
            "--no-target-directory",
            "/proc/self/fd/0/.",
        ]);
        if !copy
            .arg(&partial)
            .stdin(snapshot)
            .status()
            .context("cannot run cp")?
            .success()
        {
            let _ = fs::remove_dir_all(&partial);
            bail!("cp has failed, and nothing is kept");
        }
        syncfs(&mount.directory)?;
        renameat_with(CWD, &partial, CWD, &dir, RenameFlags::NOREPLACE)?;
        Ok(syncfs(&mount.directory)?)
    })
}
