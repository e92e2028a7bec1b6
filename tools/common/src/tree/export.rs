// SPDX-License-Identifier: GPL-2.0

//! Copying a volume's files to a directory.
//!
//! The volume is not trusted. Each name is one path component and is created exclusively, so a
//! path only ever leads through directories that were made here. Those stay private to the end.

use super::{shown, xattr_names, Directories, Directory, Selection, CHUNK};
use anyhow::{ensure, Context, Result};
use rustix::fs::{lsetxattr, mknodat, utimensat, AtFlags, Mode, Timespec, Timestamps};
use rustix::fs::{XattrFlags, CWD};
use rustix::io::Errno;
use ssdfs_core::format::inode::{FileType, Ino, Inode, Timestamp};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::{Feature, FileBlock, View, Volume};
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{lchown, symlink, DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

const SET_ID: u32 = 0o6000;

/// What came of an export.
#[derive(Debug, Default)]
pub struct Exported {
    /// The names that were created.
    pub names: u64,
    /// The files that could not be given their owner, and so have no set-ID bit either.
    pub lost_owners: u64,
    /// The extended attributes that were refused.
    pub lost_xattrs: u64,
    /// The device files that were refused.
    pub lost_devices: u64,
    /// A message for each file that is damaged, and is missing or incomplete.
    pub damaged: Vec<String>,
}

/// Copies `view` to `target`, which is empty or missing. It goes on past damage.
pub fn export(volume: &Volume, view: View, target: &Path) -> Result<Exported> {
    export_part(volume, view, &Selection::default(), target)
}

/// Like [`export`], for what `selection` has.
pub fn export_part(
    volume: &Volume,
    view: View,
    selection: &Selection,
    target: &Path,
) -> Result<Exported> {
    let root = volume.inode(view, Ino::ROOT)?;
    ensure!(root.is_directory(), "the root is not a directory");
    fs::create_dir_all(target).with_context(|| format!("cannot create {}", shown(target)))?;
    let target = target.canonicalize()?;
    ensure!(
        target.read_dir()?.next().is_none(),
        "{} is not empty: name a new directory",
        shown(&target)
    );
    fs::set_permissions(&target, Permissions::from_mode(0o700))
        .with_context(|| format!("cannot take over {}: name a new directory", shown(&target)))?;
    let mut exporter = Exporter {
        volume,
        view,
        selection,
        directories: Directories::new(&target),
        made: HashMap::from([(root.ino, (Directory::ROOT, OsString::new()))]),
        empty: vec![(Directory::ROOT, root.ino)],
        unfinished: Vec::new(),
        outcome: Exported::default(),
    };
    while let Some((directory, ino)) = exporter.empty.pop() {
        let filled = exporter.fill(directory, ino);
        exporter.note(directory, None, filled)?;
    }
    while let Some(((parent, name), inode)) = exporter.unfinished.pop() {
        let reached = exporter.directories.reach(parent);
        let finished = reached.and_then(|it| exporter.finish(&it.path.join(&name), &inode));
        exporter.note(parent, Some(&name), finished)?;
    }
    let finished = exporter.finish(&target, &root);
    exporter.note(Directory::ROOT, None, finished)?;
    Ok(exporter.outcome)
}

/// A name in a directory of the copy.
type Name = (Directory, OsString);

struct Exporter<'a> {
    volume: &'a Volume,
    view: View,
    selection: &'a Selection,
    directories: Directories,
    /// The first name of each inode that can have several.
    made: HashMap<Ino, Name>,
    /// The directories that are still to be filled.
    empty: Vec<(Directory, Ino)>,
    /// The directories below the root, parents first.
    unfinished: Vec<(Name, Inode)>,
    outcome: Exported,
}

