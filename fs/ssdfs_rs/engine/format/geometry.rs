// SPDX-License-Identifier: GPL-2.0

//! How a device is divided into physical erase blocks.

use super::{Peb, PAGE_SIZE};
use crate::engine::{Error, Result};

const PAGE: u64 = PAGE_SIZE as u64;
const MIB: u64 = 1 << 20;

/// The smallest volume.
pub const MIN_VOLUME_SIZE: u64 = 32 * MIB;
/// The smallest erase block.
pub const MIN_PEB_SIZE: u64 = 128 * 1024;
/// The largest erase block.
pub const MAX_PEB_SIZE: u64 = 2048 * MIB;
/// The fewest erase blocks. The collector's reserve would take most of a volume with fewer.
pub const MIN_PEBS: u32 = 48;
/// The most erase blocks.
pub const MAX_PEBS: u32 = 1 << 20;
/// The erase blocks at the start of the device that hold an anchor each.
pub const ANCHOR_PEBS: u32 = 2;

/// The shape of a zoned device.
#[derive(Clone, Copy, Debug)]
pub struct Zones {
    /// Bytes from one zone to the next.
    pub size: u64,
    /// Bytes that can be written in a zone.
    pub capacity: u64,
    /// The lower of the limits on open and active zones, or `u32::MAX`.
    pub max_active: u32,
}

/// The erase blocks of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Bytes from one erase block to the next.
    pub stride: u64,
    /// Bytes that can be written in each. Only a zone has fewer than the stride.
    pub peb_size: u64,
    /// How far into one of the device's erase blocks the volume starts. The first PEB is short
    /// by as much, so that the others are aligned.
    pub shift: u64,
    /// The number of erase blocks.
    pub pebs: u32,
}

impl Geometry {
    /// Divides `size` bytes that start at byte `start` of the whole device.
    ///
    /// Unless the zones or `peb_size` decide it, an erase block is about a 512th of the volume,
    /// from 128 KiB to 4 MiB, and larger where there would be over 32,768 of them.
    pub fn plan(
        size: u64,
        peb_size: Option<u64>,
        zones: Option<Zones>,
        start: u64,
    ) -> Result<Self> {
        if size < MIN_VOLUME_SIZE {
            return Err(Error::Invalid(
                "the device is too small: a volume needs 32 MiB",
            ));
        }
        let suited = (1 << (size / 512).ilog2()).clamp(MIN_PEB_SIZE, 4 * MIB);
        let suited = suited.max(size.div_ceil(32768).next_power_of_two().min(MAX_PEB_SIZE));
        let stride = zones.map(|zones| zones.size).or(peb_size).unwrap_or(suited);
        if peb_size.is_some_and(|wanted| wanted != stride) {
            return Err(Error::Invalid(
                "on a zoned device the erase block is the zone",
            ));
        }
        check_stride(stride)?;
        // Pages of a misaligned partition straddle the device's pages whatever is done here.
        let shift = if zones.is_some() {
            0
        } else {
            start % stride.max(1) / PAGE * PAGE
        };
        let geometry = Self {
            stride,
            peb_size: zones.map_or(stride, |zones| zones.capacity / PAGE * PAGE),
            shift,
            pebs: 0,
        };
        geometry.resized(size)
    }

    /// The same erase blocks, as many as `size` bytes hold.
    pub fn resized(self, size: u64) -> Result<Self> {
        let pebs = (size.saturating_add(self.shift) / self.stride.max(1))
            .try_into()
            .unwrap_or(u32::MAX);
        Self { pebs, ..self }.checked()
    }

    /// Checks every field.
    pub fn checked(self) -> Result<Self> {
        check_stride(self.stride)?;
        let fits =
            (MIN_PEB_SIZE..=self.stride).contains(&self.peb_size) && self.shift < self.peb_size;
        if !fits || (self.peb_size | self.shift) & (PAGE - 1) != 0 {
            return Err(Error::Invalid(
                "an erase block needs at least 128 KiB, in whole pages",
            ));
        }
        match self.pebs {
            ..MIN_PEBS => Err(Error::Invalid(
                "a volume needs 48 erase blocks: make them smaller",
            )),
            MIN_PEBS..=MAX_PEBS => Ok(self),
            _ => Err(Error::Invalid(
                "a volume has at most 1,048,576 erase blocks: make them larger",
            )),
        }
    }

    /// The bytes of the device that the volume takes.
    pub fn size(&self) -> u64 {
        u64::from(self.pebs) * self.stride - self.shift
    }

    /// The pages that can be written in an erase block.
    pub fn peb_pages(&self) -> u32 {
        ((self.peb_size / PAGE) as u32).max(1)
    }

    /// Where writing starts in `peb`. Anchors are at multiples of the stride, to be found.
    pub fn offset(&self, peb: Peb) -> u64 {
        u64::from(peb.0) * self.stride - if peb.0 < ANCHOR_PEBS { 0 } else { self.shift }
    }

    /// The offset and the length of all of `peb`.
    pub fn span(&self, peb: Peb) -> (u64, u64) {
        let start = (u64::from(peb.0) * self.stride).saturating_sub(self.shift);
        (
            start,
            u64::from(peb.0 + 1) * self.stride - self.shift - start,
        )
    }
}

/// Every erase block size, rising: powers of two, and three times those for three-bit cells.
pub fn strides() -> impl Iterator<Item = u64> {
    let powers = (MIN_PEB_SIZE.ilog2()..=MAX_PEB_SIZE.ilog2()).map(|shift| 1 << shift);
    powers
        .flat_map(|size| [size, size / 2 * 3])
        .filter(|size| *size <= MAX_PEB_SIZE)
}

fn check_stride(stride: u64) -> Result<()> {
    if strides().any(|allowed| allowed == stride) {
        return Ok(());
    }
    Err(Error::Invalid(
        "an erase block is 128 KiB to 2 GiB, and a power of two or three times one",
    ))
}
