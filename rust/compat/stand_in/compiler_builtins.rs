// SPDX-License-Identifier: GPL-2.0

//! rustc links every crate with one of this name. The kernel has `memcpy` and the like, and the
//! module uses nothing else of it.

#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_std]
