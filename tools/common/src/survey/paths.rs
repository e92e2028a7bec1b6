// SPDX-License-Identifier: GPL-2.0

//! Finding what a few inodes are called.

use super::{survey, Blocks};
use crate::text::escape;
use ssdfs_core::format::inode::{FileType, Ino};
use std::collections::{HashMap, HashSet};

/// No path that Linux takes has more parts, but a cycle has.
const MAX_DEPTH: usize = 2048;

/// An escaped path for each of `wanted` that has one. It reads all trees, unless none is wanted.
pub fn find_paths(blocks: &dyn Blocks, seed: u64, wanted: &HashSet<Ino>) -> HashMap<Ino, String> {
    if wanted.is_empty() {
        return HashMap::new();
    }
    let mut names = HashMap::new();
    survey(blocks, seed, &mut |file| {
        for entry in file.entries.items {
            if entry.kind == FileType::Directory || wanted.contains(&entry.ino) {
                names.insert(entry.ino, (file.inode.ino, entry.name));
            }
        }
    });
    let path = |mut ino| {
        let mut parts = Vec::new();
        while ino != Ino::ROOT {
            let (parent, name) = names.get(&ino).filter(|_| parts.len() < MAX_DEPTH)?;
            parts.push(escape(name));
            ino = *parent;
        }
        parts.reverse();
        Some(format!("/{}", parts.join("/")))
    };
    let paths = wanted.iter().filter_map(|ino| Some((*ino, path(*ino)?)));
    paths.collect()
}
