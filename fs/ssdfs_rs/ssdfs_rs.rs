// SPDX-License-Identifier: GPL-2.0

//! ssdfs_rs, a log-structured file system for flash.

#![deny(unsafe_code)]
// The engine is also a library for the tools, so `pub` is the visibility used throughout.
#![allow(unreachable_pub)]

#[allow(unsafe_code)]
#[path = "../../rust/mod.rs"]
mod linux;

use kernel::prelude::*;

module! {
    type: SsdfsModule,
    name: "ssdfs_rs",
    description: "Log-structured file system for flash",
    license: "GPL",
    alias: ["fs-ssdfs_rs"],
}

#[pin_data]
struct SsdfsModule {
    #[pin]
    file_system: linux::fs::Registration,
}

impl kernel::InPlaceModule for SsdfsModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            file_system <- linux::fs::Registration::new(c"ssdfs_rs", module),
        })
    }
}
