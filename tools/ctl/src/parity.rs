// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl tune --parity`: gives parity to a volume that was made without.

use crate::mount::{explain, Mount};
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use ssdfs_common::progress::Progress;
use ssdfs_core::{Error, Layout, Volume};

fn too_full() -> anyhow::Error {
    anyhow!("its contents leave no room for parity: delete files or snapshots, or resize it")
}

/// Shows the progress of `step`, which gives the exposed erase blocks that are left, until it has
/// nothing to do.
fn rewrite(exposed: u32, mut step: impl FnMut() -> Result<Option<u32>>) -> Result<()> {
    let (progress, mut left) = (Progress::on_terminal(), exposed);
    progress.begin("Adding parity", exposed.into());
    let mut work = || {
        while let Some(now) = step()? {
            progress.advance(left.saturating_sub(now).into());
            left = left.min(now);
        }
        Ok(())
    };
    let done = work();
    progress.clear();
    done
}

fn check_none_exposed(left: u32) -> Result<()> {
    ensure!(
        left == 0,
        "{left} erase blocks still have no parity: run fsck.ssdfs_rs -f, and then this again"
    );
    Ok(())
}

/// Turns parity on for a writable volume, and rewrites the erase blocks that have none.
pub fn add(volume: &Volume) -> Result<()> {
    let admin = volume.admin();
    admin
        .enable_features(Layout::PARITY)
        .map_err(|error| match error {
            Error::NoSpace => too_full(),
            other => other.into(),
        })?;
    rewrite(admin.exposed_pebs(), || {
        Ok(admin.heal_step()?.then(|| admin.exposed_pebs()))
    })?;
    check_none_exposed(admin.exposed_pebs())
}

/// Likewise for a mounted one.
pub fn add_mounted(mount: &Mount) -> Result<()> {
    mount.enable_parity().map_err(|errno| match errno {
        Errno::NOSPC => too_full(),
        other => explain(other),
    })?;
    let mut left = mount.health().map_err(explain)?.exposed_pebs;
    rewrite(left, || {
        let step = mount.heal().map_err(explain)?;
        left = step.exposed_pebs;
        Ok((step.has_more != 0).then_some(left))
    })?;
    check_none_exposed(left)
}
