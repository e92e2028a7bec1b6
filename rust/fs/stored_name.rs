// SPDX-License-Identifier: GPL-2.0

//! Names and the targets of links as they are stored. In an encrypted directory that is ciphertext,
//! and a file system sees nothing else.

use super::{FileType, Inode, Operations, BLOCK_SIZE};
use crate::linux::bindings;
use core::{mem, ptr, slice};
use kernel::{error::to_result, prelude::*, types::ScopeGuard};

/// More than any name that fscrypt shows, with its NUL.
const SHOWN_ROOM: usize = 256;

/// What a name is wanted for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    /// To be added, which takes the key.
    New,
    /// To be looked up. Its dentry is new, and learns whether the key was there.
    Lookup,
    /// To be removed, which works without the key.
    Removal,
}

/// The ciphertext of a dentry's name, if its directory is encrypted.
pub(super) struct Ciphertext(Option<KVec<u8>>);

/// A copy in memory from `kmalloc`, which is all that the ciphers can reach.
fn copy_of(bytes: &[u8]) -> Result<KVec<u8>> {
    let mut copy = KVec::new();
    copy.extend_from_slice(bytes, GFP_KERNEL)?;
    Ok(copy)
}

impl Ciphertext {
    /// Fails with `ENOENT` for a name that no entry can have.
    ///
    /// # Safety
    ///
    /// `dentry` must be a child of `directory`, and keep its name during the call.
    pub(super) unsafe fn of<T: Operations>(
        directory: &Inode<T>,
        dentry: *mut bindings::dentry,
        purpose: Use,
    ) -> Result<Self> {
        // SAFETY: By the caller's promise.
        unsafe {
            if directory.is_encrypted() {
                return Self::encrypt(directory, dentry, purpose).map(|name| Self(Some(name)));
            }
            if purpose == Use::Lookup {
                bindings::fscrypt_prepare_dentry(dentry, false);
            }
        }
        Ok(Self(None))
    }

    /// # Safety
    ///
    /// As for [`of`](Self::of).
    #[inline(never)]
    unsafe fn encrypt<T: Operations>(
        directory: &Inode<T>,
        dentry: *mut bindings::dentry,
        purpose: Use,
    ) -> Result<KVec<u8>> {
        // SAFETY: Both are valid. The name is plain data, and is freed once it has been set up. Its
        // `disk_name` is null or has that length.
        unsafe {
            if purpose == Use::New && bindings::fscrypt_is_nokey_name(dentry) {
                return Err(super::no_key());
            }
            let (mut name, shown) = (mem::zeroed(), bindings::dentry_name(dentry));
            let may_lack_key = c_int::from(purpose != Use::New);
            let status = bindings::fscrypt_setup_filename(
                directory.as_raw(),
                shown,
                may_lack_key,
                &mut name,
            );
            if purpose == Use::Lookup && (status == 0 || status == ENOENT.to_errno()) {
                bindings::fscrypt_prepare_dentry(dentry, name.is_nokey_name);
            }
            to_result(status)?;
            let raw = &raw mut name;
            let _buffer = ScopeGuard::new(move || bindings::fscrypt_free_filename(raw));
            let name = &*raw;
            if !name.disk_name.name.is_null() {
                return copy_of(slice::from_raw_parts(
                    name.disk_name.name,
                    name.disk_name.len as usize,
                ));
            }
            // Without the key, a long name is shown cut short, with its position.
            let position = u64::from(name.hash) << 32 | u64::from(name.minor_hash);
            let stored = T::name_at(directory, position)?.ok_or(ENOENT)?;
            let is_it =
                bindings::fscrypt_match_name(name, stored.as_ptr(), stored.len().try_into()?);
            is_it.then(|| copy_of(&stored)).ok_or(ENOENT)?
        }
    }

    /// The name to store, which is `plain` if there is no ciphertext.
    pub(super) fn or<'a>(&'a self, plain: &'a [u8]) -> &'a [u8] {
        self.0.as_deref().unwrap_or(plain)
    }
}

