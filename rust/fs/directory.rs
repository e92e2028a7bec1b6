// SPDX-License-Identifier: GPL-2.0

//! Directories: looking up, creating, removing and renaming names.
//!
//! Dentries stay on this side. A file system sees names and inodes, and the dentry cache is
//! brought up to date here when it succeeds. In an encrypted directory, the names are ciphertext.

use super::stored_name::{check_child, Ciphertext, Use};
use super::{
    attributes, to_status, BlankInode, CreatedInode, Emitter, FileSystem, Inode, InodeRef,
    LockedInode, Operations,
};
use crate::linux::{bindings, compat};
use core::{marker::PhantomData, ptr, slice};
use kernel::{error::to_result, prelude::*};

/// Operations on directories. Each keeps link counts and times up to date itself.
pub(crate) trait DirectoryOperations: FileSystem {
    /// Finds `name`. Nothing has checked its length.
    fn lookup<'a>(directory: &'a Inode<Self>, name: &[u8]) -> Result<Option<InodeRef<'a, Self>>>;

    /// Stores `inode` under a new name. For a symbolic link, `target` is what it points to.
    fn create<'a>(
        entry: Entry<'_, Self>,
        inode: BlankInode<'a, Self>,
        target: Option<&[u8]>,
    ) -> Result<CreatedInode<'a, Self>>;

    /// Stores a regular file with no name, for `O_TMPFILE`.
    fn create_unnamed<'a>(
        directory: &Inode<Self>,
        inode: BlankInode<'a, Self>,
    ) -> Result<CreatedInode<'a, Self>>;

    /// Gives `inode` a further name, or its first if it was created without one.
    fn link(entry: Entry<'_, Self>, inode: &LockedInode<Self>) -> Result;

    /// Removes a name of `inode`, which may be a directory.
    fn remove(entry: Entry<'_, Self>, inode: &LockedInode<Self>) -> Result;

    /// Moves `inode` from one name to another, where `displaced` may already be.
    fn rename(
        from: Entry<'_, Self>,
        inode: &Inode<Self>,
        to: Entry<'_, Self>,
        displaced: Option<&Inode<Self>>,
        mode: RenameMode<'_, Self>,
    ) -> Result;

    /// Lists entries from [`Emitter::position`] on, until there are no more or the emitter is full.
    fn read_directory(directory: &Inode<Self>, emitter: &mut Emitter<'_>) -> Result;
}

/// A name in a locked directory.
pub(crate) struct Entry<'a, T: FileSystem> {
    /// The directory.
    pub directory: &'a LockedInode<T>,
    /// The name.
    pub name: &'a [u8],
}

/// What an [`Entry`] borrows from.
struct Place<'a, T: FileSystem> {
    directory: &'a LockedInode<T>,
    plain: &'a [u8],
    ciphertext: Ciphertext,
}

impl<T: Operations> Place<'_, T> {
    /// # Safety
    ///
    /// `directory` must be an `Inode<T>` and `dentry`'s parent, locked while the result lives.
    #[inline(always)]
    unsafe fn of(
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        purpose: Use,
    ) -> Result<Self> {
        // SAFETY: The parent's lock also keeps the name from changing.
        unsafe {
            let directory = LockedInode::from_raw(directory);
            Ok(Self {
                directory,
                plain: name_of(dentry),
                ciphertext: Ciphertext::of(directory, dentry, purpose)?,
            })
        }
    }

    fn entry(&self) -> Entry<'_, T> {
        Entry {
            directory: self.directory,
            name: self.ciphertext.or(self.plain),
        }
    }
}

/// What a rename leaves under the old name.
pub(crate) enum RenameMode<'a, T: FileSystem> {
    /// Nothing. The displaced inode loses its name.
    Move,
    /// The displaced inode.
    Exchange,
    /// This new inode, which hides the name from the layers below in an overlay.
    Whiteout(BlankInode<'a, T>),
}

/// # Safety
///
/// `dentry` must be valid and keep its name during `'a`.
unsafe fn name_of<'a>(dentry: *mut bindings::dentry) -> &'a [u8] {
    // SAFETY: By the caller's promise. The members of the union are views of the same data.
    unsafe {
        let name = &*bindings::dentry_name(dentry);
        slice::from_raw_parts(
            name.name,
            name.__bindgen_anon_1.__bindgen_anon_1.len as usize,
        )
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const OPERATIONS: &'static bindings::inode_operations =
        &bindings::inode_operations {
            lookup: Some(lookup::<T>),
            create: Some(compat::create::<T>),
            mkdir: Some(compat::mkdir::<T>),
            mknod: Some(mknod::<T>),
            symlink: Some(symlink::<T>),
            tmpfile: Some(tmpfile::<T>),
            link: Some(link::<T>),
            unlink: Some(remove::<T>),
            rmdir: Some(remove::<T>),
            rename: Some(rename::<T>),
            ..*attributes::Table::<T>::SPECIAL
        };
}

unsafe extern "C" fn lookup<T: Operations>(
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    _flags: c_uint,
) -> *mut bindings::dentry {
    // SAFETY: The VFS holds the directory's lock shared, which keeps the name stable.
    let (directory, name, ciphertext) = unsafe {
        let directory = Inode::<T>::from_raw(directory);
        (
            directory,
            name_of(dentry),
            Ciphertext::of(directory, dentry, Use::Lookup),
        )
    };
    let found = match ciphertext {
        Err(error) if error == ENOENT => Ok(None),
        ciphertext => ciphertext.and_then(|it| T::lookup(directory, it.or(name))),
    };
    let inode = match found {
        Ok(Some(inode)) => match check_child(directory, &inode) {
            Ok(()) => inode.into_raw(),
            Err(error) => return error.to_ptr(),
        },
        // A negative dentry would give its case to the file that is made under it.
        Ok(None) if directory.ignores_case() => return ptr::null_mut(),
        Ok(None) => ptr::null_mut(),
        Err(error) => return error.to_ptr(),
    };
    // SAFETY: The function consumes the reference, and takes null to mean a negative dentry.
    unsafe { bindings::d_splice_alias(inode, dentry) }
}

/// # Safety
///
/// The pointers must be those of a `create`, `mkdir`, `mknod` or `symlink` call on a table of `T`.
pub(in crate::linux) unsafe fn create_named<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    (mode, device): (u16, bindings::dev_t),
    target: Option<&CStr>,
) -> Result {
    // SAFETY: The VFS has locked the directory, and the dentry is a negative child of it.
    // `d_instantiate_new` takes over the reference and clears `I_NEW`.
    unsafe {
        let place = Place::<T>::of(directory, dentry, Use::New)?;
        let (entry, name) = (place.entry(), &*bindings::dentry_name(dentry));
        let blank = BlankInode::new(idmap, entry.directory, Some(name), mode, device)?;
        let ciphertext = target.map_or(Ok(None), |it| blank.encrypt_target(it))?;
        let target = ciphertext.as_deref().or(target.map(CStr::to_bytes));
        // After a failure the name may exist all the same, so forget that it was absent.
        let inode = T::create(entry, blank, target).inspect_err(|_| bindings::d_drop(dentry))?;
        bindings::d_instantiate_new(dentry, inode.into_raw());
    }
    Ok(())
}

