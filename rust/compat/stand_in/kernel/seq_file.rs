// SPDX-License-Identifier: GPL-2.0

//! The text of files such as `/proc/mounts`.

use crate::{bindings, types::NotThreadSafe, types::Opaque};
use core::fmt::{self, Write};

/// A `struct seq_file` that this thread is filling.
#[repr(transparent)]
pub struct SeqFile(Opaque<bindings::seq_file>, NotThreadSafe);

impl SeqFile {
    /// # Safety
    ///
    /// `raw` must be valid, and this thread's alone, for `'a`.
    pub unsafe fn from_raw<'a>(raw: *mut bindings::seq_file) -> &'a Self {
        // SAFETY: `Self` is transparent.
        unsafe { &*raw.cast() }
    }

    /// Appends `text`. If it does not fit, the kernel starts again with more room.
    pub fn call_printf(&self, text: fmt::Arguments<'_>) {
        let _fits = Appender(self).write_fmt(text);
    }
}

struct Appender<'a>(&'a SeqFile);

impl Write for Appender<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: The file is ours, and the function reads only the slice.
        let status =
            unsafe { bindings::seq_write(self.0 .0.get(), text.as_ptr().cast(), text.len()) };
        (status == 0).then_some(()).ok_or(fmt::Error)
    }
}
