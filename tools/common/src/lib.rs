// SPDX-License-Identifier: GPL-2.0

//! What mkfs, fsck and `ssdfsctl` share. The file system itself is in [`ssdfs_core`].

#![deny(unsafe_code)]

mod backups;
pub mod check;
pub mod disk;
pub mod features;
pub mod machine;
pub mod manual;
pub mod mkfs;
pub mod progress;
pub mod repair;
pub mod signatures;
pub mod stream;
pub mod survey;
pub mod text;
pub mod tree;

pub use disk::{Access, Disk};
