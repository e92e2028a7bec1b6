// SPDX-License-Identifier: GPL-2.0

//! The ssdfs_rs engine as a library: the source that the kernel runs, on a host platform.
//!
//! This crate is internal to the project, and any release may change it.

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]

#[path = "../mod.rs"]
mod engine;
pub mod platform;

pub use engine::*;
