// SPDX-License-Identifier: GPL-2.0

//! Directories: making, finding, listing and removing names.

use super::dictionary::{self, Dictionary};
use super::orphans::set_orphan;
use super::slots::{find_slot, Slot};
use super::{projects, write, xattrs, Attributes, Inodes, Volume};
use crate::engine::btree::Tree;
use crate::engine::error::ensure;
use crate::engine::format::dentry::{Dentry, Name};
use crate::engine::format::inode::{self, FileType, Ino, Inode, Part, Timestamp};
use crate::engine::format::naming::Naming;
use crate::engine::format::Extent;
use crate::engine::segment::{Budget, Transaction, View};
use crate::engine::{private, Error, Feature, Result};
use crate::platform::Vec;
use core::ops::ControlFlow;

/// What an inode is created with.
#[derive(Clone, Copy)]
pub struct NewInode<'a> {
    /// The type.
    pub kind: FileType,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device file's number.
    pub device: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
    /// Names and values of extended attributes, such as inherited ACLs and security labels.
    pub xattrs: &'a [(&'a [u8], &'a [u8])],
}

impl NewInode<'_> {
    /// An inode with no device number, target or extended attributes.
    pub fn new(kind: FileType, permissions: u16, uid: u32, gid: u32) -> Self {
        Self {
            kind,
            permissions,
            uid,
            gid,
            device: 0,
            target: &[],
            xattrs: &[],
        }
    }
}

/// An inode that has just got a name, and its directory, as they now are.
#[derive(Clone, Copy, Debug)]
pub struct Created {
    /// The inode.
    pub inode: Inode,
    /// The directory.
    pub directory: Inode,
}

/// An inode that has just lost a name, and its directory, as they now are.
pub type Unlinked = Created;

/// One entry of a listing.
#[derive(Debug)]
pub struct DirEntry {
    /// A position from 256 up to 2^62 that stays valid for as long as the name does.
    pub position: u64,
    /// The inode.
    pub ino: Ino,
    /// Its type.
    pub kind: FileType,
    /// The name.
    pub name: Vec<u8>,
}

/// What a name leads to.
#[derive(Clone, Copy)]
pub(super) struct Target {
    ino: Ino,
    kind: FileType,
}

impl Target {
    pub(super) fn of(&Inode { ino, kind, .. }: &Inode) -> Self {
        Self { ino, kind }
    }
}

/// The tree of the names in `directory`.
fn names(txn: &mut Transaction<'_>, directory: &Inode) -> Result<Tree> {
    if !directory.is_directory() {
        return Err(Error::NotDirectory);
    }
    txn.tree(directory.ino.key(Part::Content))
}

/// Finds `name` in a directory that ignores case. The dentry has the name as it was asked for.
#[inline(never)]
fn find_folded<'n>(
    txn: &mut Transaction<'_>,
    tree: &Tree,
    name: &'n [u8],
) -> Result<Slot<Dentry<'n>>> {
    if core::str::from_utf8(name).is_err() && Feature::has_strict_names(txn.features()) {
        return Err(Error::Invalid(
            "this folder takes only names that are UTF-8",
        ));
    }
    let folded = Naming::Folded.identity(name)?;
    find_slot(txn, tree, &folded, |value| {
        let found = Dentry::decode(value)?;
        let Name::Inline(stored) = found.name else {
            return Err(Error::Corrupt("a folded name is in the dictionary"));
        };
        let is_same = stored == name || *Naming::Folded.identity(stored)? == *folded;
        Ok(is_same.then_some(Dentry {
            ino: found.ino,
            kind: found.kind,
            name: Name::Inline(name),
        }))
    })
}

fn find<'n>(
    txn: &mut Transaction<'_>,
    naming: Naming,
    tree: &Tree,
    name: &'n [u8],
) -> Result<Slot<Dentry<'n>>> {
    naming.check(name)?;
    if naming == Naming::Folded {
        return find_folded(txn, tree, name);
    }
    // Only the dentries with the right hash are worth a look in the dictionary.
    let find_as = |txn: &mut Transaction<'_>, wanted: Name<'n>| {
        let mut unread = Vec::new();
        find_slot(txn, tree, name, |value| {
            let Dentry { ino, kind, name } = naming.decode(value)?;
            if let Name::Shared(key) = name {
                unread.push(key)?;
            }
            Ok((name == wanted).then_some(Dentry {
                ino,
                kind,
                name: wanted,
            }))
        })
        .map(|slot| (slot, unread))
    };
    let (slot, unread) = find_as(txn, Name::Inline(name))?;
    for key in unread {
        if *Dictionary::load(txn)?.spell(txn, key)? == *name {
            return Ok(find_as(txn, Name::Shared(key))?.0);
        }
    }
    Ok(slot)
}

