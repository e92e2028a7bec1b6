// SPDX-License-Identifier: GPL-2.0

//! Mounting and unmounting: by the system call for root, and through `fusermount3` for others.

use crate::options::Options;
use anyhow::{ensure, Context, Result};
use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use rustix::fs::FileType;
use rustix::mount::{fsopen, mount, unmount, FsOpenFlags, MountFlags, UnmountFlags};
use rustix::process::{getegid, geteuid};
use ssdfs_common::disk::mounts::{self, MountEntry};
use ssdfs_core::FileBlock;
use std::ffi::CString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

const SUBTYPE: &str = "ssdfs_rs";
const DEVICE: &str = "/dev/fuse";
/// Enough that a sync or a slow read holds up no other program.
const THREADS: usize = 4;

/// Whether the kernel is to check permissions.
///
/// Otherwise only the user who has mounted the volume can enter it, who could as well write to the
/// image. Checks would only keep them from root's files, and from the top directory of a new volume.
pub fn checks_permissions(options: &Options) -> bool {
    geteuid().is_root() || options.allows_others || options.checks_permissions
}

fn open_device() -> Result<File> {
    if !Path::new(DEVICE).exists() {
        // Naming the type has the kernel load its module. Opening the device says if that failed.
        let _ = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC);
    }
    let opened = File::options().read(true).write(true).open(DEVICE);
    opened.context("cannot open /dev/fuse, which the kernel's module 'fuse' provides")
}

/// Fails if no FUSE mount can be made.
pub fn check_possible() -> Result<()> {
    open_device().map(drop)
}

fn config() -> Config {
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    config
}

/// Mounts `source` at `point`. With `is_block`, which only root can ask for, the kernel claims the
/// device, passes `sync` on if it can, and has `umount` wait for the daemon.
pub fn attach<F: Filesystem>(
    files: F,
    (source, point): (&Path, &Path),
    options: &Options,
    is_block: bool,
) -> Result<Session<F>> {
    if !geteuid().is_root() {
        return attach_as_user(files, (source, point), options);
    }
    let device = open_device()?;
    let mut data = format!(
        "fd={},rootmode={:o},user_id=0,group_id={},default_permissions,allow_other",
        device.as_raw_fd(),
        FileType::Directory.as_raw_mode(),
        getegid().as_raw(),
    );
    let mut kind = format!("fuse.{SUBTYPE}");
    if is_block {
        kind = format!("fuseblk.{SUBTYPE}");
        // The default is less than the sectors of some devices.
        data += &format!(",blksize={}", FileBlock::SIZE);
    }
    mount(source, point, kind, options.flags, &*CString::new(data)?)?;
    let session = Session::from_fd(files, device.into(), SessionACL::All, config());
    // The failure has closed the device, so this cannot wait for an answer.
    Ok(session.inspect_err(|_| _ = unmount(point, UnmountFlags::DETACH))?)
}

fn attach_as_user<F: Filesystem>(
    files: F,
    (source, point): (&Path, &Path),
    options: &Options,
) -> Result<Session<F>> {
    let has = |flag| options.flags.contains(flag);
    let wanted = [
        (true, MountOption::FSName(source.to_string_lossy().into())),
        (true, MountOption::Subtype(SUBTYPE.into())),
        (has(MountFlags::NOATIME), MountOption::NoAtime),
        (has(MountFlags::RDONLY), MountOption::RO),
        (has(MountFlags::NOEXEC), MountOption::NoExec),
        (has(MountFlags::SYNCHRONOUS), MountOption::Sync),
        (has(MountFlags::DIRSYNC), MountOption::DirSync),
        (checks_permissions(options), MountOption::DefaultPermissions),
    ];
    let mut config = config();
    config.mount_options = wanted
        .into_iter()
        .filter(|it| it.0)
        .map(|it| it.1)
        .collect();
    if options.allows_others {
        config.acl = SessionACL::All;
    }
    Session::new(files, point, &config).map_err(|error| {
        let hint = match error.kind() {
            std::io::ErrorKind::NotFound => ": install fuse3, or try as root",
            _ => "",
        };
        anyhow::anyhow!("{}{hint}", error.to_string().trim_end())
    })
}

/// The mount that shows at `point`.
pub fn mount_at(point: &Path) -> Option<MountEntry> {
    mounts::all()
        .ok()?
        .into_iter()
        .rfind(|it| it.point == point)
}

/// Has the kernel pass on what mappings have stored to `mount`, unless another mount hides it.
pub fn write_back(mount: &MountEntry) {
    if mount_at(&mount.point).as_ref() == Some(mount) {
        // In another process, for the reason that `detach` has. If it fails, nothing else can help.
        let _ = Command::new("sync").arg("-f").arg(&mount.point).status();
    }
}

/// Takes `mount` out of the tree, even if it is in use, unless that would hit another mount.
pub fn detach(mount: &MountEntry) -> Result<()> {
    if mount_at(&mount.point).as_ref() != Some(mount) {
        return Ok(());
    }
    // Another process does it. This one would wait for its own answer, for ever if it were killed.
    let (program, flags) = match geteuid().is_root() {
        true => ("umount", "-l"),
        false => ("fusermount3", "-uz"),
    };
    let status = Command::new(program).arg(flags).arg(&mount.point).status();
    let status = status.with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program} failed");
    Ok(())
}
