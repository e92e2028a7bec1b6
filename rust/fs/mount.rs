// SPDX-License-Identifier: GPL-2.0

//! Registering a file system, and the life of a superblock from `mount` to `umount`.
//!
//! A device has one main superblock, and any number of read-only *views* such as snapshots.
//! `get_tree_bdev` allows only the first, because it claims the device for that superblock. Here
//! the claim is made for the file system type, so they can be mounted together and in any order.

use super::{
    inode_cache, mount_option::MountLog, to_status, FileSystem, InodeRef, MountOption, Operations,
    SuperBlock, SuperParameters, XattrSupport,
};
use crate::linux::{bindings, block::BlockDevice, unicode};
use core::{
    fmt,
    marker::PhantomData,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::Opaque,
};

/// Mounting and remounting.
pub(crate) trait MountOperations: FileSystem {
    /// The options of one mount or remount, gathered one at a time.
    type Options: Default + Send;

    /// Adds `option` to `options`. Fails with `ENOPARAM` if it is not one of this file system's.
    fn parse_option(options: &mut Self::Options, option: &MountOption<'_>) -> Result;

    /// Whether `options` ask for a view, which gets a superblock and a device number of its own.
    fn is_view(options: &Self::Options) -> bool;

    /// The extended attributes that a superblock offers once `options` have changed `current`.
    fn xattr_support(options: &Self::Options, current: XattrSupport) -> XattrSupport;

    /// Opens the file system on `device` for a new superblock.
    fn mount(
        device: BlockDevice,
        context: &MountContext<'_, Self>,
    ) -> Result<(Self::Data, SuperParameters)>;

    /// Loads the root directory.
    fn root(super_block: &SuperBlock<Self>) -> Result<InodeRef<'_, Self>>;

    /// Starts a remount that stays read-write. It comes before the sync, so that a file system
    /// which has stopped writing can take what is still dirty.
    fn resume(super_block: &SuperBlock<Self>, context: &MountContext<'_, Self>) -> Result;

    /// Applies new options. When it becomes read-only, all writers have already left.
    fn remount(super_block: &SuperBlock<Self>, context: &MountContext<'_, Self>) -> Result;
}

/// A request to mount or remount.
pub(crate) struct MountContext<'a, T: MountOperations> {
    /// What was given to [`Registration::new`].
    pub shared: &'a T::Shared,
    /// The options that were given.
    pub options: &'a T::Options,
    /// Whether the superblock is to be read-only afterwards.
    pub read_only: bool,
    log: MountLog<'a>,
}

impl<T: MountOperations> MountContext<'_, T> {
    /// Tells the user why the request fails, and hands `error` back.
    pub(crate) fn fail(&self, error: Error, reason: fmt::Arguments<'_>) -> Error {
        self.log.fail(error, reason)
    }

    /// # Safety
    ///
    /// `raw` must come from `init_context::<T>`, and be this thread's alone while the result lives.
    unsafe fn from_raw(raw: *mut bindings::fs_context) -> Self {
        // SAFETY: `init_context` stored the options in `fs_private`. Only `Registration<T>` leads
        // there, so `SHARED` is `T`'s, and the context's reference to the module keeps it alive.
        unsafe {
            Self {
                shared: &*SHARED.load(Ordering::Acquire).cast(),
                options: &*(*raw).fs_private.cast(),
                read_only: (*raw).sb_flags & READ_ONLY != 0,
                log: MountLog::new(raw, T::NAME),
            }
        }
    }
}

const READ_ONLY: c_uint = bindings::SB_RDONLY as c_uint;

struct FileSystemType(Opaque<bindings::file_system_type>);

// SAFETY: It is written once, by whoever sets `SHARED`. After that the VFS's locks guard it.
unsafe impl Sync for FileSystemType {}

/// Static, because mounts can outlive the registration, and lockdep requires it of the keys inside.
static TYPE: FileSystemType = FileSystemType(Opaque::uninit());
/// The `T::Shared` of the one type that has been registered, from `KBox::into_raw`. It is never
/// cleared, so there can be no second.
static SHARED: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// The module's file system type, which can be mounted until this is dropped.
///
/// # Invariants
///
/// `TYPE` is registered, and it and `SHARED` are `T`'s.
pub(crate) struct Registration<T: FileSystem>(PhantomData<fn() -> T>);

impl<T: Operations> Registration<T> {
    /// Registers `T`. A module can do that once, and gets `EBUSY` from then on.
    pub(crate) fn new(shared: T::Shared) -> Result<Self> {
        let flags = bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP | bindings::FS_MGTIME;
        let shared = KBox::into_raw(KBox::new(shared, GFP_KERNEL)?);
        let register = || {
            SHARED
                .compare_exchange(
                    ptr::null_mut(),
                    shared.cast(),
                    Ordering::Release,
                    Ordering::Relaxed,
                )
                .or(Err(EBUSY))?;
            inode_cache::create(T::NAME)?;
            // SAFETY: Only one caller ever gets here, so nothing else uses `TYPE` yet.
            let registered = to_result(unsafe {
                TYPE.0.get().write(bindings::file_system_type {
                    name: T::NAME.as_char_ptr(),
                    owner: T::OWNER.as_ptr(),
                    fs_flags: flags as c_int,
                    init_fs_context: Some(init_context::<T>),
                    kill_sb: Some(kill_super::<T>),
                    ..Default::default()
                });
                bindings::register_filesystem(TYPE.0.get())
            });
            // SAFETY: Nothing can be mounted.
            registered.inspect_err(|_| unsafe { inode_cache::destroy() })
        };
        // SAFETY: It was not registered, so no mount can reach the box.
        register().inspect_err(|_| drop(unsafe { KBox::from_raw(shared) }))?;
        Ok(Self(PhantomData))
    }
}

impl<T: FileSystem> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Each mount and context holds a reference to the module, so none
        // is left once that is going. Before then one may be, and the shared value is leaked.
        unsafe {
            bindings::unregister_filesystem(TYPE.0.get());
            if !bindings::module_is_live(T::OWNER.as_ptr()) {
                drop(KBox::<T::Shared>::from_raw(
                    SHARED.load(Ordering::Acquire).cast(),
                ));
                // This also waits for the walks under RCU that may still compare names.
                inode_cache::destroy();
                unicode::unload();
            }
        }
    }
}

struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const CONTEXT: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(free_context::<T>),
        dup: None,
        parse_param: Some(parse_param::<T>),
        parse_monolithic: None,
        get_tree: Some(get_tree::<T>),
        reconfigure: Some(reconfigure::<T>),
    };
}

unsafe extern "C" fn init_context<T: Operations>(raw: *mut kernel::bindings::fs_context) -> c_int {
    let raw = raw.cast::<bindings::fs_context>();
    let Ok(options) = KBox::new(T::Options::default(), GFP_KERNEL) else {
        return ENOMEM.to_errno();
    };
    // SAFETY: The context is new, and these two fields are the file system's to set.
    unsafe {
        (*raw).fs_private = KBox::into_raw(options).cast();
        (*raw).ops = Table::<T>::CONTEXT;
    }
    0
}

unsafe extern "C" fn free_context<T: Operations>(raw: *mut bindings::fs_context) {
    // SAFETY: `init_context` stored this box, and the VFS calls `free` once for each call to that.
    drop(unsafe { KBox::<T::Options>::from_raw((*raw).fs_private.cast()) });
}

unsafe extern "C" fn parse_param<T: Operations>(
    raw: *mut bindings::fs_context,
    parameter: *mut bindings::fs_parameter,
) -> c_int {
    // SAFETY: The VFS serializes calls on a context, and passes a valid parameter with a key.
    let (options, log, parameter, key) = unsafe {
        (
            &mut *(*raw).fs_private.cast::<T::Options>(),
            MountLog::new(raw, T::NAME),
            &*parameter,
            CStr::from_char_ptr((*parameter).key),
        )
    };
    let value = match parameter.type_() {
        bindings::fs_value_type_fs_value_is_flag => None,
        bindings::fs_value_type_fs_value_is_string => {
            // SAFETY: The type says that this member is the one in use.
            Some(unsafe { CStr::from_char_ptr(parameter.__bindgen_anon_1.string) }.to_bytes())
        }
        _ => return ENOPARAM.to_errno(),
    };
    let Ok(key) = key.to_str() else {
        return ENOPARAM.to_errno();
    };
    to_status(T::parse_option(options, &MountOption { key, value, log }))
}