/// The place of a name in a directory. It holds for as long as nothing else changes the directory.
struct Place<'n> {
    directory: Inode,
    tree: Tree,
    name: &'n [u8],
    slot: Slot<Dentry<'n>>,
}

impl<'n> Place<'n> {
    fn of(txn: &mut Transaction<'_>, dir: Ino, name: &'n [u8]) -> Result<Self> {
        let directory = txn.inode(dir)?;
        let tree = names(txn, &directory)?;
        let slot = find(txn, Naming::of(&directory), &tree, name)?;
        Ok(Self {
            directory,
            tree,
            name,
            slot,
        })
    }

    /// The inode that has the name, if any has.
    fn inode(&self, txn: &mut Transaction<'_>) -> Result<Option<Inode>> {
        let Slot::Taken(_, Dentry { ino, kind, .. }) = self.slot else {
            return Ok(None);
        };
        let inode = match txn.inode(ino) {
            Err(Error::NotFound) => Err(Error::Corrupt("a name leads to no inode")),
            found => found,
        }?;
        let agrees = inode.kind == kind && inode.links > 0;
        ensure(
            agrees && (!inode.is_directory() || inode.parent == self.directory.ino),
            "a name contradicts its inode",
        )?;
        Ok(Some(inode))
    }

    /// Makes the name lead to `target`, or to nothing, and returns the directory.
    ///
    /// It keeps the directory's own counts and times. The inodes' link counts are the caller's.
    fn set(
        &mut self,
        txn: &mut Transaction<'_>,
        target: Option<Target>,
        now: Timestamp,
    ) -> Result<Inode> {
        let (directory, tree, name) = (&mut self.directory, &mut self.tree, self.name);
        if directory.links == 0 {
            return Err(Error::NotFound);
        }
        let naming = Naming::of(directory);
        let (key, name) = match self.slot {
            Slot::Taken(key, Dentry { kind, name, .. }) => {
                directory.size = directory.size.saturating_sub(1);
                if kind == FileType::Directory {
                    ensure(
                        directory.links > 2,
                        "a directory miscounts its subdirectories",
                    )?;
                    directory.links -= 1;
                }
                (key, name)
            }
            Slot::Free(key) if target.is_some() && naming == Naming::Plain => {
                (key, dictionary::acquire(txn, name)?)
            }
            Slot::Free(key) => (key, Name::Inline(name)),
            Slot::Crowded => return Err(Error::NoSpace),
        };
        if let Some(target) = target {
            directory.size += 1;
            if target.kind == FileType::Directory {
                add_link(directory)?;
            }
            put_dentry(txn, tree, (key, name), target, naming)?;
        } else {
            tree.remove(txn, key)?;
            dictionary::release(txn, name)?;
        }
        txn.put_tree(directory.ino.key(Part::Content), tree)?;
        Attributes::modified(now).store(txn, *directory)
    }
}

