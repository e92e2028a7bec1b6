// SPDX-License-Identifier: GPL-2.0

//! The volume that a command names: mounted, or on a device or in an image.

pub mod ioctl;

use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use ssdfs_common::disk::mounts::{self, MountEntry};
use ssdfs_common::disk::{announce, announce_folder, EmmcLife, Location, Short};
use ssdfs_common::text::escape;
use ssdfs_common::{Access, Disk};
use ssdfs_core::offline::peek_anchor;
use ssdfs_core::{Error, Volume};
use ssdfs_fuse::control;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path as it is safe to print.
pub fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Runs `work`, and names `path` in its error.
pub fn about<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    work().with_context(|| shown(path))
}

/// The folder through which to reach the volume that `target` names, if that is mounted.
pub fn mount_point(target: &Path, location: Location) -> Result<Option<PathBuf>> {
    if target.is_dir() {
        ensure!(
            location.is_default(),
            "it is a directory: --partition and --offset are for a device or an image"
        );
        return Ok(Some(target.into()));
    }
    // A loop device or a daemon may show only a part of it, and that is not what was named.
    let is_enclosing = || {
        let found = Disk::open(target, Access::Peek).map(|disk| peek_anchor(&disk));
        matches!(found, Ok(Err(Error::NotSsdfs | Error::Invalid(_))))
    };
    let point = location.is_default().then(|| mounts::point_of(target));
    Ok(point.flatten().filter(|_| !is_enclosing()))
}

/// Passes `disk` on, with a warning if it lacks the end of its volume.
pub fn warn_if_short(path: &Path, disk: Disk) -> Disk {
    if let Some(short) = Short::of(&disk) {
        eprintln!("ssdfsctl: {}: {short}", shown(path));
    }
    disk
}

/// Opens the volume on a device or in an image, read-only so far.
pub fn unmounted(path: &Path, location: Location, access: Access) -> Result<Volume> {
    let disk = warn_if_short(path, location.open(path, access)?);
    disk.into_volume().map_err(suggest_recover)
}

/// A volume, whether or not it is mounted.
pub enum Opened {
    /// With the folder through which it was reached.
    Mounted(Mount, PathBuf),
    Unmounted(Volume),
}

impl Opened {
    /// Reaches the volume at `target` through its mount, or else opens it for `access`.
    pub fn new(target: &Path, location: Location, access: Access) -> Result<Self> {
        Ok(match mount_point(target, location)? {
            Some(point) => Self::Mounted(Mount::open(&point)?, point),
            None => Self::Unmounted(unmounted(target, location, access)?),
        })
    }
}

/// Says what is left to try, where a volume is too damaged for a command.
pub fn suggest_recover(error: Error) -> anyhow::Error {
    match error.is_damage() {
        true => anyhow!("{error}: ssdfsctl recover copies what is left"),
        false => error.into(),
    }
}

/// Runs `change` in a read-write mount of its own.
pub fn change(volume: &Volume, change: impl FnOnce() -> Result<()>) -> Result<()> {
    volume.make_writable(true)?;
    let changed = change();
    let closed = volume.close();
    changed.and(closed.map_err(Into::into))
}

/// Says what to do about the errors that any ioctl can give.
pub fn explain(errno: Errno) -> anyhow::Error {
    anyhow!(match errno {
        Errno::PERM => "this needs CAP_SYS_ADMIN: try as root",
        Errno::ROFS => "it is mounted read-only: name a read-write mount of the live volume",
        Errno::NOTTY => "the loaded module is older than this tool: upgrade it",
        Errno::IO =>
            "the volume has failed: see dmesg or syslog, then unmount it and run fsck.ssdfs_rs -f -y",
        other => return other.into(),
    })
}

/// What serves a mount.
enum Server {
    /// The module, with the block device's folder in sysfs.
    Module(PathBuf),
    /// The daemon of `ssdfsctl mount`, with its device or image.
    Daemon(PathBuf),
}

/// A directory of a mounted volume.
pub struct Mount {
    /// Takes the ioctls.
    pub directory: File,
    server: Server,
}

