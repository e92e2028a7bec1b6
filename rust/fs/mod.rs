// SPDX-License-Identifier: GPL-2.0

//! The virtual file system.

use super::bindings;
use kernel::{error::to_result, prelude::*, types::Opaque};

/// A file system type, listed in `/proc/filesystems` until this is dropped.
#[pin_data(PinnedDrop)]
pub struct Registration {
    #[pin]
    raw: Opaque<bindings::file_system_type>,
}

// SAFETY: A type can be unregistered from any thread.
unsafe impl Send for Registration {}
// SAFETY: There are no methods on `&self`.
unsafe impl Sync for Registration {}

impl Registration {
    /// Registers a type that refuses every mount.
    pub fn new(name: &'static CStr, module: &'static ThisModule) -> impl PinInit<Self, Error> {
        extern "C" fn refuse(_: *mut kernel::bindings::fs_context) -> c_int {
            EOPNOTSUPP.to_errno()
        }
        try_pin_init!(Self {
            raw <- Opaque::try_ffi_init(move |raw: *mut bindings::file_system_type| {
                // SAFETY: `raw` is writable, and pinned until `drop` unregisters it.
                to_result(unsafe {
                    raw.write(bindings::file_system_type {
                        name: name.as_char_ptr(),
                        owner: module.as_ptr(),
                        fs_flags: bindings::FS_REQUIRES_DEV as c_int,
                        init_fs_context: Some(refuse),
                        ..Default::default()
                    });
                    bindings::register_filesystem(raw)
                })
            }),
        })
    }
}

#[pinned_drop]
impl PinnedDrop for Registration {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `new` registered it.
        unsafe { bindings::unregister_filesystem(self.raw.get()) };
    }
}
