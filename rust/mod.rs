// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions over the parts of Linux that a file system needs and the `kernel` crate lacks.

mod bindings;
pub mod fs;
