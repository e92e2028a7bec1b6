// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl status --prometheus`: the report in the text format of a node exporter.

use super::{State, Status};
use ssdfs_core::counters::Counter;
use std::fmt::{Display, Write};

const SECONDS_PER_YEAR: f64 = 365.25 * 86_400.0;

/// The text so far, and the label that every sample has.
struct Metrics {
    text: String,
    device: String,
}

impl Metrics {
    /// Adds a family with a sample for each value of `label`. A counter's name ends in `_total`.
    fn family<K: Display, V: Display>(
        &mut self,
        (name, help): (&str, &str),
        label: &str,
        samples: impl IntoIterator<Item = (K, V)>,
    ) {
        let Self { text, device } = self;
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        for (nth, (key, value)) in samples.into_iter().enumerate() {
            if nth == 0 {
                _ = writeln!(
                    text,
                    "# HELP ssdfs_rs_{name} {help}\n# TYPE ssdfs_rs_{name} {kind}"
                );
            }
            let more = match label {
                "" => String::new(),
                _ => format!(",{label}=\"{key}\""),
            };
            _ = writeln!(text, "ssdfs_rs_{name}{{device=\"{device}\"{more}}} {value}");
        }
    }

    /// Adds one sample. What is unknown is left out.
    fn add(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family((name, help), "", value.map(|value| ("", value)));
    }

    fn add_writes(&mut self, status: &Status) {
        let count = |counter: Counter| status.counters[counter.name()];
        for (name, help, counter) in [
            (
                "user_bytes_total",
                "Written by programs.",
                Counter::UserBytes,
            ),
            (
                "device_bytes_total",
                "Sent to the device.",
                Counter::DeviceBytes,
            ),
            ("erases_total", "Erase blocks put to use.", Counter::Erases),
            ("flushes_total", "Cache flushes.", Counter::Flushes),
            ("checkpoints_total", "Checkpoints.", Counter::Checkpoints),
        ] {
            self.add(name, help, Some(count(counter)));
        }
        for (name, help, label, prefix) in [
            (
                "area_bytes_total",
                "Sent to the device, by area.",
                "area",
                "area_",
            ),
            (
                "cause_bytes_total",
                "Sent to the device, by cause.",
                "cause",
                "cause_",
            ),
            (
                "blocks_total",
                "Blocks that were moved or spared.",
                "outcome",
                "blocks_",
            ),
        ] {
            let samples = status.counters.iter().filter_map(|(key, value)| {
                Some((key.strip_prefix(prefix)?.trim_end_matches("_bytes"), value))
            });
            self.family((name, help), label, samples);
        }
    }

    fn add_wear(&mut self, status: &Status) {
        let (life, emmc) = (status.life.as_ref(), status.emmc.as_ref());
        let counts = State::ALL.map(|state| (state.name(), status.peb_counts[state.name()]));
        self.family(("pebs", "Erase blocks, by state."), "state", counts);
        self.add(
            "peb_erases_mean",
            "Erases of an erase block.",
            Some(status.mean_erases),
        );
        self.add(
            "peb_erases_max",
            "Erases of the most worn one.",
            Some(status.most_erases),
        );
        let programmed = life.map(|it| it.programmed_bytes);
        self.add(
            "programmed_bytes_total",
            "Sent, in whole NAND pages.",
            programmed,
        );
        self.add(
            "life_used_ratio",
            "Of the rated cycles.",
            life.map(|it| it.used),
        );
        let left = status
            .years_left
            .map(|years| (years * SECONDS_PER_YEAR).round());
        self.add("life_left_seconds", "At the recent rate of writes.", left);
        let used = emmc
            .and_then(|it| it.used_percent)
            .map(|it| f64::from(it) / 100.0);
        self.add(
            "emmc_life_used_ratio",
            "At most, by the device's own estimate.",
            used,
        );
        let reserve = emmc.and_then(|it| it.reserve).map(|state| (state, 1));
        self.family(
            ("emmc_reserve", "The state of its spare blocks."),
            "state",
            reserve,
        );
    }

    fn add_health(&mut self, status: &Status) {
        self.add(
            "failed",
            "A fault has stopped the volume.",
            Some(u8::from(status.failed)),
        );
        let Some(health) = &status.health else {
            return;
        };
        self.add(
            "needs_check",
            "It is marked for fsck.",
            Some(u8::from(health.needs_check)),
        );
        let loses = u8::from(health.loses_writes);
        self.add(
            "loses_writes",
            "The device has lost flushed writes.",
            Some(loses),
        );
        self.add(
            "exposed_pebs",
            "Erase blocks that wait for healing.",
            Some(health.exposed_pebs),
        );
        self.family(("faults_total", "Faults, by kind."), "kind", &health.faults);
    }
}

pub fn render(status: &Status) -> String {
    let mut metrics = Metrics {
        text: String::new(),
        // Control characters are escaped already, in a way that this format does not know.
        device: status.device.replace('\\', "\\\\").replace('"', "\\\""),
    };
    metrics.add("size_bytes", "As df shows it.", status.total_bytes);
    metrics.add("available_bytes", "As df shows it.", status.available_bytes);
    metrics.add("snapshots", "Snapshots.", Some(status.snapshots));
    let ratio = status.compression_ratio;
    metrics.add("compression_ratio", "Of a sample of the files.", ratio);
    metrics.add_writes(status);
    metrics.add_wear(status);
    metrics.add_health(status);
    metrics.text
}
