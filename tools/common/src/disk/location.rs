// SPDX-License-Identifier: GPL-2.0

//! Finding a volume in a dump: in one of its partitions, and with its end perhaps missing.

use super::partitions::{self, Partition};
use super::{Access, Disk};
use crate::text::{escape, parse_size, Exact, Size};
use anyhow::{anyhow, ensure, Result};
use ssdfs_core::format::anchor::Anchor;
use ssdfs_core::format::geometry::strides;
use ssdfs_core::offline::{identify, peek_anchor, read_anchor, spare_anchor};
use ssdfs_core::Device;
use std::fmt::{self, Write};
use std::ops::Range;
use std::path::Path;

const MIB: u64 = 1 << 20;
/// An anchor that claims more is not believed, as a scan takes time and memory by the volume's size.
const MAX_PADDED_SIZE: u64 = 16 << 40;

/// Where in a device or an image its volume is. By default it is all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Location {
    /// Take the volume in this partition of a whole-card dump
    #[arg(long, global = true, value_name = "N", conflicts_with = "offset")]
    pub partition: Option<u32>,
    /// Take the volume that starts this far in, as in 1048576 or 1M
    #[arg(long, global = true, value_name = "BYTES", value_parser = parse_size)]
    pub offset: Option<u64>,
}

/// The error for a disk that has a partition table, where no partition was named.
#[derive(Debug)]
pub struct Partitioned {
    message: String,
    /// Whether some partition is seen to hold a volume.
    pub has_volume: bool,
}

impl fmt::Display for Partitioned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Partitioned {}

/// That a disk lacks the end of its volume.
#[derive(Clone, Copy, Debug)]
pub struct Short {
    missing: u64,
    volume_size: u64,
    /// The length of a file that would have all of it.
    full_length: u64,
}

impl Short {
    /// What `disk` lacks, if anything.
    pub fn of(disk: &Disk) -> Option<Self> {
        (disk.missing_bytes() > 0).then(|| Self {
            missing: disk.missing_bytes(),
            volume_size: disk.size(),
            full_length: disk.length_for(disk.size()),
        })
    }

    /// How to get a volume that can be written.
    pub fn advice(&self) -> String {
        let length = Exact(self.full_length);
        format!(
            "to change it, enlarge it or its partition, as with 'truncate -s {length}' on a copy"
        )
    }
}

impl fmt::Display for Short {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (missing, size) = (Size(self.missing), Size(self.volume_size));
        write!(
            f,
            "it is smaller than the volume, and lacks the last {missing} of {size}"
        )
    }
}

/// The anchor of the volume that starts at `start`.
fn anchor_from(disk: &mut Disk, start: u64) -> Option<Anchor> {
    let found = disk.peek(start..u64::MAX, |part| {
        let (anchor, _) = peek_anchor(part).ok()?;
        // Alone, one stride in, it is the second anchor of a volume that starts the disk.
        let is_second = start == anchor.geometry.stride && read_anchor(part, start).is_err();
        (!is_second).then_some(anchor)
    });
    found.flatten()
}

/// The offsets at which volumes start further in, of those that partitioners choose.
pub fn find_volumes(disk: &mut Disk) -> Vec<u64> {
    let (size, sector) = (disk.size(), disk.limits().sector_size.max(512));
    let early = (sector..MIB).step_by(sector as usize);
    let mut starts = Vec::from_iter(early.chain((MIB..size).step_by(MIB as usize)));
    starts.retain(|start| {
        let has_both = disk.peek(*start..size, |part| {
            let first = read_anchor(part, 0).ok()?;
            let second = read_anchor(part, first.geometry.stride).ok()?;
            Some(first.seed == second.seed)
        });
        has_both.flatten() == Some(true)
    });
    starts
}

/// A line for each partition, and whether any holds a volume.
fn describe(disk: &mut Disk, partitions: &[Partition]) -> (String, bool) {
    let mut text = format!("\n  PARTITION  {:>12}  {:>10}  CONTENTS", "OFFSET", "SIZE");
    let mut has_volume = false;
    for Partition {
        number,
        bytes,
        name,
    } in partitions
    {
        let anchor = anchor_from(disk, bytes.start);
        has_volume |= anchor.is_some();
        let mut contents = match anchor {
            Some(anchor) => format!("an ssdfs_rs volume \"{}\"", escape(anchor.identity.label())),
            None => {
                let other = disk.peek(bytes.clone(), |part| identify(part).ok().flatten());
                other.flatten().map_or("unknown", |it| it.name).into()
            }
        };
        if !name.is_empty() {
            let _ = write!(contents, ", named \"{}\"", escape(name.as_bytes()));
        }
        if bytes.start >= disk.size() {
            contents += ", all past the end";
        } else if bytes.end > disk.size() {
            let _ = write!(
                contents,
                ", lacking its last {}",
                Size(bytes.end - disk.size())
            );
        }
        let (start, size) = (bytes.start, Size(bytes.end - bytes.start));
        let _ = write!(text, "\n  {number:>9}  {start:>12}  {size:>10}  {contents}");
    }
    (text, has_volume)
}

