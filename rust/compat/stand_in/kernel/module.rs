// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading. `helpers.c` has the entry points that the kernel calls.

use crate::{bindings, error::Result};

/// What a module keeps while it is loaded.
pub trait Module: Sized + Send + Sync {
    /// Runs when it is loaded. The result is dropped when it is unloaded.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// The module's `struct module`.
pub struct ThisModule(*mut bindings::module);

// SAFETY: It only hands the pointer out.
unsafe impl Sync for ThisModule {}

impl ThisModule {
    /// The module, for C.
    pub const fn as_ptr(&self) -> *mut bindings::module {
        self.0
    }
}

const THIS_MODULE: ThisModule = ThisModule(&raw mut bindings::__this_module);

/// The module that this crate is linked into, which is that of `M`.
pub const fn this_module<M: Module>() -> &'static ThisModule {
    &THIS_MODULE
}

/// Declares the module. Kbuild gives it its name.
#[macro_export]
macro_rules! module {
    (
        type: $type:ty,
        name: $name:literal,
        description: $description:literal,
        license: $license:literal,
        alias: [$($alias:literal),*],
    ) => {
        const _: () = {
            const INFO: &str = concat!(
                "description=", $description, "\0license=", $license, "\0",
                $("alias=", $alias, "\0",)*
            );

            #[link_section = ".modinfo"]
            #[used]
            static STORED_INFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static mut LOADED: Option<$type> = None;

            #[no_mangle]
            extern "C" fn stand_in_init() -> $crate::ffi::c_int {
                match <$type as $crate::Module>::init($crate::module::this_module::<$type>()) {
                    Ok(module) => {
                        // SAFETY: The kernel runs this once, and `stand_in_exit` only afterwards.
                        unsafe { LOADED = Some(module) };
                        0
                    }
                    Err(error) => error.to_errno(),
                }
            }

            #[no_mangle]
            extern "C" fn stand_in_exit() {
                // SAFETY: The kernel runs this once, after `stand_in_init`.
                unsafe { LOADED = None };
            }
        };
    };
}
