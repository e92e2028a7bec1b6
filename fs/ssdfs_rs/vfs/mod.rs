// SPDX-License-Identifier: GPL-2.0

//! The operations that the VFS calls, each a thin layer over the engine's.
//!
//! The engine holds the truth about names, and is told of each change to them at once. For file
//! contents, sizes and times the caches run ahead of it until writeback, and the engine says what has
//! to be written back before which change.
//!
//! Lock order: freeze protection, `i_rwsem`, `invalidate_lock`, `cloning`, `writing_back`, a folio,
//! the rest of an inode's [`InodeState`](inode::InodeState), then the engine's own. Space is waited
//! for before `writing_back` is taken, and writeback takes none of the locks that come before that.

mod cached_file;
mod changes;
mod costs;
mod credits;
mod defrag;
mod directory;
mod encryption;
mod errno;
mod extents;
mod fallocate;
mod file;
mod fsync;
mod health;
mod inode;
mod ioctl;
mod mount;
mod options;
mod page_cache;
mod quota;
mod space;
mod swap;
mod uncached;
mod upkeep;
mod verity;
mod xattr;

use crate::linux::fs::{self, FileSystem, Operations};
use crate::platform::Arc;
use crate::volume::Registry;
use kernel::prelude::*;

/// The file system type.
pub(crate) struct Ssdfs;

impl FileSystem for Ssdfs {
    const NAME: &'static CStr = c"ssdfs_rs";
    const OWNER: &'static ThisModule = kernel::module::this_module::<crate::SsdfsModule>();
    type Shared = Arc<Registry>;
    type Data = mount::Mount;
    type InodeData = inode::InodeState;
}

impl Operations for Ssdfs {}

type SuperBlock = fs::SuperBlock<Ssdfs>;
type Inode = fs::Inode<Ssdfs>;
type InodeRef<'a> = fs::InodeRef<'a, Ssdfs>;
type LockedInode = fs::LockedInode<Ssdfs>;
type File = fs::File<Ssdfs>;
