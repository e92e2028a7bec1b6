// SPDX-License-Identifier: GPL-2.0

//! What a volume is to do when it is next mounted. It is a private attribute of the root.

use super::snapshot::{is_valid_name, MAX_NAME};
use super::wire::Reader;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    snapshot: [u8; MAX_NAME],
    flags: U32,
    boots: U32,
    boots_used: U32,
    paths_len: U32,
}

/// A rollback, or a switch to a folder. `struct ssdfs_rs_plan` has the layout that it is stored in.
#[derive(Debug, Default)]
pub struct Plan {
    /// The snapshot to return to. A switch keeps the old tree under this name.
    pub snapshot: Vec<u8>,
    /// Whether the first of the paths is to become the root.
    pub is_switch: bool,
    /// Whether the initramfs has counted a boot, whose mount is then not counted again.
    pub is_counted: bool,
    /// The boots of a trial, which after a switch starts with that. 0 is no trial.
    pub boots: u32,
    /// Those that have begun.
    pub boots_used: u32,
    /// The folders to keep, from the volume's root, each followed by NUL.
    pub paths: Vec<u8>,
}

impl Plan {
    /// The most bytes of paths.
    pub const MAX_PATHS: usize = 4096;
    /// The most bytes of all of it.
    pub const MAX_LEN: usize = size_of::<Header>() + Self::MAX_PATHS;
    const SWITCH: u32 = 1;
    const COUNTED: u32 = 2;

    fn all_paths(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let ended = self.paths.split_inclusive(|byte| *byte == 0);
        ended.map(|path| &path[..path.len() - 1])
    }

    /// The folder that a switch makes the root.
    pub fn new_root(&self) -> Option<&[u8]> {
        self.all_paths().next().filter(|_| self.is_switch)
    }

    /// The folders that stay as they are.
    pub fn kept(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.all_paths().skip(self.is_switch.into())
    }

    /// The names that lead to `path`.
    pub(crate) fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        (path.get(1..).unwrap_or_default()).split(|byte| *byte == b'/')
    }

    pub(crate) fn check(&self) -> Result<()> {
        let is_plain = |path: &[u8]| {
            path.starts_with(b"/") && Self::names(path).all(|it| !matches!(it, b"" | b"." | b".."))
        };
        let holds = |outer: &[u8], inner: &[u8]| {
            (inner.strip_prefix(outer)).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
        };
        let mut paths = self.all_paths();
        let complaint = if !is_valid_name(&self.snapshot) {
            "a snapshot's name has 1 to 64 letters, digits or -_.:+@"
        } else if self.paths.len() > Self::MAX_PATHS {
            "the paths of a plan have at most 4096 bytes together"
        } else if self.paths.last().map_or(self.is_switch, |last| *last != 0) {
            "a plan lacks the end of its paths"
        } else if !paths.clone().all(is_plain) {
            "a path of a plan starts with / and names a folder below the root, with no . or .."
        } else {
            while let Some(path) = paths.next() {
                if paths.clone().any(|it| holds(path, it) || holds(it, path)) {
                    return Err(Error::Invalid("one folder of a plan holds another"));
                }
            }
            return Ok(());
        };
        Err(Error::Invalid(complaint))
    }

    /// The bytes that stand for it.
    pub fn encode(&self) -> Result<Vec<u8>> {
        self.check()?;
        let flag = |is_set: bool, bit: u32| u32::from(is_set) * bit;
        let header = Header {
            snapshot: core::array::from_fn(|at| self.snapshot.get(at).copied().unwrap_or(0)),
            flags: (flag(self.is_switch, Self::SWITCH) | flag(self.is_counted, Self::COUNTED))
                .into(),
            boots: self.boots.into(),
            boots_used: self.boots_used.into(),
            paths_len: (self.paths.len() as u32).into(),
        };
        let mut bytes = Vec::copy_of(header.as_bytes())?;
        bytes.extend_from_slice(&self.paths).map(|()| bytes)
    }

    /// Decodes the start of `bytes`. One with no snapshot's name is none.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        const SHORT: Error = Error::Invalid("a plan is cut short");
        let mut reader = Reader(bytes);
        let header: Header = reader.fixed().or(Err(SHORT))?;
        let (flags, mut name) = (header.flags.get(), header.snapshot.split(|it| *it == 0));
        let Some(name) = name.next().filter(|it| !it.is_empty()) else {
            return Ok(None);
        };
        if flags & !(Self::SWITCH | Self::COUNTED) != 0 {
            return Err(Error::Unsupported("a plan is newer than this version"));
        }
        let plan = Self {
            snapshot: Vec::copy_of(name)?,
            is_switch: flags & Self::SWITCH != 0,
            is_counted: flags & Self::COUNTED != 0,
            boots: header.boots.get(),
            boots_used: header.boots_used.get(),
            paths: Vec::copy_of(
                reader
                    .bytes(header.paths_len.get() as usize)
                    .or(Err(SHORT))?,
            )?,
        };
        plan.check().map(|()| Some(plan))
    }
}
