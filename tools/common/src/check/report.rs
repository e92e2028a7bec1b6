// SPDX-License-Identifier: GPL-2.0

//! What a check found.

use crate::text::Size;
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt;

/// A report lists this many problems, and counts the rest.
const MAX_LISTED: usize = 1000;

/// What is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The volume cannot be opened, or damage hides changes that were synced.
    Recovery,
    /// The offset table cannot be read, or contradicts itself or the mapping table.
    Table,
    /// A log cannot be read, though pieces in it are live.
    Log,
    /// A b-tree cannot be read, or has a malformed record.
    Tree,
    /// Contents are missing, or fail their checksum.
    Data,
    /// A block has owners that cannot share it.
    Overlap,
    /// A name leads nowhere, or an inode cannot be reached.
    Name,
    /// A stored count is not what was counted.
    Count,
    /// Blocks that nothing owns are kept.
    Leak,
}

impl Kind {
    fn is_harmless(self) -> bool {
        matches!(self, Self::Count | Self::Leak | Self::Log)
    }
}

/// One inconsistency.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    /// Its kind.
    pub kind: Kind,
    /// The snapshot that has it, unless the live volume has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<String>,
    /// The inode that it touches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inode: Option<u64>,
    /// A path of that inode, escaped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// What was found.
    pub message: String,
}

/// The outcome of a check.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// The first thousand problems.
    pub problems: Vec<Problem>,
    /// The number of further ones.
    pub unlisted: u64,
    /// The kinds of them all.
    pub kinds: BTreeSet<Kind>,
    /// The snapshots that have any but harmless ones.
    pub damaged_snapshots: BTreeSet<String>,
    /// The first thousand losses that a repair has marked. They read as I/O errors until they are
    /// overwritten or deleted, and are no problems any more.
    pub lost: Vec<Problem>,
    /// What any read-write mount sees to, such as a spare copy that a power cut has torn.
    pub notes: Vec<String>,
    /// The logs that recovery drops, if the device has lost writes that it had flushed.
    pub dropped_logs: Option<u64>,
    /// Whether a fault has marked the volume for a check.
    pub needs_check: bool,
    /// The erase blocks that do not match their parity, if that was tested.
    pub unsound_pebs: Vec<u32>,
    /// The number of those, and of all others that parity is not known to cover.
    pub exposed_pebs: u32,
    /// The inodes of the live volume.
    pub inodes: u64,
    /// The snapshots.
    pub snapshots: u64,
    /// The bytes charged for all blocks.
    pub used_bytes: u64,
    /// The bytes that can be filled.
    pub capacity_bytes: u64,
    /// Whether the volume holds more than that and its reserves allow. No repair changes it.
    pub is_overfull: bool,
    /// The snapshots that have any problem, harmless or not.
    #[serde(skip)]
    pub(crate) faulty_snapshots: BTreeSet<String>,
    #[serde(skip)]
    live_kinds: BTreeSet<Kind>,
    /// The snapshot that is being checked.
    #[serde(skip)]
    pub(super) snapshot: Option<String>,
}

impl Report {
    /// Whether no problem was found.
    pub fn is_clean(&self) -> bool {
        self.kinds.is_empty() && !self.is_overfull
    }

    /// Whether a repair would change only bookkeeping, and lose no name, byte or snapshot.
    pub fn is_harmless(&self) -> bool {
        self.kinds.iter().all(|kind| kind.is_harmless())
    }

    /// The kinds of the problems, listed or not, that are not a snapshot's.
    pub fn live_kinds(&self) -> &BTreeSet<Kind> {
        &self.live_kinds
    }

    /// Records a problem.
    pub fn add(&mut self, kind: Kind, inode: Option<u64>, message: impl fmt::Display) {
        self.kinds.insert(kind);
        if self.snapshot.is_none() {
            self.live_kinds.insert(kind);
        }
        self.faulty_snapshots.extend(self.snapshot.clone());
        if !kind.is_harmless() {
            self.damaged_snapshots.extend(self.snapshot.clone());
        }
        if self.problems.len() == MAX_LISTED {
            self.unlisted += 1;
            return;
        }
        self.problems.push(self.problem(kind, inode, message));
    }

    /// Records a loss that a repair has marked.
    pub(super) fn add_loss(&mut self, kind: Kind, inode: Option<u64>, message: impl fmt::Display) {
        if self.lost.len() < MAX_LISTED {
            self.lost.push(self.problem(kind, inode, message));
        }
    }

    /// Takes back the problems since `before`, which follow from nodes that a snapshot is known to
    /// have lost. Those that say what the nodes held become losses.
    pub(super) fn excuse_since(&mut self, before: Self) {
        let found = std::mem::replace(self, before);
        self.lost = found.lost;
        let since = &found.problems[self.problems.len()..];
        for it in since.iter().filter(|it| it.kind == Kind::Tree) {
            self.add_loss(it.kind, it.inode, &it.message);
        }
        // With part of it unknown, nothing shows that the rest is what was taken.
        self.faulty_snapshots.extend(self.snapshot.clone());
    }

    fn problem(&self, kind: Kind, inode: Option<u64>, message: impl fmt::Display) -> Problem {
        Problem {
            kind,
            snapshot: self.snapshot.clone(),
            inode,
            path: None,
            message: message.to_string(),
        }
    }

    /// Records a problem if a stored count is wrong.
    pub(super) fn compare(&mut self, inode: Option<u64>, what: &str, stored: u64, counted: u64) {
        if stored != counted {
            self.add(
                Kind::Count,
                inode,
                format_args!("{what} is {stored}, and should be {counted}"),
            );
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(snapshot) = &self.snapshot {
            write!(f, "snapshot {snapshot}: ")?;
        }
        match (self.inode, &self.path) {
            (Some(inode), Some(path)) => write!(f, "{path} (inode {inode}): ")?,
            (Some(inode), None) => write!(f, "inode {inode}: ")?,
            _ => {}
        }
        f.write_str(&self.message)
    }
}

/// The problems, the losses and the notes, a line each.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problems
            .iter()
            .try_for_each(|problem| writeln!(f, "{problem}"))?;
        if self.unlisted > 0 {
            writeln!(f, "and {} more problems", self.unlisted)?;
        }
        self.lost
            .iter()
            .try_for_each(|loss| writeln!(f, "lost: {loss}"))?;
        if self.is_overfull {
            let (used, capacity) = (Size(self.used_bytes), Size(self.capacity_bytes));
            writeln!(
                f,
                "{used} are used, which is above the capacity of {capacity}"
            )?;
        }
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "note: {note}"))
    }
}
