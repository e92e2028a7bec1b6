// SPDX-License-Identifier: GPL-2.0

//! ssdfs_rs, a log-structured file system for flash.

#![deny(unsafe_code)]
// The engine is also a library for the tools, so `pub` is the visibility used throughout.
#![allow(unreachable_pub)]

#[allow(unsafe_code, dead_code, unused_imports)]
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

struct SsdfsModule;

impl kernel::Module for SsdfsModule {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
