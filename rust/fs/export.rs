// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.
//!
//! A handle is three 32-bit words for an inode: the halves of its number, and its generation.
//! Three more may follow for its directory.

use super::{to_status, FileSystem, Inode, InodeRef, Operations, SuperBlock};
use crate::linux::bindings;
use core::{marker::PhantomData, ptr};
use kernel::prelude::*;

/// Finding inodes without a path.
pub(crate) trait ExportOperations: FileSystem {
    /// Loads an inode by a number that came from outside, and fails with `ESTALE` if there is none.
    fn inode_by_number(super_block: &SuperBlock<Self>, number: u64) -> Result<InodeRef<'_, Self>>;

    /// Loads the directory that holds `directory`.
    fn parent(directory: &Inode<Self>) -> Result<InodeRef<'_, Self>>;
}

type Words = [u32; 3];

const WORDS: c_int = 3;
const ALONE: c_int = bindings::fid_type_FILEID_INO64_GEN as c_int;
const WITH_PARENT: c_int = bindings::fid_type_FILEID_INO64_GEN_PARENT as c_int;

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const OPERATIONS: &'static bindings::export_operations =
        &bindings::export_operations {
            encode_fh: Some(encode_fh::<T>),
            fh_to_dentry: Some(fh_to_dentry::<T>),
            fh_to_parent: Some(fh_to_parent::<T>),
            get_parent: Some(get_parent::<T>),
            commit_metadata: Some(commit_metadata::<T>),
            // SAFETY: The other fields are optional functions, pointers and flags.
            ..unsafe { core::mem::zeroed() }
        };
}

fn encode<T: FileSystem>(inode: &Inode<T>) -> Words {
    let number = inode.number();
    [number as u32, (number >> 32) as u32, inode.generation()]
}

fn decode<T: Operations>(super_block: &SuperBlock<T>, words: Words) -> *mut bindings::dentry {
    let [low, high, generation] = words;
    let inode = T::inode_by_number(super_block, (u64::from(high) << 32) | u64::from(low));
    dentry_of(inode.and_then(|inode| {
        (inode.generation() == generation)
            .then_some(inode)
            .ok_or(ESTALE)
    }))
}

fn dentry_of<T: FileSystem>(inode: Result<InodeRef<'_, T>>) -> *mut bindings::dentry {
    match inode {
        // SAFETY: The function consumes the reference, even if it fails.
        Ok(inode) => unsafe { bindings::d_obtain_alias(inode.into_raw()) },
        Err(error) => error.to_ptr(),
    }
}

unsafe extern "C" fn encode_fh<T: Operations>(
    inode: *mut bindings::inode,
    handle: *mut u32,
    length: *mut c_int,
    parent: *mut bindings::inode,
) -> c_int {
    let (needed, kind) = if parent.is_null() {
        (WORDS, ALONE)
    } else {
        (2 * WORDS, WITH_PARENT)
    };
    let handle = handle.cast::<Words>();
    // SAFETY: The caller keeps the inodes alive, and `handle` has room for `*length` words.
    unsafe {
        if length.replace(needed) < needed {
            return bindings::fid_type_FILEID_INVALID as c_int;
        }
        handle.write(encode(Inode::<T>::from_raw(inode)));
        if !parent.is_null() {
            handle.add(1).write(encode(Inode::<T>::from_raw(parent)));
        }
    }
    kind
}

unsafe extern "C" fn fh_to_dentry<T: Operations>(
    super_block: *mut bindings::super_block,
    handle: *mut bindings::fid,
    length: c_int,
    kind: c_int,
) -> *mut bindings::dentry {
    if length < WORDS || (kind != ALONE && kind != WITH_PARENT) {
        return ptr::null_mut();
    }
    // SAFETY: The superblock is mounted, and the handle has `length` words.
    unsafe {
        decode::<T>(
            SuperBlock::from_raw(super_block),
            handle.cast::<Words>().read(),
        )
    }
}

unsafe extern "C" fn fh_to_parent<T: Operations>(
    super_block: *mut bindings::super_block,
    handle: *mut bindings::fid,
    length: c_int,
    kind: c_int,
) -> *mut bindings::dentry {
    if length < 2 * WORDS || kind != WITH_PARENT {
        return ptr::null_mut();
    }
    // SAFETY: The superblock is mounted, and the handle has `length` words.
    unsafe {
        decode::<T>(
            SuperBlock::from_raw(super_block),
            handle.cast::<Words>().add(1).read(),
        )
    }
}

/// Without this, NFS would sync only an inode that is dirty, and one that was stored at once is not.
unsafe extern "C" fn commit_metadata<T: Operations>(inode: *mut bindings::inode) -> c_int {
    // SAFETY: The caller keeps the inode alive.
    to_status(T::write_inode(unsafe { Inode::from_raw(inode) }, true))
}

unsafe extern "C" fn get_parent<T: Operations>(
    child: *mut bindings::dentry,
) -> *mut bindings::dentry {
    // SAFETY: The dentry is positive and keeps its inode alive.
    dentry_of(T::parent(unsafe { Inode::from_raw((*child).d_inode) }))
}