unsafe extern "C" fn get_tree<T: Operations>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context is ours, and the VFS serializes calls on it.
    let context = unsafe { MountContext::<T>::from_raw(raw) };
    // SAFETY: As above.
    let (super_block, device) = match unsafe { find_super(raw, &context) } {
        Ok(found) => found,
        Err(error) => return error.to_errno(),
    };
    // SAFETY: `find_super` returned the superblock locked for writing, with an active reference.
    // On success the VFS takes over both, with the reference to the root.
    unsafe {
        let result = if (*super_block).s_root.is_null() {
            claim_device(super_block, device, &context)
                .and_then(|()| fill_super(super_block, device, &context))
        } else if ((*super_block).s_flags & bindings::SB_RDONLY != 0) != context.read_only {
            let reason = format_args!("already mounted; use remount to change between ro and rw");
            Err(context.fail(EBUSY, reason))
        } else {
            Ok(())
        };
        match result {
            Ok(()) => (*raw).root = bindings::dget((*super_block).s_root),
            Err(_) => bindings::deactivate_locked_super(super_block),
        }
        to_status(result)
    }
}

/// Finds or allocates the superblock for a mount, and returns it locked with its device's number.
///
/// # Safety
///
/// `context` must have been made from `raw`.
unsafe fn find_super<T: Operations>(
    raw: *mut bindings::fs_context,
    context: &MountContext<'_, T>,
) -> Result<(*mut bindings::super_block, bindings::dev_t)> {
    // SAFETY: `raw` is valid.
    let source = unsafe { (*raw).source };
    if source.is_null() {
        return Err(context.fail(EINVAL, format_args!("no device was named")));
    }
    let mut device = 0;
    // SAFETY: `source` is a C string that the context owns.
    to_result(unsafe { bindings::lookup_bdev(source, &mut device) })
        .map_err(|error| context.fail(error, format_args!("the source is not a block device")))?;

    // SAFETY: `raw` is valid, and `set_anon_super_fc` is made for this use.
    let super_block = from_err_ptr(unsafe {
        if T::is_view(context.options) {
            bindings::sget_fc(raw.cast(), None, Some(bindings::set_anon_super_fc))
        } else {
            bindings::sget_dev(raw.cast(), device)
        }
    })?;
    Ok((super_block, device))
}

/// Keeps other users off the device, and has the block layer tell the superblock when the device
/// is frozen or removed. `kill_super` undoes it.
///
/// # Safety
///
/// `raw` must be a new superblock, locked for writing.
unsafe fn claim_device<T: Operations>(
    raw: *mut bindings::super_block,
    device: bindings::dev_t,
    context: &MountContext<'_, T>,
) -> Result {
    // SAFETY: Nobody else uses the superblock yet. The holder is only ever compared. The open file
    // keeps the device valid, and `generic_shutdown_super` drops the reference to `s_bdi`.
    unsafe {
        let mode = bindings::sb_open_mode(if context.read_only { READ_ONLY } else { 0 });
        let holder = (*raw).s_type.cast();
        let file = from_err_ptr(bindings::fs_bdev_file_open_by_dev(
            device, mode, holder, raw,
        ))
        .map_err(|error| context.fail(error, format_args!("cannot open the device")))?;
        let bdev = bindings::file_bdev(file);
        (*raw).s_bdev_file = file;
        (*raw).s_bdev = bdev;
        (*raw).s_bdi = bindings::bdi_get((*(*bdev).bd_disk).bdi);
        // On this error mount(8) tries again read-only.
        if !context.read_only && bindings::bdev_read_only(bdev) {
            return Err(EACCES);
        }
        // Whoever froze it counts on no writes, and would thaw a superblock that is not frozen.
        if bindings::bdev_is_frozen(bdev) {
            return Err(context.fail(EBUSY, format_args!("the device is frozen")));
        }
    }
    Ok(())
}

