// SPDX-License-Identifier: GPL-2.0

//! How the VFS calls a file system on an open file.

use super::{
    direct, encryption, from_count, listing, page_cache, readahead, remap, to_loff, to_status,
    verity, File, FileSystem, Inode, Kiocb, Operations, Remap,
};
use crate::linux::{bindings, compat};
use core::{marker::PhantomData, ops::Range};
use kernel::{
    error::to_result,
    iov::{IovIterDest, IovIterSource},
    prelude::*,
};

/// Operations on open regular files. `sync` and `ioctl` serve directories too.
///
/// For a direct request, `read` and `end_write` may run on [another thread](direct).
pub(crate) trait FileOperations: FileSystem {
    /// Reads, and returns the number of bytes.
    fn read(request: &mut Kiocb<'_, Self>, destination: &mut IovIterDest<'_>) -> Result<usize>;

    /// Takes the bytes of a write, and returns their number.
    fn write(request: &mut Kiocb<'_, Self>, source: &mut IovIterSource<'_>) -> Result<usize>;

    /// Does all the waiting for a write that has taken the `count` bytes before its position.
    fn end_write(request: &mut Kiocb<'_, Self>, count: usize) -> Result;

    /// Learns that a file which was open for writing has lost its last descriptor and mapping.
    fn close_writer(inode: &Inode<Self>);

    /// Allows or refuses a new mapping. If `writes`, stores through it would change the file.
    fn check_mapping(file: &File<Self>, writes: bool) -> Result;

    /// Makes `range` durable, with all attributes or, if `data_only`, those needed to read it.
    fn sync_file(file: &File<Self>, range: Range<u64>, data_only: bool) -> Result;

    /// Finds the first data or hole at or after `offset`, or fails with `ENXIO`.
    fn seek(inode: &Inode<Self>, offset: u64, sought: Sought) -> Result<u64>;

    /// Carries out `fallocate`. The range is not empty, and ends within the largest file.
    fn allocate(file: &File<Self>, mode: Allocation, range: Range<u64>) -> Result;

    /// Makes a range of one file share the blocks of another.
    fn remap(request: &Remap<'_, Self>) -> Result;

    /// Starts a `copy_file_range` from another superblock, and returns how many bytes it has done.
    /// With 0 they are copied through the page cache. The target is not locked.
    fn copy_across(
        source: &Inode<Self>,
        from: u64,
        target: &File<Self>,
        to: u64,
        length: u64,
    ) -> Result<u64>;

    /// Carries out an ioctl, or fails with `ENOTTY`. The argument must be a pointer to a structure
    /// with one layout for 32-bit and 64-bit programs.
    fn ioctl(file: &File<Self>, command: u32, argument: UserPtr) -> Result;
}

/// What `lseek` looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sought {
    /// `SEEK_DATA`.
    Data,
    /// `SEEK_HOLE`. The end of the file counts as one.
    Hole,
}

/// The modes of `fallocate`. With `keep_size`, a range past the end does not extend the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Allocation {
    /// Set room aside for the holes.
    Allocate {
        /// `FALLOC_FL_KEEP_SIZE`.
        keep_size: bool,
    },
    /// Set room aside for the holes and for the blocks that are shared.
    Unshare {
        /// `FALLOC_FL_KEEP_SIZE`.
        keep_size: bool,
    },
    /// Make the range read as zeros, with room set aside.
    Zero {
        /// `FALLOC_FL_KEEP_SIZE`.
        keep_size: bool,
    },
    /// Make the range a hole.
    Punch,
    /// Cut the range out, moving what follows down.
    Collapse,
    /// Open a hole, moving what follows up.
    Insert,
}

