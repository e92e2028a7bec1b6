// SPDX-License-Identifier: GPL-2.0

//! Copying a tree of files into a volume and out of one, with no mount.

mod directories;
mod export;
mod import;
mod selection;

pub use directories::{Directories, Directory, Reached};
pub use export::{export, export_part, Exported};
pub use import::{blame, check_source, import, write_sparsely, Full, Stamping};
pub use selection::{resolve, Selection};

use crate::text::escape;
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::MAX_BATCH;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The bytes of a file that are copied at once.
pub const CHUNK: u64 = (MAX_BATCH * BLOCK_SIZE) as u64;

fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The names in a list of extended attributes, in order.
fn xattr_names(list: &[u8]) -> Vec<&[u8]> {
    let mut names: Vec<_> = list.split(|byte| *byte == 0).collect();
    names.retain(|name| !name.is_empty());
    names.sort_unstable();
    names
}
