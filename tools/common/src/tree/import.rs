// SPDX-License-Identifier: GPL-2.0

//! Filling a new volume from a directory.
//!
//! The result must not depend on the file system that holds the directory: names are sorted,
//! zeros become holes whether or not they were stored, and access and change times are not read.

use super::{shown, xattr_names, Directories, Directory, CHUNK};
use anyhow::{ensure, Context, Result};
use rustix::fs::{lgetxattr, llistxattr, seek, SeekFrom};
use rustix::io::Errno;
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Attributes, Error, FileHandle, NewInode, Volume, XattrMode};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Linux's limit on an attribute's value, and on the list of names.
const XATTR_MAX: usize = 64 * 1024;

/// What files get in place of what they have.
#[derive(Clone, Copy)]
pub struct Stamping {
    /// The change and birth time.
    pub now: Timestamp,
    /// Whether later modification times become `now`.
    pub clamps: bool,
    /// The owner and the group.
    pub owner: Option<(u32, u32)>,
}

/// Fails unless `root` is a directory that can be copied to `device`.
pub fn check_source(root: &Path, device: &Path) -> Result<()> {
    fs::read_dir(root).with_context(|| format!("cannot list {}", shown(root)))?;
    let device = std::path::absolute(device)?;
    let folder = device.parent().and_then(|it| it.canonicalize().ok());
    let place = device.canonicalize().ok().or(folder).unwrap_or(device);
    ensure!(
        !place.starts_with(root.canonicalize()?),
        "it is inside {}: put it elsewhere",
        shown(root)
    );
    Ok(())
}

/// Copies all that is in `root`, and its own attributes, to an empty volume.
pub fn import(volume: &Volume, root: &Path, stamping: Stamping) -> Result<()> {
    let mut importer = Importer {
        volume,
        stamping,
        linked: HashMap::new(),
        // Through the dot, a root that is a symbolic link is followed.
        directories: Directories::new(&root.join(".")),
        pending: vec![(Directory::ROOT, Ino::ROOT)],
        buffer: vec![0; CHUNK as usize],
    };
    while let Some((directory, ino)) = importer.pending.pop() {
        let listing = importer.directories.reach(directory).and_then(|reached| {
            let names = fs::read_dir(&reached.path)?.map(|entry| Ok(entry?.file_name()));
            Ok((names.collect::<Result<Vec<_>>>()?, reached))
        });
        let (mut names, reached) = blame(listing, || importer.directories.path(directory))?;
        names.sort_unstable();
        for name in names {
            let added = importer.add((directory, ino), &name, &reached.path.join(&name));
            blame(added, || importer.directories.path(directory).join(&name))?;
        }
        let finished = importer.finish(ino, &reached.path, &reached.path.metadata()?);
        blame(finished, || importer.directories.path(directory))?;
    }
    Ok(())
}

/// The error for a volume that has filled up, with the path that was being copied.
#[derive(Debug)]
pub struct Full(String);

impl fmt::Display for Full {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the volume is full at {}: make it larger", self.0)
    }
}

impl std::error::Error for Full {}

/// Writes `bytes` to a new file, and leaves holes for blocks of zeros.
pub fn write_sparsely(volume: &Volume, file: &FileHandle, mut at: u64, bytes: &[u8]) -> Result<()> {
    let is_zero = |block: &[u8]| block.iter().all(|byte| *byte == 0);
    let mut rest = bytes;
    while !rest.is_empty() {
        let blocks = || rest.chunks(BLOCK_SIZE);
        let is_hole = blocks().next().is_some_and(is_zero);
        let alike = blocks().take_while(|block| is_zero(block) == is_hole);
        let (run, after) = rest.split_at(alike.map(<[u8]>::len).sum());
        if !is_hole {
            volume.write_at(file, at, run)?;
        }
        (at, rest) = (at + run.len() as u64, after);
    }
    Ok(())
}

/// Names the path that was being copied in the error of `result`.
pub fn blame<T>(result: Result<T>, path: impl Fn() -> PathBuf) -> Result<T> {
    let path = || shown(&path().components().collect::<PathBuf>());
    result.map_err(|error| match error.downcast_ref() {
        Some(Error::NoSpace) => Full(path()).into(),
        _ => error.context(format!("cannot copy {}", path())),
    })
}

