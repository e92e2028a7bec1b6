// SPDX-License-Identifier: GPL-2.0

//! Extended attributes in the `user`, `trusted` and `security` namespaces.

use super::{copy_out, from_count, to_status, FileSystem, Inode, Operations};
use crate::linux::{bindings, task};
use core::{marker::PhantomData, ptr, slice};
use kernel::prelude::*;

/// Storage for extended attributes. Names include their namespace, as in `user.comment`. ACLs are
/// stored through the same methods.
pub(crate) trait XattrOperations: FileSystem {
    /// The value of `name`, if the inode has it.
    fn get_xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Option<KVVec<u8>>>;

    /// Sets `name`, or removes it if `value` is `None`, and updates the inode's change time.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, mode: XattrMode)
        -> Result;

    /// Adds every name to `list`.
    fn list_xattrs(inode: &Inode<Self>, list: &mut XattrList<'_>) -> Result;
}

/// Whether an attribute that is being set may exist already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum XattrMode {
    /// Either way.
    Any,
    /// It must not, or the call fails with `EEXIST`.
    Create,
    /// It must, or the call fails with `ENODATA`.
    Replace,
}

/// The answer to `listxattr`.
pub(crate) struct XattrList<'a> {
    /// Empty when the caller asks only for the length.
    buffer: &'a mut [u8],
    length: usize,
}

impl XattrList<'_> {
    /// Adds `name`, unless the caller is not allowed to know of it.
    pub(crate) fn push(&mut self, name: &[u8]) {
        if name.starts_with(b"trusted.") && !task::is_administrator() {
            return;
        }
        let end = self.length + name.len();
        if let Some([text @ .., terminator]) = self.buffer.get_mut(self.length..=end) {
            text.copy_from_slice(name);
            *terminator = 0;
        }
        self.length = end + 1;
    }
}

/// # Safety
///
/// `suffix` must be a C string.
pub(super) unsafe fn full_name(prefix: &CStr, suffix: *const c_char) -> Result<KVec<u8>> {
    // SAFETY: By the caller's promise.
    let suffix = unsafe { CStr::from_char_ptr(suffix) }.to_bytes();
    let mut name = KVec::with_capacity(prefix.count_bytes() + suffix.len(), GFP_KERNEL)?;
    name.extend_from_slice(prefix.to_bytes(), GFP_KERNEL)?;
    name.extend_from_slice(suffix, GFP_KERNEL)?;
    Ok(name)
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    /// Laid out as the null-terminated array of pointers that C expects.
    pub(super) const HANDLERS: &'static [Option<&'static bindings::xattr_handler>] = &[
        Some(&Self::handler(c"user.")),
        Some(&Self::handler(c"trusted.")),
        Some(&Self::handler(c"security.")),
        None,
    ];

    const fn handler(prefix: &'static CStr) -> bindings::xattr_handler {
        bindings::xattr_handler {
            name: ptr::null(),
            prefix: kernel::str::as_char_ptr_in_const_context(prefix),
            flags: 0,
            list: None,
            get: Some(get::<T>),
            set: Some(set::<T>),
        }
    }
}

/// A caller's output buffer, which is empty if it wants only to know how much room it needs.
///
/// # Safety
///
/// Unless `size` is zero, `buffer` must be `size` bytes that are ours to write during `'a`.
unsafe fn output<'a>(buffer: *mut u8, size: usize) -> &'a mut [u8] {
    if size == 0 {
        return &mut [];
    }
    // SAFETY: By the caller's promise. Zeroing initializes the bytes.
    unsafe {
        buffer.write_bytes(0, size);
        slice::from_raw_parts_mut(buffer, size)
    }
}

unsafe extern "C" fn get<T: Operations>(
    handler: *const bindings::xattr_handler,
    _dentry: *mut bindings::dentry,
    raw: *mut bindings::inode,
    suffix: *const c_char,
    buffer: *mut c_void,
    size: usize,
) -> c_int {
    // SAFETY: The VFS keeps the inode alive. It found the handler by matching the start of a name,
    // and `xattr_full_name` steps back to that start.
    let (inode, name) = unsafe {
        (
            Inode::<T>::from_raw(raw),
            CStr::from_char_ptr(bindings::xattr_full_name(handler, suffix)),
        )
    };
    let value = T::get_xattr(inode, name.to_bytes()).and_then(|value| value.ok_or(ENODATA));
    // SAFETY: The VFS lends us the buffer, which has that size.
    unsafe { copy_out(value, buffer, size) }
}

unsafe extern "C" fn set<T: Operations>(
    handler: *const bindings::xattr_handler,
    _idmap: *mut bindings::mnt_idmap,
    _dentry: *mut bindings::dentry,
    raw: *mut bindings::inode,
    suffix: *const c_char,
    value: *const c_void,
    size: usize,
    flags: c_int,
) -> c_int {
    // SAFETY: As in `get`. The value is null for a removal, and otherwise `size` kernel bytes.
    let (inode, name, value) = unsafe {
        (
            Inode::<T>::from_raw(raw),
            CStr::from_char_ptr(bindings::xattr_full_name(handler, suffix)),
            (!value.is_null()).then(|| slice::from_raw_parts(value.cast::<u8>(), size)),
        )
    };
    let mode = match flags as u32 {
        0 => XattrMode::Any,
        bindings::XATTR_CREATE => XattrMode::Create,
        bindings::XATTR_REPLACE => XattrMode::Replace,
        _ => return EINVAL.to_errno(),
    };
    to_status(T::set_xattr(inode, name.to_bytes(), value, mode))
}

pub(super) unsafe extern "C" fn listxattr<T: Operations>(
    dentry: *mut bindings::dentry,
    buffer: *mut c_char,
    size: usize,
) -> isize {
    // SAFETY: The dentry is positive and keeps its inode alive. The VFS lends us the buffer.
    let (inode, buffer) = unsafe {
        (
            Inode::<T>::from_raw((*dentry).d_inode),
            output(buffer, size),
        )
    };
    let mut list = XattrList { buffer, length: 0 };
    from_count(T::list_xattrs(inode, &mut list).and_then(|()| {
        if size != 0 && list.length > size {
            return Err(ERANGE);
        }
        Ok(list.length)
    }))
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_xattr)]
mod tests {
    use super::*;

    #[test]
    fn a_list_counts_what_does_not_fit() {
        let mut buffer = [0xff; 10];
        let mut list = XattrList {
            buffer: &mut buffer,
            length: 0,
        };
        list.push(b"user.a");
        list.push(b"user.bc");
        assert_eq!(list.length, 15);
        assert_eq!(&buffer, b"user.a\0\xff\xff\xff");
    }
}
