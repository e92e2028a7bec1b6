// SPDX-License-Identifier: GPL-2.0

//! Who is charged: a program, and the name under which it wrote a file.

use crate::engine::Result;
use crate::platform::{xxh64, Arc, Vec};

/// A process, as it was when it wrote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Program {
    /// Its name, padded with NUL.
    pub name: [u8; 16],
    /// Its number.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
}

/// A program and a file. Costs go by the path and not by the inode, so that they add up for a
/// journal or a state file that is made anew each time.
pub struct Author {
    /// The program.
    pub program: Program,
    /// The end of the path from the volume's root.
    pub path: Vec<u8>,
    /// Whether the path is longer than that.
    pub is_cut: bool,
    /// The same for each run of a program by one user.
    pub(super) program_key: u64,
    /// The same for each of those with one path.
    pub(super) file_key: u64,
}

impl Author {
    /// The most bytes of a path that are kept.
    pub const MAX_PATH: usize = 256;

    /// `program`, writing to `path`.
    pub fn new(program: Program, path: &[u8]) -> Result<Arc<Self>> {
        let program_key = xxh64(program.uid.into(), &program.name);
        Arc::new(Self {
            program,
            path: Vec::copy_of(&path[path.len().saturating_sub(Self::MAX_PATH)..])?,
            is_cut: path.len() > Self::MAX_PATH,
            program_key,
            file_key: xxh64(program_key, path),
        })
    }
}
