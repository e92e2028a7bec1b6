// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status`: how long the flash lasts, by the volume's history and by the device's word.

use serde::Serialize;
use ssdfs_common::disk::EmmcLife;
use ssdfs_common::text::Size;
use ssdfs_core::Wear;
use std::fmt;

const HOUR: u64 = 3600;
/// A shorter history has not seen what runs at night, and is mostly the boot and the installation.
const DAY: u64 = 24 * HOUR;
const YEAR: f64 = 365.25 * DAY as f64;
/// Flash fails of other things by then.
const MOST_YEARS: f64 = 100.0;

/// What an eMMC says of itself.
#[derive(Serialize)]
pub struct Emmc {
    /// The top of a band of 10%, for the more worn of its two kinds of memory. 110 is over 100.
    pub used_percent: Option<u32>,
    /// How far its spare blocks are used up.
    pub reserve: Option<&'static str>,
}

impl From<EmmcLife> for Emmc {
    fn from(given: EmmcLife) -> Self {
        let bands = given.bands.into_iter().filter(|it| (1..=11).contains(it));
        Self {
            used_percent: bands.max().map(|band| u32::from(band) * 10),
            reserve: match given.reserve {
                1 => Some("normal"),
                2 => Some("warning"),
                3 => Some("urgent"),
                _ => None,
            },
        }
    }
}

impl fmt::Display for Emmc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let used = match self.used_percent {
            None => "an unknown part".into(),
            Some(101..) => "all".into(),
            Some(percent) => format!("{} to {percent}%", percent - 10),
        };
        let reserve = self.reserve.unwrap_or("unknown");
        writeln!(
            f,
            "eMMC says     {used} of its life is used; spare blocks: {reserve}"
        )
    }
}

#[derive(Serialize)]
pub struct Life {
    pub programmed_bytes: u64,
    /// The share of the rated cycles that are gone.
    pub used: f64,
    pub history_seconds: u64,
    pub history_bytes: u64,
    /// What can still be programmed.
    #[serde(skip)]
    left_bytes: f64,
}

impl Life {
    /// For `size` bytes of flash, with the wear spread evenly.
    pub fn new(wear: Wear, endurance: u32, mean_erases: f64, size: u64) -> Self {
        // Erases miss the pages that small syncs waste, and bytes the ends of sealed erase blocks.
        let cycles = mean_erases.max(wear.programmed_bytes as f64 / size.max(1) as f64);
        Self {
            programmed_bytes: wear.programmed_bytes,
            used: cycles / f64::from(endurance.max(1)),
            history_seconds: wear.history_seconds,
            history_bytes: wear.history_bytes,
            left_bytes: (f64::from(endurance) - cycles).max(0.0) * size as f64,
        }
    }

    /// The bytes a second, unless it is too early to tell.
    fn rate(&self) -> Option<f64> {
        let is_known = self.history_seconds >= DAY;
        is_known.then(|| self.history_bytes as f64 / self.history_seconds as f64)
    }

    pub fn bytes_per_day(&self) -> Option<f64> {
        self.rate().map(|rate| rate * DAY as f64)
    }

    pub fn years_left(&self) -> Option<f64> {
        let rate = self.rate().filter(|rate| *rate > 0.0)?;
        Some(self.left_bytes / rate / YEAR)
    }

    /// What follows "Life left".
    pub fn forecast(&self) -> String {
        let hours = self.history_seconds / HOUR;
        let Some(rate) = self.bytes_per_day() else {
            return format!("too early to tell: mounted for {hours} of the 24 hours needed");
        };
        let time = match self.years_left().filter(|years| *years < MOST_YEARS) {
            None => format!("over {MOST_YEARS} years"),
            Some(years) if years < 1.0 => format!("{:.0} days", years * 365.25),
            Some(years) => format!("{years:.1} years"),
        };
        format!(
            "{time} at {} a day, as in the last {hours} hours",
            Size(rate as u64)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn life(programmed_bytes: u64, erases: f64, history_seconds: u64, history_bytes: u64) -> Life {
        let wear = Wear {
            programmed_bytes,
            history_seconds,
            history_bytes,
        };
        Life::new(wear, 3000, erases, GIB)
    }

    #[test]
    fn does_not_guess_from_a_short_history() {
        let young = life(604 << 10, 0.0, 7, 604 << 10);
        assert_eq!((young.years_left(), young.bytes_per_day()), (None, None));
        assert!(young.forecast().starts_with("too early to tell"));
    }

    #[test]
    fn counts_from_the_cycles_that_are_left_by_either_measure() {
        let forecast =
            |programmed, erases, bytes| life(programmed, erases, 2 * DAY, bytes).forecast();
        let expected = "5.5 years at 1 GiB a day, as in the last 48 hours";
        assert_eq!(forecast(1000 * GIB, 250.0, 2 * GIB), expected);
        assert_eq!(forecast(250 * GIB, 1000.0, 2 * GIB), expected);
        assert!(forecast(0, 2990.0, 2 * GIB).starts_with("10 days"));
        assert!(forecast(0, 4000.0, 2 * GIB).starts_with("0 days"));
        for bytes in [0, 4096] {
            assert!(forecast(0, 0.0, bytes).starts_with("over 100 years"));
        }
    }

    #[test]
    fn gives_the_more_worn_band_of_an_emmc() {
        let says = |bands, reserve| Emmc::from(EmmcLife { bands, reserve }).to_string();
        assert!(says([1, 3], 1).ends_with("20 to 30% of its life is used; spare blocks: normal\n"));
        assert!(says([11, 0], 3).ends_with("all of its life is used; spare blocks: urgent\n"));
        assert!(says([0, 200], 2).contains("an unknown part"));
    }
}
