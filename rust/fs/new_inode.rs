// SPDX-License-Identifier: GPL-2.0

//! Inodes under construction.
//!
//! Each stage is a type, and dropping one undoes it. So no error path can leave an inode locked in
//! the cache, or let the VFS see one without its data.
//!
//! ```text
//! loading:   SuperBlock::inode -> NewInode -> InodeRef
//! creating:  BlankInode -> CreatedInode -> a dentry
//! ```

use super::stored_name::encrypt_target;
use super::{
    acl, attributes, directory, file_operations, page_cache, to_loff, Attributes, ContentKey,
    FileFlags, FileSystem, FileType, Inode, InodeRef, Operations, SuperBlock, MAX_CONTEXT,
};
use crate::linux::bindings;
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::Deref,
    ptr::{self, NonNull},
    slice,
};
use kernel::{error::to_result, prelude::*};

/// The outcome of looking for an inode in the cache.
pub(crate) enum Lookup<'a, T: FileSystem> {
    /// It was there.
    Cached(InodeRef<'a, T>),
    /// It must be read from the device.
    New(NewInode<'a, T>),
}

impl<T: FileSystem> SuperBlock<T> {
    /// Finds inode `number` in the cache, or reserves its place there.
    pub(crate) fn inode(&self, number: u64) -> Result<Lookup<'_, T>> {
        // SAFETY: The superblock is valid.
        let raw = unsafe { bindings::iget_locked(self.as_raw(), number) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: We own a reference. `iget_locked` waits for an inode that another thread is
        // loading, so one that is not new has its data, and one that is new is ours to load.
        unsafe {
            Ok(if bindings::inode_is_new(raw.as_ptr()) {
                Lookup::New(NewInode(raw, PhantomData))
            } else {
                Lookup::Cached(InodeRef::from_raw(raw.as_ptr()))
            })
        }
    }
}

/// An inode that is being loaded. Dropping it fails the load, and wakes those who wait for it.
///
/// # Invariants
///
/// Owns a reference to an inode in the state `I_NEW`, which has no data.
pub(crate) struct NewInode<'a, T: FileSystem>(
    NonNull<bindings::inode>,
    PhantomData<&'a SuperBlock<T>>,
);

impl<'a, T: Operations> NewInode<'a, T> {
    /// The key that it will have once it is opened, if it is an encrypted regular file.
    pub(crate) fn content_key(&self) -> Result<ContentKey> {
        // SAFETY: By the invariant nobody else uses it, and this type is not `Sync`.
        unsafe { ContentKey::of(self.0) }
    }

    /// Fills the inode in and lets others use it.
    pub(crate) fn finish(
        self,
        attributes: &Attributes,
        generation: u32,
        flags: FileFlags,
        data: T::InodeData,
    ) -> Result<InodeRef<'a, T>> {
        let file_type = FileType::from_mode(attributes.mode).ok_or(EUCLEAN)?;
        let data = KBox::new(data, GFP_KERNEL)?;
        let raw = ManuallyDrop::new(self).0.as_ptr();
        // SAFETY: Nobody else uses an inode until `unlock_new_inode`. By then `attach` has made it
        // an `Inode<T>`, and our reference passes to the result.
        unsafe {
            attributes.write(raw);
            (*raw).i_rdev = bindings::new_decode_dev(attributes.device);
            (*raw).i_size = to_loff(attributes.size);
            (*raw).i_generation = generation;
            bindings::set_nlink(raw, attributes.links);
            attach::<T>(raw, file_type, flags, data);
            bindings::unlock_new_inode(raw);
            Ok(InodeRef::from_raw(raw))
        }
    }
}

impl<T: FileSystem> Drop for NewInode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. This consumes the reference.
        unsafe { bindings::iget_failed(self.0.as_ptr()) };
    }
}

