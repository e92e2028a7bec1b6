// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions over the parts of Linux that a file system needs and the `kernel` crate lacks.
//!
//! All of the module's unsafe code is here, and nothing here knows which file system it serves.
//! Start at [`fs`].

mod bindings;
pub mod block;
pub mod compression;
pub mod fs;
pub mod hash;
pub mod kthread;
pub mod ratelimit;
pub mod rwsem;
pub mod shrinker;
pub mod sysfs;
pub mod task;
pub mod time;
mod workqueue;
