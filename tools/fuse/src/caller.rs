// SPDX-License-Identifier: GPL-2.0

//! The process behind a request. FUSE gives only its user and its group, and `/proc` the rest.

use crate::convert::padded;
use fuser::Request;
use rustix::process::geteuid;
use ssdfs_core::Program;
use std::fs;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_LINUX_IMMUTABLE: u32 = 9;
const CAP_SYS_ADMIN: u32 = 21;

#[derive(Clone, Copy)]
pub struct Caller<'a>(pub &'a Request);

impl Caller<'_> {
    fn status(self, field: &str) -> Option<String> {
        let status = fs::read(format!("/proc/{}/status", self.0.pid())).ok()?;
        let status = String::from_utf8_lossy(&status);
        let value = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(value.trim().into())
    }

    /// Its process. One that cannot be seen from here has no name.
    pub fn program(self) -> Program {
        let pid = self
            .status("Tgid:")
            .and_then(|it| it.parse().ok())
            .unwrap_or(0);
        let name = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        Program {
            name: padded(name.strip_suffix(b"\n").unwrap_or_default()),
            pid,
            uid: self.0.uid().unwrap_or(u32::MAX),
        }
    }

    /// Whether it is known to be a program, and not one of the kernel's threads.
    pub fn is_program(self) -> bool {
        // Those have no memory of their own.
        self.status("VmSize:").is_some()
    }

    /// Whether it shares the daemon's namespace of this kind.
    pub fn shares_namespace(self, kind: &str) -> bool {
        let of = |process: &str| fs::read_link(format!("/proc/{process}/ns/{kind}")).ok();
        of(&self.0.pid().to_string()) == of("self")
    }

    fn has_capability(self, number: u32) -> bool {
        let set = self.status("CapEff:");
        let set = set.and_then(|set| u64::from_str_radix(&set, 16).ok());
        set.is_some_and(|set| set >> number & 1 == 1) && self.shares_namespace("user")
    }

    /// Whether it is a user who could as well write to the image.
    fn is_mounting_user(self) -> bool {
        !geteuid().is_root() && self.0.uid() == Some(geteuid().as_raw())
    }

    /// Whether it may look after the volume, and see `trusted.*` attributes.
    pub fn is_administrator(self) -> bool {
        self.is_mounting_user() || self.has_capability(CAP_SYS_ADMIN)
    }

    /// Whether it has the rights of this owner over a file.
    pub fn acts_as(self, owner: u32) -> bool {
        self.0.uid() == Some(owner) || self.has_capability(CAP_FOWNER)
    }

    /// Whether it may set and clear the immutable and append-only flags.
    pub fn may_protect(self) -> bool {
        self.has_capability(CAP_LINUX_IMMUTABLE)
    }

    /// Whether a file of this group stays set-group-ID when the caller changes its mode.
    pub fn keeps_setgid(self, group: u32) -> bool {
        let is_among = |groups: String| groups.split(' ').any(|it| it.parse() == Ok(group));
        self.0.gid() == Some(group)
            || self.status("Groups:").is_some_and(is_among)
            || self.has_capability(CAP_FSETID)
    }
}
