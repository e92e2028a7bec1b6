// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists, kept as extended attributes in the format of `getxattr`.

use super::{to_status, AttributeChange, FileSystem, Inode, LockedInode, Operations};
use crate::linux::bindings;
use core::{ptr, slice};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::ScopeGuard,
};

const ACCESS: c_int = bindings::ACL_TYPE_ACCESS as c_int;
const DEFAULT: c_int = bindings::ACL_TYPE_DEFAULT as c_int;

fn xattr_name(kind: c_int) -> &'static [u8] {
    if kind == ACCESS {
        b"system.posix_acl_access"
    } else {
        b"system.posix_acl_default"
    }
}

/// A list, or the absence of one.
///
/// # Invariants
///
/// The pointer is null or owns a reference.
struct Acl(*mut bindings::posix_acl);

impl Acl {
    /// The stored form.
    fn encode(&self) -> Result<Option<KVec<u8>>> {
        if self.0.is_null() {
            return Ok(None);
        }
        let (mut length, mut copy) = (0, KVec::new());
        // SAFETY: By the invariant. The result is null, or `length` bytes that we must free.
        unsafe {
            let namespace = &raw mut bindings::init_user_ns;
            let bytes =
                bindings::posix_acl_to_xattr(namespace, self.0, &mut length, bindings::GFP_KERNEL);
            if bytes.is_null() {
                return Err(ENOMEM);
            }
            let _free = ScopeGuard::new(|| bindings::kfree(bytes));
            copy.extend_from_slice(slice::from_raw_parts(bytes.cast(), length), GFP_KERNEL)?;
        }
        Ok(Some(copy))
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The function accepts null.
        unsafe { bindings::posix_acl_release(self.0) };
    }
}

/// A new value for one of an inode's ACLs.
pub(super) struct Update {
    kind: c_int,
    acl: Acl,
    value: Option<KVec<u8>>,
}

impl Update {
    fn new(kind: c_int, acl: Acl) -> Result<Self> {
        let value = acl.encode()?;
        Ok(Self { kind, acl, value })
    }

    /// What a change to `mode` does to the access ACL, if anything.
    pub(super) fn for_mode<T: FileSystem>(inode: &Inode<T>, mode: u16) -> Result<Option<Self>> {
        // SAFETY: The inode is valid. The result is an error, null, or a reference that we own.
        let found = unsafe { bindings::get_inode_acl(inode.as_raw(), ACCESS) };
        let mut acl = Acl(from_err_ptr(found)?.cast());
        let Some(old) = acl.encode()? else {
            return Ok(None);
        };
        // SAFETY: The list is not null. The function trades our reference for another, or for null.
        to_result(unsafe { bindings::__posix_acl_chmod(&mut acl.0, bindings::GFP_KERNEL, mode) })?;
        let update = Self::new(ACCESS, acl)?;
        Ok((update.value.as_deref() != Some(&old[..])).then_some(update))
    }

    /// The extended attribute's name, and its value unless it is to be removed.
    pub(super) fn xattr(&self) -> (&[u8], Option<&[u8]>) {
        (xattr_name(self.kind), self.value.as_deref())
    }

    /// Puts it into effect, once it has been stored.
    pub(super) fn cache<T: FileSystem>(&self, inode: &Inode<T>) {
        // SAFETY: The inode is valid, and takes a reference of its own.
        unsafe { bindings::set_cached_acl(inode.as_raw(), self.kind, self.acl.0) };
    }
}

/// The ACLs that a new inode takes from its directory.
pub(super) struct Inherited([(c_int, Acl); 2]);

impl Default for Inherited {
    fn default() -> Self {
        Self([ACCESS, DEFAULT].map(|kind| (kind, Acl(ptr::null_mut()))))
    }
}

impl Inherited {
    /// Works out the ACLs, and narrows `mode` by them or else by the umask.
    pub(super) fn from_parent<T: FileSystem>(parent: &Inode<T>, mode: &mut u16) -> Result<Self> {
        let (mut access, mut default) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: The inode is valid. On success we own what the pointers are set to.
        to_result(unsafe {
            bindings::posix_acl_create(parent.as_raw(), mode, &mut default, &mut access)
        })?;
        Ok(Self([(ACCESS, Acl(access)), (DEFAULT, Acl(default))]))
    }

    pub(super) fn visit(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result) -> Result {
        for (kind, acl) in &self.0 {
            if let Some(value) = acl.encode()? {
                visit(xattr_name(*kind), &value)?;
            }
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `inode` must be valid.
    pub(super) unsafe fn cache(&self, inode: *mut bindings::inode) {
        for (kind, acl) in &self.0 {
            // SAFETY: The inode is valid, and takes a reference of its own.
            unsafe { bindings::set_cached_acl(inode, *kind, acl.0) };
        }
    }
}

pub(super) unsafe extern "C" fn get_inode_acl<T: Operations>(
    raw: *mut bindings::inode,
    kind: c_int,
    must_not_sleep: bool,
) -> *mut kernel::bindings::posix_acl {
    if must_not_sleep {
        return ECHILD.to_ptr();
    }
    // SAFETY: Outside an RCU walk the caller holds a reference to the inode.
    let inode = unsafe { Inode::<T>::from_raw(raw) };
    let decoded = T::get_xattr(inode, xattr_name(kind)).and_then(|value| {
        let Some(value) = value else {
            return Ok(ptr::null_mut());
        };
        let namespace = &raw mut bindings::init_user_ns;
        // SAFETY: The function reads only the slice, and validates it.
        from_err_ptr(unsafe {
            bindings::posix_acl_from_xattr(namespace, value.as_ptr().cast(), value.len())
        })
    });
    decoded.unwrap_or_else(Error::to_ptr).cast()
}

pub(super) unsafe extern "C" fn set_acl<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    acl: *mut kernel::bindings::posix_acl,
    kind: c_int,
) -> c_int {
    let mut acl = acl.cast::<bindings::posix_acl>();
    // SAFETY: The dentry is positive, and the VFS has locked its inode.
    let inode = unsafe { LockedInode::<T>::from_raw((*dentry).d_inode) };
    let mut store = || {
        let mut request = bindings::iattr {
            ia_valid: bindings::ATTR_CTIME,
            ia_ctime: inode.now().into(),
            ..pin_init::zeroed()
        };
        if kind == ACCESS && !acl.is_null() {
            request.ia_valid |= bindings::ATTR_MODE;
            // SAFETY: All are valid. This clears `acl` if the mode alone can express it.
            to_result(unsafe {
                let mode = &mut request.ia_mode;
                bindings::posix_acl_update_mode(idmap, inode.as_raw(), mode, &mut acl)
            })?;
        }
        // SAFETY: The list is null, or the caller holds a reference to it.
        let update = Update::new(kind, Acl(unsafe { bindings::posix_acl_dup(acl) }))?;
        // SAFETY: `idmap` is the VFS's own, and the new mode keeps the inode's type.
        unsafe { AttributeChange::carry_out(inode, idmap, &request, Some(update)) }
    };
    to_status(store())
}
