// SPDX-License-Identifier: GPL-2.0

//! What has gone wrong with a volume, over its life.

use super::stored_enum;
use crate::engine::Result;
use crate::platform::Vec;
use core::fmt;

stored_enum! {
    /// A kind of incident.
    Fault {
        /// Pages could not be read.
        Read = 0,
        /// A write failed.
        Write = 1,
        /// A flush failed.
        Flush = 2,
        /// A piece failed its checksum, and could not be rebuilt.
        Checksum = 3,
        /// Parity made up for lost or wrong bytes.
        Rebuilt = 4,
        /// An erase block was taken out of use.
        Retired = 5,
        /// Recovery fell back, as the device had lost writes that it had flushed.
        LostWrites = 6,
        /// The volume stopped writing.
        Stopped = 7,
    }
}

impl Fault {
    /// The name of its count.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Checksum => "checksum",
            Self::Rebuilt => "rebuilt",
            Self::Retired => "retired",
            Self::LostWrites => "lost_writes",
            Self::Stopped => "stopped",
        }
    }
}

/// One fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incident {
    /// Seconds since 1970.
    pub time: i64,
    /// What happened.
    pub fault: Fault,
    /// The logs that were dropped for [`Fault::LostWrites`]. Otherwise the PEB, or 0.
    pub detail: u64,
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (before, after) = match self.fault {
            Fault::Read => ("pages of PEB ", " could not be read"),
            Fault::Write => ("a write to PEB ", " failed"),
            Fault::Flush => return f.write_str("a flush failed"),
            Fault::Checksum => ("checksum mismatch in PEB ", ""),
            Fault::Rebuilt => ("damage in PEB ", " was rebuilt from parity"),
            Fault::Retired => ("PEB ", " was retired"),
            Fault::LostWrites => (
                "the device lost writes that it had flushed; recovery dropped at least ",
                " logs",
            ),
            Fault::Stopped => return f.write_str("the volume stopped writing"),
        };
        write!(f, "{before}{}{after}", self.detail)
    }
}

/// The counts of faults, and the last few.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// A fault has stopped the volume since it was last checked.
    pub needs_check: bool,
    /// The bytes of parity that have been written. They count as padding too.
    pub parity_bytes: u64,
    counts: [u64; Fault::ALL.len()],
    /// The newest is last.
    recent: [Option<Incident>; Self::MAX_RECENT],
}

impl Health {
    /// The most incidents that are kept.
    pub const MAX_RECENT: usize = 8;

    /// How often `fault` has happened.
    pub fn count(&self, fault: Fault) -> u64 {
        self.counts[fault as usize]
    }

    /// The last incidents, oldest first.
    pub fn recent(&self) -> impl Iterator<Item = Incident> + '_ {
        self.recent.iter().flatten().copied()
    }

    /// Counts `incident`, and keeps it.
    pub fn record(&mut self, incident: Incident) {
        let count = &mut self.counts[incident.fault as usize];
        *count = count.saturating_add(1);
        self.keep(incident);
    }

    /// It replaces its like, so that one bad block which is read often does not hide the others.
    fn keep(&mut self, incident: Incident) {
        let is_alike = |old: &Option<Incident>| {
            old.is_some_and(|old| (old.fault, old.detail) == (incident.fault, incident.detail))
        };
        let leaving = self.recent.iter().position(is_alike).unwrap_or(0);
        self.recent.copy_within(leaving + 1.., leaving);
        self.recent[Self::MAX_RECENT - 1] = Some(incident);
    }

    /// The numbers of its note in a checkpoint.
    pub(crate) fn encode(&self) -> Result<Vec<u64>> {
        let counts = self.counts.len() as u64;
        let mut out = Vec::copy_of(&[self.needs_check.into(), self.parity_bytes, counts])?;
        out.extend_from_slice(&self.counts)?;
        for it in self.recent() {
            out.extend_from_slice(&[it.time as u64, it.fault as u64, it.detail])?;
        }
        Ok(out)
    }

    /// Takes what makes sense of such a note. Faults that only a later version knows are dropped.
    pub(crate) fn decode(&mut self, note: &[u64]) {
        let [flags, parity_bytes, counts, rest @ ..] = note else {
            return;
        };
        (self.needs_check, self.parity_bytes) = (flags & 1 == 1, *parity_bytes);
        let (counts, incidents) = rest.split_at((*counts).min(rest.len() as u64) as usize);
        for (count, stored) in self.counts.iter_mut().zip(counts) {
            *count = *stored;
        }
        for fields in incidents.chunks_exact(3) {
            if let Ok(fault) = Fault::decode(fields[1].try_into().unwrap_or(u8::MAX)) {
                let (time, detail) = (fields[0] as i64, fields[2]);
                self.keep(Incident {
                    time,
                    fault,
                    detail,
                });
            }
        }
    }
}
