// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions over the parts of Linux that a file system needs and the `kernel` crate lacks.
//!
//! All of the module's unsafe code is here, and only [`trace`] knows which file system it serves.
//! Start at [`fs`].

mod bindings;
pub(crate) mod block;
mod compat;
pub(crate) mod compression;
pub(crate) mod fs;
pub(crate) mod hash;
pub(crate) mod io_group;
pub(crate) mod kthread;
pub(crate) mod memory;
pub(crate) mod ratelimit;
pub(crate) mod rwsem;
pub(crate) mod shrinker;
pub(crate) mod sysfs;
pub(crate) mod task;
pub(crate) mod time;
pub(crate) mod trace;
pub(crate) mod unicode;
pub(crate) mod workqueue;