/// Gives an inode its data and the operations for its type.
///
/// # Safety
///
/// `raw` must be an inode of a `SuperBlock<T>` that nobody else uses yet.
unsafe fn attach<T: Operations>(
    raw: *mut bindings::inode,
    file_type: FileType,
    flags: FileFlags,
    data: KBox<T::InodeData>,
) {
    // SAFETY: The caller has the inode to itself, and the tables are static.
    unsafe {
        (*raw).i_private = KBox::into_raw(data).cast();
        flags.apply(raw);
        match file_type {
            FileType::Regular => {
                (*raw).i_op = attributes::Table::<T>::REGULAR;
                bindings::inode_set_fop(raw, file_operations::Table::<T>::REGULAR);
                (*raw).i_data.a_ops = page_cache::Table::<T>::OPERATIONS;
                let order = super::MAX_FOLIO_PAGES.ilog2();
                bindings::mapping_set_folio_order_range(&raw mut (*raw).i_data, 0, order);
            }
            FileType::Directory => {
                (*raw).i_op = directory::Table::<T>::OPERATIONS;
                bindings::inode_set_fop(raw, file_operations::Table::<T>::DIRECTORY);
            }
            FileType::Symlink if bindings::is_encrypted(raw) => {
                (*raw).i_op = attributes::Table::<T>::ENCRYPTED_SYMLINK;
            }
            FileType::Symlink => {
                (*raw).i_op = attributes::Table::<T>::SYMLINK;
                (*raw).i_data.a_ops = page_cache::Table::<T>::OPERATIONS;
                bindings::inode_nohighmem(raw);
            }
            _ => {
                (*raw).i_op = attributes::Table::<T>::SPECIAL;
                bindings::init_special_inode(raw, (*raw).i_mode, (*raw).i_rdev);
            }
        }
    }
}

/// An inode that is being created. It has its owner, mode and times, but no number yet.
///
/// # Invariants
///
/// Owns the only reference to an inode in `parent`'s superblock, which is not in the cache.
pub(crate) struct BlankInode<'a, T: FileSystem> {
    raw: NonNull<bindings::inode>,
    parent: &'a Inode<T>,
    name: Option<&'a bindings::qstr>,
    acls: acl::Inherited,
}

type XattrVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result;

impl<'a, T: Operations> BlankInode<'a, T> {
    /// # Safety
    ///
    /// `idmap` must be valid.
    pub(super) unsafe fn new(
        idmap: *mut bindings::mnt_idmap,
        parent: &'a Inode<T>,
        name: Option<&'a bindings::qstr>,
        mode: u16,
        device: bindings::dev_t,
    ) -> Result<Self> {
        // SAFETY: The superblock is valid.
        let raw = unsafe { bindings::new_inode(parent.super_block().as_raw()) };
        let mut blank = Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            parent,
            name,
            acls: acl::Inherited::default(),
        };
        // SAFETY: The inode is ours alone, and `idmap` and `parent` are valid.
        unsafe {
            bindings::inode_init_owner(idmap, raw, parent.as_raw(), mode);
            bindings::simple_inode_init_ts(raw);
            (*raw).i_rdev = device;
            blank.acls = acl::Inherited::from_parent(parent, &mut (*raw).i_mode)?;
            let mut is_encrypted = false;
            to_result(bindings::fscrypt_prepare_new_inode(
                parent.as_raw(),
                raw,
                &mut is_encrypted,
            ))?;
            (*raw).i_flags |= u32::from(is_encrypted) * bindings::S_ENCRYPTED;
        }
        Ok(blank)
    }

    /// The attributes to store.
    pub(crate) fn attributes(&self) -> Attributes {
        // SAFETY: The inode is valid.
        unsafe { Attributes::read(self.raw.as_ptr()) }
    }

    /// Whether it is encrypted, as its directory is.
    pub(crate) fn is_encrypted(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::is_encrypted(self.raw.as_ptr()) }
    }

    /// The context to store with it, if it is encrypted.
    #[inline(never)]
    pub(crate) fn encryption_context(&self) -> Result<Option<KVec<u8>>> {
        if !self.is_encrypted() {
            return Ok(None);
        }
        let mut context = KVec::new();
        context.extend_from_slice(&[0; MAX_CONTEXT], GFP_KERNEL)?;
        // SAFETY: The inode has its key, and the buffer has room for any context.
        let length = unsafe {
            bindings::fscrypt_context_for_new_inode(context.as_mut_ptr().cast(), self.raw.as_ptr())
        };
        context.truncate(super::to_count(length as isize)?);
        Ok(Some(context))
    }

    /// Its key, if it is an encrypted regular file.
    pub(crate) fn content_key(&self) -> Result<ContentKey> {
        // SAFETY: By the invariant nobody else uses it, and this type is not `Sync`.
        unsafe { ContentKey::of(self.raw) }
    }

    /// The ciphertext of a link's `target`, if it is encrypted.
    pub(super) fn encrypt_target(&self, target: &CStr) -> Result<Option<KVec<u8>>> {
        // SAFETY: By the invariant the inode is ours alone.
        let encrypt = || unsafe { encrypt_target(self.parent, self.raw.as_ptr(), target) };
        self.is_encrypted().then(encrypt).transpose()
    }

    /// Calls `visit` with the full name and value of each extended attribute that the inode is born
    /// with: inherited ACLs and security labels. Call it once.
    pub(crate) fn initial_xattrs(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result) -> Result {
        self.acls.visit(&mut visit)?;
        let mut visit: XattrVisitor<'_> = &mut visit;
        // SAFETY: The inodes and the name are valid, and `visit` outlives the call.
        to_result(unsafe {
            bindings::security_inode_init_security(
                self.raw.as_ptr(),
                self.parent.as_raw(),
                self.name.map_or(ptr::null(), ptr::from_ref),
                Some(visit_labels),
                (&raw mut visit).cast(),
            )
        })
    }

    /// Enters the inode in the cache, now that the file system has stored it as `number`.
    ///
    /// It allocates nothing, as it is too late to fail for want of memory.
    pub(crate) fn insert(
        self,
        number: u64,
        size: u64,
        generation: u32,
        flags: FileFlags,
        data: KBox<T::InodeData>,
    ) -> Result<CreatedInode<'a, T>> {
        let raw = self.raw.as_ptr();
        let file_type = FileType::from_mode(self.attributes().mode).ok_or(EINVAL)?;
        // SAFETY: The inode is ours alone until it is inserted, and `I_NEW` keeps it so afterwards.
        // The result gets a reference of its own, as dropping `self` gives up the first.
        unsafe {
            bindings::inode_set_number(raw, number);
            (*raw).i_size = to_loff(size);
            (*raw).i_generation = generation;
            to_result(bindings::insert_inode_locked(raw))?;
            attach::<T>(raw, file_type, flags, data);
            self.acls.cache(raw);
            bindings::ihold(raw);
            Ok(CreatedInode(ManuallyDrop::new(InodeRef::from_raw(raw))))
        }
    }
}

