// SPDX-License-Identifier: GPL-2.0

//! The size that a resize is asked for, and the bytes that this comes to.

use anyhow::{anyhow, ensure, Result};
use ssdfs_common::mkfs::{largest_volume, smallest_volume};
use ssdfs_common::text::{parse_size, Exact, Size};
use ssdfs_core::format::Geometry;

const MIB: u64 = 1 << 20;

/// A size as it was typed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Exactly(u64),
    More(u64),
    Less(u64),
    /// All of the device.
    Max,
    /// The least that the contents fit in.
    Min,
}

impl Goal {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let parsed = match (text, text.split_at_checked(1)) {
            ("max", _) => Ok(Self::Max),
            ("min", _) => Ok(Self::Min),
            (_, Some(("+", rest))) => parse_size(rest).map(Self::More),
            (_, Some(("-", rest))) => parse_size(rest).map(Self::Less),
            _ => parse_size(text).map(Self::Exactly),
        };
        parsed.or(Err(
            "give a size as in 512M or 2GiB, a change as in +64M or -64M, max or min",
        ))
    }

    /// The bytes that it names, unless the device or the contents decide those.
    pub fn bytes(self, geometry: &Geometry) -> Option<u64> {
        match self {
            Self::Exactly(size) => Some(size),
            Self::More(more) => Some(geometry.size().saturating_add(more)),
            Self::Less(less) => Some(geometry.size().saturating_sub(less)),
            Self::Max | Self::Min => None,
        }
    }
}

/// The size to ask for, where `room` is the most that there is.
pub fn choose(wanted: Option<u64>, room: u64, stride: u64) -> Result<u64> {
    let (least, most) = (smallest_volume(stride), largest_volume(stride));
    let size = wanted.unwrap_or(room.min(most));
    ensure!(
        size <= room,
        "the device has only {}: enlarge it, or its partition, first",
        Size(room)
    );
    ensure!(
        (least..=most).contains(&size),
        "with erase blocks of {}, give a size from {} to {}{}",
        Size(stride),
        Size(least),
        Size(most),
        if size > most {
            ", or make the image with 'mkfs.ssdfs_rs --grow-to'"
        } else {
            ""
        }
    );
    Ok(size)
}

/// The error for a `size` that is less than the `needed` one. An older module does not tell that.
pub fn too_full(size: u64, needed: Option<u64>, geometry: &Geometry) -> anyhow::Error {
    let advice = match needed.map(|it| it.next_multiple_of(MIB).min(geometry.size())) {
        Some(enough) if enough > size => format!("give at least {}", Exact(enough)),
        _ => "give a larger size".into(),
    };
    anyhow!(
        "its contents do not fit in {}: delete files or snapshots, or {advice}",
        Size(size)
    )
}
