// SPDX-License-Identifier: GPL-2.0

//! Opens the doors that the engine's source has for this crate alone.

fn main() {
    println!("cargo::rustc-cfg=facade");
    println!("cargo::rerun-if-changed=../../../tools/lib/engine/build.rs");
}