fn list(disk: &Disk) -> Result<Vec<Partition>> {
    partitions::list(disk)
        .map_err(|error| anyhow!("{error:#}; name a volume's start with --offset"))
}

/// Fails with [`Partitioned`] if `disk` has a partition table with any partition.
fn check_unpartitioned(disk: &mut Disk) -> Result<()> {
    let contents = identify(disk)?.filter(|it| it.name.ends_with("partition table"));
    let Some(name) = contents.map(|it| it.name) else {
        return Ok(());
    };
    let (message, has_volume) = match list(disk) {
        Ok(partitions) if partitions.is_empty() => return Ok(()),
        Ok(partitions) => {
            let (table, has_volume) = describe(disk, &partitions);
            let advice = "name a partition with --partition N";
            (format!("it holds {name}: {advice}{table}"), has_volume)
        }
        Err(error) => (error.to_string(), false),
    };
    Err(Partitioned {
        message,
        has_volume,
    }
    .into())
}

fn numbered(disk: &mut Disk, number: u32) -> Result<Range<u64>> {
    let partitions = list(disk)?;
    ensure!(
        !partitions.is_empty(),
        "it has no partitions: leave out --partition"
    );
    let found = partitions.iter().find(|it| it.number == number);
    let bytes = found.map(|it| it.bytes.clone());
    bytes.ok_or_else(|| {
        anyhow!(
            "it has no partition {number}{}",
            describe(disk, &partitions).0
        )
    })
}

/// From `offset` to the next edge of a partition, so that no neighbour is ever written.
fn from_offset(disk: &Disk, offset: u64) -> Range<u64> {
    let partitions = partitions::list(disk).unwrap_or_default();
    let edges = partitions
        .iter()
        .flat_map(|it| [it.bytes.start, it.bytes.end]);
    offset
        ..edges
            .filter(|edge| *edge > offset)
            .min()
            .unwrap_or(u64::MAX)
}

fn pad_for(disk: &mut Disk, anchor: Option<Anchor>) {
    let size = anchor.map_or(0, |it| it.geometry.size());
    if size > disk.size() && size <= MAX_PADDED_SIZE && disk.zones().is_none() {
        disk.pad(size);
    }
}

impl Location {
    /// Whether none was given.
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Opens this part of `path`, however much of its volume that has.
    pub fn open_as_it_is(&self, path: &Path, access: Access) -> Result<Disk> {
        let mut disk = Disk::open(path, access)?;
        let range = match (self.partition, self.offset) {
            (Some(number), _) => numbered(&mut disk, number)?,
            // It says that the volume lies under the table.
            (None, Some(0)) => return Ok(disk),
            (None, Some(offset)) => from_offset(&disk, offset),
            (None, None) => return check_unpartitioned(&mut disk).map(|()| disk),
        };
        disk.narrow(range)?;
        Ok(disk)
    }

    /// Opens this part of `path`. If that is [`Short`], what it lacks reads as zeros, which fail
    /// their checksums like any other damage, and writing is refused.
    pub fn open(&self, path: &Path, access: Access) -> Result<Disk> {
        let mut disk = self.open_as_it_is(path, access)?;
        // In a window, a superblock that is past the end reads as zeros instead of failing.
        let found = disk.peek(0..u64::MAX, |all| peek_anchor(all).ok());
        pad_for(&mut disk, found.flatten().map(|(anchor, _)| anchor));
        match Short::of(&disk) {
            Some(short) if access == Access::Write => Err(anyhow!("{short}: {}", short.advice())),
            _ => Ok(disk),
        }
    }

    /// Opens it for reading as [`Location::open`] does, and takes the volume's size from any anchor
    /// or copy of one that is left. It may read all of the disk for that.
    pub fn open_damaged(&self, path: &Path) -> Result<Disk> {
        let mut disk = self.open(path, Access::Read)?;
        if peek_anchor(&disk).is_err() {
            let mut offsets = [0].into_iter().chain(strides());
            let anchor = offsets.find_map(|offset| read_anchor(&disk, offset).ok());
            let anchor = anchor.or_else(|| spare_anchor(&disk).ok().flatten());
            pad_for(&mut disk, anchor);
        }
        Ok(disk)
    }
}
