// SPDX-License-Identifier: GPL-2.0

//! Parsing one mount option, with messages that reach the user of `mount`.

use crate::linux::{bindings, compat};
use core::fmt;
use kernel::prelude::*;

/// Where the reasons for a failed mount go: to the caller of `fsconfig`, or else to the kernel log.
#[derive(Clone, Copy)]
pub(super) struct MountLog<'a> {
    log: &'a bindings::p_log,
    prefix: &'static CStr,
}

impl<'a> MountLog<'a> {
    /// # Safety
    ///
    /// `context` must be valid, and used by this thread alone, for `'a`.
    pub(super) unsafe fn new(context: *mut bindings::fs_context, prefix: &'static CStr) -> Self {
        // SAFETY: `context` is valid, and its log is set when it is created.
        let log = unsafe { &(*context).log };
        Self { log, prefix }
    }

    /// Records `reason` and hands `error` back.
    pub(super) fn fail(self, error: Error, reason: fmt::Arguments<'_>) -> Error {
        let (log, prefix) = (self.log.log, self.prefix.as_char_ptr());
        // SAFETY: The log is a live context's, and the format takes this argument.
        compat::as_printf(reason, |format, text| unsafe {
            bindings::logfc(log, prefix, b'e', format, text)
        });
        error
    }
}

/// One `key` or `key=value` from the list given to `mount -o`.
pub(crate) struct MountOption<'a> {
    pub(super) key: &'a str,
    pub(super) value: Option<&'a [u8]>,
    pub(super) log: MountLog<'a>,
}

impl<'a> MountOption<'a> {
    /// The option's name.
    pub(crate) fn key(&self) -> &'a str {
        self.key
    }

    /// Checks that the option has no value, and returns `meaning`.
    pub(crate) fn flag<V>(&self, meaning: V) -> Result<V> {
        match self.value {
            None => Ok(meaning),
            Some(_) => Err(self.invalid(format_args!("takes no value"))),
        }
    }

    /// Whether it was given a value that is not empty.
    pub(crate) fn has_value(&self) -> bool {
        self.value.is_some_and(|value| !value.is_empty())
    }

    /// The value, which must be present.
    pub(crate) fn bytes(&self) -> Result<&'a [u8]> {
        self.value
            .filter(|value| !value.is_empty())
            .ok_or_else(|| self.invalid(format_args!("needs a value")))
    }

    /// Explains what is wrong with the option, and returns `EINVAL`.
    pub(crate) fn invalid(&self, problem: fmt::Arguments<'_>) -> Error {
        let key = self.key;
        self.log
            .fail(EINVAL, format_args!("option '{key}' {problem}"))
    }
}
