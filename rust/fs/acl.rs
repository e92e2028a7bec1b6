// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists, kept as extended attributes in the format of `getxattr`.

use super::{to_status, FileSystem, Inode, LockedInode, Operations, XattrMode};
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

/// Calls `consume` with the stored form of `acl`.
///
/// # Safety
///
/// `acl` must be valid.
unsafe fn encode(acl: *mut bindings::posix_acl, consume: impl FnOnce(&[u8]) -> Result) -> Result {
    let mut length = 0;
    // SAFETY: `acl` is valid. The result is null, or `length` bytes that we must free.
    unsafe {
        let namespace = &raw mut bindings::init_user_ns;
        let bytes = bindings::posix_acl_to_xattr(namespace, acl, &mut length, bindings::GFP_KERNEL);
        if bytes.is_null() {
            return Err(ENOMEM);
        }
        let _free = ScopeGuard::new(|| bindings::kfree(bytes));
        consume(slice::from_raw_parts(bytes.cast(), length))
    }
}

/// The ACLs that a new inode takes from its directory.
///
/// # Invariants
///
/// Each pointer is null or owns a reference.
pub(super) struct Inherited([(c_int, *mut bindings::posix_acl); 2]);

impl Default for Inherited {
    fn default() -> Self {
        Self([(ACCESS, ptr::null_mut()), (DEFAULT, ptr::null_mut())])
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
        Ok(Self([(ACCESS, access), (DEFAULT, default)]))
    }

    pub(super) fn visit(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result) -> Result {
        for &(kind, acl) in self.0.iter().filter(|(_, acl)| !acl.is_null()) {
            // SAFETY: By the invariant.
            unsafe { encode(acl, |value| visit(xattr_name(kind), value)) }?;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `inode` must be valid.
    pub(super) unsafe fn cache(&self, inode: *mut bindings::inode) {
        for (kind, acl) in self.0 {
            // SAFETY: The inode is valid, and takes a reference of its own.
            unsafe { bindings::set_cached_acl(inode, kind, acl) };
        }
    }
}

impl Drop for Inherited {
    fn drop(&mut self) {
        for (_, acl) in self.0 {
            // SAFETY: By the invariant. The function accepts null.
            unsafe { bindings::posix_acl_release(acl) };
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
    let raw = inode.as_raw();
    let mut store = || {
        let mut mode = inode.attributes().mode;
        if kind == ACCESS && !acl.is_null() {
            // SAFETY: All are valid. This clears `acl` if the mode alone can express it.
            to_result(unsafe { bindings::posix_acl_update_mode(idmap, raw, &mut mode, &mut acl) })?;
        }
        let set =
            |value: Option<&[u8]>| T::set_xattr(inode, xattr_name(kind), value, XattrMode::Any);
        if acl.is_null() {
            set(None)?;
        } else {
            // SAFETY: The caller holds a reference to the ACL.
            unsafe { encode(acl, |value| set(Some(value))) }?;
        }
        // SAFETY: The inode is locked, and the type bits of the mode are unchanged.
        unsafe {
            (&raw mut (*raw).i_mode).write_volatile(mode);
            bindings::set_cached_acl(raw, kind, acl);
        }
        T::write_inode(inode, false)
    };
    to_status(store())
}
