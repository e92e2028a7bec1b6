// SPDX-License-Identifier: GPL-2.0

//! Reading and changing an inode's attributes: `stat`, `chmod`, `truncate`, `chattr` and FIEMAP.

use super::stored_name::get_encrypted_link;
use super::{
    acl, to_loff, to_status, xattr, Attributes, FileSystem, FileType, Inode, LockedInode,
    Operations,
};
use crate::linux::{bindings, time::Timestamp};
use core::{marker::PhantomData, ops::Range};
use kernel::{error::to_result, prelude::*};

/// Operations on inodes of any type.
pub(crate) trait InodeOperations: FileSystem {
    /// The part of `stat` that the VFS does not keep.
    fn stat(inode: &Inode<Self>) -> Result<Stat>;

    /// Carries out a change that the caller is permitted to make.
    fn change_attributes(inode: &LockedInode<Self>, change: &AttributeChange<'_, Self>) -> Result;

    /// The flags that `lsattr` shows.
    fn flags(inode: &Inode<Self>) -> FileFlags;

    /// Stores new flags, or fails with `EOPNOTSUPP` if one is not supported. Faults are blocked
    /// until the flags are in force.
    fn set_flags(inode: &LockedInode<Self>, flags: FileFlags) -> Result;

    /// The project that it counts in.
    fn project(inode: &Inode<Self>) -> Result<u32>;

    /// Moves it to another. Faults are blocked meanwhile.
    fn set_project(inode: &LockedInode<Self>, project: u32) -> Result;

    /// Reports the extents of a regular file that overlap `range`, in order.
    fn map_extents(inode: &Inode<Self>, range: Range<u64>, map: &mut ExtentMap<'_>) -> Result;
}

/// What a file system adds to `stat`.
pub(crate) struct Stat {
    /// The length to show.
    pub size: u64,
    /// What direct I/O should align its buffers, offsets and lengths to, if the inode allows it.
    pub direct_alignment: Option<u32>,
    /// The room that the inode takes, or will take once it is written back.
    pub allocated_bytes: u64,
    /// When it was created.
    pub birth: Timestamp,
}

/// The flags of `chattr`, with the values of `FS_IOC_GETFLAGS`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileFlags(pub u32);

impl FileFlags {
    /// Has the VFS enforce the flags that are its business.
    ///
    /// # Safety
    ///
    /// `inode` must be valid, and locked or not yet in use.
    pub(super) unsafe fn apply(self, inode: *mut bindings::inode) {
        const ENFORCED: [(u32, u32); 8] = [
            (bindings::FS_ENCRYPT_FL, bindings::S_ENCRYPTED),
            (bindings::FS_VERITY_FL, bindings::S_VERITY),
            (bindings::FS_CASEFOLD_FL, bindings::S_CASEFOLD),
            (bindings::FS_SYNC_FL, bindings::S_SYNC),
            (bindings::FS_DIRSYNC_FL, bindings::S_DIRSYNC),
            (bindings::FS_IMMUTABLE_FL, bindings::S_IMMUTABLE),
            (bindings::FS_APPEND_FL, bindings::S_APPEND),
            (bindings::FS_NOATIME_FL, bindings::S_NOATIME),
        ];
        let (mut set, all) = self.translate(&ENFORCED);
        // SAFETY: By the caller's promise.
        unsafe {
            // The kernel trusts these, but a device may claim anything.
            if !bindings::sb_has_encoding((*inode).i_sb) {
                set &= !bindings::S_CASEFOLD;
            }
            if FileType::from_mode((*inode).i_mode) != Some(FileType::Regular) {
                set &= !bindings::S_VERITY;
            }
            // Once set, it says that the inode owns its key and its link's target.
            bindings::inode_set_flags(inode, set, all & !bindings::S_ENCRYPTED | set);
        }
    }

    /// The `statx` attributes that are set, and those that could be.
    fn statx_attributes(self) -> (u32, u32) {
        self.translate(&[
            (bindings::FS_COMPR_FL, bindings::STATX_ATTR_COMPRESSED),
            (bindings::FS_IMMUTABLE_FL, bindings::STATX_ATTR_IMMUTABLE),
            (bindings::FS_APPEND_FL, bindings::STATX_ATTR_APPEND),
            (bindings::FS_NODUMP_FL, bindings::STATX_ATTR_NODUMP),
            (bindings::FS_ENCRYPT_FL, bindings::STATX_ATTR_ENCRYPTED),
            (bindings::FS_VERITY_FL, bindings::STATX_ATTR_VERITY),
        ])
    }

    fn translate(self, table: &[(u32, u32)]) -> (u32, u32) {
        table.iter().fold((0, 0), |(set, all), &(ours, theirs)| {
            let chosen = if self.0 & ours != 0 { theirs } else { 0 };
            (set | chosen, all | theirs)
        })
    }
}

/// A checked request to change mode, owner, times, size or an ACL: `struct iattr`.
///
/// # Invariants
///
/// `idmap` is valid, `request` keeps the type of `inode`, and `before` was read from `inode`.
pub(crate) struct AttributeChange<'a, T: FileSystem> {
    inode: &'a LockedInode<T>,
    idmap: *mut bindings::mnt_idmap,
    request: &'a bindings::iattr,
    acl: Option<acl::Update>,
    before: Attributes,
}

impl<T: Operations> AttributeChange<'_, T> {
    /// # Safety
    ///
    /// `idmap` must be valid, and `request` must keep the type of `inode`.
    pub(super) unsafe fn carry_out(
        inode: &LockedInode<T>,
        idmap: *mut bindings::mnt_idmap,
        request: &bindings::iattr,
        acl: Option<acl::Update>,
    ) -> Result {
        let change = AttributeChange {
            inode,
            idmap,
            request,
            acl,
            before: inode.attributes(),
        };
        T::change_attributes(inode, &change)
    }

