// SPDX-License-Identifier: GPL-2.0

//! Making, removing, moving and listing names.

use super::inode::{check_editable, check_mutable, check_plain};
use crate::acl;
use crate::convert::{file_type, now, require, Result};
use crate::mount::Mount;
use fuser::{Errno, INodeNo, Owner, RenameFlags, ReplyDirectory};
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::{Created, Error, NewInode, RenameMode};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

pub const SET_GROUP_ID: u16 = 0o2000;

/// A directory, and a name in it.
pub type Place<'a> = (Ino, &'a [u8]);

/// What a program has asked to be made.
pub struct Wish<'a> {
    pub inode: NewInode<'a>,
    /// It applies unless the directory has a default ACL.
    pub umask: u32,
}

impl Wish<'_> {
    pub fn new(kind: FileType, mode: u32, umask: u32, owner: Owner) -> Self {
        let inode = NewInode::new(kind, mode as u16, owner.uid, owner.gid);
        Self { inode, umask }
    }
}

impl Mount {
    pub(super) fn lookup(&self, (directory, name): Place<'_>) -> Result<Inode> {
        check_plain(&self.inode(directory)?)?;
        let inode = self.reader().lookup(self.view, directory, name)?;
        self.nodes.note_place(&inode, (directory, name));
        Ok(inode)
    }

    /// Calls `make` with the group, the mode and the ACLs that a new inode gets in `parent`.
    fn inherit<T>(
        &self,
        parent: &Inode,
        Wish { mut inode, umask }: Wish<'_>,
        make: impl FnOnce(&NewInode<'_>) -> Result<T>,
    ) -> Result<T> {
        let is_directory = inode.kind == FileType::Directory;
        if parent.permissions & SET_GROUP_ID != 0 {
            inode.gid = parent.gid;
            inode.permissions |= if is_directory { SET_GROUP_ID } else { 0 };
        }
        let inherited = match inode.kind {
            FileType::Symlink => None,
            _ => self.acl(parent.ino, acl::DEFAULT)?,
        };
        let Some(mut list) = inherited else {
            inode.permissions &= !(umask as u16);
            return make(&inode);
        };
        let default = list.encode();
        inode.permissions &= !0o777 | list.mode();
        list.set_mode(inode.permissions);
        let access = list.encode();
        let mut xattrs = Vec::new();
        xattrs.extend(is_directory.then_some((acl::DEFAULT, &default[..])));
        xattrs.extend(list.is_extended().then_some((acl::ACCESS, &access[..])));
        make(&NewInode {
            xattrs: &xattrs,
            ..inode
        })
    }

    /// Makes an inode in `directory`, with a name or without.
    pub(super) fn create(
        &self,
        directory: Ino,
        name: Option<&[u8]>,
        wish: Wish<'_>,
    ) -> Result<Inode> {
        self.change(|engine| {
            let parent = self.inode(directory)?;
            check_mutable(&parent)?;
            let inode = self.inherit(&parent, wish, |new| {
                self.with_space(|| match name {
                    Some(name) => Ok(engine.create(directory, name, new, now())?.inode),
                    None => engine.create_unnamed(directory, new, now()),
                })
            })?;
            self.nodes.note_links(&inode);
            // As the kernel calls a file that has no name.
            let unnamed = format!("#{}", inode.ino.0);
            self.nodes
                .note_place(&inode, (directory, name.unwrap_or(unnamed.as_bytes())));
            self.publish(&[&parent]).map(|()| inode)
        })
    }

    fn publish_name(&self, Created { inode, directory }: Created) -> Result<Inode> {
        self.nodes.note_links(&inode);
        self.publish(&[&directory, &inode]).map(|()| inode)
    }

    pub(super) fn link(&self, (directory, name): Place<'_>, ino: Ino) -> Result<Inode> {
        self.change(|engine| {
            check_mutable(&self.inode(directory)?)?;
            check_editable(&self.inode(ino)?)?;
            let linked = self.with_space(|| engine.link(directory, name, ino, now()))?;
            self.nodes.note_place(&linked.inode, (directory, name));
            self.publish_name(linked)
        })
    }

    /// Fails if the name may not be removed, and returns whether it exists.
    fn check_removable(&self, (directory, name): Place<'_>) -> Result<bool> {
        let inode = match self.reader().lookup(self.view, directory, name) {
            Err(Error::NotFound) => return Ok(false),
            found => found?,
        };
        check_editable(&self.inode(directory)?)?;
        check_editable(&inode).map(|()| true)
    }

    pub(super) fn remove(&self, (directory, name): Place<'_>, is_directory: bool) -> Result<()> {
        self.change(|engine| {
            self.check_removable((directory, name))?;
            let removed = match is_directory {
                true => engine.remove_directory(directory, name, now()),
                false => engine.unlink(directory, name, now()),
            };
            self.publish_name(removed?).map(drop)
        })
    }

    /// `owner` is that of the whiteout, if `flags` ask for one.
    pub(super) fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
        owner: Option<Owner>,
    ) -> Result<()> {
        let whiteout = owner.map(|it| NewInode::new(FileType::CharDevice, 0, it.uid, it.gid));
        let mode = match &whiteout {
            Some(whiteout) => RenameMode::Whiteout(whiteout),
            None if flags.contains(RenameFlags::RENAME_EXCHANGE) => RenameMode::Exchange,
            None => RenameMode::Replace,
        };
        self.change(|engine| {
            self.check_removable(from)?;
            check_mutable(&self.inode(to.0)?)?;
            let is_taken = self.check_removable(to)?;
            let may_replace = !flags.contains(RenameFlags::RENAME_NOREPLACE);
            require(may_replace || !is_taken, Errno::EEXIST)?;
            let renamed = self.with_space(|| engine.rename(from, to, mode, now()))?;
            let displaced = renamed.displaced.as_ref();
            displaced.inspect(|inode| self.nodes.note_links(inode));
            let author = self.nodes.author(renamed.moved.ino);
            self.nodes.note_place(&renamed.moved, to);
            match (displaced, mode, author) {
                (Some(swapped), RenameMode::Exchange, _) => self.nodes.note_place(swapped, from),
                (Some(_), _, Some((_, author))) => {
                    let ino = renamed.moved.ino;
                    engine.note_replacement(ino, &author, &self.nodes.path(ino));
                }
                _ => {}
            }
            self.publish(&[
                &renamed.old_directory,
                &renamed.new_directory,
                &renamed.moved,
                displaced.unwrap_or(&renamed.moved),
            ])
        })
    }

    /// Fills `reply` from `position` on. Each entry carries the position that follows it.
    pub(super) fn list(
        &self,
        directory: Ino,
        mut position: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let inode = self.inode(directory)?;
        check_plain(&inode)?;
        let mut is_full = |ino: Ino, next, kind, name: &[u8]| {
            let name = OsStr::from_bytes(name);
            reply.add(INodeNo(ino.0), next, file_type(kind), name)
        };
        // The engine's positions start well above these two.
        let dots = [(1, directory, "."), (2, inode.parent, "..")];
        for (next, ino, name) in dots {
            if position < next && is_full(ino, next, FileType::Directory, name.as_bytes()) {
                return Ok(());
            }
        }
        loop {
            let entries = self.reader().list(self.view, directory, position)?;
            for entry in entries.iter() {
                position = entry.position + 1;
                if is_full(entry.ino, position, entry.kind, &entry.name) {
                    return Ok(());
                }
            }
            if entries.is_empty() {
                return Ok(());
            }
        }
    }
}
