// SPDX-License-Identifier: GPL-2.0

//! Superblocks: one mounted file system.

use super::{
    encryption, export, inode_cache, quota, to_status, xattr, ErrorEvents, FileSystem, Inode,
    Operations,
};
use crate::linux::{bindings, unicode, workqueue::OwnedQueue};
use core::{
    marker::PhantomData,
    ptr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};
use kernel::{
    error::to_result,
    prelude::*,
    seq_file::SeqFile,
    sync::Arc,
    types::{Opaque, ScopeGuard},
};

/// The direct requests that are carried out at once. More wait in their queue.
const DIRECT_DEPTH: c_int = 64;

/// Operations on a whole mounted file system.
pub(crate) trait SuperOperations: FileSystem {
    /// Reports size and usage, as they are for `inode`.
    fn statistics(inode: &Inode<Self>) -> Result<Statistics>;

    /// Makes everything durable that has been written back.
    fn sync(super_block: &SuperBlock<Self>) -> Result;

    /// Stops all writing to the device. Writers have left and everything has been synced.
    fn freeze(super_block: &SuperBlock<Self>) -> Result;

    /// Undoes [`freeze`](Self::freeze).
    fn thaw(super_block: &SuperBlock<Self>) -> Result;

    /// Reacts to the loss of the device.
    fn device_removed(super_block: &SuperBlock<Self>);

    /// Prints the options for `/proc/mounts`, each after a comma.
    fn show_options(super_block: &SuperBlock<Self>, out: &SeqFile);

    /// Writes back an inode that changed. With `durable`, no [`sync`](Self::sync) will follow.
    fn write_inode(inode: &Inode<Self>, durable: bool) -> Result;

    /// Takes leave of an inode whose page cache is empty, deleting it if it has no links.
    fn evict_inode(inode: &Inode<Self>);
}

/// What the VFS must know about a file system that is being mounted. Its block is one page.
pub(crate) struct SuperParameters {
    /// The type reported by `statfs`.
    pub magic: u32,
    /// The volume's identity.
    pub uuid: [u8; 16],
    /// The size of the largest file.
    pub max_file_size: u64,
    /// The most hard links that an inode may have.
    pub max_links: u32,
    /// The earliest and the latest second that a timestamp can hold.
    pub time_range: (i64, i64),
    /// Whether directories can ignore the case of names.
    pub folds_case: bool,
    /// Whether those refuse names that are not UTF-8.
    pub has_strict_names: bool,
    /// Where its errors come from.
    pub error_events: Arc<ErrorEvents>,
}

/// The answer to `statfs`.
pub(crate) struct Statistics {
    /// Capacity, in blocks.
    pub blocks: u64,
    /// Blocks that can still be written.
    pub free_blocks: u64,
    /// Those of them that need no privilege.
    pub available_blocks: u64,
    /// Inodes in use and available.
    pub inodes: u64,
    /// Inodes that can still be created.
    pub free_inodes: u64,
    /// The length of the longest name.
    pub max_name_length: usize,
    /// Tells apart the views that share a UUID, and is the same at every mount. Otherwise 0.
    pub view: u32,
}

/// The kinds of extended attribute that a mount can turn off. What is stored stays.
#[derive(Clone, Copy)]
pub(crate) struct XattrSupport {
    /// Whether POSIX ACLs can be read and set, and are enforced.
    pub acls: bool,
    /// Whether those named `user.*` can be read and set.
    pub user: bool,
}

impl XattrSupport {
    pub(super) const ALL: Self = Self {
        acls: true,
        user: true,
    };
}

/// What hangs from a superblock.
struct Attached<T: FileSystem> {
    /// Each has its own, as the work waits for a device that may be a file on another.
    workers: OwnedQueue,
    /// Another, as their work can wait for that of the others.
    direct_workers: OwnedQueue,
    /// A third, for loop devices and the like. The requests of programs can take every worker to
    /// wait for an inode whose holder is waiting for such a device.
    stacked_workers: OwnedQueue,
    has_user_xattrs: AtomicBool,
    error_events: Arc<ErrorEvents>,
    data: T::Data,
}

/// A mounted file system: `struct super_block`.
///
/// # Invariants
///
/// `s_fs_info` points to an `Attached<T>`, and `s_bdev` is open. Both outlive every reference to
/// this.
#[repr(transparent)]
pub(crate) struct SuperBlock<T: FileSystem>(Opaque<bindings::super_block>, PhantomData<T>);

