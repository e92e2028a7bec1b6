// SPDX-License-Identifier: GPL-2.0

//! Filling a new volume from a tar archive, which is not trusted.
//!
//! Nothing is unpacked on the host, so owners, device files and attributes need no root. As in tar,
//! a later member replaces an earlier one of the same name.

mod acl;
mod pax;
mod reader;

use anyhow::{bail, ensure, Context, Result};
use reader::{Kind, Member, Reader};
use ssdfs_common::tree::{blame, write_sparsely, Stamping, CHUNK};
use ssdfs_core::format::inode::{FileType, Ino, Inode, Timestamp};
use ssdfs_core::{Attributes, Error, FileHandle, NewInode, View, Volume, XattrMode};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

/// The mode of a directory that the archive implies, and does not have.
const IMPLIED_MODE: u16 = 0o755;
/// As in Linux.
const MAX_LINKS_FOLLOWED: u32 = 40;

/// Fails unless `source` starts as an archive does.
pub fn check_start(source: impl Read) -> Result<()> {
    Reader::new(source)?.next_member().map(drop)
}

/// Copies the members of the archive in `source` to an empty volume.
pub fn import(volume: &Volume, source: impl Read, stamping: Stamping) -> Result<()> {
    let mut importer = Importer {
        volume,
        stamping,
        reader: Reader::new(source)?,
        directory_times: BTreeMap::new(),
    };
    if let Some((uid, gid)) = stamping.owner {
        let owned = Attributes {
            uid: Some(uid),
            gid: Some(gid),
            ..Attributes::default()
        };
        volume.set_attributes(Ino::ROOT, &owned)?;
    }
    while let Some(member) = importer.reader.next_member()? {
        blame(importer.add(&member), || {
            OsStr::from_bytes(&member.path).into()
        })?;
    }
    for (ino, mtime) in importer.directory_times {
        volume.set_attributes(ino, &times(mtime))?;
    }
    importer.reader.finish()
}

fn times(mtime: Timestamp) -> Attributes {
    Attributes {
        atime: Some(mtime),
        mtime: Some(mtime),
        ..Attributes::default()
    }
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    let names = path.split(|byte| *byte == b'/');
    names.filter(|name| !matches!(*name, b"" | b"."))
}

struct Importer<'a> {
    volume: &'a Volume,
    stamping: Stamping,
    reader: Reader<'a>,
    /// They are set last, as each new entry changes them.
    directory_times: BTreeMap<Ino, Timestamp>,
}