unsafe extern "C" fn mknod<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    device: bindings::dev_t,
) -> c_int {
    // SAFETY: The arguments are the VFS's own.
    to_status(unsafe { create_named::<T>(idmap, directory, dentry, (mode, device), None) })
}

unsafe extern "C" fn symlink<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    target: *const c_char,
) -> c_int {
    let mode = bindings::S_IFLNK as u16 | 0o777;
    // SAFETY: The arguments are the VFS's own, and the target is a C string.
    to_status(unsafe {
        let target = CStr::from_char_ptr(target);
        create_named::<T>(idmap, directory, dentry, (mode, 0), Some(target))
    })
}

unsafe extern "C" fn tmpfile<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    file: *mut bindings::file,
    mode: u16,
) -> c_int {
    // SAFETY: The VFS keeps the directory alive, and the file is waiting for its inode.
    // `d_tmpfile` takes over the reference, and drops one link that it expects to find.
    unsafe {
        let directory = Inode::<T>::from_raw(directory);
        let created = BlankInode::new(idmap, directory, None, mode, 0)
            .and_then(|blank| T::create_unnamed(directory, blank))
            .map(|inode| {
                inode.set_links(1);
                let raw = inode.into_raw();
                bindings::d_tmpfile(file, raw);
                bindings::unlock_new_inode(raw);
            });
        bindings::finish_open_simple(file, to_status(created))
    }
}

unsafe extern "C" fn link<T: Operations>(
    existing: *mut bindings::dentry,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The VFS has locked the directory and the inode, which share a superblock. The new
    // dentry takes a reference of its own.
    let link = || unsafe {
        to_result(bindings::fscrypt_prepare_link(existing, directory, dentry))?;
        let (raw, place) = (
            (*existing).d_inode,
            Place::<T>::of(directory, dentry, Use::New)?,
        );
        T::link(place.entry(), LockedInode::from_raw(raw))?;
        bindings::ihold(raw);
        bindings::d_instantiate(dentry, raw);
        Ok(())
    };
    to_status(link())
}

unsafe extern "C" fn remove<T: Operations>(
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The VFS has locked the directory and the dentry's inode.
    let remove = || unsafe {
        let place = Place::<T>::of(directory, dentry, Use::Removal)?;
        T::remove(place.entry(), LockedInode::from_raw((*dentry).d_inode))?;
        // It must not stay as a negative one.
        if place.directory.ignores_case() {
            bindings::d_invalidate(dentry);
        }
        Ok(())
    };
    to_status(remove())
}

unsafe extern "C" fn rename<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    old_directory: *mut bindings::inode,
    old: *mut bindings::dentry,
    new_directory: *mut bindings::inode,
    new: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    // SAFETY: The VFS has locked both directories.
    let places = || unsafe {
        to_result(bindings::fscrypt_prepare_rename(
            old_directory,
            old,
            new_directory,
            new,
            flags,
        ))?;
        let from = Place::<T>::of(old_directory, old, Use::New)?;
        Ok::<_, Error>((from, Place::<T>::of(new_directory, new, Use::New)?))
    };
    let places = places();
    let (from, to) = match &places {
        Ok((from, to)) => (from.entry(), to.entry()),
        Err(error) => return error.to_errno(),
    };
    // SAFETY: The dentries keep their inodes alive.
    let (inode, displaced) = unsafe {
        let displaced = (*new).d_inode;
        (
            Inode::from_raw((*old).d_inode),
            (!displaced.is_null()).then(|| Inode::from_raw(displaced)),
        )
    };
    // The VFS has already enforced `RENAME_NOREPLACE`.
    let mode = match flags & !bindings::RENAME_NOREPLACE {
        0 => Ok(RenameMode::Move),
        bindings::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        bindings::RENAME_WHITEOUT => {
            let mode = bindings::S_IFCHR as u16;
            // SAFETY: `idmap` is the VFS's own.
            unsafe { BlankInode::new(idmap, from.directory, None, mode, 0) }
                .map(RenameMode::Whiteout)
        }
        _ => Err(EINVAL),
    };
    to_status(mode.and_then(|mode| T::rename(from, inode, to, displaced, mode)))
}