impl Allocation {
    fn from_flags(flags: u32) -> Result<Self> {
        let keep_size = flags & bindings::FALLOC_FL_KEEP_SIZE != 0;
        Ok(match flags & !bindings::FALLOC_FL_KEEP_SIZE {
            0 => Self::Allocate { keep_size },
            bindings::FALLOC_FL_UNSHARE_RANGE => Self::Unshare { keep_size },
            bindings::FALLOC_FL_ZERO_RANGE => Self::Zero { keep_size },
            bindings::FALLOC_FL_PUNCH_HOLE => Self::Punch,
            bindings::FALLOC_FL_COLLAPSE_RANGE => Self::Collapse,
            bindings::FALLOC_FL_INSERT_RANGE => Self::Insert,
            _ => return Err(EOPNOTSUPP),
        })
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const COMMON: bindings::file_operations = bindings::file_operations {
        owner: T::OWNER.as_ptr(),
        fsync: Some(fsync::<T>),
        unlocked_ioctl: Some(ioctl::<T>),
        compat_ioctl: bindings::compat_ptr_ioctl,
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(bindings::generic_setlease),
        ..pin_init::zeroed()
    };

    pub(super) const REGULAR: &'static bindings::file_operations = &bindings::file_operations {
        open: Some(open),
        release: Some(release::<T>),
        llseek: Some(llseek::<T>),
        read_iter: Some(read_iter::<T>),
        write_iter: Some(write_iter::<T>),
        splice_read: Some(bindings::filemap_splice_read),
        splice_write: Some(bindings::iter_file_splice_write),
        fadvise: Some(readahead::fadvise::<T>),
        fallocate: Some(fallocate::<T>),
        remap_file_range: Some(remap::remap_file_range::<T>),
        copy_file_range: Some(remap::copy_file_range::<T>),
        ..compat::with_mmap::<T>(Self::COMMON)
    };

    pub(super) const DIRECTORY: &'static bindings::file_operations = &bindings::file_operations {
        llseek: Some(listing::seek),
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(listing::iterate_shared::<T>),
        ..Self::COMMON
    };
}

unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: Nobody else has the file yet. Its key comes first, as its descriptor may need that.
    to_status(unsafe {
        (*file).f_mode |= bindings::FMODE_CAN_ODIRECT;
        to_result(bindings::generic_file_open(inode, file))
            .and_then(|()| to_result(bindings::fscrypt_file_open(inode, file)))
            .and_then(|()| to_result(bindings::fsverity_file_open(inode, file)))
    })
}

unsafe extern "C" fn release<T: Operations>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The file is ours alone, and keeps its inode alive until after the call.
    let (inode, mode) = unsafe { (Inode::from_raw(inode), (*file).f_mode) };
    if mode & bindings::FMODE_WRITE != 0 {
        T::close_writer(inode);
    }
    0
}

unsafe extern "C" fn llseek<T: Operations>(
    raw: *mut bindings::file,
    offset: i64,
    whence: c_int,
) -> i64 {
    let sought = match whence as u32 {
        bindings::SEEK_DATA => Sought::Data,
        bindings::SEEK_HOLE => Sought::Hole,
        // SAFETY: The arguments are the VFS's own.
        _ => return unsafe { bindings::generic_file_llseek(raw, offset, whence) },
    };
    // SAFETY: The caller keeps the file open.
    let inode = unsafe { File::<T>::from_raw(raw) }.inode();
    let offset = u64::try_from(offset).map_err(|_| ENXIO);
    match offset.and_then(|offset| T::seek(inode, offset, sought)) {
        // SAFETY: As above.
        Ok(found) => unsafe { bindings::vfs_setpos(raw, to_loff(found), i64::MAX) },
        Err(error) => error.to_errno().into(),
    }
}

/// Refuses a count above what a transfer took from its iterator, whose length went from `before` to
/// `after`. The caller would use that many bytes of its buffer.
fn check_count(count: usize, before: usize, after: usize) -> Result<usize> {
    (count <= before.saturating_sub(after))
        .then_some(count)
        .ok_or(EIO)
}

