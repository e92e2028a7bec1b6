// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl fsync`: shows or sets what an `fsync` below a folder waits for.

use crate::mount::{about, explain, shown, Mount};
use crate::uapi;
use anyhow::{anyhow, bail, ensure, Result};
use rustix::io::Errno;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// What `--help` and the manual page say.
pub const DESCRIPTION: &str = "\
Show or set whether syncs below a folder are durable, or only ordered

An ordered fsync sends nothing to the device. After a power cut the volume is in a state that \
durable syncs could have left, from at most commit= seconds earlier. So databases stay consistent, \
but may lose the last few seconds of what they had reported as saved.

The setting is kept on the volume. It covers all that is below the folder, now or later, up to the \
next folder that has one. Where none has, the mount option fsync= decides.";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Setting {
    /// An fsync keeps the order of changes, and does not wait for the device
    Ordered,
    /// An fsync waits until the changes are on the device
    Durable,
    /// Follow the folder above, or else the mount
    Inherit,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A folder of a mounted volume
    dir: PathBuf,
    /// The new setting; without one, the mode in force is shown
    setting: Option<Setting>,
}

fn set(mount: &Mount, setting: Setting) -> Result<()> {
    let mode = match setting {
        Setting::Ordered => uapi::FSYNC_ORDERED,
        Setting::Durable => uapi::FSYNC_DURABLE,
        Setting::Inherit => uapi::FSYNC_INHERIT,
    };
    mount.set_fsync(mode).map_err(|errno| match errno {
        Errno::PERM => {
            anyhow!("only its owner or root can set this, and not while it is immutable")
        }
        other => explain(other),
    })?;
    // An ordered folder's own fsync would not save its setting.
    Ok(rustix::fs::syncfs(&mount.directory)?)
}

/// The folder at or above `dir` that has this inode number, unless a bind mount hides it.
fn find_above(dir: &Path, ino: u64) -> Result<Option<PathBuf>> {
    let (dir, wanted) = (dir.canonicalize()?, (dir.metadata()?.dev(), ino));
    let is_wanted = |it: &&Path| it.metadata().is_ok_and(|it| (it.dev(), it.ino()) == wanted);
    Ok(dir.ancestors().find(is_wanted).map(PathBuf::from))
}

fn describe(mount: &Mount, dir: &Path) -> Result<String> {
    let state = mount.fsync_state().map_err(explain)?;
    let mode = match state.mode {
        uapi::FSYNC_ORDERED => "ordered",
        uapi::FSYNC_DURABLE => "durable",
        other => bail!("its mode {other} is newer than this tool: upgrade that"),
    };
    Ok(match (state.folder, find_above(dir, state.folder)?) {
        (0, _) => format!("{mode}, as the mount is"),
        (_, Some(folder)) => format!("{mode}, set on {}", shown(&folder)),
        (_, None) => format!("{mode}, set on a folder above"),
    })
}

pub fn run(Arguments { dir, setting }: &Arguments, out: &mut dyn Write) -> Result<()> {
    let state = about(dir, || {
        ensure!(
            dir.metadata()?.is_dir(),
            "only a folder has this setting: name the one that it is in"
        );
        let mount = Mount::open(dir)?;
        match setting {
            Some(setting) => set(&mount, *setting).map(|()| None),
            None => describe(&mount, dir).map(Some),
        }
    })?;
    Ok(state.map_or(Ok(()), |state| writeln!(out, "{state}"))?)
}
