// SPDX-License-Identifier: GPL-2.0

//! Scrubbing a mount. The kernel finds the damaged blocks, and FIEMAP the files that have them.

use super::{Owners, Protection, Target, TABLE_IS_DAMAGED};
use crate::mount::ioctl::unpadded;
use crate::mount::{explain, shown, Mount};
use anyhow::{bail, Result};
use rustix::fs::{llistxattr, syncfs, OFlags};
use rustix::io::Errno;
use ssdfs_common::text::escape;
use ssdfs_common::tree::{Directories, Directory};
use ssdfs_core::format::{BlockNo, Peb, Segment, BLOCK_SIZE};
use ssdfs_core::{Fault, Parity, Scrubbed, View};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const BLOCK: u64 = BLOCK_SIZE as u64;

pub struct Mounted {
    mount: Mount,
    root: PathBuf,
}

impl Mounted {
    pub fn open(root: &Path) -> Result<Self> {
        let mount = Mount::open(root)?;
        // Only what is on the device is checked. A volume that has failed can still be read.
        let _ = syncfs(&mount.directory);
        let root = root.canonicalize()?;
        Ok(Self { mount, root })
    }
}

fn joined([low, high]: [u64; 2]) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

impl Target for Mounted {
    fn live_bytes(&self) -> Result<Vec<u32>> {
        let pebs = self.mount.pebs().map_err(explain)?;
        Ok(pebs.iter().map(|peb| peb.live_bytes).collect())
    }

    fn scrub_step(&self, from: Segment) -> Result<Option<Scrubbed>> {
        let step = match self.mount.scrub(from.0) {
            Err(Errno::NOENT) => return Ok(None),
            Err(Errno::IO) => bail!(TABLE_IS_DAMAGED),
            step => step.map_err(explain)?,
        };
        Ok(Some(Scrubbed {
            segment: Segment(step.segment),
            damaged: joined(step.damaged),
            bytes: step.bytes,
        }))
    }

    fn scrub_view(&self, snapshot: Option<View>, found: &Scrubbed) -> Result<Option<u128>> {
        let id = snapshot.map_or(0, |view| view.0);
        match self.mount.scrub_view(id, found.segment.0, found.damaged) {
            Err(Errno::NOTTY) => Ok(None),
            // The snapshot has been deleted since.
            Err(Errno::NOENT) => Ok(Some(0)),
            reply => Ok(Some(joined(reply.map_err(explain)?.damaged))),
        }
    }

    fn snapshots(&self) -> Result<Vec<(View, String)>> {
        let all = self.mount.snapshots(0).map_err(explain)?.into_iter();
        Ok(all
            .map(|it| (View(it.id), escape(unpadded(&it.name))))
            .collect())
    }

    fn owners(&self, damaged: &BTreeSet<BlockNo>) -> Result<Owners> {
        let mut search = Search {
            mount: &self.mount,
            device: self.root.metadata()?.dev(),
            damaged,
            claimed: BTreeSet::new(),
            directories: Directories::new(&self.root),
            pending: vec![(Directory::ROOT, ".".into())],
        };
        let mut files = Vec::new();
        while let Some((parent, name)) = search.pending.pop() {
            let is_io = |error: anyhow::Error| {
                error.downcast_ref().and_then(Errno::from_io_error) == Some(Errno::IO)
            };
            if search.visit(parent, &name).unwrap_or_else(is_io) {
                let path = search.directories.path(parent).join(name);
                files.push(shown(&path.components().collect::<PathBuf>()));
            }
        }
        let blocks = search.claimed;
        Ok(Owners { files, blocks })
    }

    fn protection(&self) -> Result<Option<Protection>> {
        let health = match self.mount.health() {
            Err(Errno::NOTTY) => return Ok(None),
            health => health.map_err(explain)?,
        };
        Ok((health.parity_width > 0).then(|| Protection {
            rebuilt_pebs: health.faults[Fault::Rebuilt as usize],
            exposed_pebs: health.exposed_pebs,
        }))
    }

    fn check_parity(&self, peb: Peb) -> Result<Parity> {
        let (bytes, is_sound) = match self.mount.check_parity(peb.0) {
            // The volume has shrunk since.
            Err(Errno::NOENT) => (0, true),
            found => found
                .map(|it| (it.bytes, it.is_sound != 0))
                .map_err(explain)?,
        };
        Ok(Parity { bytes, is_sound })
    }

    fn heal(&self, tell: &mut dyn FnMut(u32)) -> Result<()> {
        loop {
            let step = match self.mount.heal() {
                // What was found is worth telling of a volume that is read-only, or has stopped.
                Err(Errno::ROFS | Errno::IO) => return Ok(()),
                step => step.map_err(explain)?,
            };
            tell(step.exposed_pebs);
            if step.has_more == 0 {
                return Ok(());
            }
        }
    }
}

/// A walk through the files, for those that damage touches.
struct Search<'a> {
    mount: &'a Mount,
    device: u64,
    damaged: &'a BTreeSet<BlockNo>,
    claimed: BTreeSet<BlockNo>,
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
        let blocks = extents.map(|it| BlockNo(it.start / BLOCK)..BlockNo(it.end.div_ceil(BLOCK)));
        let hits: Vec<_> = blocks.flat_map(|it| self.damaged.range(it)).collect();
        self.claimed.extend(hits.iter().copied());
        Ok(!hits.is_empty())
    }
}
