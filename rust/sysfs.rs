// SPDX-License-Identifier: GPL-2.0

//! Directories of small files under `/sys/fs`.

use super::bindings;
use core::{
    fmt::{self, Write},
    ptr::{self, NonNull},
    slice,
};
use kernel::{
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    str::{CString, Formatter},
    sync::Arc,
};

/// A directory in sysfs, removed when this is dropped.
///
/// # Invariants
///
/// Owns the reference that `kobject_create_and_add` returned.
pub(crate) struct Directory(NonNull<bindings::kobject>);

// SAFETY: A kobject may be used and released on any thread.
unsafe impl Send for Directory {}
// SAFETY: As above.
unsafe impl Sync for Directory {}

impl Directory {
    /// Creates `/sys/fs/NAME`.
    pub(crate) fn for_file_system(name: &CStr) -> Result<Self> {
        // SAFETY: `fs_kobj` is set during boot and never released.
        unsafe { Self::create(name, bindings::fs_kobj) }
    }

    /// Creates a directory within this one.
    pub(crate) fn child(&self, name: &CStr) -> Result<Self> {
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

    /// Makes it a directory of files about `subject`.
    pub(crate) fn about<T>(self, subject: Arc<T>) -> Files<T> {
        Files {
            directory: self,
            subject,
            files: KVec::new(),
        }
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::kobject_put(self.0.as_ptr()) };
    }
}

/// The text of a file, which has less than a kernel page of room.
pub(crate) struct Lines<'a> {
    room: &'a mut [u8],
    length: usize,
}

impl Lines<'_> {
    /// Adds a line if all of it fits, and returns whether it did.
    pub(crate) fn push(&mut self, line: fmt::Arguments<'_>) -> bool {
        let mut out = Formatter::new(&mut self.room[self.length..]);
        let fits = writeln!(out, "{line}").is_ok();
        if fits {
            self.length += out.bytes_written();
        }
        fits
    }
}

type Show<T> = dyn Fn(&T, &mut Lines<'_>) -> Result + Send + Sync;

/// Changes a number, at root's request.
pub(crate) type Store<T> = fn(&T, u64) -> Result;

/// A directory of files that each show something of a `T`. Dropping it removes them.
///
/// # Invariants
///
/// Every file that sysfs knows of in `directory` is in `files`.
pub(crate) struct Files<T> {
    directory: Directory,
    subject: Arc<T>,
    files: KVec<KBox<File<T>>>,
}

impl<T: Send + Sync + 'static> Files<T> {
    /// Adds a file of one number, which can be written if it has a `store`.
    pub(crate) fn add(
        &mut self,
        name: impl fmt::Display,
        show: impl Fn(&T) -> u64 + Send + Sync + 'static,
        store: Option<Store<T>>,
    ) -> Result {
        let show = move |subject: &T, lines: &mut Lines<'_>| {
            let fits = lines.push(format_args!("{}", show(subject)));
            fits.then_some(()).ok_or(EINVAL)
        };
        self.add_file(name, show, store)
    }

    /// Adds a read-only file of lines.
    pub(crate) fn add_list(
        &mut self,
        name: &str,
        show: fn(&T, &mut Lines<'_>) -> Result,
    ) -> Result {
        self.add_file(name, show, None)
    }

    fn add_file(
        &mut self,
        name: impl fmt::Display,
        show: impl Fn(&T, &mut Lines<'_>) -> Result + Send + Sync + 'static,
        store: Option<Store<T>>,
    ) -> Result {
        let name = CString::try_from_fmt(format_args!("{name}"))?;
        let mut raw = bindings::kobj_attribute::default();
        raw.attr.name = name.as_char_ptr();
        raw.attr.mode = if store.is_some() { 0o644 } else { 0o444 };
        // SAFETY: The function only sets two fields.
        unsafe {
            bindings::kobj_attribute_set_methods(
                &mut raw,
                Some(File::<T>::show),
                Some(File::<T>::store),
            )
        };
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        {
            raw.attr.key = kernel::static_lock_class!().as_ptr();
        }
        let show = KBox::new(show, GFP_KERNEL)?;
        let file = File {
            raw,
            _name: name,
            subject: self.subject.clone(),
            show,
            store,
        };
        let file = KBox::new(file, GFP_KERNEL)?;
        let attribute = ptr::from_ref::<File<T>>(&file).cast();
        self.files.push(file, GFP_KERNEL)?;
        // SAFETY: The box keeps the file in its place until `drop` has removed it from sysfs.
        to_result(unsafe {
            bindings::sysfs_create_file_ns(self.directory.0.as_ptr(), attribute, ptr::null())
        })
    }
}

impl<T> Drop for Files<T> {
    fn drop(&mut self) {
        // SAFETY: The kobject is valid. This removes the files and waits for their readers.
        unsafe { bindings::kobject_del(self.directory.0.as_ptr()) };
    }
}

/// `raw` comes first, so that the pointer that sysfs hands back is one to the whole.
#[repr(C)]
struct File<T> {
    raw: bindings::kobj_attribute,
    _name: CString,
    subject: Arc<T>,
    show: KBox<Show<T>>,
    store: Option<Store<T>>,
}

// SAFETY: The pointers in `raw` are to the file's own name and to static data.
unsafe impl<T: Send + Sync> Send for File<T> {}
// SAFETY: As above, and nothing in a file changes.
unsafe impl<T: Send + Sync> Sync for File<T> {}

impl<T> File<T> {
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
        let mut lines = Lines {
            // Sysfs takes a full page for an overrun.
            room: &mut page[..PAGE_SIZE - 1],
            length: 0,
        };
        match (file.show)(&file.subject, &mut lines) {
            Ok(()) => lines.length as isize,
            Err(error) => error.to_errno() as isize,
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
            file.store.ok_or(EPERM)?(&file.subject, value)
        };
        store().map_or_else(|error| error.to_errno() as isize, |()| length as isize)
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_sysfs)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_added_whole_or_not_at_all() {
        let mut lines = Lines {
            room: &mut [0; 10],
            length: 0,
        };
        for (number, fits) in [(12, true), (345, false), (6, true)] {
            assert_eq!(lines.push(format_args!("{number} {number}")), fits);
        }
        assert!(lines.room[..lines.length] == *b"12 12\n6 6\n");
    }

    #[test]
    fn dropping_frees_the_name_and_the_subject() -> Result {
        let subject = Arc::new(7, GFP_KERNEL)?;
        let parent = Directory::for_file_system(c"rust_fs_kunit")?;
        for _ in 0..2 {
            parent
                .child(c"child")?
                .about(subject.clone())
                .add("value", |value| *value, None)?;
        }
        assert!(Arc::into_unique_or_drop(subject).is_some());
        Ok(())
    }
}