/// Makes `name`, which is at `key`, lead to an inode. A folded one that is there keeps its case.
#[inline(never)]
fn put_dentry(
    txn: &mut Transaction<'_>,
    tree: &mut Tree,
    (key, name): (u64, Name<'_>),
    Target { ino, kind }: Target,
    naming: Naming,
) -> Result<()> {
    let encode = |name: Name<'_>| Dentry { ino, kind, name }.encode();
    let kept = match naming {
        Naming::Folded => tree.get(txn, key, |old| encode(Dentry::decode(old)?.name))?,
        _ => None,
    };
    tree.put(txn, key, &kept.map_or_else(|| encode(name), Ok)?)
}

/// Fails unless `inode`, which is from elsewhere, can get a name in `dir`.
#[inline(never)]
pub(super) fn check_arrival(txn: &mut Transaction<'_>, dir: Ino, inode: &Inode) -> Result<()> {
    let directory = txn.inode(dir)?;
    check_encrypted(&directory, inode.kind, Feature::Encryption.marks(inode))?;
    projects::check_entry(txn, &directory, inode)
}

/// Fails if an encrypted `directory` would hold plaintext.
fn check_encrypted(directory: &Inode, kind: FileType, is_encrypted: bool) -> Result<()> {
    use FileType::{Directory, Regular, Symlink};
    let has_to_be =
        Feature::Encryption.marks(directory) && [Directory, Regular, Symlink].contains(&kind);
    (is_encrypted || !has_to_be)
        .then_some(())
        .ok_or(Error::NO_KEY)
}

/// The flags of features that `new` is born with below `parent`. It also stores its project.
#[inline(never)]
fn inherit_features(
    txn: &mut Transaction<'_>,
    ino: Ino,
    new: &NewInode<'_>,
    parent: &Inode,
) -> Result<u32> {
    let is_encrypted = new.xattrs.iter().any(|(name, _)| *name == private::CONTEXT);
    if is_encrypted && !Feature::Encryption.marks(parent) {
        return Err(Error::Invalid(
            "only an encrypted folder makes encrypted files",
        ));
    }
    check_encrypted(parent, new.kind, is_encrypted)?;
    if Feature::Quotas.marks(parent) {
        projects::inherit(txn, parent.ino, ino)?;
    }
    let own = if is_encrypted {
        Feature::Encryption.flag()
    } else {
        0
    };
    Ok(match new.kind {
        FileType::Directory => own | parent.flags & Feature::FOLDER_FLAGS,
        _ => own,
    })
}

/// The inode that has `name` in `dir`, if any has.
#[inline(never)]
pub(super) fn lookup(txn: &mut Transaction<'_>, dir: Ino, name: &[u8]) -> Result<Option<Inode>> {
    Place::of(txn, dir, name)?.inode(txn)
}

/// Like [`Place::set`], for a name that has yet to be found.
#[inline(never)]
pub(super) fn set_entry(
    txn: &mut Transaction<'_>,
    dir: Ino,
    name: &[u8],
    target: Option<Target>,
    now: Timestamp,
) -> Result<()> {
    Place::of(txn, dir, name)?.set(txn, target, now).map(drop)
}

fn add_link(inode: &mut Inode) -> Result<()> {
    if inode.links >= inode::MAX_LINKS {
        return Err(Error::TooManyLinks);
    }
    inode.links += 1;
    Ok(())
}

/// Takes one name from `inode`, and stores it.
pub(super) fn drop_link(
    txn: &mut Transaction<'_>,
    mut inode: Inode,
    now: Timestamp,
) -> Result<Inode> {
    if inode.is_directory() && txn.tree(inode.ino.key(Part::Content))?.root().is_some() {
        return Err(Error::NotEmpty);
    }
    inode.links = if inode.is_directory() {
        0
    } else {
        inode.links.saturating_sub(1)
    };
    inode.ctime = now;
    if inode.links == 0 {
        set_orphan(txn, inode.ino, true)?;
    }
    txn.put_inode(&inode)?;
    Ok(inode)
}

/// Numbers and stores a new inode that has one name.
pub(super) fn add_inode(
    txn: &mut Transaction<'_>,
    new: &NewInode<'_>,
    parent: Option<&Inode>,
    now: Timestamp,
) -> Result<Inode> {
    let mut totals = txn.totals()?;
    let ino = Ino(totals.next_ino.get());
    let unused = ino.is_valid() && txn.record(ino.key(Part::Core), |_| Ok(()))?.is_none();
    ensure(unused, "the next inode number is taken")?;
    totals.next_ino += 1;
    totals.inodes = totals.inodes.get().saturating_add(1).into();
    txn.put_totals(&totals)?;

    let inherited = match new.kind {
        FileType::Directory => inode::flags::INHERITED,
        FileType::Regular => inode::flags::INHERITED & !inode::flags::DIR_SYNC,
        _ => inode::flags::NO_DUMP | inode::flags::NO_ATIME,
    };
    let features = parent.map_or(Ok(0), |parent| inherit_features(txn, ino, new, parent))?;
    let is_directory = new.kind == FileType::Directory;
    let is_device = matches!(new.kind, FileType::CharDevice | FileType::BlockDevice);
    let mut inode = Inode {
        ino,
        kind: new.kind,
        permissions: new.permissions & 0o7777,
        flags: features | parent.map_or(0, |parent| parent.flags & inherited),
        links: 1 + u32::from(is_directory),
        uid: new.uid,
        gid: new.gid,
        device: if is_device { new.device } else { 0 },
        size: 0,
        blocks: 0,
        parent: if is_directory {
            parent.map_or(ino, |parent| parent.ino)
        } else {
            Ino::default()
        },
        atime: now,
        mtime: now,
        ctime: now,
        btime: now,
        spare: Extent::default(),
    };
    txn.put_inode(&inode)?;
    if new.kind == FileType::Symlink {
        write::store_symlink(txn, &mut inode, new.target)?;
    }
    for (name, value) in new.xattrs {
        xattrs::set(txn, ino, name, Some(value), xattrs::XattrMode::Any)?;
    }
    Ok(inode)
}

impl Volume {
    /// The inode that has `name` in `dir`.
    pub fn lookup(&self, view: View, dir: Ino, name: &[u8]) -> Result<Inode> {
        self.inspect_inode(view, dir, |txn| lookup(txn, dir, name))?
            .ok_or(Error::NotFound)
    }

    /// Some of the entries of `dir` from `position` on, without `.` and `..`. None means the end.
    pub fn list(&self, view: View, dir: Ino, position: u64) -> Result<Vec<DirEntry>> {
        const MOST: usize = 128;
        self.inspect_inode(view, dir, |txn| {
            let (mut entries, mut unread) = (Vec::new(), Vec::new());
            let directory = txn.inode(dir)?;
            let tree = names(txn, &directory)?;
            let naming = Naming::of(&directory);
            tree.scan(txn, position..=i64::MAX as u64 / 2, |position, value| {
                let Dentry { ino, kind, name } = naming.decode(value)?;
                let name = match name {
                    Name::Inline(name) => Vec::copy_of(name)?,
                    Name::Shared(key) => unread.push((entries.len(), key)).map(|()| Vec::new())?,
                };
                entries.push(DirEntry {
                    position,
                    ino,
                    kind,
                    name,
                })?;
                Ok(if entries.len() < MOST {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            })?;
            for (nth, key) in unread {
                entries[nth].name = Dictionary::load(txn)?.spell(txn, key)?;
            }
            Ok(entries)
        })
    }

    /// Makes an inode of any type, named `name` in `dir`.
    pub fn create(
        &self,
        dir: Ino,
        name: &[u8],
        new: &NewInode<'_>,
        now: Timestamp,
    ) -> Result<Created> {
        self.change_inode(Budget::Growing, dir, |txn| {
            let mut place = Place::of(txn, dir, name)?;
            if place.inode(txn)?.is_some() {
                return Err(Error::Exists);
            }
            let inode = add_inode(txn, new, Some(&place.directory), now)?;
            Ok(Created {
                inode,
                directory: place.set(txn, Some(Target::of(&inode)), now)?,
            })
        })
    }

    /// Makes a file with no name, which inherits from `dir`. [`Volume::link`] can name it.
    pub fn create_unnamed(&self, dir: Ino, new: &NewInode<'_>, now: Timestamp) -> Result<Inode> {
        self.change_inode(Budget::Growing, dir, |txn| {
            let parent = txn.inode(dir)?;
            expect_directory(&parent, true)?;
            let inode = add_inode(txn, new, Some(&parent), now)?;
            drop_link(txn, inode, now)
        })
    }

    /// Gives `ino` the further name `name` in `dir`.
    pub fn link(&self, dir: Ino, name: &[u8], ino: Ino, now: Timestamp) -> Result<Created> {
        self.change_inode(Budget::Growing, dir, |txn| {
            if lookup(txn, dir, name)?.is_some() {
                return Err(Error::Exists);
            }
            let mut inode = txn.inode(ino)?;
            if inode.is_directory() {
                return Err(Error::IsDirectory);
            }
            check_arrival(txn, dir, &inode)?;
            if inode.links == 0 {
                set_orphan(txn, ino, false)?;
            }
            add_link(&mut inode)?;
            inode.ctime = now;
            txn.put_inode(&inode)?;
            set_entry(txn, dir, name, Some(Target::of(&inode)), now)?;
            let directory = txn.inode(dir)?;
            Ok(Created { inode, directory })
        })
    }

    /// Removes a name of anything but a directory. It works on a full volume.
    pub fn unlink(&self, dir: Ino, name: &[u8], now: Timestamp) -> Result<Unlinked> {
        self.remove_name(dir, name, false, now)
    }

    /// Removes an empty directory. It works on a full volume.
    pub fn remove_directory(&self, dir: Ino, name: &[u8], now: Timestamp) -> Result<Unlinked> {
        self.remove_name(dir, name, true, now)
    }

    fn remove_name(
        &self,
        dir: Ino,
        name: &[u8],
        of_directory: bool,
        now: Timestamp,
    ) -> Result<Unlinked> {
        self.change_inode(Budget::Paid, dir, |txn| {
            let mut place = Place::of(txn, dir, name)?;
            let inode = place.inode(txn)?.ok_or(Error::NotFound)?;
            expect_directory(&inode, of_directory)?;
            let inode = drop_link(txn, inode, now)?;
            Ok(Unlinked {
                inode,
                directory: place.set(txn, None, now)?,
            })
        })
    }
}

/// Fails unless `inode` is a directory exactly if one is `expected`.
pub(super) fn expect_directory(inode: &Inode, expected: bool) -> Result<()> {
    match (inode.is_directory(), expected) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        _ => Ok(()),
    }
}
