// SPDX-License-Identifier: GPL-2.0

//! The daemon's answers to a [`Message`].

use super::ioctl::unpadded;
use crate::caller::Caller;
use crate::control::{self, Message, CAPACITY};
use crate::convert::{padded, require, Result};
use crate::mount::Mount;
use crate::uapi;
use fuser::Errno;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{Device, FileBlock, View};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use zerocopy::{Immutable, IntoBytes};

/// A part of an answer, and the position of the next, or 0.
type Part = (Vec<u8>, u64);

/// The erase blocks that are looked at under one hold of the mapping table's lock.
const PEBS_AT_ONCE: u32 = 512;
/// As many migration pairs as fit a message, with the longest numbers.
const MAX_PAIRS: usize = CAPACITY / "1048575 1048575\n".len();

/// A message's worth of `entries`, which are those from number `first` on.
fn part_of<T: IntoBytes + Immutable>(first: u64, entries: impl Iterator<Item = T>) -> Part {
    let most = CAPACITY / size_of::<T>();
    let entries: Vec<T> = entries.take(most).collect();
    let next = (entries.len() == most).then_some(first + most as u64);
    (entries.as_bytes().into(), next.unwrap_or(0))
}

impl Mount {
    pub(super) fn answer(
        &self,
        caller: Caller<'_>,
        ino: Ino,
        mut message: Message,
    ) -> Result<Vec<u8>> {
        let topic = String::from_utf8_lossy(unpadded(&message.topic));
        let from = message.position;
        let (data, next) = match &*topic {
            control::PEBS => self.pebs(from.try_into().or(Err(Errno::EINVAL))?)?,
            control::SNAPSHOTS => self.snapshots(from, &[])?,
            control::SNAPSHOTS_HELD => {
                require(caller.is_administrator(), Errno::EPERM)?;
                self.snapshots(from, &self.reader().admin().space_held()?)?
            }
            control::COSTS => {
                require(caller.is_administrator(), Errno::EPERM)?;
                self.costs_from(from)?
            }
            control::EXTENTS => self.extents(ino, FileBlock(from))?,
            control::MOUNT_BESIDE => (self.mount_snapshot(caller, message.data())?, 0),
            "migration_pairs" => (self.migration_pairs()?.into(), 0),
            name => (self.number(name)?.to_string().into(), 0),
        };
        message.position = next;
        message.set_data(&data).or(Err(Errno::EOVERFLOW))?;
        Ok(message.as_bytes().into())
    }

    /// Those of the module's numbers in sysfs that `ssdfsctl` reads, and the daemon's own.
    fn number(&self, name: &str) -> Result<u64> {
        let admin = self.reader().admin();
        Ok(match name {
            "pebs" => admin.geometry().pebs.into(),
            "peb_bytes" => admin.geometry().peb_size,
            "peb_stride_bytes" => admin.geometry().stride,
            "peb_shift_bytes" => admin.geometry().shift,
            "needed_bytes" => admin.needed_size(),
            "failed" => self.reader().failure().is_some().into(),
            control::DISK_BYTES => self.volume.device.size(),
            "programmed_bytes" => admin.wear().programmed_bytes,
            "history_seconds" => admin.wear().history_seconds,
            "history_bytes" => admin.wear().history_bytes,
            _ => {
                let counter = Counter::ALL.iter().find(|it| it.name() == name);
                admin.counters()[*counter.ok_or(Errno::ENOENT)?]
            }
        })
    }

    fn pebs(&self, first: u32) -> Result<Part> {
        let end = first.saturating_add((CAPACITY / size_of::<uapi::Peb>()) as u32);
        let pebs = self.reader().admin().pebs(first..end)?;
        let entries = pebs.iter().map(|peb| uapi::Peb {
            state: peb.state as u32,
            erases: peb.erases,
            live_bytes: peb.live_bytes,
        });
        Ok(part_of(first.into(), entries))
    }

    /// The list has no order and keeps changing, so its later parts come from a copy.
    fn costs_from(&self, first: u64) -> Result<Part> {
        let mut listed = self.listed_costs.lock();
        if first == 0 {
            *listed = self.costs()?;
        }
        let rest = listed.iter().skip(first.try_into().unwrap_or(usize::MAX));
        Ok(part_of(first, rest.copied()))
    }

    fn migration_pairs(&self) -> Result<String> {
        let (admin, mut lines) = (self.reader().admin(), Vec::new());
        for first in (0..admin.geometry().pebs).step_by(PEBS_AT_ONCE as usize) {
            for (source, peb) in (first..).zip(admin.pebs(first..first + PEBS_AT_ONCE)?) {
                lines.extend(peb.migrates_to.map(|to| format!("{source} {}\n", to.0)));
            }
        }
        lines.truncate(MAX_PAIRS);
        Ok(lines.concat())
    }

    fn snapshots(&self, first: u64, held: &[(View, u64)]) -> Result<Part> {
        let snapshots = self.reader().admin().snapshots()?;
        let rest = snapshots
            .iter()
            .skip(first.try_into().unwrap_or(usize::MAX));
        let entries = rest.map(|snapshot| {
            let held = held.iter().find(|(view, _)| *view == View(snapshot.id));
            uapi::Snapshot {
                name: padded(snapshot.name()),
                held_bytes: held.map_or(0, |(_, bytes)| *bytes),
                seconds: snapshot.time.seconds,
                nanoseconds: snapshot.time.nanoseconds,
                id: snapshot.id,
            }
        });
        Ok(part_of(first, entries))
    }

    fn extents(&self, ino: Ino, mut index: FileBlock) -> Result<Part> {
        let mut ranges: Vec<[u64; 2]> = Vec::new();
        while ranges.len() < CAPACITY / size_of::<[u64; 2]>() {
            let Some(span) = self.reader().next_span(self.view, ino, index)? else {
                return Ok((ranges.as_bytes().into(), 0));
            };
            let blocks = span.start.map(|start| [start.0, start.plus(span.len).0]);
            ranges.extend(blocks.map(|ends| ends.map(|end| end.wrapping_mul(FileBlock::SIZE))));
            index = span.index + span.len;
        }
        Ok((ranges.as_bytes().into(), index.0))
    }

    /// The daemon mounts with its own rights and in its own namespace, so the caller needs both.
    fn mount_snapshot(&self, caller: Caller<'_>, request: &[u8]) -> Result<Vec<u8>> {
        let is_allowed = caller.is_administrator() && caller.shares_namespace("mnt");
        require(is_allowed, Errno::EPERM)?;
        let options = unpadded(request);
        let point = request.get(options.len() + 1..).ok_or(Errno::EINVAL)?;
        let point = Path::new(OsStr::from_bytes(point));
        let mounted = (self.mount_beside)(String::from_utf8_lossy(options).into(), point.into());
        Ok(mounted.map_or_else(|error| format!("{error:#}").into(), |()| Vec::new()))
    }
}