    /// The extended attribute of an ACL that changes too: its name, and its value unless it is
    /// removed. It must be stored atomically with the mode, or the two could grant too much.
    pub(crate) fn acl(&self) -> Option<(&[u8], Option<&[u8]>)> {
        self.acl.as_ref().map(acl::Update::xattr)
    }

    /// Applies the change, ACL included, if `store` succeeds. That sees the new attributes.
    pub(crate) fn apply_if<E>(&self, store: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        self.apply();
        // SAFETY: By the invariant, and the inode is locked.
        store().inspect_err(|_| unsafe { self.before.write(self.inode.as_raw()) })?;
        if let Some(acl) = &self.acl {
            acl.cache(self.inode);
        }
        Ok(())
    }

    /// The new length, if the file is being truncated or extended.
    pub(crate) fn size(&self) -> Option<u64> {
        (self.request.ia_valid & bindings::ATTR_SIZE != 0).then_some(self.request.ia_size as u64)
    }

    /// Whether the owner or the group changes.
    pub(crate) fn changes_owner(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::changes_owner(self.idmap, self.request, self.inode.as_raw()) }
    }

    /// Whether the request includes the modification time.
    pub(crate) fn sets_modification_time(&self) -> bool {
        self.request.ia_valid & bindings::ATTR_MTIME != 0
    }

    /// Copies everything but the size and the ACL into the inode.
    pub(crate) fn apply(&self) {
        // SAFETY: By the invariant, and the inode is locked.
        unsafe { bindings::setattr_copy(self.idmap, self.inode.as_raw(), self.request) };
    }
}

/// The answer to FIEMAP.
///
/// # Invariants
///
/// `fiemap_prep` has accepted the request.
pub(crate) struct ExtentMap<'a>(&'a mut bindings::fiemap_extent_info);

impl ExtentMap<'_> {
    /// No extent follows this one.
    pub(crate) const LAST: u32 = bindings::FIEMAP_EXTENT_LAST;
    /// The address cannot be used to read the data from the device.
    pub(crate) const ENCODED: u32 = bindings::FIEMAP_EXTENT_ENCODED;
    /// The data is stored within the inode.
    pub(crate) const INLINE: u32 = bindings::FIEMAP_EXTENT_DATA_INLINE;
    /// The data is only in the page cache, and has no address yet.
    pub(crate) const DELAYED: u32 = bindings::FIEMAP_EXTENT_DELALLOC;
    /// Allocated, but never written.
    pub(crate) const UNWRITTEN: u32 = bindings::FIEMAP_EXTENT_UNWRITTEN;
    /// Other files use the same blocks.
    pub(crate) const SHARED: u32 = bindings::FIEMAP_EXTENT_SHARED;

    /// Copies an extent to user space, and says whether more are wanted.
    pub(crate) fn push(&mut self, range: Range<u64>, address: u64, flags: u32) -> Result<bool> {
        let length = range.end.saturating_sub(range.start);
        // SAFETY: By the invariant.
        let status = unsafe {
            bindings::fiemap_fill_next_extent(self.0, range.start, address, length, flags)
        };
        to_result(status).map(|()| status == 0)
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const SPECIAL: &'static bindings::inode_operations = &bindings::inode_operations {
        getattr: Some(getattr::<T>),
        setattr: Some(setattr::<T>),
        listxattr: Some(xattr::listxattr::<T>),
        get_inode_acl: Some(acl::get_inode_acl::<T>),
        set_acl: Some(acl::set_acl::<T>),
        fileattr_get: Some(fileattr_get::<T>),
        fileattr_set: Some(fileattr_set::<T>),
        ..pin_init::zeroed()
    };

    pub(super) const REGULAR: &'static bindings::inode_operations = &bindings::inode_operations {
        fiemap: Some(fiemap::<T>),
        ..*Self::SPECIAL
    };

    /// The target is read like a file's contents, so path walks find it in the page cache.
    pub(super) const SYMLINK: &'static bindings::inode_operations = &bindings::inode_operations {
        get_link: Some(bindings::page_get_link),
        get_inode_acl: None,
        set_acl: None,
        ..*Self::SPECIAL
    };

    /// The inode itself keeps the target, once it has been decrypted.
    pub(super) const ENCRYPTED_SYMLINK: &'static bindings::inode_operations =
        &bindings::inode_operations {
            get_link: Some(get_encrypted_link::<T>),
            ..*Self::SYMLINK
        };
}

