// SPDX-License-Identifier: GPL-2.0

//! Directories of numbers under `/sys/fs`.

use super::bindings;
use core::{fmt::Write, ptr::NonNull, slice};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*, str::Formatter, sync::Arc};

/// A file that shows one number from a `T`, and perhaps sets it.
pub struct Attribute<T> {
    /// The file's name.
    pub name: &'static CStr,
    /// Reads the number.
    pub show: fn(&T) -> u64,
    /// Changes it, at root's request.
    pub store: Option<fn(&T, u64) -> Result>,
}

/// A directory in sysfs, removed when this is dropped.
///
/// # Invariants
///
/// Owns the reference that `kobject_create_and_add` returned.
pub struct Directory(NonNull<bindings::kobject>);

// SAFETY: A kobject may be used and released on any thread.
unsafe impl Send for Directory {}
// SAFETY: As above.
unsafe impl Sync for Directory {}

impl Directory {
    /// Creates `/sys/fs/NAME`.
    pub fn for_file_system(name: &CStr) -> Result<Self> {
        // SAFETY: `fs_kobj` is set during boot and never released.
        unsafe { Self::create(name, bindings::fs_kobj) }
    }

    /// Creates a directory within this one.
    pub fn child(&self, name: &CStr) -> Result<Self> {
        // SAFETY: By the invariant. The child takes a reference to its parent.
        unsafe { Self::create(name, self.0.as_ptr()) }
    }

    /// # Safety
    ///
    /// `parent` must be valid.
    unsafe fn create(name: &CStr, parent: *mut bindings::kobject) -> Result<Self> {
        // SAFETY: The parent is valid, and the name is copied.
        let raw = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent) };
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    /// Fills the directory with files about `subject`.
    pub fn publish<T: Send + Sync>(
        self,
        subject: Arc<T>,
        attributes: &'static [Attribute<T>],
    ) -> Result<Published<T>> {
        let mut files = KVec::with_capacity(attributes.len(), GFP_KERNEL)?;
        for attribute in attributes {
            files.push(File::new(attribute, subject.clone()), GFP_KERNEL)?;
        }
        let published = Published {
            directory: self,
            files,
        };
        for file in &published.files {
            // SAFETY: The file stays where it is until `Published::drop` has removed it.
            to_result(unsafe {
                let directory = published.directory.0.as_ptr();
                bindings::sysfs_create_file_ns(directory, file.as_raw(), core::ptr::null())
            })?;
        }
        Ok(published)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::kobject_put(self.0.as_ptr()) };
    }
}

/// A directory and the files in it.
pub struct Published<T: 'static> {
    directory: Directory,
    files: KVec<File<T>>,
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // SAFETY: The kobject is valid. This removes the files and waits for their readers.
        unsafe { bindings::kobject_del(self.directory.0.as_ptr()) };
    }
}

/// `raw` comes first, so that the pointer that sysfs hands back is one to the whole.
#[repr(C)]
struct File<T: 'static> {
    raw: bindings::kobj_attribute,
    attribute: &'static Attribute<T>,
    subject: Arc<T>,
}

// SAFETY: The pointers in `raw` are to static data.
unsafe impl<T: Send + Sync> Send for File<T> {}
// SAFETY: As above, and nothing in a file changes.
unsafe impl<T: Send + Sync> Sync for File<T> {}

impl<T> File<T> {
    fn new(attribute: &'static Attribute<T>, subject: Arc<T>) -> Self {
        let mut raw = bindings::kobj_attribute::default();
        raw.attr.name = attribute.name.as_char_ptr();
        raw.attr.mode = if attribute.store.is_some() {
            0o644
        } else {
            0o444
        };
        raw.__bindgen_anon_1.show = Some(Self::show);
        raw.__bindgen_anon_2.store = Some(Self::store);
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        {
            raw.attr.key = kernel::static_lock_class!().as_ptr();
        }
        Self {
            raw,
            attribute,
            subject,
        }
    }

    fn as_raw(&self) -> *const bindings::attribute {
        core::ptr::from_ref(self).cast()
    }

    /// # Safety
    ///
    /// For sysfs to call, on a published `File<T>`.
    unsafe extern "C" fn show(
        _directory: *mut bindings::kobject,
        file: *mut bindings::kobj_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: The file is still published, and sysfs lends us a zeroed page.
        let (file, page) = unsafe {
            (
                &*file.cast::<Self>(),
                slice::from_raw_parts_mut(page, PAGE_SIZE),
            )
        };
        let mut out = Formatter::new(page);
        match writeln!(out, "{}", (file.attribute.show)(&file.subject)) {
            Ok(()) => out.bytes_written() as isize,
            Err(error) => Error::from(error).to_errno() as isize,
        }
    }

    /// # Safety
    ///
    /// For sysfs to call, on a published `File<T>`.
    unsafe extern "C" fn store(
        _directory: *mut bindings::kobject,
        file: *mut bindings::kobj_attribute,
        text: *const c_char,
        length: usize,
    ) -> isize {
        // SAFETY: The file is still published, and sysfs lends us `length` bytes.
        let (file, text) = unsafe { (&*file.cast::<Self>(), slice::from_raw_parts(text, length)) };
        let store = || {
            let value = core::str::from_utf8(text)?
                .trim()
                .parse()
                .map_err(|_| EINVAL)?;
            file.attribute.store.ok_or(EPERM)?(&file.subject, value)
        };
        store().map_or_else(|error| error.to_errno() as isize, |()| length as isize)
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_sysfs)]
mod tests {
    use super::*;

    #[test]
    fn dropping_frees_the_name_and_the_subject() -> Result {
        const FILES: &[Attribute<u64>] = &[Attribute {
            name: c"value",
            show: |value| *value,
            store: None,
        }];
        let subject = Arc::new(7, GFP_KERNEL)?;
        let parent = Directory::for_file_system(c"rust_fs_kunit")?;
        for _ in 0..2 {
            parent.child(c"child")?.publish(subject.clone(), FILES)?;
        }
        assert!(Arc::into_unique_or_drop(subject).is_some());
        Ok(())
    }
}