// SAFETY: The methods are safe to call concurrently, and `T::Data` is `Sync`.
unsafe impl<T: FileSystem> Sync for SuperBlock<T> {}

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` must have been through `SuperBlock::<T>::init`, and stay active for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and `init` established the invariant.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    fn attached(&self) -> &Attached<T> {
        // SAFETY: By the invariant.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }

    /// The file system's own state.
    pub(crate) fn data(&self) -> &T::Data {
        &self.attached().data
    }

    /// The threads that work for this superblock.
    pub(super) fn workers(&self) -> &OwnedQueue {
        &self.attached().workers
    }

    /// The threads that carry out direct requests, of programs or of the kernel's own threads.
    pub(super) fn direct_workers(&self, is_for_kernel: bool) -> &OwnedQueue {
        match is_for_kernel {
            true => &self.attached().stacked_workers,
            false => &self.attached().direct_workers,
        }
    }

    pub(super) fn error_events(&self) -> &ErrorEvents {
        &self.attached().error_events
    }

    /// The extended attributes that it offers.
    pub(crate) fn xattr_support(&self) -> XattrSupport {
        XattrSupport {
            // SAFETY: The superblock is valid.
            acls: unsafe { read_once!((*self.as_raw()).s_flags) } & bindings::SB_POSIXACL != 0,
            user: self.attached().has_user_xattrs.load(Relaxed),
        }
    }

    /// Drops the clean pages of the device's own cache, which bios bypass, so that a program that
    /// reads the device sees what has been written.
    pub(crate) fn invalidate_device_cache(&self) {
        // SAFETY: By the invariant the device is open.
        unsafe { bindings::invalidate_bdev((*self.as_raw()).s_bdev) };
    }

    /// Whether its directories can ignore the case of names.
    pub(crate) fn folds_case(&self) -> bool {
        // SAFETY: The superblock is valid.
        unsafe { bindings::sb_has_encoding(self.as_raw()) }
    }

    /// Whether it is mounted read-only.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The superblock is valid.
        unsafe { read_once!((*self.as_raw()).s_flags) & bindings::SB_RDONLY != 0 }
    }

    /// Keeps an error for the next `syncfs` on every open file, or on the next to be opened.
    pub(crate) fn record_write_error(&self, error: Error) {
        // SAFETY: The superblock is valid, and the function changes the word atomically.
        unsafe { bindings::errseq_set(&raw mut (*self.as_raw()).s_wb_err, error.to_errno()) };
    }

    /// Runs `action` with everything synced and all writers held off.
    pub(crate) fn while_frozen(&self, action: impl FnOnce() -> Result) -> Result {
        let holder = bindings::freeze_holder_FREEZE_HOLDER_KERNEL;
        // SAFETY: The superblock is active, and the function takes `s_umount` itself.
        to_result(unsafe { bindings::freeze_super(self.as_raw(), holder, ptr::null()) })?;
        let result = action();
        // SAFETY: As above, and the same holder froze it.
        to_result(unsafe { bindings::thaw_super(self.as_raw(), holder, ptr::null()) })?;
        result
    }

    /// Waits until the file system is not frozen, and keeps it so until the guard is dropped. This
    /// is for changes that no system call asked for.
    pub(crate) fn start_internal_write(&self) -> impl Sized + '_ {
        let raw = self.as_raw();
        // SAFETY: The superblock is valid.
        unsafe { bindings::sb_start_intwrite(raw) };
        // SAFETY: This ends what was started above.
        ScopeGuard::new(move || unsafe { bindings::sb_end_intwrite(raw) })
    }

    /// The same for a page fault.
    pub(super) fn start_page_fault(&self) -> impl Sized + '_ {
        // SAFETY: The superblock is valid.
        unsafe { bindings::sb_start_pagefault(self.as_raw()) };
        // SAFETY: This ends what was started above.
        ScopeGuard::new(|| unsafe { bindings::sb_end_pagefault(self.as_raw()) })
    }
}

impl<T: Operations> SuperBlock<T> {
    /// Attaches `data`, which `detach` drops, and the tables of operations.
    ///
    /// # Safety
    ///
    /// `raw` must be a new superblock of `T` that has its device open and that nobody else uses
    /// yet, and stay active for `'a`.
    pub(super) unsafe fn init<'a>(
        raw: *mut bindings::super_block,
        data: T::Data,
        parameters: &SuperParameters,
    ) -> Result<&'a Self> {
        let tables = parameters.folds_case.then(unicode::load).transpose()?;
        let attached = Attached::<T> {
            workers: OwnedQueue::new(T::NAME)?,
            direct_workers: OwnedQueue::with_depth(T::NAME, DIRECT_DEPTH)?,
            stacked_workers: OwnedQueue::with_depth(T::NAME, DIRECT_DEPTH)?,
            has_user_xattrs: AtomicBool::new(true),
            error_events: parameters.error_events.clone(),
            data,
        };
        let attached = KBox::new(attached, GFP_KERNEL)?;
        // SAFETY: The caller has the superblock to itself. The tables are static.
        unsafe {
            (*raw).s_fs_info = KBox::into_raw(attached).cast();
            (*raw).s_op = Self::OPERATIONS;
            (*raw).s_xattr = xattr::Table::<T>::HANDLERS.as_ptr().cast();
            (*raw).s_export_op = ptr::from_ref(export::Table::<T>::OPERATIONS).cast();
            (*raw).s_flags |= bindings::SB_POSIXACL | bindings::SB_NOSEC;
            (*raw).s_iflags |= bindings::SB_I_CGROUPWB as c_ulong;
            (*raw).s_qcop = quota::Table::<T>::OPERATIONS;
            (*raw).s_quota_types = (1 << bindings::MAXQUOTAS) - 1;
            #[cfg(CONFIG_FS_ENCRYPTION)]
            ((*raw).s_cop = ptr::from_ref(encryption::table::Table::<T>::OPERATIONS).cast());
            #[cfg(CONFIG_FS_VERITY)]
            ((*raw).s_vop = ptr::from_ref(super::verity::table::Table::<T>::OPERATIONS).cast());
            if let Some(tables) = tables {
                bindings::sb_set_encoding(raw, tables, parameters.has_strict_names);
            }
            bindings::generic_set_sb_d_ops(raw);
            (*raw).s_magic = parameters.magic as c_ulong;
            (*raw).s_blocksize = super::BLOCK_SIZE;
            (*raw).s_blocksize_bits = super::BLOCK_SIZE.ilog2() as u8;
            (*raw).s_maxbytes = parameters
                .max_file_size
                .min(bindings::MAX_LFS_FILESIZE as u64) as i64;
            (*raw).s_max_links = parameters.max_links;
            (*raw).s_time_gran = 1;
            ((*raw).s_time_min, (*raw).s_time_max) = parameters.time_range;
            (*raw).s_uuid.b = parameters.uuid;
            (*raw).s_uuid_len = parameters.uuid.len() as u8;
            Ok(Self::from_raw(raw))
        }
    }

    /// Drops what `init` attached, if it got that far.
    ///
    /// # Safety
    ///
    /// `raw` must be a superblock of `T` that has been shut down.
    pub(super) unsafe fn detach(raw: *mut bindings::super_block) {
        // SAFETY: Nothing refers to it any more, and only `init` sets the field.
        unsafe {
            let attached = (&raw mut (*raw).s_fs_info).replace(ptr::null_mut());
            if !attached.is_null() {
                drop(KBox::<Attached<T>>::from_raw(attached.cast()));
            }
        }
    }

    /// # Safety
    ///
    /// The caller must hold `s_umount` for writing.
    pub(super) unsafe fn set_xattr_support(&self, support: XattrSupport) {
        // The handler for `user.` comes first.
        let handlers = &xattr::Table::<T>::HANDLERS[usize::from(!support.user)..];
        let acls = if support.acls {
            bindings::SB_POSIXACL
        } else {
            0
        };
        let raw = self.as_raw();
        // SAFETY: The lock keeps other writers away. A reader sees the old word or the new, and
        // either table is static and ends with null.
        unsafe {
            let flags = (*raw).s_flags & !bindings::SB_POSIXACL;
            (&raw mut (*raw).s_flags).write_volatile(flags | acls);
            (&raw mut (*raw).s_xattr).write_volatile(handlers.as_ptr().cast());
        }
        self.attached().has_user_xattrs.store(support.user, Relaxed);
    }

    const OPERATIONS: &'static bindings::super_operations = &bindings::super_operations {
        alloc_inode: Some(inode_cache::alloc_inode),
        free_inode: Some(inode_cache::free_inode),
        drop_inode: Some(bindings::should_drop_inode),
        write_inode: Some(write_inode::<T>),
        evict_inode: Some(evict_inode::<T>),
        sync_fs: Some(sync_fs::<T>),
        freeze_fs: Some(freeze_fs::<T>),
        unfreeze_fs: Some(unfreeze_fs::<T>),
        statfs: Some(statfs::<T>),
        show_options: Some(show_options::<T>),
        shutdown: Some(shutdown::<T>),
        ..pin_init::zeroed()
    };
}

