// SPDX-License-Identifier: GPL-2.0

//! Removing the spare superblocks of what a device held before.
//!
//! A checker that finds one restores its file system over the new volume. They are looked for where
//! the defaults put them, as the first superblock may be gone, and wherever one that is found says.
//! Only a page that has one is written.

use crate::Disk;
use ssdfs_core::format::PAGE_SIZE;
use ssdfs_core::Device;
use std::collections::HashSet;
use std::{io, iter};

const PAGE: u64 = PAGE_SIZE as u64;
const SECTOR: u64 = 512;
const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// How one format spreads its superblocks.
struct Format {
    /// Its offset in a superblock, and its bytes.
    magic: (usize, &'static [u8]),
    /// Where the first superblock is. wipefs takes only its magic number, so it is read regardless.
    first: u64,
    /// Where the others usually are, on a device of this size.
    usual: fn(u64) -> Vec<u64>,
    /// Where a superblock of at least a sector says that they are, on a device of this size.
    stated: fn(&[u8], u64) -> Vec<u64>,
}

const FORMATS: &[Format] = &[
    Format {
        magic: (56, b"\x53\xef"),
        first: KIB,
        usual: ext_usual,
        stated: ext_stated,
    },
    Format {
        magic: (0, b"XFSB"),
        first: 0,
        usual: xfs_usual,
        stated: xfs_stated,
    },
    Format {
        magic: (64, b"_BHRfS_M"),
        first: 64 * KIB,
        usual: |_| vec![64 * MIB, 256 * GIB],
        stated: |_, _| Vec::new(),
    },
    Format {
        magic: (0, b"OCFSV2"),
        first: 8 * KIB,
        usual: |_| (0..6).map(|nth| GIB << (2 * nth)).collect(),
        stated: |_, _| Vec::new(),
    },
    // The rest keep theirs at their end, which need not be the device's any more.
    Format {
        magic: (0, b"EFI PART"),
        first: SECTOR,
        usual: |_| Vec::new(),
        stated: |header, _| vec![little(&header[32..40]).saturating_mul(SECTOR)],
    },
    Format {
        magic: (0, b"EFI PART"),
        first: PAGE,
        usual: |_| Vec::new(),
        stated: |header, _| vec![little(&header[32..40]).saturating_mul(PAGE)],
    },
    Format {
        magic: (3, b"NTFS    "),
        first: 0,
        usual: |_| Vec::new(),
        stated: |boot, _| vec![little(&boot[40..48]).saturating_mul(little(&boot[11..13]))],
    },
    // nilfs2.
    Format {
        magic: (6, b"\x34\x34"),
        first: KIB,
        usual: |_| Vec::new(),
        stated: |it, _| vec![(little(&it[32..40]) / PAGE * PAGE).saturating_sub(PAGE)],
    },
    // bcachefs, whose list of them is in the sector before the first.
    Format {
        magic: (24, b"\xc6\x85\x73\xf6"),
        first: PAGE - SECTOR,
        usual: |_| Vec::new(),
        stated: |list, _| {
            let sectors = list[24..SECTOR as usize].chunks(8).map(little);
            let sectors = sectors.take(list[18].into());
            sectors.map(|it| it.saturating_mul(SECTOR)).collect()
        },
    },
];

fn little(bytes: &[u8]) -> u64 {
    let bytes = bytes.iter().rev();
    bytes.fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn big(bytes: &[u8]) -> u64 {
    let bytes = bytes.iter();
    bytes.fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The block groups of ext2 that have a superblock, unless all have.
fn sparse_groups() -> impl Iterator<Item = u64> {
    let powers = |base| iter::successors(Some(1_u32), move |it| it.checked_mul(base));
    [3, 5, 7].into_iter().flat_map(powers).map(u64::from)
}

/// A group has as many blocks as one block has bits, up to a limit. Those of 1 KiB start at 1.
fn ext_usual(_size: u64) -> Vec<u64> {
    let offsets = (0..=6).map(|shift| KIB << shift).flat_map(|block| {
        let (group, start) = ((8 * block).min(65528) * block, u64::from(block == KIB));
        sparse_groups().map(move |nth| nth.saturating_mul(group).saturating_add(start * KIB))
    });
    offsets.collect()
}

fn ext_stated(superblock: &[u8], size: u64) -> Vec<u64> {
    const SPARSE_SUPER: u64 = 1;
    let field = |at: usize| superblock.get(at..at + 4).map_or(0, little);
    let (first_block, block_shift, group_blocks) = (field(20), field(24), field(32));
    if first_block > 1 || block_shift > 6 || group_blocks < 256 {
        return Vec::new();
    }
    let block = KIB << block_shift;
    let count = size / (group_blocks * block) + 1;
    let groups: Vec<_> = if field(100) & SPARSE_SUPER == 0 {
        (1..count).collect()
    } else {
        // `sparse_super2` names its two groups.
        sparse_groups().chain([field(588), field(592)]).collect()
    };
    let groups = groups.into_iter().filter(|nth| *nth < count);
    groups
        .map(|nth| (first_block + nth * group_blocks) * block)
        .collect()
}

/// The second allocation group, where they share the device evenly or have the largest size.
fn xfs_usual(size: u64) -> Vec<u64> {
    let even = (2..=128).map(|groups| (size / PAGE).div_ceil(groups) * PAGE);
    even.chain([1024 * GIB - PAGE]).collect()
}

fn xfs_stated(superblock: &[u8], size: u64) -> Vec<u64> {
    let field = |at: usize| big(&superblock[at..at + 4]);
    let (block, group_blocks, groups) = (field(4), field(84), field(88));
    let group = block * group_blocks;
    if !block.is_power_of_two() || group < 16 * MIB {
        return Vec::new();
    }
    (1..groups.min(size / group + 1))
        .map(|nth| nth * group)
        .collect()
}

/// The bytes from `offset` to the end of its page, if that can be read.
fn read(disk: &Disk, offset: u64) -> Option<Vec<u8>> {
    let (start, mut page) = (offset / PAGE * PAGE, vec![0; PAGE_SIZE]);
    let is_inside = offset % SECTOR == 0 && start < disk.size() / PAGE * PAGE;
    (is_inside && disk.read_at(start, &mut page).is_ok())
        .then(|| page.split_off((offset - start) as usize))
}

impl Format {
    fn find(&self, disk: &Disk) -> Vec<u64> {
        let stated = |superblock: &[u8]| (self.stated)(superblock, disk.size());
        let mut pending = (self.usual)(disk.size());
        pending.extend(read(disk, self.first).map_or(Vec::new(), |it| stated(&it)));
        let (mut seen, mut found) = (HashSet::new(), Vec::new());
        // All the copies of one file system say the same, so a copy that was listed is not asked.
        let mut listed = HashSet::new();
        while let Some(offset) = pending.pop() {
            let superblock = seen.insert(offset).then(|| read(disk, offset)).flatten();
            let (at, magic) = self.magic;
            let Some(superblock) = superblock.filter(|it| it[at..].starts_with(magic)) else {
                continue;
            };
            found.push(offset);
            if !listed.contains(&offset) {
                let others = stated(&superblock);
                listed.extend(others.iter().copied());
                pending.extend(others);
            }
        }
        found
    }
}

/// Zeroes each page that has a spare superblock. The first ones must not have been wiped yet.
pub fn wipe(disk: &Disk) -> io::Result<()> {
    let found: Vec<_> = FORMATS.iter().flat_map(|it| it.find(disk)).collect();
    let mut pages = found.into_iter().map(|offset| offset / PAGE * PAGE);
    pages.try_for_each(|page| disk.wipe(page, PAGE))
}
