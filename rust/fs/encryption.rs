// SPDX-License-Identifier: GPL-2.0

//! fscrypt: policies, keys, and the encryption of contents. [Names](super::stored_name) are apart.

use super::inode_cache::WideInode;
use super::{File, FileSystem, Inode, LockedInode, Operations, SuperBlock, BLOCK_SIZE};
use crate::linux::{bindings, rwsem::RwSemaphore, task::NoFsScope};
use core::ptr::NonNull;
use kernel::{alloc::flags::__GFP_NOWARN, error::to_result, prelude::*, sync::Arc};

/// The longest context.
pub(crate) const MAX_CONTEXT: usize = bindings::FSCRYPT_SET_CONTEXT_MAX_SIZE;

/// What fscrypt needs of a file system.
#[cfg_attr(not(CONFIG_FS_ENCRYPTION), allow(dead_code))]
pub(crate) trait EncryptionOperations: FileSystem {
    /// Whether it takes keys and policies.
    fn offers_encryption(super_block: &SuperBlock<Self>) -> bool;

    /// The context that is stored with an encrypted inode.
    fn encryption_context(inode: &Inode<Self>) -> Result<KVVec<u8>>;

    /// Whether a directory has no entries.
    fn is_empty(directory: &LockedInode<Self>) -> bool;

    /// Stores the context of an empty directory, and adds the flag to those of `lsattr`.
    fn encrypt_directory(directory: &LockedInode<Self>, context: &[u8]) -> Result;

    /// The stored name at `position` of a directory, as a listing gave that.
    fn name_at(directory: &Inode<Self>, position: u64) -> Result<Option<KVVec<u8>>>;

    /// The stored target of an encrypted symbolic link.
    fn stored_target(link: &Inode<Self>) -> Result<KVVec<u8>>;

    /// Learns that a key has been removed, and that the inodes which are not in use have gone.
    fn key_removed(super_block: &SuperBlock<Self>);
}

struct Owner(NonNull<bindings::inode>);

// SAFETY: Any thread may use an inode's key.
unsafe impl Send for Owner {}
// SAFETY: Several may at once.
unsafe impl Sync for Owner {}

/// An inode, until its eviction takes it out.
pub(super) struct KeySlot(Pin<KBox<RwSemaphore<Option<Owner>>>>);

/// The key of one regular file, for as long as fscrypt has it.
pub(crate) struct ContentKey(Arc<KeySlot>);

type Transform = unsafe extern "C" fn(*const bindings::inode, *mut c_void, c_uint, u64) -> c_int;

impl ContentKey {
    /// # Safety
    ///
    /// `raw` must be an inode from `alloc_inode` that nobody else uses yet.
    pub(super) unsafe fn of(raw: NonNull<bindings::inode>) -> Result<Self> {
        // SAFETY: By the caller's promise.
        let place = unsafe { &mut (*raw.as_ptr().cast::<WideInode>()).key };
        if let Some(slot) = place {
            return Ok(Self(slot.clone()));
        }
        let lock = RwSemaphore::new(Some(Owner(raw)), c"key", kernel::static_lock_class!());
        let slot = Arc::new(KeySlot(KBox::pin_init(lock, GFP_KERNEL)?), GFP_KERNEL)?;
        Ok(Self(place.insert(slot).clone()))
    }

    /// Encrypts `unit`, whose length is a multiple of 16 up to a block, with `number` in its IV.
    pub(crate) fn encrypt(&self, number: u64, unit: &mut [u8]) -> Result {
        self.apply(bindings::fscrypt_encrypt_unit, number, unit)
    }

    /// The reverse.
    pub(crate) fn decrypt(&self, number: u64, unit: &mut [u8]) -> Result {
        self.apply(bindings::fscrypt_decrypt_unit, number, unit)
    }

    fn apply(&self, transform: Transform, number: u64, unit: &mut [u8]) -> Result {
        let length = unit.len();
        if !(1..=BLOCK_SIZE).contains(&length) || length % 16 != 0 {
            return Err(EINVAL);
        }
        // Reclaim may evict an inode, which takes a lock of this class.
        let _scope = NoFsScope::enter();
        // Memory of this size from `kmalloc` lies within one page, which `unit` may not.
        let mut copy = KVec::with_capacity(BLOCK_SIZE, GFP_KERNEL | __GFP_NOWARN)?;
        copy.extend_from_slice(unit, GFP_KERNEL)?;
        let owner = self.0 .0.read();
        let inode = owner.as_ref().ok_or(no_key())?.0.as_ptr();
        // SAFETY: The lock keeps the inode from losing its key, and the copy has that length.
        unsafe {
            if !bindings::fscrypt_has_encryption_key(inode) {
                return Err(no_key());
            }
            to_result(transform(
                inode,
                copy.as_mut_ptr().cast(),
                length as c_uint,
                number,
            ))?;
        }
        unit.copy_from_slice(&copy);
        Ok(())
    }
}

