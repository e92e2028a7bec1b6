// SPDX-License-Identifier: GPL-2.0

//! The partition table of a whole-card dump. It is not trusted, and the dump may be short.

use super::Disk;
use anyhow::{anyhow, bail, ensure, Context, Result};
use gptman::GPTHeader;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::Device;
use std::io::Cursor;
use std::ops::Range;

const PAGE: u64 = PAGE_SIZE as u64;
/// A dump does not say how large its card's sectors were.
const SECTORS: [u64; 2] = [512, 4096];
const GPT_MAGIC: &[u8] = b"EFI PART";
const GPT_ENTRY_BYTES: u32 = 128;
/// Far more than any partitioner makes. They bound the work on a hostile table.
const MAX_GPT_ENTRIES: u32 = 16384;
const MAX_LOGICAL_PARTITIONS: u32 = 256;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0f, 0x85];
const PROTECTIVE_TYPE: u8 = 0xee;

/// One partition.
pub(super) struct Partition {
    /// As Linux numbers it.
    pub number: u32,
    pub bytes: Range<u64>,
    /// What a GPT calls it.
    pub name: String,
}

/// Reads whole pages, as a device takes no less than a sector.
fn read(disk: &Disk, offset: u64, len: u64) -> Result<Vec<u8>> {
    let end = offset.saturating_add(len);
    ensure!(
        end <= disk.size(),
        "a part of it is past the end, at byte {offset}"
    );
    let start = offset / PAGE * PAGE;
    let mut pages = vec![0; (end.next_multiple_of(PAGE).min(disk.size()) - start) as usize];
    disk.read_at(start, &mut pages)?;
    Ok(pages[(offset - start) as usize..][..len as usize].into())
}

/// The partitions of the GPT whose header is at `offset`, if one is there.
fn gpt_at(disk: &Disk, offset: u64, sector: u64) -> Option<Result<Vec<Partition>>> {
    let header = read(disk, offset, SECTORS[0]).ok()?;
    header.starts_with(GPT_MAGIC).then(|| {
        let mut header = GPTHeader::read_from(&mut Cursor::new(header))?;
        let (count, size) = (
            header.number_of_partition_entries,
            header.size_of_partition_entry,
        );
        // The crate allocates and asserts by these two.
        ensure!(
            size == GPT_ENTRY_BYTES && count <= MAX_GPT_ENTRIES,
            "it claims {count} entries of {size} bytes"
        );
        let start = std::mem::take(&mut header.partition_entry_lba).saturating_mul(sector);
        let mut entries = read(disk, start, u64::from(count * size))?;
        // It reads a little past each entry, and so past the last.
        entries.extend([0; GPT_ENTRY_BYTES as usize]);
        let entries = header.read_partitions(&mut Cursor::new(entries), sector)?;
        let used = (1..).zip(entries).filter(|(_, entry)| entry.is_used());
        used.map(|(number, entry)| {
            let end = entry
                .ending_lba
                .checked_add(1)
                .and_then(|it| it.checked_mul(sector));
            let end = end.filter(|_| entry.starting_lba <= entry.ending_lba);
            let end = end.ok_or_else(|| anyhow!("partition {number} has impossible bounds"))?;
            Ok(Partition {
                number,
                bytes: entry.starting_lba * sector..end,
                name: entry.partition_name.as_str().into(),
            })
        })
        .collect()
    })
}

/// The first GPT that is sound, of the main one and its copy, or else what is wrong with the first.
fn gpt(disk: &Disk) -> Option<Result<Vec<Partition>>> {
    let main = SECTORS.map(|sector| (sector, sector));
    let copy = SECTORS.map(|sector| ((disk.size() / sector).saturating_sub(1) * sector, sector));
    let found = main.into_iter().chain(copy);
    let found = found.filter_map(|(offset, sector)| gpt_at(disk, offset, sector));
    found.reduce(|first, next| first.or_else(|error| next.or(Err(error))))
}

/// One entry of a DOS table, in sectors.
#[derive(Clone, Copy)]
struct DosEntry {
    kind: u8,
    start: u64,
    len: u64,
}

impl DosEntry {
    fn is_used(&self) -> bool {
        self.kind != 0 && self.len > 0
    }

    fn is_extended(&self) -> bool {
        self.is_used() && EXTENDED_TYPES.contains(&self.kind)
    }

    fn partition(&self, number: u32, base: u64, sector: u64) -> Partition {
        let start = base + self.start;
        Partition {
            number,
            bytes: start * sector..(start + self.len) * sector,
            name: String::new(),
        }
    }
}

/// The four entries of the table at `offset`, if one is there.
fn dos_entries(disk: &Disk, offset: u64) -> Result<Option<[DosEntry; 4]>> {
    let sector = read(disk, offset, SECTORS[0])?;
    let entries: [_; 4] = std::array::from_fn(|nth| &sector[446 + 16 * nth..][..16]);
    // A boot sector ends the same way, and has code where the flags would be.
    let is_table = sector.ends_with(b"\x55\xaa") && entries.iter().all(|it| it[0] & 0x7f == 0);
    let number = |it: &[u8]| u64::from(u32::from_le_bytes([it[0], it[1], it[2], it[3]]));
    Ok(is_table.then(|| {
        entries.map(|it| DosEntry {
            kind: it[4],
            start: number(&it[8..]),
            len: number(&it[12..]),
        })
    }))
}

/// Follows the chain of tables in an extended partition, as far as a short dump has it.
fn logical(disk: &Disk, extended: DosEntry, sector: u64) -> Result<Vec<Partition>> {
    let (mut found, mut at) = (Vec::new(), extended.start);
    for _ in 0..MAX_LOGICAL_PARTITIONS {
        let is_there = (at + 1) * sector <= disk.size();
        let entries = is_there
            .then(|| dos_entries(disk, at * sector))
            .transpose()?;
        let Some([own, next, ..]) = entries.flatten() else {
            return Ok(found);
        };
        if own.is_used() {
            found.push(own.partition(5 + found.len() as u32, at, sector));
        }
        if !next.is_extended() {
            return Ok(found);
        }
        at = extended.start + next.start;
    }
    bail!("its chain of logical partitions has no end")
}

fn dos(disk: &Disk, entries: [DosEntry; 4]) -> Result<Vec<Partition>> {
    let sector = disk.limits().sector_size.max(SECTORS[0]);
    let primary = (1..)
        .zip(entries)
        .filter(|(_, it)| it.is_used() && !it.is_extended());
    let mut found = Vec::from_iter(primary.map(|(number, it)| it.partition(number, 0, sector)));
    if let Some(extended) = entries.into_iter().find(DosEntry::is_extended) {
        found.extend(logical(disk, extended, sector)?);
    }
    Ok(found)
}

/// The partitions of `disk`. There are none if it has no table.
pub(super) fn list(disk: &Disk) -> Result<Vec<Partition>> {
    if disk.size() < SECTORS[0] {
        return Ok(Vec::new());
    }
    let entries = dos_entries(disk, 0)?;
    let is_protective = entries
        .iter()
        .flatten()
        .any(|it| it.kind == PROTECTIVE_TYPE);
    // As in Linux, a GPT that a DOS table has replaced does not count.
    if let Some(entries) = entries.filter(|it| !is_protective && it.iter().any(DosEntry::is_used)) {
        return dos(disk, entries).context("its DOS partition table is damaged");
    }
    let found = gpt(disk).or(is_protective.then(|| Err(anyhow!("both headers are lost"))));
    let found = found.unwrap_or(Ok(Vec::new()));
    found.context("its GPT partition table is damaged")
}
