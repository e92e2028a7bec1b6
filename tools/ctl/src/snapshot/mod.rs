// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl snapshot`.

mod clone;
mod plan;

use crate::backup;
use crate::mount::ioctl::unpadded;
use crate::mount::{about, change, explain, Opened};
use crate::uapi::LIST_HELD_BYTES;
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use serde::Serialize;
use ssdfs_common::disk::Location;
use ssdfs_common::text::{escape, Size};
use ssdfs_common::{mkfs, Access};
use ssdfs_core::format::snapshot::{is_valid_name, MAX_SNAPSHOTS};
use ssdfs_core::{Error, View, Volume};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Sync the volume, and keep it as it is under a name
    Create(Named),
    /// Show the snapshots, oldest first, with the space that each alone holds
    List {
        /// A mount point, a device or an image file
        target: PathBuf,
        #[command(flatten)]
        location: Location,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot; its space follows in the background
    Delete(Named),
    /// List the paths that differ between two snapshots: added (+), removed (-) or changed (M)
    Diff(backup::Diff),
    /// Make the volume what it was in a snapshot, and drop all changes since
    ///
    /// It has to be unmounted, unless this waits for the next mount.
    Rollback(plan::Rollback),
    /// Return to a snapshot unless one of the next boots is confirmed
    Trial(plan::Trial),
    /// End a trial, and keep the volume as it is
    Confirm(plan::Confirm),
    /// Make a writable copy of a snapshot in a new folder, which shares its data
    Clone(clone::Arguments),
    /// Make such a folder the whole volume, at the next boot or read-write mount
    Switch(plan::Switch),
    /// Show the rollback, the trial or the switch that is planned
    Plan {
        #[command(flatten)]
        target: plan::Target,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Drop what is planned
    Cancel(plan::Target),
    /// Count a boot, and do what is planned; the initramfs runs this on the root's device
    Boot(plan::Target),
}

#[derive(clap::Args)]
pub struct Named {
    /// A mount point, a device or an image file
    target: PathBuf,
    /// The snapshot's name
    #[arg(value_parser = parse_name)]
    name: String,
    #[command(flatten)]
    location: Location,
}

#[derive(Serialize)]
struct Listed {
    name: String,
    /// Seconds since 1970.
    time: i64,
    /// Unknown to those who lack `CAP_SYS_ADMIN`.
    held_bytes: Option<u64>,
}

pub fn parse_name(name: &str) -> Result<String, &'static str> {
    let valid = is_valid_name(name.as_bytes()).then(|| name.into());
    valid.ok_or("use 1 to 64 letters, digits or -_.:+@")
}

pub fn missing(name: &str) -> anyhow::Error {
    anyhow!("there is no snapshot {name:?}: see 'ssdfsctl snapshot list'")
}

fn taken(name: &str) -> anyhow::Error {
    anyhow!("there is a snapshot {name:?} already: delete it, or choose another name")
}

fn planned(name: &str) -> anyhow::Error {
    anyhow!("a rollback to {name:?} is planned: confirm the trial, or cancel it")
}

fn no_room() -> anyhow::Error {
    anyhow!("no space left: a snapshot sets room aside for deleting its files, so free some")
}

/// The view of the snapshot `name`, or without one the live volume.
pub fn view(volume: &Volume, name: Option<&str>) -> Result<View> {
    name.map_or(Ok(View::LIVE), |name| find(volume, name))
}

/// The view of the snapshot `name`.
pub fn find(volume: &Volume, name: &str) -> Result<View> {
    let view = volume.admin().open_view(name.as_bytes());
    view.map_err(|_| missing(name))
}

fn create(
    Named {
        target,
        name,
        location,
    }: &Named,
) -> Result<()> {
    match Opened::new(target, *location, Access::Write)? {
        Opened::Mounted(mount, _) => mount.create_snapshot(name).map_err(|errno| match errno {
            Errno::EXIST => taken(name),
            Errno::INVAL => anyhow!("a volume has at most {MAX_SNAPSHOTS} snapshots: delete one"),
            Errno::NOSPC => no_room(),
            Errno::BUSY => anyhow!("the volume is frozen: thaw it first"),
            other => explain(other),
        }),
        Opened::Unmounted(volume) => {
            let now = mkfs::now()?;
            ensure!(find(&volume, name).is_err(), taken(name));
            change(&volume, || {
                match volume.admin().create_snapshot(name.as_bytes(), now) {
                    Err(Error::NoSpace) => Err(no_room()),
                    created => Ok(created?),
                }
            })
        }
    }
}