unsafe extern "C" fn write_inode<T: Operations>(
    raw: *mut bindings::inode,
    control: *mut kernel::bindings::writeback_control,
) -> c_int {
    // SAFETY: Writeback keeps the inode from eviction, and the control is this thread's.
    let (inode, control) = unsafe {
        (
            Inode::from_raw(raw),
            &*control.cast::<bindings::writeback_control>(),
        )
    };
    let waits = control.sync_mode == bindings::writeback_sync_modes_WB_SYNC_ALL;
    to_status(T::write_inode(inode, waits && control.for_sync() == 0))
}

unsafe extern "C" fn evict_inode<T: Operations>(raw: *mut bindings::inode) {
    // SAFETY: The inode is being freed, so we have it to ourselves. One that failed to load has no
    // data. Otherwise the data outlives the folios, whose removal may call the file system.
    unsafe {
        bindings::truncate_inode_pages_final(&raw mut (*raw).i_data);
        if !(*raw).i_private.is_null() {
            T::evict_inode(Inode::from_raw(raw));
            drop(KBox::<T::InodeData>::from_raw((*raw).i_private.cast()));
            (*raw).i_private = ptr::null_mut();
        }
        bindings::clear_inode(raw);
        encryption::evict(raw);
        bindings::put_verity_info(raw);
    }
}

