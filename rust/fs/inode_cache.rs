// SPDX-License-Identifier: GPL-2.0

//! The memory of inodes. Newer kernels leave it to a file system to hold what fscrypt and fs-verity
//! attach to one.

use super::encryption::KeySlot;
use crate::linux::bindings;
use core::{
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{prelude::*, sync::Arc};

/// What each inode of the module is the start of.
#[repr(C)]
pub(super) struct WideInode {
    inode: bindings::inode,
    pub(super) crypt_info: *mut c_void,
    pub(super) verity_info: *mut c_void,
    /// What its [`ContentKey`](super::ContentKey) refers to.
    pub(super) key: Option<Arc<KeySlot>>,
}

/// Null, or the cache of [`WideInode`]s.
static CACHE: AtomicPtr<bindings::kmem_cache> = AtomicPtr::new(ptr::null_mut());

/// Makes the cache. It is called once, before the first mount.
pub(super) fn create(name: &'static CStr) -> Result {
    let size = size_of::<WideInode>() as c_uint;
    // SAFETY: The name lasts for ever.
    let cache = unsafe { bindings::create_inode_cache(name.as_char_ptr(), size) };
    CACHE.store(cache, Ordering::Release);
    (!cache.is_null()).then_some(()).ok_or(ENOMEM)
}

/// # Safety
///
/// Nothing may be mounted, now or later.
pub(super) unsafe fn destroy() {
    // SAFETY: The helper waits for the inodes that are still to be freed, which need `CACHE`. It
    // takes null for no cache.
    unsafe { bindings::destroy_inode_cache(CACHE.load(Ordering::Acquire)) };
}

pub(super) unsafe extern "C" fn alloc_inode(
    raw: *mut bindings::super_block,
) -> *mut bindings::inode {
    // SAFETY: A mount keeps the cache alive. The memory is ours, and has the size of a `WideInode`.
    unsafe {
        let inode = bindings::alloc_cached_inode(raw, CACHE.load(Ordering::Acquire));
        let wide = inode.cast::<WideInode>();
        if !wide.is_null() {
            (&raw mut (*wide).crypt_info).write(ptr::null_mut());
            (&raw mut (*wide).verity_info).write(ptr::null_mut());
            (&raw mut (*wide).key).write(None);
        }
        inode
    }
}

pub(super) unsafe extern "C" fn free_inode(raw: *mut bindings::inode) {
    // SAFETY: It came from `alloc_inode`, and eviction has taken all that hung from it.
    unsafe { bindings::free_cached_inode(CACHE.load(Ordering::Acquire), raw) };
}
