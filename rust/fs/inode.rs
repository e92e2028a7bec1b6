// SPDX-License-Identifier: GPL-2.0

//! Inodes, their attributes and their locks.

use super::{to_loff, FileSystem, SuperBlock};
use crate::linux::{bindings, time::Timestamp};
use core::{marker::PhantomData, mem::ManuallyDrop, ops::Deref};
use kernel::{
    alloc::flags::__GFP_NOWARN,
    prelude::*,
    types::{NotThreadSafe, Opaque, ScopeGuard},
};

/// How long a file's data lasts, beside that of others.
pub(crate) enum WriteHint {
    /// No program has said.
    None,
    /// The shortest.
    Short,
    /// Longer.
    Medium,
    /// Longer still.
    Long,
    /// The longest.
    Extreme,
}

/// What kind of object an inode is. The values are those of `d_type`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum FileType {
    /// A named pipe.
    Fifo = bindings::DT_FIFO,
    /// A character device.
    CharacterDevice = bindings::DT_CHR,
    /// A directory.
    Directory = bindings::DT_DIR,
    /// A block device.
    BlockDevice = bindings::DT_BLK,
    /// A regular file.
    Regular = bindings::DT_REG,
    /// A symbolic link.
    Symlink = bindings::DT_LNK,
    /// A socket.
    Socket = bindings::DT_SOCK,
}

impl FileType {
    /// The type that the high bits of `mode` name, if they name one.
    pub(crate) fn from_mode(mode: u16) -> Option<Self> {
        Some(match u32::from(mode) & bindings::S_IFMT {
            bindings::S_IFIFO => Self::Fifo,
            bindings::S_IFCHR => Self::CharacterDevice,
            bindings::S_IFDIR => Self::Directory,
            bindings::S_IFBLK => Self::BlockDevice,
            bindings::S_IFREG => Self::Regular,
            bindings::S_IFLNK => Self::Symlink,
            bindings::S_IFSOCK => Self::Socket,
            _ => return None,
        })
    }
}

/// The attributes that the VFS keeps in an inode, in the form that a file system stores.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    /// Type and permissions.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of hard links.
    pub links: u32,
    /// The length in bytes.
    pub size: u64,
    /// For a device node, its number as `mknod` encodes it.
    pub device: u32,
    /// Last access.
    pub atime: Timestamp,
    /// Last change of contents.
    pub mtime: Timestamp,
    /// Last change of contents or attributes.
    pub ctime: Timestamp,
}

impl Attributes {
    /// # Safety
    ///
    /// `raw` must be a valid inode.
    pub(super) unsafe fn read(raw: *const bindings::inode) -> Self {
        // SAFETY: The inode is valid. Like `stat`, this may mix values from two updates.
        unsafe {
            Self {
                mode: read_once!((*raw).i_mode),
                uid: bindings::i_uid_read(raw),
                gid: bindings::i_gid_read(raw),
                links: bindings::inode_links(raw),
                size: bindings::i_size_read(raw) as u64,
                device: bindings::new_encode_dev((*raw).i_rdev),
                atime: bindings::inode_get_atime(raw).into(),
                mtime: bindings::inode_get_mtime(raw).into(),
                ctime: bindings::inode_get_ctime(raw).into(),
            }
        }
    }

    /// Gives an inode this mode, owner, group and times.
    ///
    /// # Safety
    ///
    /// `raw` must be a valid inode that is not yet in use, or is locked and of this type.
    pub(super) unsafe fn write(&self, raw: *mut bindings::inode) {
        // SAFETY: By the caller's promise.
        unsafe {
            (&raw mut (*raw).i_mode).write_volatile(self.mode);
            bindings::i_uid_write(raw, self.uid);
            bindings::i_gid_write(raw, self.gid);
            bindings::inode_set_atime_to_ts(raw, self.atime.into());
            bindings::inode_set_mtime_to_ts(raw, self.mtime.into());
            bindings::inode_set_ctime_to_ts(raw, self.ctime.into());
        }
    }
}

/// A file, directory or other object in memory: `struct inode`.
///
/// # Invariants
///
/// The inode belongs to a [`SuperBlock<T>`], and `i_private` points to a `T::InodeData` that lives
/// until the inode is evicted. Its folios are as [`LockedFolio`](super::LockedFolio) says.
#[repr(transparent)]
pub(crate) struct Inode<T: FileSystem>(Opaque<bindings::inode>, PhantomData<T>);

