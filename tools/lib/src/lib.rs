// SPDX-License-Identifier: GPL-2.0

//! What mkfs, fsck and `ssdfsctl` share. The file system itself is in [`ssdfs_engine`].

#![deny(unsafe_code)]

pub mod disk;
pub mod mkfs;
pub mod signatures;
pub mod text;
pub mod tree;

pub use disk::{Access, Disk};
