// SPDX-License-Identifier: GPL-2.0

//! Why an operation failed.

use crate::platform::wait_for_memory;
use core::fmt;

/// The result of an engine operation.
pub type Result<T> = core::result::Result<T, Error>;

/// A failure. The operation that returns one has changed nothing, unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed (`ENOMEM`).
    NoMemory,
    /// The volume is full (`ENOSPC`).
    NoSpace,
    /// The device failed a request, or the volume was shut down (`EIO`).
    Io,
    /// Bytes in this physical erase block fail their checksum (`EIO`).
    Damaged(u32),
    /// A structure passes its checksum and makes no sense (`EIO`).
    Corrupt(&'static str),
    /// The device holds no ssdfs_rs volume (`EINVAL`).
    NotSsdfs,
    /// The volume, the device or the request needs what this version lacks (`EOPNOTSUPP`).
    Unsupported(&'static str),
    /// An argument is wrong (`EINVAL`).
    Invalid(&'static str),
    /// The volume is not writable (`EROFS`).
    ReadOnly,
    /// No such name, inode or snapshot (`ENOENT`).
    NotFound,
    /// The name is taken (`EEXIST`).
    Exists,
    /// The directory has entries (`ENOTEMPTY`).
    NotEmpty,
    /// A directory was needed (`ENOTDIR`).
    NotDirectory,
    /// A directory was not allowed (`EISDIR`).
    IsDirectory,
    /// A name is over its limit (`ENAMETOOLONG`).
    NameTooLong,
    /// A link count is at its limit (`EMLINK`).
    TooManyLinks,
    /// A file or a value is over its limit (`EFBIG`).
    TooBig,
    /// No such extended attribute (`ENODATA`).
    NoAttribute,
    /// The calling task is being killed, so long work ended early (`EINTR`).
    Killed,
    /// Work under a lock needs a read from the device. The engine reads it with the lock dropped
    /// and starts the work again, so no caller sees this.
    Uncached,
}

impl Error {
    /// What reading a block gives that a repair has found damaged.
    pub const LOST: Self = Self::Corrupt("a block was lost to damage");

    /// What is encrypted was reached without its key (`ENOKEY`).
    pub const NO_KEY: Self = Self::Unsupported("it is encrypted, and its key is not here");

    /// A user, a group or a project is at its limit (`EDQUOT`).
    pub const OVER_QUOTA: Self = Self::Invalid("the quota is used up");

    /// The same, but only if blocks that wait for writeback are all new.
    pub(crate) const QUOTA_HELD: Self = Self::Invalid("dirty blocks hold the rest of the quota");

    /// A folder takes only files of its own project (`EXDEV`).
    pub const OTHER_PROJECT: Self = Self::Invalid("the folder belongs to another project");

    /// A snapshot is needed by the volume's plan (`EBUSY`).
    pub const PLANNED: Self = Self::Invalid("a rollback to that snapshot is planned");

    /// A folder cannot be both.
    pub(crate) const FOLDED_AND_ENCRYPTED: Self =
        Self::Unsupported("an encrypted folder cannot ignore case");

    /// Whether the device's contents, or the device, are at fault.
    pub fn is_damage(self) -> bool {
        matches!(self, Self::Io | Self::Damaged(_) | Self::Corrupt(_))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged(peb) => return write!(f, "checksum mismatch in PEB {peb}"),
            Self::Corrupt(what) => return write!(f, "corrupt volume: {what}"),
            Self::Unsupported(why) | Self::Invalid(why) => why,
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left on the volume",
            Self::Io => "input/output error",
            Self::NotSsdfs => "no ssdfs_rs volume found",
            Self::ReadOnly => "the volume is read-only",
            Self::NotFound => "not found",
            Self::Exists => "the name is taken",
            Self::NotEmpty => "directory not empty",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NameTooLong => "name too long",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "too large",
            Self::NoAttribute => "no such attribute",
            Self::Killed => "ended by a signal",
            Self::Uncached => "a block was not in memory",
        })
    }
}

impl core::error::Error for Error {}

/// Fails with [`Error::Corrupt`] unless `condition` holds.
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub fn ensure(condition: bool, what: &'static str) -> Result<()> {
    condition.then_some(()).ok_or(Error::Corrupt(what))
}

/// Repeats `step` until it has the memory that it needs: a commit cannot be taken back.
///
/// A failed `step` must have changed nothing.
pub fn retry_alloc<T>(mut step: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match step() {
            Err(Error::NoMemory) => wait_for_memory(),
            done => return done,
        }
    }
}

/// Sleeps for a moment, while another thread finishes what is in the way.
pub(crate) fn pause() {
    wait_for_memory();
}
