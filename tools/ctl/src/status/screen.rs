// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status`: the figures on a screen of 80 by 24. Faults add lines.

use super::{Life, Lists, Pair, Peb, State, Status};
use ssdfs_common::text::Size;
use ssdfs_core::counters::Counter;
use std::fmt;

const COLUMNS: usize = 64;
const ROWS: usize = 4;
/// The migration pairs that fit a line, however long their numbers are.
const LISTED_PAIRS: usize = 3;

/// Which tenth of `whole` holds `part`.
fn tenth(part: u64, whole: u64) -> char {
    char::from(b'0' + (part * 10 / whole.max(1)).min(9) as u8)
}

fn fill(cell: &[Peb], peb_bytes: u64) -> char {
    let has = |state| cell.iter().any(|peb| peb.state == state);
    let live = cell.iter().map(|peb| u64::from(peb.live_bytes)).sum();
    match (has(State::Bad), has(State::Used), has(State::Reserved)) {
        (true, ..) => 'X',
        (_, true, _) => tenth(live, cell.len() as u64 * peb_bytes),
        (.., true) => 'S',
        _ => '.',
    }
}

fn most_erases(pebs: &[Peb]) -> u64 {
    pebs.iter().map(|peb| peb.erases.into()).max().unwrap_or(0)
}

/// The number of migration pairs, and the first few.
pub(super) fn pairs_line(pairs: &[Pair]) -> String {
    let listed = pairs.iter().take(LISTED_PAIRS);
    let listed = listed.map(|it| format!("{}>{}", it.source, it.destination));
    let words = Vec::from_iter(listed.chain((pairs.len() > LISTED_PAIRS).then(|| "...".into())));
    match pairs.len() {
        0 => "Migration pairs: 0".into(),
        count => format!("Migration pairs: {count} ({})", words.join(", ")),
    }
}

impl Status {
    fn count(&self, counter: Counter) -> u64 {
        self.counters[counter.name()]
    }

    fn space(&self) -> String {
        let Some((total, free)) = self.total_bytes.zip(self.available_bytes) else {
            return "unknown".into();
        };
        let [used, free, total] = [total.saturating_sub(free), free, total].map(Size);
        format!("{used} used and {free} available, of {total}")
    }

    /// The counters whose names start with `group`, as shares of all writes.
    fn shares(&self, group: &str) -> String {
        let all = self.count(Counter::DeviceBytes).max(1) as f64;
        let shares = Counter::ALL.iter().filter_map(|counter| {
            let name = counter.name().strip_prefix(group)?.strip_suffix("_bytes")?;
            let percent = 100.0 * self.count(*counter) as f64 / all;
            Some(format!("{name} {percent:.0}%"))
        });
        shares.collect::<Vec<_>>().join(", ")
    }
}

fn map(f: &mut fmt::Formatter<'_>, pebs: &[Peb], symbol: impl Fn(&[Peb]) -> char) -> fmt::Result {
    let per_cell = pebs.len().div_ceil(COLUMNS * ROWS).max(1);
    pebs.chunks(per_cell * COLUMNS).try_for_each(|row| {
        let row: String = row.chunks(per_cell).map(&symbol).collect();
        writeln!(f, "  {row}")
    })
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = |ratio: Option<f64>| ratio.map_or("unknown".into(), |it| format!("{it:.2}x"));
        let Self {
            device,
            label,
            snapshots,
            mean_erases,
            most_erases: most,
            endurance,
            ..
        } = self;
        writeln!(
            f,
            "Volume        {device} \"{label}\", snapshots: {snapshots}"
        )?;
        if self.failed {
            writeln!(
                f,
                "FAILED        It takes no more writes: see dmesg or syslog"
            )?;
        }
        if let Some(health) = &self.health {
            health.warn(f, device)?;
        }
        writeln!(f, "Space         {}", self.space())?;
        writeln!(f, "Compression   {}", times(self.compression_ratio))?;
        let [user, sent] =
            [Counter::UserBytes, Counter::DeviceBytes].map(|it| Size(self.count(it)));
        writeln!(f, "Written       {user} by programs, {sent} to the device")?;
        writeln!(f, "Amplification {}", times(self.write_amplification))?;
        writeln!(f, "  by cause    {}", self.shares("cause_"))?;
        writeln!(
            f,
            "  by area     {}",
            self.shares("area_").replace("superblock", "super")
        )?;
        let forecast = self.life.as_ref().map(Life::forecast);
        let forecast = forecast.unwrap_or("unknown: the module is older than this tool".into());
        writeln!(f, "Life left     {forecast}")?;
        if let Some(emmc) = &self.emmc {
            write!(f, "{emmc}")?;
        }
        if let Some(health) = &self.health {
            write!(f, "{health}")?;
        }

        let [clean, used, reserved, bad] = State::ALL.map(|state| self.peb_counts[state.name()]);
        let size = Size(self.peb_bytes);
        let erases = format!("mean {mean_erases:.1}, most {most}, of {endurance} cycles");
        let Some(Lists {
            pebs,
            migration_pairs,
        }) = &self.lists
        else {
            let counts = format!("{used} used, {clean} clean, {reserved} superblock, {bad} bad");
            return writeln!(
                f,
                "Erase blocks  {counts}, of {size}\nErases        {erases}"
            );
        };
        writeln!(
            f,
            "\nErase blocks of {size}: {used} used (0-9, in tenths live), {clean} clean (.),"
        )?;
        writeln!(f, "{reserved} superblock (S), {bad} bad (X)")?;
        map(f, pebs, |cell| fill(cell, self.peb_bytes))?;
        if let Some(pairs) = migration_pairs {
            writeln!(f, "{}", pairs_line(pairs))?;
        }
        writeln!(f, "Erases: {erases} (0-9, in tenths of those)")?;
        map(f, pebs, |cell| {
            tenth(most_erases(cell), (*endurance).into())
        })
    }
}
