// SPDX-License-Identifier: GPL-2.0

//! Listing a directory, and the positions at which a listing resumes.
//!
//! A position has 62 bits, but a 32-bit program may have room for only 31. It is shown the high
//! bits, and its open file keeps the low 32 as its private word.

use super::stored_name::shown_name;
use super::{to_loff, to_status, FileType, Inode, Operations};
use crate::linux::bindings;
use core::{marker::PhantomData, ptr};
use kernel::prelude::*;

/// The positions of `.` and `..` are below this.
const AFTER_DOTS: u64 = 2;

/// Whether the calling program may have room for only 31 bits of a position.
fn is_narrow() -> bool {
    // SAFETY: The function only looks at the current task.
    usize::BITS == 32 || unsafe { bindings::in_compat_syscall() }
}

/// Receives the entries of a directory: `struct dir_context`.
///
/// # Invariants
///
/// The pointer is valid during `'a`. It is not a reference, as the callback in the context reaches
/// through it to a larger structure. An `encrypted` directory is valid, and ready to be listed.
pub(crate) struct Emitter<'a> {
    context: *mut bindings::dir_context,
    position: u64,
    is_narrow: bool,
    is_full: bool,
    /// The directory, if it is encrypted.
    encrypted: Option<*mut bindings::inode>,
    _call: PhantomData<&'a mut ()>,
}

impl Emitter<'_> {
    /// Where to resume. `lseek` can set it to anything.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// Offers the entry at `position`, which is from 2 to below 2^62, and says whether it was
    /// taken. This may copy to user space.
    pub(crate) fn emit(
        &mut self,
        position: u64,
        name: &[u8],
        inode: u64,
        file_type: FileType,
    ) -> Result<bool> {
        // SAFETY: By the invariant.
        let shown = (self.encrypted).map(|it| unsafe { shown_name(it, position, name) });
        let shown = shown.transpose()?;
        let name = shown.as_deref().unwrap_or(name);
        let length = c_int::try_from(name.len())?;
        self.move_to(position);
        // SAFETY: By the invariant, and `name` has `length` bytes.
        let taken = unsafe {
            bindings::dir_emit(self.context, name.as_ptr(), length, inode, file_type as u32)
        };
        self.is_full = !taken;
        if taken {
            self.move_to(position.saturating_add(1));
        }
        Ok(taken)
    }

    fn move_to(&mut self, position: u64) {
        self.position = position;
        let shown = if self.is_narrow {
            (position >> 32) + AFTER_DOTS
        } else {
            position
        };
        // SAFETY: By the invariant.
        unsafe { (*self.context).pos = to_loff(shown) };
    }
}

pub(super) unsafe extern "C" fn iterate_shared<T: Operations>(
    file: *mut bindings::file,
    context: *mut bindings::dir_context,
) -> c_int {
    // SAFETY: The file keeps the directory alive. The context is ours during the call, and so is
    // the private word, as the caller has the file's position to itself.
    let (directory, shown, low_bits) = unsafe {
        if let error @ ..0 = bindings::fscrypt_prepare_readdir((*file).f_inode) {
            return error;
        }
        if !bindings::dir_emit_dots(file, context) {
            return 0;
        }
        (
            Inode::<T>::from_raw((*file).f_inode),
            (*context).pos as u64,
            (*file).private_data.addr() as u64,
        )
    };
    let is_narrow = is_narrow();
    let position = if is_narrow {
        shown.saturating_sub(AFTER_DOTS).saturating_mul(1 << 32) | low_bits
    } else {
        shown
    };
    let mut emitter = Emitter {
        context,
        position,
        is_narrow,
        is_full: false,
        encrypted: directory.is_encrypted().then(|| directory.as_raw()),
        _call: PhantomData,
    };
    let listed = T::read_directory(directory, &mut emitter);
    if is_narrow && listed.is_ok() && !emitter.is_full {
        // The end must not be shown as the last entry is, or seeking there would repeat that.
        let end = emitter.position.checked_next_multiple_of(1 << 32);
        emitter.move_to(end.unwrap_or(emitter.position));
    }
    // SAFETY: As above. Nobody follows the word as a pointer.
    unsafe { (*file).private_data = ptr::without_provenance_mut(emitter.position as u32 as usize) };
    to_status(listed)
}

/// A position is a cookie, which the largest file's size does not bound.
pub(super) unsafe extern "C" fn seek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
    let end = if is_narrow() {
        i32::MAX.into()
    } else {
        i64::MAX
    };
    // SAFETY: The arguments are the VFS's own, and the caller has the file's position to itself.
    unsafe {
        let found = bindings::generic_file_llseek_size(file, offset, whence, end, end);
        if found >= 0 && (offset, whence as u32) != (0, bindings::SEEK_CUR) {
            (*file).private_data = ptr::null_mut();
        }
        found
    }
}