// SAFETY: The methods are safe to call concurrently, and `T::InodeData` is `Sync`.
unsafe impl<T: FileSystem> Sync for Inode<T> {}

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` must meet the invariants for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    pub(super) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: The inode is valid.
        unsafe { &raw mut (*self.as_raw()).i_data }
    }

    /// The file system's own state.
    pub(crate) fn data(&self) -> &T::InodeData {
        // SAFETY: By the invariant.
        unsafe { &*(*self.as_raw()).i_private.cast() }
    }

    /// The superblock that it belongs to.
    pub(crate) fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: By the invariant, and a superblock outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// The inode number.
    pub(crate) fn number(&self) -> u64 {
        // SAFETY: The inode is valid, and its number never changes.
        unsafe { bindings::inode_number(self.as_raw()) }
    }

    /// Runs `work` on a path that it has or last had, from the root of its file system. The path is
    /// empty if none is known or fits `PATH_MAX`. Without memory, nothing is run.
    pub(crate) fn with_path<R>(&self, work: impl FnOnce(&[u8]) -> R) -> Option<R> {
        const SIZE: usize = 4096;
        let mut buffer = KVec::<u8>::with_capacity(SIZE, GFP_KERNEL | __GFP_NOWARN).ok()?;
        let start = buffer.as_mut_ptr().cast();
        // SAFETY: The inode is valid, and the buffer has room for that much.
        let path = unsafe { bindings::inode_path(self.as_raw(), start, SIZE as c_int) };
        if path.is_null() {
            return Some(work(&[]));
        }
        // SAFETY: The function has written a string there, within the buffer.
        Some(work(unsafe { CStr::from_char_ptr(path) }.to_bytes()))
    }

    /// How long a program has said that its data lasts.
    pub(crate) fn write_hint(&self) -> WriteHint {
        // SAFETY: The inode is valid.
        match unsafe { bindings::inode_write_hint(self.as_raw()) } {
            bindings::RWH_WRITE_LIFE_SHORT => WriteHint::Short,
            bindings::RWH_WRITE_LIFE_MEDIUM => WriteHint::Medium,
            bindings::RWH_WRITE_LIFE_LONG => WriteHint::Long,
            bindings::RWH_WRITE_LIFE_EXTREME => WriteHint::Extreme,
            _ => WriteHint::None,
        }
    }

    /// What tells this inode from earlier ones with its number.
    pub(crate) fn generation(&self) -> u32 {
        // SAFETY: The inode is valid, and its generation never changes.
        unsafe { (*self.as_raw()).i_generation }
    }

    /// Whether it is of the given type.
    pub(crate) fn is(&self, file_type: FileType) -> bool {
        // SAFETY: The inode is valid.
        FileType::from_mode(unsafe { read_once!((*self.as_raw()).i_mode) }) == Some(file_type)
    }

    /// Whether a mount option or a flag asks for its changes to be durable at once.
    pub(crate) fn is_synchronous(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe {
            if self.is(FileType::Directory) {
                bindings::is_dirsync(self.as_raw())
            } else {
                bindings::is_sync(self.as_raw())
            }
        }
    }

    /// Whether it is a directory that ignores the case of names.
    pub(super) fn ignores_case(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::is_casefolded(self.as_raw()) }
    }

    /// Whether the kernel swaps to it.
    pub(crate) fn is_swap_file(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { read_once!((*self.as_raw()).i_flags) & bindings::S_SWAPFILE != 0 }
    }

    /// Fails if it is immutable. The VFS checks that at `open`, but the flag can be set later.
    pub(crate) fn check_mutable(&self) -> Result {
        // SAFETY: The inode is valid.
        let is_immutable = unsafe { bindings::is_immutable(self.as_raw()) };
        (!is_immutable).then_some(()).ok_or(EPERM)
    }

    /// The length in bytes.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The inode is valid.
        unsafe { bindings::i_size_read(self.as_raw()) as u64 }
    }

    /// The number of hard links.
    pub(crate) fn links(&self) -> u32 {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_links(self.as_raw()) }
    }

    /// A copy of the attributes.
    pub(crate) fn attributes(&self) -> Attributes {
        // SAFETY: The inode is valid.
        unsafe { Attributes::read(self.as_raw()) }
    }

    /// Sets the number of hard links. The caller must be the only one to do so at the time, which
    /// the locks of a directory operation ensure.
    pub(crate) fn set_links(&self, links: u32) {
        // SAFETY: The inode is valid. A race would miscount, and no more.
        unsafe { bindings::set_nlink(self.as_raw(), links) };
    }

    /// The time to record for a change that is about to be made.
    pub(crate) fn now(&self) -> Timestamp {
        // SAFETY: The inode is valid.
        unsafe { bindings::current_time(self.as_raw()) }.into()
    }

    /// Records that the attributes have just changed.
    pub(crate) fn mark_changed(&self) {
        // SAFETY: The inode is valid, and timestamps need no lock.
        unsafe { bindings::inode_set_ctime_current(self.as_raw()) };
        self.mark_dirty();
    }

    /// Records that the contents have just changed.
    pub(crate) fn mark_modified(&self) {
        let raw = self.as_raw();
        // SAFETY: The inode is valid, and timestamps need no lock.
        unsafe { bindings::inode_set_mtime_to_ts(raw, bindings::inode_set_ctime_current(raw)) };
        self.mark_dirty();
    }

    /// Queues the inode for `write_inode`.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: The inode is valid.
        unsafe { bindings::mark_inode_dirty(self.as_raw()) };
    }

    /// Takes `i_rwsem` for writing.
    pub(crate) fn lock(&self) -> InodeGuard<'_, T> {
        // SAFETY: The inode is valid.
        unsafe { bindings::down_write(&raw mut (*self.as_raw()).i_rwsem) };
        InodeGuard(self, NotThreadSafe)
    }

    /// Takes `i_rwsem` for reading, until the guard is dropped.
    pub(crate) fn lock_shared(&self) -> impl Sized + '_ {
        // SAFETY: The inode is valid.
        let lock = unsafe { &raw mut (*self.as_raw()).i_rwsem };
        // SAFETY: The lock lives as long as the inode.
        unsafe { bindings::down_read(lock) };
        // SAFETY: It was taken above, on this thread, as a raw pointer cannot be sent.
        ScopeGuard::new(move || unsafe { bindings::up_read(lock) })
    }
}

/// A counted reference to an inode. Unlike an `ARef` it cannot outlive the superblock, nor be made
/// from an inode that is being evicted.
///
/// # Invariants
///
/// Owns one count of `i_count`.
pub(crate) struct InodeRef<'a, T: FileSystem>(*mut bindings::inode, PhantomData<&'a SuperBlock<T>>);

impl<T: FileSystem> InodeRef<'_, T> {
    /// # Safety
    ///
    /// `raw` must be an `Inode<T>` whose superblock outlives the result, which takes over a count.
    pub(super) unsafe fn from_raw(raw: *mut bindings::inode) -> Self {
        Self(raw, PhantomData)
    }

    /// Hands the count over to C.
    pub(super) fn into_raw(self) -> *mut bindings::inode {
        ManuallyDrop::new(self).0
    }
}

impl<T: FileSystem> Deref for InodeRef<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        // SAFETY: The count keeps the inode from eviction.
        unsafe { Inode::from_raw(self.0) }
    }
}

impl<T: FileSystem> Drop for InodeRef<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::iput(self.0) };
    }
}

/// An inode whose `i_rwsem` the current operation holds for writing.
///
/// # Invariants
///
/// The lock is held for as long as a reference to this exists.
#[repr(transparent)]
pub(crate) struct LockedInode<T: FileSystem>(Inode<T>, NotThreadSafe);

impl<T: FileSystem> LockedInode<T> {
    /// # Safety
    ///
    /// As for [`Inode::from_raw`], and `i_rwsem` must be held for writing during `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent.
        unsafe { &*raw.cast() }
    }

    /// Sets the length, and leaves the page cache as it is.
    pub(crate) fn set_size(&self, size: u64) {
        // SAFETY: The lock serializes writers of the size.
        unsafe { bindings::i_size_write(self.as_raw(), to_loff(size)) };
    }

    /// Fails if the file may not grow to `size`, by the file system's limit or the caller's.
    pub(crate) fn check_size(&self, size: u64) -> Result {
        // SAFETY: The inode is valid and locked.
        kernel::error::to_result(unsafe {
            bindings::inode_newsize_ok(self.as_raw(), to_loff(size))
        })
    }
}

impl<T: FileSystem> Deref for LockedInode<T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        &self.0
    }
}

/// Holds an inode's `i_rwsem` for writing.
///
/// # Invariants
///
/// This thread took the lock.
pub(crate) struct InodeGuard<'a, T: FileSystem>(&'a Inode<T>, NotThreadSafe);

impl<T: FileSystem> Deref for InodeGuard<'_, T> {
    type Target = LockedInode<T>;

    fn deref(&self) -> &LockedInode<T> {
        // SAFETY: The lock is held until the guard is dropped.
        unsafe { LockedInode::from_raw(self.0.as_raw()) }
    }
}

impl<T: FileSystem> Drop for InodeGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::up_write(&raw mut (*self.0.as_raw()).i_rwsem) };
    }
}
