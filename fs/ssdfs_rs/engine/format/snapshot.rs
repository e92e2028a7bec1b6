// SPDX-License-Identifier: GPL-2.0

//! Snapshots: a tree, by parent ID, of ranges of the clock.
//!
//! Every row of the offset table has the clock at which it was written. A snapshot sees the rows
//! of its own range and of its ancestors', and of those the latest counts.

use super::inode::Timestamp;
use super::record::VERSION_END;
use super::wire::{Reader, Writer};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;

/// The most snapshots, counting deleted ones that others still descend from.
pub const MAX_SNAPSHOTS: usize = 256;
/// The longest name of a snapshot.
pub const MAX_NAME: usize = 64;
/// The parent of a snapshot that has none. IDs count from 1.
pub const NO_PARENT: u32 = 0;

/// One frozen range of the clock.
#[derive(Clone, Copy, Debug)]
pub struct Snapshot {
    /// Never reused, and greater than its parent's.
    pub id: u32,
    /// What it descends from.
    pub parent: u32,
    /// The first version that is its own.
    pub first: u64,
    /// The version after its last.
    pub end: u64,
    /// The b-tree nodes that it had.
    pub nodes: u64,
    /// When it was taken.
    pub time: Timestamp,
    name: [u8; MAX_NAME],
}

/// Whether `name` can name a snapshot. It has to fit in a list of mount options.
pub fn is_valid_name(name: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:+@".contains(byte);
    (1..=MAX_NAME).contains(&name.len()) && name.iter().all(allowed)
}

impl Snapshot {
    /// A snapshot with no name, and with an empty range.
    pub const BLANK: Self = Self {
        id: 0,
        parent: NO_PARENT,
        first: 0,
        end: 0,
        nodes: 0,
        time: Timestamp {
            seconds: 0,
            nanoseconds: 0,
        },
        name: [0; MAX_NAME],
    };

    /// The name. A deleted snapshot has none.
    pub fn name(&self) -> &[u8] {
        self.name.split(|byte| *byte == 0).next().unwrap_or(&[])
    }

    /// Sets the name, cut to its limit.
    pub fn set_name(&mut self, name: &[u8]) {
        self.name = core::array::from_fn(|at| name.get(at).copied().unwrap_or(0));
    }
}

/// All snapshots, and where the live volume hangs among them.
#[derive(Debug, Default)]
pub struct History {
    /// By rising ID.
    pub snapshots: Vec<Snapshot>,
    /// The highest ID that has been used.
    pub last_id: u32,
    /// What the live volume descends from.
    pub live_parent: u32,
    /// The first version that only the live volume sees.
    pub live_first: u64,
}

impl History {
    /// The snapshot `id`.
    pub fn get(&self, id: u32) -> Option<&Snapshot> {
        self.snapshots
            .get(self.snapshots.binary_search_by_key(&id, |it| it.id).ok()?)
    }

    /// Appends this to a checkpoint.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        out.number(self.snapshots.len() as u64)?;
        for it in self.snapshots.iter() {
            for number in [it.id.into(), it.parent.into(), it.first, it.end, it.nodes] {
                out.number(number)?;
            }
            out.relative(0, it.time.seconds as u64)?;
            out.number(it.time.nanoseconds)?;
            out.counted(it.name())?;
        }
        out.number(self.last_id)?;
        out.number(self.live_parent)?;
        out.number(self.live_first)
    }

    /// Decodes it from a checkpoint.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let mut history = Self::default();
        let descends = |history: &Self, parent, first| {
            parent == NO_PARENT
                || history
                    .get(parent)
                    .is_some_and(|parent| parent.end <= first)
        };
        for _ in 0..reader.field(MAX_SNAPSHOTS as u64 + 1, "there are too many snapshots")? {
            let mut it = Snapshot {
                id: reader.number()?,
                parent: reader.number()?,
                first: reader.number()?,
                end: reader.field(VERSION_END, "a snapshot's last version is out of range")?,
                nodes: reader.field(VERSION_END, "a snapshot's count of nodes is out of range")?,
                time: Timestamp {
                    seconds: reader.relative(0)? as i64,
                    nanoseconds: reader
                        .field(1_000_000_000, "a snapshot's time has too many nanoseconds")?
                        as u32,
                },
                ..Snapshot::BLANK
            };
            let name = reader.counted()?;
            ensure(it.id > history.last_id, "a snapshot's ID is out of order")?;
            ensure(
                it.first <= it.end,
                "a snapshot's versions end before they start",
            )?;
            ensure(
                descends(&history, it.parent, it.first),
                "a snapshot's parent is missing, or is not older",
            )?;
            ensure(
                name.is_empty() || is_valid_name(name),
                "a snapshot's name is not valid",
            )?;
            it.set_name(name);
            history.last_id = it.id;
            history.snapshots.push(it)?;
        }
        history.last_id = history.last_id.max(reader.number()?);
        history.live_parent = reader.number()?;
        history.live_first = reader.field(
            VERSION_END,
            "the live volume's first version is out of range",
        )?;
        let sound = descends(&history, history.live_parent, history.live_first);
        ensure(sound, "the live volume descends from no snapshot")?;
        Ok(history)
    }
}
