// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl du`: what files take on flash.

use crate::mount::{about, explain, ioctl, shown, unmounted};
use crate::snapshot;
use crate::walk::{self, Visitor};
use anyhow::{anyhow, ensure, Result};
use rustix::io::Errno;
use serde::Serialize;
use ssdfs_common::disk::Location;
use ssdfs_common::text::Size;
use ssdfs_common::tree::resolve;
use ssdfs_common::Access;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::{StoredSize, View, Volume};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What `--help` and the manual page say.
pub const DESCRIPTION: &str = "\
Show what files take on flash, after compression

du and stat count blocks as if none were compressed. Here DATA is a file's contents without its \
holes, STORED is the bytes that hold those on flash, and SHARED is the part of STORED that a clone, \
a duplicate or a snapshot has too. Inodes, folders and parity are not counted, and a delta is \
counted without the blocks that it copies from.

A folder gives the sum of the regular files below it, each once. Neither symbolic links nor other \
mounts are followed there.";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("parts").args(["partition", "offset", "snapshot"]).multiple(true).requires("image"))]
pub struct Arguments {
    /// Files and folders of mounted volumes, or with --image of that volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Show each file below a folder too
    #[arg(short, long)]
    all: bool,
    /// Print each row as a line of JSON
    #[arg(long)]
    json: bool,
    /// Look in this image file or unmounted device
    #[arg(short, long)]
    image: Option<PathBuf>,
    /// Look in this snapshot of the image
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    #[command(flatten)]
    location: Location,
}

#[derive(Default, Serialize)]
struct Row {
    path: String,
    files: u64,
    data_bytes: u64,
    stored_bytes: u64,
    shared_bytes: u64,
}

impl Row {
    fn new(path: &Path) -> Self {
        Self {
            path: shown(path),
            ..Self::default()
        }
    }

    fn add(&mut self, size: StoredSize) {
        self.files += 1;
        self.data_bytes = self.data_bytes.saturating_add(size.plain_bytes);
        self.stored_bytes += size.stored_bytes;
        self.shared_bytes += size.shared_bytes;
    }
}

struct Table<'a> {
    arguments: &'a Arguments,
    out: &'a mut dyn Write,
    /// That of the path that is being walked.
    total: Row,
    has_heading: bool,
    errors: u64,
}

impl Table<'_> {
    fn print(&mut self, row: &Row) -> Result<()> {
        if self.arguments.json {
            return Ok(writeln!(self.out, "{}", serde_json::to_string(row)?)?);
        }
        if !std::mem::replace(&mut self.has_heading, true) {
            writeln!(self.out, "      DATA      STORED      SHARED  PATH")?;
        }
        let [data, stored, shared] = [row.data_bytes, row.stored_bytes, row.shared_bytes].map(Size);
        Ok(writeln!(
            self.out,
            "{data:>10}  {stored:>10}  {shared:>10}  {}",
            row.path
        )?)
    }

    fn add(&mut self, path: &Path, size: StoredSize) -> Result<()> {
        self.total.add(size);
        if !self.arguments.all || shown(path) == self.total.path {
            return Ok(());
        }
        let mut row = Row::new(path);
        row.add(size);
        self.print(&row)
    }

    fn add_from_image(&mut self, volume: &Volume, view: View, top: &Path) -> Result<()> {
        let inode = resolve(volume, view, top)?;
        let (mut pending, mut seen) = (
            vec![(inode.ino, inode.kind, top.to_owned())],
            HashSet::new(),
        );
        while let Some((ino, kind, path)) = pending.pop() {
            let done = match kind {
                _ if !seen.insert(ino) => Ok(()),
                FileType::Regular => match volume.measure(view, ino) {
                    Ok(size) => Ok(self.add(&path, size)?),
                    Err(error) => Err(error),
                },
                FileType::Directory => list(volume, view, ino, &path, &mut pending),
                _ => Ok(()),
            };
            done.unwrap_or_else(|error| self.complain(&path, error.into()));
        }
        Ok(())
    }
}

/// Adds the entries of the directory `ino`, which is at `path`, to `found`.
fn list(
    volume: &Volume,
    view: View,
    ino: Ino,
    path: &Path,
    found: &mut Vec<(Ino, FileType, PathBuf)>,
) -> ssdfs_core::Result<()> {
    let mut entries = volume.list(view, ino, 0)?;
    while let Some(last) = entries.last() {
        found.extend(
            entries
                .iter()
                .map(|it| (it.ino, it.kind, path.join(OsStr::from_bytes(&it.name)))),
        );
        entries = volume.list(view, ino, last.position + 1)?;
    }
    Ok(())
}

impl Visitor for Table<'_> {
    fn file(&mut self, file: &File, path: &Path) -> Result<()> {
        match ioctl::stored_size(file) {
            Ok(it) => {
                let size = StoredSize {
                    plain_bytes: it.plain_bytes,
                    stored_bytes: it.stored_bytes,
                    shared_bytes: it.shared_bytes,
                };
                return self.add(path, size);
            }
            Err(Errno::NOTTY) => return about(path, || Err(explain(Errno::NOTTY))),
            Err(Errno::IO) => self.complain(path, anyhow!("it cannot be read: try ssdfsctl scrub")),
            Err(errno) => self.complain(path, errno.into()),
        }
        Ok(())
    }

    fn complain(&mut self, path: &Path, error: anyhow::Error) {
        eprintln!("ssdfsctl: {}: {error:#}", shown(path));
        self.errors += 1;
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let open = |image| about(image, || unmounted(image, arguments.location, Access::Read));
    let volume = arguments.image.as_deref().map(open).transpose()?;
    if volume.is_none() {
        // What is still dirty has no stored size. The walk reports a path that is wrong, and a volume
        // that has stopped can still be measured.
        let _ = walk::sync(&arguments.paths);
    }
    let mut table = Table {
        arguments,
        out,
        total: Row::default(),
        has_heading: false,
        errors: 0,
    };
    for path in &arguments.paths {
        table.total = Row::new(path);
        match &volume {
            Some(volume) => {
                let view = snapshot::view(volume, arguments.snapshot.as_deref())?;
                table.add_from_image(volume, view, path)
            }
            None => walk::walk(std::slice::from_ref(path), &mut table),
        }?;
        let total = std::mem::take(&mut table.total);
        table.print(&total)?;
    }
    ensure!(
        table.errors == 0,
        "the paths above could not be measured, and are not counted"
    );
    Ok(())
}
