// SPDX-License-Identifier: GPL-2.0

//! What `--root` names: a directory, or a tar archive in a file or a pipe.

use crate::archive;
use anyhow::{ensure, Context, Result};
use ssdfs_common::text::escape;
use ssdfs_common::tree::{self, Stamping};
use ssdfs_core::Volume;
use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

enum Source {
    Directory(PathBuf),
    /// With its name for messages.
    Archive(File, String),
}

/// The files that a new volume is filled with.
pub struct Contents {
    source: Source,
    stamping: Stamping,
}

/// A file for work on `device`. It is beside an image if it can be, as `/tmp` may be small.
pub fn scratch_file(device: &Path) -> Result<NamedTempFile> {
    let path = std::path::absolute(device)?;
    let folder = path.parent().filter(|it| !it.starts_with("/dev"));
    let beside = folder.and_then(|folder| NamedTempFile::new_in(folder).ok());
    let made = beside.map_or_else(NamedTempFile::new, Ok);
    made.context("cannot create a temporary file: set TMPDIR")
}

fn open_archive(path: &Path, device: &Path, is_reread: bool) -> Result<File> {
    let mut file = match path.as_os_str() == "-" {
        true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
        false => File::open(path)?,
    };
    ensure!(!file.is_terminal(), "it is a terminal");
    let own = file.metadata()?;
    let is_device = device
        .metadata()
        .is_ok_and(|it| (it.dev(), it.ino()) == (own.dev(), own.ino()));
    ensure!(!is_device, "it is the image itself");
    if is_reread && !own.is_file() {
        let mut copy = scratch_file(device)?.into_file();
        io::copy(&mut file, &mut copy).context("cannot keep a copy of it")?;
        file = copy;
    }
    if file.metadata()?.is_file() {
        file.rewind()?;
        // Before anything is overwritten for it.
        archive::check_start(&file)?;
    }
    Ok(file)
}

impl Contents {
    /// Opens `root` for a volume on `device`. If it `is_reread`, a pipe is saved first.
    pub fn open(root: &Path, device: &Path, stamping: Stamping, is_reread: bool) -> Result<Self> {
        let is_piped = root.as_os_str() == "-";
        if !is_piped && root.metadata().map_or(true, |it| it.is_dir()) {
            tree::check_source(root, device)?;
            let source = Source::Directory(root.into());
            return Ok(Self { source, stamping });
        }
        let name = match is_piped {
            true => "standard input".into(),
            false => escape(root.as_os_str().as_bytes()),
        };
        let file = open_archive(root, device, is_reread).with_context(|| name.clone())?;
        let source = Source::Archive(file, name);
        Ok(Self { source, stamping })
    }

    /// Copies them to an empty volume.
    pub fn copy_to(&self, volume: &Volume) -> Result<()> {
        match &self.source {
            Source::Directory(root) => tree::import(volume, root, self.stamping),
            Source::Archive(file, name) => {
                let mut file: &File = file;
                if file.metadata()?.is_file() {
                    file.rewind()?;
                }
                archive::import(volume, file, self.stamping).with_context(|| name.clone())
            }
        }
    }
}