/// # Safety
///
/// `raw` must be a new superblock of `T`, locked for writing, that has claimed `device`.
unsafe fn fill_super<T: Operations>(
    raw: *mut bindings::super_block,
    device: bindings::dev_t,
    context: &MountContext<'_, T>,
) -> Result {
    let device = BlockDevice::open(device)?;
    // SAFETY: Nobody else uses the superblock yet.
    unsafe { (*raw).s_id = device.name().into_array() };
    // Bios bypass the device's page cache, where an image that was just copied may still be.
    // SAFETY: The superblock has the device open.
    to_result(unsafe { bindings::sync_blockdev((*raw).s_bdev) }).map_err(|error| {
        context.fail(
            error,
            format_args!("cannot write out the device's page cache"),
        )
    })?;
    let (data, parameters) = T::mount(device, context)?;
    if parameters.folds_case {
        let reason = format_args!("the volume has 'casefold', which needs CONFIG_UNICODE");
        unicode::load().map_err(|error| context.fail(error, reason))?;
    }
    // SAFETY: Nobody else uses the superblock yet.
    let super_block = unsafe { SuperBlock::<T>::init(raw, data, &parameters) }?;
    super_block.invalidate_device_cache();
    // SAFETY: It is locked for writing.
    unsafe { super_block.set_xattr_support(T::xattr_support(context.options, XattrSupport::ALL)) };
    let root = T::root(super_block)?.into_raw();
    // SAFETY: `d_make_root` consumes the reference to the inode, even if it fails.
    unsafe {
        (*raw).s_root = bindings::d_make_root(root);
        if (*raw).s_root.is_null() {
            return Err(ENOMEM);
        }
        (*raw).s_flags |= bindings::SB_ACTIVE;
    }
    // SAFETY: It is set up and has a root, so `kill_super` begins by removing it.
    unsafe { super_block.error_events().add(raw) }
}

unsafe extern "C" fn reconfigure<T: Operations>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context is ours, and for a remount its root is that of a mounted superblock.
    let (mut context, super_block, changed_flags) = unsafe {
        (
            MountContext::<T>::from_raw(raw),
            SuperBlock::<T>::from_raw((*(*raw).root).d_sb),
            (*raw).sb_flags_mask,
        )
    };
    if changed_flags & READ_ONLY == 0 {
        context.read_only = super_block.is_read_only();
    }
    if !context.read_only && !super_block.is_read_only() {
        if let Err(error) = T::resume(super_block, &context) {
            return error.to_errno();
        }
    }
    // SAFETY: The VFS holds `s_umount` during a remount.
    let synced = to_result(unsafe { bindings::sync_filesystem(super_block.as_raw()) });
    // A file system that can no longer write must still be able to become read-only.
    if synced.is_err() && !context.read_only {
        return to_status(synced);
    }
    let result = T::remount(super_block, &context);
    super_block.invalidate_device_cache();
    to_status(result.map(|()| {
        let support = T::xattr_support(context.options, super_block.xattr_support());
        // SAFETY: The VFS holds `s_umount` for writing.
        unsafe { super_block.set_xattr_support(support) };
    }))
}

unsafe extern "C" fn kill_super<T: Operations>(raw: *mut bindings::super_block) {
    // SAFETY: The VFS passes a superblock that nobody can reach any more, perhaps only partly set
    // up, and frees it after we return. One with a root has been through `init`. Shutting it down
    // evicts every inode, so nothing refers to the data when that is dropped. The device is
    // released last, as dropping may write to it.
    unsafe {
        if !(*raw).s_root.is_null() {
            SuperBlock::<T>::from_raw(raw).error_events().remove(raw);
        }
        if bindings::dev_is_anonymous((*raw).s_dev) {
            bindings::kill_anon_super(raw);
        } else {
            bindings::generic_shutdown_super(raw);
        }
        SuperBlock::<T>::detach(raw);
        if !(*raw).s_bdev_file.is_null() {
            bindings::invalidate_bdev((*raw).s_bdev);
            bindings::fs_bdev_file_release((*raw).s_bdev_file, raw);
        }
    }
}