impl Mount {
    /// Opens `path`, and checks that it is on ssdfs_rs.
    pub fn open(path: &Path) -> Result<Self> {
        let metadata = path.metadata()?;
        ensure!(
            metadata.is_dir(),
            "it is not a directory: mount the volume, and name its mount point"
        );
        Ok(Self {
            server: Self::server(&metadata)?,
            directory: File::open(path)?,
        })
    }

    /// Checks that the file with `metadata` is on ssdfs_rs.
    pub fn check(metadata: &Metadata) -> Result<()> {
        Self::server(metadata).map(drop)
    }

    fn server(metadata: &Metadata) -> Result<Server> {
        let numbered = |device| format!("{}:{}", major(device), minor(device));
        let mut number = numbered(metadata.dev());
        let mounts = mounts::all().context("cannot list the mounts")?;
        Ok(match mounts.into_iter().find(|it| it.number == number) {
            Some(mount) if mount.is_fuse() => Server::Daemon(mount.source),
            Some(mount) if mount.kind == "ssdfs_rs" => {
                // A snapshot has a made-up number, and the device only as its source.
                let source = mount.source.metadata().ok();
                if let Some(source) = source.filter(|_| major(metadata.dev()) == 0) {
                    number = numbered(source.rdev());
                }
                Server::Module(Path::new("/sys/dev/block").join(number))
            }
            Some(MountEntry { kind, .. }) => {
                bail!("it is on {kind}, not ssdfs_rs: name a volume's mount point")
            }
            None => bail!("it is not on ssdfs_rs: name a volume's mount point"),
        })
    }

    pub fn is_fuse(&self) -> bool {
        matches!(self.server, Server::Daemon(_))
    }

    /// The kernel's name for the device, or the image's own.
    pub fn device_name(&self) -> Result<String> {
        let path = match &self.server {
            Server::Module(block) => block.canonicalize(),
            Server::Daemon(source) => Ok(source.clone()),
        };
        let path = path.context("cannot find its device: is /sys mounted?")?;
        Ok(shown(path.file_name().unwrap_or_default().as_ref()))
    }

    /// One of the volume's numbers in sysfs.
    pub fn number(&self, name: &str) -> Result<u64> {
        let text = self.text(name)?;
        let text = text.with_context(|| format!("the volume has no number {name:?}"))?;
        Ok(text.trim().parse()?)
    }

    /// The text of one of the volume's files in sysfs, unless the module is too old to have it.
    /// A daemon has no such files, and is asked instead.
    pub fn text(&self, name: &str) -> Result<Option<String>> {
        if self.is_fuse() {
            return match control::ask(&self.directory, name, &[]) {
                Err(Errno::NOENT) => Ok(None),
                text => Ok(Some(String::from_utf8(text.map_err(explain)?)?)),
            };
        }
        let folder = Path::new("/sys/fs/ssdfs_rs").join(self.device_name()?);
        let path = folder.join(name);
        about(&path, || match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => Ok(Some(text?)),
        })
    }

    /// The size of the device.
    pub fn device_size(&self) -> Result<u64> {
        match &self.server {
            Server::Module(block) => {
                let path = block.join("size");
                let sectors = about(&path, || {
                    Ok(fs::read_to_string(&path)?.trim().parse::<u64>()?)
                });
                Ok(sectors? * 512)
            }
            Server::Daemon(_) => self.number(control::DISK_BYTES),
        }
    }

    /// Has udev look at its device again.
    pub fn announce(&self) -> io::Result<()> {
        match &self.server {
            Server::Module(block) => announce_folder(block),
            Server::Daemon(source) => announce(source),
        }
    }

    /// Whether the module has it on a zoned device.
    pub fn is_zoned(&self) -> bool {
        let Server::Module(block) = &self.server else {
            return false;
        };
        // A partition has no queue, and is never zoned.
        fs::read_to_string(block.join("queue/zoned")).is_ok_and(|it| it.trim() == "host-managed")
    }

    /// What the device says of its own wear, if it is an eMMC.
    pub fn emmc_life(&self) -> Option<EmmcLife> {
        match &self.server {
            Server::Module(block) => EmmcLife::in_folder(block),
            Server::Daemon(source) => EmmcLife::of_device(source),
        }
    }
}
