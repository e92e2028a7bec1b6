// SPDX-License-Identifier: GPL-2.0

//! Reading from a device straight into folios.

use super::{LockedFolio, BLOCK_SIZE};
use crate::linux::block::{BlockDevice, IoSpace, Memory};
use crate::linux::task::NoFsScope;
use kernel::{alloc::flags::__GFP_NOWARN, prelude::*};

/// Blocks that follow each other on a device.
pub(crate) struct DeviceRange {
    /// The first byte.
    pub offset: u64,
    /// Their number.
    pub blocks: usize,
    /// Where the first goes in the file. With none they are read only to join their neighbours.
    pub position: Option<u64>,
}

/// A part of a [`DeviceRange`] that goes to one place.
struct Part {
    offset: u64,
    length: usize,
    /// Which folio, and where in it. With none, where among the gaps.
    folio: Option<usize>,
    start: usize,
}

/// Cuts `ranges` at the ends of `folios`, and returns the parts with the length of the gaps. Fails
/// unless each block has a folio that is not up to date.
fn cut(
    folios: &[LockedFolio<'_>],
    ranges: impl ExactSizeIterator<Item = DeviceRange>,
) -> Result<(KVVec<Part>, usize)> {
    let flags = GFP_KERNEL | __GFP_NOWARN;
    let mut parts = KVVec::with_capacity(ranges.len() + folios.len() - 1, flags)?;
    let mut gaps = 0_usize;
    for DeviceRange {
        mut offset,
        blocks,
        mut position,
    } in ranges
    {
        let mut left = blocks.checked_mul(BLOCK_SIZE).ok_or(EINVAL)?;
        while left > 0 {
            let (folio, start, length) = match &mut position {
                Some(at) => {
                    let nth = folios.partition_point(|folio| folio.bytes().end <= *at);
                    let folio = folios.get(nth).filter(|it| !it.is_uptodate());
                    let bytes = folio.ok_or(EINVAL)?.bytes();
                    if !bytes.contains(at) || *at % BLOCK_SIZE as u64 != 0 {
                        return Err(EINVAL);
                    }
                    let (start, length) = (*at - bytes.start, left.min((bytes.end - *at) as usize));
                    *at += length as u64;
                    (Some(nth), start as usize, length)
                }
                None => {
                    let start = gaps;
                    gaps = gaps.checked_add(left).ok_or(EINVAL)?;
                    (None, start, left)
                }
            };
            parts.push(
                Part {
                    offset,
                    length,
                    folio,
                    start,
                },
                flags,
            )?;
            (offset, left) = (offset.saturating_add(length as u64), left - length);
        }
    }
    Ok((parts, gaps))
}

/// Submits the reads of all `ranges` into `folios`, which ascend, and waits for them. Then it shows
/// `check` each block with its position, in order, and those that pass count as filled.
pub(crate) fn read_in_place(
    device: &BlockDevice,
    folios: &mut [LockedFolio<'_>],
    ranges: impl ExactSizeIterator<Item = DeviceRange>,
    mut check: impl FnMut(u64, &[u8]) -> bool,
) -> Result {
    if folios.is_empty() {
        return Err(EINVAL);
    }
    let _scope = NoFsScope::enter();
    let (parts, gaps) = cut(folios, ranges)?;
    // Each gap has memory of its own, as a device that verifies what it reads does that in place.
    let mut gaps = IoSpace::new(gaps, GFP_KERNEL | __GFP_NOWARN)?;
    let (gap_memory, _) = gaps.raw_parts();
    for part in parts.iter() {
        if let Some(nth) = part.folio {
            folios[nth].unfill(part.start..part.start + part.length);
        }
    }
    let memory = parts.iter().map(|part| {
        let memory = match part.folio {
            Some(nth) => Memory::Folio(folios[nth].as_raw(), part.start),
            None => Memory::Kernel(gap_memory.wrapping_add(part.start)),
        };
        (part.offset, memory, part.length)
    });
    // SAFETY: Each part is whole blocks within the gaps' memory or its folio. That is locked and not
    // up to date, so nobody else looks at it.
    unsafe { device.read_scattered(memory)? };
    for part in parts.iter() {
        if let Some(nth) = part.folio {
            // SAFETY: The read has initialized these blocks.
            unsafe { folios[nth].fill_if(part.start..part.start + part.length, &mut check) };
        }
    }
    Ok(())
}
