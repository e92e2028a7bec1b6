// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl tune` and `identify`: the label, the UUID and the features.

use crate::mount::{about, change, explain, Mount, Opened};
use crate::parity;
use anyhow::{ensure, Result};
use rustix::fs::{fsetxattr, syncfs, XattrFlags};
use ssdfs_common::disk::{announce, Location};
use ssdfs_common::features::{bits, parse_feature, parse_reserve, set_reserve};
use ssdfs_common::text::parse_uuid;
use ssdfs_common::Access;
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::offline::{peek_anchor, DELTAS};
use ssdfs_core::{Feature, RootReserve, Volume};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use uuid::Uuid;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("changes").required(true).multiple(true))]
pub struct Tune {
    /// A mount point, a device or an image file
    target: PathBuf,
    #[command(flatten)]
    location: Location,
    /// The new label, of up to 64 bytes
    #[arg(short = 'L', long, group = "changes")]
    label: Option<OsString>,
    /// The new UUID, or "random"; the volume has to be unmounted
    #[arg(short = 'U', long, group = "changes", value_parser = parse_uuid)]
    uuid: Option<Uuid>,
    /// Turn parity on for good, and rewrite what has none; run it again if it is interrupted
    #[arg(long, group = "changes")]
    parity: bool,
    /// Let new writes be stored as deltas against other blocks; older versions then refuse the volume
    #[arg(long, group = "changes")]
    deltas: bool,
    /// Turn features on for good: encrypt, verity, quota, casefold (from the next mount on)
    #[arg(short = 'O', long, group = "changes", value_name = "NAMES", value_delimiter = ',', value_parser = parse_feature)]
    features: Vec<Feature>,
    /// The percentage of the space that only root can fill
    #[arg(short = 'm', long, group = "changes", value_name = "PERCENT", value_parser = parse_reserve)]
    reserve: Option<RootReserve>,
}

#[derive(clap::Args)]
pub struct Identify {
    /// The device or image file, which may be mounted
    device: PathBuf,
    #[command(flatten)]
    location: Location,
}

/// The change has been made, so this is no failure.
fn warn_if_unannounced(announced: io::Result<()>) {
    if let Err(error) = announced {
        eprintln!("ssdfsctl: cannot tell udev, so /dev/disk may keep the old links: {error}");
    }
}

fn set_mounted_reserve(mount: &Mount, reserve: RootReserve) -> Result<()> {
    // Any other folder would take the attribute, to no effect.
    let is_root = mount.directory.metadata()?.ino() == Ino::ROOT.0;
    ensure!(
        is_root,
        "the reserve is the whole volume's: name its mount point"
    );
    let (name, value) = (RootReserve::ATTRIBUTE, reserve.to_string());
    fsetxattr(
        &mount.directory,
        name,
        value.as_bytes(),
        XattrFlags::empty(),
    )
    .map_err(explain)?;
    Ok(syncfs(&mount.directory)?)
}

impl Tune {
    fn label(&self) -> Option<&[u8]> {
        self.label.as_deref().map(OsStrExt::as_bytes)
    }

    fn apply_mounted(&self, mount: &Mount) -> Result<()> {
        ensure!(
            self.uuid.is_none(),
            "a mounted volume keeps its UUID: unmount it, and name its device"
        );
        if let Some(label) = self.label() {
            let checked = Identity::new([0; 16], label)?;
            mount.set_label(checked.label()).map_err(explain)?;
            warn_if_unannounced(mount.announce());
        }
        if self.deltas {
            mount.enable_deltas().map_err(explain)?;
        }
        if !self.features.is_empty() {
            mount.enable_features(&self.features).map_err(explain)?;
        }
        if let Some(reserve) = self.reserve {
            set_mounted_reserve(mount, reserve)?;
        }
        if self.parity {
            parity::add_mounted(mount)?;
        }
        Ok(())
    }

    fn apply_unmounted(&self, volume: &Volume) -> Result<()> {
        let old = volume.admin().identity();
        let uuid = self.uuid.map_or(old.uuid, Uuid::into_bytes);
        let new = Identity::new(uuid, self.label().unwrap_or(old.label()))?;
        change(volume, || {
            if new != old {
                volume.admin().set_identity(new)?;
                warn_if_unannounced(announce(&self.target));
            }
            if self.deltas {
                volume.admin().enable_features(DELTAS)?;
            }
            if !self.features.is_empty() {
                volume.admin().enable_features(bits(&self.features))?;
            }
            if let Some(reserve) = self.reserve {
                set_reserve(volume, reserve)?;
            }
            if self.parity {
                parity::add(volume)?;
            }
            Ok(())
        })
    }
}

pub fn tune(tune: &Tune) -> Result<()> {
    about(&tune.target, || {
        match Opened::new(&tune.target, tune.location, Access::Write)? {
            Opened::Mounted(mount, _) => tune.apply_mounted(&mount),
            Opened::Unmounted(volume) => tune.apply_unmounted(&volume),
        }
    })
}

/// A label as blkid encodes it, which is how `LABEL=` looks for it in `/dev/disk/by-label`.
fn encode(label: &[u8]) -> String {
    let hex = |byte: u8| format!("\\x{byte:02x}");
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for it in chunk.valid().chars() {
            if it.is_alphanumeric() || "#+-.:=@_".contains(it) || it >= '\u{a0}' {
                text.push(it);
            } else {
                text.extend(it.to_string().bytes().map(hex));
            }
        }
        text.extend(chunk.invalid().iter().copied().map(hex));
    }
    text
}

pub fn identify(Identify { device, location }: &Identify, out: &mut dyn Write) -> Result<()> {
    let (anchor, _) = about(device, || {
        Ok(peek_anchor(&location.open(device, Access::Peek)?)?)
    })?;
    let uuid = Uuid::from_bytes(anchor.identity.uuid);
    let label = encode(anchor.identity.label());
    writeln!(out, "ID_FS_TYPE=ssdfs_rs\nID_FS_USAGE=filesystem")?;
    writeln!(out, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
    if !label.is_empty() {
        writeln!(out, "ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}")?;
    }
    Ok(())
}