impl<T: FileSystem> Drop for BlankInode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: We own a reference. Eviction copes with an inode that has no data.
        unsafe { bindings::iput(self.raw.as_ptr()) };
    }
}

unsafe extern "C" fn visit_labels(
    _inode: *mut bindings::inode,
    labels: *const kernel::bindings::xattr,
    visit: *mut c_void,
) -> c_int {
    let mut label = labels.cast::<bindings::xattr>();
    let mut visit_all = || {
        // SAFETY: `initial_xattrs` passed this visitor. The labels are an array that ends with a
        // null name, and each value has the length given.
        unsafe {
            let visit = &mut *visit.cast::<XattrVisitor<'_>>();
            while !(*label).name.is_null() {
                let name = super::xattr::full_name(c"security.", (*label).name)?;
                visit(
                    &name,
                    slice::from_raw_parts((*label).value.cast(), (*label).value_len),
                )?;
                label = label.add(1);
            }
        }
        Ok(())
    };
    super::to_status(visit_all())
}

/// A created inode that has no dentry yet.
///
/// # Invariants
///
/// Owns a reference to an inode in the state `I_NEW`.
pub(crate) struct CreatedInode<'a, T: FileSystem>(ManuallyDrop<InodeRef<'a, T>>);

impl<T: FileSystem> CreatedInode<'_, T> {
    /// Gives up the reference, and the duty to clear `I_NEW`.
    pub(super) fn into_raw(self) -> *mut bindings::inode {
        ManuallyDrop::new(self).0.as_raw()
    }
}

impl<T: FileSystem> Deref for CreatedInode<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        &self.0
    }
}

impl<T: FileSystem> Drop for CreatedInode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Unlike `discard_new_inode`, this lets the inode be found again.
        unsafe {
            bindings::unlock_new_inode(self.0.as_raw());
            ManuallyDrop::drop(&mut self.0);
        }
    }
}
