// SPDX-License-Identifier: GPL-2.0

//! **Deprecated.** The interface that the ssdfs_rs engine had in release 0.1, over today's engine.
//!
//! It keeps working, and gains nothing. Start at [`Volume`].

// There is no `#[deprecated]`, as that would break the programs that deny warnings.
#![forbid(unsafe_code)]

// The engine is compiled in, and not depended on, so that its own crate can keep its inside.
#[path = "../../../fs/ssdfs_rs/engine/mod.rs"]
mod engine;
#[path = "../../../fs/ssdfs_rs/engine/host/platform/mod.rs"]
pub mod platform;

pub use engine::facade::{device, flash, map, namespace, segment};
pub use engine::{counters, format, options, Error, Options, Result};
pub use namespace::Volume;

/// One hybrid b-tree over logical blocks.
pub mod btree {
    pub use crate::engine::offline::Tree;
}

/// Why an operation failed.
pub mod error {
    pub use crate::engine::offline::ensure;
    pub use crate::engine::{retry_alloc as insist, Error, Result};
}

/// Stands in for the crate `ssdfs-core` in `ssdfs-tools`. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::engine::facade::convert;
    pub use crate::engine::*;
    pub use crate::platform;
}