impl Exporter<'_> {
    /// Records a fault of the volume. One of the target ends the export.
    fn note(
        &mut self,
        directory: Directory,
        name: Option<&OsStr>,
        result: Result<()>,
    ) -> Result<()> {
        let Err(error) = result else {
            return Ok(());
        };
        let mut path = self.directories.path(directory);
        path.extend(name);
        if !error.is::<ssdfs_core::Error>() {
            return Err(error.context(shown(&path)));
        }
        let message = format!("{}: {error}", shown(&path));
        self.outcome.damaged.push(message);
        Ok(())
    }

    fn fill(&mut self, copy: Directory, directory: Ino) -> Result<()> {
        let reached = self.directories.reach(copy)?;
        let (volume, view, selection) = (self.volume, self.view, self.selection);
        let mut copy_one = |name: &[u8]| {
            let name = OsStr::from_bytes(name);
            let added = self.add((copy, directory), name.as_bytes(), &reached.path.join(name));
            self.note(copy, Some(name), added)
        };
        if let Some(names) = selection.names_in(directory) {
            return names.iter().try_for_each(|name| copy_one(name));
        }
        let mut position = 0;
        loop {
            let entries = volume.list(view, directory, position)?;
            let Some(last) = entries.last() else {
                return Ok(());
            };
            position = last.position + 1;
            entries.iter().try_for_each(|it| copy_one(&it.name))?;
        }
    }

    fn add(&mut self, (copy, directory): (Directory, Ino), name: &[u8], path: &Path) -> Result<()> {
        let refuse = |why| Err(ssdfs_core::Error::Corrupt(why).into());
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            return refuse("a name is not one path component");
        }
        let inode = self.volume.lookup(self.view, directory, name)?;
        if Feature::Encryption.marks(&inode) {
            return Err(ssdfs_core::Error::NO_KEY.into());
        }
        if let Some((parent, first)) = self.made.get(&inode.ino) {
            if inode.is_directory() {
                return refuse("a directory has two names");
            }
            let parent = self.directories.reach(*parent)?;
            fs::hard_link(parent.path.join(first), path)?;
            self.outcome.names += 1;
            return Ok(());
        }
        let mut damage = None;
        match inode.kind {
            FileType::Directory => DirBuilder::new().mode(0o700).create(path)?,
            FileType::Regular => damage = self.copy_contents(path, &inode)?,
            FileType::Symlink => {
                let target = self.volume.read_link(self.view, inode.ino)?;
                symlink(OsStr::from_bytes(&target), path)?;
            }
            special => {
                let kind = rustix::fs::FileType::from_raw_mode((special as u32) << 12);
                let private = Mode::RUSR | Mode::WUSR;
                match mknodat(CWD, path, kind, private, inode.device.into()) {
                    Err(Errno::PERM) => {
                        self.outcome.lost_devices += 1;
                        return Ok(());
                    }
                    made => made?,
                }
            }
        }
        self.outcome.names += 1;
        let name = OsStr::from_bytes(name);
        if inode.links > 1 || inode.is_directory() {
            self.made.insert(inode.ino, (copy, name.into()));
        }
        if inode.is_directory() {
            self.empty
                .push((self.directories.add(copy, name), inode.ino));
            self.unfinished.push(((copy, name.into()), inode));
            return Ok(());
        }
        self.finish(path, &inode)?;
        damage.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Leaves holes for the blocks that cannot be read, and returns why the first could not.
    fn copy_contents(&self, path: &Path, inode: &Inode) -> Result<Option<ssdfs_core::Error>> {
        let mut options = File::options();
        let file = options.write(true).create_new(true).mode(0o600);
        let file = file.open(path)?;
        let mut buffer = vec![0; CHUNK.min(inode.size) as usize];
        let (mut index, mut damage) = (FileBlock(0), None);
        while let Some(span) = self.volume.next_span(self.view, inode.ino, index)? {
            index = span.index + span.len.max(1);
            if span.unwritten {
                continue;
            }
            let end = index.offset().min(inode.size);
            for at in (span.index.offset()..end).step_by(CHUNK as usize) {
                let chunk = &mut buffer[..CHUNK.min(end - at) as usize];
                if self.volume.read_at(self.view, inode.ino, at, chunk).is_ok() {
                    file.write_all_at(chunk, at)?;
                    continue;
                }
                for (at, block) in (at..).step_by(BLOCK_SIZE).zip(chunk.chunks_mut(BLOCK_SIZE)) {
                    match self.volume.read_at(self.view, inode.ino, at, block) {
                        Ok(_) => file.write_all_at(block, at)?,
                        Err(error) if error.is_damage() => damage = damage.or(Some(error)),
                        Err(error) => return Err(error.into()),
                    }
                }
            }
        }
        file.set_len(inode.size)?;
        Ok(damage)
    }

    /// Sets the attributes. The owner goes first, as changing it drops privileges.
    fn finish(&mut self, path: &Path, inode: &Inode) -> Result<()> {
        let mut mode = u32::from(inode.permissions);
        if lchown(path, Some(inode.uid), Some(inode.gid)).is_err() {
            self.outcome.lost_owners += 1;
            mode &= !SET_ID;
        }
        let list = self.volume.list_xattrs(self.view, inode.ino)?;
        // Backwards, `user.` is set before an ACL takes away the right to.
        for name in xattr_names(&list).into_iter().rev() {
            let value = self.volume.xattr(self.view, inode.ino, name)?;
            let is_lost = lsetxattr(path, name, &value, XattrFlags::empty()).is_err();
            self.outcome.lost_xattrs += u64::from(is_lost);
        }
        if inode.kind != FileType::Symlink {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        let timespec = |time: Timestamp| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds as _,
        };
        let times = Timestamps {
            last_access: timespec(inode.atime),
            last_modification: timespec(inode.mtime),
        };
        Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}
