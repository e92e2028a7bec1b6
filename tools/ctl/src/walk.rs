// SPDX-License-Identifier: GPL-2.0

//! Visiting each regular file below some paths of mounted volumes, once.

use crate::mount::{about, explain, Mount};
use anyhow::{ensure, Result};
use rustix::fs::{openat, statat, syncfs, AtFlags, Dir, FileType, Mode, OFlags, CWD};
use rustix::io::Errno;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// What is done with the files of a walk.
pub trait Visitor {
    /// An error ends the walk, so it is only for what no other file would fare better with.
    fn file(&mut self, file: &File, path: &Path) -> Result<()>;

    /// Takes an error that the walk goes on after.
    fn complain(&mut self, path: &Path, error: anyhow::Error);
}

struct Walk<'a> {
    visitor: &'a mut dyn Visitor,
    /// The devices and inodes that have been seen, and may be met again.
    seen: HashSet<(u64, u64)>,
}

/// Opens a file or a folder, and leaves its access time alone if the caller may ask for that.
fn open(folder: impl AsFd, name: &Path, flags: OFlags) -> Result<File, Errno> {
    let flags = flags | OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match openat(&folder, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => openat(&folder, name, flags, Mode::empty()),
        opened => opened,
    }
    .map(File::from)
}

impl Walk<'_> {
    /// Takes `file` if it is on `device`. One that `is_named` by the caller may be met again.
    fn visit(&mut self, file: &File, path: &Path, device: u64, is_named: bool) -> Result<()> {
        let metadata = about(path, || Ok(file.metadata()?))?;
        let identity = (metadata.dev(), metadata.ino());
        if metadata.dev() != device || self.seen.contains(&identity) {
            return Ok(());
        }
        if is_named || metadata.nlink() > 1 {
            self.seen.insert(identity);
        }
        match metadata.file_type() {
            kind if kind.is_dir() => self.visit_entries(file, path, device),
            kind if kind.is_file() => self.visitor.file(file, path),
            _ => Ok(()),
        }
    }

    fn visit_entries(&mut self, folder: &File, path: &Path, device: u64) -> Result<()> {
        let list =
            || -> Result<Vec<_>> { Ok(Dir::new(folder.try_clone()?)?.collect::<Result<_, _>>()?) };
        let mut entries = list().unwrap_or_else(|error| {
            self.visitor.complain(path, error);
            Vec::new()
        });
        // Files that were made together are then stored together.
        entries.sort_by_key(|entry| entry.ino());
        for entry in entries
            .iter()
            .filter(|it| ![c".", c".."].contains(&it.file_name()))
        {
            let name = Path::new(OsStr::from_bytes(entry.file_name().to_bytes()));
            // Opening a device could have an effect.
            let opened = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).and_then(|status| {
                let kind = FileType::from_raw_mode(status.st_mode);
                let is_wanted = matches!(kind, FileType::Directory | FileType::RegularFile);
                is_wanted
                    .then(|| open(folder, name, OFlags::NOFOLLOW))
                    .transpose()
            });
            match opened {
                Ok(Some(file)) => self.visit(&file, &path.join(name), device, false)?,
                // It has been deleted meanwhile.
                Ok(None) | Err(Errno::NOENT) => {}
                Err(errno) => self.visitor.complain(&path.join(name), errno.into()),
            }
        }
        Ok(())
    }
}

/// Opens a path that the caller has named, after checking that it is on a volume.
fn open_named(path: &Path) -> Result<File> {
    let metadata = path.metadata()?;
    ensure!(
        metadata.is_dir() || metadata.is_file(),
        "it is neither a regular file nor a folder: mount the volume, and name what is in it"
    );
    Mount::check(&metadata)?;
    Ok(open(CWD, path, OFlags::empty())?)
}

/// It follows neither symbolic links nor other mounts, except in `paths` themselves.
pub fn walk(paths: &[PathBuf], visitor: &mut dyn Visitor) -> Result<()> {
    let seen = HashSet::new();
    let mut walk = Walk { visitor, seen };
    paths.iter().try_for_each(|path| {
        let file = about(path, || open_named(path))?;
        walk.visit(&file, path, file.metadata()?.dev(), true)
    })
}

/// Syncs each volume once.
pub fn sync(paths: &[PathBuf]) -> Result<()> {
    let mut devices = HashSet::new();
    paths.iter().try_for_each(|path| {
        about(path, || {
            let file = open_named(path)?;
            if devices.insert(file.metadata()?.dev()) {
                syncfs(&file).map_err(explain)?;
            }
            Ok(())
        })
    })
}