struct Importer<'a> {
    volume: &'a Volume,
    stamping: Stamping,
    /// The copies of files that have several names, by device and inode.
    linked: HashMap<(u64, u64), Ino>,
    directories: Directories,
    /// Those whose copies are still empty.
    pending: Vec<(Directory, Ino)>,
    buffer: Vec<u8>,
}

impl Importer<'_> {
    fn add(
        &mut self,
        (source, directory): (Directory, Ino),
        name: &OsStr,
        path: &Path,
    ) -> Result<()> {
        let (metadata, now) = (path.symlink_metadata()?, self.stamping.now);
        let identity = (metadata.dev(), metadata.ino());
        if let Some(ino) = self.linked.get(&identity) {
            self.volume.link(directory, name.as_bytes(), *ino, now)?;
            return Ok(());
        }
        let kind = FileType::decode((metadata.mode() >> 12) as u8)?;
        let target = match kind {
            FileType::Symlink => path.read_link()?,
            _ => PathBuf::new(),
        };
        let (uid, gid) = self.owner(&metadata);
        let new = NewInode {
            // Linux has 32 bits of it, and both encode those alike.
            device: metadata.rdev().try_into()?,
            target: target.as_os_str().as_bytes(),
            ..NewInode::new(kind, metadata.mode() as u16, uid, gid)
        };
        let created = self.volume.create(directory, name.as_bytes(), &new, now)?;
        let ino = created.inode.ino;
        if kind == FileType::Directory {
            self.pending.push((self.directories.add(source, name), ino));
            return Ok(());
        }
        if metadata.nlink() > 1 {
            self.linked.insert(identity, ino);
        }
        if kind == FileType::Regular {
            self.copy_contents(ino, &File::open(path)?, metadata.len())?;
        }
        self.finish(ino, path, &metadata)
    }

    fn owner(&self, metadata: &Metadata) -> (u32, u32) {
        let own = (metadata.uid(), metadata.gid());
        self.stamping.owner.unwrap_or(own)
    }

    fn copy_contents(&mut self, ino: Ino, source: &File, size: u64) -> Result<()> {
        // With its size known, the start of a long file is not taken for a small file.
        let sized = Attributes {
            min_size: Some(size),
            ..Attributes::default()
        };
        self.volume.set_attributes(ino, &sized)?;
        let file = FileHandle::new(ino)?;
        let mut at = 0;
        while at < size {
            at = match seek(source, SeekFrom::Data(at)) {
                Ok(data) if data < size => at.max(data / CHUNK * CHUNK),
                Ok(_) | Err(Errno::NXIO) => break,
                Err(_) => at,
            };
            let chunk = &mut self.buffer[..CHUNK.min(size - at) as usize];
            source.read_exact_at(chunk, at)?;
            write_sparsely(self.volume, &file, at, chunk)?;
            at += chunk.len() as u64;
        }
        Ok(())
    }

    /// Copies the attributes, once nothing else will change the times.
    fn finish(&mut self, ino: Ino, path: &Path, metadata: &Metadata) -> Result<()> {
        let (list, value) = self.buffer.split_at_mut(XATTR_MAX);
        let listed = match llistxattr(path, &mut *list) {
            Err(Errno::NOTSUP) => 0,
            listed => listed?,
        };
        for name in xattr_names(&list[..listed]) {
            let len = lgetxattr(path, name, &mut *value)?;
            let (value, unchanged) = (Some(&value[..len]), Attributes::default());
            self.volume
                .set_xattr(ino, name, value, XattrMode::Any, &unchanged)?;
        }
        let mut mtime = Timestamp {
            seconds: metadata.mtime(),
            nanoseconds: metadata.mtime_nsec() as u32,
        };
        if self.stamping.clamps {
            mtime = mtime.min(self.stamping.now);
        }
        let (uid, gid) = self.owner(metadata);
        let attributes = Attributes {
            permissions: Some(metadata.mode() as u16),
            uid: Some(uid),
            gid: Some(gid),
            atime: Some(mtime),
            mtime: Some(mtime),
            ..Attributes::default()
        };
        self.volume.set_attributes(ino, &attributes)?;
        Ok(())
    }
}
