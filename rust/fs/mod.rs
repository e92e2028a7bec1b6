// SPDX-License-Identifier: GPL-2.0

//! The virtual file system (VFS).
//!
//! A file system is a type that implements [`FileSystem`] and one trait for each of the C side's
//! tables of operations. [`Registration`] makes it mountable. Each trait lives beside the
//! `extern "C"` functions that call it, which turn the VFS's raw pointers and locking rules into
//! references and types:
//!
//! | Trait | C table |
//! | --- | --- |
//! | [`MountOperations`] | `fs_context_operations` |
//! | [`SuperOperations`] | `super_operations` |
//! | [`InodeOperations`], [`DirectoryOperations`] | `inode_operations` |
//! | [`FileOperations`] | `file_operations` |
//! | [`PageCacheOperations`] | `address_space_operations`, `vm_operations_struct` |
//! | [`XattrOperations`] | `xattr_handler`, and the ACL methods |
//! | [`ExportOperations`] | `export_operations` |
//! | [`EncryptionOperations`], [`VerityOperations`] | `fscrypt_operations`, `fsverity_operations` |
//! | [`QuotaOperations`] | `quotactl_ops` |
//! | [`SwapOperations`] | The swap methods of `address_space_operations` |
//!
//! Those functions are unsafe for one reason, which their documentation does not repeat: only the
//! VFS may call them, through a table of `T`, with the arguments and locks that
//! `Documentation/filesystems/locking.rst` promises.

#![allow(clippy::missing_safety_doc)]

/// Reads a field that another thread may be writing, as C does with `READ_ONCE`.
macro_rules! read_once {
    ($place:expr) => {
        (&raw const $place).read_volatile()
    };
}

mod acl;
mod attributes;
mod direct;
mod directory;
mod encryption;
mod error_events;
mod export;
mod file;
mod file_operations;
mod folio;
mod in_place;
mod inode;
mod inode_cache;
mod listing;
mod mapping;
mod mount;
mod mount_option;
mod new_inode;
mod page_cache;
mod quota;
mod readahead;
mod remap;
mod stored_name;
mod super_block;
mod swap;
mod verity;
mod write_back;
mod xattr;

pub(crate) use attributes::{AttributeChange, ExtentMap, FileFlags, InodeOperations, Stat};
pub(crate) use directory::{DirectoryOperations, Entry, RenameMode};
pub(crate) use encryption::{no_key, ContentKey, EncryptionOperations, MAX_CONTEXT};
pub(crate) use error_events::ErrorEvents;
pub(crate) use export::ExportOperations;
pub(crate) use file::{File, Kiocb};
pub(crate) use file_operations::{Allocation, FileOperations, Sought};
pub(crate) use folio::{LockedFolio, WritebackFolio};
pub(crate) use folio::{BLOCK_SIZE, MAX_FOLIO_BLOCKS, MAX_FOLIO_PAGES, PAGE_BLOCKS};
pub(crate) use in_place::{read_in_place, DeviceRange};
pub(crate) use inode::{Attributes, FileType, Inode, InodeRef, LockedInode, WriteHint};
pub(crate) use listing::Emitter;
pub(crate) use mount::{MountContext, MountOperations, Registration};
pub(crate) use mount_option::MountOption;
pub(crate) use new_inode::{BlankInode, CreatedInode, Lookup};
pub(crate) use page_cache::{PageCacheOperations, WriteFault, Writeback};
pub(crate) use quota::{QuotaChange, QuotaOperations, QuotaState, QuotaType, QuotaUse};
pub(crate) use remap::Remap;
pub(crate) use super_block::{
    Statistics, SuperBlock, SuperOperations, SuperParameters, XattrSupport,
};
pub(crate) use swap::{SwapArea, SwapOperations};
pub(crate) use verity::{fill_verified, VerityOperations};
pub(crate) use xattr::{XattrList, XattrMode, XattrOperations};

pub(super) use {directory::create_named, file_operations::prepare_mapping};

use kernel::prelude::*;

/// The name of a file system, and the state that it attaches to the VFS's objects.
pub(crate) trait FileSystem: Sized + 'static {
    /// The type given to `mount -t`.
    const NAME: &'static CStr;

    /// The module that the code belongs to, which stays loaded while it is in use.
    const OWNER: &'static ThisModule;

    /// Attached to the type's [`Registration`], for what its mounts have in common.
    type Shared: Send + Sync;

    /// Attached to each superblock. Dropped at unmount, after the last inode.
    type Data: Send + Sync;

    /// Attached to each inode. Dropped when the inode is evicted.
    type InodeData: Send + Sync;
}

/// A file system with all of its operations.
pub(crate) trait Operations:
    MountOperations
    + SuperOperations
    + InodeOperations
    + DirectoryOperations
    + FileOperations
    + PageCacheOperations
    + XattrOperations
    + ExportOperations
    + EncryptionOperations
    + VerityOperations
    + QuotaOperations
    + SwapOperations
{
}

/// Turns a C return value that is a count or a negated errno into a [`Result`].
fn to_count(value: isize) -> Result<usize> {
    usize::try_from(value).map_err(|_| Error::from_errno(value as c_int))
}

/// The reverse of [`to_count`].
fn from_count(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// Answers a call for a value of unknown length with that length. A `room` of 0 asks for no more.
///
/// # Safety
///
/// `out` must be writable for `room` bytes.
unsafe fn copy_out(value: Result<KVVec<u8>>, out: *mut c_void, room: usize) -> c_int {
    from_count(value.and_then(|value| {
        if room >= value.len() && room > 0 {
            // SAFETY: `out` has the room, and is no part of a vector that we own.
            unsafe {
                value
                    .as_ptr()
                    .copy_to_nonoverlapping(out.cast(), value.len())
            };
        } else if room > 0 {
            return Err(ERANGE);
        }
        Ok(value.len())
    })) as c_int
}

/// Turns a [`Result`] into zero or a negated errno.
pub(super) fn to_status(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// Converts a file offset for C, where it is signed. No file reaches the value that it stops at.
fn to_loff(offset: u64) -> i64 {
    i64::try_from(offset).unwrap_or(i64::MAX)
}
