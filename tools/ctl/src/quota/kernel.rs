// SPDX-License-Identifier: GPL-2.0

//! The calls that all of Linux's file systems share: `quotactl`, and a file's project.

#![allow(unsafe_code)]

use super::books::Books;
use crate::mount::explain;
use anyhow::{anyhow, Result};
use rustix::io::Errno;
use rustix::ioctl::opcode::{read, write};
use rustix::ioctl::{ioctl, Opcode, Updater};
use ssdfs_core::{Account, Allowance, Grace, QuotaKind};
use std::fs::File;
use std::os::fd::AsRawFd;

const Q_GETINFO: u32 = 0x80_0005;
const Q_SETINFO: u32 = 0x80_0006;
const Q_SETQUOTA: u32 = 0x80_0008;
const Q_XGETQSTATV: u32 = (b'X' as u32) << 8 | 8;
/// `Q_GETNEXTQUOTA` is refused on a read-only mount.
const Q_XGETNEXTQUOTA: u32 = (b'X' as u32) << 8 | 9;
/// The units of space in a [`Record`], and in a [`Report`].
const KIB: u64 = 1024;
const SECTOR: u64 = 512;

/// `struct if_dqblk`.
#[derive(Default)]
#[repr(C)]
struct Record {
    /// The hard limit, the soft limit and what is used.
    space: [u64; 3],
    inodes: [u64; 3],
    deadlines: [i64; 2],
    valid: u32,
}

/// `struct fs_disk_quota`. Its pairs are of inodes and then space, unless they are named.
#[derive(Default)]
#[repr(C)]
struct Report {
    version: u16,
    fields: u16,
    id: u32,
    /// The hard limit and the soft one.
    space_limits: [u64; 2],
    inode_limits: [u64; 2],
    space: u64,
    inodes: u64,
    deadlines: [u32; 2],
    warnings: [u16; 2],
    /// Their upper bits, which are 0 until 2038.
    deadlines_high: [i8; 2],
    rest: [u64; 5],
}

const _: () = assert!(size_of::<Report>() == 112);

/// `struct if_dqinfo`.
#[derive(Default)]
#[repr(C)]
struct Info {
    grace: [u64; 2],
    flags: u32,
    valid: u32,
}

/// `struct fs_quota_statv`.
#[derive(Default)]
#[repr(C)]
struct State {
    version: [u8; 2],
    flags: u16,
    cached: u32,
    rest: [u64; 19],
}

/// A directory of a mounted volume.
pub struct Mounted<'a>(pub &'a File);

impl Mounted<'_> {
    /// # Safety
    ///
    /// `command` must take a `T`, of which any bytes are valid.
    unsafe fn call<T>(
        &self,
        command: u32,
        kind: QuotaKind,
        id: u32,
        mut value: T,
    ) -> rustix::io::Result<T> {
        let (fd, command) = (self.0.as_raw_fd(), command << 8 | kind as u32);
        // SAFETY: By the caller's promise.
        match unsafe { libc::syscall(libc::SYS_quotactl_fd, fd, command, id, &raw mut value) } {
            0 => Ok(value),
            _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
        }
    }
}

fn explain_quota(errno: Errno) -> anyhow::Error {
    match errno {
        Errno::SRCH | Errno::OPNOTSUPP => {
            anyhow!("the volume lacks the feature: run 'ssdfsctl tune -O quota'")
        }
        Errno::NOSYS => anyhow!("this mount has no quotas: unmount it, and name its device"),
        other => explain(other),
    }
}

impl Books for Mounted<'_> {
    fn next(&self, kind: QuotaKind, id: u32) -> Result<Option<(u32, Account)>> {
        // SAFETY: That is the command's argument.
        let report = match unsafe { self.call(Q_XGETNEXTQUOTA, kind, id, Report::default()) } {
            Err(Errno::NOENT) => return Ok(None),
            report => report.map_err(explain_quota)?,
        };
        let allowance = |[hard, soft]: [u64; 2], used: u64, unit: u64, nth: usize| Allowance {
            used: used.saturating_mul(unit),
            soft: soft.saturating_mul(unit),
            hard: hard.saturating_mul(unit),
            deadline: i64::from(report.deadlines_high[nth]) << 32
                | i64::from(report.deadlines[nth]),
        };
        let account = Account {
            space: allowance(report.space_limits, report.space, SECTOR, 1),
            inodes: allowance(report.inode_limits, report.inodes, 1, 0),
        };
        Ok(Some((report.id, account)))
    }

    fn set_limits(&self, kind: QuotaKind, id: u32, limits: [Option<(u64, u64)>; 2]) -> Result<()> {
        const SPACE_LIMITS: u32 = 1;
        const INODE_LIMITS: u32 = 4;
        let [space, inodes] = limits.map(Option::unwrap_or_default);
        let record = Record {
            space: [space.1.div_ceil(KIB), space.0.div_ceil(KIB), 0],
            inodes: [inodes.1, inodes.0, 0],
            valid: limits[0].map_or(0, |_| SPACE_LIMITS) | limits[1].map_or(0, |_| INODE_LIMITS),
            ..Record::default()
        };
        // SAFETY: That is the command's argument.
        unsafe { self.call(Q_SETQUOTA, kind, id, record) }.map_err(explain_quota)?;
        Ok(rustix::fs::syncfs(self.0)?)
    }

    fn grace(&self, kind: QuotaKind) -> Result<Grace> {
        // SAFETY: That is the command's argument.
        let info = unsafe { self.call(Q_GETINFO, kind, 0, Info::default()) };
        let [space, inodes] = info.map_err(explain_quota)?.grace.map(|it| it as u32);
        Ok(Grace { space, inodes })
    }

    fn set_grace(&self, kind: QuotaKind, grace: Grace) -> Result<()> {
        const BOTH_PERIODS: u32 = 3;
        let info = Info {
            grace: [grace.space.into(), grace.inodes.into()],
            flags: 0,
            valid: BOTH_PERIODS,
        };
        // SAFETY: That is the command's argument.
        unsafe { self.call(Q_SETINFO, kind, 0, info) }.map_err(explain_quota)?;
        Ok(rustix::fs::syncfs(self.0)?)
    }

    fn is_enforced(&self, kind: QuotaKind) -> Result<Option<bool>> {
        let state = State {
            version: [1, 0],
            ..State::default()
        };
        // SAFETY: That is the command's argument.
        let state = unsafe { self.call(Q_XGETQSTATV, kind, 0, state) }.map_err(explain_quota)?;
        // Each kind has a bit for counting, and then one for enforcing.
        Ok(Some(state.flags >> (2 * kind as u8 + 1) & 1 == 1))
    }
}

/// Moves `file` to `project`. A folder then passes that on, unless it is 0.
pub fn set_project(file: &File, is_folder: bool, project: u32) -> Result<()> {
    /// `struct fsxattr`: the flags come first, and the project fourth.
    type Attributes = [u32; 7];
    const GET: Opcode = read::<Attributes>(b'X', 31);
    const SET: Opcode = write::<Attributes>(b'X', 32);
    const PASSES_ON: u32 = 0x200;
    let mut attributes = Attributes::default();
    // SAFETY: The argument has the type in the request's number, and no pointer.
    unsafe { ioctl(file, Updater::<GET, _>::new(&mut attributes)) }.map_err(explain_quota)?;
    attributes[0] = attributes[0] & !PASSES_ON | (u32::from(is_folder && project != 0) * PASSES_ON);
    attributes[3] = project;
    // SAFETY: As above.
    unsafe { ioctl(file, Updater::<SET, _>::new(&mut attributes)) }.map_err(explain_quota)
}
