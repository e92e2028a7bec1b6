// SPDX-License-Identifier: GPL-2.0

//! fs-verity. A file's Merkle tree is cached in its own page cache, past its end.

use super::{File, FileSystem, Inode, LockedFolio, LockedInode, Operations, SuperBlock};
use super::{BLOCK_SIZE, MAX_FOLIO_BLOCKS};
use crate::linux::bindings;
use kernel::prelude::*;

/// What fs-verity needs of a file system. It reads a tree with
/// [`read_folios`](super::PageCacheOperations::read_folios), from [`Inode::merkle_start`] on.
#[cfg_attr(not(CONFIG_FS_VERITY), allow(dead_code))]
pub(crate) trait VerityOperations: FileSystem {
    /// Whether it takes the ioctls.
    fn offers_verity(super_block: &SuperBlock<Self>) -> bool;

    /// Readies a file for its tree. Nobody has it open for writing.
    fn begin_verity(inode: &LockedInode<Self>) -> Result;

    /// Stores the block at byte `position` of the tree.
    fn write_merkle_block(inode: &Inode<Self>, position: u64, block: &[u8]) -> Result;

    /// Stores the descriptor, and adds the flag to those of `lsattr`. With none it drops the tree.
    fn end_verity(inode: &LockedInode<Self>, descriptor: Option<&[u8]>) -> Result;

    /// The descriptor that was stored.
    fn verity_descriptor(inode: &Inode<Self>) -> Result<KVVec<u8>>;
}

impl<T: FileSystem> Inode<T> {
    /// Whether its contents are sealed by fs-verity.
    pub(crate) fn has_verity(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::is_verity(self.as_raw()) }
    }

    /// Where the Merkle tree starts in its cache: after any folio that has contents.
    pub(crate) fn merkle_start(&self) -> u64 {
        self.size()
            .next_multiple_of((MAX_FOLIO_BLOCKS * BLOCK_SIZE) as u64)
    }
}

