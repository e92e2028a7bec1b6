// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status`: what protects a volume, and what has gone wrong with it.

use crate::uapi;
use serde::Serialize;
use ssdfs_common::text::Size;
use ssdfs_core::Fault;
use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

/// The first second of the year 10000, which has no date in RFC 3339.
const END_OF_DATES: u64 = 253_402_300_800;

#[derive(Serialize)]
struct Incident {
    time: i64,
    fault: &'static str,
    detail: u64,
    message: String,
}

impl Incident {
    /// A newer module may know more kinds.
    fn of(given: &uapi::Incident) -> Option<Self> {
        let (time, detail) = (given.seconds, given.detail);
        let fault = Fault::decode(given.fault.try_into().ok()?).ok()?;
        let incident = ssdfs_core::Incident {
            time,
            fault,
            detail,
        };
        Some(Self {
            time,
            fault: fault.name(),
            detail,
            message: incident.to_string(),
        })
    }

    fn date(&self) -> String {
        match u64::try_from(self.time) {
            Ok(seconds @ 1..END_OF_DATES) => {
                let time = UNIX_EPOCH + Duration::from_secs(seconds);
                humantime::format_rfc3339_seconds(time).to_string()
            }
            _ => "time unknown".into(),
        }
    }
}

#[derive(Serialize)]
pub struct Health {
    pub needs_check: bool,
    /// Whether the device has ever lost writes that it had flushed.
    pub loses_writes: bool,
    /// Whether the next read-write mount will count another such loss.
    fell_back: bool,
    parity_width_bytes: u32,
    parity_bytes: u64,
    raid_members: Option<u32>,
    aligned: bool,
    pub exposed_pebs: u32,
    pub faults: BTreeMap<&'static str, u64>,
    incidents: Vec<Incident>,
}

impl From<uapi::Health> for Health {
    fn from(given: uapi::Health) -> Self {
        let has = |flag| given.flags & flag != 0;
        let names = Fault::ALL.iter().map(|fault| fault.name());
        let incidents = given.incidents.iter().take(given.incident_count as usize);
        let losses = given.faults[Fault::LostWrites as usize];
        Self {
            needs_check: has(uapi::HEALTH_NEEDS_CHECK),
            loses_writes: losses > 0 || has(uapi::HEALTH_FELL_BACK),
            fell_back: has(uapi::HEALTH_FELL_BACK),
            parity_width_bytes: given.parity_width,
            parity_bytes: given.parity_bytes,
            raid_members: Some(given.raid_members).filter(|members| *members > 0),
            aligned: has(uapi::HEALTH_ALIGNED),
            exposed_pebs: given.exposed_pebs,
            faults: names.zip(given.faults).collect(),
            incidents: incidents.filter_map(Incident::of).collect(),
        }
    }
}

impl Health {
    /// The lines that ask for action.
    pub fn warn(&self, f: &mut fmt::Formatter<'_>, device: &str) -> fmt::Result {
        if self.needs_check {
            let advice = "A fault has stopped it: run fsck.ssdfs_rs -p when unmounted";
            writeln!(f, "NEEDS CHECK   {advice}")?;
        }
        if self.loses_writes {
            let losses =
                self.faults[Fault::LostWrites.name()].saturating_add(self.fell_back.into());
            let cuts = if losses == 1 { "cut" } else { "cuts" };
            let what = "has lost writes that it had flushed";
            writeln!(f, "BAD DEVICE    {device} {what}, at {losses} power {cuts}")?;
        }
        Ok(())
    }

    fn parity(&self) -> String {
        let (width, written) = (
            Size(self.parity_width_bytes.into()),
            Size(self.parity_bytes),
        );
        let exposed = format!(
            "{written} written, exposed erase blocks: {}",
            self.exposed_pebs
        );
        match self.raid_members {
            _ if width.0 == 0 => "off".into(),
            None => format!("{width} wide, {exposed}"),
            Some(members) => format!("RAID of {members} x {width}, {exposed}"),
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Parity        {}", self.parity())?;
        let which = if self.aligned { "all" } else { "large" };
        writeln!(f, "Alignment     {which} logs end on 16 KiB")?;
        let counts = Fault::ALL.iter().filter_map(|fault| {
            let count = self.faults[fault.name()];
            (count > 0).then(|| format!("{} {count}", fault.name().replace('_', " ")))
        });
        match Vec::from_iter(counts).join(", ").as_str() {
            "" => writeln!(f, "Faults        none"),
            counts => writeln!(f, "Faults        {counts}"),
        }?;
        let mut incidents = self.incidents.iter();
        incidents.try_for_each(|it| writeln!(f, "  {:<20}  {}", it.date(), it.message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use zerocopy::FromZeros;

    #[test]
    fn shows_what_it_can_of_any_incidents() {
        let mut given = uapi::Health::new_zeroed();
        given.incident_count = u32::MAX;
        given.incidents.iter_mut().for_each(|it| it.fault = 256);
        for (incident, seconds) in given.incidents.iter_mut().zip([86_400, i64::MAX, -1]) {
            (incident.seconds, incident.fault) = (seconds, Fault::Flush as u32);
        }
        let text = Health::from(given).to_string();
        let listed = Vec::from_iter(text.lines().skip(3));
        let unknown = "  time unknown          a flush failed";
        assert_eq!(
            listed,
            ["  1970-01-02T00:00:00Z  a flush failed", unknown, unknown]
        );
    }
}
