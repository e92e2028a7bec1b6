// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl scrub`. The kernel finds the damaged blocks, and FIEMAP the files that have them.

use crate::mount::{about, explain, shown, Mount};
use anyhow::{bail, ensure, Result};
use rustix::fs::{llistxattr, syncfs, OFlags};
use rustix::io::Errno;
use serde::Serialize;
use ssdfs_common::progress::Progress;
use ssdfs_common::text::Size;
use ssdfs_common::tree::{Directories, Directory};
use ssdfs_core::format::{BLOCK_SIZE, SEGMENT_BLOCKS};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
    /// The mount point; damaged files are looked for below it
    mount: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    checked_bytes: u64,
    damaged_blocks: usize,
    /// Those that are in none of the files.
    other_blocks: usize,
    files: Vec<String>,
}

/// Returns the bytes that were checked, and the addresses of the damaged blocks.
fn verify(mount: &Mount, progress: &Progress) -> Result<(u64, BTreeSet<u64>)> {
    // Only what is on the device is checked. A volume that has failed can still be read.
    let _ = syncfs(&mount.directory);
    let pebs = mount.pebs().map_err(explain)?;
    let live = pebs.iter().map(|peb| u64::from(peb.live_bytes));
    progress.begin("Verifying checksums", live.sum());
    let (mut segment, mut bytes, mut damaged) = (0, 0, BTreeSet::new());
    loop {
        let step = match mount.scrub(segment) {
            Err(Errno::NOENT) => return Ok((bytes, damaged)),
            Err(Errno::IO) => {
                bail!("the offset table is damaged: unmount, and run fsck.ssdfs_rs -f -y")
            }
            step => step.map_err(explain)?,
        };
        let is_damaged = |slot: &u64| step.damaged[*slot as usize / 64] >> (slot % 64) & 1 == 1;
        let address = |slot| (step.segment * SEGMENT_BLOCKS + slot) * BLOCK_SIZE as u64;
        damaged.extend((0..SEGMENT_BLOCKS).filter(is_damaged).map(address));
        progress.advance(step.bytes);
        (segment, bytes) = (step.segment + 1, bytes + step.bytes);
    }
}

/// A walk through the files, for those that damage touches.
struct Search<'a> {
    mount: &'a Mount,
    device: u64,
    damaged: &'a BTreeSet<u64>,
    claimed: BTreeSet<u64>,
    directories: Directories,
    /// Names, each with its directory.
    pending: Vec<(Directory, OsString)>,
}

impl Search<'_> {
    /// Whether the file has a damaged block. Damaged metadata gives `EIO`.
    fn visit(&mut self, parent: Directory, name: &OsStr) -> Result<bool> {
        let reached = self.directories.reach(parent)?;
        let path = &reached.path.join(name);
        let metadata = path.symlink_metadata()?;
        if metadata.dev() != self.device {
            return Ok(false);
        }
        if metadata.is_dir() {
            let directory = self.directories.add(parent, name);
            for entry in path.read_dir()? {
                self.pending.push((directory, entry?.file_name()));
            }
        } else if metadata.is_symlink() {
            path.read_link()?;
        }
        llistxattr(path, &mut [0_u8; 0][..]).map_err(io::Error::from)?;
        if !metadata.is_file() {
            return Ok(false);
        }
        // It may have been replaced since, by a link or a pipe.
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let extents = self
            .mount
            .extents(&file)
            .map_err(io::Error::from)?
            .into_iter();
        let hits: Vec<_> = extents.flat_map(|it| self.damaged.range(it)).collect();
        self.claimed.extend(hits.iter().copied());
        Ok(!hits.is_empty())
    }
}

fn scrub(root: &Path, progress: &Progress) -> Result<Report> {
    let mount = Mount::open(root)?;
    let (checked_bytes, damaged) = verify(&mount, progress)?;
    let mut search = Search {
        mount: &mount,
        device: root.metadata()?.dev(),
        damaged: &damaged,
        claimed: BTreeSet::new(),
        directories: Directories::new(&root.canonicalize()?),
        pending: vec![(Directory::ROOT, ".".into())],
    };
    let mut files = Vec::new();
    while let Some((parent, name)) = search.pending.pop().filter(|_| !damaged.is_empty()) {
        let is_io = |error: anyhow::Error| {
            error.downcast_ref().and_then(Errno::from_io_error) == Some(Errno::IO)
        };
        if search.visit(parent, &name).unwrap_or_else(is_io) {
            let path = search.directories.path(parent).join(name);
            files.push(shown(&path.components().collect::<PathBuf>()));
        }
    }
    files.sort_unstable();
    Ok(Report {
        checked_bytes,
        damaged_blocks: damaged.len(),
        other_blocks: damaged.len() - search.claimed.len(),
        files,
    })
}

pub fn run(Arguments { mount, json }: &Arguments, out: &mut dyn Write) -> Result<()> {
    let progress = Progress::on_terminal();
    let report = about(mount, || scrub(mount, &progress));
    progress.clear();
    let report = report?;
    if *json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else {
        for file in &report.files {
            writeln!(out, "damaged: {file}")?;
        }
        let (checked, damaged) = (Size(report.checked_bytes), report.damaged_blocks);
        writeln!(out, "Checked {checked}. Damaged blocks: {damaged}.")?;
        if report.other_blocks > 0 {
            let count = report.other_blocks;
            writeln!(out, "In metadata, snapshots or files elsewhere: {count}.")?;
        }
    }
    ensure!(
        report.damaged_blocks == 0,
        "the volume is damaged: restore the files named, then unmount and run fsck.ssdfs_rs -f -y"
    );
    Ok(())
}