/// Has `fill` fill `folios` of a file that has fs-verity. They count as filled only if they match its
/// tree.
#[inline(never)]
pub(crate) fn fill_verified<'a>(
    folios: &mut [LockedFolio<'a>],
    fill: &mut dyn FnMut(&mut [LockedFolio<'a>]) -> Result,
) -> Result {
    folios.iter().for_each(LockedFolio::hold_back);
    let mut outcome = fill(folios);
    for folio in folios.iter() {
        // SAFETY: The folio is locked, in its file's cache, filled, and not up to date.
        let is_sound = || unsafe { bindings::verify_folio(folio.as_raw()) };
        if !folio.release_if(is_sound) {
            outcome = outcome.and(Err(EIO));
        }
    }
    outcome
}

/// Carries out `command`, if it is one of fs-verity's.
#[inline(never)]
pub(super) fn ioctl<T: Operations>(
    file: &File<T>,
    command: c_uint,
    argument: c_ulong,
) -> Option<c_int> {
    let handler: unsafe extern "C" fn(*mut bindings::file, c_ulong) -> c_int = match command {
        bindings::FS_IOC_ENABLE_VERITY => bindings::fsverity_ioctl_enable,
        bindings::FS_IOC_MEASURE_VERITY => bindings::fsverity_ioctl_measure,
        bindings::FS_IOC_READ_VERITY_METADATA => bindings::fsverity_ioctl_read_metadata,
        _ => return None,
    };
    Some(match T::offers_verity(file.inode().super_block()) {
        // SAFETY: The file is open, and the handler checks the program's pointer.
        true => unsafe { handler(file.as_raw(), argument) },
        false => EOPNOTSUPP.to_errno(),
    })
}

#[cfg(CONFIG_FS_VERITY)]
pub(super) mod table {
    use super::*;
    use crate::linux::fs::{copy_out, to_status};
    use core::{marker::PhantomData, slice};
    use kernel::page::PAGE_SHIFT;

    /// A larger file leaves no room for its tree in the cache.
    const MAX_SIZE: u64 = 1 << 62;

    pub(in crate::linux::fs) struct Table<T>(PhantomData<T>);

    impl<T: Operations> Table<T> {
        pub(in crate::linux::fs) const OPERATIONS: &'static bindings::fsverity_operations =
            &bindings::fsverity_operations {
                #[cfg(HAS_VERITY_INFO_OFFSET)]
                inode_info_offs: core::mem::offset_of!(
                    super::super::inode_cache::WideInode,
                    verity_info
                ) as isize,
                begin_enable_verity: Some(begin::<T>),
                end_enable_verity: Some(end::<T>),
                get_verity_descriptor: Some(get_descriptor::<T>),
                read_merkle_tree_page: Some(read_page::<T>),
                #[cfg(HAS_VERITY_HASH_TABLE)]
                readahead_merkle_tree: None,
                write_merkle_tree_block: Some(write_block::<T>),
            };
    }

    unsafe extern "C" fn begin<T: Operations>(file: *mut bindings::file) -> c_int {
        // SAFETY: The file is open, and its inode is locked.
        let inode = unsafe { LockedInode::<T>::from_raw((*file).f_inode) };
        match inode.size() {
            ..=MAX_SIZE => to_status(T::begin_verity(inode)),
            _ => EFBIG.to_errno(),
        }
    }

    unsafe extern "C" fn end<T: Operations>(
        file: *mut bindings::file,
        descriptor: *const c_void,
        length: usize,
        _tree_size: u64,
    ) -> c_int {
        // SAFETY: The file is open, and its inode is locked. A descriptor has that length.
        unsafe {
            let inode = LockedInode::<T>::from_raw((*file).f_inode);
            let descriptor =
                (!descriptor.is_null()).then(|| slice::from_raw_parts(descriptor.cast(), length));
            let ended = T::end_verity(inode, descriptor);
            to_status(ended.map(|()| T::flags(inode).apply(inode.as_raw())))
        }
    }

    unsafe extern "C" fn get_descriptor<T: Operations>(
        raw: *mut bindings::inode,
        out: *mut c_void,
        room: usize,
    ) -> c_int {
        // SAFETY: The inode is in use.
        let descriptor = T::verity_descriptor(unsafe { Inode::from_raw(raw) });
        // SAFETY: `out` has the room.
        unsafe { copy_out(descriptor, out, room) }
    }

    unsafe extern "C" fn read_page<T: Operations>(
        raw: *mut bindings::inode,
        index: c_ulong,
        #[cfg(not(HAS_VERITY_HASH_TABLE))] _ahead: c_ulong,
    ) -> *mut bindings::page {
        // SAFETY: The inode is in use.
        let inode = unsafe { Inode::<T>::from_raw(raw) };
        if inode.size() > MAX_SIZE {
            return EFBIG.to_ptr();
        }
        let index = index.saturating_add((inode.merkle_start() >> PAGE_SHIFT) as c_ulong);
        // SAFETY: The mapping is valid, and has `read_folio`. The caller takes the reference.
        unsafe { bindings::read_mapping_page(inode.mapping(), index) }
    }

    unsafe extern "C" fn write_block<T: Operations>(
        #[cfg(HAS_VERITY_HASH_TABLE)] file: *mut bindings::file,
        #[cfg(not(HAS_VERITY_HASH_TABLE))] raw: *mut bindings::inode,
        block: *const c_void,
        position: u64,
        length: c_uint,
    ) -> c_int {
        // SAFETY: The file is open, and the block has that length.
        unsafe {
            #[cfg(HAS_VERITY_HASH_TABLE)]
            let raw = (*file).f_inode;
            let block = slice::from_raw_parts(block.cast(), length as usize);
            to_status(T::write_merkle_block(Inode::from_raw(raw), position, block))
        }
    }
}