unsafe extern "C" fn getattr<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    path: *const bindings::path,
    out: *mut bindings::kstat,
    wanted: u32,
    _query_flags: c_uint,
) -> c_int {
    // SAFETY: The path keeps its inode alive, and `out` is ours to fill.
    let (inode, out) = unsafe {
        let raw = (*(*path).dentry).d_inode;
        bindings::generic_fillattr(idmap, wanted, raw, out);
        (Inode::<T>::from_raw(raw), &mut *out)
    };
    let (set, all) = T::flags(inode).statx_attributes();
    out.attributes |= u64::from(set);
    out.attributes_mask |= u64::from(all);
    let described = T::stat(inode).map(|stat| {
        out.size = to_loff(stat.size);
        if let Some(alignment) = stat.direct_alignment {
            (out.dio_mem_align, out.dio_offset_align) = (alignment, alignment);
            out.result_mask |= wanted & bindings::STATX_DIOALIGN;
        }
        out.blocks = stat.allocated_bytes.div_ceil(512);
        out.btime = stat.birth.into();
        out.result_mask |= bindings::STATX_BTIME;
    });
    if described.is_ok() && inode.is_encrypted() && inode.is(FileType::Symlink) {
        // SAFETY: The arguments are the VFS's own. This gives the size of the target as it is shown.
        return unsafe { bindings::fscrypt_symlink_getattr(path, out) };
    }
    to_status(described)
}

unsafe extern "C" fn setattr<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    request: *mut bindings::iattr,
) -> c_int {
    let change = || {
        // SAFETY: The arguments are the VFS's own. It has locked the dentry's inode.
        let (inode, request) = unsafe {
            to_result(bindings::setattr_prepare(idmap, dentry, request))?;
            to_result(bindings::fscrypt_prepare_setattr(dentry, request))?;
            (LockedInode::<T>::from_raw((*dentry).d_inode), &*request)
        };
        inode.check_mutable()?;
        if request.ia_valid & bindings::ATTR_SIZE != 0 && inode.has_verity() {
            return Err(EPERM);
        }
        let acl = match request.ia_valid & bindings::ATTR_MODE {
            0 => None,
            _ => acl::Update::for_mode(inode, request.ia_mode)?,
        };
        // SAFETY: The arguments are the VFS's own.
        unsafe { AttributeChange::carry_out(inode, idmap, request, acl) }
    };
    to_status(change())
}

unsafe extern "C" fn fileattr_get<T: Operations>(
    dentry: *mut bindings::dentry,
    out: *mut kernel::bindings::file_kattr,
) -> c_int {
    // SAFETY: The dentry is positive and keeps its inode alive, and `out` is ours to fill.
    unsafe {
        let (inode, out) = (
            Inode::from_raw((*dentry).d_inode),
            out.cast::<bindings::file_kattr>(),
        );
        bindings::fileattr_fill_flags(out, T::flags(inode).0);
        to_status(T::project(inode).map(|project| (*out).fsx_projid = project))
    }
}

unsafe extern "C" fn fileattr_set<T: Operations>(
    _idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    request: *mut kernel::bindings::file_kattr,
) -> c_int {
    let request = request.cast::<bindings::file_kattr>();
    // SAFETY: The request is valid, and the VFS has locked the dentry's inode.
    let (inode, flags, project) = unsafe {
        if bindings::fileattr_has_more_than_project(request) {
            return EOPNOTSUPP.to_errno();
        }
        (
            LockedInode::<T>::from_raw((*dentry).d_inode),
            FileFlags((*request).flags),
            (*request).fsx_projid,
        )
    };
    let _faults = inode.block_faults();
    let change = || {
        let ignored_case = inode.ignores_case();
        if project != T::project(inode)? {
            T::set_project(inode, project)?;
        }
        T::set_flags(inode, flags)?;
        // SAFETY: The inode is locked, and the dentry is valid.
        unsafe {
            T::flags(inode).apply(inode.as_raw());
            // Its negative dentries were hashed the other way.
            if inode.ignores_case() != ignored_case {
                bindings::shrink_dcache_parent(dentry);
            }
        }
        Ok(())
    };
    to_status(change())
}

unsafe extern "C" fn fiemap<T: Operations>(
    raw: *mut bindings::inode,
    request: *mut kernel::bindings::fiemap_extent_info,
    start: u64,
    mut length: u64,
) -> c_int {
    // SAFETY: The open file keeps the inode alive, and the request is this thread's.
    let (inode, request) = unsafe { (Inode::<T>::from_raw(raw), &mut *request.cast()) };
    // SAFETY: As above. This also trims the range to the largest file.
    let prepared = to_result(unsafe { bindings::fiemap_prep(raw, request, start, &mut length, 0) });
    let range = start..start.saturating_add(length);
    to_status(prepared.and_then(|()| T::map_extents(inode, range, &mut ExtentMap(request))))
}
