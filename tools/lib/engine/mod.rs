// SPDX-License-Identifier: GPL-2.0

//! The wrappers. This module is a child of the engine, so that it sees the layers.

pub mod convert;
pub mod device;
pub mod flash;
pub mod map;
pub mod namespace;
pub mod segment;
mod store;
mod tables;
mod walk;
mod writer;

/// What checks the nodes that a store reads. The format's own check is the default.
pub(crate) type Verifier = std::sync::OnceLock<segment::NodeVerifier>;