fn delete(
    Named {
        target,
        name,
        location,
    }: &Named,
) -> Result<()> {
    match Opened::new(target, *location, Access::Write)? {
        Opened::Mounted(mount, _) => {
            let is_planned = || {
                mount
                    .plan()
                    .is_ok_and(|it| unpadded(&it.name) == name.as_bytes())
            };
            mount.delete_snapshot(name).map_err(|errno| match errno {
                Errno::BUSY if is_planned() => planned(name),
                Errno::NOENT => missing(name),
                Errno::BUSY => anyhow!("the snapshot {name:?} is mounted: unmount it first"),
                other => explain(other),
            })
        }
        Opened::Unmounted(volume) => {
            find(&volume, name)?;
            change(&volume, || {
                match volume.admin().delete_snapshot(name.as_bytes()) {
                    Err(Error::PLANNED) => Err(planned(name)),
                    deleted => Ok(deleted?),
                }
            })
        }
    }
}

fn list(target: &Path, location: Location) -> Result<Vec<Listed>> {
    match Opened::new(target, location, Access::Read)? {
        Opened::Mounted(mount, _) => {
            let (found, has_bytes) = match mount.snapshots(LIST_HELD_BYTES) {
                Err(Errno::PERM) => (mount.snapshots(0), false),
                found => (found, true),
            };
            let listed = found.map_err(explain)?.into_iter().map(|it| Listed {
                name: escape(unpadded(&it.name)),
                time: it.seconds,
                held_bytes: has_bytes.then_some(it.held_bytes),
            });
            Ok(listed.collect())
        }
        Opened::Unmounted(volume) => {
            let (snapshots, held) = (volume.admin().snapshots()?, volume.admin().space_held()?);
            let listed = snapshots.iter().zip(held).map(|(it, (_, bytes))| Listed {
                name: escape(it.name()),
                time: it.time.seconds,
                held_bytes: Some(bytes),
            });
            Ok(listed.collect())
        }
    }
}

fn print(snapshots: &[Listed], out: &mut dyn Write) -> Result<()> {
    /// The last second that has a four-digit year.
    const LAST: i64 = 253_402_300_799;
    writeln!(out, "{:20}  {:>10}  NAME", "TAKEN", "HELD")?;
    for it in snapshots {
        let time = UNIX_EPOCH + Duration::from_secs(it.time.clamp(0, LAST) as u64);
        let held = it.held_bytes.map_or("-".into(), |it| Size(it).to_string());
        let time = humantime::format_rfc3339_seconds(time);
        writeln!(out, "{time}  {held:>10}  {}", it.name)?;
    }
    Ok(())
}

pub fn run(action: &Action, out: &mut dyn Write) -> Result<()> {
    match action {
        Action::Create(named) => about(&named.target, || create(named)),
        Action::Delete(named) => about(&named.target, || delete(named)),
        Action::Diff(arguments) => backup::diff(arguments, out),
        Action::Rollback(arguments) => plan::roll_back(arguments),
        Action::Trial(arguments) => plan::trial(arguments),
        Action::Confirm(arguments) => plan::confirm(arguments, out),
        Action::Clone(arguments) => clone::run(arguments),
        Action::Switch(arguments) => plan::switch(arguments),
        Action::Plan { target, json } => plan::show(target, *json, out),
        Action::Cancel(target) => plan::cancel(target),
        Action::Boot(target) => plan::boot(target, out),
        Action::List {
            target,
            location,
            json,
        } => {
            let snapshots = about(target, || list(target, *location))?;
            if !json {
                return print(&snapshots, out);
            }
            Ok(writeln!(out, "{}", serde_json::to_string(&snapshots)?)?)
        }
    }
}