impl Importer<'_> {
    fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Inode>> {
        match self.volume.lookup(View::LIVE, directory, name) {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// The directory that holds `path` and the name in it, or for the root `None`.
    ///
    /// Directories that are missing are made. A symbolic link is followed within the volume.
    fn place<'p>(&self, path: &'p [u8]) -> Result<Option<(Ino, &'p [u8])>> {
        ensure!(
            components(path).all(|name| name != b".."),
            "a path has '..' in it"
        );
        let mut names = components(path).rev();
        let Some(last) = names.next() else {
            return Ok(None);
        };
        let (mut rest, mut at, mut links) = (Vec::from_iter(names.map(Vec::from)), Ino::ROOT, 0);
        while let Some(name) = rest.pop() {
            if name == b".." {
                at = self.volume.inode(View::LIVE, at)?.parent;
                continue;
            }
            match self.find(at, &name)? {
                Some(inode) if inode.is_directory() => at = inode.ino,
                Some(inode) if inode.kind == FileType::Symlink => {
                    links += 1;
                    ensure!(
                        links <= MAX_LINKS_FOLLOWED,
                        "too many symbolic links lead to it"
                    );
                    let target = self.volume.read_link(View::LIVE, inode.ino)?;
                    at = if target.starts_with(b"/") {
                        Ino::ROOT
                    } else {
                        at
                    };
                    rest.extend(components(&target).rev().map(Vec::from));
                }
                Some(_) => bail!("it is below something that is not a directory"),
                None => {
                    let (uid, gid) = self.stamping.owner.unwrap_or_default();
                    let new = NewInode::new(FileType::Directory, IMPLIED_MODE, uid, gid);
                    at = self
                        .volume
                        .create(at, &name, &new, self.stamping.now)?
                        .inode
                        .ino;
                }
            }
        }
        Ok(Some((at, last)))
    }

    fn remove(&mut self, (directory, name): (Ino, &[u8]), old: &Inode) -> Result<()> {
        let removed = match old.is_directory() {
            true => self
                .volume
                .remove_directory(directory, name, self.stamping.now),
            false => self.volume.unlink(directory, name, self.stamping.now),
        };
        if removed
            .context("it cannot replace an earlier member")?
            .inode
            .links
            == 0
        {
            self.directory_times.remove(&old.ino);
            self.volume.release(old.ino)?;
        }
        Ok(())
    }

    fn link(&mut self, (directory, name): (Ino, &[u8]), target: &[u8]) -> Result<()> {
        let found = self
            .place(target)?
            .map(|(directory, name)| self.find(directory, name));
        let found = found.transpose()?.flatten().filter(|it| !it.is_directory());
        let target = found.context("it is a hard link to no earlier file")?;
        match self.find(directory, name)? {
            Some(old) if old.ino == target.ino => return Ok(()),
            Some(old) => self.remove((directory, name), &old)?,
            None => {}
        }
        self.volume
            .link(directory, name, target.ino, self.stamping.now)?;
        Ok(())
    }

    fn add(&mut self, member: &Member) -> Result<()> {
        let (place, kind) = match (self.place(&member.path)?, member.kind) {
            (None, Kind::Inode(FileType::Directory)) => return self.finish(Ino::ROOT, member),
            (None, _) => bail!("the root is not a directory"),
            (Some(place), Kind::HardLink) => return self.link(place, &member.link),
            (Some(place), Kind::Inode(kind)) => (place, kind),
        };
        match self.find(place.0, place.1)? {
            Some(old) if old.is_directory() && kind == FileType::Directory => {
                return self.finish(old.ino, member)
            }
            Some(old) => self.remove(place, &old)?,
            None => {}
        }
        let (uid, gid) = self.stamping.owner.unwrap_or(member.owner);
        let new = NewInode {
            device: member.device,
            target: &member.link,
            ..NewInode::new(kind, member.mode, uid, gid)
        };
        let ino = self
            .volume
            .create(place.0, place.1, &new, self.stamping.now)?
            .inode
            .ino;
        if kind == FileType::Regular {
            self.copy_contents(ino, member)?;
        }
        self.finish(ino, member)
    }

    fn copy_contents(&mut self, ino: Ino, member: &Member) -> Result<()> {
        // With its size known, the start of a long file is not taken for a small file.
        let sized = Attributes {
            min_size: Some(member.size),
            ..Attributes::default()
        };
        self.volume.set_attributes(ino, &sized)?;
        let (file, mut buffer) = (
            FileHandle::new(ino)?,
            vec![0; CHUNK.min(member.size) as usize],
        );
        for run in &member.runs {
            for at in run.clone().step_by(CHUNK as usize) {
                let chunk = &mut buffer[..CHUNK.min(run.end - at) as usize];
                self.reader.read_contents(chunk)?;
                write_sparsely(self.volume, &file, at, chunk)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, ino: Ino, member: &Member) -> Result<()> {
        for (name, value) in &member.xattrs {
            self.volume.set_xattr(
                ino,
                name,
                Some(value),
                XattrMode::Any,
                &Attributes::default(),
            )?;
        }
        let mtime = match self.stamping.clamps {
            true => member.mtime.min(self.stamping.now),
            false => member.mtime,
        };
        let (uid, gid) = self.stamping.owner.unwrap_or(member.owner);
        let attributes = Attributes {
            permissions: Some(member.mode),
            uid: Some(uid),
            gid: Some(gid),
            ..times(mtime)
        };
        if self.volume.set_attributes(ino, &attributes)?.is_directory() {
            self.directory_times.insert(ino, mtime);
        }
        Ok(())
    }
}
