// SPDX-License-Identifier: GPL-2.0

//! The commands for what a volume is to do at its next mount.

use super::{missing, parse_name, taken};
use crate::mount::{about, change, explain, shown, Opened};
use anyhow::{anyhow, ensure, Context, Result};
use rustix::io::Errno;
use serde_json::json;
use ssdfs_common::disk::Location;
use ssdfs_common::text::escape;
use ssdfs_common::Access;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{platform, Error, Occasion, Plan, Plans, Volume};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use zerocopy::IntoBytes;

#[derive(clap::Args)]
pub struct Target {
    /// A mount point, a device or an image file
    target: PathBuf,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Kept {
    /// A folder that stays as it is then: a path on the mount, or from the volume's root
    #[arg(long, value_name = "PATH")]
    keep: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Rollback {
    #[command(flatten)]
    target: Target,
    /// The snapshot, which is kept, as are all others
    #[arg(value_parser = parse_name)]
    name: String,
    /// Do it at the next boot or read-write mount; the volume can be mounted now
    #[arg(long)]
    at_next_mount: bool,
    #[command(flatten)]
    kept: Kept,
}

#[derive(clap::Args)]
pub struct Trial {
    #[command(flatten)]
    target: Target,
    /// The snapshot to return to
    #[arg(value_parser = parse_name)]
    name: String,
    /// How many boots or read-write mounts may go unconfirmed
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    boots: u32,
    #[command(flatten)]
    kept: Kept,
}

#[derive(clap::Args)]
pub struct Switch {
    #[command(flatten)]
    target: Target,
    /// The folder that becomes the whole volume
    dir: PathBuf,
    /// A name for the snapshot that keeps the old tree
    #[arg(value_parser = parse_name)]
    old: String,
    /// Return to the old tree unless one of this many boots is confirmed
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    boots: Option<u32>,
    #[command(flatten)]
    kept: Kept,
}

#[derive(clap::Args)]
pub struct Confirm {
    #[command(flatten)]
    target: Target,
    /// Leave a trial alone whose first boot is still to come
    #[arg(long)]
    if_booted: bool,
}

/// The plan of a volume.
struct Planner(Opened);

/// The folder at which the root of the volume shows that `dir` is on, unless only a part of it is mounted.
fn root_above(dir: &Path) -> Option<PathBuf> {
    let (dir, wanted) = (
        dir.canonicalize().ok()?,
        (dir.metadata().ok()?.dev(), Ino::ROOT.0),
    );
    let is_root = |it: &&Path| it.metadata().is_ok_and(|it| (it.dev(), it.ino()) == wanted);
    dir.ancestors().find(is_root).map(Into::into)
}

/// `path` from the root of a volume that shows at `root`. One that is not there is taken to be so already.
fn from_root(path: &Path, root: Option<&Path>) -> Result<Vec<u8>> {
    let within = |root: &Path| {
        let real = path.canonicalize().ok()?;
        let inner = real.strip_prefix(root).ok()?.to_owned();
        Some((
            inner,
            real.metadata().ok()?.dev() == root.metadata().ok()?.dev(),
        ))
    };
    let (inner, is_on_volume) = root.and_then(within).unwrap_or((path.into(), true));
    ensure!(is_on_volume, "{} is on another file system", shown(path));
    let names = inner
        .components()
        .filter(|it| !matches!(it, Component::RootDir | Component::CurDir));
    let mut bytes = Vec::from_iter(names.flat_map(|it| [b"/", it.as_os_str().as_bytes()].concat()));
    ensure!(
        !bytes.is_empty(),
        "{} is the whole volume: name a folder in it",
        shown(path)
    );
    bytes.push(0);
    Ok(bytes)
}

impl Planner {
    fn plan(&self) -> Result<Option<Plan>> {
        Ok(match &self.0 {
            Opened::Mounted(mount, _) => Plan::decode(mount.plan().map_err(explain)?.as_bytes())?,
            Opened::Unmounted(volume) => Plans(volume).get()?,
        })
    }

    fn new_plan<'p>(&self, name: &str, paths: impl Iterator<Item = &'p PathBuf>) -> Result<Plan> {
        let root = match &self.0 {
            Opened::Mounted(_, point) => root_above(point),
            Opened::Unmounted(_) => None,
        };
        let paths = paths
            .map(|path| from_root(path, root.as_deref()))
            .collect::<Result<Vec<_>>>()?;
        Ok(Plan {
            snapshot: platform::Vec::copy_of(name.as_bytes())?,
            paths: platform::Vec::copy_of(&paths.concat())?,
            ..Plan::default()
        })
    }

    /// Sets the plan, and then runs `then` if the volume is not mounted.
    fn set_and(&self, plan: Option<&Plan>, then: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
        let name = plan.map(|it| escape(&it.snapshot)).unwrap_or_default();
        let refusal = |error: Error| match error {
            Error::NotFound => missing(&name),
            Error::Exists => taken(&name),
            Error::NotDirectory => {
                let paths = plan
                    .into_iter()
                    .flat_map(|it| it.new_root().into_iter().chain(it.kept()));
                anyhow!(
                    "not each of these is a folder of the volume: {}",
                    Vec::from_iter(paths.map(escape)).join(", ")
                )
            }
            Error::NO_KEY => anyhow!("a path leads through an encrypted folder: name that folder"),
            other => other.into(),
        };
        let bytes = plan.map(Plan::encode).transpose()?.unwrap_or_default();
        match &self.0 {
            Opened::Mounted(mount, _) => mount.set_plan(&bytes).map_err(|errno| match errno {
                Errno::NOENT => refusal(Error::NotFound),
                Errno::EXIST => refusal(Error::Exists),
                Errno::NOTDIR => refusal(Error::NotDirectory),
                Errno::NOKEY => refusal(Error::NO_KEY),
                other => explain(other),
            }),
            Opened::Unmounted(volume) => change(volume, || {
                Plans(volume).set(plan).map_err(refusal)?;
                then(volume)
            }),
        }
    }

    fn set(&self, plan: Option<&Plan>) -> Result<()> {
        self.set_and(plan, |_| Ok(()))
    }
}

impl Target {
    fn with<T>(&self, access: Access, work: impl FnOnce(Planner) -> Result<T>) -> Result<T> {
        about(&self.target, || {
            work(Planner(Opened::new(&self.target, self.location, access)?))
        })
    }
}

fn no_room(error: Error, name: &str) -> anyhow::Error {
    match error {
        Error::NoSpace => anyhow!(
            "no space left to return to {name:?}: delete another snapshot, or grow the volume"
        ),
        other => other.into(),
    }
}

pub fn roll_back(arguments: &Rollback) -> Result<()> {
    let Rollback {
        target,
        name,
        at_next_mount,
        kept,
    } = arguments;
    target.with(Access::Write, |planner| {
        let plan = planner.new_plan(name, kept.keep.iter())?;
        match &planner.0 {
            _ if *at_next_mount => planner.set(Some(&plan)),
            Opened::Mounted(..) => Err(anyhow!(
                "a mounted volume cannot be rolled back: unmount it first, or add --at-next-mount"
            )),
            Opened::Unmounted(volume) if kept.keep.is_empty() => {
                super::find(volume, name)?;
                change(volume, || {
                    volume
                        .admin()
                        .roll_back(name.as_bytes())
                        .map_err(|it| no_room(it, name))
                })
            }
            Opened::Unmounted(_) => {
                let earlier = planner.plan()?;
                planner.set_and(Some(&plan), |volume| {
                    let done = Plans(volume).advance(Occasion::Boot);
                    // Else it would come as a surprise at the next mount.
                    let undone = done.inspect_err(|_| _ = Plans(volume).set(earlier.as_ref()));
                    undone.map(drop).map_err(|it| no_room(it, name))
                })
            }
        }
    })
}

pub fn trial(
    Trial {
        target,
        name,
        boots,
        kept,
    }: &Trial,
) -> Result<()> {
    target.with(Access::Write, |planner| {
        let plan = planner.new_plan(name, kept.keep.iter())?;
        planner.set(Some(&Plan {
            boots: *boots,
            ..plan
        }))
    })
}

pub fn switch(
    Switch {
        target,
        dir,
        old,
        boots,
        kept,
    }: &Switch,
) -> Result<()> {
    target.with(Access::Write, |planner| {
        let plan = planner.new_plan(old, [dir].into_iter().chain(&kept.keep))?;
        planner.set(Some(&Plan {
            is_switch: true,
            boots: boots.unwrap_or(0),
            ..plan
        }))
    })
}

pub fn confirm(Confirm { target, if_booted }: &Confirm, out: &mut dyn Write) -> Result<()> {
    target.with(Access::Write, |planner| {
        let is_on_trial =
            |it: &Plan| !it.is_switch && it.boots > 0 && (it.boots_used > 0 || !if_booted);
        let Some(plan) = planner.plan()?.filter(is_on_trial) else {
            return Ok(writeln!(out, "Nothing is on trial.")?);
        };
        planner.set(None)?;
        Ok(writeln!(
            out,
            "Confirmed: the volume will not return to {}.",
            escape(&plan.snapshot)
        )?)
    })
}

pub fn cancel(target: &Target) -> Result<()> {
    target.with(Access::Write, |planner| planner.set(None))
}

fn describe(plan: Option<&Plan>) -> String {
    let Some(
        plan @ Plan {
            boots, boots_used, ..
        },
    ) = plan
    else {
        return "Nothing is planned.".into();
    };
    let name = escape(&plan.snapshot);
    let mut text = match (plan.new_root().map(escape), boots) {
        (Some(root), 0) => format!("At the next mount, {root} becomes the root, and the old tree is kept as {name}."),
        (Some(root), _) => format!("At the next mount, {root} becomes the root, on a trial of {boots} boots against {name}."),
        (None, 0) => format!("At the next mount, the volume returns to {name}."),
        (None, _) => format!("On trial: {boots_used} of {boots} boots have begun, and then the volume returns to {name}."),
    };
    text.extend(
        plan.kept()
            .map(|path| format!("\nIt keeps {}", escape(path))),
    );
    text
}

pub fn show(target: &Target, as_json: bool, out: &mut dyn Write) -> Result<()> {
    let plan = target.with(Access::Read, |planner| planner.plan())?;
    if !as_json {
        return Ok(writeln!(out, "{}", describe(plan.as_ref()))?);
    }
    let value = plan.map(|it| {
        json!({
            "snapshot": escape(&it.snapshot),
            "switch_to": it.new_root().map(escape),
            "boots": it.boots,
            "boots_used": it.boots_used,
            "keep": Vec::from_iter(it.kept().map(escape)),
        })
    });
    Ok(writeln!(out, "{}", json!(value))?)
}

pub fn boot(target: &Target, out: &mut dyn Write) -> Result<()> {
    target.with(Access::Write, |planner| {
        let Opened::Unmounted(volume) = &planner.0 else {
            return Err(anyhow!("a boot is counted before the volume is mounted"));
        };
        // A root that is never written stays so.
        if planner.plan()?.is_none() {
            return Ok(());
        }
        change(volume, || {
            let done = Plans(volume).advance(Occasion::Boot);
            if let Some(plan) = done.context("the planned rollback or switch has failed")? {
                let what = if plan.is_switch {
                    "Switched, and kept the old tree as"
                } else {
                    "Rolled back to"
                };
                writeln!(out, "{what} {}.", escape(&plan.snapshot))?;
            }
            let left = planner
                .plan()?
                .map(|it| writeln!(out, "{}", describe(Some(&it))));
            Ok(left.unwrap_or(Ok(()))?)
        })
    })
}
