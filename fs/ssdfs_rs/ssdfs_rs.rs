// SPDX-License-Identifier: GPL-2.0

//! ssdfs_rs, a log-structured file system for flash.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`vfs`] | Answers the VFS, and keeps the inode and page caches in step with the engine |
//! | [`volume`] | What the mounts of a device share: the engine, its thread and its sysfs files |
//! | [`engine`] | The file system itself, which the tools run too |
//! | [`platform`] | Memory, locks and codecs for the engine |
//! | [`linux`] | Safe abstractions over the kernel's C interfaces, and all of the unsafe code |

#![deny(unsafe_code)]

// On a host `zerocopy` exports the derives with the traits. The kernel's copy does not.
#[macro_use]
extern crate zerocopy_derive;

// Public, as the tools use parts of its border that the module does not.
pub mod engine;
#[allow(unsafe_code)]
#[path = "../../rust/mod.rs"]
mod linux;
mod platform;
#[path = "../../include/uapi/ssdfs_rs.rs"]
pub mod uapi;
mod vfs;
mod volume;

use kernel::prelude::*;
use linux::fs::Registration;

module! {
    type: SsdfsModule,
    name: "ssdfs_rs",
    description: "Log-structured file system for flash",
    license: "GPL",
    alias: ["fs-ssdfs_rs"],
}

struct SsdfsModule {
    _file_system: Registration<vfs::Ssdfs>,
}

impl kernel::Module for SsdfsModule {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _file_system: Registration::new(volume::Registry::new()?)?,
        })
    }
}