impl<T: Operations> Kiocb<'_, T> {
    pub(super) fn read_checked(&mut self, destination: &mut IovIterDest<'_>) -> Result<usize> {
        let before = destination.len();
        let count = T::read(self, destination)?;
        check_count(count, before, destination.len())
    }
}

unsafe extern "C" fn read_iter<T: Operations>(
    request: *mut bindings::kiocb,
    destination: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The request and the iterator are ours during the call.
    let (mut request, destination) = unsafe {
        (
            Kiocb::<T>::from_raw(request),
            IovIterDest::from_raw(destination),
        )
    };
    if request.is_deferrable() && !destination.is_empty() {
        // SAFETY: The request is deferrable, and is not used again.
        let queued = unsafe { direct::queue_read(&request, destination) };
        return queued.unwrap_or_else(|error| from_count(Err(error)));
    }
    from_count(request.read_checked(destination))
}

unsafe extern "C" fn write_iter<T: Operations>(
    request: *mut bindings::kiocb,
    source: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The request and the iterator are ours during the call.
    let (mut request, source) =
        unsafe { (Kiocb::from_raw(request), IovIterSource::from_raw(source)) };
    let before = source.len();
    let written = T::write(&mut request, source);
    let count = match written.and_then(|count| check_count(count, before, source.len())) {
        Ok(count @ 1..) => count,
        nothing => return from_count(nothing),
    };
    if request.is_deferrable() {
        // SAFETY: The request is deferrable, and is used again only after a failure.
        if let Ok(queued) = unsafe { direct::queue_end_of_write(&request, count) } {
            return queued;
        }
    }
    from_count(T::end_write(&mut request, count).map(|()| count))
}

/// Allows a new mapping of `file`, and returns its operations.
///
/// # Safety
///
/// `file` must be open on a regular `Inode<T>`.
pub(in crate::linux) unsafe fn prepare_mapping<T: Operations>(
    file: *mut bindings::file,
    writes: bool,
) -> Result<&'static bindings::vm_operations_struct> {
    // SAFETY: By the caller's promise.
    let file = unsafe { File::<T>::from_raw(file) };
    T::check_mapping(file, writes)?;
    file.mark_accessed();
    Ok(page_cache::Table::<T>::MAPPING)
}

unsafe extern "C" fn fsync<T: Operations>(
    file: *mut bindings::file,
    first: i64,
    last: i64,
    data_only: c_int,
) -> c_int {
    let range = first as u64..(last as u64).saturating_add(1);
    // SAFETY: The caller keeps the file open.
    let file = unsafe { File::from_raw(file) };
    to_status(T::sync_file(file, range, data_only != 0))
}

unsafe extern "C" fn fallocate<T: Operations>(
    file: *mut bindings::file,
    flags: c_int,
    offset: i64,
    length: i64,
) -> c_long {
    // SAFETY: The caller keeps the file open.
    let file = unsafe { File::from_raw(file) };
    // The VFS has checked that neither is negative.
    let range = offset as u64..offset as u64 + length as u64;
    let mode = Allocation::from_flags(flags as u32);
    to_status(mode.and_then(|mode| T::allocate(file, mode, range))) as c_long
}

unsafe extern "C" fn ioctl<T: Operations>(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    // SAFETY: The caller keeps the file open.
    let file = unsafe { File::from_raw(file) };
    let status = encryption::ioctl(file, command, argument)
        .or_else(|| verity::ioctl(file, command, argument))
        .unwrap_or_else(|| to_status(T::ioctl(file, command, UserPtr::from_addr(argument))));
    status as c_long
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_file_operations)]
mod tests {
    use super::*;

    #[test]
    fn a_count_cannot_exceed_what_was_transferred() {
        assert_eq!(check_count(60, 100, 40), Ok(60));
        assert_eq!(check_count(61, 100, 40), Err(EIO));
        assert_eq!(check_count(usize::MAX, 100, 0), Err(EIO));
    }
}
