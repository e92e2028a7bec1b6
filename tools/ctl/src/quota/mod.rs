// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl quota`.

mod books;
mod kernel;
mod report;

use crate::mount::{about, change, Mount, Opened};
use anyhow::{ensure, Context, Result};
use books::Books;
use nix::unistd::{Group, User};
use rustix::fs::{openat, statat, AtFlags, Dir, FileType, Mode, OFlags};
use ssdfs_common::disk::Location;
use ssdfs_common::text::{escape, parse_size};
use ssdfs_common::Access;
use ssdfs_core::{Allowance, Grace, QuotaKind};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Action {
    /// List what each user, group and project uses, and its limits
    Show {
        /// A mount point, an unmounted device or an image file
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Set limits; 0 is none. The mount options usrquota, grpquota and prjquota enforce them
    Set {
        /// A mount point, an unmounted device or an image file
        target: PathBuf,
        #[command(flatten)]
        owner: Owner,
        #[command(flatten)]
        limits: Limits,
    },
    /// Set how long soft limits may be exceeded
    Grace {
        /// A mount point, an unmounted device or an image file
        target: PathBuf,
        /// Whose limits
        kind: Kind,
        /// The time, as in 12h or 7days
        #[arg(value_parser = parse_period)]
        time: u32,
    },
    /// Put a folder, all that is in it and all that will be made in it into a project
    Project {
        /// A folder of a mounted volume
        dir: PathBuf,
        /// The project's number; 0 is none
        #[arg(value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
        id: u32,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Kind {
    User,
    Group,
    Project,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Owner {
    /// A user's name or number
    #[arg(short, long)]
    user: Option<String>,
    /// A group's name or number
    #[arg(short, long)]
    group: Option<String>,
    /// A project's number
    #[arg(short = 'P', long)]
    project: Option<u32>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct Limits {
    /// The most space, as in 100M, before compression
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    space: Option<u64>,
    /// The space that may be exceeded only for the grace period
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    soft_space: Option<u64>,
    /// The most files and folders
    #[arg(long, value_name = "N")]
    inodes: Option<u64>,
    /// The number that may be exceeded only for the grace period
    #[arg(long, value_name = "N")]
    soft_inodes: Option<u64>,
}

fn parse_limit(text: &str) -> Result<u64, String> {
    match text {
        "0" => Ok(0),
        _ => parse_size(text).map_err(|error| error.to_string()),
    }
}

fn parse_period(text: &str) -> Result<u32> {
    let seconds = humantime::parse_duration(text)?.as_secs();
    seconds
        .try_into()
        .ok()
        .context("that is more than 136 years")
}

fn name_of(kind: QuotaKind) -> &'static str {
    ["user", "group", "project"][kind as usize]
}

impl Owner {
    fn resolve(&self) -> Result<(QuotaKind, u32)> {
        let (kind, name) = match (&self.user, &self.group) {
            (Some(name), _) => (QuotaKind::User, name),
            (_, Some(name)) => (QuotaKind::Group, name),
            _ => return Ok((QuotaKind::Project, self.project.unwrap_or(0))),
        };
        let id = match (name.parse(), kind) {
            (Ok(id), _) => Some(id),
            (_, QuotaKind::User) => User::from_name(name)?.map(|it| it.uid.as_raw()),
            _ => Group::from_name(name)?.map(|it| it.gid.as_raw()),
        };
        let missing = || format!("there is no {} {}", name_of(kind), escape(name.as_bytes()));
        Ok((kind, id.with_context(missing)?))
    }
}

/// Runs `work` on the quotas of `target`.
fn with_books(
    target: &Path,
    access: Access,
    work: &mut dyn FnMut(&dyn Books) -> Result<()>,
) -> Result<()> {
    about(target, || {
        match (Opened::new(target, Location::default(), access)?, access) {
            (Opened::Mounted(mount, _), _) => work(&kernel::Mounted(&mount.directory)),
            (Opened::Unmounted(volume), Access::Write) => change(&volume, || work(&volume)),
            (Opened::Unmounted(volume), _) => work(&volume),
        }
    })
}

fn set(books: &dyn Books, (kind, id): (QuotaKind, u32), limits: &Limits) -> Result<()> {
    ensure!(id != u32::MAX, "{id} is no {}", name_of(kind));
    let found = books.next(kind, id)?.filter(|it| it.0 == id);
    let old = found.unwrap_or_default().1;
    let merge = |old: Allowance, soft: Option<u64>, hard: Option<u64>| {
        (soft.or(hard)).map(|_| (soft.unwrap_or(old.soft), hard.unwrap_or(old.hard)))
    };
    let new = [
        merge(old.space, limits.soft_space, limits.space),
        merge(old.inodes, limits.soft_inodes, limits.inodes),
    ];
    let is_ordered = |&(soft, hard): &(u64, u64)| hard == 0 || soft <= hard;
    ensure!(
        new.iter().flatten().all(is_ordered),
        "a soft limit cannot be above its hard one"
    );
    books.set_limits(kind, id, new)?;
    if books.is_enforced(kind)? == Some(false) {
        let option = kind.option();
        eprintln!("ssdfsctl: the limit is set, but holds only with the mount option {option}");
    }
    Ok(())
}

/// Moves `folder` and the files and folders below it, on its own volume, to `project`.
fn assign(folder: &File, project: u32) -> Result<()> {
    // First, so that what is made meanwhile is in it too.
    kernel::set_project(folder, true, project)?;
    let device = folder.metadata()?.dev();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if [c".", c".."].contains(&name) {
            continue;
        }
        let one = || {
            let mode = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
            // Nothing else can be opened for this.
            if ![FileType::Directory, FileType::RegularFile]
                .contains(&FileType::from_raw_mode(mode))
            {
                return Ok(());
            }
            let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let file = File::from(openat(folder, name, flags, Mode::empty())?);
            match file.metadata()? {
                it if it.dev() != device => Ok(()),
                it if it.is_dir() => assign(&file, project),
                _ => kernel::set_project(&file, false, project),
            }
        };
        one().with_context(|| escape(name.to_bytes()))?;
    }
    Ok(())
}

pub fn run(action: &Action, out: &mut dyn Write) -> Result<()> {
    match action {
        Action::Show { target, json } => {
            let (mut text, print) = (
                String::new(),
                if *json { report::json } else { report::text },
            );
            with_books(target, Access::Read, &mut |books| {
                print(books).map(|it| text = it)
            })?;
            Ok(out.write_all(text.as_bytes())?)
        }
        Action::Set {
            target,
            owner,
            limits,
        } => {
            let owner = owner.resolve()?;
            with_books(target, Access::Write, &mut |books| {
                set(books, owner, limits)
            })
        }
        Action::Grace { target, kind, time } => {
            let (kind, space, inodes) = (QuotaKind::ALL[*kind as usize], *time, *time);
            with_books(target, Access::Write, &mut |books| {
                books.set_grace(kind, Grace { space, inodes })
            })
        }
        Action::Project { dir, id } => about(dir, || {
            let mount = Mount::open(dir)?;
            assign(&mount.directory, *id)?;
            Ok(rustix::fs::syncfs(&mount.directory)?)
        }),
    }
}
