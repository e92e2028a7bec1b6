// SPDX-License-Identifier: GPL-2.0

//! Reaching the directories of a tree of any depth, though Linux takes no path over 4,095 bytes.

use anyhow::{Context, Result};
use rustix::fs::{fstat, openat, Mode, OFlags, CWD};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

/// The longest path to which a slash and any name can be added.
const SHORT: usize = 4095 - 1 - 255;

/// One of [`Directories`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Directory(usize);

impl Directory {
    /// The top of the tree.
    pub const ROOT: Self = Self(0);
}

struct Entry {
    parent: Directory,
    name: OsString,
    depth: usize,
    path_len: usize,
}

/// A path to a directory, to which a name can be added. It is valid while this lives.
pub struct Reached {
    /// The path.
    pub path: PathBuf,
    _descriptor: Option<OwnedFd>,
}

/// The device and the inode.
type FileId = (u64, u64);

/// One open directory, which is moved about so that depth costs no descriptors.
struct Cursor {
    descriptor: OwnedFd,
    /// The directories from the root down to it.
    trail: Vec<(Directory, FileId)>,
}

fn open(parent: impl AsFd, name: &OsStr) -> io::Result<(OwnedFd, FileId)> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let descriptor = openat(parent, name, flags, Mode::empty())?;
    let status = fstat(&descriptor)?;
    Ok((descriptor, (status.st_dev, status.st_ino)))
}

impl Cursor {
    /// Goes up to `depth`, unless that is not allowed or a directory has been moved.
    fn climb(mut self, depth: usize) -> Option<Self> {
        while self.trail.len() > depth + 1 {
            self.trail.pop();
            let (parent, id) = open(&self.descriptor, "..".as_ref()).ok()?;
            self.descriptor = (self.trail.last()?.1 == id).then_some(parent)?;
        }
        Some(self)
    }
}

/// The directories of a tree that have been seen so far.
pub struct Directories {
    entries: Vec<Entry>,
    cursor: Option<Cursor>,
}

impl Directories {
    /// A tree with only its root, whose last component is not a symbolic link.
    pub fn new(root: &Path) -> Self {
        let root = Entry {
            parent: Directory::ROOT,
            name: root.into(),
            depth: 0,
            path_len: root.as_os_str().len(),
        };
        Self {
            entries: vec![root],
            cursor: None,
        }
    }

    /// Records that `parent` has the directory `name`, which is one component.
    pub fn add(&mut self, parent: Directory, name: &OsStr) -> Directory {
        let above = &self.entries[parent.0];
        self.entries.push(Entry {
            parent,
            name: name.into(),
            depth: above.depth + 1,
            path_len: above.path_len + 1 + name.len(),
        });
        Directory(self.entries.len() - 1)
    }

    /// `directory`, its parent, and so on to the root.
    fn ancestors(&self, directory: Directory) -> impl Iterator<Item = Directory> + '_ {
        let parent = |it: &Directory| (*it != Directory::ROOT).then(|| self.entries[it.0].parent);
        std::iter::successors(Some(directory), parent)
    }

    /// The whole path, for messages.
    pub fn path(&self, directory: Directory) -> PathBuf {
        let ancestors: Vec<_> = self.ancestors(directory).collect();
        let downwards = ancestors.iter().rev();
        downwards.map(|it| &self.entries[it.0].name).collect()
    }

    /// A path that Linux takes. A deep one leads through `/proc`, as calls on the extended
    /// attributes of links and device files take no descriptor.
    pub fn reach(&mut self, directory: Directory) -> Result<Reached> {
        if self.entries[directory.0].path_len <= SHORT {
            return Ok(Reached {
                path: self.path(directory),
                _descriptor: None,
            });
        }
        let descriptor = self.open(directory)?;
        let link = PathBuf::from(format!("/proc/self/fd/{}", descriptor.as_raw_fd()));
        link.symlink_metadata()
            .context("a path this long needs /proc: mount it")?;
        Ok(Reached {
            path: link.join("."),
            _descriptor: Some(descriptor),
        })
    }

    /// Moves the cursor by the shortest way, which in a walk of the tree is a step or two.
    fn open(&mut self, directory: Directory) -> io::Result<OwnedFd> {
        let near = self.cursor.take().and_then(|cursor| {
            let is_on_trail = |it: &Directory| {
                let step = cursor.trail.get(self.entries[it.0].depth);
                step.is_some_and(|(known, _)| known == it)
            };
            let shared = self.ancestors(directory).find(is_on_trail)?;
            cursor.climb(self.entries[shared.0].depth)
        });
        let mut cursor = match near {
            Some(cursor) => cursor,
            None => {
                let (descriptor, id) = open(CWD, &self.entries[0].name)?;
                let trail = vec![(Directory::ROOT, id)];
                Cursor { descriptor, trail }
            }
        };
        let steps = self.entries[directory.0].depth + 1 - cursor.trail.len();
        let way: Vec<_> = self.ancestors(directory).take(steps).collect();
        for next in way.into_iter().rev() {
            let (descriptor, id) = open(&cursor.descriptor, &self.entries[next.0].name)?;
            cursor.descriptor = descriptor;
            cursor.trail.push((next, id));
        }
        self.cursor.insert(cursor).descriptor.try_clone()
    }
}