/// `ENOKEY`, which the `kernel` crate lacks.
pub(crate) fn no_key() -> Error {
    Error::from_errno(-(bindings::ENOKEY as c_int))
}

/// Frees the key of an inode.
///
/// # Safety
///
/// `raw` must be from `alloc_inode`, and at the end of its eviction.
pub(super) unsafe fn evict(raw: *mut bindings::inode) {
    // SAFETY: The inode is ours alone, once its slot no longer leads to it.
    unsafe {
        if let Some(slot) = (*raw.cast::<WideInode>()).key.take() {
            *slot.0.write() = None;
        }
        bindings::fscrypt_put_encryption_info(raw);
    }
}

impl<T: FileSystem> Inode<T> {
    /// Whether it is encrypted.
    pub(crate) fn is_encrypted(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::is_encrypted(self.as_raw()) }
    }
}

/// Carries out `command`, if it is one of fscrypt's.
#[inline(never)]
pub(super) fn ioctl<T: Operations>(
    file: &File<T>,
    command: c_uint,
    argument: c_ulong,
) -> Option<c_int> {
    type Handler = unsafe extern "C" fn(*mut bindings::file, c_ulong) -> c_int;
    let (handler, removes): (Handler, _) = match command {
        bindings::FS_IOC_SET_ENCRYPTION_POLICY => (bindings::fscrypt_ioctl_set_policy, false),
        bindings::FS_IOC_GET_ENCRYPTION_POLICY => (bindings::fscrypt_ioctl_get_policy, false),
        bindings::FS_IOC_GET_ENCRYPTION_POLICY_EX => (bindings::fscrypt_ioctl_get_policy_ex, false),
        bindings::FS_IOC_GET_ENCRYPTION_NONCE => (bindings::fscrypt_ioctl_get_nonce, false),
        bindings::FS_IOC_ADD_ENCRYPTION_KEY => (bindings::fscrypt_ioctl_add_key, false),
        bindings::FS_IOC_GET_ENCRYPTION_KEY_STATUS => {
            (bindings::fscrypt_ioctl_get_key_status, false)
        }
        bindings::FS_IOC_REMOVE_ENCRYPTION_KEY => (bindings::fscrypt_ioctl_remove_key, true),
        bindings::FS_IOC_REMOVE_ENCRYPTION_KEY_ALL_USERS => {
            (bindings::fscrypt_ioctl_remove_key_all_users, true)
        }
        _ => return None,
    };
    let super_block = file.inode().super_block();
    if !T::offers_encryption(super_block) {
        return Some(EOPNOTSUPP.to_errno());
    }
    // SAFETY: The file is open, and the handler checks the program's pointer.
    let status = unsafe { handler(file.as_raw(), argument) };
    if removes && status == 0 {
        T::key_removed(super_block);
    }
    Some(status)
}

#[cfg(CONFIG_FS_ENCRYPTION)]
pub(super) mod table {
    use super::*;
    use crate::linux::fs::{copy_out, to_status};
    use core::{marker::PhantomData, slice};

    pub(in crate::linux::fs) struct Table<T>(PhantomData<T>);

    impl<T: Operations> Table<T> {
        pub(in crate::linux::fs) const OPERATIONS: &'static bindings::fscrypt_operations =
            &bindings::fscrypt_operations {
                #[cfg(HAS_CRYPT_INFO_OFFSET)]
                inode_info_offs: core::mem::offset_of!(WideInode, crypt_info) as isize,
                get_context: Some(get_context::<T>),
                set_context: Some(set_context::<T>),
                empty_dir: Some(empty_dir::<T>),
                // SAFETY: The rest are numbers, flags, and pointers that may be null.
                ..unsafe { core::mem::zeroed() }
            };
    }

    unsafe extern "C" fn get_context<T: Operations>(
        raw: *mut bindings::inode,
        out: *mut c_void,
        room: usize,
    ) -> c_int {
        // SAFETY: fscrypt asks only about inodes that are in use.
        let context = T::encryption_context(unsafe { Inode::from_raw(raw) });
        // SAFETY: `out` has the room.
        unsafe { copy_out(context, out, room) }
    }

    unsafe extern "C" fn set_context<T: Operations>(
        raw: *mut bindings::inode,
        context: *const c_void,
        length: usize,
        _for_new_inode: *mut c_void,
    ) -> c_int {
        // SAFETY: Only the ioctl leads here, which has locked the directory. The context has that
        // length.
        unsafe {
            let (directory, context) = (
                LockedInode::from_raw(raw),
                slice::from_raw_parts(context.cast(), length),
            );
            let stored = T::encrypt_directory(directory, context);
            to_status(stored.map(|()| T::flags(directory).apply(raw)))
        }
    }

    unsafe extern "C" fn empty_dir<T: Operations>(raw: *mut bindings::inode) -> bool {
        // SAFETY: The ioctl has locked the directory.
        T::is_empty(unsafe { LockedInode::from_raw(raw) })
    }
}
