// SPDX-License-Identifier: GPL-2.0

//! The machine that a tool runs on.

use ssdfs_core::Options;

/// The engine's defaults, with caches that fit this machine's memory.
pub fn options() -> Options {
    let info = rustix::system::sysinfo();
    #[allow(
        clippy::useless_conversion,
        reason = "it is narrower on 32-bit machines"
    )]
    Options::for_memory(u64::from(info.totalram) * u64::from(info.mem_unit))
}