/// What a listing shows of the `stored` name at `position`.
///
/// # Safety
///
/// `directory` must be valid and encrypted, and have been through `fscrypt_prepare_readdir`.
#[inline(never)]
pub(super) unsafe fn shown_name(
    directory: *mut bindings::inode,
    position: u64,
    stored: &[u8],
) -> Result<KVec<u8>> {
    if stored.len() >= SHOWN_ROOM {
        return Err(EUCLEAN);
    }
    let (mut stored, mut shown) = (copy_of(stored)?, copy_of(&[0; SHOWN_ROOM])?);
    let [from, mut to] = [&mut stored, &mut shown].map(|bytes| bindings::fscrypt_str {
        name: bytes.as_mut_ptr(),
        len: bytes.len() as u32,
    });
    let (high, low) = ((position >> 32) as u32, position as u32);
    // SAFETY: By the caller's promise, and `to` has the room for a name of either kind.
    to_result(unsafe {
        bindings::fscrypt_fname_disk_to_usr(directory, high, low, &from, &mut to)
    })?;
    shown.truncate(to.len as usize);
    Ok(shown)
}

/// The ciphertext of the `target` of a new link.
///
/// # Safety
///
/// `link` must be ours alone, and have been found encrypted by `fscrypt_prepare_new_inode`.
#[inline(never)]
pub(super) unsafe fn encrypt_target<T: Operations>(
    directory: &Inode<T>,
    link: *mut bindings::inode,
    target: &CStr,
) -> Result<KVec<u8>> {
    let (text, length) = (target.as_char_ptr(), target.to_bytes().len().try_into()?);
    let mut stored = bindings::fscrypt_str {
        name: ptr::null_mut(),
        len: 0,
    };
    let most = BLOCK_SIZE as c_uint;
    // SAFETY: The inodes are valid, and the target has that length.
    to_result(unsafe {
        bindings::fscrypt_prepare_symlink(directory.as_raw(), text, length, most, &mut stored)
    })?;
    let mut bytes = copy_of(&[0; BLOCK_SIZE][..stored.len as usize])?;
    stored.name = bytes.as_mut_ptr();
    // SAFETY: As above, and `stored` has the room that was asked for.
    to_result(unsafe { bindings::fscrypt_encrypt_symlink(link, text, length, &mut stored) })?;
    // It ends with a NUL, which is not needed.
    bytes.pop();
    Ok(bytes)
}

/// Refuses a directory or a link that an encrypted `parent` cannot have made.
pub(super) fn check_child<T: Operations>(parent: &Inode<T>, child: &Inode<T>) -> Result {
    // Opening a regular file checks that, and any can be removed.
    let is_checked = child.is(FileType::Directory) || child.is(FileType::Symlink);
    let is_permitted = || {
        // SAFETY: Both are valid.
        0 != unsafe { bindings::fscrypt_has_permitted_context(parent.as_raw(), child.as_raw()) }
    };
    (!parent.is_encrypted() || !is_checked || is_permitted())
        .then_some(())
        .ok_or(EPERM)
}

pub(super) unsafe extern "C" fn get_encrypted_link<T: Operations>(
    dentry: *mut bindings::dentry,
    raw: *mut bindings::inode,
    done: *mut bindings::delayed_call,
) -> *const c_char {
    // With no dentry the caller must not sleep.
    if dentry.is_null() {
        return ECHILD.to_ptr();
    }
    // SAFETY: The dentry keeps the inode alive.
    match T::stored_target(unsafe { Inode::from_raw(raw) }).and_then(|it| copy_of(&it)) {
        // SAFETY: The inode is encrypted, and the function checks the target against its length.
        Ok(stored) => unsafe {
            bindings::fscrypt_get_symlink(raw, stored.as_ptr().cast(), stored.len() as c_uint, done)
        },
        Err(error) => error.to_ptr(),
    }
}