unsafe extern "C" fn sync_fs<T: Operations>(raw: *mut bindings::super_block, wait: c_int) -> c_int {
    // A call that may not wait is always followed by one that may.
    if wait == 0 {
        return 0;
    }
    // SAFETY: The VFS keeps the superblock active during the call.
    to_status(T::sync(unsafe { SuperBlock::from_raw(raw) }))
}

unsafe extern "C" fn freeze_fs<T: Operations>(raw: *mut bindings::super_block) -> c_int {
    // SAFETY: The VFS keeps the superblock active during the call.
    let super_block = unsafe { SuperBlock::from_raw(raw) };
    // A device is frozen in order to be copied.
    to_status(T::freeze(super_block).map(|()| super_block.invalidate_device_cache()))
}

unsafe extern "C" fn unfreeze_fs<T: Operations>(raw: *mut bindings::super_block) -> c_int {
    // SAFETY: The VFS keeps the superblock active during the call.
    to_status(T::thaw(unsafe { SuperBlock::from_raw(raw) }))
}

unsafe extern "C" fn shutdown<T: Operations>(raw: *mut bindings::super_block) {
    // SAFETY: The VFS keeps the superblock active during the call.
    T::device_removed(unsafe { SuperBlock::from_raw(raw) });
}

unsafe extern "C" fn statfs<T: Operations>(
    dentry: *mut bindings::dentry,
    out: *mut kernel::bindings::kstatfs,
) -> c_int {
    // SAFETY: The dentry keeps its superblock active, and `out` is a zeroed buffer for us alone.
    let (super_block, out) = unsafe {
        (
            SuperBlock::<T>::from_raw((*dentry).d_sb),
            &mut *out.cast::<bindings::kstatfs>(),
        )
    };
    // SAFETY: These fields do not change after `init`.
    let (magic, uuid) = unsafe {
        let raw = super_block.as_raw();
        ((*raw).s_magic, u128::from_le_bytes((*raw).s_uuid.b))
    };
    // SAFETY: The dentry is positive, and keeps its inode alive.
    let inode = unsafe { Inode::from_raw((*dentry).d_inode) };
    to_status(T::statistics(inode).map(|statistics| {
        // A view shares its volume's UUID, but NFS and fanotify must tell the two apart.
        let id = uuid as u64 ^ (uuid >> 64) as u64 ^ u64::from(statistics.view);
        out.f_type = magic as c_long;
        out.f_bsize = super::BLOCK_SIZE as c_long;
        out.f_blocks = statistics.blocks;
        out.f_bfree = statistics.free_blocks;
        out.f_bavail = statistics.available_blocks;
        out.f_files = statistics.inodes;
        out.f_ffree = statistics.free_inodes;
        out.f_namelen = statistics.max_name_length as c_long;
        out.f_fsid.val = [id as c_int, (id >> 32) as c_int];
    }))
}

unsafe extern "C" fn show_options<T: Operations>(
    out: *mut bindings::seq_file,
    root: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The dentry keeps its superblock active, and `out` is ours during the call.
    let (super_block, out) =
        unsafe { (SuperBlock::from_raw((*root).d_sb), SeqFile::from_raw(out)) };
    T::show_options(super_block, out);
    0
}
