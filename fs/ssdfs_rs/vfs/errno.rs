// SPDX-License-Identifier: GPL-2.0

//! The engine's errors as the numbers that programs see.

use crate::engine::Error;
use kernel::error::code::*;

impl From<Error> for kernel::error::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::NO_KEY => crate::linux::fs::no_key(),
            Error::OVER_QUOTA | Error::QUOTA_HELD => EDQUOT,
            Error::OTHER_PROJECT => EXDEV,
            Error::PLANNED => EBUSY,
            Error::NoMemory => ENOMEM,
            Error::NoSpace => ENOSPC,
            Error::Io | Error::Damaged(_) | Error::Corrupt(_) | Error::Uncached => EIO,
            Error::NotSsdfs | Error::Invalid(_) => EINVAL,
            Error::Unsupported(_) => EOPNOTSUPP,
            Error::ReadOnly => EROFS,
            Error::NotFound => ENOENT,
            Error::Exists => EEXIST,
            Error::NotEmpty => ENOTEMPTY,
            Error::NotDirectory => ENOTDIR,
            Error::IsDirectory => EISDIR,
            Error::NameTooLong => ENAMETOOLONG,
            Error::TooManyLinks => EMLINK,
            Error::TooBig => EFBIG,
            Error::NoAttribute => ENODATA,
            Error::Killed => EINTR,
        }
    }
}
