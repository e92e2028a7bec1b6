// SPDX-License-Identifier: GPL-2.0

//! Makes the source of `ssdfs-common` a module of this crate, over the engine in `ssdfs-engine`.
//!
//! A `#[path]` alone would not do, as that source names its own crate's root.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const SOURCE: &str = "../common/src";

/// The two roots, and the methods of `Disk` whose names the released ones need.
const RENAMES: [(&str, &str); 5] = [
    ("crate::", "crate::common::"),
    ("ssdfs_core::", "ssdfs_engine::internal::"),
    ("into_device", "into_engine_device"),
    ("into_volume", "into_engine_volume"),
    ("pub fn into_engine_", "pub(crate) fn into_engine_"),
];

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_dir() {
        fs::create_dir_all(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name))?;
        }
    } else if from.extension().is_some_and(|it| it == "rs") {
        let rename = |text: String, (old, new): &(&str, &str)| text.replace(old, new);
        fs::write(to, RENAMES.iter().fold(fs::read_to_string(from)?, rename))?;
    }
    Ok(())
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={SOURCE}");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::Error::other("run it with cargo"))?);
    let module = out.join("common");
    if module.exists() {
        fs::remove_dir_all(&module)?;
    }
    copy(Path::new(SOURCE), &module)?;
    // It has more than the release had, and only that is exported.
    let allow = "#[allow(dead_code, unreachable_pub, unused_imports)]";
    let declaration = format!("{allow} #[path = {:?}] mod common;", module.join("lib.rs"));
    fs::write(out.join("declaration.rs"), declaration)
}
