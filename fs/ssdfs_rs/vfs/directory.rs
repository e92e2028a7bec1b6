// SPDX-License-Identifier: GPL-2.0

//! Directory operations. The engine makes each change, and its answer is copied to the inodes.

use super::inode::sync_if_asked;
use super::space::with_space;
use super::{costs, inode, Inode, InodeRef, LockedInode, Ssdfs};
use crate::engine::format::inode::{self as stored, Timestamp};
use crate::engine::Error as EngineError;
use crate::engine::{self, private, NewInode};
use crate::linux::fs::{
    BlankInode, CreatedInode, DirectoryOperations, Emitter, Entry, FileType, RenameMode,
};
use crate::linux::task;
use crate::platform::Vec;
use kernel::prelude::*;

/// Describes `blank` to the engine, and has `create` store it with the time of its birth.
fn describe<T>(
    blank: &BlankInode<'_, Ssdfs>,
    target: &[u8],
    create: impl FnOnce(&NewInode<'_>, Timestamp) -> Result<T>,
) -> Result<T> {
    let mut owned = Vec::new();
    blank.initial_xattrs(|name, value| {
        Ok(owned.push((Vec::copy_of(name)?, Vec::copy_of(value)?))?)
    })?;
    if let Some(context) = blank.encryption_context()? {
        owned.push((Vec::copy_of(private::CONTEXT)?, Vec::copy_of(&context)?))?;
    }
    let mut xattrs = Vec::with_capacity(owned.len())?;
    for (name, value) in owned.iter() {
        xattrs.push((&name[..], &value[..]))?;
    }
    let attributes = blank.attributes();
    let new = NewInode {
        kind: stored::FileType::decode((attributes.mode >> 12) as u8)?,
        permissions: attributes.mode,
        uid: attributes.uid,
        gid: attributes.gid,
        device: attributes.device,
        target,
        xattrs: &xattrs,
    };
    create(&new, attributes.ctime.into())
}

/// All that is needed of an inode after a change. The engine's whole answer, passed up from frame
/// to frame, would take a good part of the stack.
#[derive(Clone, Copy)]
struct Counts {
    size: u64,
    links: u32,
}

impl Counts {
    fn of(inode: &stored::Inode) -> Self {
        Self {
            size: inode.size,
            links: inode.links,
        }
    }
}

fn update_directory(directory: &LockedInode, counts: Counts) {
    directory.set_size(counts.size);
    directory.set_links(counts.links);
    directory.mark_modified();
}

fn update_links(inode: &Inode, counts: Counts) {
    inode.set_links(counts.links);
    inode.mark_changed();
}

impl DirectoryOperations for Ssdfs {
    fn lookup<'a>(directory: &'a Inode, name: &[u8]) -> Result<Option<InodeRef<'a>>> {
        let mount = directory.mount();
        match mount.reader()?.lookup(mount.view(), directory.ino(), name) {
            // The second is a name that is too short to be ciphertext.
            Err(EngineError::NotFound | EngineError::NO_KEY) => Ok(None),
            found => inode::load(directory.super_block(), found?.ino).map(Some),
        }
    }

    fn create<'a>(
        Entry { directory, name }: Entry<'_, Self>,
        blank: BlankInode<'a, Self>,
        target: Option<&[u8]>,
    ) -> Result<CreatedInode<'a, Self>> {
        let created = describe(&blank, target.unwrap_or_default(), |new, now| {
            with_space(directory.super_block(), |engine| {
                engine.create(directory.ino(), name, new, now)
            })
        })?;
        update_directory(directory, Counts::of(&created.directory));
        sync_if_asked(&[directory]);
        inode::adopt(blank, &created.inode)
    }

    fn create_unnamed<'a>(
        directory: &Inode,
        blank: BlankInode<'a, Self>,
    ) -> Result<CreatedInode<'a, Self>> {
        let created = describe(&blank, &[], |new, now| {
            with_space(directory.super_block(), |engine| {
                engine.create_unnamed(directory.ino(), new, now)
            })
        })?;
        inode::adopt(blank, &created)
    }

    fn link(Entry { directory, name }: Entry<'_, Self>, inode: &LockedInode) -> Result {
        inode.mount().reader()?.prepare_link::<Inode>(inode)?;
        let now = directory.now().into();
        let (parent, linked) = with_space(directory.super_block(), |engine| {
            let linked = engine.link(directory.ino(), name, inode.ino(), now)?;
            Ok((Counts::of(&linked.directory), Counts::of(&linked.inode)))
        })?;
        update_directory(directory, parent);
        update_links(inode, linked);
        sync_if_asked(&[directory, inode]);
        Ok(())
    }

    fn remove(Entry { directory, name }: Entry<'_, Self>, inode: &LockedInode) -> Result {
        let (engine, now) = (directory.mount().writer()?, directory.now().into());
        let removed = if inode.is(FileType::Directory) {
            engine.remove_directory(directory.ino(), name, now)
        } else {
            engine.unlink(directory.ino(), name, now)
        }?;
        update_directory(directory, Counts::of(&removed.directory));
        update_links(inode, Counts::of(&removed.inode));
        sync_if_asked(&[directory, inode]);
        Ok(())
    }

    fn rename(
        from: Entry<'_, Self>,
        inode: &Inode,
        to: Entry<'_, Self>,
        displaced: Option<&Inode>,
        mode: RenameMode<'_, Self>,
    ) -> Result {
        let swaps = matches!(mode, RenameMode::Exchange);
        let engine = inode.mount().reader()?;
        engine.prepare_rename(inode, displaced, swaps)?;
        let (old, new) = (
            (from.directory.ino(), from.name),
            (to.directory.ino(), to.name),
        );
        let now = inode.now().into();
        let rename = |mode: engine::RenameMode<'_>| {
            with_space(inode.super_block(), |engine| {
                engine.rename_giving(old, new, mode, now, Counts::of)
            })
        };
        let renamed = match mode {
            RenameMode::Move => rename(engine::RenameMode::Replace),
            RenameMode::Exchange => rename(engine::RenameMode::Exchange),
            RenameMode::Whiteout(blank) => describe(&blank, &[], |whiteout, _| {
                rename(engine::RenameMode::Whiteout(whiteout))
            }),
        }?;
        costs::note_rename(engine, inode, displaced.filter(|_| !swaps));
        update_directory(from.directory, renamed.old_directory);
        update_directory(to.directory, renamed.new_directory);
        inode.mark_changed();
        match displaced.zip(renamed.displaced) {
            // One that is only swapped may not be locked, and keeps its links.
            Some((displaced, _)) if swaps => displaced.mark_changed(),
            Some((displaced, counts)) => update_links(displaced, counts),
            None => {}
        }
        sync_if_asked(&[
            from.directory,
            to.directory,
            inode,
            displaced.unwrap_or(inode),
        ]);
        Ok(())
    }

    fn read_directory(directory: &Inode, emitter: &mut Emitter<'_>) -> Result {
        let mount = directory.mount();
        loop {
            let entries =
                mount
                    .reader()?
                    .list(mount.view(), directory.ino(), emitter.position())?;
            for entry in entries.iter() {
                let file_type = FileType::from_mode((entry.kind as u16) << 12).ok_or(EIO)?;
                if !emitter.emit(entry.position, &entry.name, entry.ino.0, file_type)? {
                    return Ok(());
                }
            }
            if entries.is_empty() {
                return Ok(());
            }
            task::check_not_killed()?;
        }
    }
}
