// SPDX-License-Identifier: GPL-2.0

//! Finding paths in a volume, and the part of its tree that they make up.

use super::shown;
use anyhow::{bail, ensure, Context, Result};
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::{Error, View, Volume};
use std::collections::{BTreeSet, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// As in Linux.
const MAX_LINKS_FOLLOWED: usize = 40;

/// The way from the root to an inode: each directory, with the name that is taken in it.
type Trail = Vec<(Ino, Vec<u8>)>;

/// The components of `path`, the first one last.
fn components(path: &[u8]) -> impl Iterator<Item = Vec<u8>> + '_ {
    let names = path.rsplit(|byte| *byte == b'/');
    names
        .filter(|name| !matches!(*name, b"" | b"."))
        .map(Vec::from)
}

/// The inode at `path`, and the trails to the symbolic links on the way and then to itself.
///
/// Links are followed as if the volume were the root, except in the last component.
fn walk(volume: &Volume, view: View, path: &[u8]) -> Result<(Inode, Vec<Trail>)> {
    let (mut rest, mut trails) = (Vec::from_iter(components(path)), Vec::new());
    let (mut at, mut trail) = (Ino::ROOT, Trail::new());
    while let Some(name) = rest.pop() {
        if name == b".." {
            at = trail.pop().map_or(Ino::ROOT, |(parent, _)| parent);
            continue;
        }
        let inode = match volume.lookup(view, at, &name) {
            Err(Error::NotFound) => bail!("the volume has no such file"),
            Err(error) if error.is_damage() => bail!("{error}: try ssdfsctl recover"),
            found => found?,
        };
        trail.push((at, name));
        if inode.kind != FileType::Symlink || rest.is_empty() {
            at = inode.ino;
            continue;
        }
        ensure!(trails.len() < MAX_LINKS_FOLLOWED, "too many symbolic links");
        trails.push(trail.clone());
        trail.pop();
        let target = volume.read_link(view, inode.ino)?;
        if target.starts_with(b"/") {
            (at, trail) = (Ino::ROOT, Trail::new());
        }
        rest.extend(components(&target));
    }
    trails.push(trail);
    Ok((volume.inode(view, at)?, trails))
}

fn walk_path(volume: &Volume, view: View, path: &Path) -> Result<(Inode, Vec<Trail>)> {
    ensure!(
        !path.as_os_str().is_empty(),
        "a path is empty: the root is /"
    );
    walk(volume, view, path.as_os_str().as_bytes()).with_context(|| shown(path))
}

/// The inode at `path`, from the volume's root. A symbolic link at its end is not followed.
pub fn resolve(volume: &Volume, view: View, path: &Path) -> Result<Inode> {
    walk_path(volume, view, path).map(|(inode, _)| inode)
}

/// Some paths, with all that is below them and all that leads to them. The default is everything.
#[derive(Default)]
pub struct Selection {
    /// The directories of which only these names are wanted.
    partial: HashMap<Ino, BTreeSet<Vec<u8>>>,
}

impl Selection {
    /// Selects `paths`, or everything if there are none. Each has to exist.
    pub fn of(volume: &Volume, view: View, paths: &[PathBuf]) -> Result<Self> {
        let mut trails = BTreeSet::new();
        for path in paths {
            trails.extend(walk_path(volume, view, path)?.1);
        }
        let mut selection = Self::default();
        for trail in &trails {
            let is_covered = (0..trail.len()).any(|len| trails.contains(&trail[..len]));
            for (directory, name) in trail.iter().filter(|_| !is_covered) {
                selection
                    .partial
                    .entry(*directory)
                    .or_default()
                    .insert(name.clone());
            }
        }
        Ok(selection)
    }

    /// The names that are wanted in `directory`, unless all are.
    pub(super) fn names_in(&self, directory: Ino) -> Option<&BTreeSet<Vec<u8>>> {
        self.partial.get(&directory)
    }
}
