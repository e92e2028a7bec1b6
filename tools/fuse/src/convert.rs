// SPDX-License-Identifier: GPL-2.0

//! Between the engine's terms and FUSE's: errors, inode numbers, times and attributes.

use fuser::{Errno, FileAttr, INodeNo};
use ssdfs_core::format::inode::{FileType, Ino, Inode, Timestamp};
use ssdfs_core::{Error, FileBlock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;
/// The unit of `st_blocks`.
const SECTOR: u64 = 512;

/// The number that a program gets for a failed call.
#[derive(Clone, Copy, Debug)]
pub struct Failure(pub Errno);

pub type Result<T> = std::result::Result<T, Failure>;

/// Fails with `errno` unless `condition` holds.
pub fn require(condition: bool, errno: Errno) -> Result<()> {
    condition.then_some(()).ok_or(Failure(errno))
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(match error {
            Error::NO_KEY => Errno::from_i32(rustix::io::Errno::NOKEY.raw_os_error()),
            Error::OTHER_PROJECT => Errno::EXDEV,
            Error::PLANNED => Errno::EBUSY,
            Error::NoMemory => Errno::ENOMEM,
            Error::NoSpace => Errno::ENOSPC,
            Error::Io | Error::Damaged(_) | Error::Corrupt(_) | Error::Uncached => Errno::EIO,
            Error::NotSsdfs | Error::Invalid(_) => Errno::EINVAL,
            Error::Unsupported(_) => Errno::EOPNOTSUPP,
            Error::ReadOnly => Errno::EROFS,
            Error::NotFound => Errno::ENOENT,
            Error::Exists => Errno::EEXIST,
            Error::NotEmpty => Errno::ENOTEMPTY,
            Error::NotDirectory => Errno::ENOTDIR,
            Error::IsDirectory => Errno::EISDIR,
            Error::NameTooLong => Errno::ENAMETOOLONG,
            Error::TooManyLinks => Errno::EMLINK,
            Error::TooBig => Errno::EFBIG,
            Error::NoAttribute => Errno::ENODATA,
            Error::Killed => Errno::EINTR,
        })
    }
}

/// FUSE has a number of its own for the root. Every other node has its inode's.
pub fn ino(node: INodeNo) -> Ino {
    match node {
        INodeNo::ROOT => Ino::ROOT,
        INodeNo(number) => Ino(number),
    }
}

pub fn padded<const SIZE: usize>(text: &[u8]) -> [u8; SIZE] {
    std::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
}

pub fn timestamp(time: SystemTime) -> Timestamp {
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timestamp {
        seconds: nanoseconds.div_euclid(NANOSECONDS_PER_SECOND) as i64,
        nanoseconds: nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as u32,
    }
}

pub fn now() -> Timestamp {
    timestamp(SystemTime::now())
}

fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds {
        0.. => UNIX_EPOCH.checked_add(seconds),
        _ => UNIX_EPOCH.checked_sub(seconds),
    };
    let rest = Duration::from_nanos(time.nanoseconds.into());
    let exact = whole.and_then(|whole| whole.checked_add(rest));
    exact.unwrap_or(UNIX_EPOCH)
}

pub fn file_type(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::CharDevice => fuser::FileType::CharDevice,
        FileType::Directory => fuser::FileType::Directory,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::Regular => fuser::FileType::RegularFile,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Socket => fuser::FileType::Socket,
    }
}

pub fn attributes(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        // A directory's size is its number of entries, but programs take 0 for a special file.
        size: inode.size.max(inode.is_directory().into()),
        blocks: inode.blocks.saturating_mul(FileBlock::SIZE / SECTOR),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        crtime: system_time(inode.btime),
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: FileBlock::SIZE as u32,
        flags: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_comes_back_as_it_was() {
        for seconds in [i64::MIN, -1, 0, 1 << 32, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Timestamp {
                    seconds,
                    nanoseconds,
                };
                assert_eq!(timestamp(system_time(time)), time);
            }
        }
    }
}
