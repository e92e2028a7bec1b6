// SPDX-License-Identifier: GPL-2.0

//! The ssdfs_rs engine as a library: the source that the kernel runs, on a host platform.

#![forbid(unsafe_code)]

#[path = "../mod.rs"]
mod engine;
pub mod platform;

pub use engine::*;
